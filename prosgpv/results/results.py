"""The results object."""

import os
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from prosgpv import _habits
from prosgpv._messages import listing, suggest, warn
from prosgpv._types import Array
from prosgpv.design import similar_labels
from prosgpv.design.coding.column_builder import new_table
from prosgpv.design.coding.offsets_strata import per_row
from prosgpv.design.dask.pickling import Portable
from prosgpv.design.tables.table import is_dask
from prosgpv.families import FAMILIES
from prosgpv.inference.final import final_covariance
from prosgpv.inference.pooled import missing_information
from prosgpv.options import check_count
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard, TrainingSet
from prosgpv.report.forest import plot_forest
from prosgpv.report.path_plots import plot_criterion, plot_path
from prosgpv.report.plots import plot_screening
from prosgpv.report.render import Summary
from prosgpv.report.summary import summarize
from prosgpv.report.survival_plot import plot_survival
from prosgpv.report.table import compact_html, paper_table
from prosgpv.results import hypotheses, prediction
from prosgpv.results.prediction import Prediction
from prosgpv.results.stability import Stability, resample
from prosgpv.results.survival import Subjects, baselines, survival_curves
from prosgpv.sample.moments import Moments
from prosgpv.selection.relaxed import complete
from prosgpv.storage import archive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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


