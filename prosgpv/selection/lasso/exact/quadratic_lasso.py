"""The lasso of a quadratic loss, which is a least-squares lasso with one row a column.

Write the information as R'R, with R upper triangular. Up to a constant, a loss that is expanded at
b0 is the sum of squares |y - Rb|^2, where y = R b0 + R'^-1 score. glmnet solves that lasso.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.data import Outcome
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.selection.lasso.glmnet_solver import Settings, run_glmnet

# glmnet's threshold for a solution that is exact but for rounding.
_TIGHT = 1e-14
# Coordinate descent crawls if the columns before one leave less than this share of its variance.
_COLLINEAR = 0.1
# It also crawls if many columns share a common factor. So it gets this many sweeps a penalty.
_SWEEPS = 40


def quadratic_lasso(loss: QuadraticLoss, factors: Array, penalties: Array) -> Array:
    """Minimize `loss + 2 * penalty * sum(factors * |slopes|)`: a row for each falling penalty."""
    first, R = loss.first, _cholesky(loss.information)
    y = R @ loss.params + lapack.dtrtrs(R, loss.score, trans=1)[0]
    if not (factors.any() and y[first:].any()):
        return np.tile(lapack.dtrtrs(R, y)[0], (len(penalties), 1))
    # The intercept occurs in the first row only, which it fits exactly whatever the slopes are.
    slopes = _least_squares_lasso(
        R[first:, first:], y[first:], factors, penalties, loss.params[first:]
    )
    left = y[:first] - slopes @ R[:first, first:].T
    return np.hstack([np.linalg.solve(R[:first, :first], left.T).T, slopes])


def _cholesky(information: Array) -> Array:
    """Factor the information, with a tiny ridge in case it is singular.

    The ridge shortens a Newton step in a direction with no information, and moves no solution.
    """
    ridge = 1e-11 * np.diag(information).max(initial=1.0)
    while True:
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(information + ridge * np.eye(len(information))).T
        ridge *= 100


def _least_squares_lasso(
    R: Array, y: Array, factors: Array, penalties: Array, start: Array
) -> Array:
    """Let glmnet solve it or, where that would crawl, come near enough for `_finish`."""
    if (np.diag(R) ** 2 >= _COLLINEAR * (R**2).sum(axis=0)).all():
        slopes = _coordinate_descent(R, y, factors, penalties, _TIGHT)
        if len(slopes) == len(penalties):
            return slopes
    rough = _coordinate_descent(R, y, factors, penalties, Settings.threshold)
    gram, products, found = R.T @ R, y @ R, [start]
    for k, penalty in enumerate(penalties):
        near = rough[k] if k < len(rough) else found[-1]
        found.append(_finish(gram, products, penalty * factors, near))
    return np.array(found[1:])


def _coordinate_descent(
    R: Array, y: Array, factors: Array, penalties: Array, threshold: float
) -> Array:
    """Return glmnet's slopes for as many penalties as it solves within its allowance of sweeps."""
    sweeps = _SWEEPS * (len(penalties) + 5)  # the first penalty has no warm start
    settings = Settings(1.0, True, penalties, threshold=threshold, scale=1 / len(y), sweeps=sweeps)
    # glmnet fits an intercept. With each row's mirror image added, that is zero.
    Z, outcome = np.asfortranarray(np.vstack([R, -R])), Outcome(np.concatenate([y, -y]), 2 * len(y))
    try:
        path = run_glmnet("gaussnet", Z, outcome, factors, settings)
    except EstimationError:  # it ran out of sweeps at the first penalty
        return np.empty((0, len(y)))
    slopes = np.zeros((len(path.lambdas), len(y)))
    slopes[:, path.columns] = path.coefs
    return slopes


def _finish(gram: Array, products: Array, penalties: Array, slopes: Array) -> Array:
    """Go from nearly the solution to the solution (Osborne, Presnell and Turlach 2000).

    Given which slopes are nonzero and their signs, the optimality conditions are linear equations.
    A slope whose sign they would change leaves that set, and a column that violates them joins it.
    """
    signs, active = np.sign(slopes), (slopes != 0) | (penalties == 0)
    for _ in range(10 * len(slopes)):
        target, right = np.zeros(len(slopes)), products - penalties * signs
        target[active] = np.linalg.solve(gram[np.ix_(active, active)], right[active])
        crossing = np.flatnonzero((target * signs < 0) & (penalties > 0))
        if len(crossing):
            shares = slopes[crossing] / (slopes[crossing] - target[crossing])
            slopes, leaving = slopes + shares.min() * (target - slopes), crossing[shares.argmin()]
            slopes[leaving], active[leaving] = 0.0, False
            continue
        slopes, score = target, products - gram @ target
        violations = np.where(active, 0.0, np.abs(score) - penalties * (1 + 1e-9))
        if violations.max() <= 0:
            break
        joining = violations.argmax()
        signs[joining], active[joining] = np.sign(score[joining]), True
    return slopes
