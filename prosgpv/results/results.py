"""The results object."""

import os
from typing import TYPE_CHECKING, Any

from prosgpv.report.path_plots import plot_criterion, plot_path
from prosgpv.report.plots import plot_screening
from prosgpv.report.render import Summary
from prosgpv.report.summary import summarize
from prosgpv.results.predictor import Predictor
from prosgpv.results.stability import Stability, resample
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
        For logistic and Poisson models. Poisson models also have ``dispersion``.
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
        return plot_criterion(self._record, ax)

    def stability(
        self,
        n_resamples: int = 200,
        *,
        method: str = "subsample",
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Stability:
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
        archive.save(fname, self._record, None if remove_data else self._data.if_any("Saving"))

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
