"""Where glmnet's descent would stop at each lambda, worked out without the rows.

glmnet stops short of each exact solution, by enough to change the lambda that a criterion picks.
Its steps depend on the rows only through the score and the curvature, so they can be retraced on
quadratic expansions of the loss.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome, RegressionData, gram
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.selection.lasso.glmnet_solver import Settings

_MOST_SWEEPS, _MOST_ROUNDS = 20_000, 50
# The Cox routine gives no residual to a row with less curvature than this share of all the weight.
# In tall data those are the first few events.
_LEAST_WEIGHT = 1e-10


@dataclass(frozen=True)
class Descent:
    """How glmnet descends one loss.

    A round of sweeps ends once no step, squared and weighted by its curvature, reaches the
    `tolerance`. The same test on the whole round tells whether another is needed.

    The Cox routine differs. It sweeps on a `curvature` of its own, with a part of the score
    `unseen`, and judges a round by its step in all the slopes together, against `round_tolerance`.
    """

    tolerance: float
    round_tolerance: float = 0.0
    curvature: Array | None = None
    unseen: Array | float = 0.0

    def times(self, factor: float) -> "Descent":
        """Return the descent with other tolerances."""
        return replace(
            self, tolerance=factor * self.tolerance, round_tolerance=factor * self.round_tolerance
        )


def descent_for(data: RegressionData, family: Family, params: Array, null: float) -> Descent:
    """Return how glmnet descends a family's loss near `params`, given the null deviance."""
    threshold, total = Settings.threshold, data.outcome.w.sum()
    if family.sums_over_rows:
        return Descent(threshold * null / 2)

    def row_by_row(X: Array, outcome: Outcome) -> tuple[Array, Array]:
        eta = outcome.shift(params @ X.T)
        weights, score = family.row_curvature(eta, outcome), family.score(eta[:, None], outcome)
        faint = np.flatnonzero((weights <= _LEAST_WEIGHT * total) & (score[:, 0] != 0))
        return gram(X, weights), score[faint, 0] @ X[faint]

    return Descent(threshold * null, threshold * total, *data.total(row_by_row))


def replay(
    losses: Sequence[QuadraticLoss], penalties: Array, penalized: Array, descent: Descent
) -> Array | None:
    """Return a row of coefficients for each penalty, given the loss near each solution.

    The answer is None if the sweeps do not settle.
    """
    walk = _Walk(losses[0], penalized, descent)
    found = [walk.params.copy()]
    for loss, penalty, before in zip(losses[1:], penalties[1:], penalties, strict=False):
        if not walk.reach(loss, penalty, before):
            return None
        found.append(walk.params.copy())
    return np.array(found)


def first_point(data: RegressionData, family: Family, columns: Array, null: Array) -> Array:
    """Return glmnet's fit of the unpenalized columns, from which it takes its lambdas."""
    loss = QuadraticLoss.at(data, family, columns, null)
    deviance = loss.deviance
    for _ in range(_MOST_ROUNDS):
        descent = descent_for(data, family, loss.params, deviance)
        walk = _Walk(loss, np.zeros(len(columns), dtype=bool), descent)
        if walk.round(loss, 0.0):
            return walk.params
        after = QuadraticLoss.at(data, family, columns, walk.params)
        if not np.isfinite(after.information).all():
            break
        loss = after
    return loss.params


class _Walk:
    """What glmnet carries from one lambda to the next."""

    def __init__(self, start: QuadraticLoss, penalized: Array, descent: Descent):
        self.descent, self.sweeps = descent, 0
        self.params, self.score = start.params.copy(), start.score
        self.intercept = list(range(start.first))
        self.penalized = np.r_[np.zeros(start.first, bool), penalized]
        self.strong = ~self.penalized  # the coefficients that a round visits; it only grows
        self.entered = dict.fromkeys((start.first + np.flatnonzero(~penalized)).tolist())

    def reach(self, loss: QuadraticLoss, penalty: float, before: float) -> bool:
        """Move on to the next penalty, and tell whether the sweeps settled."""
        self.strong |= np.abs(self.score) > 2 * penalty - before
        while self.sweeps < _MOST_SWEEPS and np.isfinite(self.params).all():
            if self.round(loss, penalty):
                missed = ~self.strong & (np.abs(self.score) > penalty)
                if not missed.any():
                    return True
                self.strong |= missed
        return False

    def round(self, loss: QuadraticLoss, penalty: float) -> bool:
        """Sweep the strong set, and those that have entered, until both rest.

        Tell whether the whole step was small.
        """
        descent, information, start = self.descent, loss.information, self.params.copy()
        curvature = information if descent.curvature is None else descent.curvature
        score = loss.score - information @ (start - loss.params)
        self.score, charges = score - descent.unseen, (penalty * self.penalized).tolist()
        strong = self.strong.nonzero()[0].tolist()[len(self.intercept) :]
        while self._sweep(strong, curvature, charges):
            while self._sweep(list(self.entered), curvature, charges):
                pass
        step = self.params - start
        self.score = score - information @ step
        if descent.curvature is None:
            return bool((information.diagonal() * step**2).max() <= descent.tolerance)
        return bool(step @ information @ step <= descent.round_tolerance)

    def _sweep(self, slopes: list[int], curvature: Array, charges: list[float]) -> bool:
        """Update some slopes in turn and then the intercept, and tell whether to go on."""
        params, score, largest = self.params, self.score, 0.0
        for j in slopes + self.intercept:
            old, weight = params.item(j), curvature.item(j, j) or 1e-300
            target, charge = score.item(j) + old * weight, charges[j]
            shrunk = target - charge if target > charge else min(target + charge, 0.0)
            if step := shrunk / weight - old:
                params[j] = shrunk / weight
                blas.daxpy(curvature[j], score, a=-step)  # in place, and quicker than NumPy
                largest = max(largest, weight * step * step)
                if charge:
                    self.entered[j] = None
        self.sweeps += 1
        return largest >= self.descent.tolerance and self.sweeps < _MOST_SWEEPS
