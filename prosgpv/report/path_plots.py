"""Plots along the lasso path."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from prosgpv._messages import check_choice
from prosgpv._plotting import CHOSEN, DASHES, NULL_REGION, OTHER, PALETTE, axes, legend_label
from prosgpv._types import Array
from prosgpv.families import FAMILIES
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard
from prosgpv.selection.lasso.criteria import TunedPath
from prosgpv.selection.lasso.glmnet_solver import LassoPath
from prosgpv.selection.relaxed import relax
from prosgpv.selection.screening import Screening

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = {
    "bound": ("Interval ends nearest the null", "interval end"),
    "lasso": ("Lasso path", "coefficient"),
    "relaxed": ("Relaxed lasso path", "coefficient"),
    "intervals": ("Relaxed lasso path, with intervals", "coefficient"),
}
_MOST_NAMED = 14


def plot_path(
    record: FitRecord,
    data: TrainingDataGuard,
    kind: str,
    ax: Axes | None,
    lambda_max: float | None,
    ylim: tuple[float, float] | None,
) -> Axes:
    """Draw one of the four panels of the paper's Figure 2."""
    if hasattr(kind, "figure"):
        raise TypeError("Pass the Axes by name: plot_path(ax=ax).")
    check_choice("kind", kind, list(_KINDS))
    path = _require_path(record)
    lasso, points = path.lasso, _points(path, lambda_max)
    lambdas, half = lasso.lambdas[points], None
    names, coefs = _by_unit(record, lasso)
    values, ax = coefs[points], axes(ax)
    if kind == "lasso":
        # The null region belongs to the refits, so here only the chosen lambda's is drawn.
        bounds = np.full(
            len(points), record.screening.null_bound if record.method.standardize else np.nan
        )
    else:
        problem = data.selection_problem(f"plot_path({kind!r})")
        found = relax(problem, FAMILIES[record.family], record.method, lasso, points)
        values, half, bounds = _from_screenings(record, names, found)
        if kind == "bound":
            values = np.sign(values) * np.maximum(np.abs(values) - half, 0)
    if np.isfinite(bounds).any():
        ax.fill_between(lambdas, -bounds, bounds, color=NULL_REGION, lw=0, label="null region")

    named = np.flatnonzero(np.isin(names, record.unit_names(record.final.columns)))
    named = named[np.argsort(-np.abs(coefs[path.best, named]))][:_MOST_NAMED]
    rest = np.setdiff1d(np.flatnonzero(coefs[points].any(axis=0)), named)
    styles = zip(cycle(PALETTE), [*DASHES, *DASHES[1:], DASHES[0]])
    if len(rest):
        faint = 0.7 if len(rest) < 30 else 0.3
        ax.plot(lambdas, values[:, rest], color=OTHER, lw=0.7, alpha=faint)[0].set_label("others")
    for k, (colour, line) in zip(named, styles, strict=False):
        ax.plot(
            lambdas,
            values[:, k],
            linestyle=line,
            color=colour,
            lw=1.7,
            label=legend_label(names[k], 24),
        )
        if half is not None and kind == "intervals":
            ends = values[:, k] - half[:, k], values[:, k] + half[:, k]
            ax.fill_between(lambdas, *ends, color=colour, alpha=0.18, lw=0)
    if half is not None and kind == "intervals" and len(rest) < 30:
        for k in rest:
            ends = values[:, k] - half[:, k], values[:, k] + half[:, k]
            ax.fill_between(lambdas, *ends, color=OTHER, alpha=0.07, lw=0)

    title, quantity = _KINDS[kind]
    standardized = record.method.standardize or kind == "lasso"
    ax.set(
        title=title, ylabel=f"Standardized {quantity}" if standardized else quantity.capitalize()
    )
    if ylim is not None:
        ax.set_ylim(ylim)
    return _finish(ax, path, lambdas)


