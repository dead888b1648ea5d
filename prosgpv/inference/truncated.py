"""Intervals and p-values for an estimate that is known to lie in a union of intervals.

They are the hybrid of McCloskey (2020): the estimate is also taken to lie within K standard errors
of the truth, which bounds every interval at the cost of a tenth of the error rate. Where sigma is
estimated, the estimate follows Student's t with `df` degrees of freedom instead of the normal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import special

from prosgpv._types import Array

_SHARE = 0.1
_NOISE_SELECTED = (
    0.05  # the least number of noise columns that a fit is taken to select, on average
)
_TINY = -600.0
_LOG_ALPHAS = (0, -1, -2, -3, -4.5, -7, -12, -25, -100, _TINY)
# How many more truths are tested where Student's t may reject zero, but not one beyond it.
_TRUTHS = 5


def bound(alpha: float, columns: int, df: float = np.inf) -> float:
    """Return K: of the noise columns that are selected, alpha / 10 err by more standard errors.

    A plain Bonferroni bound holds only before selection, and a noise column is selected just when
    its error is large.
    """
    tail = _SHARE * alpha * _NOISE_SELECTED / (2 * columns)
    if np.isinf(df):
        return float(-special.ndtri(tail))
    return float(np.sqrt(df / max(special.betaincinv(df / 2, 0.5, 2 * tail), 1e-200) - df))


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return brentq(function, low, high)


def _log_cdf(x: Array, df: float) -> Array:
    return special.log_ndtr(x) if np.isinf(df) else np.log(np.maximum(special.stdtr(df, x), 1e-307))


def log_mass(lower: Array, upper: Array, df: float) -> float:
    """Return the log of the probability of some disjoint intervals."""
    lower, upper = lower[upper > lower], upper[upper > lower]
    flip = lower > 0  # the left tail keeps its digits
    near, far = (_log_cdf(end, df) for end in np.where(flip, (-lower, -upper), (upper, lower)))
    with np.errstate(divide="ignore"):
        return float(np.logaddexp.reduce(near + np.log(-np.expm1(far - near)), initial=-np.inf))


def log_tails(
    region: Array, mean: float, within: float = np.inf, df: float = np.inf
) -> tuple[float, float]:
    """Return the log chances of lying below 0 and above 0, for an estimate held in a region."""
    lower, upper = np.clip(region.T - mean, -within, within)
    below = log_mass(lower, np.minimum(upper, -mean), df)
    above = log_mass(np.maximum(lower, -mean), upper, df)
    total = np.logaddexp(below, above)
    return max(below - total, 2 * _TINY), max(above - total, 2 * _TINY)


@dataclass(frozen=True)
class Truncation:
    """For each coefficient, the values at which the same model would have been selected.

    A region is rows of (lower, upper), in standard errors from the estimate. `df` belongs to the
    estimate of sigma in `std_err`, and `columns` counts the columns to select from.
    """

    regions: list[Array]
    std_err: Array
    df: float
    columns: int

    def _excess(self, mean: float, region: Array, alpha: float) -> Array:
        """Return the log of each tail's chance over its level, were the truth at `mean`."""
        level = (1 - _SHARE) * alpha / (1 - _SHARE * alpha) / 2
        within = bound(alpha, self.columns, self.df)
        if abs(mean) >= within:
            return np.array([2 * _TINY, -_TINY])[:: 1 if mean > 0 else -1]
        return np.array(log_tails(region, mean, within, self.df)) - np.log(level)

    def intervals(self, params: Array, alpha: float) -> Array:
        """Return a row of lower and upper ends for each coefficient."""
        within = bound(alpha, self.columns, self.df)

        def end(region: Array, side: int) -> float:
            return _root(lambda mean: self._excess(mean, region, alpha)[side], -within, within)

        ends = [[end(region, side) for side in (1, 0)] for region in self.regions]
        return params[:, None] + np.reshape(ends, (-1, 2)) * self.std_err[:, None]

    def pvalues(self, params: Array) -> Array:
        """Return, for each coefficient, the largest alpha whose interval holds zero."""

        def excess(log_alpha: float, region: Array, z: float) -> float:
            """Return a value under 0 if every truth from zero onwards is rejected."""
            alpha, side = np.exp(log_alpha), int(z > 0)
            within = bound(alpha, self.columns, self.df)
            # Normal tails fall steadily as the truth moves away, so zero is the least rejected.
            others = 0 if np.isinf(self.df) or abs(z) >= within else _TRUTHS
            means = -np.sign(z) * np.linspace(abs(z), within, 1 + others, endpoint=False)
            return max(self._excess(mean, region, alpha)[side] for mean in means)

        def pvalue(region: Array, z: float) -> float:
            if excess(0, region, z) >= 0:
                return 1.0
            for high, low in pairwise(_LOG_ALPHAS):  # from the top, so that the largest is found
                if excess(low, region, z) > 0:
                    return float(np.exp(_root(partial(excess, region=region, z=z), low, high)))
            return 0.0

        return np.array(list(map(pvalue, self.regions, params / self.std_err)))
