"""The plots that suit a model. Each function of `_PANELS` yields its own, or none."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from prosgpv._types import Array
from prosgpv.families import FAMILIES
from prosgpv.families.base import with_intercept
from prosgpv.families.data import InMemoryData
from prosgpv.families.parts import IDENTITY, SIGMA
from prosgpv.inference.final import quantile
from prosgpv.record.record import FitRecord
from prosgpv.record.terms import in_full
from prosgpv.record.training import TrainingDataGuard
from prosgpv.report.diagnostics import Draw, Panel, p_in_words
from prosgpv.report.ph_plot import plot_ph
from prosgpv.results import hypotheses
from prosgpv.results.diagnostics.rows import FittedRows
from prosgpv.results.schoenfeld import scaled_residuals
from prosgpv.results.smoother import Smoother

_FEW_VALUES = 10  # a column with no more has no curve to look for
_MOST_THRESHOLDS = 10  # that are shown


def panels(record: FitRecord, data: TrainingDataGuard) -> list[Draw]:
    """Return what draws each panel."""
    rows = FittedRows(record, data)
    return [draw for panel in _PANELS for draw in panel(rows, data)]


def _is_binary(rows: FittedRows) -> bool:
    return rows.family.link.name == "logit" and bool(np.isin(rows.outcome.y, (0, 1)).all())


def _has_pearson_residuals(rows: FittedRows) -> bool:
    return rows.family.has_intercept and not _is_binary(rows)


def _fitted(rows: FittedRows) -> str:
    """Name `rows.fixed`.

    A predicted random effect is shrunk, and leaves the rest of the effect in the residuals. So
    against a fit that holds it, they would climb though the model is right.
    """
    name = "Fitted value" if rows.family.link is IDENTITY else "Linear predictor"
    return name + ", without the random effects" * bool(rows.record.random)


def _smooth(x: Array, y: Array, weights: Array) -> Array:
    """Return rows of x and the smooth, over the middle 99% of the rows."""
    known = ~np.isnan(y)
    grid = np.unique(x[known])
    if len(grid) > _FEW_VALUES:
        low, high = np.quantile(x[known], [0.005, 0.995])
        grid = np.linspace(low, high, 50)
    return np.column_stack([grid, Smoother(x[known], y[known], weights[known]).curve(grid)])


def _residuals_against(rows: FittedRows, x: Array, name: str, title: str) -> Panel:
    w, note = rows.outcome.w, "A bend in the smooth calls for a spline, a log or an interaction."
    if _is_binary(rows):
        # A residual of 0 or 1 shows little, so like rows are averaged (Gelman and Hill 2007).
        count = min(int(np.sqrt(len(x))), 40)
        bins = np.unique(np.searchsorted(np.sort(x), x) * count // len(x), return_inverse=True)[1]
        p, total = rows.family.mean(rows.eta), np.bincount(bins, w)
        x, y = (np.bincount(bins, w * values) / total for values in (x, rows.outcome.y - p))
        variance = np.bincount(bins, w**2 / (rows.precise.w * rows.copies) * p * (1 - p)) / total**2
        half = 2 * np.sqrt(variance * rows.dispersion)
        note = "About 95% should lie in the band. A pattern calls for a spline or an interaction."
        band = np.column_stack([x, -half, half])
        return Panel(title, name, "Mean residual of like rows", x, y, note, band=band, level=0)
    if rows.family.has_intercept:
        kind, y, w = "Standardized residual", rows.standardized, w / rows.precise.w
    else:
        kind = "Martingale" if rows.family.kind.is_survival else "Probability-scale"
        kind, y = f"{kind} residual", rows.family.residuals(rows.eta, rows.outcome)
    labels = None if rows.record.classes else rows.index  # those residuals have no outliers
    return Panel(title, name, kind, x, y, note, labels, smooth=_smooth(x, y, w), level=0)


def _against_fitted(rows: FittedRows, _: Any) -> Iterator[Draw]:
    yield _residuals_against(rows, rows.fixed, _fitted(rows), "Residuals against the fit").draw


def _against_the_most_curved(rows: FittedRows, _: Any) -> Iterator[Draw]:
    """Show the number whose square would add the most to the model, by a rough score test."""
    columns, family = rows.record.final.columns, rows.family
    alone = [term for term in rows.record.terms if len(term.columns) == 1]
    at = {int(np.searchsorted(columns, term.columns[0])): term for term in alone}
    if not (numbers := [k for k in at if len(np.unique(rows.X[:, k])) > _FEW_VALUES]):
        return
    score = family.score(rows.eta[:, None], rows.outcome)[:, 0]
    root = np.sqrt(family.row_information(rows.eta, rows.outcome))[:, None]
    X, squares = with_intercept(rows.Z), rows.Z[:, numbers] ** 2
    squares -= X @ np.linalg.lstsq(X * root, squares * root, rcond=None)[0]
    sizes = np.linalg.norm(squares * root, axis=0)
    k = numbers[np.argmax(np.abs(score @ squares) / np.maximum(sizes, 1e-8 * np.linalg.norm(root)))]
    title = "Residuals against the most curved number"
    yield _residuals_against(rows, rows.X[:, k], at[k].name, title).draw


def _normal_plot(title: str, name: str, values: Array, note: str, labels: Any) -> Draw:
    ranks = pd.Series(values).rank(method="first")
    scores = special.ndtri((ranks - 0.5) / ranks.count()).to_numpy()
    return Panel(title, "Normal quantile", name, scores, values, note, labels, diagonal=True).draw


def _quantiles(rows: FittedRows, _: Any) -> Iterator[Draw]:
    if (values := rows.normal_residuals()) is not None:
        name = "Standardized residual" if rows.family.scale is SIGMA else "Quantile residual"
        note = "Points off the line are outliers, or another distribution than the model's."
        # A count's or a class's residual is partly drawn, so its rank would name rows by chance.
        labels = rows.index if rows.family.scale.is_estimated else None
        yield _normal_plot("Normal quantile plot", name, values, note, labels)


def _spread(rows: FittedRows, _: Any) -> Iterator[Draw]:
    if not _has_pearson_residuals(rows) or np.isnan(rows.standardized).all():
        return
    record, y = rows.record, np.sqrt(np.abs(rows.standardized))
    w = rows.outcome.w / rows.precise.w
    title, note = "Spread against the fit", "If the model's variance holds, the smooth is level."
    are_independent = not (record.random or record.sides.absorbed or record.final.fit.clusters)
    if (
        rows.family.scale is SIGMA
        and are_independent
        and rows.Z.size
        and not record.final.fit.exact
    ):
        title += f"\nBreusch-Pagan test: {p_in_words(pvalue := _breusch_pagan(rows))}"
        if pvalue < 0.01 and not record.final.fit.is_robust:
            note = "The variance is uneven. Use cov_type='HC3', or a log scale."
    elif not rows.family.scale.is_estimated and not record.random:
        dispersion = np.nansum(w * y**4) / np.sum(w[~np.isnan(y)])
        title += f"\nDispersion: {dispersion:.2f}, where the model has 1"
    if record.final.fit.is_robust:
        note += " The robust errors do not need that."
    if rows.family.scale is SIGMA:
        smooth = _smooth(rows.fixed, y, w)
    else:  # a skewed residual's typical size changes with its mean, and only its square does not
        smooth = _smooth(rows.fixed, y**4, w)
        smooth[:, 1] = smooth[:, 1].clip(0) ** 0.25
    name = "\u221a|standardized residual|"
    yield Panel(title, _fitted(rows), name, rows.fixed, y, note, smooth=smooth).draw


def _breusch_pagan(rows: FittedRows) -> float:
    """Return the p-value of Koenker's (1981) form: n R-squared of the squared residuals."""
    squares = rows.outcome.w * (rows.outcome.y - rows.eta) ** 2
    squares -= squares.mean()
    explained = rows.Z @ np.linalg.lstsq(rows.Z, squares, rcond=None)[0]
    share = explained @ explained / max(squares @ squares, 1e-300)
    return float(special.chdtrc(rows.Z.shape[1], len(squares) * share))


