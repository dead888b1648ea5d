"""The results object."""

import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from prosgpv.options import check_count
from prosgpv.report.forest import plot_forest
from prosgpv.report.path_plots import plot_criterion, plot_path
from prosgpv.report.plots import plot_screening
from prosgpv.report.render import Summary
from prosgpv.report.summary import summarize
from prosgpv.report.survival_plot import plot_survival
from prosgpv.report.table import compact_html, paper_table
from prosgpv.results.predictor import Predictor
from prosgpv.results.stability import Stability, resample
from prosgpv.results.survival import survival_curves
from prosgpv.storage import archive

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ProSGPVResults(Predictor):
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
