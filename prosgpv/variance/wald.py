"""Wald's test of several coefficients at once, and its normal score.

The normal score of a test is the z whose two-sided p-value is the test's. It puts terms with
different numbers of columns on one scale, that of a single coefficient over its standard error.
"""

import numpy as np
from scipy import special

from prosgpv._types import Array


def wald(params: Array, cov: Array) -> float:
    """Return `b' inv(cov) b`, the chi-square statistic for all of `params` being zero."""
    # The correlation matrix is inverted, so that the coefficients' units cannot matter.
    std_err = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(std_err, std_err))
    return float(np.sum((params / std_err @ vectors) ** 2 / np.maximum(values, 1e-15)))


def normal_score(statistic: float, df: int, df_resid: float = np.inf) -> float:
    """Return the normal score of a chi-square or, given `df_resid`, of F = statistic / df."""
    statistic = max(statistic, 0.0)
    if np.isfinite(df_resid):
        if (tail := special.fdtrc(df, df_resid, statistic / df)) > 1e-300:
            return float(-special.ndtri(tail / 2))
        # The p-value underflows. Go on with the likelihood ratio's chi-square for this F.
        statistic = df_resid * np.log1p(statistic / df_resid)
    if df == 1:
        return float(np.sqrt(statistic))
    if (tail := special.chdtrc(df, statistic)) > 1e-300:
        return float(-special.ndtri(tail / 2))
    # The p-value underflows, so take its log from the asymptotic form of the gamma tail.
    half, shape = statistic / 2, df / 2
    log_tail = (shape - 1) * np.log(half) - half - special.gammaln(shape)
    return float(-special.ndtri_exp(log_tail - np.log1p((1 - shape) / half) - np.log(2)))
