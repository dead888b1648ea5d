"""The plot of predicted survival or cumulative incidence, with pointwise bands."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._plotting import DASHES, PALETTE, Axes, axes, footnote, label, legend_label, shortened
from prosgpv.design.formula.expression import variables_of
from prosgpv.design.tables.columns import plain_label
from prosgpv.design.tables.table import Table
from prosgpv.record.record import FitRecord


def plot_curves(
    record: FitRecord, table: Table, curves: list[pd.DataFrame], ax: Axes | None, alpha: float
) -> Axes:
    """Draw steps for each row: the estimates, and the two ends of the bands."""
    ax, count = axes(ax), len(curves[0])
    is_incidence = record.fitted_family.kind.competing_events
    times = curves[0].columns.to_numpy()
    times = np.r_[min(0, times[0]), times]
    styles = zip(cycle(PALETTE), cycle(DASHES))
    for k, (name, (colour, dashes)) in enumerate(
        zip(_legend_names(record, table, count), styles, strict=False)
    ):
        middle, lower, upper = (np.r_[1 - is_incidence, frame.iloc[k]] for frame in curves)
        if np.isnan(middle[1:]).all():
            name += " (a value is missing or new)"
        ax.plot(times, middle, drawstyle="steps-post", color=colour, linestyle=dashes, label=name)
        ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.18, linewidth=0)
    ax.set(xlabel="Time", xlim=(times[0], None))
    ax.legend(loc="best", frameon=False, handlelength=3, fontsize="small")
    if is_incidence:
        ax.set(ylabel="Cumulative incidence", ylim=(0, None))
        what = f"incidence of {label(record.event or '', 40)},\n"
    else:
        ax.set(ylabel="Survival probability", ylim=(0, 1.02))
        what = "survival, "
    left_out = f" (first {count} of {len(table):,} rows)" if count < len(table) else ""
    ax.set_title(f"Predicted {what}with {100 * (1 - alpha):g}% pointwise bands{left_out}")
    is_split = record.method.inference == "split"
    footnote(ax, record.caveat if is_split else "The bands take the selection as given.")
    return ax


def _legend_names(record: FitRecord, table: Table, count: int) -> list[str]:
    """Name the first rows by their labels if those are text, or else by where they differ."""
    index = table.index[:count]
    if index.inferred_type == "string" and index.is_unique:
        return [legend_label(str(name), 60) for name in index]

    strata = [name for factor in record.sides.strata for name in variables_of(factor.source)]
    used = [name for name in dict.fromkeys([*strata, *record.recipe.variables]) if name in table]
    values = {name: list(map(plain_label, table.series(name).iloc[:count])) for name in used}
    differing = [name for name in used if len(set(map(str, values[name]))) > 1]
    names = [
        ", ".join(f"{shortened(name, 20)} = {_short(values[name][k])}" for name in differing[:3])
        for k in range(count)
    ]
    # Add the row's label, or its position, where three variables do not tell the whole story.
    if len(differing) > 3 or len(set(names)) < count or not differing:
        ellipsis = ", \u2026" if len(differing) > 3 else ""
        for k, text in enumerate(names):
            row = shortened(str(index[k]), 60) if index.is_unique else k
            names[k] = f"row {row}: {text}{ellipsis}" if text else f"row {row}"
    return [legend_label(name, 200) for name in names]


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else shortened(str(value), 20)
