"""The standard errors from which selective intervals are built.

The target is the selected model's coefficient in the population, where the columns vary from sample
to sample and the model may be wrong. So model-based errors are checked against the sandwich, and
errors that rest on few rows or clusters are enlarged by the ratio of Student's t to the normal.

The rules were chosen by their coverage on real tables, and docs/reference/extensions.md lists them.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Outcome, RegressionData, weight_sums
from prosgpv.families.parts import SIGMA
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.algorithm import Selection
from prosgpv.selection.refit import refit
from prosgpv.selection.term_tests import quality
from prosgpv.variance import MODEL_BASED, Variance
from prosgpv.variance.base import comparable_model_cov, with_model_errors
from prosgpv.variance.hotelling import FEW_DF, PLENTY_OF_DF
from prosgpv.variance.sandwich import Sandwich
from prosgpv.variance.unit_sums import UnitSums

# The full model estimates sigma if it leaves this many degrees of freedom, or half of them all.
_ENOUGH_DF = 30
# The level of the sandwich's lower confidence limit, with which a model-based error is compared.
_TAIL = 0.025
# A likelihood's errors are compared with it only if there are this many rows for each coefficient.
_ROWS_A_COEFFICIENT = 10
# One far row can have nearly all the influence. Its interval is not lengthened beyond these df.
_LEAST_DF = 4
# A sample of clustered counts often lacks the few clusters with the largest totals. Its sandwich is
# then too small just when it seems to rest on many clusters, so only this share of them is counted.
_SHARE_OF_LONG_TAILED_CLUSTERS = 1 / 3


def selective_errors(
    selection: Selection, family: Family, fit: Fit, contrasts: Array
) -> tuple[Array, float]:
    """Return the errors of some combinations of the final fit's coefficients, and their df."""
    if not len(contrasts):
        return np.empty(0), np.inf
    if fit.model_cov is not None:
        return _robust_errors(selection, family, fit, contrasts), np.inf
    if family.scale is SIGMA:
        return _linear_errors(selection, family, fit, contrasts)
    return _likelihood_errors(selection, family, fit, contrasts), fit.df


def _robust_errors(selection: Selection, family: Family, fit: Fit, contrasts: Array) -> Array:
    sample = selection.sample
    robust = _RobustErrors.of(sample, family, selection.support.columns, fit, contrasts)
    # A sandwich from a handful of rows, or of a level with no events, can be next to nothing. The
    # model-based error is then a floor. A likelihood's is first put at a mean weight of 1.
    model_cov = comparable_model_cov(fit, family, sample.outcome)
    unreliable = (robust.eta < FEW_DF) | (not fit.converged)
    floor = np.where(unreliable, _errors(contrasts, model_cov), 0.0)
    share = _SHARE_OF_LONG_TAILED_CLUSTERS if family.kind.long_tailed and fit.clusters else 1.0
    df = np.minimum(robust.eta.clip(2), (share * robust.effective_units).clip(_LEAST_DF))
    return np.maximum(robust.enlarged, floor) * _t(df) / _t(np.inf)


def _linear_errors(
    selection: Selection, family: Family, fit: Fit, contrasts: Array
) -> tuple[Array, float]:
    sample, columns = selection.sample, selection.support.columns
    with_hc0 = Sandwich().apply(family, sample.data(columns, family, by_row=True), fit)
    robust = _RobustErrors.of(sample, family, columns, with_hc0, contrasts)
    # Take the larger of two sigmas. The selected model's includes the signal that it left out.
    # But selection favours a small one, and the full model's is free of that bias.
    variance, df = _noise_variance(selection, family)
    std_err = _errors(contrasts, fit.cov) * np.sqrt(max(variance * fit.df / fit.deviance, 1))
    return np.maximum(std_err, robust.lower_limit), df


def _likelihood_errors(selection: Selection, family: Family, fit: Fit, contrasts: Array) -> Array:
    sample, columns = selection.sample, selection.support.columns
    std_err, data = _errors(contrasts, fit.cov), sample.data(columns, family, by_row=True)
    if not _can_check_the_variance(family, data):
        return std_err
    robust = _RobustErrors.of(
        sample, family, columns, Sandwich().apply(family, data, fit), contrasts
    )
    t = _t(np.minimum(robust.eta, robust.effective_units).clip(_LEAST_DF))
    # Use the sandwich where it is significantly larger. Even where it is not, a wrong model's
    # slope depends on which far rows the sample holds, so allow for that if few rows determine it.
    own = std_err * np.maximum(t / _t(PLENTY_OF_DF), 1)
    return np.where(robust.lower_limit > std_err, robust.enlarged * t / _t(np.inf), own)


