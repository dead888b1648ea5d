"""Plots with a row for each column or term: the screening, and the selection frequencies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from prosgpv._plotting import CHOSEN, NULL_REGION, OTHER, PALETTE, Axes, axes, footnote, label
from prosgpv._types import Array
from prosgpv.options import check_count
from prosgpv.record.record import FitRecord

# For each verdict in a screening plot: its colour, its estimate's marker, and its bar's hatching.
_STYLES = {
    "selected": (CHOSEN, "o", None),
    "control": (CHOSEN, "o", None),
    "kept (forced)": (PALETTE[1], "D", "////"),
    "refined in": (PALETTE[2], "^", "...."),
    "with its term": (PALETTE[3], "s", "++"),
    "contained": (PALETTE[3], "s", "++"),
    "refined out": (OTHER, "X", "xxx"),
    "dropped": (OTHER, "o", None),
}


def strongest_first(table: pd.DataFrame) -> Array:
    """Order a screening table's rows: the selected first, then the furthest from zero."""
    distance = np.maximum(table["lower"], -table["upper"])
    return np.lexsort((-distance, ~table["selected"]))


def plot_screening(record: FitRecord, ax: Axes | None, max_rows: int) -> Axes:
    """Draw how each candidate fared in the screening."""
    table = record.screening_with_verdicts()
    shown = table.iloc[strongest_first(table)[: check_count("max_rows", max_rows)]]
    if record.joint is None:
        ax = _rows(ax, list(shown.index), len(table), "Screening of the candidates")
        _draw_intervals(ax, shown, record)
    else:
        title = "Screening: the evidence for each term"
        ax = _rows(ax, list(shown.index), len(table), title, extra_height=0.5)
        _draw_evidence(ax, shown, record)
    if record.adjustment is not None:
        ax.set_title(f"{ax.get_title()},\nfor the outcome without the treatment")
    if len(shown):
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    else:
        ax.text(0.5, 0.5, "There are no candidates", ha="center", transform=ax.transAxes)
    return ax


def _draw_intervals(ax: Axes, table: pd.DataFrame, record: FitRecord) -> None:
    """Draw each column's estimate and interval against the null region."""
    if np.isfinite(bound := record.screening.null_bound):
        ax.axvspan(-bound, bound, color=NULL_REGION, linewidth=0, label="null region")
    ax.axvline(0, color=OTHER, linewidth=0.6)
    for verdict, (colour, marker, _) in _STYLES.items():
        at = np.flatnonzero(table["verdict"] == verdict)
        if len(at):
            rows = table.iloc[at]
            ax.hlines(at, rows["lower"], rows["upper"], color=colour)
            face = ax.get_facecolor() if verdict == "dropped" else colour
            ax.plot(rows["estimate"], at, marker, color=colour, mfc=face, ms=5, label=verdict)
    scale = "Standardized estimate" if record.method.standardize else "Estimate"
    ax.set_xlabel(f"{scale}, with its {100 * (1 - record.method.alpha):g}% interval")


def _draw_evidence(ax: Axes, table: pd.DataFrame, record: FitRecord) -> None:
    """Draw each term's z score as a bar, with a mark at the z score that it needs to pass.

    A term's screening estimate is its z score times its standard error. Drawn as a point with an
    interval, it would look like an effect. So the screening rule, |estimate| > z SE + null bound,
    is divided by SE, and its two sides are drawn.
    """
    # A term has no finite score if robust errors cannot test it, or if the fit is perfect.
    score = (table["estimate"].abs() / table["std_err"]).replace(np.inf, np.nan).to_numpy()
    needed = (record.screening.z + record.screening.null_bound / table["std_err"]).to_numpy()
    for verdict, (colour, _, hatch) in _STYLES.items():
        at = np.flatnonzero(table["verdict"] == verdict)
        if len(at):
            ax.barh(
                at,
                np.nan_to_num(score[at]),
                height=0.55,
                color=colour,
                alpha=0.6 if verdict == "selected" else 1,  # so that the mark shows on it
                edgecolor=colour,
                fill=verdict == "selected",
                hatch=hatch,
                label=verdict,
            )
    for row in np.flatnonzero(np.isnan(score)):
        ax.text(0, float(row), " cannot be tested", va="center", fontsize="small")
    at = np.flatnonzero((table["verdict"] != "kept (forced)") & np.isfinite(score + needed))
    if len(at):
        ink = ax.xaxis.label.get_color()
        ax.plot(needed[at], at, "|", color=ink, ms=14, mew=2, label="needed to pass")
    ax.set_xlim(left=0)
    ax.set_xlabel("z score of the term's Wald test")
    footnote(
        ax,
        "A bar that goes past its mark has an SGPV of 0. The bars show\n"
        "the strength of the evidence, not the size or direction of an effect.",
    )


def plot_frequencies(
    shown: pd.Series,
    selected: Sequence[str],
    total: int,
    ax: Axes | None,
) -> Axes:
    """Draw how often some of the `total` columns were selected."""
    ax = _rows(ax, list(shown.index), total, "Stability of the selection")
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


def _rows(
    ax: Axes | None, names: list[str], total: int, title: str, extra_height: float = 0.0
) -> Axes:
    """Return Axes with a row for each name, from the top down. `total` counts hidden rows too."""
    ax = axes(ax, max(2.5, 1.2 + 0.21 * len(names)) + extra_height)
    ax.set_yticks(range(len(names)), [label(name) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    ax.set_title(title if len(names) == total else f"{title} (top {len(names)} of {total:,})")
    return ax
