"""Finding where, along a line through the data, the selection stays the same."""

from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise

import numpy as np

from prosgpv._types import Array

# All in standard errors from the estimate. The search is closest near it, where the probability is.
_NEAR, _FAR = (1.0, 2.5), 5.0
# A stretch whose ends differ in state, and so may hide a sliver, is halved down to this length.
_GAP, _GAP_GROWTH = 0.4, 0.25
# An edge is found roughly at first, and then to within this.
_ROUGH_EDGE, _EDGE, _EDGE_GROWTH = 0.26, 0.035, 0.002
# The selection is erratic if the probes near the estimate find this many states.
_ERRATIC = 7

# Whether the model is the same, and a state that changes wherever that could.
Probe = Callable[[float], tuple[bool, Hashable]]
Probed = dict[float, tuple[bool, Hashable]]


def find_region(
    probe: Probe, reach: float, speed: float = 1.0, also: Sequence[float] = ()
) -> Array:
    """Return the intervals in which `probe` says yes. Beyond `reach`, nothing is taken to change.

    A few probes, and those `also` asked for, are followed by bisection wherever two differ. Between
    two of the same state, nothing is taken to change. `speed`, at most 1, is how fast the line
    moves what the selection sees.

    Where the selection is erratic, as among near duplicates, the search stays near the estimate.
    To condition on that part alone is valid too, and spares a long search for slivers.
    """
    near = [min(z / speed, reach) for z in _NEAR]
    found = {z: probe(z) for z in {0.0, *near, *(-z for z in near)}}
    _bisect(probe, found, lambda is_edge, _: _ROUGH_EDGE / speed if is_edge else np.inf)
    enclosed = not (found[-near[-1]][0] or found[near[-1]][0])
    if not (enclosed and len({state for _, state in found.values()}) >= _ERRATIC):
        far = {min(_FAR / speed, reach), reach}
        more = {*far, *(-z for z in far), *(z for z in also if abs(z) < reach)}
        found |= {z: probe(z) for z in more - found.keys()}
        _bisect(probe, found, lambda is_edge, distance: _close_enough(is_edge, distance) / speed)
    places = sorted(found)
    edges = np.r_[-np.inf, np.convolve(places, [0.5, 0.5], "valid"), np.inf]
    inside = np.r_[False, [found[z][0] for z in places], False]
    return edges[np.flatnonzero(np.diff(inside))].reshape(-1, 2)


def _close_enough(is_edge: bool, distance: float) -> float:
    return _EDGE + _EDGE_GROWTH * distance**2 if is_edge else _GAP + _GAP_GROWTH * distance


def _bisect(probe: Probe, found: Probed, enough: Callable[[bool, float], float]) -> None:
    """Probe between neighbours that differ, until they are close `enough`."""
    waiting = list(pairwise(sorted(found)))
    while waiting:
        left, right = waiting.pop()
        is_edge, distance = found[left][0] != found[right][0], min(abs(left), abs(right))
        if found[left] != found[right] and right - left > enough(is_edge, distance):
            middle = (left + right) / 2
            found[middle] = probe(middle)
            waiting += [(left, middle), (middle, right)]