def _can_check_the_variance(family: Family, data: RegressionData) -> bool:
    """Tell whether a sandwich has something to say about a likelihood's own errors."""
    if family.kind.two_classes or data.outcome.nobs < _ROWS_A_COEFFICIENT * data.width:
        return False
    rows, total, _, fractional, _ = data.total(lambda _, outcome: weight_sums(outcome))
    # Whole weights other than 1 count identical rows, which a sandwich would take for one row.
    return family.scale.is_estimated or fractional > 0 or total == rows


def _t(df: Any) -> Any:
    """Return the multiplier of a 95% interval."""
    return special.stdtrit(df, 0.975)


def _errors(contrasts: Array, cov: Array) -> Array:
    return np.sqrt(np.abs(np.einsum("ij,ij->i", contrasts @ cov, contrasts)))


@dataclass(frozen=True)
class _RobustErrors:
    """Robust standard errors, and how far they can be trusted.

    `shrinkage` and `eta` are as in `variance/hotelling.py`, and assume that the model is right.
    `effective_units` counts the rows or clusters by their observed influence u instead, as
    `sum(u**2) ** 2 / sum(u**4)`. Heavy tails make it small.
    """

    std_err: Array
    shrinkage: Array
    eta: Array
    effective_units: Array

    @classmethod
    def of(
        cls, sample: StandardizedSample, family: Family, columns: Array, fit: Fit, contrasts: Array
    ) -> "_RobustErrors":
        eta, shrinkage = quality(sample, family, columns, fit, list(contrasts[:, None])).T
        own = with_model_errors(fit, family, sample.outcome)
        work = partial(
            _influence, fit.sandwich.variance, family.given(fit.nuisance), own, contrasts
        )
        squares, fourths = sample.data(columns, family, by_row=True).total(work, UnitSums.result)
        effective_units = squares**2 / np.maximum(fourths, 1e-300)
        return cls(_errors(contrasts, fit.cov), shrinkage.clip(0.25, 1), eta, effective_units)

    @property
    def enlarged(self) -> Array:
        """The errors, enlarged for leverage about as HC3 enlarges HC0."""
        return self.std_err / self.shrinkage

    @property
    def lower_limit(self) -> Array:
        """A lower confidence limit for the true errors: a sandwich varies as chi-square on eta."""
        return self.std_err / np.sqrt(self.shrinkage * special.chdtri(self.eta, _TAIL) / self.eta)


def _influence(
    variance: Variance, family: Family, fit: Fit, contrasts: Array, X: Array, outcome: Outcome
) -> UnitSums:
    influence = family.score_rows(fit, X, outcome) @ (contrasts @ fit.cov).T
    influence /= _errors(contrasts, fit.cov)  # so that no unit overflows a fourth power
    return UnitSums.of(variance.units(outcome), influence, _powers)


def _powers(influence: Array) -> Array:
    return np.array([np.sum(influence**2, axis=0), np.sum(influence**4, axis=0)])


def _noise_variance(selection: Selection, family: Family) -> tuple[float, float]:
    """Return a linear model's standardized noise variance, and its degrees of freedom."""
    sample, path = selection.sample, selection.candidates.path
    n, left_by_all = sample.nobs, sample.residual_df(1 + len(sample.usable))
    if path is None or left_by_all >= min(_ENOUGH_DF, sample.free / 2):
        if left_by_all > 0:
            columns = sample.independent(sample.usable)
        else:  # there is neither a full model nor a lasso, as after screen="sis" on wide data
            columns = selection.candidates.columns
        fit = refit(sample, family, columns, MODEL_BASED)
        return fit.deviance / fit.df, fit.df
    # The lasso's residuals (Reid, Tibshirani and Friedman 2016): a refit's are too small.
    df = sample.residual_df(1 + path.lasso.df[path.best])
    tss = sample.outcome.total_mass * (n - 1) / n
    return float(tss * (1 - path.lasso.explained[path.best]) / df), float(df)
