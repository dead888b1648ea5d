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
    lines = _lines(table, shown)
    longest = max((len(text) for text, _ in lines), default=0)
    ax = axes(ax, max(2.4, 1.5 + 0.25 * len(lines)), max(7.5, 5.6 + 0.085 * longest))
    if ratio:
        _log_axis(ax, shown)
    ax.axvline(1 if ratio else 0, color=OTHER, linewidth=0.8, linestyle="--")
    for y, (_, row) in enumerate(lines):
        if row is not None:
            _draw_row(ax, y, row, is_ratio=bool(ratio))
    ax.set_yticks(range(len(lines)), [text for text, _ in lines])
    for tick, (_, row) in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("normal" if row is not None and row.level else "bold")
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(max(len(lines), 1) - 0.4, -0.6)
    ax.set_xlabel(
        f"{(ratio or 'coefficient').capitalize()}, with its {100 * (1 - alpha):g}% interval"
    )
    footnote(ax, textwrap.fill(record.footnote, 90))
    title = label(record.event or record.outcome_name, 40)
    if len(shown) < len(table):
        title += f" (strongest {len(shown)} of {len(table):,} rows)"
    ax.set_title(title)
    if not lines:
        ax.text(0.5, 0.6, "No variable was selected", ha="center", transform=ax.transAxes)
    return ax


def _lines(table: pd.DataFrame, shown: pd.DataFrame) -> list[tuple[str, Any]]:
    """Return each line's label and row of the table. A term's heading has None for a row."""
    hidden_references = table.drop(shown.index).groupby("group")["reference"].sum().to_dict()
    lines: list[tuple[str, Any]] = []
    for _, group in shown.groupby("group"):
        name = label(group["term"].iloc[0], 44)
        if not group["level"].iloc[0]:  # a plain number needs no heading
            lines += [(name, row) for row in group.itertuples()]
            continue
        lines.append((name, None))
        for row in group.itertuples():
            text = label(row.level, 30)
            if not np.isnan(row.n):
                text += f" (n = {row.n:,.0f})"
            if row.reference and (hidden := hidden_references.pop(row.group, 0)):
                text += f" and {hidden} more"  # levels that were merged with this one
            lines.append((text, row))
    return lines


def _draw_row(ax: Axes, y: int, row: Any, is_ratio: bool) -> None:
    """Draw an estimate and its interval, and write them to the right of the plot."""
    if np.isnan(row.lower):  # a reference level, say
        ax.plot(row.estimate, y, "s", color=OTHER, mfc=ax.get_facecolor(), ms=5)
    else:
        ends = np.array([row.lower, row.upper])
        if is_ratio:  # a log axis cannot show 0 or infinity
            ends = ends.clip(1e-12, 1e12)
        ax.hlines(y, *ends, color=CHOSEN)
        ax.plot(row.estimate, y, "s", color=CHOSEN, ms=5)
    place: Any = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    ax.annotate(in_words(row), (1, y), (8, 0), va="center", **place)


def _strongest(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Keep `count` rows, taking whole terms in the order of their smallest p-value.

    The last term may not fit. It keeps its reference level, and then its smallest p-values.
    """
    ranks = table.assign(best=table.groupby("group")["pvalue"].transform("min"))
    first_reference = table["reference"] & ~table.duplicated(["group", "reference"])
    ranks["own"] = np.where(first_reference, -1, table["pvalue"])
    return table.loc[ranks.sort_values(["best", "group", "own"]).index[:count].sort_values()]


def _log_axis(ax: Axes, table: pd.DataFrame) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    ends = np.append(table[["lower", "upper"]].to_numpy(), 1.0)
    # An infinite interval, from a fit that did not converge, is left to run off the axis.
    logs = np.log10(ends[(ends > 1e-8) & (ends < 1e8)])
    span = np.ptp(logs) or 1.0
    ax.set_xscale("log")
    ax.set_xlim(10 ** (logs.min() - span / 15), 10 ** (logs.max() + span / 15))
    steps = (1.0,) if span > 2.5 else (1.0, 2.0, 5.0)
    ax.xaxis.set_major_locator(MaxNLocator(5) if span < 0.9 else LogLocator(subs=steps, numticks=7))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
