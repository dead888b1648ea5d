"""Making statsmodels' results for a matrix into those of a formula fit.

A formula fit knows its terms, as `anova_lm` and `wald_test_terms` need, and predicts from a table.

Pickles of `refit` name this module and its classes, so they must keep their names. It is imported
only when `refit` is asked for, since it loads much of statsmodels.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.duration import hazard_regression
from statsmodels.genmod import generalized_linear_model
from statsmodels.regression import linear_model, mixed_linear_model

from prosgpv.design.tables.table import has_names
from prosgpv.families.data import Outcome
from prosgpv.record.record import FitRecord
from prosgpv.results.patsy_design import design_info
from prosgpv.storage import archive


class FormulaData(PandasData):
    """A model's data, with the `record` of the fit that it came from.

    After unpickling, statsmodels would read the formula again, on a table that we do not keep.
    """

    record: FitRecord

    @cached_property
    def design_info(self) -> Any:
        """The terms, under the name that statsmodels 0.14 looks for."""
        return design_info(self.record)

    @property
    def model_spec(self) -> Any:
        """The same, for later versions."""
        return self.design_info

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "design_info"}
        return state | {"record": archive.pack(self.record, None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"record": archive.unpack(state["record"])[0]}

    def needs_coding(self, exog: Any) -> bool:
        """Tell a table of the formula's variables from a matrix of the model's own columns."""
        variables, names = self.record.recipe.variables, self.record.coefficient_names
        if isinstance(exog, pd.Series):  # one row, or one variable
            return set(variables) <= {*exog.index, exog.name} and list(exog.index) != names
        if not isinstance(exog, pd.DataFrame):
            return has_names(exog)
        if exog.shape[1] != len(names):
            return True
        starts_with_ones = len(names) > len(self.record.selected) and np.all(exog.iloc[:, 0] == 1)
        if set(variables) <= set(map(str, exog.columns)):  # `add_constant` keeps their names
            return not (starts_with_ones and exog.columns[0] in ("const", "Intercept"))
        is_unnamed = exog.columns.inferred_type != "string"
        return not (list(exog.columns) == names or starts_with_ones or is_unnamed)


class _TakesMatrices:
    """Lets results predict from a design matrix too, which a formula fit refuses."""

    model: Any

    def _transform_predict_exog(self, exog: Any, transform: bool = True) -> Any:
        transform = transform and self.model.data.needs_coding(exog)
        return super()._transform_predict_exog(exog, transform)  # type: ignore[misc]


class _TakesMatricesForIntervals(_TakesMatrices):
    def get_prediction(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        """Predict with intervals, as statsmodels does."""
        position = 2 if isinstance(self, GLMResults) else 0  # that of `transform` in `args`
        if len(args) <= position and not self.model.data.needs_coding(exog):
            options["transform"] = False
        return super().get_prediction(exog, *args, **options)  # type: ignore[misc]


class OLSResults(_TakesMatricesForIntervals, linear_model.OLSResults):
    """statsmodels' results of least squares."""


class RegressionResults(_TakesMatricesForIntervals, linear_model.RegressionResults):
    """statsmodels' results of weighted least squares."""


class GLMResults(_TakesMatricesForIntervals, generalized_linear_model.GLMResults):
    """statsmodels' results of a generalized linear model."""


class PHRegResults(_TakesMatrices, hazard_regression.PHRegResults):
    """statsmodels' results of a Cox model."""


class MixedLMResults(_TakesMatrices, mixed_linear_model.MixedLMResults):
    """statsmodels' results of a linear mixed model."""


_CLASSES = {
    own.__name__: own
    for own in (OLSResults, RegressionResults, GLMResults, PHRegResults, MixedLMResults)
}


def with_formula(results: Any, record: FitRecord, formula: str) -> Any:
    """Give results that were made from the record's matrix its formula and terms."""
    inner, model = getattr(results, "_results", results), results.model  # most come in a wrapper
    inner.__class__, model.data.__class__ = _CLASSES[type(inner).__name__], FormulaData
    model.data.record, model.data.formula, model.formula = record, formula, formula
    inner.converged = record.final.fit.converged
    return results


def with_robust_errors(results: Any, record: FitRecord, outcome: Outcome) -> None:
    """Give results the final model's sandwich, as `get_robustcov_results` would its own."""
    inner = getattr(results, "_results", results)
    fit, variance = record.final.fit, record.method.variance
    if isinstance(inner, hazard_regression.PHRegResults):  # it was given the covariance
        inner.covariance_type = fit.cov_type
        inner.groups = inner.model.groups = variance.units(outcome)
        return
    inner.cov_params_default, inner.cov_type, inner.use_t = record.final.cov, fit.cov_type, False
    description = f"Standard errors are sandwich estimates ({fit.cov_type})."
    inner.cov_kwds = {"description": description, "use_t": False, "adjust_df": bool(fit.clusters)}
    if fit.clusters:
        inner.n_groups, inner.df_resid_inference = fit.clusters, fit.clusters - 1
        inner.cov_kwds |= {"groups": outcome.groups, "use_correction": variance.use_correction}
    if variance.has_own_df and np.isfinite(fit.df):
        inner.use_t = inner.cov_kwds["use_t"] = True
        inner.df_resid_inference = fit.df
