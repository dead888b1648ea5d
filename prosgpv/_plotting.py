"""What all plots share: colours, a new Axes, and labels that are not read as mathtext."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from prosgpv._interrupts import uninterrupted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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


def label(name: str, most: int = 36) -> str:
    """Return a name as matplotlib should get it: on one line, not too long, `$` escaped."""
    name = " ".join(name.split())
    if len(name) > most:
        name = f"{name[: most // 2]}\u2026{name[1 - most // 2 :]}"
    return name.replace("$", r"\$")


def legend_label(name: str, most: int = 36) -> str:
    """Return a name for a legend, from which matplotlib hides any that starts with `_`."""
    name = label(name, most)
    return f" {name}" if name.startswith("_") else name


def footnote(ax: Axes, text: str) -> None:
    """Write a small note under the label of the x axis."""
    place: Any = {
        "xycoords": ax.xaxis.label,
        "textcoords": "offset points",
        "ha": "center",
        "va": "top",
    }
    ax.annotate(text, (0.5, 0), (0, -4), fontsize="small", fontstyle="italic", **place)
