"""Second-generation p-values."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def sgpv(lower: ArrayLike, upper: ArrayLike, null_lower: ArrayLike, null_upper: ArrayLike) -> Any:
    """Compute second-generation p-values of interval estimates against interval nulls.

    Parameters
    ----------
    lower, upper : array_like
        The ends of the interval estimates I. An end may be infinite.
    null_lower, null_upper : array_like
        The ends of the null regions H. All four arguments are broadcast together.

    Returns
    -------
    float or ndarray
        ``|I & H| / |I| * max(|I| / (2 |H|), 1)``: 0 where the data exclude the null region, 1
        where they support nothing else, and NaN where an end is NaN.

    Notes
    -----
    Where the formula is undefined, its limit is used. An estimate of no width gives 1 inside H.
    A null of no width gives 1/2 inside I. If I and H are both infinite, the value is 1 when their
    overlap is infinite too, and 0 otherwise.

    References
    ----------
    Blume, D'Agostino McGowan, Dupont and Greevy (2018), PLoS ONE 13(3), e0188299.

    Examples
    --------
    >>> sgpv([0.5, -0.05, -1.0], [1.5, 0.05, 1.0], -0.1, 0.1)
    array([0. , 1. , 0.5])
    """
    ends = (np.asarray(end, dtype=float) for end in (lower, upper, null_lower, null_upper))
    low, high, null_low, null_high = np.broadcast_arrays(*ends)
    if (low > high).any():
        raise ValueError("lower is above upper; give each interval's lower end first.")
    if (null_low > null_high).any():
        raise ValueError("null_lower is above null_upper; give the null's lower end first.")
    with np.errstate(invalid="ignore", divide="ignore"):
        width, null_width = high - low, null_high - null_low
        overlap = np.minimum(high, null_high) - np.maximum(low, null_low)
        cases = [  # the limits where the formula fails; the first that applies is used
            (np.isnan(width) | np.isnan(null_width), np.nan),
            (overlap < 0, 0.0),
            ((width == 0) | np.isinf(overlap), 1.0),
            (null_width == 0, 0.5),
        ]
        value = overlap / np.minimum(width, 2 * null_width)
    for condition, limit in reversed(cases):
        value = np.where(condition, limit, value)
    return value if value.ndim else float(value)
