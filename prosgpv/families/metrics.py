"""Measures of how well predictions fit, from which each family makes up its `metrics`.

Each comes with every row's influence on it: the derivative by the row's weight, times that weight.
Summed within independent units and then squared, the influences give its variance (the
infinitesimal jackknife), whatever the weights and clusters are.
"""

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.base import Family, with_intercept
from prosgpv.families.concordance import concordance
from prosgpv.families.data import InMemoryData, Outcome
from prosgpv.families.predicted import Metric, Predicted


def mean_loss(loss: Array, weights: Array) -> Metric:
    """Return a weighted mean of losses that lie between 0 and 1, such as the Brier score."""
    share = weights / weights.sum()
    mean = float(share @ loss)
    return Metric(mean, share * (loss - mean), "share")


def root_mean_square(errors: Array, weights: Array) -> Metric:
    """Return the RMSE."""
    metric = mean_loss(errors**2, weights)
    value = np.sqrt(metric.value)
    return Metric(value, metric.influence / (2 * value), "positive")


def explained(loss: Array, null_loss: Array, weights: Array) -> Metric:
    """Return the share of the null model's loss that the predictions remove, such as R-squared."""
    null = weights @ null_loss
    if not null > 0:
        return Metric.undefined(len(loss))
    left = float(weights @ loss / null)
    return Metric(1 - left, weights * (left * null_loss - loss) / null, "at most 1")


def auc(score: Array, is_case: Array, weights: Array, block: Array) -> Metric:
    """Return the chance that a case has a higher score than another row of its block."""
    as_case = np.where(is_case, block, -1)
    return Metric.of_pairs(*concordance(score, weights, as_case, block, block + ~is_case))


def calibration_slope(family: Family, predicted: Predicted, outcome: Outcome) -> Metric:
    """Regress the outcome on the slopes' part of the linear predictor (Cox 1958).

    A slope under 1 says that the predictions are too extreme. The offset keeps its slope of 1.
    """
    spread = predicted.signal.std()
    if not spread > 1e-12 * np.abs(predicted.signal).max():
        return Metric.undefined(len(outcome.y))
    Z = ((predicted.signal - predicted.signal.mean()) / spread)[:, None]
    found = last_coefficient(family, with_intercept(Z) if family.has_intercept else Z, outcome)
    return Metric(found.value / spread, found.influence / spread)


def last_coefficient(family: Family, X: Array, outcome: Outcome) -> Metric:
    """Fit a small model, and return its last coefficient, or NaN if that is not finite."""
    if outcome.weights is not None:  # their scale must not decide what counts as a huge variance
        outcome = outcome.reweighted(1 / outcome.mean_weight)
    try:
        family.check(outcome)
        fit = family.fit(InMemoryData(X, outcome))
    except EstimationError:  # one class only, say
        return Metric.undefined(len(X))
    scores = family.given(fit.nuisance).score_rows(fit, X, outcome)
    if not fit.converged or fit.cov[-1, -1] > 1e8 * max(np.abs(fit.params).max() ** 2, 1):
        return Metric.undefined(len(X))
    return Metric(float(fit.params[-1]), scores @ fit.cov[-1])
