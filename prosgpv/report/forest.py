"""The forest plot: the rows of the paper's table, with their numbers beside them."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from prosgpv._plotting import CHOSEN, OTHER, axes, footnote, label
from prosgpv.families import FAMILIES
from prosgpv.options import check_count
from prosgpv.record.record import FitRecord
from prosgpv.report.table import in_words, level_in_words, paper_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_forest(record: FitRecord, ax: Axes | None, alpha: float, max_rows: int) -> Axes:
    """Draw each estimate with its interval, and each factor's levels under its name."""
    table, ratio = paper_table(record, alpha), FAMILIES[record.family].ratio
    sizes = [len(term.levels or term.parts) for term in record.terms]
    table["group"] = np.repeat(np.arange(len(sizes)), sizes)
    table["level"] = [level_in_words(row) for row in table.itertuples()]
    shown = _strongest(table, check_count("max_rows", max_rows))
    unshown_references = table.drop(shown.index).groupby("group")["reference"].sum().to_dict()
    lines: list[tuple[str, Any]] = []
    for _, group in shown.groupby("group"):
        if headed := bool(group["level"].iloc[0]):
            lines.append((label(group["term"].iloc[0], 44), None))
        for row in group.itertuples():
            size = "" if np.isnan(row.n) else f" (n = {row.n:,.0f})"
            if row.reference and (hidden := unshown_references.pop(row.group, 0)):
                size += f" and {hidden} more"
            lines.append((f"{label(row.level, 30)}{size}" if headed else label(row.term, 44), row))
    longest = max((len(text) for text, _ in lines), default=0)
    ax = axes(ax, max(2.4, 1.5 + 0.25 * len(lines)), max(7.5, 5.6 + 0.085 * longest))
    if ratio:
        _log_axis(ax, shown)
    ax.axvline(1 if ratio else 0, color=OTHER, linewidth=0.8, linestyle="--")
    for y, (_, row) in enumerate(lines):
        if row is not None and np.isnan(row.lower):
            ax.plot(row.estimate, y, "s", color=OTHER, mfc=ax.get_facecolor(), ms=5)
        elif row is not None:
            ends = np.clip([row.lower, row.upper], *((1e-12, 1e12) if ratio else (-np.inf, np.inf)))
            ax.hlines(y, *ends, color=CHOSEN)
            ax.plot(row.estimate, y, "s", color=CHOSEN, ms=5)
    ax.set_yticks(range(len(lines)), [text for text, _ in lines])
    for tick, (_, row) in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("normal" if row is not None and row.level else "bold")
    for y, (_, row) in enumerate(lines):
        if row is not None:
            place: Any = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
            ax.annotate(in_words(row), (1, y), (8, 0), va="center", **place)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(max(len(lines), 1) - 0.4, -0.6)
    ax.set_xlabel(
        f"{(ratio or 'coefficient').capitalize()}, with its {100 * (1 - alpha):g}% interval"
    )
    footnote(ax, textwrap.fill(record.footnote, 90))
    left_out = f" (strongest {len(shown)} of {len(table):,} rows)" * (len(shown) < len(table))
    ax.set_title(label(record.event or record.outcome_name, 40) + left_out)
    if not lines:
        ax.text(0.5, 0.6, "No variable was selected", ha="center", transform=ax.transAxes)
    return ax


def _strongest(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Keep whole terms by their smallest p-value; the last one may lose its weakest levels."""
    ranks = table.assign(best=table.groupby("group")["pvalue"].transform("min"))
    first_reference = table["reference"] & ~table.duplicated(["group", "reference"])
    ranks["own"] = np.where(first_reference, -1, table["pvalue"])
    return table.loc[ranks.sort_values(["best", "group", "own"]).index[:count].sort_values()]


def _log_axis(ax: Axes, table: pd.DataFrame) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    ends = np.append(table[["lower", "upper"]].to_numpy(), 1.0)
    # An interval without end, from a fit that did not converge, runs off the axis.
    logs = np.log10(ends[(ends > 1e-8) & (ends < 1e8)])
    span = np.ptp(logs) or 1.0
    ax.set_xscale("log")
    ax.set_xlim(10 ** (logs.min() - span / 15), 10 ** (logs.max() + span / 15))
    steps = (1.0,) if span > 2.5 else (1.0, 2.0, 5.0)
    ax.xaxis.set_major_locator(MaxNLocator(5) if span < 0.9 else LogLocator(subs=steps, numticks=7))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
