"""An ordinal model's class probabilities, with their intervals.

They are by the delta method, for the log odds of each class, as in R's `predict.clm`.
"""

import numpy as np

from prosgpv._types import Array
from prosgpv.families.ordinal import probabilities
from prosgpv.families.parts import LOGIT
from prosgpv.inference.final import FinalModel


def log_odds_of_classes(
    final: FinalModel, basis: Array, offset: Array, classes: int
) -> tuple[Array, Array, Array]:
    """Return the log odds of each row (down) and class (across), their variance and their df."""
    joint, thresholds = final.with_thresholds(), np.asarray(final.description.thresholds)
    eta = basis @ final.fit.params + offset
    shares = probabilities(eta, thresholds, classes)
    variance, df = np.full((2, *shares.shape), np.nan)
    log_odds = np.empty(shares.shape)
    for k in range(classes):
        # The other classes are added up, since 1 - p has no digits left where p is near 1.
        own, others = shares[:, k], np.delete(shares, k, axis=1).sum(axis=1)
        # A class's probability rises with its upper threshold, and falls with its lower.
        signs = np.eye(classes + 1, len(thresholds), -1)
        by_thresholds = LOGIT.derivative(thresholds - eta[:, None]) * (signs[k + 1] - signs[k])
        gradient = np.hstack([-by_thresholds.sum(axis=1)[:, None] * basis, by_thresholds])
        with np.errstate(divide="ignore", invalid="ignore"):  # a class that the rows lacked
            log_odds[:, k] = np.log(own) - np.log(others)
            gradient /= (own * others)[:, None]
        variance[:, k] = np.abs(np.einsum("ij,ij->i", gradient @ joint.fit.cov, gradient))
        df[:, k] = joint.df(gradient)
    return log_odds, variance, df
