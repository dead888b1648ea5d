"""What all plots share: colours, a new Axes, and labels that are not read as mathtext."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from prosgpv._interrupts import uninterrupted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure as Figure
else:  # matplotlib is imported only when something is drawn
    Axes = Figure = Any

# Okabe and Ito's palette for colour-blind readers, whose yellow is kept for the null region.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
# With no colour, the dashes tell the curves apart.
DASHES: list[Any] = ["-", "--", ":", "-.", (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1)), (0, (2, 3))]
CHOSEN, OTHER, NULL_REGION = PALETTE[0], "#8C8C8C", "#F0E44266"


def axes(ax: Axes | None, height: float = 4.5, width: float = 7.5) -> Axes:
    """Return the caller's Axes, or those of a new figure."""
    if ax is None:
        with uninterrupted():
            import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def shortened(name: str, most: int) -> str:
    """Return a name on one line, with its middle left out if it is too long."""
    name = " ".join(name.split())
    return name if len(name) <= most else f"{name[: most // 2]}\u2026{name[1 - most // 2 :]}"


def label(name: str, most: int = 36) -> str:
    """Return a name as matplotlib should get it: `shortened`, with `$` escaped. Call it once."""
    return shortened(name, most).replace("$", r"\$")


def legend_label(name: str, most: int = 36) -> str:
    """Return a name for a legend, from which matplotlib hides any that starts with `_`."""
    name = label(name, most)
    return f" {name}" if name.startswith("_") else name


def effect_axis(ax: Axes, which: str, limits: tuple[float, float], is_ratio: bool) -> None:
    """Set up the "x" or "y" axis for effects: a log scale for ratios, and a line at no effect."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    axis = getattr(ax, f"{which}axis")
    ax.set(**{f"{which}scale": "log" if is_ratio else "linear"})
    ax.set(**{f"{which}lim": limits})
    if is_ratio and (decades := np.ptp(np.log10(limits))) >= 1:
        axis.set_major_locator(LogLocator(subs=(1,) if decades > 2.8 else (1, 2, 5), numticks=7))
    else:  # long numbers need more room
        count = 7 if 0.01 < np.ptp(limits) < 1e4 else 4
        axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10]))
    axis.set_major_formatter("{x:,.10g}")
    axis.set_minor_formatter("")
    line = ax.axvline if which == "x" else ax.axhline
    line(1 if is_ratio else 0, color=OTHER, linewidth=0.8, linestyle="--", zorder=1)


def footnote(ax: Axes, text: str) -> None:
    """Write a small note under the label of the x axis."""
    place: Any = {
        "xycoords": ax.xaxis.label,
        "textcoords": "offset points",
        "ha": "center",
        "va": "top",
    }
    if "\n" not in text:
        text = textwrap.fill(text, 90).replace("$", r"\$")
    ax.annotate(text, (0.5, 0), (0, -4), fontsize="small", fontstyle="italic", **place)
