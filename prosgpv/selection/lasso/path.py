"""The lasso path of a sample, by glmnet (Friedman, Hastie and Tibshirani 2010).

At each lambda it minimizes `deviance / (2 n) + lambda * sum(|slope|)` on standardized columns. Kept
columns are not penalized. A slope is zero exactly when its column's score, over n, is within
lambda: these are the optimality conditions, by which a working set of columns is checked.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome, split_trials
from prosgpv.families.risk_sets import risks_differ_widely
from prosgpv.sample.matrix import SparseMatrix
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.lasso.exact.ends import null_and_kept_fits
from prosgpv.selection.lasso.exact.follow import follow_path
from prosgpv.selection.lasso.glmnet_solver import (
    MANY_COLUMNS,
    MOST_KEPT_SHARE,
    NOTHING_LEFT,
    LassoPath,
    Settings,
    default_settings,
    run_glmnet,
)

# A column joins the working set when its score comes within this share of lambda.
_NEAR = 0.8


def lasso_path(
    sample: StandardizedSample,
    family: Family,
    lambdas: Array | None = None,
    df_max: int | None = None,
) -> LassoPath:
    """Solve the path at these `lambdas`, or up to the first point with over `df_max` slopes.

    The negative binomial's path is Poisson's.
    """
    family = family.lasso
    settings = replace(default_settings(sample), lambdas=lambdas, df_max=df_max)
    very_wide = len(sample.usable) >= max(MANY_COLUMNS, 4 * sample.nobs)
    path = None
    if df_max is not None and very_wide and family.solver.glmnet_routine:
        path = _on_working_set(sample, family, settings, df_max)
    return path or solve(sample, family, sample.usable, settings)


def _on_working_set(
    sample: StandardizedSample, family: Family, final: Settings, df_max: int
) -> LassoPath | None:
    """Solve the path on the few columns that can enter it, or return None if glmnet fails.

    Rough paths, with few lambdas and a loose threshold, gather those columns. The final path stands
    only if no other column violates the optimality conditions at any lambda.
    """
    rows, batch = sample.working, 3 * df_max // 2
    outside = np.zeros(len(sample.sd), dtype=bool)
    outside[sample.usable] = True
    outside[sample.kept] = False
    ratios = _score_over_lambda(sample, family, rows.null_predictor(family), np.ones(1)) * outside
    working = np.union1d(sample.kept, _largest(ratios, batch, 0.0))
    settings = replace(final, count=16, threshold=1e-4, df_max=df_max // 2)
    while len(working) > len(sample.kept):
        outside[working] = False
        path = solve(sample, family, working, settings)
        if not path.complete:
            break
        ratios = _score_over_lambda(sample, family, predictor(path, rows), path.lambdas) * outside
        violations = np.count_nonzero(ratios >= 1)
        if settings is final and not violations:
            return path
        # The first rough path goes half of the way, and the next ones all of it.
        if settings.df_max != df_max:
            settings = replace(settings, df_max=df_max)
        elif violations < df_max / 2:
            settings = final
        working = np.union1d(working, _largest(ratios, batch, _NEAR))
    return None


def solve(
    sample: StandardizedSample,
    family: Family,
    columns: Array,
    settings: Settings,
    penalties: Array | None = None,
) -> LassoPath:
    """Run glmnet on some columns. By default every column but the kept ones is penalized."""
    if penalties is None:
        penalties = sample.penalty_factors(columns)
    if not family.solver.glmnet_routine:
        return follow_path(sample, family, columns, settings, penalties)

    def attempt(settings: Settings) -> LassoPath:
        try:
            path = _beside_kept(sample, family.lasso, columns, settings, penalties)
            if not _has_failed(path):
                return path
        except EstimationError:
            if not len(sample.kept):
                raise
        # glmnet takes whole Newton steps from slopes of zero. With a skewed column or a rare level
        # in `keep`, they can overshoot for good.
        return follow_path(sample, family, columns, settings, penalties)

    path = attempt(settings)
    if family.solver.glmnet_routine != "coxnet":
        return path
    rows = sample.working
    last = rows.outcome.shift(rows.columns(path.columns) @ path.coefs[-1])
    if not risks_differ_widely(rows.outcome, last):
        return path
    # glmnet's deviances are wrong here, and may have ended its path too soon. It solves all the
    # lambdas that it is given, so we give it its own, and end the path by our deviances.
    if settings.lambdas is not None or len(path.lambdas) < 3:
        return _with_own_deviances(path, rows, family)
    grid = path.lambdas[0] * np.geomspace(1, settings.ratio, settings.count)
    grid[0] *= 1 + 1e-6  # so that rounding lets no column in at the first
    with suppress(EstimationError):  # what it has solved already still stands
        path = attempt(replace(settings, lambdas=grid))
    return _with_own_deviances(path, rows, family).ended("coxnet")


def _has_failed(path: LassoPath) -> bool:
    """Tell whether glmnet gave up at its start, or its fit got worse, as no lasso path's can."""
    gave_up = not path.complete and len(path.lambdas) < 3
    return gave_up or bool((np.diff(path.explained) < -1e-3).any())


