"""What the families with no intercept share: Cox's, Fine and Gray's, and the ordinal model.

In each, the baseline hazard or the thresholds are profiled out, and take the intercept's place. The
loss that is left is no sum over rows, so the rows must be in memory.
"""

from functools import partial

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import InMemoryData, Outcome, RegressionData
from prosgpv.families.newton import Evaluation, invert, maximize, square_root


class Profiled(Family):
    """The parts of `Family` that follow from a profile likelihood of the slopes."""

    has_intercept = False

    def null_params(self, data: RegressionData) -> Array:
        return np.zeros(data.width)

    def likelihood(self, Z: Array, outcome: Outcome, params: Array) -> Evaluation:
        """Return minus half the refits' deviance, its gradient and the information."""
        eta = outcome.shift(Z @ params)[:, None]
        deviance, score = self.deviance(eta, outcome)[0], self.score(eta, outcome)[:, 0]
        return deviance / -2, score @ Z, self.information(Z, eta[:, 0], outcome)

    def perfect_fit(self, outcome: Outcome) -> float:
        """Return a value of `likelihood` that only complete separation can exceed, if known."""
        return np.inf

    def predictor_change(self, data: RegressionData, step: Array) -> float:
        """Return the largest change that a step makes in a row's linear predictor."""
        return data.predictor_change(step)

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        likelihood = partial(self.likelihood, *rows_of(data))
        params = np.zeros(data.width) if start is None else start.params
        if not data.width:
            return Fit(params, np.empty((0, 0)), -2 * likelihood(params)[0])
        perfect = self.perfect_fit(data.outcome)
        best = maximize(likelihood, partial(self.predictor_change, data), params, perfect=perfect)
        log_likelihood, _, information = best.found or likelihood(best.params)
        cov, diverged = invert(information), best.diverged(slice(None))
        deviance = -2 * log_likelihood
        return Fit(best.params, cov, deviance, np.inf, best.converged, diverged)


def rows_of(data: RegressionData) -> tuple[Array, Outcome]:
    """Return the columns and the outcome."""
    assert isinstance(data, InMemoryData)
    return data.X, data.outcome


def with_information(rows: Array, fit: Fit) -> Array:
    """Return the matrix nearest to `rows` whose cross-products are the fit's information."""
    root = square_root(fit.cov)
    left, _, right = np.linalg.svd(rows @ root, full_matrices=False)
    return left @ right @ np.linalg.inv(root)
