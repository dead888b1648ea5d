"""Finding where, along a line of outcomes, the same model is selected.

There is no formula for that region, so it is found by probing: running the selection at a point of
the line. A few fixed points are probed first, and then the gaps are bisected wherever two
neighbours differ. Distances are in standard errors from the observed estimate, and the search is
finest near 0, where most of the probability lies.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise

import numpy as np

from prosgpv._types import Array

# The first points to be probed, on each side.
_NEAR, _FAR = (1.0, 2.5), 5.0
# An edge of the region is found to within _ROUGH_EDGE at first, and at last to within
# _EDGE + _EDGE_GROWTH * distance**2.
_ROUGH_EDGE, _EDGE, _EDGE_GROWTH = 0.26, 0.035, 0.002
# Two probes that agree on the model but differ in state may have a short stretch of another model
# between them. Their gap is halved down to _GAP + _GAP_GROWTH * distance.
_GAP, _GAP_GROWTH = 0.4, 0.25
# The selection is erratic if the probes near the estimate find this many states.
_ERRATIC = 7

# A probe tells whether the model is the observed one, and gives the selection's state, such as its
# candidates. Between two probes with the same answers, nothing is taken to change.
Probe = Callable[[float], tuple[bool, Hashable]]
Probed = dict[float, tuple[bool, Hashable]]


def find_region(
    probe: Probe, limit: float, speed: float = 1.0, also: Sequence[float] = ()
) -> Array:
    """Return the intervals in which the model is the observed one, as rows of (lower, upper).

    Nothing is taken to change beyond `limit`. `also` holds more points to probe. `speed`, at most
    1, is how fast the line moves the slopes, and on a slow line every distance is stretched.
    """

    def rough_tolerance(is_edge: bool, distance: float) -> float:
        return _ROUGH_EDGE / speed if is_edge else np.inf

    def fine_tolerance(is_edge: bool, distance: float) -> float:
        if is_edge:
            return (_EDGE + _EDGE_GROWTH * distance**2) / speed
        return (_GAP + _GAP_GROWTH * distance) / speed

    near = [min(z / speed, limit) for z in _NEAR]
    found = {z: probe(z) for z in {0.0, *near, *(-z for z in near)}}
    _bisect(probe, found, rough_tolerance)

    # Where the selection is erratic, as among near duplicates, stay near the estimate. To
    # condition on that part alone is valid too, and spares a long search for short stretches.
    ends_nearby = not found[-near[-1]][0] and not found[near[-1]][0]
    is_erratic = len({state for _, state in found.values()}) >= _ERRATIC
    if not (ends_nearby and is_erratic):
        far = {min(_FAR / speed, limit), limit}
        more = {*far, *(-z for z in far), *(z for z in also if abs(z) < limit)}
        found |= {z: probe(z) for z in more - found.keys()}
        _bisect(probe, found, fine_tolerance)

    # Each probe answers for the line as far as halfway to its neighbours.
    points = np.array(sorted(found))
    edges = np.r_[-np.inf, (points[:-1] + points[1:]) / 2, np.inf]
    inside = np.r_[False, [found[z][0] for z in points], False]
    return edges[np.flatnonzero(np.diff(inside))].reshape(-1, 2)


def _bisect(probe: Probe, found: Probed, tolerance: Callable[[bool, float], float]) -> None:
    """Add probes to `found` between neighbours that differ, until they are within the tolerance."""
    waiting = list(pairwise(sorted(found)))
    while waiting:
        left, right = waiting.pop()
        is_edge, distance = found[left][0] != found[right][0], min(abs(left), abs(right))
        if found[left] != found[right] and right - left > tolerance(is_edge, distance):
            middle = (left + right) / 2
            found[middle] = probe(middle)
            waiting += [(left, middle), (middle, right)]
