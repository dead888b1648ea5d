"""Predictions with their intervals."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from prosgpv._messages import check_choice
from prosgpv._types import Array
from prosgpv.families import FAMILIES
from prosgpv.inference.final import quantile
from prosgpv.record.record import FitRecord


class Prediction:
    """Predictions and their uncertainty, as `ProSGPVResults.get_prediction` returns them.

    Intervals are made for the linear predictor and then transformed.

    Attributes
    ----------
    predicted_mean : Series
        The predictions.
    se_mean : Series
        Their standard errors, by the delta method where there is a transform.
    """

    def __init__(
        self,
        eta: pd.Series,
        variance: Array,
        noise: Array | None,
        df: float | Array,
        transform: Callable[[Array], Array],
    ):
        self._eta, self._variance, self._noise = eta.to_numpy(), variance, noise
        self._df, self._transform = df, transform
        mean = transform(self._eta)
        slope = {np.exp: mean, special.expit: mean * (1 - mean)}.get(transform, 1.0)
        self.predicted_mean = pd.Series(mean, eta.index)
        self.se_mean = pd.Series(np.sqrt(variance) * slope, eta.index)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the mean, or prediction intervals.

        Parameters
        ----------
        obs : bool
            If True, intervals for new observations. Linear models only.
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
            The lower and upper ends, in columns 0 and 1.
        """
        variance = self._variance
        if obs:
            if self._noise is None:
                raise ValueError(
                    "Intervals for new observations need a linear model and, if it was weighted, "
                    "the new rows' weights: get_prediction(new, weights=...)."
                )
            variance = variance + self._noise
        half = quantile(alpha, self._df) * np.sqrt(variance)
        ends = self._transform(np.column_stack([self._eta - half, self._eta + half]))
        return pd.DataFrame(ends, self.predicted_mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and intervals in one table, under statsmodels' names.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame
        """
        table = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        for name in ("mean",) if self._noise is None else ("mean", "obs"):
            ends = self.conf_int(name == "obs", alpha).to_numpy()
            table[f"{name}_ci_lower"], table[f"{name}_ci_upper"] = ends.T
        return pd.DataFrame(table, self.predicted_mean.index)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def transform_for(record: FitRecord, which: str | None) -> Callable[[Array], Array]:
    """Return the function that turns the linear predictor into the prediction asked for."""
    choices = FAMILIES[record.family].predictions
    which = next(iter(choices)) if which is None else which
    check_choice("which", which, list(choices))
    return choices[which]
