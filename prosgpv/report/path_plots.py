"""Plots against lambda: the coefficients along the lasso path, and the criterion."""

from itertools import cycle

import numpy as np

from prosgpv._messages import check_choice
from prosgpv._plotting import (
    CHOSEN,
    DASHES,
    NULL_REGION,
    OTHER,
    PALETTE,
    Axes,
    axes,
    footnote,
    legend_label,
)
from prosgpv._types import Array
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard
from prosgpv.selection.lasso.criteria import TunedPath
from prosgpv.selection.lasso.glmnet_solver import LassoPath
from prosgpv.selection.relaxed import relax
from prosgpv.selection.screening import Screening

# Each kind of path plot: its title, and what its vertical axis shows.
_KINDS = {
    "bound": ("Interval ends nearest the null", "interval end"),
    "lasso": ("Lasso path", "coefficient"),
    "relaxed": ("Relaxed lasso path", "coefficient"),
    "intervals": ("Relaxed lasso path, with intervals", "coefficient"),
}
# With select="joint" a line stands for a whole term, so the axis shows something else.
_TERM_AXES = {
    "bound": "Evidence for the term (lower end of its interval)",
    "lasso": "Norm of the term's standardized coefficients",
    "relaxed": "Evidence for the term (screening estimate)",
    "intervals": "Evidence for the term (screening estimate)",
}
_MOST_NAMED = 14  # the lines that get a colour and a place in the legend
_MANY_LINES = 30  # from this many grey lines on, they are fainter and have no bands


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
    lambdas = lasso.lambdas[points]
    names, coefs = _lasso_lines(record, lasso)
    if kind == "lasso":
        # Each lambda's null bound takes a refit, so this panel draws only the chosen lambda's.
        bound = record.screening.null_bound if record.method.standardize else np.nan
        values, bounds, half_widths = coefs[points], np.full(len(points), bound), None
    else:
        problem = data.selection_problem(f"plot_path({kind!r})")
        screenings = relax(problem, record.fitted_family, record.method, lasso, points)
        values, half_widths, bounds = _refit_lines(record, names, screenings)
        if kind == "bound":  # the end of the interval that is nearest to 0, or 0 if it covers 0
            values = np.sign(values) * np.maximum(np.abs(values) - half_widths, 0)

    ax = axes(ax)
    if np.isfinite(bounds).any():
        ax.fill_between(lambdas, -bounds, bounds, color=NULL_REGION, lw=0, label="null region")
    selected = np.flatnonzero(np.isin(names, record.unit_names(record.final.columns)))
    named = selected[np.argsort(-np.abs(coefs[path.best, selected]))][:_MOST_NAMED]
    others = np.setdiff1d(np.flatnonzero(coefs[points].any(axis=0)), named)
    bands = half_widths if kind == "intervals" else None
    _draw_lines(ax, lambdas, values, bands, {k: names[k] for k in named}, others)
    _label_path(ax, record, kind)
    if ylim is not None:
        ax.set_ylim(ylim)
    return _lambda_axis(ax, path, lambdas)


def _lasso_lines(record: FitRecord, lasso: LassoPath) -> tuple[list[str], Array]:
    """Return the name of each line, and its lasso coefficient at every lambda.

    If terms were screened, a line is a term, and its height is the Euclidean norm of the term's
    coefficients.
    """
    owners = np.array(record.unit_names(lasso.columns), dtype=object)
    if record.joint is None:
        return list(owners), lasso.coefs
    names = list(dict.fromkeys([*owners, *record.unit_names(record.screening.heads)]))
    norms = np.zeros((len(lasso.lambdas), len(names)))
    for k, name in enumerate(names):
        norms[:, k] = np.linalg.norm(lasso.coefs[:, owners == name], axis=1)
    return names, norms


def _refit_lines(
    record: FitRecord, names: list[str], screenings: list[Screening | None]
) -> tuple[Array, Array, Array]:
    """Return the refits' estimates, their intervals' half-widths and the null bound, by lambda."""
    estimates, half_widths = np.zeros((2, len(screenings), len(names)))
    bounds = np.full(len(screenings), np.nan)
    position = {name: k for k, name in enumerate(names)}
    for point, screening in enumerate(screenings):
        if screening is None:  # the refit failed, which leaves a gap in the lines
            estimates[point] = np.nan
            continue
        bounds[point] = screening.null_bound
        for row, name in enumerate(record.unit_names(screening.heads)):
            if name in position:
                estimates[point, position[name]] = screening.estimate[row]
                half_widths[point, position[name]] = (screening.z * screening.std_err)[row]
    if record.joint is not None:
        # A term of several columns has no sign. Beside signed lines, it would look positive.
        estimates = np.abs(estimates)
    return estimates, half_widths, bounds


def _draw_lines(
    ax: Axes,
    lambdas: Array,
    values: Array,
    half_widths: Array | None,
    named: dict[int, str],
    others: Array,
) -> None:
    """Draw the `named` columns of `values` in colour and the `others` in grey, with any bands."""

    def band(k: int, colour: str, alpha: float) -> None:
        if half_widths is not None:
            ends = values[:, k] - half_widths[:, k], values[:, k] + half_widths[:, k]
            ax.fill_between(lambdas, *ends, color=colour, alpha=alpha, lw=0)

    few_others = len(others) < _MANY_LINES
    if len(others):
        alpha = 0.7 if few_others else 0.3
        grey_lines = ax.plot(lambdas, values[:, others], color=OTHER, lw=0.7, alpha=alpha)
        grey_lines[0].set_label("others")
    # The colours come round a second time, each with another dash pattern.
    styles = zip(cycle(PALETTE), [*DASHES, *DASHES[1:], DASHES[0]])
    for (k, name), (colour, dashes) in zip(named.items(), styles, strict=False):
        text = legend_label(name, 24)
        ax.plot(lambdas, values[:, k], linestyle=dashes, color=colour, lw=1.7, label=text)
        band(k, colour, 0.18)
    if few_others:
        for k in others:
            band(k, OTHER, 0.07)


def _label_path(ax: Axes, record: FitRecord, kind: str) -> None:
    title, quantity = _KINDS[kind]
    ax.set_title(title)
    if record.joint is not None:
        ax.set_ylabel(_TERM_AXES[kind])
        ax.set_ylim(bottom=0)
        footnote(ax, "Each line is a whole term. Its height is not an effect's size or direction.")
    elif record.method.standardize or kind == "lasso":  # the lasso is always standardized
        ax.set_ylabel(f"Standardized {quantity}")
    else:
        ax.set_ylabel(quantity.capitalize())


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
    _lambda_axis(ax, path, lambdas)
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
    """Return the positions of the lambdas to draw, down to the last that has a criterion."""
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


def _lambda_axis(ax: Axes, path: TunedPath, lambdas: Array) -> Axes:
    """Put lambda on a log axis, mark the chosen one, and add the legend."""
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
