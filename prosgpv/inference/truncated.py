"""Intervals and p-values for a normal estimate that is known to lie in a union of intervals.

They are the hybrid of McCloskey (2020): the estimate is also taken to lie within K standard errors
of the truth, which bounds every interval at the cost of a tenth of the error rate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import brentq

from prosgpv._types import Array

_SHARE = 0.1
_NOISE_SELECTED = (
    0.05  # the least number of noise columns that a fit is taken to select, on average
)
_TINY = -700.0


def bound(alpha: float, columns: int) -> float:
    """Return K: of the noise columns that are selected, alpha / 10 err by more standard errors.

    A plain Bonferroni bound holds only before selection, and a noise column is selected just when
    its error is large.
    """
    return float(-special.ndtri(_SHARE * alpha * _NOISE_SELECTED / (2 * columns)))


def log_mass(lower: Array, upper: Array) -> float:
    """Return the log of the standard normal probability of some disjoint intervals."""
    lower, upper = lower[upper > lower], upper[upper > lower]
    flip = lower > 0  # the left tail keeps its digits
    near, far = (special.log_ndtr(end) for end in np.where(flip, (-lower, -upper), (upper, lower)))
    with np.errstate(divide="ignore"):
        return float(np.logaddexp.reduce(near + np.log(-np.expm1(far - near)), initial=-np.inf))


def log_tails(region: Array, mean: float, within: float = np.inf) -> tuple[float, float]:
    """Return the log chances of lying below 0 and above 0, for N(mean, 1) held in a region."""
    lower, upper = np.clip(region.T - mean, -within, within)
    below = log_mass(lower, np.minimum(upper, -mean))
    above = log_mass(np.maximum(lower, -mean), upper)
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

    def _setting(self, alpha: float) -> tuple[float, float, float]:
        """Return K, the log of each tail's level, and the widening for an estimated sigma."""
        tail = np.clip(alpha / 2, 1e-100, 0.4)
        wider = special.stdtrit(self.df, tail) / special.ndtri(tail) if np.isfinite(self.df) else 1
        level = (1 - _SHARE) * alpha / (1 - _SHARE * alpha) / 2
        return bound(alpha, self.columns), np.log(level), wider

    def intervals(self, params: Array, alpha: float) -> Array:
        """Return a row of lower and upper ends for each coefficient."""
        within, level, wider = self._setting(alpha)

        def excess(mean: float, region: Array, side: int) -> float:
            return log_tails(region / wider, mean, within)[side] - level

        ends = [
            [brentq(excess, -within, within, (r, side)) for side in (1, 0)] for r in self.regions
        ]
        return params[:, None] + np.reshape(ends, (-1, 2)) * wider * self.std_err[:, None]

    def pvalues(self, params: Array) -> Array:
        """Return, for each coefficient, the least alpha whose interval leaves out zero."""

        def excess(log_alpha: float, region: Array, z: float) -> float:
            within, level, wider = self._setting(np.exp(log_alpha))
            if abs(z) >= within * wider:
                return 2 * _TINY
            return min(log_tails(region / wider, -z / wider, within)) - level

        def pvalue(region: Array, z: float) -> float:
            if excess(_TINY, region, z) <= 0:
                return 0.0
            if excess(0, region, z) >= 0:
                return 1.0
            return float(np.exp(brentq(excess, _TINY, 0, (region, z))))

        return np.array(list(map(pvalue, self.regions, params / self.std_err)))