def _random_effects(rows: FittedRows, _: Any) -> Iterator[Draw]:
    for term, cov in zip(rows.record.random, rows.record.final.description.random_cov, strict=True):
        for name, effects, variance in zip(
            term.names, np.asarray(term.effects).T, np.diag(cov), strict=True
        ):
            if variance > 0 and effects.std() > 0:
                title, note = f"Random effects of {term.label}: {name}", "Look for groups far off."
                if rows.family.scale is not SIGMA:
                    note += " With small groups, steps and skew are no fault."
                scaled = (effects - effects.mean()) / effects.std()
                yield _normal_plot(
                    title, "Predicted effect, over their SD", scaled, note, term.index()
                )


def _leverage(rows: FittedRows, _: Any) -> Iterator[Draw]:
    if rows.family.has_intercept and not rows.record.random:
        note = "A row far to the right, and far from 0, pulls the fit."
        axes, points = ("Leverage", "Standardized residual"), (rows.leverage, rows.standardized)
        panel = Panel("Residuals against leverage", *axes, *points, note, rows.index, level=0)
        yield replace(panel, rank_by=rows.cooks_distances()[1]).draw


def _influence(rows: FittedRows, _: Any) -> Iterator[Draw]:
    if len(rows.record.final.fit.params):
        unit, distances, labels = rows.cooks_distances()
        note = "If one stands out, check it, and fit again without it."
        if lone := np.count_nonzero(np.isnan(distances)):
            note += f" Not shown: {lone:,} with a leverage of 1, such as a level's only row."
        axes = f"Position of the {unit}", "Cook's distance"
        points = np.arange(len(distances)), distances
        yield Panel(f"Influence of each {unit}", *axes, *points, note, labels).draw


