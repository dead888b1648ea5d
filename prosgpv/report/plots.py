"""Plots with a row for each column: the screening intervals, and selection frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from prosgpv._plotting import CHOSEN, NULL_REGION, OTHER, axes, label
from prosgpv.options import check_count
from prosgpv.record.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_screening(record: Record, ax: Axes | None, max_rows: int) -> Axes:
    """Draw each candidate's interval against the null region."""
    table = record.screening_table()
    clearance = np.maximum(table["lower"], -table["upper"])
    order = np.lexsort((-clearance, ~table["selected"]))[: check_count("max_rows", max_rows)]
    shown = table.iloc[order]
    ax = _rows(ax, list(shown.index), len(table), "Screening of the candidates")
    if np.isfinite(bound := record.screening.null_bound):
        ax.axvspan(-bound, bound, color=NULL_REGION, linewidth=0, label="null region")
    ax.axvline(0, color=OTHER, linewidth=0.6)
    for selected, colour, name in ((True, CHOSEN, "selected"), (False, OTHER, "dropped")):
        at = np.flatnonzero(shown["selected"] == selected)
        if len(at):
            rows = shown.iloc[at]
            ax.hlines(at, rows["lower"], rows["upper"], color=colour)
            face = colour if selected else "white"
            ax.plot(rows["estimate"], at, "o", color=colour, mfc=face, ms=5, label=name)
    scale = "Standardized estimate" if record.method.standardize else "Estimate"
    ax.set_xlabel(f"{scale}, with its {100 * (1 - record.method.alpha):g}% interval")
    if len(shown):
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    else:
        ax.text(0.5, 0.5, "There are no candidates", ha="center", transform=ax.transAxes)
    return ax


def plot_frequencies(
    frequency: pd.Series, selected: Sequence[str], ax: Axes | None, max_rows: int
) -> Axes:
    """Draw how often each column was selected, the most frequent first."""
    shown = frequency.sort_values(ascending=False, kind="stable")
    shown = shown[(shown > 0) | shown.index.isin(selected)].head(check_count("max_rows", max_rows))
    ax = _rows(ax, list(shown.index), len(frequency), "Stability of the selection")
    for chosen, colour, name in ((True, CHOSEN, "selected"), (False, OTHER, "not selected")):
        at = np.flatnonzero(shown.index.isin(selected) == chosen)
        if len(at):
            ax.barh(at, shown.iloc[at], height=0.7, color=colour, label=name)
    ax.set(xlim=(0, 1), xlabel="Share of resamples in which the column was selected")
    if len(shown):
        ax.legend(title="In the fit", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def _rows(ax: Axes | None, names: list[str], total: int, title: str) -> Axes:
    ax = axes(ax, max(2.5, 1.2 + 0.21 * len(names)))
    ax.set_yticks(range(len(names)), [label(name) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    ax.set_title(title if len(names) == total else f"{title} (top {len(names)} of {total:,})")
    return ax