def _by_unit(record: FitRecord, lasso: LassoPath) -> tuple[list[str], Array]:
    """Return the path's columns or terms, and their slopes. A term has the length of its own."""
    own = np.array(record.unit_names(lasso.columns), dtype=object)
    if record.joint is None:
        return list(own), lasso.coefs
    names = list(dict.fromkeys([*own, *record.unit_names(record.screening.heads)]))
    coefs = np.zeros((len(lasso.lambdas), len(names)))
    for k, name in enumerate(names):
        part = lasso.coefs[:, own == name]
        coefs[:, k] = part[:, 0] if part.shape[1] == 1 else np.linalg.norm(part, axis=1)
    return names, coefs


def _from_screenings(
    record: FitRecord, names: list[str], found: list[Screening | None]
) -> tuple[Array, Array, Array]:
    """Return the estimates, their intervals' half-widths and the null bound at each point."""
    estimates, half = np.zeros((2, len(found), len(names)))
    bounds, position = np.full(len(found), np.nan), {name: k for k, name in enumerate(names)}
    for point, screening in enumerate(found):
        if screening is None:
            estimates[point] = np.nan
            continue
        bounds[point] = screening.null_bound
        for row, name in enumerate(record.unit_names(screening.heads)):
            if name in position:
                estimates[point, position[name]] = screening.estimate[row]
                half[point, position[name]] = screening.z * screening.std_err[row]
    return estimates, half, bounds


def plot_criterion(record: FitRecord, ax: Axes | None) -> Axes:
    """Draw the criterion against lambda, with the number of slopes along the top."""
    path = _require_path(record)
    if not isinstance(record.method.criterion, str):
        raise ValueError("There is no criterion to plot: lambda was fixed.")
    points = _points(path, None)
    lambdas, ax = path.lasso.lambdas[points], axes(ax)
    names = {"cv": "Cross-validated deviance per row", "fan_tang": "Fan and Tang's criterion"}
    ax.plot(lambdas, path.criterion[points], ".-", color=CHOSEN)
    ax.set_ylabel(names.get(record.method.criterion, record.method.criterion.upper()))
    _finish(ax, path, lambdas)
    ticks = points[:: max(1, len(points) // 8)]
    top = ax.secondary_xaxis("top")
    top.set_xticks(path.lasso.lambdas[ticks], map(str, path.lasso.df[ticks]))
    top.minorticks_off()
    top.set_xlabel("Nonzero slopes")
    return ax


def _require_path(record: FitRecord) -> TunedPath:
    if record.path is None:
        raise ValueError("There is no path to plot: this fit ran no lasso. Use plot().")
    if not record.path.lasso.lambdas.any():
        raise ValueError("There is no path to plot: no column is correlated with the outcome.")
    return record.path


def _points(path: TunedPath, lambda_max: float | None) -> Array:
    """Return the points to draw: up to the last one that could have been chosen."""
    last = np.flatnonzero(np.isfinite(path.criterion)).max(initial=path.best)
    lambdas = path.lasso.lambdas[: last + 1]
    points = np.flatnonzero(
        (lambdas > 0) & (lambdas <= (np.inf if lambda_max is None else lambda_max))
    )
    if not len(points):
        raise ValueError(
            f"lambda_max={lambda_max!r} is below the path, which ends at {lambdas[-1]:.3g}."
        )
    return points


def _finish(ax: Axes, path: TunedPath, lambdas: Array) -> Axes:
    from matplotlib.ticker import LogLocator

    ax.axvline(
        path.lasso.lambdas[path.best],
        color=ax.xaxis.label.get_color(),
        ls=":",
        lw=1.2,
        label="chosen lambda",
    )
    ax.set(xscale="log", xlabel="Lambda")
    steps = (1.0,) if lambdas.max() > 200 * lambdas.min() else (1.0, 2.0, 5.0)
    ax.xaxis.set_major_locator(LogLocator(subs=steps))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set_xlim(lambdas.min() / 1.1, lambdas.max() * 1.1)
    ax.legend(
        loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", handlelength=3
    )
    return ax