class ProSGPVResults:
    """A selection and its final model, as `prosgpv` and `ProSGPV.fit` return them.

    Coefficients are on the original scale, and the screening on the standardized one. Besides
    the properties, each family has its statistics as attributes, under statsmodels' names.

    Attributes
    ----------
    llf, llnull, aic, bic : float
        For every family. Cox's BIC counts events, as R's does.
    rsquared, rsquared_adj, ssr, scale, sigma, fvalue, f_pvalue : float
        For linear models. With robust errors the F test is ``refit.fvalue``.
    deviance, null_deviance : float
        For logistic and count models. Count models also have ``dispersion``.
    theta : float
        For negative binomial models: the variance is ``mu + mu**2 / theta``.
    nevents, concordance : float
        For Cox models.
    """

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

    # Predictions

    @property
    def fittedvalues(self) -> pd.Series:
        """The default predictions for the final model's rows."""
        return self.predict()

    def _linear(self, exog: Any, offset: Any, exposure: Any = None) -> tuple[pd.Series, Array, Any]:
        """Return the linear predictor, the basis behind it, and the table or outcome it is for."""
        index, basis, shift, source = self._rows(exog, offset, exposure)
        return pd.Series(basis @ self._final.fit.params + shift, index), basis, source

    def _rows(self, exog: Any, offset: Any, exposure: Any) -> tuple[pd.Index, Array, Array, Any]:
        if exog is None:
            if offset is not None or exposure is not None:
                raise ValueError("offset= and exposure= are for new rows; pass them as well.")
            X, outcome, index = self._data.final("Predicting for the training rows")
            return index, self._final.basis(X), outcome.shift(np.zeros(len(X))), outcome
        table = new_table(exog, self._record.by_position)
        known = self._data.columns_if_same(table)
        basis = self._final.basis(self._record.recipe.for_new(table) if known is None else known)
        has_option = "offset" in self._record.roles
        shift = self._record.sides.new_offset(table, offset, exposure, has_option)
        if known is None:
            factors = (*self._record.recipe.factors.values(), *self._record.sides.factors)
            for doubt in similar_labels.doubts_in_new_rows((f.source for f in factors), table):
                warn(doubt)
        return table.index, basis, shift, table

    def _subjects(self, exog: Any, offset: Any) -> tuple[Subjects, Any]:
        if not baselines(self._final):
            raise ValueError(f"Survival curves need a Cox model, and this one is {self.family}.")
        index, basis, shift, source = self._rows(exog, offset, None)
        stratum = source.strata if exog is None else self._record.sides.new_stratum(source)
        return Subjects(
            index, basis, shift, np.zeros(len(index), int) if stratum is None else stratum
        ), source

    def predict(
        self,
        exog: Any = None,
        *,
        which: str | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Predict from the selected model.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows with the selected variables; by default the training rows. A model made from
            arrays also takes a matrix of all its columns.
        which : {"mean", "linear", "risk"}, optional
            By default the mean. Cox models give the linear predictor (the default) or the
            relative risk, both against a subject at the training means.
        offset, exposure : str, float or array_like, optional
            By default they are read from `exog`. Needed if the model's was an array. If the model
            has both ``offset=`` and ``offset()`` in its formula, `offset` stands for the first,
            and the second is still read from `exog`. With a Dask frame, give a name or a number.

        Returns
        -------
        Series
            On the index of `exog`, NaN where a needed value is missing. Lazy for a Dask frame.
        """
        transform = prediction.transform_for(self._record, which)
        if is_dask(exog):
            _refuse_arrays(exog, offset=offset, exposure=exposure)
            each = Portable(partial(_predict_partition, self._record, which, offset, exposure))
            return exog.map_partitions(each, meta=(None, float))
        eta = self._linear(exog, offset, exposure)[0]
        return pd.Series(transform(eta.to_numpy()), eta.index)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
    ) -> Prediction:
        """Predict with confidence intervals and, for linear models, prediction intervals.

        Unless ``inference="split"``, they take the selection as given.

        Parameters
        ----------
        exog, which, offset, exposure
            As in `predict`.
        weights : str, float or array_like, optional
            The new rows' weights, which the prediction intervals of a weighted fit need.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        transform = prediction.transform_for(self._record, which)
        eta, basis, source = self._linear(exog, offset, exposure)
        variance = np.einsum("ij,ij->i", basis @ self._final.fit.cov, basis)
        noise = None
        if self._family.least_squares:
            if exog is None:
                noise = self.scale / source.w
            elif weights is not None or "weights" not in self._record.roles:
                given = 1.0 if weights is None else weights
                noise = self.scale / per_row(source, given, "weights")
        return Prediction(eta, variance, noise, self._final.df(basis), transform)

    def predict_survival(
        self,
        exog: Any = None,
        times: Any = None,
        *,
        offset: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Predict survival curves from a Cox model, each row in its own stratum.

        Parameters
        ----------
        exog, offset
            As in `predict`.
        times : array_like, optional
            By default each event time, and the end of follow-up.
        which : {"mean", "lower", "upper"}
            The curves, or an end of their pointwise bands, which take the selection as given.
        alpha : float
            The bands have level 1 - alpha.

        Returns
        -------
        DataFrame
            A row for each subject and a column for each time; NaN past the end of follow-up.
        """
        return survival_curves(self._final, self._subjects(exog, offset)[0], times, which, alpha)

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

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the selected model as a journal prints it.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
            ``term``, ``level``, ``estimate``, ``lower``, ``upper``, ``pvalue``, ``sgpv``,
            ``reference`` and ``n``, with no intercept. Estimates are ratios where the family has
            them. A factor has a row for each level, with its size in ``n``; ``reference`` marks
            the reference level and any that were merged with it. An aliased level's estimate is
            NaN. ``attrs["note"]`` is a footnote that says whether the intervals allow for the
            selection.
        """
        return paper_table(self._record, alpha)

    def _repr_html_(self) -> str:
        return compact_html(self._record)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        ends = self.conf_int()
        found = {"b": self.params, "se": self.bse, "t": self.tvalues, "p": self.pvalues}
        return pd.DataFrame(found | {"ci95l": ends[0], "ci95u": ends[1]}).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.outcome_name

    def __maketables_stat__(self, key: str) -> Any:
        names = {
            "N": "nobs",
            "r2": "rsquared",
            "adj_r2": "rsquared_adj",
            "ll": "llf",
            "se_type": "cov_type",
        }
        return getattr(self, names.get(key, key), None)

    def plot_forest(
        self, ax: "Axes | None" = None, *, alpha: float = 0.05, max_rows: int = 40
    ) -> "Axes":
        """Plot the rows of `table`, on a log axis for ratios, with their numbers beside them.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default a new figure.
        alpha : float
            The intervals have level 1 - alpha.
        max_rows : int
            With more rows, show the terms that have the smallest p-values.

        Returns
        -------
        Axes
        """
        return plot_forest(self._record, ax, alpha, max_rows)

    def plot_survival(
        self,
        exog: Any,
        ax: "Axes | None" = None,
        *,
        offset: Any = None,
        alpha: float = 0.05,
        max_rows: int = 7,
    ) -> "Axes":
        """Plot a survival curve and its pointwise band for each new row.

        Parameters
        ----------
        exog, offset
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
        if exog is None:
            raise ValueError("plot_survival needs the rows to draw curves for.")
        subjects, table = self._subjects(exog, offset)
        shown = subjects.take(slice(check_count("max_rows", max_rows)))
        curves = [
            survival_curves(self._final, shown, None, end, alpha)
            for end in ("mean", "lower", "upper")
        ]
        return plot_survival(self._record, table, curves, ax, alpha)

    def plot(self, ax: "Axes | None" = None, *, max_rows: int = 40) -> "Axes":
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
        ax: "Axes | None" = None,
        *,
        lambda_max: float | None = None,
        ylim: tuple[float, float] | None = None,
    ) -> "Axes":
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

    def plot_criterion(self, ax: "Axes | None" = None) -> "Axes":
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
        if remove_data:  # the path cannot be completed later, and Dask's would take many passes
            archive.save(
                fname, self._with_whole_path if self._data.in_memory else self._record, None
            )
        else:
            archive.save(fname, self._record, self._data.if_any("Saving"))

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
        return archive.pack(self._record, self._data.if_any("Pickling"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        ProSGPVResults.__init__(self, *archive.unpack(state))


def _refuse_arrays(frame: Any, **given: Any) -> None:
    """Raise if an array is given for a Dask frame, since every partition would get all of it."""
    for role, values in given.items():
        if frame.npartitions > 1 and np.ndim(values) > 0:
            raise TypeError(
                f"With a Dask DataFrame, {role} must be the name of a column or one number. Add "
                "the values to the frame as a column."
            )


def _predict_partition(
    record: FitRecord, which: str | None, offset: Any, exposure: Any, rows: pd.DataFrame
) -> Any:
    return ProSGPVResults(record, None).predict(rows, which=which, offset=offset, exposure=exposure)
