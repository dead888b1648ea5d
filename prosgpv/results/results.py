"""`ProSGPVResults`, the object that a fit returns.

It holds a `FitRecord` and the training data. This file is its documented interface: a method that
does more than look something up hands the work to a module beside it, or to `report` or `storage`.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prosgpv import _habits
from prosgpv._errors import EstimationError, NotAvailable
from prosgpv._messages import listing, suggest, warn
from prosgpv._plotting import Axes, Figure
from prosgpv._types import Array
from prosgpv.design.distributions import Distributions
from prosgpv.inference.pooled import missing_information
from prosgpv.options import check_count, check_flag
from prosgpv.record.random import effects_by_grouping, variance_components
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard, TrainingSet
from prosgpv.report.diagnostics import plot_diagnostics
from prosgpv.report.effect_plot import plot_effect
from prosgpv.report.forest import plot_forest
from prosgpv.report.path_plots import plot_criterion, plot_path
from prosgpv.report.ph_plot import plot_ph
from prosgpv.report.plots import plot_screening
from prosgpv.report.render import Summary
from prosgpv.report.summary import summarize
from prosgpv.report.survival_plot import plot_curves
from prosgpv.report.table import compact_html, full_table, paper_table
from prosgpv.results import export, hypotheses, prediction, survival
from prosgpv.results.average.effect import AverageEffects
from prosgpv.results.diagnostics.panels import panels
from prosgpv.results.effects import Effects
from prosgpv.results.prediction import NewData, Prediction
from prosgpv.results.stability import Stability, resample
from prosgpv.results.substitutes import substitutes_table
from prosgpv.results.validation import Validation, Validator
from prosgpv.sample.moments import Moments
from prosgpv.sample.partitions import Partitions
from prosgpv.selection.relaxed import complete
from prosgpv.storage import archive

# The statistics that a fit to imputed copies lacks, because Rubin's rules do not pool them.
_UNPOOLED = {
    "llf",
    "llnull",
    "aic",
    "bic",
    "deviance",
    "null_deviance",
    "ssr",
    "fvalue",
    "f_pvalue",
}


class ProSGPVResults:
    """A selection and its final model, as `prosgpv` and `ProSGPV.fit` return them.

    Coefficients are on the original scale, and the screening on the standardized one. Besides
    the properties, each family has its statistics as attributes, under statsmodels' names.

    Attributes
    ----------
    llf, llnull, aic, bic : float
        For every family but the quasi ones. Cox's BIC counts events, as R's does. Competing risks
        have only the first two, of a pseudo-likelihood.
    rsquared, rsquared_adj, ssr, scale, sigma, fvalue, f_pvalue : float
        For linear models. With robust errors the F test is ``refit.fvalue``.
    rsquared_within : float
        For linear models with ``absorb=``: the share explained of the variation within the groups.
    icc : float
        For mixed models with random intercepts only: the share of the variance that lies between
        the groups, on the scale of the linear predictor. A linear mixed model has no R-squared.
        Its ``llf`` is REML's, and its ``aic`` and ``bic`` are of a maximum-likelihood fit.
    deviance, null_deviance : float
        For logistic, count, Gamma and ordinal models. Count models also have ``dispersion``.
    scale, dispersion : float
        For quasi-Poisson, quasi-binomial and Gamma models: both are Pearson's dispersion.
    theta : float
        For negative binomial models: the variance is ``mu + mu**2 / theta``.
    nevents, concordance : float
        For Cox models and competing risks. The latter also have ``ncompeting``.
    """

    def __init__(self, record: FitRecord, training: TrainingSet | None):
        self._record, self._family, self._final = record, record.fitted_family, record.final
        self._data = TrainingDataGuard(training, record.final.columns, record.sides)

    def __getattr__(self, name: str) -> float:
        """Look up one of the family's statistics, such as `aic`, or say why there is none."""
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._final.description.statistics:
            return float(self._final.description.statistics[name])
        if self._final.copies and name in _UNPOOLED:
            raise AttributeError(
                f"A fit to imputed copies has no {name!r}: Rubin's rules pool estimates, not "
                "likelihoods. To get it for one copy, fit prosgpv(res.formula, copy, "
                "keep=res.selected_terms), with the same family."
            )
        if name == "fmi":
            raise AttributeError(
                "'fmi' needs a fit to imputed copies: prosgpv(formula, [copy, ...])."
            )
        if name == "controls":
            raise AttributeError("'controls' needs a fit with treatment=. See .selected instead.")
        if name in ("absorbed", "rsquared_within"):
            raise AttributeError(f"{name!r} needs a {'linear ' * ('_' in name)}fit with absorb=.")
        if name in ("variance_components", "random_effects", "icc"):
            only = ", and no random slopes" * (name == "icc")
            raise AttributeError(f"{name!r} needs a formula with a term such as (1 | g){only}.")
        if name == "thresholds":
            raise AttributeError(f"Only ordinal models have 'thresholds', not {self.family} ones.")
        if name in ("llf", "llnull", "aic", "bic") and not self._record.random:
            raise AttributeError(
                f"This {self.family} model has no {name!r}, since it has no true likelihood. To "
                "compare models, use term_tests() or validate()."
            )
        known = (other for other in dir(self) if not other.startswith("_"))
        hint = suggest(name, known, _habits.ATTRIBUTES)
        raise AttributeError(f"These {self.family} results have no {name!r}.{hint}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._final.description.statistics]

    def __repr__(self) -> str:
        record = self._record
        found = (
            f"{record.usable:,} columns -> {len(self.candidates):,} candidates -> "
            f"{len(self.selected):,} selected: {listing(self.selected, 8) or 'none'}"
        )
        if record.adjustment is not None:
            controls = listing(record.adjustment.controls, 8) or "nothing"
            treatment = listing(record.names_of(record.reported), 4)
            found = f"the effect of {treatment}, adjusted for {controls}"
        return (
            f"<ProSGPVResults: {self.family}, outcome {record.outcome_name!r}, {self.nobs:,} rows\n"
            f" {found}>"
        )

    # The selection

    @property
    def family(self) -> str:
        """The family's name."""
        return self._record.family

    @property
    def selected(self) -> list[str]:
        """The selected design columns, in design order."""
        return self._record.selected

    @property
    def candidates(self) -> list[str]:
        """The candidate set, in design order, with any kept columns.

        With ``treatment=``, this and the `screening` and `path` are those for the outcome.
        """
        return self._record.names_of(self._record.screening.candidates)

    @property
    def screening(self) -> pd.DataFrame:
        """Each candidate's estimate, interval and SGPV (NaN if kept), and whether it was selected.

        With ``select="joint"`` a row is a term, and its ``estimate`` measures the evidence for it:
        the z score of its Wald test, times ``std_err``. For effects, see `table`.
        """
        return self._record.screening_table()

    @property
    def sgpv(self) -> pd.Series:
        """The candidates' second-generation p-values."""
        return self.screening["sgpv"]

    @property
    def controls(self) -> pd.DataFrame:
        """With ``treatment=``, a row for each control that was adjusted for, and why.

        ``predicts_outcome`` and ``predicts_treatment`` say which selection chose it, which can be
        by chance. Both are False for one that was forced in.
        A row is a column, or a term if `select` takes whole terms.
        """
        if self._record.adjustment is None:
            raise AttributeError("controls")  # Python then calls __getattr__, which explains
        return self._record.adjustment.table()

    @property
    def null_bound(self) -> float:
        """The half-width of the null region; NaN if no candidate was there to set it."""
        return self._record.screening.null_bound

    @property
    def lambda_(self) -> float | None:
        """The lasso's chosen lambda, or None if no lasso was run."""
        return self._record.lambda_

    @property
    def path(self) -> pd.DataFrame | None:
        """The lasso path's ``lambda``, ``df`` and ``criterion``, or None if no lasso was run."""
        path = self._with_whole_path.path
        if path is None:
            return None
        table = {"lambda": path.lasso.lambdas, "df": path.lasso.df, "criterion": path.criterion}
        return pd.DataFrame(table)

    @cached_property
    def _with_whole_path(self) -> FitRecord:
        """The record, with the points of the path that the fit could do without."""
        record = self._record
        if record.adjustment is not None:
            record = replace(record, method=record.adjustment.method)
        if record.path is None or not record.path.partial:
            return record
        try:
            problem = self._data.selection_problem("The whole path")
            if isinstance(problem.data, Moments):
                raise NotAvailable("The whole path needs the Dask DataFrame, which is not saved.")
            path = complete(problem, self._family, record.method)
            # Rows in memory have a checksum. A Dask frame's files show a change only here.
            first = path.lasso.lambdas[0], record.path.lasso.lambdas[0]
            if isinstance(problem.data, Partitions) and not np.isclose(*first, rtol=1e-6, atol=0):
                raise NotAvailable("The Dask DataFrame's data has changed since the fit.")
        except (NotAvailable, EstimationError) as error:
            warn(f"{error} Only the points near the chosen lambda are shown.")
            return record
        best = int(np.abs(path.lasso.lambdas - record.lambda_).argmin())
        path.lasso.lambdas[best] = record.lambda_
        return replace(record, path=replace(path, best=best, guess=None))

    @property
    def selected_terms(self) -> list[str]:
        """The formula's terms that have a selected column."""
        return [term.label for term in self._record.terms]

    @property
    def formula(self) -> str:
        """The selected model's formula, for `prosgpv` or, unless it has ``Surv()``, statsmodels.

        A formula can only name whole terms. If part of a term was selected, the formula's model is
        larger than the selected one, and a warning says so. It leaves out options such as weights,
        and the ``offset()`` of a logistic or count model, which statsmodels takes as an option.
        A mixed model's has its random terms, which statsmodels cannot read.
        """
        return export.selected_formula(self._record)

    def _distributions(self) -> Distributions:
        """Return the selected variables' distributions, adding those that the fit put off."""
        known = self._record.distributions or {}
        try:
            if later := self._data.distributions(self._record.recipe, known):
                self._record = replace(self._record, distributions={**known, **later})
        except NotAvailable as error:  # the fit is still of use
            warn(
                "The variables' quartiles are not known, since the data could not be read again: "
                f"{str(error).rstrip('.')}. Give effect() its values, reference and at."
            )
        return self._record.distributions or {}

    # The final model

    @property
    def model(self) -> export.Model:
        """The final model's ``exog``, ``endog``, their names, and the rest of ``refit.model``."""
        return export.Model.of(self._record, self._data, lambda: self.refit)

    @property
    def fmi(self) -> pd.Series:
        """For imputed copies, each coefficient's fraction of missing information."""
        if not self._final.copies:
            raise AttributeError("fmi")  # Python then calls __getattr__, which explains
        share = self._final.missing_share(self._final.uncentring())
        return self._by_coefficient(missing_information(share, self._final.df()))

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t interval; infinite for a normal one."""
        return self._by_coefficient(np.full(len(self._final.fit.params), self._final.df(), float))

    def _by_coefficient(self, values: Array) -> pd.Series:
        return pd.Series(values, pd.Index(self._record.coefficient_names, dtype=str))

    @property
    def params(self) -> pd.Series:
        """The coefficients. Survival and ordinal models, and `absorb`, have no intercept."""
        return self._by_coefficient(self._final.params)

    @property
    def thresholds(self) -> pd.Series:
        """An ordinal model's cut points: ``logit P(y <= class) = threshold - x @ params``."""
        if not self._record.classes:
            raise AttributeError("thresholds")  # Python then calls __getattr__, which explains
        return self._record.thresholds

    @property
    def absorbed(self) -> dict[str, pd.Series]:
        """With ``absorb=``, each factor's estimated effects, on the scale of the linear predictor.

        The first factor's hold the intercept, and each other's are 0 at its first level.
        """
        sides = self._record.sides
        if not sides.absorbed:
            raise AttributeError("absorbed")  # Python then calls __getattr__, which explains
        pairs = zip(sides.absorbed, sides.effects, strict=True)
        return {str(f.source): pd.Series(own, f.levels, copy=True) for f, own in pairs}

    @property
    def variance_components(self) -> pd.DataFrame:
        """A mixed model's ``group``, ``term`` and ``variance``, and a linear one's "Residual"."""
        if not self._record.random:
            raise AttributeError("variance_components")  # __getattr__ then explains
        return variance_components(self._record.random, self._final)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """A mixed model's predicted effects: a table for each grouping, as lme4's ``ranef``."""
        if not self._record.random:
            raise AttributeError("random_effects")  # __getattr__ then explains
        return effects_by_grouping(self._record.random)

    @property
    def params_full(self) -> pd.Series:
        """The coefficients of every design column, zero where it was not selected."""
        # A constant column may be named Intercept too.
        names = dict.fromkeys(self._record.intercept + self._record.names)
        return self.params.reindex(list(names), fill_value=0.0)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients."""
        return self._by_coefficient(self._final.std_err)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values. With the default `inference`, they do not allow for the selection."""
        return self._by_coefficient(self._final.pvalues())

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        names = self._record.coefficient_names
        return pd.DataFrame(self._final.cov, names, names)

    def conf_int(self, alpha: float = 0.05, *, thresholds: bool = False) -> pd.DataFrame:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.
        thresholds : bool
            If True, add a row for each of an ordinal model's `thresholds`. Those are Wald
            intervals, and never selective ones.

        Returns
        -------
        DataFrame
            The lower and upper ends, in columns 0 and 1. As in statsmodels, they use Student's t
            for a linear model with nonrobust errors. So do Gamma and quasi models, as in R, and
            pooled fits. Others use the normal distribution. With ``inference="selective"`` they
            allow for the selection.
        """
        ends = pd.DataFrame(self._final.intervals(alpha), self._record.coefficient_names)
        if not check_flag("thresholds", thresholds):
            return ends
        if not self._record.classes:
            raise ValueError(f"Only ordinal models have thresholds, not {self.family} ones.")
        return pd.concat([ends, self._record.threshold_errors(alpha)[[0, 1]]])

    @property
    def nobs(self) -> int:
        """The number of observations in the final model: rows, trials or subjects."""
        return self._final.nobs

    @property
    def df_model(self) -> int:
        """The number of slopes."""
        return len(self._final.columns)

    @property
    def df_resid(self) -> int:
        """The number of observations minus the number of coefficients and thresholds."""
        return self._final.df_resid - len(self._record.thresholds)

    @property
    def cov_type(self) -> str:
        """The kind of standard errors that the final model has."""
        return self._final.fit.cov_type

    @property
    def converged(self) -> bool:
        """Whether the refits of the candidates and of the final model converged."""
        return self._record.converged

    @property
    def cautions(self) -> pd.DataFrame:
        """The fit's warnings, a row each: the ``code`` of the check, and its ``text``."""
        return pd.DataFrame(map(vars, self._record.cautions), columns=["code", "text"], dtype=str)

    @property
    def resid(self) -> pd.Series:
        """The outcome minus its fitted mean; for survival models, martingale residuals.

        For an ordinal model, the probability of a lower class less that of a higher one. A mixed
        model's fitted mean includes the groups' effects.
        """
        X, outcome, index = self._data.final("resid")
        eta = outcome.shift(self._final.basis(X) @ self._final.fit.params)
        eta = eta + prediction.effects_of_groups(self._record, outcome)
        return pd.Series(self._family.residuals(eta, outcome), index)

    @cached_property
    def refit(self) -> Any:
        """The final model as a statsmodels formula fit: OLS, WLS, GLM, PHReg or MixedLM."""
        return export.statsmodels_results(self._record, self._data)

    # Tests

    def term_tests(self) -> pd.DataFrame:
        """Test each selected term's columns together, as statsmodels' ``wald_test_terms`` does.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue``. The statistic is F where the intervals use
            Student's t, and chi-square otherwise. Unless ``inference="split"``, the tests take the
            selection as given.

        Notes
        -----
        With robust or clustered errors, the test has a small-sample correction, so its p-value is
        larger than statsmodels'. If too few rows or clusters have information on a term, the
        p-value is NaN, with a warning.
        """
        return hypotheses.term_tests(self._record)

    def ph_test(self) -> pd.DataFrame:
        """Test a Cox model's proportional hazards, as R's ``cox.zph`` does by default.

        Returns
        -------
        DataFrame
            ``chi2``, ``df`` and ``pvalue`` of the score test on Kaplan-Meier time: a row for each
            selected term, and then ``"GLOBAL"``.
        """
        return hypotheses.proportional_hazards(self._record, self._data)

    def po_test(self) -> pd.DataFrame:
        """Test an ordinal model's proportional odds, as R's ``ordinal::nominal_test`` does.

        Returns
        -------
        DataFrame
            ``statistic``, ``df`` and ``pvalue`` for each selected term: the likelihood ratio's
            chi-square against a model in which that term has another slope at each threshold.
            ``attrs["note"]`` names any term that has a score test instead, because that model
            cannot be fitted. With robust errors, both have Rao and Scott's correction.
        """
        return hypotheses.proportional_odds(self._record, self._data)

    # Predictions

    @property
    def fittedvalues(self) -> pd.Series:
        """The default predictions for the final model's rows, with any groups' random effects."""
        return self.predict(conditional=bool(self._record.random))

    def predict(
        self,
        exog: Any = None,
        *,
        which: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        unseen: str = "raise",
        conditional: bool = False,
    ) -> Any:
        """Predict from the selected model.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows with the selected variables; by default the training rows. A model made from
            arrays also takes a matrix of all its columns.
        which : {"mean", "linear", "risk"}, optional
            By default the mean. Cox and Fine-Gray models give the linear predictor (the default)
            or the relative risk, both against a subject at the training means.
        offset, exposure : str, float or array_like, optional
            By default they are read from `exog`. Needed if the model's was an array. If the model
            has both the option ``offset=`` and an ``offset()`` term, `offset` replaces the option,
            and the term is still read from `exog`. With a Dask frame, give a name or a number.
        unseen : {"raise", "nan"}
            What a level that the fit never saw gives: an error, or NaN for its rows.
        conditional : bool
            A mixed model predicts with its random effects at zero. With True, each known group's
            own are added, and a new group's are still zero.

        Returns
        -------
        Series or DataFrame
            On the index of `exog`, NaN where a needed value is missing. Lazy for a Dask frame. An
            ordinal model's default is a column of probabilities for each class.
        """
        new = NewData(exog, offset, exposure, unseen, conditional)
        return prediction.predict(self._record, self._data, new, which)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        unseen: str = "raise",
    ) -> Prediction:
        """Predict with confidence intervals and, for linear models, prediction intervals.

        Unless ``inference="split"``, they take the selection as given. In a mixed model they are
        for a new group, whose random effects add to a prediction interval. An ordinal model
        gives the probability of each class.

        Parameters
        ----------
        exog, which, offset, exposure, unseen
            As in `predict`.
        weights : str, float or array_like, optional
            The new rows' weights, which the prediction intervals of a weighted fit need.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        new = NewData(exog, offset, exposure, unseen)
        return prediction.with_intervals(self._record, self._data, new, which, weights)

    def predict_survival(
        self,
        exog: Any = None,
        times: Any = None,
        *,
        offset: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """Predict survival curves from a Cox model, each row in its own stratum.

        Parameters
        ----------
        exog, offset, unseen
            As in `predict`. A stratum that the fit never saw counts as an unseen level.
        times : array_like, optional
            By default each event time, and the end of follow-up.
        which : {"mean", "lower", "upper"}
            The curves, or the lower or upper limit of their pointwise confidence bands. The bands
            take the selection as given.
        alpha : float
            The bands have level 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each subject and a column for each time; NaN past the end of follow-up.
        """
        survival.require_curves(self._record, of_survival=True)
        new = NewData(exog, offset, unseen=unseen)
        subjects, _ = survival.read_subjects(self._record, self._data, new)
        return survival.curves(self._record, self._data, subjects, times, [which], alpha)[0]

    def predict_incidence(
        self,
        exog: Any = None,
        times: Any = None,
        *,
        offset: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """Predict the cumulative incidence of the event, from a model of competing risks.

        Parameters
        ----------
        exog, times, offset, which, alpha, unseen
            As in `predict_survival`.

        Returns
        -------
        DataFrame
            A row for each subject and a column for each time; NaN past the end of follow-up.
        """
        survival.require_curves(self._record, of_survival=False)
        new = NewData(exog, offset, unseen=unseen)
        subjects, _ = survival.read_subjects(self._record, self._data, new)
        return survival.curves(self._record, self._data, subjects, times, [which], alpha)[0]

    # Reports

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarize the screening and the selected model.

        Parameters
        ----------
        alpha : float
            The selected model's intervals have level 1 - alpha.

        Returns
        -------
        Summary
            With ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        return summarize(self._record, alpha)

    def table(self, alpha: float = 0.05, *, per: Any = None, labels: Any = None) -> pd.DataFrame:
        """Return the selected model as a journal prints it.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.
        per : dict or {"iqr", "sd"}, optional
            The unit of some numbers' effects, as in ``{"age": 10, "income": "sd"}``; or one rule
            for every number that has more than two values. ``level`` says which was used.
        labels : dict, optional
            The names that readers see, as in ``{"bp": "Blood pressure"}``. A variable is renamed
            in all its terms, and in the footnote. A key may also be one term, such as ``"log(x)"``,
            or a level, as ``"race[T.2]"``. Keys that the table does not need are ignored.

        Returns
        -------
        DataFrame
            ``term``, ``level``, ``estimate``, ``lower``, ``upper``, ``pvalue``, ``sgpv``,
            ``reference`` and ``n``, and ``events`` where the family has them. Estimates are ratios
            where it has those. A factor has a row for each level, with its size and events;
            ``reference`` marks the reference level and any that were merged with it. An aliased
            level's estimate is NaN. A 0/1 column has the size and events at 1.
            A spline has one row, for its upper quartile against its
            lower. ``attrs["note"]`` is a footnote: whether the intervals allow for the selection,
            and at which values a term inside an interaction has its effect.

            With ``treatment=`` the rows are the treatment's, and the footnote names the controls.
            ``unadjusted``, ``unadjusted_lower`` and ``unadjusted_upper`` are from a model without
            them.
        """
        table = full_table(self._record, self._distributions, alpha, per, labels)
        return paper_table(self._record, table)

    def effect(
        self,
        variable: str,
        values: Any = None,
        *,
        reference: Any = None,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare values of a variable, through every selected term that uses it.

        Parameters
        ----------
        variable : str
            A column of the data, such as ``"age"`` for the term ``bs(age, df=4)``.
        values : scalar or array_like, optional
            By default a factor's other levels, or a number's upper quartile. If the model makes no
            difference between the quartiles, it compares the 1st and 99th percentile, or the ends.
        reference : scalar, optional
            What they are compared with: by default the reference level, or the lower quartile.
        by : str or list of str, optional
            Give the effect at each level of these variables, or at a number's three quartiles.
        at : dict, optional
            Values of the variables that it interacts with. By default each is at its median or
            commonest level. For a variable in `by`, a list of its values.
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
            ``value``, ``reference``, the `by` columns, ``estimate``, ``lower``, ``upper`` and
            ``pvalue``. Estimates are ratios where the family has them, and otherwise differences.
            ``attrs["note"]`` says at which values the effect holds, and whether the intervals
            allow for the selection. ``attrs["at"]`` has those values.

        Notes
        -----
        An effect that is a multiple of one coefficient has that coefficient's interval, as in
        `conf_int`. Any other has a Wald interval, which allows for the selection only with
        ``inference="split"``. Where the model makes no difference between two values, the
        interval and the p-value are NaN.
        """
        effects = Effects(self._record, self._distributions(), variable)
        return effects.table(values, reference, by, at, alpha)

    def average_effect(
        self,
        variable: str,
        values: Any = None,
        *,
        reference: Any = None,
        scale: str = "difference",
        by: Any = None,
        time: float | None = None,
        data: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare the mean prediction with every row set to each value, and to a reference.

        This gives a risk difference, a risk ratio or a difference in means.

        Parameters
        ----------
        variable, values, reference
            As in `effect`.
        scale : {"difference", "ratio"}
            How the two means are compared.
        by : str, list of str or dict, optional
            Average over the rows at each level of these variables. The variable itself gives the
            effect on the treated. A selected number is instead set to its three quartiles in every
            row. A dict, as ``{"age": [40, 60]}``, sets any selected variable to those values.
        time : float, optional
            For survival models, which need it: the time by which the risks are taken.
        data : DataFrame, dict or list of DataFrame, optional
            The rows to average over; by default those of the fit. Either count by their weights.
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
            The columns of `effect`. An ordinal model has a row for each ``class``.
            ``attrs["means"]`` holds each row's two means, at the value and at the reference, and
            ``attrs["note"]`` is a footnote.

        Notes
        -----
        The intervals are by the delta method, and take the rows' other variables as given, as
        those of statsmodels' ``get_margeff`` do.
        """
        effects = Effects(self._record, self._distributions(), variable)
        averages = AverageEffects(effects, by, scale, time)
        return averages.table(self._data, values, reference, data, alpha)

    def _repr_html_(self) -> str:
        return compact_html(self._record, full_table(self._record, self._distributions, 0.05))

    # Plots

    def plot_forest(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        max_rows: int = 40,
        per: Any = None,
        labels: Any = None,
    ) -> Axes:
        """Plot the rows of `table`, on a log axis for ratios, with their numbers beside them.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            The intervals have level 1 - alpha.
        max_rows : int
            With more rows, show the terms that have the smallest p-values. A factor's reference
            level and those merged with it are one row.
        per, labels
            As in `table`. The outcome's label goes into the title.

        Returns
        -------
        Axes
        """
        table = full_table(self._record, self._distributions, alpha, per, labels)
        return plot_forest(self._record, table, ax, alpha, max_rows)

    def plot_effect(
        self,
        variable: str,
        *,
        reference: Any = None,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot a variable's `effect`: a curve with its 95% band, or a point for each level.

        Parameters
        ----------
        variable, by, at
            As in `effect`. A curve runs from the variable's 1st percentile to its 99th.
        reference : scalar, optional
            By default the reference level, or a number's median.
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        effects = Effects(self._record, self._distributions(), variable)
        return plot_effect(self._record, variable, *effects.to_plot(reference, by, at), ax)

    def plot_survival(
        self,
        exog: Any,
        ax: Axes | None = None,
        *,
        offset: Any = None,
        alpha: float = 0.05,
        max_rows: int = 7,
        unseen: str = "raise",
    ) -> Axes:
        """Plot a survival curve and its pointwise band for each new row.

        Parameters
        ----------
        exog, offset, unseen
            As in `predict_survival`. The legend shows the rows' labels if they are text, and
            otherwise the values in which the rows differ.
        ax : Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            The bands have level 1 - alpha.
        max_rows : int
            Draw at most this many rows, the first ones.

        Returns
        -------
        Axes
        """
        survival.require_curves(self._record, of_survival=True)
        return self._plot_curves(NewData(exog, offset, unseen=unseen), ax, alpha, max_rows)

    def plot_incidence(
        self,
        exog: Any,
        ax: Axes | None = None,
        *,
        offset: Any = None,
        alpha: float = 0.05,
        max_rows: int = 7,
        unseen: str = "raise",
    ) -> Axes:
        """Plot the cumulative incidence of the event, and its pointwise band, for each new row.

        Parameters
        ----------
        exog, ax, offset, alpha, max_rows, unseen
            As in `plot_survival`.

        Returns
        -------
        Axes
        """
        survival.require_curves(self._record, of_survival=False)
        return self._plot_curves(NewData(exog, offset, unseen=unseen), ax, alpha, max_rows)

    def _plot_curves(self, new: NewData, ax: Axes | None, alpha: float, max_rows: int) -> Axes:
        if new.exog is None:
            raise ValueError("The plot needs the rows to draw curves for.")
        subjects, table = survival.read_subjects(self._record, self._data, new)
        shown, ends = subjects.take(slice(check_count("max_rows", max_rows))), ("lower", "upper")
        curves = survival.curves(self._record, self._data, shown, None, ("mean", *ends), alpha)
        return plot_curves(self._record, table, curves, ax, alpha)

    def plot_diagnostics(self) -> Figure:
        """Plot the residuals, their spread and distribution, and each row's influence.

        The panels suit the family. A survival model also shows its least proportional hazards, an
        ordinal model its least proportional odds, and a mixed model its random effects. A note
        under each says what to look for. The furthest points are labelled by the data's index.

        Returns
        -------
        Figure
        """
        return plot_diagnostics(self._record, panels(self._record, self._data))

    def plot_ph(self, term: str, ax: Axes | None = None) -> Axes:
        """Plot a term's scaled Schoenfeld residuals over time, as R's ``plot(cox.zph(fit))``.

        Their smooth estimates the log hazard ratio at each time, and is level if the hazards are
        proportional. A term of several columns is shown as a multiple of its fitted effect.

        Parameters
        ----------
        term : str
            A selected term, as `ph_test` or `table` names it.
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        found, effect = hypotheses.effect_over_time(self._record, self._data, term)
        return plot_ph(found, effect, self.ph_test()["pvalue"][found.label], ax)

    def plot(self, ax: Axes | None = None, *, max_rows: int = 40) -> Axes:
        """Plot the candidates' intervals against the null region.

        With ``select="joint"``, plot each term's z score against the one that it needs to pass.
        That shows the evidence for the term; `plot_forest` shows its effects.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        max_rows : int
            With more candidates, show those that are furthest from the null region.

        Returns
        -------
        Axes
        """
        return plot_screening(self._record, ax, max_rows)

    def plot_path(
        self,
        kind: str = "bound",
        ax: Axes | None = None,
        *,
        lambda_max: float | None = None,
        ylim: tuple[float, float] | None = None,
    ) -> Axes:
        """Plot the coefficients along the lasso path, as in Figure 2 of the paper.

        With ``select="joint"``, each line is a whole term, and has no sign.

        Parameters
        ----------
        kind : {"bound", "lasso", "relaxed", "intervals"}
            The point of each interval that is nearest to zero; the lasso's estimates; the
            unpenalized refits; or the refits with their intervals.
        ax : Axes, optional
            Where to draw; by default a new figure.
        lambda_max : float, optional
            Zoom in on the lambdas up to this one.
        ylim : (float, float), optional
            Zoom in on these coefficients.

        Returns
        -------
        Axes
        """
        return plot_path(self._with_whole_path, self._data, kind, ax, lambda_max, ylim)

    def plot_criterion(self, ax: Axes | None = None) -> Axes:
        """Plot the criterion along the lasso path, and mark the chosen lambda.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Axes
        """
        return plot_criterion(self._with_whole_path, ax)

    # Resampling

    def stability(
        self,
        n_resamples: int = 200,
        *,
        method: str = "subsample",
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Stability:
        """Repeat the selection on resamples of the observations, or of the clusters if any.

        Parameters
        ----------
        n_resamples : int
            How many resamples to draw.
        method : {"subsample", "bootstrap"}
            Draw 63.2% without replacement, or all with replacement. The bootstrap's repeated rows
            make noise look like signal, most of all in wide data.
        random_state : int or numpy.random.Generator, optional
            By default the fit's own seed.
        n_jobs : int, optional
            Workers, as in joblib; -1 uses every core. It does not change the result.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Stability
            With the frequencies of the ``columns`` and of the ``models``, and ``plot()``.
        """
        return resample(
            self._record, self._data, n_resamples, method, random_state, n_jobs, progress
        )

    def substitutes(self, level: float = 0.95) -> pd.DataFrame:
        """List, for each selected column, the others that would do about as well in its place.

        Among correlated columns, the selected one is often just the luckiest. If whole terms were
        selected, they are replaced whole.

        Parameters
        ----------
        level : float
            The share of the weight that each set must hold.

        Returns
        -------
        pandas.DataFrame
            A row for each ``substitute`` of each ``selected`` column, itself included. ``weight``
            is its model's share of the likelihood, and ``correlation`` is with the selected one.
            A long set of uncorrelated columns means that the selected one may be there by chance.
            Among many columns only the best are tried, so such a set is also incomplete.
        """
        return substitutes_table(self._record, self._data, level)

    def validate(
        self,
        data: Any = None,
        *,
        folds: int = 10,
        repeats: int = 5,
        time: float | None = None,
        alpha: float = 0.05,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Validation:
        """Measure how well the model predicts rows that it was not fitted to.

        Parameters
        ----------
        data : DataFrame, dict or list of DataFrame, optional
            New rows on which to score the fitted model, with the outcome and any weights, offsets
            and strata. Without them, the whole selection is cross-validated.
        folds, repeats : int
            The cross-validation's folds, and how often the rows are dealt into them anew. Clusters,
            subjects, matched sets and a row's imputed copies stay together.
        time : float, optional
            For survival: the time by which risks are judged. It adds the calibration curve, and the
            rows ``brier``, ``auc``, ``scaled_brier`` and ``oe_ratio`` (observed over expected).
        alpha : float
            The intervals have level 1 - alpha.
        random_state, n_jobs, progress
            As in `stability`.

        Returns
        -------
        Validation
            With the table of ``metrics``, and ``plot()`` for the calibration curve.
        """
        validator = Validator(self._record, self._data, time, alpha)
        if data is not None:
            return validator.on_new_rows(data)
        return validator.cross_validate(folds, repeats, random_state, n_jobs, progress)

    # What the maketables package looks for

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        ends = self.conf_int()
        table = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        return pd.DataFrame(table | {"ci95l": ends[0], "ci95u": ends[1]}).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.outcome_name

    def __maketables_stat__(self, key: str) -> Any:
        return getattr(self, export.MAKETABLES_NAMES.get(key, key), None)

    # Saving

    def save(self, fname: "str | os.PathLike[str]", remove_data: bool = False) -> None:
        """Save the results. If saving fails, an existing file is left whole.

        Parameters
        ----------
        fname : str or path
            The file to write.
        remove_data : bool
            Leave out the rows. The loaded results then summarize and predict for new data, but
            have no residuals, `refit` or `stability`.
        """
        archive.save(fname, *self._to_save(remove_data))

    def _to_save(self, remove_data: bool) -> archive.Contents:
        """Return the record and the data, after working out what could not be later."""
        training = None if remove_data else self._data.if_any("Saving")
        self._distributions()
        if remove_data and self._data.in_memory:  # on Dask, the path would take many passes
            return replace(self._record, path=self._with_whole_path.path), None
        return self._record, training

    @classmethod
    def load(
        cls, fname: "str | os.PathLike[str]", namespace: dict[str, Any] | None = None
    ) -> "ProSGPVResults":
        """Load saved results. A file holds its formula's code, so load only what you trust.

        Parameters
        ----------
        fname : str or path
            A file that `save` wrote.
        namespace : dict, optional
            The formula's own functions by name, if they cannot be imported.

        Returns
        -------
        ProSGPVResults
        """
        return cls(*archive.load(fname, namespace or {}))

    def __getstate__(self) -> dict[str, Any]:
        return archive.pack(*self._to_save(remove_data=False))

    def __setstate__(self, state: dict[str, Any]) -> None:
        ProSGPVResults.__init__(self, *archive.unpack(state))
