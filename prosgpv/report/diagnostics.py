"""Drawing the panels of `plot_diagnostics`."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._interrupts import uninterrupted
from prosgpv._plotting import CHOSEN, OTHER, PALETTE, Axes, Figure, effect_axis, footnote, label
from prosgpv._types import Array
from prosgpv.record.record import FitRecord
from prosgpv.report.intervals import interval_limits
from prosgpv.report.labels import Labels

Draw = Callable[[Axes], Any]
_DASHED: Any = {"color": PALETTE[1], "linestyle": "--", "linewidth": 1}
# Three points get their label: to the left, above and to the right, so that the labels seldom meet.
_PLACES = (((-4, 0), "right"), ((0, 7), "center"), ((4, 0), "left"))
_MOST_POINTS = 5000  # beyond which the points are drawn as an image, even in a PDF


@dataclass(frozen=True)
class Panel:
    """A scatter plot. Of the points that have `labels`, those furthest from 0 are named.

    `smooth` has rows of x and y, `band` of x and two ends, and `intervals` of the ends of each
    point, which is then a ratio.
    """

    title: str
    x_name: str
    y_name: str
    x: Array
    y: Array
    note: str
    labels: pd.Index | None = None
    rank_by: Array | None = None  # in place of the distance from 0
    smooth: Array | None = None
    band: Array | None = None
    intervals: Array | None = None
    ticks: Sequence[str] | None = None  # one for each point
    level: float | None = None  # of a horizontal line
    diagonal: bool = False

    def draw(self, ax: Axes) -> None:
        """Draw it."""
        count = len(self.x)
        size, alpha = (24, 1.0) if count <= 40 else (12, max(min(0.6, 30 / np.sqrt(count)), 0.25))
        colour = CHOSEN if self.smooth is None else OTHER
        ax.scatter(self.x, self.y, size, colour, alpha=alpha, lw=0, rasterized=count > _MOST_POINTS)
        if self.smooth is not None:
            ax.plot(*self.smooth.T, color=CHOSEN, linewidth=2)
        if self.band is not None:
            ax.fill_between(*self.band.T, color=OTHER, alpha=0.25, linewidth=0, zorder=0)
        if self.intervals is not None:
            ax.vlines(self.x, *self.intervals.T, color=CHOSEN)
            limits = interval_limits(np.column_stack([self.y, self.intervals]), is_ratio=True)
            effect_axis(ax, "y", limits, is_ratio=True)
        if self.ticks is not None:
            slant: Any = {"rotation": 30, "ha": "right"} if sum(map(len, self.ticks)) > 40 else {}
            ax.set_xticks(self.x, [label(tick, 24) for tick in self.ticks], **slant)
            ax.set_xlim(self.x[0] - 0.5, self.x[-1] + 0.5)
        if self.level is not None:
            ax.axhline(self.level, **_DASHED)
        if self.diagonal:
            ax.axline((0, 0), slope=1, **_DASHED)
        if self.labels is not None:
            self._name_the_furthest(ax, self.labels)
        if self.ticks is None:
            ax.locator_params("x", nbins=5)
        ax.set(xlabel=label(self.x_name, 48), ylabel=self.y_name)
        ax.set_title("\n".join(label(line, 44) for line in self.title.splitlines()))
        footnote(ax, self.note)

    def _name_the_furthest(self, ax: Axes, labels: pd.Index) -> None:
        distance = np.abs(self.y) if self.rank_by is None else self.rank_by
        furthest = sorted(np.argsort(-np.nan_to_num(distance))[:3], key=lambda k: self.x[k])
        for k, (shift, side) in zip(furthest, _PLACES, strict=False):
            where: Any = {"textcoords": "offset points", "ha": side, "va": "center"}
            text, point = label(_in_words(labels[k]), 22), (self.x[k], self.y[k])
            ax.annotate(text, point, shift, fontsize="x-small", **where)
        ax.margins(0.08)


def _in_words(row: Any) -> str:
    """Write a label of the index, which may have several levels or be a date."""
    parts = row if isinstance(row, tuple) else [row]
    return ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)


def p_in_words(pvalue: float) -> str:
    """Write a p-value for a title."""
    if np.isnan(pvalue):
        return "no test"
    return f"p = {pvalue:.{2 if pvalue >= 0.001 else 1}g}" if pvalue > 1e-300 else "p < 1e-300"


def plot_diagnostics(record: FitRecord, panels: list[Draw]) -> Figure:
    """Draw the panels on a new figure, in rows of two or three."""
    with uninterrupted():
        import matplotlib.pyplot as plt

    across = 2 if len(panels) == 4 else min(len(panels), 3)
    down = -(-len(panels) // across)
    figure = plt.figure(figsize=(4.2 * across, 0.4 + 3.9 * down), layout="constrained")
    for k, draw in enumerate(panels):
        ax = figure.add_subplot(down, across, k + 1)
        ax.spines[["top", "right"]].set_visible(False)
        draw(ax)
        ax.title.set_fontsize("medium")
        for text in ax.texts:  # a footnote is as wide as a whole figure
            text.set_text(textwrap.fill(text.get_text(), 58))
    title = f"{label(Labels().outcome(record), 40)}: {record.fitted_family.title}"
    figure.suptitle(textwrap.fill(f"Diagnostics for {title}", 42 * across))
    return figure
