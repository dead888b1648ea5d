"""Intervals and p-values from a normal distribution that is truncated to a union of intervals.

Everything is measured in standard errors from the observed estimate, which is therefore at 0. If
the true value is m, the estimate is N(m, 1), truncated to the region in which the same model is
selected. The interval is the set of m for which 0 lies in neither tail of that distribution.

Such intervals can be very long, so we use the hybrid of McCloskey (2020). It also truncates to
`|estimate - m| <= K`, which keeps the interval within K of the estimate. That bound fails with
probability gamma = alpha / 10, so each tail has the level `(alpha - gamma) / (1 - gamma) / 2`.

Where sigma is estimated, Student's t takes the place of the normal distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from prosgpv._types import Array

_LOWER, _UPPER = 0, 1  # the two tails
_GAMMA_OVER_ALPHA = 0.1
# The least number of noise columns that a fit is taken to select, on average.
_NOISE_SELECTED = 0.05
# The log of a probability that is as good as 0, but finite, as a root finder needs.
_LOG_TINY = -600.0
# The grid on which the log of a p-value is bracketed.
_LOG_ALPHAS = (0, -1, -2, -3, -4.5, -7, -12, -25, -100, _LOG_TINY)
# With Student's t, this many true values beyond zero are tested along with it.
_MORE_MEANS = 5


def error_bound(alpha: float, columns: int, df: float = np.inf) -> float:
    """Return K: of the noise columns that are selected, a share gamma err by more than K.

    Bonferroni's bound, at gamma / columns, holds only before selection, and a noise column is
    selected just when its error is large. So its level is multiplied by `_NOISE_SELECTED`.
    """
    tail = _GAMMA_OVER_ALPHA * alpha * _NOISE_SELECTED / (2 * columns)
    if np.isinf(df):
        return float(-special.ndtri(tail))
    # Student's quantile, by way of the beta distribution, and capped so that it stays finite.
    return float(np.sqrt(df / max(special.betaincinv(df / 2, 0.5, 2 * tail), 1e-200) - df))


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return brentq(function, low, high)


def _log_cdf(x: Array, df: float) -> Array:
    return special.log_ndtr(x) if np.isinf(df) else np.log(np.maximum(special.stdtr(df, x), 1e-307))


def log_mass(lower: Array, upper: Array, df: float) -> float:
    """Return the log of the probability of some disjoint intervals."""
    lower, upper = lower[upper > lower], upper[upper > lower]
    # Reflect the intervals in the right tail: a CDF near 1 has lost its digits.
    reflect = lower > 0
    log_upper = _log_cdf(np.where(reflect, -lower, upper), df)
    log_lower = _log_cdf(np.where(reflect, -upper, lower), df)
    with np.errstate(divide="ignore"):
        each = log_upper + np.log(-np.expm1(log_lower - log_upper))
        return float(np.logaddexp.reduce(each, initial=-np.inf))


def log_tails(
    region: Array, mean: float, within: float = np.inf, df: float = np.inf
) -> tuple[float, float]:
    """Return log P(estimate < 0) and log P(estimate > 0), if the true value is `mean`.

    The estimate is truncated to the `region`, and to lie `within` this distance of the mean.
    """
    lower, upper = np.clip(region.T - mean, -within, within)
    below = log_mass(lower, np.minimum(upper, -mean), df)
    above = log_mass(np.maximum(lower, -mean), upper, df)
    total = np.logaddexp(below, above)
    return max(below - total, 2 * _LOG_TINY), max(above - total, 2 * _LOG_TINY)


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

    def _log_tail_over_level(self, mean: float, region: Array, alpha: float) -> Array:
        """Return log(probability / level) for the lower and upper tail. Under 0 rejects `mean`."""
        level = (1 - _GAMMA_OVER_ALPHA) * alpha / (1 - _GAMMA_OVER_ALPHA * alpha) / 2
        within = error_bound(alpha, self.columns, self.df)
        if mean >= within:  # the bound alone rejects it
            return np.array([2 * _LOG_TINY, -_LOG_TINY])
        if mean <= -within:
            return np.array([-_LOG_TINY, 2 * _LOG_TINY])
        return np.array(log_tails(region, mean, within, self.df)) - np.log(level)

    def intervals(self, params: Array, alpha: float) -> Array:
        """Return a row of lower and upper ends for each coefficient."""
        within = error_bound(alpha, self.columns, self.df)

        def end(region: Array, tail: int) -> float:
            return _root(
                lambda mean: self._log_tail_over_level(mean, region, alpha)[tail], -within, within
            )

        # At the lower end the estimate lies at the edge of the upper tail, and the reverse.
        ends = [[end(region, _UPPER), end(region, _LOWER)] for region in self.regions]
        return params[:, None] + np.reshape(ends, (-1, 2)) * self.std_err[:, None]

    def pvalues(self, params: Array) -> Array:
        """Return, for each coefficient, the largest alpha whose interval holds zero."""
        return np.array(list(map(self._pvalue, self.regions, params / self.std_err)))

    def _pvalue(self, region: Array, z: float) -> float:
        """Return the p-value of an estimate of `z` standard errors. A true zero lies at -z."""
        tail = _UPPER if z > 0 else _LOWER

        def acceptance(log_alpha: float) -> float:
            """Return a value that is under 0 if zero and every true value beyond are rejected."""
            alpha = np.exp(log_alpha)
            within = error_bound(alpha, self.columns, self.df)
            # A truncated normal's tail falls steadily as the true value moves away, so if zero is
            # rejected then so are the others. That need not hold for Student's t.
            more = 0 if np.isinf(self.df) or abs(z) >= within else _MORE_MEANS
            means = -np.sign(z) * np.linspace(abs(z), within, 1 + more, endpoint=False)
            return max(self._log_tail_over_level(mean, region, alpha)[tail] for mean in means)

        if acceptance(0) >= 0:
            return 1.0
        for high, low in pairwise(_LOG_ALPHAS):  # from the top, so that the largest root is found
            if acceptance(low) > 0:
                return float(np.exp(_root(acceptance, low, high)))
        return 0.0
