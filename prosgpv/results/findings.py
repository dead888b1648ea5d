"""The numbers that results hold: the selection, and the final model."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prosgpv import _habits
from prosgpv._messages import listing, suggest, warn
from prosgpv._types import Array
from prosgpv.families import FAMILIES
from prosgpv.inference.final import final_covariance
from prosgpv.inference.pooled import missing_information
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard, TrainingSet
from prosgpv.results import hypotheses
from prosgpv.sample.moments import Moments
from prosgpv.selection.relaxed import complete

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


class Names(NamedTuple):
    """The names that table makers look for in a statsmodels model."""

    endog_names: str
    exog_names: list[str]


class Findings:
    """The attributes of `ProSGPVResults`."""

    def __init__(self, record: FitRecord, training: TrainingSet | None):
        self._record, self._family, self._final = record, FAMILIES[record.family], record.final
        self._data = TrainingDataGuard(training, record.final.columns)

    def __getattr__(self, name: str) -> float:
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
        known = (other for other in dir(self) if not other.startswith("_"))
        hint = suggest(name, known, _habits.ATTRIBUTES)
        raise AttributeError(f"These {self.family} results have no {name!r}.{hint}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._final.description.statistics]

    def __repr__(self) -> str:
        record = self._record
        return (
            f"<ProSGPVResults: {self.family}, outcome {record.outcome_name!r}, {self.nobs:,} rows\n"
            f" {record.usable:,} columns -> {len(self.candidates):,} candidates -> "
            f"{len(self.selected):,} selected: {listing(self.selected, 8) or 'none'}>"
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
        """The candidate set, in design order, with any kept columns."""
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
        if record.path is None or not record.path.partial:
            return record
        try:
            problem = self._data.selection_problem("The whole path")
            if isinstance(problem.data, Moments):
                raise ValueError("The whole path needs the Dask DataFrame, which is not saved.")
        except ValueError as error:
            warn(f"{error} Only the points near the chosen lambda are shown.")
            return record
        path = complete(problem, self._family, record.method)
        best = int(np.abs(path.lasso.lambdas - record.lambda_).argmin())
        path.lasso.lambdas[best] = record.lambda_
        return replace(record, path=replace(path, best=best, guess=None))

    @property
    def selected_terms(self) -> list[str]:
        """The formula's terms that have a selected column."""
        return [term.label for term in self._record.terms]

    @property
    def formula(self) -> str:
        """The outcome on the selected terms, for `prosgpv` and for statsmodels' formulas.

        Terms come whole, with a warning if that gives another model. Options such as weights are
        not in it, and neither is the ``offset()`` of a logistic or count model, which statsmodels
        takes only as an option.
        """
        record = self._record
        sides = record.side_codes
        if other := [term.label for term in record.terms if term.is_cut or term.recoded]:
            warn(
                f"`formula` gives another model than the selected one: it brings in more columns "
                f"of {listing(other)}. With select='terms' or select='joint' the two agree, and "
                "`refit` is the selected model itself."
            )
        if sides and self._family.has_intercept:
            warn(
                f"`formula` leaves out {listing(sides)}, which statsmodels cannot read. Pass it as "
                "offset= when you fit the formula."
            )
            sides = []
        return (
            f"{record.outcome_code} ~ {' + '.join([*(t.code for t in record.terms), *sides]) or 1}"
        )

    # The final model

    @property
    def model(self) -> Names:
        """The ``endog_names`` and ``exog_names`` of the final model."""
        return Names(self._record.outcome_name, self._record.coefficient_names)

    @property
    def fmi(self) -> pd.Series:
        """For imputed copies, each coefficient's fraction of missing information."""
        if not self._final.copies:
            raise AttributeError("fmi")
        share = self._final.missing_share(self._final.uncentring())
        return self._by_coefficient(missing_information(share, self._final.df()))

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t interval; infinite for a normal one."""
        return self._by_coefficient(self._final.df() + np.zeros(len(self._final.fit.params)))

    def _by_coefficient(self, values: Array) -> pd.Series:
        return pd.Series(values, pd.Index(self._record.coefficient_names, dtype=str))

    @property
    def params(self) -> pd.Series:
        """The coefficients, the intercept first. Cox models have none."""
        return self._by_coefficient(self._final.params)

    @property
    def params_full(self) -> pd.Series:
        """The coefficients of every design column, zero where it was not selected."""
        names = dict.fromkeys(["Intercept"] * self._family.has_intercept + self._record.names)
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
        """Two-sided p-values. With the default `inference`, they take the selection as given."""
        return self._by_coefficient(self._final.pvalues())

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        names = self._record.coefficient_names
        return pd.DataFrame(self._final.cov, names, names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
            The lower and upper ends, in columns 0 and 1. As in statsmodels, they use Student's t
            for a linear model with nonrobust errors, and the normal distribution otherwise.
            Pooled fits use t. With ``inference="selective"`` they allow for the selection.
        """
        return pd.DataFrame(self._final.intervals(alpha), self._record.coefficient_names)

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
        """The number of observations less the number of coefficients."""
        return self.nobs - len(self._final.fit.params)

    @property
    def cov_type(self) -> str:
        """The kind of standard errors that the final model has."""
        return self._final.fit.cov_type

    @property
    def converged(self) -> bool:
        """Whether the refits of the candidates and of the final model converged."""
        return self._record.converged

    @property
    def resid(self) -> pd.Series:
        """The outcome less its fitted mean; for Cox models, martingale residuals."""
        X, outcome, index = self._data.final("resid")
        eta = outcome.shift(self._final.basis(X) @ self._final.fit.params)
        return pd.Series(self._family.residuals(eta, outcome), index)

    @cached_property
    def refit(self) -> Any:
        """The final model as statsmodels' own results: OLS, WLS, GLM or PHReg."""
        X, outcome, index = self._data.final("refit")
        exog = np.hstack([np.ones((len(X), int(self._family.has_intercept))), X])
        return self._family.given(self._final.fit.nuisance).to_statsmodels(
            pd.Series(outcome.y, index, name=self._record.outcome_name, copy=True),
            pd.DataFrame(exog, index, self._record.coefficient_names),
            outcome,
            self._final.params,
            final_covariance(self._family, self._record.method),
        )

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
        With robust or clustered errors, the p-value allows for how few rows or clusters carry the
        term, so it is larger than statsmodels'. It is NaN, with a warning, if they are too few.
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
        if self._family.has_intercept:
            raise ValueError(f"ph_test() needs a Cox model, and this one is {self.family}.")
        return hypotheses.proportional_hazards(self._record, *self._data.final("ph_test()")[:2])
