"""The standard errors from which selective intervals are built.

The target is the selected model's coefficient in the population, where the columns vary from sample
to sample and the model may be wrong. So each error is taken on the safe side.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Covariance, Family, Fit
from prosgpv.families.data import Outcome, RegressionData
from prosgpv.families.sandwich import ByCluster, with_model_errors
from prosgpv.families.weights import weight_sums
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.algorithm import Selection
from prosgpv.selection.refit import refit
from prosgpv.selection.robust_test import FEW_DF, PLENTY_OF_DF, sandwich_quality

# The full model estimates sigma if it leaves this many degrees of freedom, or half of them all.
_ENOUGH_DF = 30
# The model's own error is doubted if it is under the sandwich's lower limit at this level.
_TAIL = 0.025
# A likelihood's errors are doubted only with this many rows for each coefficient.
_ROWS_A_COEFFICIENT = 10
# One far row can leave a single carrier. Its interval is not lengthened beyond these df.
_LEAST_DF = 4
# A sample of clustered counts often lacks the few clusters with the largest totals. Its sandwich is
# then too small just when it seems to rest on many clusters, so only this share of them is counted.
_SHARE_OF_LONG_TAILED_CLUSTERS = 1 / 3


def selective_errors(
    selection: Selection, family: Family, fit: Fit, contrasts: Array
) -> tuple[Array, float]:
    """Return the errors of some combinations of the final fit's coefficients, and their df."""
    sample, columns = selection.sample, selection.support.columns
    if not len(contrasts):
        return np.empty(0), np.inf
    mean_weight = 1.0 if family.estimates_sigma else sample.rows.outcome.total_mass / sample.nobs
    if fit.model_cov is not None:
        robust = _Sandwich.of(sample, family, columns, fit, contrasts)
        # A sandwich from a handful of rows, or of a level with no events, can be next to nothing.
        doubtful = (robust.eta < FEW_DF) | (not fit.converged)
        floor = _errors(contrasts, fit.model_cov * mean_weight) * doubtful
        share = _SHARE_OF_LONG_TAILED_CLUSTERS if family.long_tailed and fit.clusters else 1.0
        df = np.minimum(robust.eta.clip(2), (share * robust.carriers).clip(_LEAST_DF))
        return np.maximum(robust.safe, floor) * _t(df) / _t(np.inf), np.inf

    std_err, data = _errors(contrasts, fit.cov), sample.data(columns, family, by_row=True)
    if not (family.estimates_sigma or _can_check_the_variance(family, data)):
        return std_err, np.inf
    with_sandwich = family.given(fit.nuisance).robust(data, fit, Covariance("HC0"))
    robust = _Sandwich.of(sample, family, columns, with_sandwich, contrasts)
    if family.estimates_sigma:
        # The selected model's sigma holds the signal that it left out. But selection favours a
        # small one, and a larger model's is free of that.
        variance, df_sigma = noise_variance(selection, family)
        std_err *= np.sqrt(max(variance * fit.df / fit.deviance, 1))
        return np.maximum(std_err, robust.lower_limit), df_sigma
    # A wrong model's slope depends on which far rows the sample holds, even where its error seems
    # right. That is allowed for only where few rows carry it.
    t = _t(np.minimum(robust.eta, robust.carriers).clip(_LEAST_DF))
    own = std_err * np.maximum(t / _t(PLENTY_OF_DF), 1)
    return np.where(robust.lower_limit > std_err, robust.safe * t / _t(np.inf), own), np.inf


def _can_check_the_variance(family: Family, data: RegressionData) -> bool:
    """Tell whether a sandwich has something to say about a likelihood's own errors."""
    if not family.variance_can_be_wrong or data.outcome.nobs < _ROWS_A_COEFFICIENT * data.width:
        return False
    rows, total, _, fractional, _ = data.total(lambda _, outcome: weight_sums(outcome))
    return fractional > 0 or total == rows  # other weights count rows, as a sandwich would not


def _t(df: Any) -> Any:
    """Return the multiplier of a 95% interval."""
    return special.stdtrit(df, 0.975)


def _errors(contrasts: Array, cov: Array) -> Array:
    return np.sqrt(np.abs(np.einsum("ij,ij->i", contrasts @ cov, contrasts)))


@dataclass(frozen=True)
class _Sandwich:
    """Robust standard errors, and how far they can be trusted.

    `shrinkage` and `eta` are as in `selection/robust_test.py`, and take the model for right.
    `carriers` is the effective number of rows or clusters by their observed influence u, which is
    `sum(u**2) ** 2 / sum(u**4)`. Heavy tails make it small.
    """

    std_err: Array
    shrinkage: Array
    eta: Array
    carriers: Array

    @classmethod
    def of(
        cls, sample: StandardizedSample, family: Family, columns: Array, fit: Fit, contrasts: Array
    ) -> "_Sandwich":
        eta, shrinkage = sandwich_quality(sample, family, columns, fit, list(contrasts[:, None])).T
        own = with_model_errors(fit, sample.nobs, family)
        work = partial(_influence, family.given(fit.nuisance), own, contrasts)
        squares, fourths = sample.data(columns, family, by_row=True).total(work, _powers)
        carriers = squares**2 / np.maximum(fourths, 1e-300)
        return cls(_errors(contrasts, fit.cov), shrinkage.clip(0.25, 1), eta, carriers)

    @property
    def safe(self) -> Array:
        """The errors, enlarged for leverage about as HC3 enlarges HC0."""
        return self.std_err / self.shrinkage

    @property
    def lower_limit(self) -> Array:
        """A lower confidence limit for the true errors: a sandwich varies as chi-square on eta."""
        return self.std_err / np.sqrt(self.shrinkage * special.chdtri(self.eta, _TAIL) / self.eta)


def _influence(family: Family, fit: Fit, contrasts: Array, X: Array, outcome: Outcome) -> Any:
    influence = family.score_rows(fit, "HC0", X, outcome) @ (contrasts @ fit.cov).T
    influence /= _errors(contrasts, fit.cov)  # so that no unit overflows a fourth power
    if (labels := family.sandwich_units(outcome)) is not None:
        return ByCluster.of(labels, influence)
    return np.sum(influence**2, axis=0), np.sum(influence**4, axis=0)


def _powers(found: Any) -> tuple[Array, Array]:
    if not isinstance(found, ByCluster):
        return found
    return np.sum(found.sums**2, axis=0), np.sum(found.sums**4, axis=0)


def noise_variance(selection: Selection, family: Family) -> tuple[float, float]:
    """Return a linear model's standardized noise variance, and its degrees of freedom."""
    sample, path = selection.sample, selection.candidates.path
    n = sample.nobs
    if path is None or n - len(sample.usable) - 1 >= min(_ENOUGH_DF, n / 2):
        room = len(sample.usable) < n - 1
        columns = sample.independent(sample.usable) if room else selection.candidates.columns
        fit = refit(sample, family, columns, Covariance())
        return fit.deviance / fit.df, fit.df
    # The lasso's residuals (Reid, Tibshirani and Friedman 2016): a refit's are too small.
    df = n - 1 - path.lasso.df[path.best]
    total = sample.rows.outcome.total_mass * (n - 1) / n
    return float(total * (1 - path.lasso.explained[path.best]) / df), float(df)
