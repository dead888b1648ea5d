"""The forest plot: the rows of the paper's table, with their numbers beside them."""

from typing import Any

import numpy as np
import pandas as pd

from prosgpv._plotting import CHOSEN, OTHER, Axes, axes, effect_axis, footnote, label
from prosgpv.options import check_count
from prosgpv.record.record import FitRecord
from prosgpv.report.adjustment import adjusted_for
from prosgpv.report.intervals import draw_interval, interval_limits
from prosgpv.report.table import in_words, level_in_words, term_in_words, unadjusted

_LONGEST_LIST = 24  # characters of merged levels' names


def plot_forest(
    record: FitRecord, table: pd.DataFrame, ax: Axes | None, alpha: float, max_rows: int
) -> Axes:
    """Draw each estimate of the `full_table` with its interval, and levels under their factor."""
    ratio, note = record.fitted_family.ratio, table.attrs["note"]
    outcome = label(table.attrs["outcome"], 40)
    table = _with_one_reference(table)
    if record.adjustment is not None:
        table = _with_unadjusted(table)
    shown = _strongest(table, check_count("max_rows", max_rows))
    lines = _lines(shown.assign(numbers=in_words(shown)))
    longest = max((len(text) for text, _, _ in lines), default=0)
    height = max(2.4, 1.5 + 0.25 * len(lines)) + 0.15 * (len(adjusted_for(record)) / 90)
    ax = axes(ax, height, max(7.5, 5.6 + 0.085 * longest))
    limits = interval_limits(shown[["estimate", "lower", "upper"]].to_numpy(), bool(ratio))
    effect_axis(ax, "x", limits, bool(ratio))
    for y, (_, row, _) in enumerate(lines):
        if row is not None:
            colour = OTHER if np.isnan(row.lower) or row.is_unadjusted else CHOSEN
            draw_interval(ax, y, row, limits, colour, "s")
            place: Any = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
            ax.annotate(row.numbers, (1, y), (8, 0), va="center", **place)
    ax.set_yticks(range(len(lines)), [text for text, _, _ in lines])
    for tick, (_, _, is_term) in zip(ax.get_yticklabels(), lines, strict=True):
        tick.set_fontweight("bold" if is_term else "normal")
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(max(len(lines), 1) - 0.4, -0.6)
    ax.set_xlabel(
        f"{(ratio or 'coefficient').capitalize()}, with its {100 * (1 - alpha):g}% interval"
    )
    footnote(ax, note)
    title = f"Adjusted {ratio or 'effect'}s {'for' if ratio else 'on'} {outcome}"
    if record.adjustment is not None:
        title = f"Effect of the treatment on {outcome}"
    if len(shown) < len(table):
        count, total = (np.count_nonzero(~rows["reference"]) for rows in (shown, table))
        title += f"\n{count} of {total:,}, from the terms with the smallest p-values"
    ax.set_title(title)
    if not lines:
        ax.text(0.5, 0.6, "No variable was selected", ha="center", transform=ax.transAxes)
    return ax


def _with_one_reference(table: pd.DataFrame) -> pd.DataFrame:
    """Make one row of a factor's reference level and those merged with it."""
    levels = [level_in_words(row) for row in table.itertuples()]
    table = table.assign(level=levels, is_unadjusted=False)
    for _, merged in table[table["reference"]].groupby("group"):
        first, *others = merged.index
        names = ", ".join(merged["level"])
        if others and len(names) > _LONGEST_LIST:
            names = f"{merged['level'][first]} and {len(others)} more"
        table.loc[first, "level"] = names
        table.loc[first, ["n", "events"]] = merged[["n", "events"]].sum(skipna=False)
        table = table.drop(others)
    return table


def _with_unadjusted(table: pd.DataFrame) -> pd.DataFrame:
    """Follow each estimate of a treatment with the unadjusted one."""
    estimated = table["lower"].notna()
    crude = unadjusted(table[estimated]).assign(is_unadjusted=True, n=np.nan)
    crude["level"] = [", ".join(filter(None, [level, "unadjusted"])) for level in crude["level"]]
    table = table.copy()
    table.loc[table["level"].eq("") & estimated, ["level", "n"]] = "adjusted", np.nan
    return pd.concat([table, crude]).sort_index(kind="stable").reset_index(drop=True)


def _strongest(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Keep `count` rows, taking whole terms in the order of their smallest p-value.

    The last term may not fit. It keeps its reference level, and then its smallest p-values.
    """
    ranks = table.assign(best=table.groupby("group")["evidence"].transform("min"))
    ranks["own"] = np.where(table["reference"], -1, table["evidence"])
    order = ranks.sort_values(["best", "group", "own"]).index[:count]
    if len(order) > 1 and table["reference"][order[-1]]:  # with nothing to be compared with it
        order = order[:-1]
    return table.loc[order.sort_values()]


def _lines(shown: pd.DataFrame) -> list[tuple[str, Any, bool]]:
    """Return each line's label, its row (None for a heading), and whether it names a term."""
    lines: list[tuple[str, Any, bool]] = []
    for _, group in shown.groupby("group"):
        rows = list(group.itertuples())
        name = label(term_in_words(rows[0]), 56 if rows[0].holds_at else 44)
        if len(rows) == 1 and not rows[0].is_level and len(name + rows[0].level) <= 44:
            level = label(rows[0].level, 44)  # a number needs no heading
            lines.append((f"{name}, {level}" if level else name, rows[0], True))
            continue
        lines.append((name, None, True))
        for row in rows:
            text = label(row.level, 36 if row.is_level else 60)
            if not np.isnan(row.n):
                events = "" if np.isnan(row.events) else f", events = {row.events:,.0f}"
                text += f" (n = {row.n:,.0f}{events})"
            lines.append((text, row, False))
    return lines
