"""Newton's method, for the families fitted by likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array

Evaluation = tuple[float, Array, Array]  # objective, gradient, curvature

# A step with less reach changes no standard error by more than half this share.
_NO_CHANGE = 1e-9
# A step with no more reach than this cannot overflow exp().
_SHORT_STEP = 30.0


@dataclass(frozen=True)
class Optimum:
    """Where the search ended; `moving` is the last step, as shares of its largest part.

    `found` is the last evaluation, if that was too near to be worth making again.
    """

    params: Array
    converged: bool
    moving: Array
    found: Evaluation | None = None

    def diverged(self, slopes: slice, share: float = 1e-3) -> Array:
        """Return the positions, among the `slopes`, of those that were still moving."""
        return np.flatnonzero(self.moving[slopes] > share)


def invert(information: Array) -> Array:
    """Invert an information matrix, giving a direction with no information a huge variance."""
    values, vectors = np.linalg.eigh(information)
    floor = np.finfo(float).eps * values.max(initial=1e-100)
    return (vectors / np.maximum(values, floor)) @ vectors.T


def square_root(cov: Array) -> Array:
    """Return an invertible matrix whose product with its own transpose is `cov`."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(np.abs(values), 1e-300))


def maximize(
    evaluate: Callable[[Array], Evaluation],
    reach: Callable[[Array], float],
    start: Array,
    max_steps: int = 60,
    tolerance: float = 1e-5,
) -> Optimum:
    """Climb until a step's `reach` is within the tolerance, halving steps that fall.

    That last step is taken too, so with exact curvature the error is about its square.
    """
    params = start
    objective, gradient, curvature = evaluate(params)
    first_objective, first_curvature, idle_steps = objective, curvature, 0
    for _ in range(max_steps):
        step = invert(curvature) @ gradient
        change = reach(step)
        # Rounding error alone can keep moving a far outlier's linear predictor, with no gain.
        if change < tolerance or (change < 0.01 and step @ gradient < 1e-14):
            lost = _flat_directions(curvature, 1e-14)
            if lost.any() and not _flat_directions(first_curvature, 1e-11).any():
                return Optimum(params, False, lost / lost.max())  # one long step went all the way
            found = (objective, gradient, curvature) if change < _NO_CHANGE else None
            return Optimum(params + step, True, np.zeros(len(step)), found)
        # Long steps that gain nothing are on their way to infinity, as for a level with no events.
        # Further on, rounding would stop them, and that would pass for convergence.
        idle = change > 0.5 and step @ gradient < 1e-11 * abs(first_objective)
        if (idle_steps := idle_steps + 1 if idle else 0) == 3:
            break
        for length in _step_lengths(change):
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                trial = evaluate(params + length * step)
            finite = np.isfinite(trial[0]) and np.isfinite(trial[2]).all()
            if finite and trial[0] >= objective - 1e-11 * (1 + abs(objective)):
                break
        else:
            break
        params = params + length * step
        objective, gradient, curvature = trial
    return Optimum(params, False, np.abs(step) / np.abs(step).max())


def _flat_directions(curvature: Array, share: float) -> Array:
    """Return each coefficient's part in the directions with less than a share of the curvature."""
    values, vectors = np.linalg.eigh(curvature)
    return np.linalg.norm(vectors[:, values < share * values[-1]], axis=1)


def _step_lengths(change: float) -> Array:
    """Return the shares of a Newton step to try, given how far the whole step reaches.

    A far outlier's linear predictor may have to move by thousands, so long steps are tried too.
    They mostly overshoot, so they are cut tenfold, and only short ones are halved.
    """
    short = min(1.0, _SHORT_STEP / change)
    long = 0.1 ** np.arange(min(-np.log10(short), 6))
    return np.r_[long, short * 0.5 ** np.arange(30)]
