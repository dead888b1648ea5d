"""The plot of a variable's effect: a curve with its band, or a point for each level."""

from itertools import cycle

import numpy as np
import pandas as pd

from prosgpv._plotting import (
    DASHES,
    PALETTE,
    Axes,
    axes,
    effect_axis,
    footnote,
    label,
    legend_label,
)
from prosgpv.record.made_up_rows import in_brief
from prosgpv.record.record import FitRecord
from prosgpv.report.intervals import draw_interval, interval_limits
from prosgpv.report.labels import Labels

_MARKERS = "so^DvPX"
_NUMBERS = ["estimate", "lower", "upper"]


def plot_effect(
    record: FitRecord, variable: str, table: pd.DataFrame, is_curve: bool, ax: Axes | None
) -> Axes:
    """Draw a table that `effect` made, with a colour for each subgroup."""
    ratio, subgroups = record.fitted_family.ratio, _subgroups(table)
    reference = table["reference"].iloc[0]
    against = in_brief(reference, np.ptp(table["value"]) / 10 if is_curve else None)
    scale = f"{(ratio or 'difference').capitalize()} against {label(f'{variable} = {against}', 40)}"
    limits = interval_limits(table[_NUMBERS].to_numpy(), bool(ratio))
    if is_curve:
        ax = axes(ax)
        _draw_curves(ax, subgroups, limits, bool(ratio))
        ax.set(xlabel=label(variable, 60), ylabel=scale)
    else:
        ax = axes(ax, min(max(2.8, 1.8 + 0.25 * len(table)), 40))
        _draw_points(ax, subgroups, limits, bool(ratio))
        ax.set(xlabel=scale, ylabel=label(variable, 30))
    ax.set_title(
        f"Adjusted effect of {label(variable, 30)} on {label(Labels().outcome(record), 40)}"
    )
    shape = "The band is pointwise, at 95%." if is_curve else "The intervals are at 95%."
    footnote(ax, f"{shape} {table.attrs['note']}")
    if "" not in subgroups:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _subgroups(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return each subgroup's rows under its name, which is empty if there is only the one."""
    by = list(table.columns[2:-4])
    if not by:
        return {"": table}
    found = {}
    for values, rows in table.groupby(by, sort=False):
        name = ", ".join(f"{n} = {in_brief(v)}" for n, v in zip(by, values, strict=True))
        if name in found:  # numbers that differ only in later digits
            name = ", ".join(f"{n} = {v}" for n, v in zip(by, values, strict=True))
        found[name] = rows
    return found


def _draw_curves(
    ax: Axes, subgroups: dict[str, pd.DataFrame], limits: tuple[float, float], is_ratio: bool
) -> None:
    ax.set_autoscaley_on(False)  # under separation, an estimate is too large to scale the axis to
    styles = zip(cycle(PALETTE), cycle(DASHES))
    for (name, rows), (colour, dashes) in zip(subgroups.items(), styles, strict=False):
        x, estimate = rows["value"].to_numpy(float), rows["estimate"]
        ax.plot(x, estimate, color=colour, linestyle=dashes, label=legend_label(name, 60))
        # At the reference there is no interval, and the band narrows to the curve.
        lower, upper = (rows[end].fillna(estimate).clip(*limits) for end in ("lower", "upper"))
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
    ax.margins(x=0)
    effect_axis(ax, "y", limits, is_ratio)


def _draw_points(
    ax: Axes, subgroups: dict[str, pd.DataFrame], limits: tuple[float, float], is_ratio: bool
) -> None:
    effect_axis(ax, "x", limits, is_ratio)
    styles = zip(cycle(PALETTE), cycle(_MARKERS))
    for k, ((name, rows), style) in enumerate(zip(subgroups.items(), styles, strict=False)):
        shift = (k - (len(subgroups) - 1) / 2) * 0.6 / len(subgroups)
        for y, row in enumerate(rows.itertuples()):
            draw_interval(ax, y + shift, row, limits, *style)
        if name:
            ax.plot([], [], style[1], color=style[0], ms=5, label=legend_label(name, 60))
    ax.set_yticks(range(len(rows)), [label(in_brief(value)) for value in rows["value"]])
    ax.set_ylim(len(rows) - 0.4, -0.6)
