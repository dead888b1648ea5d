"""Information criteria for choosing lambda."""

import numpy as np
from scipy import special

from prosgpv._types import Array


def penalty(criterion: str, df: Array, n: int, p: int, unpenalized: int) -> Array:
    """Return what a criterion adds to the misfit of models with `df` slopes out of `p`."""
    if criterion == "gic":
        k = df + unpenalized
        return np.where(k > 0, np.log(np.log(n)) * special.xlogy(k, k), np.inf)
    if criterion == "fan_tang":
        return df * np.log(np.log(n)) * np.log(p)
    if criterion == "bic":
        return df * np.log(n)
    log_choose = special.gammaln(p + 1) - special.gammaln(df + 1) - special.gammaln(p - df + 1)
    return df * np.log(n) + 2 * log_choose


def most_slopes(n: int, p: int) -> int:
    """Return the largest model that a criterion may choose.

    With p >= n every criterion falls again towards the saturated end of the path.
    """
    return min(n // 2 if p >= n else p, n - 2)