def _beside_kept(
    sample: StandardizedSample, family: Family, columns: Array, settings: Settings, penalties: Array
) -> LassoPath:
    """Run glmnet so that it measures its progress against the model of the kept columns."""
    rows, kept, outcome = sample.working, sample.kept, sample.outcome
    if not len(kept):
        return _solve(rows, family, columns, settings, penalties)
    fits = null_and_kept_fits(sample, family, kept)
    eta = rows.block(kept, family).X @ fits.T
    null, left = family.deviance(outcome.shift(eta), outcome)
    if not NOTHING_LEFT * null < left < null:
        return _solve(rows, family, columns, settings, penalties)
    if (share := 1 - left / null) <= MOST_KEPT_SHARE:
        return _solve(rows, family, columns, replace(settings, kept_share=share), penalties)

    # Given as an offset, the kept columns' fit is glmnet's null model. They stay unpenalized, so
    # the lasso is the same one, with their coefficients measured from that fit.
    outcome = family.solver.with_offset(outcome, outcome.shift(eta[:, 1]))
    path = _solve(replace(rows, outcome=outcome), family, columns, settings, penalties)
    intercept, slopes = np.split(fits[1], [-len(kept)])
    entered = np.union1d(path.columns, kept)
    coefs = np.zeros((len(path.lambdas), len(entered)))
    coefs[:, np.searchsorted(entered, path.columns)] = path.coefs
    coefs[:, np.searchsorted(entered, kept)] += slopes
    intercepts, explained = path.intercepts + intercept.sum(), share + (1 - share) * path.explained
    return LassoPath(path.lambdas, entered, coefs, intercepts, explained, path.complete)


def _solve(
    rows: StandardizedRows, family: Family, columns: Array, settings: Settings, penalties: Array
) -> LassoPath:
    """Hand glmnet the columns and the outcome in the form that it needs."""
    Z, centre = _predictors(rows, columns)
    outcome, level = rows.outcome, 0.0
    if outcome.offset is not None and family.has_intercept:
        # glmnet looks for the null model's intercept from zero, and from afar it never returns.
        level = family.null_params(rows.block(no_columns(), family))[0]
        outcome = replace(outcome, offset=outcome.offset + level)
    if outcome.counts is not None and family.solver.glmnet_routine == "lognet":
        Z, outcome = _by_class(Z, outcome)
    path = run_glmnet(family.solver.glmnet_routine, Z, outcome, penalties, settings)
    intercepts = np.zeros(len(path.lambdas))
    if family.has_intercept:
        intercepts = level + path.intercepts + path.coefs @ centre[path.columns]
    return replace(path, columns=columns[path.columns], intercepts=intercepts)


def _with_own_deviances(path: LassoPath, rows: StandardizedRows, family: Family) -> LassoPath:
    """Work out again the share of the null deviance that each point explains."""
    null = family.deviance(rows.null_predictor(family), rows.outcome)
    return replace(path, explained=1 - family.deviance(predictor(path, rows), rows.outcome) / null)


def _by_class(Z: Any, outcome: Outcome) -> tuple[Any, Outcome]:
    """Split each row into successes and failures, so that glmnet's deviance is that of trials."""
    rows, parted = split_trials(outcome)
    if isinstance(Z, np.ndarray):
        return np.asfortranarray(Z[rows]), parted
    return Z.tocsr()[rows].tocsc(), parted


def predictor(path: LassoPath, rows: StandardizedRows) -> Array:
    """Return the linear predictors, a column for each lambda."""
    return rows.outcome.shift(rows.columns(path.columns) @ path.coefs.T + path.intercepts)


def _score_over_lambda(
    sample: StandardizedSample, family: Family, eta: Array, lambdas: Array
) -> Array:
    """Return each column's largest score over lambda. Above 1, the column would enter."""
    rows, divisor = sample.working, np.maximum(lambdas, 1e-100) * sample.penalty
    score = family.score(eta, rows.outcome) / divisor
    gradient = rows.products((score - score.mean(axis=0)).T)
    return np.abs(gradient, out=gradient).max(axis=0)


def _largest(values: Array, count: int, above: float) -> Array:
    """Return the positions of up to `count` of the largest values that lie `above` a limit."""
    top = np.flatnonzero(values > above)
    return top if len(top) <= count else top[np.argpartition(values[top], -count)[-count:]]


def _predictors(rows: StandardizedRows, columns: Array) -> tuple[Any, Array]:
    """Return scaled columns for glmnet, and their means, which are 0 unless they are sparse."""
    if not isinstance(rows.X, SparseMatrix):
        return rows.columns(columns), np.zeros(len(columns))
    from scipy import sparse

    centre = rows.mean[columns] / rows.sd[columns]
    Z = rows.X.values[:, columns] @ sparse.diags_array(1 / rows.sd[columns])
    # Columns far from zero are centred, or glmnet would lose digits. They are mostly nonzero.
    full = np.abs(centre) > 2
    ones = sparse.csc_array(np.ones((Z.shape[0], 1)))
    Z = (Z - ones @ sparse.csc_array((centre * full)[None, :])).tocsc()
    Z.sort_indices()
    return Z, centre * ~full
