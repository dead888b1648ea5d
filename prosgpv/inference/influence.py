"""Robust errors for what a model estimates beside its slopes: thresholds, or a baseline hazard.

Such a baseline a was fitted for given slopes b, and follows them at a rate R. What is left of it,
e = a - R b, is independent of b under the model, and has a covariance V. So

    Cov(a, b) = R Cov(b),    Cov(a) = R Cov(b) R' + V.

A sandwich does not assume that independence. But regressing e on b gives another R and V, for which
the same two formulas hold.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, FitStatistics
from prosgpv.families.data import Outcome, RegressionData
from prosgpv.families.newton import invert
from prosgpv.families.ordinal import threshold_influence
from prosgpv.families.profiled import rows_of
from prosgpv.variance import VARIANCES, Variance


def scores_and_bread(family: Any, fit: Fit, X: Array, outcome: Outcome) -> tuple[Array, Array]:
    """Return the rows' scores and the model's own covariance, for the columns over their SDs.

    The fit is to centred columns `X`, with no intercept.
    """
    sd = X.std(axis=0)
    Z, scaled = X / sd, replace(fit, params=fit.params * sd)
    bread = invert(family.likelihood(Z, outcome, scaled.params)[2])
    return family.score_rows(scaled, Z, outcome), bread


class Influence:
    """Each row's influence `on_slopes`, in a robust fit to centred columns with no intercept."""

    def __init__(self, family: Any, variance: Variance, fit: Fit, X: Array, outcome: Outcome):
        self.outcome = replace(outcome)  # the copy has a cache of its own
        self.eta, self.on_slopes = outcome.shift(X @ fit.params), np.empty(X.shape)
        if X.shape[1]:
            scores, bread = scores_and_bread(family, fit, X, self.outcome)
            self.on_slopes = scores @ (bread / X.std(axis=0))
        # HC1 to HC3 give way to HC0 in these families.
        own: Any = variance if variance.name == fit.cov_type else VARIANCES[fit.cov_type]()
        self._variance = own
        self._factor = own.correction(family, outcome, X.shape[1], fit.clusters or 0) or 1

    def covariance(self, influence: Array) -> Array:
        """Return the sandwich of some estimates, given a column of influences for each."""
        return self._factor * self._variance.finish(self._variance.partial(influence, self.outcome))

    def of_baseline(self, influence: Array) -> tuple[Array, Array]:
        """Return what to add to R, and V, given the influences on a with the slopes held fixed."""
        size, units = influence.shape[1], np.linalg.norm(self.on_slopes, axis=0).clip(1e-300)
        cov = self.covariance(np.hstack([influence, self.on_slopes / units]))
        # With fewer clusters than slopes, their covariance is singular.
        rates = cov[:size, size:] @ np.linalg.pinv(cov[size:, size:], 1e-10, hermitian=True)
        return rates / units, cov[:size, :size] - rates @ cov[size:, :size]


def with_robust_thresholds(
    description: FitStatistics, family: Family, data: RegressionData, fit: Fit
) -> FitStatistics:
    """Give an ordinal model's thresholds the same kind of errors as its slopes have."""
    rows = Influence(family, fit.sandwich.variance, fit, *rows_of(data))
    rates, cov = rows.of_baseline(threshold_influence(rows.eta, rows.outcome))
    return replace(
        description, threshold_cov=cov, threshold_rates=description.threshold_rates + rates
    )
