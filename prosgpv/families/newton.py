"""Newton's method and sandwich covariances, for the families fitted by likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array, no_columns

Evaluation = tuple[float, Array, Array]  # objective, gradient, curvature


@dataclass(frozen=True)
class Optimum:
    """Where the search ended; `diverged` holds the parameters that were still moving."""

    params: Array
    converged: bool
    diverged: Array


def invert(information: Array) -> Array:
    """Invert an information matrix, giving a direction with no information a huge variance."""
    values, vectors = np.linalg.eigh(information)
    floor = np.finfo(float).eps * values.max(initial=1e-100)
    return (vectors / np.maximum(values, floor)) @ vectors.T


def maximize(
    evaluate: Callable[[Array], Evaluation], X: Array, start: Array, max_steps: int = 25
) -> Optimum:
    """Climb until the linear predictor `X @ params` stops changing, halving steps that fall."""
    params = start
    objective, gradient, curvature = evaluate(params)
    for _ in range(max_steps):
        step = invert(curvature) @ gradient
        change = np.abs(X @ step).max()
        if change < 1e-7:
            return Optimum(params + step, True, no_columns())
        # A longer step than this could overflow exp().
        for length in min(1.0, 30 / change) * 0.5 ** np.arange(30):
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                trial = evaluate(params + length * step)
            finite = np.isfinite(trial[0]) and np.isfinite(trial[2]).all()
            if finite and trial[0] >= objective - 1e-11 * (1 + abs(objective)):
                break
        else:
            break
        params = params + length * step
        objective, gradient, curvature = trial
    return Optimum(params, False, np.flatnonzero(np.abs(step) > 1e-3 * np.abs(step).max()))


def sandwich(bread: Array, scores: Array, groups: Array | None) -> Array:
    """Return the robust covariance from each row's score, summed by cluster if there are any."""
    if groups is not None:
        totals = np.zeros((groups.max() + 1, scores.shape[1]))
        np.add.at(totals, groups, scores)
        scores = totals
    half = scores @ bread
    return half.T @ half
