"""Drawing intervals so that one wild interval does not squash all the others."""

from typing import Any

import numpy as np

from prosgpv._plotting import Axes
from prosgpv._types import Array

# A ratio whose interval spans more than this factor says nothing, as under separation.
_WILD_RATIO = 1e4


def interval_limits(values: Array, is_ratio: bool) -> tuple[float, float]:
    """Return the limits of an axis for rows of estimate, lower end and upper end.

    The axis holds no effect, the estimates, and the narrower half of the intervals. It holds the
    other intervals if they reach no further than about twice that again.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.log(values) if is_ratio else values
        values = values[~np.isnan(values[:, 1])]
        width = values[:, 2] - values[:, 1]
    is_tame = width < (np.log(_WILD_RATIO) if is_ratio else np.inf)
    narrow = values[is_tame][np.argsort(width[is_tame])[: 1 + is_tame.sum() // 2]]
    core = np.r_[0.0, values[is_tame, 0], narrow.ravel()]
    reach = max(np.ptp(core), np.log(10)) if is_ratio else 2 * np.ptp(core) or 1.0
    ends = np.r_[core, values[~np.isnan(values)]].clip(core.min() - reach, core.max() + reach)
    margin = (np.ptp(ends) or 1.0) / 15
    limits = np.array([ends.min() - margin, ends.max() + margin])
    low, high = np.exp(limits.clip(-600, 600)) if is_ratio else limits
    return float(low), float(high)


def draw_interval(
    ax: Axes, y: float, row: Any, limits: tuple[float, float], colour: str, marker: str
) -> None:
    """Draw a row's estimate and interval at height `y`, with an arrow where it leaves the axis."""
    if np.isnan(row.lower):  # a reference level, say
        ax.plot(row.estimate, y, marker, color=colour, mfc=ax.get_facecolor(), ms=5)
        return
    ax.hlines(y, *np.clip([row.lower, row.upper], *limits), color=colour)
    ax.plot(row.estimate, y, marker, color=colour, ms=5)
    if row.lower < limits[0]:
        ax.scatter(limits[0], y, 36, colour, marker="<", clip_on=False)
    if row.upper > limits[1]:
        ax.scatter(limits[1], y, 36, colour, marker=">", clip_on=False)
