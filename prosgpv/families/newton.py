"""Newton's method with a line search, for the families fitted by likelihood.

Each step solves `information @ step = gradient`, and is shortened until the objective does not
fall. A step is measured by the largest change that it makes in any row's linear predictor, since
that, unlike a change in the coefficients, does not depend on the scale of the columns.

The maximum may lie at infinity, as when a factor level has no events. The search then reports that
it did not converge, and which coefficients were still moving.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array

# The objective, its gradient, and the information: minus its Hessian, or an approximation of that.
Evaluation = tuple[float, Array, Array]

# A smaller change in the linear predictor alters no standard error by more than half this share.
_NO_CHANGE = 1e-9
# A change in the linear predictor of no more than this cannot overflow exp().
_SHORT_STEP = 30.0
# A coefficient is still moving if its last step was over this share of the longest.
STILL_MOVING = 1e-3
_SMALL = 12  # a matrix up to this size is inverted no quicker by its Cholesky factor


@dataclass(frozen=True)
class Optimum:
    """Where the search ended.

    `moving` says how fast each coefficient was still changing, with 1 for the fastest. `found` is
    the last evaluation, if the step after it was so small that it holds for `params` too.
    """

    params: Array
    converged: bool
    moving: Array
    found: Evaluation | None = None

    def diverged(self, slopes: slice) -> Array:
        """Return the positions, among the `slopes`, of those that were still moving."""
        return np.flatnonzero(self.moving[slopes] > STILL_MOVING)


def invert(information: Array) -> Array:
    """Invert an information matrix, giving a direction with no information a huge variance."""
    if len(information) > _SMALL:
        with suppress(np.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
            root = np.linalg.inv(np.linalg.cholesky(information))
            inverse = root.T @ root
            if inverse.trace() * information.trace() < 1e10:  # which bounds the condition number
                return inverse
    values, vectors = np.linalg.eigh(information)
    floor = np.finfo(float).eps * values.max(initial=1e-100)
    return (vectors / np.maximum(values, floor)) @ vectors.T


def square_root(cov: Array) -> Array:
    """Return an invertible matrix whose product with its own transpose is `cov`."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(np.abs(values), 1e-300))


def safeguarded(information: Array, gradient: Array | None = None) -> Array:
    """Return an information whose Newton step climbs, though the objective be not concave.

    Negative eigenvalues change their sign. Given the `gradient`, small ones are raised so that no
    step along their vectors is longer than 1.
    """
    if not np.isfinite(information).all():  # a trial step has overshot
        return information
    values, vectors = np.linalg.eigh(information)
    least = 0 if gradient is None else np.abs(gradient @ vectors)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T


def maximize(
    evaluate: Callable[[Array], Evaluation],
    predictor_change: Callable[[Array], float],
    start: Array,
    max_steps: int = 60,
    tolerance: float = 1e-5,
    perfect: float = np.inf,
) -> Optimum:
    """Take Newton steps until one changes no linear predictor by more than `tolerance`.

    That last step is taken too, so with the exact Hessian the error is about its square. An
    objective above `perfect` is one that only estimates on their way to infinity can have.
    """
    params = start
    objective, gradient, information = evaluate(params)
    first_objective, first_information, idle_steps = objective, information, 0
    for _ in range(max_steps):
        step = invert(information) @ gradient
        change = predictor_change(step)
        gain = step @ gradient  # twice the rise in the objective that the step should bring

        # Rounding error alone can keep moving a far outlier's linear predictor, with no gain.
        if change < tolerance or (change < 0.01 and gain < 1e-14):
            # Information that was there at the start and has vanished means that a long step
            # went so far towards infinity that the gradient rounds to zero.
            flat = _flat_directions(information, 1e-14)
            if flat.any() and not _flat_directions(first_information, 1e-11).any():
                return Optimum(params, False, flat / flat.max())
            found = (objective, gradient, information) if change < _NO_CHANGE else None
            return Optimum(params + step, True, np.zeros(len(step)), found)

        # Long steps that gain nothing are on their way to infinity. Stop now: further on,
        # rounding would end them, and that would pass for convergence.
        is_idle = change > 0.5 and gain < 1e-11 * abs(first_objective)
        idle_steps = idle_steps + 1 if is_idle else 0
        if idle_steps == 3 or objective > perfect:
            break

        accepted = _line_search(evaluate, params, objective, step, change)
        if accepted is None:
            break
        params, (objective, gradient, information) = accepted
    return Optimum(params, False, np.abs(step) / np.abs(step).max())


def _line_search(
    evaluate: Callable[[Array], Evaluation],
    params: Array,
    objective: float,
    step: Array,
    change: float,
) -> tuple[Array, Evaluation] | None:
    """Shorten a step until the objective does not fall. Return the new point and its evaluation.

    `change` is the whole step's largest change in the linear predictor. A far outlier's may have
    to move by thousands, so long steps are tried too. They mostly overshoot, so they are cut
    tenfold, and only short ones are halved.
    """
    short = min(1.0, _SHORT_STEP / change)
    long = 0.1 ** np.arange(min(-np.log10(short), 6))
    least_allowed = objective - 1e-11 * (1 + abs(objective))  # a fall this small is rounding
    for length in np.r_[long, short * 0.5 ** np.arange(30)]:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            trial = params + length * step
            value, gradient, information = evaluate(trial)
        if np.isfinite(value) and np.isfinite(information).all() and value >= least_allowed:
            return trial, (value, gradient, information)
    return None


def _flat_directions(information: Array, share: float) -> Array:
    """Return each coefficient's part in the eigenvectors that have next to no information.

    Those are the ones whose eigenvalue is under this `share` of the largest.
    """
    values, vectors = np.linalg.eigh(information)
    return np.linalg.norm(vectors[:, values < share * values[-1]], axis=1)
