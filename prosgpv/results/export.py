"""The selected model in the forms that other packages read: statsmodels, and table makers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prosgpv._errors import NotAvailable
from prosgpv._messages import listing, warn
from prosgpv.families.data import Outcome
from prosgpv.families.mixed import LinearMixed
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard

# The statistics that maketables asks for under other names than ours.
MAKETABLES_NAMES = {
    "N": "nobs",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "ll": "llf",
    "se_type": "cov_type",
}


class Names(NamedTuple):
    """The names that table makers look for in a statsmodels model."""

    endog_names: str
    exog_names: list[str]


class Model(Names):
    """Those names, which any results have. Other attributes are those of `refit.model`.

    Where statsmodels has no such model, `exog` and `endog` still come from the saved rows.
    """

    _refit: Callable[[], Any]
    _matrices: Callable[[], dict[str, Any]]

    @classmethod
    def of(cls, record: FitRecord, data: TrainingDataGuard, refit: Callable[[], Any]) -> "Model":
        """Return the model of some results. `refit` is called only if it is needed."""

        def matrices() -> dict[str, Any]:
            endog, exog, _ = _endog_and_exog(record, data, "model")
            return {"endog": endog.to_numpy(), "exog": exog.to_numpy()}

        model = cls(record.outcome_name, record.coefficient_names)
        model._refit, model._matrices = refit, matrices
        return model

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return getattr(self._refit().model, name)
        except NotAvailable as error:
            reason = error
        try:
            return self._matrices()[name]
        except (NotAvailable, KeyError):
            raise AttributeError(f"`model.{name}` comes from `refit`. {reason}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Names, tuple(self)


def selected_formula(record: FitRecord) -> str:
    """Write the outcome and the selected terms as a formula, and warn of what it cannot express."""
    if changed := [term.label for term in record.terms if term.is_cut or term.recoded]:
        warn(
            f"`formula` gives another model than the selected one: it brings in more columns "
            f"of {listing(changed)}. With select='terms' or select='joint' the two agree. "
            "`params` has the selected model's own columns."
        )
    terms = [term.code for term in record.terms]
    # statsmodels cannot read Surv(), so a survival formula is for prosgpv alone, and can keep its
    # strata() and offset(). Any other formula must do without them.
    if record.fitted_family.kind.is_survival:
        terms += record.side_codes
    elif record.side_codes:
        warn(
            f"`formula` leaves out {listing(record.side_codes)}, which statsmodels cannot read. "
            "Pass it as offset= when you fit the formula."
        )
    right_side = " + ".join(terms) if terms else "1"
    return " + ".join(
        [f"{record.outcome_code} ~ {right_side}", *(t.code for t in record.random[::-1])]
    )


def _endog_and_exog(
    record: FitRecord, data: TrainingDataGuard, purpose: str
) -> tuple[pd.Series, pd.DataFrame, Outcome]:
    X, outcome, index = data.final(purpose)
    if record.intercept:
        X = np.column_stack([np.ones(len(X)), X])
    endog = pd.Series(outcome.y, index, name=record.outcome_name, copy=True)
    return endog, pd.DataFrame(X, index, record.coefficient_names, copy=True), outcome


def statsmodels_results(record: FitRecord, data: TrainingDataGuard) -> Any:
    """Return statsmodels' results for the final model, built from our estimates."""
    from prosgpv.results.formula_fit import with_formula, with_robust_errors
    from prosgpv.results.mixed_lm import as_mixed_lm

    if record.sides.absorbed:
        raise NotAvailable(
            "There is no `refit` with absorb=: statsmodels would need a column for every group. "
            "Use `params`, `cov_params()`, `resid` and `absorbed`."
        )
    family, final = record.fitted_family, record.final
    endog, exog, outcome = _endog_and_exog(record, data, "refit")
    if isinstance(family, LinearMixed):
        results = as_mixed_lm(record, endog, exog, outcome)
    else:
        results = family.given(final.fit.nuisance).to_statsmodels(
            endog, exog, outcome, final.params, final.cov
        )
    if final.fit.is_robust:
        with_robust_errors(results, record, outcome)
    # A term that lost columns has no formula, so its columns are named.
    terms = [
        " + ".join(record.names_of(term.columns)) if term.is_cut or term.recoded else term.code
        for term in record.terms
    ]
    return with_formula(results, record, f"{record.outcome_code} ~ {' + '.join(terms) or 1}")
