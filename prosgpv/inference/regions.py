"""Finding where, along a line through the data, the selection stays the same."""

from collections.abc import Callable, Hashable
from itertools import pairwise

import numpy as np

from prosgpv._types import Array

# In standard errors. The grid is closest near the estimate, where the probability lies.
_STEP, _GROWTH = 0.25, 0.15
_EDGE, _AT_THE_ESTIMATE = 0.02, 1e-4

# Whether the model is the same, and a state that changes wherever that could.
Probe = Callable[[float], tuple[bool, Hashable]]


def find_region(probe: Probe, reach: float, speed: float = 1.0) -> Array:
    """Return the intervals in which `probe` says yes. Beyond `reach`, nothing is taken to change.

    A grid finds the changes, and bisection their places. `speed`, at most 1, is how fast the line
    moves what the selection sees.
    """
    scale = _STEP / _GROWTH  # so that a step is _STEP, plus _GROWTH times its distance
    span = np.log1p(reach / scale)
    half = scale * np.expm1(np.linspace(0, span, 1 + int(np.ceil(span / _GROWTH * speed))))
    grid = np.r_[-half[:0:-1], half]
    found = {float(z): probe(z) for z in grid}
    waiting = list(pairwise(found))
    while waiting:
        left, right = waiting.pop()
        (inside, state), (also, other) = found[left], found[right]
        distance = min(abs(left), abs(right))
        if inside != also:  # an edge matters in proportion to its nearness
            enough = np.clip(0.05 * distance, _AT_THE_ESTIMATE, _EDGE * max(1, distance**2 / 4))
        else:  # a sliver could hide between two states
            enough = np.inf if state == other else 0.6 * (_STEP + _GROWTH * distance)
        if right - left > enough * 1.01:
            middle = (left + right) / 2
            found[middle] = probe(middle)
            waiting += [(left, middle), (middle, right)]
    places = sorted(found)
    edges = np.r_[-np.inf, np.convolve(places, [0.5, 0.5], "valid"), np.inf]
    inside = np.r_[False, [found[z][0] for z in places], False]
    return edges[np.flatnonzero(np.diff(inside))].reshape(-1, 2)
