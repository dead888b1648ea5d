"""Showing a model's performance: the table of metrics, and the calibration plot."""

import textwrap

import numpy as np
import pandas as pd

from prosgpv._plotting import CHOSEN, OTHER, Axes, axes
from prosgpv._types import Array
from prosgpv.report.render import Grid, escape_html

_HISTOGRAM_HEIGHT = 0.15  # as a share of the plot's


def _cells(metrics: pd.DataFrame) -> list[list[str]]:
    """Write three decimals, or four digits of a measure in the outcome's own units."""
    rows = []
    for name, values in zip(metrics.index, metrics.to_numpy(), strict=True):
        places = 3
        if name in ("rmse", "brier") and 0 < values[1] < np.inf:
            places = max((3 if name == "rmse" else 2) - int(np.floor(np.log10(values[1]))), 0)
        rows.append([name, *(_number(value, places) for value in values)])
    return rows


def _number(value: float, places: int) -> str:
    if places > 8 or abs(value) > 1e9:
        return f"{value:.4g}"
    return "NaN" if np.isnan(value) else f"{round(value, places) + 0.0:,.{places}f}"


def validation_text(title: str, metrics: pd.DataFrame, notes: list[str]) -> str:
    """Return the table as it prints."""
    cells = _cells(metrics)
    table = pd.DataFrame([row[1:] for row in cells], metrics.index, metrics.columns)
    return "\n".join([title, table.to_string(), *(textwrap.fill(note, 80) for note in notes)])


def validation_html(title: str, metrics: pd.DataFrame, notes: list[str]) -> str:
    """Return the table as a notebook shows it."""
    table = Grid(title, ["", *metrics.columns], _cells(metrics)).as_html()
    return f"{table}\n<p><small>{escape_html(' '.join(notes))}</small></p>"


def plot_calibration(
    curve: pd.DataFrame,
    band: pd.DataFrame | None,
    histogram: Array,
    quantity: str,
    source: str,
    ax: Axes | None,
) -> Axes:
    """Draw the observed values against the predicted, above a histogram of the predictions."""
    ax = axes(ax, 5.2, 5.4)
    left, right, share = histogram.T
    shown = np.r_[curve.to_numpy().ravel(), left[0], right[-1]]
    shown = np.r_[shown, [] if band is None else band.to_numpy().ravel()]
    low, high = np.nanmin(shown), np.nanmax(shown)
    margin = (high - low) / 25
    ax.plot([low, high], [low, high], "--", color=OTHER, linewidth=1, label="perfect calibration")
    marker = "o" if len(curve) <= 12 else ""  # a model of a few levels has few predictions
    ax.plot(*curve.to_numpy().T, color=CHOSEN, marker=marker, label="observed, smoothed")
    if band is not None:
        name = f"its {100 * band.attrs['level']:g}% pointwise band"
        if len(curve) <= 12:
            ax.vlines(curve["predicted"], band["lower"], band["upper"], CHOSEN, label=name)
        else:
            ends = band["lower"], band["upper"]
            ax.fill_between(curve["predicted"], *ends, color=CHOSEN, alpha=0.18, lw=0, label=name)
    # The histogram stands on the x axis, whatever the limits are.
    heights = _HISTOGRAM_HEIGHT * share / share.max()
    ax.fill_between(
        np.r_[left, right[-1]],
        np.r_[heights, heights[-1]],
        step="post",
        transform=ax.get_xaxis_transform(),
        color=OTHER,
        alpha=0.4,
        linewidth=0,
        label="spread of the predictions",
    )
    limits = low - margin, high + margin
    ax.set(xlim=limits, ylim=limits, xlabel=f"Predicted {quantity}", ylabel=f"Observed {quantity}")
    ax.set_title(f"Calibration, {source}")
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    return ax
