"""Plotting what `compare` returns."""

from itertools import cycle

import numpy as np
import pandas as pd

from prosgpv._messages import check_choice
from prosgpv._plotting import PALETTE, Axes, axes, label, legend_label


def plot(
    results: pd.DataFrame,
    metric: str = "exact_recovery",
    x: str | None = None,
    ax: Axes | None = None,
    *,
    statistic: str = "mean",
) -> Axes:
    """Plot one metric of a comparison, for each method.

    Parameters
    ----------
    results : DataFrame
        What `compare` returned, or some of its rows.
    metric : str
        The metric to draw.
    x : str, optional
        The design's argument along the horizontal axis; by default the one that varies.
    ax : Axes, optional
        Where to draw; by default a new figure.
    statistic : {"mean", "median"}
        The mean with a 95% Monte Carlo interval, or the median with the quartiles.

    Returns
    -------
    Axes
    """
    if "metric" not in results:
        raise ValueError("plot() takes the summarized results of compare().")
    check_choice("metric", metric, list(results["metric"].unique()))
    check_choice("statistic", statistic, ("mean", "median"))
    rows = results[results["metric"] == metric]
    keys = list(rows.columns[: rows.columns.get_loc("method")])
    varying = [key for key in keys if rows[key].nunique() > 1]
    if x is not None:
        check_choice("x", x, keys)
    x = x or (varying[0] if varying else None)
    if others := [key for key in varying if key != x]:
        raise ValueError(
            f"Besides {x!r}, the designs differ in {others}. Plot one panel at a time, as in "
            f"plot(results[results[{others[0]!r}] == value])."
        )
    ax, styles = axes(ax), zip(cycle(PALETTE), cycle("os^Dv"))
    for k, (method, part) in enumerate(rows.groupby("method", sort=False)):
        part, (colour, marker) = part.sort_values(x) if x else part, next(styles)
        middle, half = part[statistic].to_numpy(), 1.96 * part["mc_error"].to_numpy()
        ends = (middle - half, middle + half) if statistic == "mean" else (part["q1"], part["q3"])
        if x is None:
            ax.plot([k], middle, marker, color=colour)
            ax.vlines(k, *np.ravel(ends), color=colour)
        else:
            name = legend_label(str(method))
            ax.plot(part[x], middle, marker=marker, ms=4, color=colour, label=name)
            ax.fill_between(part[x], *ends, color=colour, alpha=0.15, lw=0)
    if x is None:
        ax.set_xticks(range(len(rows)), [label(str(method)) for method in rows["method"]])
    else:
        ax.legend(frameon=False)
    ax.set(xlabel=x, ylabel=f"{metric.replace('_', ' ')} ({statistic})")
    return ax
