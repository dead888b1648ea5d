"""Linear combinations of the final model's slopes, with their intervals and p-values.

For weights c, the estimate is `c' b`, and its variance `c' Cov(b) c`. If only one weight is not
zero, the combination is a multiple of one slope, and takes that slope's own interval and p-value.
Those may be selective ones, which exist for single slopes only.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.inference.final import FinalModel, quantile, two_sided_pvalue


@dataclass(frozen=True)
class Contrasts:
    """`values` has a row of estimate, lower end, upper end and p-value for each contrast.

    `slopes` counts the slopes in each. With none, the estimate is 0 and the rest NaN.
    """

    values: Array
    slopes: Array


def contrasts(final: FinalModel, weights: Array, alpha: float, as_ratios: bool) -> Contrasts:
    """Estimate `weights @ slopes`, for a row of weights at a time; or their exponentials."""
    weights = weights @ final.fit.hypothesis(final.columns)
    slopes = np.count_nonzero(weights, axis=1)
    values = np.full((len(weights), 4), np.nan)
    values[:, 0] = weights @ final.fit.params

    rows = np.flatnonzero(slopes > 1)
    several, estimate = weights[rows], values[rows, 0]
    variance = np.abs(np.einsum("ij,ij->i", several @ final.fit.cov, several))
    values[rows, 1:] = wald_intervals(estimate, variance, final.df(several), alpha)

    rows, slope = np.nonzero(weights * (slopes == 1)[:, None])
    if len(rows):
        ends = final.intervals(alpha)[slope] * weights[rows, slope][:, None]
        values[rows, 1:] = np.column_stack([np.sort(ends, axis=1), final.pvalues()[slope]])

    if as_ratios:
        with np.errstate(over="ignore"):
            values[:, :3] = np.exp(values[:, :3])
    return Contrasts(values, slopes)


def wald_intervals(estimate: Array, variance: Array, df: Any, alpha: float) -> Array:
    """Return a row of lower end, upper end and p-value for each estimate."""
    std_err = np.sqrt(variance)
    half = quantile(alpha, df) * std_err
    with np.errstate(divide="ignore", invalid="ignore"):  # a sandwich may be singular
        pvalues = two_sided_pvalue(estimate / std_err, df)
    return np.column_stack([estimate - half, estimate + half, pvalues])
