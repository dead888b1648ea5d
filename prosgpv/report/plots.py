"""Plots with a row for each column: the screening intervals, and selection frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from prosgpv._plotting import CHOSEN, NULL_REGION, OTHER, PALETTE, axes, label
from prosgpv._types import Array
from prosgpv.options import check_count
from prosgpv.record.record import FitRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def by_clearance(table: pd.DataFrame) -> Array:
    """Order a screening table's rows: the selected first, then by their distance from zero."""
    return np.lexsort((-np.maximum(table["lower"], -table["upper"]), ~table["selected"]))


def plot_screening(record: FitRecord, ax: Axes | None, max_rows: int) -> Axes:
    """Draw each candidate's interval against the null region."""
    table = record.screening_table()
    table["forced"] = np.isin(record.screening.heads, record.kept)
    shown = table.iloc[by_clearance(table)[: check_count("max_rows", max_rows)]]
    ax = _rows(ax, list(shown.index), len(table), "Screening of the candidates")
    if np.isfinite(bound := record.screening.null_bound):
        ax.axvspan(-bound, bound, color=NULL_REGION, linewidth=0, label="null region")
    ax.axvline(0, color=OTHER, linewidth=0.6)
    for which, colour, marker, name in (
        (shown["selected"] & ~shown["forced"], CHOSEN, "o", "selected"),
        (shown["forced"], PALETTE[1], "D", "kept (forced)"),
        (~shown["selected"] & ~shown["forced"], OTHER, "o", "dropped"),
    ):
        if len(at := np.flatnonzero(which)):
            rows = shown.iloc[at]
            ax.hlines(at, rows["lower"], rows["upper"], color=colour)
            face = ax.get_facecolor() if name == "dropped" else colour
            ax.plot(rows["estimate"], at, marker, color=colour, mfc=face, ms=5, label=name)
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
            ax.barh(
                at,
                shown.iloc[at],
                height=0.7,
                color=colour,
                fill=chosen,
                edgecolor=colour,
                label=name,
            )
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