def _over_time(rows: FittedRows, data: TrainingDataGuard) -> Iterator[Draw]:
    """Show the term whose hazards are the least proportional."""
    record, final = rows.record, rows.record.final
    if not (rows.family.kind.is_survival and record.terms):
        return
    slopes = [np.searchsorted(final.columns, term.columns) for term in record.terms]
    chi2 = rows.family.risk_sets(rows.eta, rows.outcome).test_proportionality(rows.Z, slopes)
    pvalues = special.chdtrc(list(map(len, slopes)), chi2)
    k = int(np.argmin(np.nan_to_num(pvalues, nan=2)))
    effect = scaled_residuals(final.basis(rows.X), rows.outcome, final.fit.params, slopes, k)
    if effect.smooth is None and rows.outcome.strata is not None:
        return  # matched sets have no course of time
    # That test needs a true likelihood. With competing risks it serves only to choose the term.
    pvalue = None if rows.family.pseudo_likelihood else pvalues[k]
    yield partial(plot_ph, record.terms[k], effect, pvalue, ratio=rows.family.ratio)


def _by_threshold(rows: FittedRows, data: TrainingDataGuard) -> Iterator[Draw]:
    """Show the least proportional term's odds ratios, from a logistic fit at each threshold."""
    record, final, outcome = rows.record, rows.record.final, rows.outcome
    if not (record.classes and record.terms):
        return
    if len(cuts := np.unique(outcome.y)[:-1].astype(int)) < 2:
        return
    pvalues = hypotheses.proportional_odds(record, data)["pvalue"]
    term = record.terms[int(np.argmin(pvalues.fillna(2)))]
    cuts = cuts[np.unique(np.linspace(0, len(cuts) - 1, _MOST_THRESHOLDS).round().astype(int))]
    variance, found = record.method.variance, []
    logistic, at = (
        variance.fitted(FAMILIES["binomial"]),
        np.searchsorted(final.columns, term.columns),
    )
    for cut in cuts:
        above = InMemoryData(with_intercept(rows.Z), replace(outcome, y=1.0 * (outcome.y > cut)))
        fit = variance.apply(logistic, above, logistic.fit(above))
        found.append([fit.params[1 + at], np.sqrt(np.abs(np.diag(fit.cov)))[1 + at]])
    slopes, std_err = np.transpose(found / rows.X.std(axis=0)[at], (1, 2, 0))  # by column and cut
    distances = np.abs((slopes - final.fit.params[at, None]) / std_err).max(axis=1)
    j = int(np.argmax(np.where(np.isin(at, final.fit.diverged), -1, distances)))
    half, name = (
        quantile(0.05, np.inf) * std_err[j],
        ": ".join(filter(None, [term.name, term.parts[j]])),
    )
    ratios = np.exp(np.clip([slopes[j], slopes[j] - half, slopes[j] + half], -300, 300))
    yield Panel(
        f"{name}\nTest of proportional odds: {p_in_words(pvalues[term.label])}",
        "Threshold",
        "Odds ratio, with its 95% interval",
        np.arange(len(cuts)),
        ratios[0],
        "The least proportional term. The orange line is the one odds ratio of the model.",
        intervals=ratios[1:].T,
        level=np.exp(np.clip(final.fit.params[at[j]], -300, 300)),
        ticks=[f"above {in_full(record.classes[cut])}" for cut in cuts],
    ).draw


_PANELS = (
    *(_against_fitted, _spread, _against_the_most_curved, _over_time, _by_threshold),
    *(_quantiles, _random_effects, _leverage, _influence),
)
