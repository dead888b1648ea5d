"""Tests of several coefficients at once, on the scale of a test of one."""

import numpy as np
from scipy import special

from prosgpv._types import Array


def wald(params: Array, cov: Array) -> float:
    """Return the chi-square statistic for all of `params` being zero."""
    spread = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(spread, spread))
    return float(np.sum((params / spread @ vectors) ** 2 / np.maximum(values, 1e-15)))


def normal_score(statistic: float, df: int, df_resid: float = np.inf) -> float:
    """Return the z whose two-sided p-value is that of a chi-square, or of F with `df_resid`."""
    statistic = max(statistic, 0.0)
    if np.isfinite(df_resid):
        if (tail := special.fdtrc(df, df_resid, statistic / df)) > 1e-300:
            return float(-special.ndtri(tail / 2))
        statistic = df_resid * np.log1p(statistic / df_resid)
    if df == 1:
        return float(np.sqrt(statistic))
    if (tail := special.chdtrc(df, statistic)) > 1e-300:
        return float(-special.ndtri(tail / 2))
    half, shape = statistic / 2, df / 2  # the tail's asymptotic series
    log_tail = (shape - 1) * np.log(half) - half - special.gammaln(shape)
    return float(-special.ndtri_exp(log_tail - np.log1p((1 - shape) / half) - np.log(2)))
