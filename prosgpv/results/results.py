"""The results object."""

import os
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from prosgpv._messages import listing, suggest
from prosgpv._types import Array
from prosgpv.design.table import is_dask
from prosgpv.families import FAMILIES
from prosgpv.inference.split import final_covariance
from prosgpv.record.record import Record, Training
from prosgpv.record.training import TrainingData
from prosgpv.results import prediction
from prosgpv.results.prediction import Prediction
from prosgpv.selection.sgpv import sgpv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

    from prosgpv.results.stability import Stability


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
        For logistic and Poisson models. Poisson models also have ``dispersion``.
    nevents, concordance : float
        For Cox models.
    """

    def __init__(self, record: Record, training: Training | None):
        self._record, self._family, self._final = record, FAMILIES[record.family], record.final
        self._data = TrainingData(training, record.final.columns)

    def __getattr__(self, name: str) -> float:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._final.description.statistics:
            return float(self._final.description.statistics[name])
        known = (other for other in dir(self) if not other.startswith("_"))
        raise AttributeError(f"These {self.family} results have no {name!r}.{suggest(name, known)}")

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
        return self._record.names_of(self._final.columns)

    @property
    def candidates(self) -> list[str]:
        """The candidate set, in design order, with any kept columns."""
        return self._record.names_of(self._record.screening.candidates)

    @property
    def screening(self) -> pd.DataFrame:
        """Each candidate's estimate, interval, SGPV (NaN if kept) and whether it was selected."""
        found = self._record.screening
        half = found.z * found.std_err
        lower, upper = found.estimate - half, found.estimate + half
        values = sgpv(lower, upper, -found.null_bound, found.null_bound)
        table = {"estimate": found.estimate, "std_err": found.std_err, "lower": lower}
        table["upper"] = upper
        table["sgpv"] = np.where(np.isin(found.candidates, self._record.kept), np.nan, values)
        table["selected"] = np.isin(found.candidates, self._final.columns)
        return pd.DataFrame(table, self.candidates)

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
        path = self._record.path
        return None if path is None else float(path.lasso.lambdas[path.best])

    @property
    def path(self) -> pd.DataFrame | None:
        """The lasso path's ``lambda``, ``df`` and ``criterion``, or None if no lasso was run."""
        path = self._record.path
        if path is None:
            return None
        table = {"lambda": path.lasso.lambdas, "df": path.lasso.df, "criterion": path.criterion}
        return pd.DataFrame(table)

    # The final model

    @cached_property
    def _estimates(self) -> tuple[Array, Array]:
        return self._final.uncentred()

    @property
    def _terms(self) -> list[str]:
        return ["Intercept"] * self._family.has_intercept + self.selected

    @property
    def params(self) -> pd.Series:
        """The coefficients, the intercept first. Cox models have none."""
        return pd.Series(self._estimates[0].copy(), self._terms)

    @property
    def params_full(self) -> pd.Series:
        """The coefficients of every design column, zero where it was not selected."""
        names = dict.fromkeys(["Intercept"] * self._family.has_intercept + self._record.names)
        return self.params.reindex(list(names), fill_value=0.0)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients."""
        return pd.Series(np.sqrt(np.diag(self._estimates[1])), self._terms)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values. Unless ``inference="split"``, they take the selection as given."""
        tail, df = -self.tvalues.abs(), self._final.fit.df
        return 2 * (special.stdtr(df, tail) if np.isfinite(df) else special.ndtr(tail))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        return pd.DataFrame(self._estimates[1].copy(), self._terms, self._terms)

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
        """
        half = prediction.quantile(alpha, self._final.fit.df) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    @property
    def nobs(self) -> int:
        """The number of rows in the final model."""
        return self._final.nobs

    @property
    def df_model(self) -> int:
        """The number of slopes."""
        return len(self._final.columns)

    @property
    def df_resid(self) -> int:
        """The number of rows less the number of coefficients."""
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
    def fittedvalues(self) -> pd.Series:
        """The default predictions for the final model's rows."""
        return self.predict()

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
        return self._family.to_statsmodels(
            pd.Series(outcome.y, index, name=self._record.outcome_name, copy=True),
            pd.DataFrame(exog, index, self._terms),
            outcome,
            self._estimates[0].copy(),
            final_covariance(self._family, self._record.method),
        )

    # Prediction

    def _linear(self, exog: Any, offset: Any) -> tuple[pd.Series, Array, Any]:
        """Return the linear predictor, the basis behind it, and the table or outcome it is for."""
        source: Any
        if exog is not None:
            source, basis, shift = prediction.read_new(self._record, exog, offset)
            return pd.Series(basis @ self._final.fit.params + shift, source.index), basis, source
        if offset is not None:
            raise ValueError("offset= is for new rows; pass them as well.")
        X, source, index = self._data.final("Predicting for the training rows")
        basis = self._final.basis(X)
        return pd.Series(source.shift(basis @ self._final.fit.params), index), basis, source

    def predict(self, exog: Any = None, *, which: str | None = None, offset: Any = None) -> Any:
        """Predict from the selected model.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows with the selected variables; by default the training rows. A model made from
            arrays also takes a matrix of all its columns.
        which : {"mean", "linear", "risk"}, optional
            By default the mean. Cox models give the linear predictor (the default) or the
            relative risk, both against a subject at the training means.
        offset : str, float or array_like, optional
            Needed if the model's offset was an array.

        Returns
        -------
        Series
            On the index of `exog`, NaN where a needed value is missing. Lazy for a Dask frame.
        """
        transform = prediction.transform_for(self._record, which)
        if is_dask(exog):
            each = partial(_predict_partition, self._record, which, offset)
            return exog.map_partitions(each, meta=(None, float))
        eta = self._linear(exog, offset)[0]
        return pd.Series(transform(eta.to_numpy()), eta.index)

    def get_prediction(
        self, exog: Any = None, *, which: str | None = None, offset: Any = None, weights: Any = None
    ) -> Prediction:
        """Predict with confidence intervals and, for linear models, prediction intervals.

        Parameters
        ----------
        exog, which, offset
            As in `predict`.
        weights : str, float or array_like, optional
            The new rows' weights, which the prediction intervals of a weighted fit need.

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.
        """
        transform = prediction.transform_for(self._record, which)
        eta, basis, source = self._linear(exog, offset)
        variance = np.einsum("ij,ij->i", basis @ self._final.fit.cov, basis)
        noise = None
        if self._family.least_squares:
            if exog is None:
                noise = self.scale / source.w
            elif weights is not None or "weights" not in self._record.roles:
                given = 1.0 if weights is None else weights
                noise = self.scale / prediction.per_row(source, given, "weights")
        return Prediction(eta, variance, noise, self._final.fit.df, transform)

    def predict_survival(
        self, exog: Any = None, times: Any = None, *, offset: Any = None
    ) -> pd.DataFrame:
        """Predict survival curves from a Cox model.

        Parameters
        ----------
        exog, offset
            As in `predict`.
        times : array_like, optional
            By default each event time, and the end of follow-up.

        Returns
        -------
        DataFrame
            A row for each subject and a column for each time; NaN past the end of follow-up.
        """
        baseline = self._final.description.baseline
        if baseline is None:
            raise ValueError(f"Survival curves need a Cox model, and this one is {self.family}.")
        return prediction.survival_curves(baseline, self._linear(exog, offset)[0], times)

    # Reports

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Summarize the screening and the selected model.

        Parameters
        ----------
        alpha : float
            The selected model's intervals have level 1 - alpha.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        from prosgpv.report.summary import summarize

        return summarize(self, self._record, alpha)

    def plot(self, ax: "Axes | None" = None, *, max_rows: int = 40) -> "Axes":
        """Plot the candidates' intervals against the null region.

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
        from prosgpv.report.plots import plot_screening

        return plot_screening(self.screening, self._record, ax, max_rows)

    def plot_path(
        self,
        kind: str = "bound",
        ax: "Axes | None" = None,
        *,
        lambda_max: float | None = None,
        ylim: tuple[float, float] | None = None,
    ) -> "Axes":
        """Plot the coefficients along the lasso path, as in Figure 2 of the paper.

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
        from prosgpv.report.path_plots import plot_path

        return plot_path(self._record, self._data, kind, ax, lambda_max, ylim)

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
        from prosgpv.report.path_plots import plot_criterion

        return plot_criterion(self._record, ax)

    def stability(
        self,
        n_resamples: int = 200,
        *,
        method: str = "subsample",
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> "Stability":
        """Repeat the selection on resamples of the rows, or of the clusters if there are any.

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
        from prosgpv.results.stability import resample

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
        from prosgpv.storage import archive as storage

        storage.save(fname, self._record, None if remove_data else self._data.if_any("Saving"))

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
        from prosgpv.storage import archive as storage

        return cls(*storage.load(fname, namespace or {}))

    def __getstate__(self) -> dict[str, Any]:
        from prosgpv.storage import archive as storage

        return storage.pack(self._record, self._data.if_any("Pickling"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        from prosgpv.storage import archive as storage

        ProSGPVResults.__init__(self, *storage.unpack(state))


def _predict_partition(record: Record, which: str | None, offset: Any, rows: pd.DataFrame) -> Any:
    return ProSGPVResults(record, None).predict(rows, which=which, offset=offset)
