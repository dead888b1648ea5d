"""Telling whether glmnet must make the choice that a trace of it made."""

from itertools import pairwise

import numpy as np

from prosgpv._types import Array
from prosgpv.families.newton import invert
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.selection.lasso.window import PathSearch, Trace

# Each doubt is a least value, and so much more for each unit of `_misfit`.
_TOLERANCE = 0.02, 4.0  # about glmnet's tolerance, as a share
_LAG = 0.03, 2.0  # about its lag behind the exact solution, as a share
_SCORE = 1e-3, 0.03  # about a score, as a share of the penalty
_GAIN = 1e-3, 0.25  # about the gain at which the path stops, as a share
_CRITERION = 0.03, 0.3


def is_certain(search: PathSearch, trace: Trace, best: int) -> bool:
    """Tell whether the path's stop, a rival point and every column are clear of the doubt.

    The doubt comes from two more traces. They end their sweeps a little sooner and later, and
    make other guesses at the path's upper part, which decides the order of the columns.
    """
    window, points, first = trace.window, trace.window.points, search.first
    around = window.exact[max(best - 3, 0) : best + 3]
    doubts = np.array([_TOLERANCE, _LAG, _SCORE, _GAIN, _CRITERION]) @ [1, _misfit(around)]
    tolerance, lag, score, gain, criterion = doubts
    factor = 1 + tolerance + _drift(around)
    others = [search.trace(window, factor, 1.0), search.trace(window, 1 / factor, 4.0)]
    if not all(one.settled for one in (trace, *others)):
        return False

    def doubt(name: str) -> Array:
        own, exact, *near = (
            np.array([getattr(loss, name) for loss in losses])
            for losses in (trace.losses, window.exact, *(other.losses for other in others))
        )
        return np.abs(near - own).max(axis=0) + lag * np.abs(own - exact)

    deviance = doubt("deviance")
    explained = np.interp(np.arange(len(trace.explained)), points, deviance / search.ends.null)
    slack = 1 + gain
    early = search.length(trace.explained, slack, -explained)
    late = search.length(trace.explained, 1 / slack, explained)
    if points[best] >= early:
        return False

    # How far each column is from entering or leaving, in units of the score.
    penalties, slopes = search.penalties[points, None], trace.params[:, first:]
    variances = np.diag(invert(trace.losses[best].information))[first:]
    outside = penalties - np.abs([loss.score[first:] for loss in trace.losses])
    blur = doubt("score").max(axis=1, keepdims=True) + score * penalties
    close = np.where(slopes != 0, np.abs(slopes) / variances, outside) < blur
    close &= search.penalized & (points > 0)[:, None]
    if close[best].any():
        return False

    df = np.count_nonzero(slopes, axis=1)
    fewer = np.minimum(df, np.maximum(df - np.sum(close & (slopes != 0), axis=1), 1))
    lowest = search.criterion(fewer, trace.deviances - deviance)
    rivals = (points < late) & (points != points[best])
    return bool((lowest[rivals] > trace.values[best] + deviance[best] + criterion).all())


def _misfit(losses: list[QuadraticLoss]) -> float:
    """Return the share by which their curvature misses the change of score between some points."""
    shares = [0.0]
    for before, after in pairwise(losses):
        step = after.params - before.params
        if (foretold := step @ after.information @ step) > 0:
            shares.append(abs((before.score - after.score) @ step / foretold - 1))
    return max(shares)


def _drift(losses: list[QuadraticLoss]) -> float:
    """Return the share by which the slopes' square changes. Cox's own curvature follows it."""
    sizes = [float(np.sum(loss.params[loss.first :] ** 2)) for loss in losses]
    return 1 - min(sizes) / max(sizes) if max(sizes) else 0.0
