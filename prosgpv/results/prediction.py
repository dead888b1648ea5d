"""Predictions with their intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from prosgpv._messages import check_choice
from prosgpv._types import Array
from prosgpv.design import columns
from prosgpv.design.recipe import new_table, require_columns
from prosgpv.design.table import Table, one_per_row
from prosgpv.families import FAMILIES
from prosgpv.families.survival import ROUNDING
from prosgpv.inference.final import quantile
from prosgpv.record.record import Record
from prosgpv.record.training import TrainingData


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
        df: float,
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


def transform_for(record: Record, which: str | None) -> Callable[[Array], Array]:
    """Return the function that turns the linear predictor into the prediction asked for."""
    choices = FAMILIES[record.family].predictions
    which = next(iter(choices)) if which is None else which
    check_choice("which", which, list(choices))
    return choices[which]


def read_new(
    record: Record, training: TrainingData, data: Any, offset: Any
) -> tuple[Table, Array, Array | float]:
    """Return new data as a table, the final model's basis for it, and its offset."""
    table = new_table(data, record.by_position)
    X = training.columns_if_same(table)
    basis = record.final.basis(record.recipe.for_new(table) if X is None else X)
    if "offset" not in record.roles:
        if offset is not None:
            raise ValueError("The model was fitted with no offset, so predictions take none.")
        return table, basis, 0.0
    if offset is None and record.offset_column is None:
        raise ValueError("The model has an offset; pass offset= for the new rows, or offset=0.")
    return (
        table,
        basis,
        per_row(table, record.offset_column if offset is None else offset, "offset"),
    )


def per_row(table: Table, given: Any, role: str) -> Array:
    """Return a number for each new row, from a column's name, an array or one number."""
    if isinstance(given, str):
        require_columns(table, [given])
        series = table.series(given)
    else:
        values = np.full(len(table), given) if np.ndim(given) == 0 else given
        series = columns.normalize(one_per_row(values, role, table.index, table.labelled))
    if columns.kind_of(series) != "number" or np.isinf(columns.floats(series)).any():
        raise ValueError(f"{role} must hold finite numbers.")
    return columns.floats(series)


def survival_curves(baseline: Array, eta: pd.Series, times: Any) -> pd.DataFrame:
    """Return the survival probabilities: a row for each subject, a column for each time."""
    times = baseline[:, 0] if times is None else np.atleast_1d(np.asarray(times, dtype=float))
    if times.ndim > 1 or not (times >= 0).all():
        raise ValueError("times must be a list of numbers that are 0 or more.")
    slack = ROUNDING * baseline[:, 0].mean()
    hazard = np.append(0.0, baseline[:, 1])[
        np.searchsorted(baseline[:, 0], times + slack, side="right")
    ]
    hazard[times - slack > baseline[-1, 0]] = np.nan
    curves = np.exp(-np.outer(np.exp(eta.to_numpy()), hazard))
    return pd.DataFrame(curves, eta.index, pd.Index(times, name="time"))
