"""The Wald test that all of a selected term's coefficients are zero."""

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.inference.final import FinalModel
from prosgpv.inference.pooled import joint_test
from prosgpv.record.terms import SelectedTerm
from prosgpv.variance.wald import wald


def term_test(final: FinalModel, term: SelectedTerm) -> tuple[float, float]:
    """Return the statistic and the p-value."""
    statistic, pvalue = _wald_test(final, np.searchsorted(final.columns, term.columns))
    # With robust errors, the fit made a test with a small-sample correction where it matters.
    if (corrected := term.robust_test) is not None:
        if final.copies:  # keep the pooled statistic, with the larger of the p-values
            pvalue = np.maximum(corrected.pvalue, pvalue)
        else:
            statistic, pvalue = corrected.statistic, corrected.pvalue
        if np.isnan(corrected.score):
            statistic = np.nan
    return statistic, pvalue


def _wald_test(final: FinalModel, slopes: Array) -> tuple[float, float]:
    """Return the usual statistic and p-value: chi-square, F, or D1 for imputed copies."""
    fit, k = final.fit, len(slopes)
    at = fit.positions(final.columns)[slopes]
    block = np.ix_(at, at)
    if fit.clusters is not None and k >= fit.clusters:  # the sandwich is then singular
        return np.nan, np.nan
    df = _denominator_df(final, at)
    if final.copies and k > 1:
        params = np.array([copy.fit.params[at] for copy in final.copies])
        return joint_test(params, np.array([copy.fit.cov[block] for copy in final.copies]), df)
    statistic = wald(fit.params[at], fit.cov[block])
    if np.isinf(fit.df):
        return statistic, special.chdtrc(k, statistic)
    df = final.df()[at[0]] if final.copies else df
    return statistic / k, special.fdtrc(k, df, statistic / k)


def _denominator_df(final: FinalModel, at: Array) -> float:
    """Return those of an F test. A linear mixed model's are Fai and Cornelius' (1996).

    As in lmerTest, the coefficients are turned into uncorrelated contrasts, and F is given the mean
    that their squared t statistics have.
    """
    axes = np.linalg.eigh(final.fit.cov[np.ix_(at, at)])[1].T
    dfs = final.satterthwaite(axes @ np.eye(len(final.fit.params))[at])
    if dfs is None:
        return final.fit.df
    if dfs.min() <= 2:  # t has no variance then
        return float(min(dfs.mean(), 2))
    mean = np.mean(dfs / (dfs - 2))
    return float(2 * mean / (mean - 1))
