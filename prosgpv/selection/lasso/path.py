"""The lasso path of a sample, on a working set of columns where the data is wide."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome
from prosgpv.families.risk_sets import risks_differ_widely
from prosgpv.sample.matrix import SparseMatrix
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.lasso.glmnet_solver import LassoPath, Settings, path_length, run_glmnet

# Below this many columns glmnet uses covariance updates, and a working set would save nothing.
_MANY_COLUMNS = 500
# A column joins the working set when its gradient comes within this share of lambda.
_NEAR = 0.8
_BY_POINT = ("lambdas", "coefs", "intercepts", "explained")


def default_settings(sample: StandardizedSample) -> Settings:
    """Return the settings that glmnet would choose for the whole data."""
    p = len(sample.usable)
    outcome = sample.rows.outcome
    # glmnet would standardize by the rows' weights, which then are not their shares.
    scale = None if outcome.share is None else sample.penalty / outcome.w.sum()
    return Settings(0.01 if sample.nobs < p else 1e-4, p < _MANY_COLUMNS, scale=scale)


def lasso_path(
    sample: StandardizedSample,
    family: Family,
    lambdas: Array | None = None,
    df_max: int | None = None,
) -> LassoPath:
    """Solve the path at these `lambdas`, or up to the first point with over `df_max` slopes.

    For wide data, rough paths first gather a working set of columns. The exact path on that set
    is accepted only if no other column violates the optimality conditions at any lambda.
    """
    family = family.lasso
    exact = replace(default_settings(sample), lambdas=lambdas, df_max=df_max)
    if df_max is None or len(sample.usable) < max(_MANY_COLUMNS, 4 * sample.nobs):
        return solve(sample, family, sample.usable, exact)
    rows, batch = sample.rows, 3 * df_max // 2
    outside = np.zeros(len(sample.sd), dtype=bool)
    outside[sample.usable] = True
    outside[sample.kept] = False
    pull = _pull(sample, family, rows.null_predictor(family), np.ones(1)) * outside
    working = np.union1d(sample.kept, _largest(pull, batch, 0.0))
    settings = replace(exact, count=16, threshold=1e-4, df_max=df_max // 2)
    while len(working) > len(sample.kept):
        outside[working] = False
        path = solve(sample, family, working, settings)
        if not path.complete:
            break
        pull = _pull(sample, family, predictor(path, rows), path.lambdas) * outside
        violations = np.count_nonzero(pull >= 1)
        if settings is exact and not violations:
            return path
        if settings.df_max != df_max:
            settings = replace(settings, df_max=df_max)
        elif violations < df_max / 2:
            settings = exact
        working = np.union1d(working, _largest(pull, batch, _NEAR))
    return solve(sample, family, sample.usable, exact)


def solve(
    sample: StandardizedSample,
    family: Family,
    columns: Array,
    settings: Settings,
    penalties: Array | None = None,
) -> LassoPath:
    """Run glmnet on some columns. By default every column but the kept ones is penalized."""
    if penalties is None:
        penalties = np.ones(len(columns))
        penalties[np.searchsorted(columns, sample.kept)] = 0

    def attempt(settings: Settings) -> LassoPath:
        try:
            return _solve(sample, family, columns, settings, penalties)
        except ValueError:
            if family.least_squares or not len(sample.kept):
                raise
            return _solve_from_kept_model(sample, family, columns, settings, penalties)

    path = attempt(settings)
    if family.glmnet_routine != "coxnet":
        return path
    rows = sample.rows
    last = rows.outcome.shift(rows.columns(path.columns) @ path.coefs[-1])
    if not risks_differ_widely(rows.outcome, last):
        return path
    # glmnet's deviances are wrong here, and may have ended its path too soon. It solves all the
    # lambdas that it is given, so we give it its own, and end the path by our deviances.
    if settings.lambdas is not None or len(path.lambdas) < 3:
        return _with_own_deviances(path, rows, family)
    grid = path.lambdas[0] * np.geomspace(1, settings.ratio, settings.count)
    grid[0] *= 1 + 1e-6  # so that rounding lets no column in at the first
    with suppress(ValueError):  # what it has solved already still stands
        path = attempt(replace(settings, lambdas=grid))
    path = _with_own_deviances(path, rows, family)
    end = path_length("coxnet", path.explained, 1.0, 0.0)
    points = {name: getattr(path, name)[:end] for name in _BY_POINT}
    return replace(path, **points, complete=path.complete or end < len(path.lambdas))


def _solve(
    sample: StandardizedSample, family: Family, columns: Array, settings: Settings, penalties: Array
) -> LassoPath:
    Z, centre = _predictors(sample.rows, columns)
    outcome, level = sample.rows.outcome, 0.0
    if outcome.offset is not None and family.has_intercept:
        # glmnet looks for the null model's intercept from zero, and from afar it never returns.
        level = family.lasso.null_params(sample.rows.block(no_columns(), family))[0]
        outcome = replace(outcome, offset=outcome.offset + level)
    if outcome.counts is not None and family.glmnet_routine == "lognet":
        Z, outcome = _by_class(Z, outcome)
    path = run_glmnet(family.glmnet_routine, Z, outcome, penalties, settings)
    intercepts = (
        level + path.intercepts + path.coefs @ centre[path.columns]
    ) * family.has_intercept
    return replace(path, columns=columns[path.columns], intercepts=intercepts)


def _solve_from_kept_model(
    sample: StandardizedSample, family: Family, columns: Array, settings: Settings, penalties: Array
) -> LassoPath:
    """Solve the same lasso with the fit of the kept columns as an offset.

    glmnet takes whole Newton steps from slopes of zero, and with a skewed column that is not
    penalized they can overshoot for good. From the offset it has no way to go.
    """
    rows, kept, family = sample.rows, sample.kept, family.lasso
    slopes = family.fit(rows.block(kept, family)).params[-len(kept) :]
    outcome = replace(rows.outcome, offset=rows.outcome.shift(rows.columns(kept) @ slopes))
    shifted = replace(sample, rows=replace(rows, outcome=outcome))
    path = _solve(shifted, family, columns, settings, penalties)
    entered = np.union1d(path.columns, kept)
    coefs = np.zeros((len(path.lambdas), len(entered)))
    coefs[:, np.searchsorted(entered, path.columns)] = path.coefs
    coefs[:, np.searchsorted(entered, kept)] += slopes
    return _with_own_deviances(replace(path, columns=entered, coefs=coefs), rows, family)


def _with_own_deviances(path: LassoPath, rows: StandardizedRows, family: Family) -> LassoPath:
    """Work out again the share of the null deviance that each point explains."""
    null = family.deviance(rows.null_predictor(family), rows.outcome)
    return replace(path, explained=1 - family.deviance(predictor(path, rows), rows.outcome) / null)


def _by_class(Z: Any, outcome: Outcome) -> tuple[Any, Outcome]:
    """Part each row's successes from its failures, for the deviance that stops glmnet's path."""
    counts = np.asarray(outcome.counts) * np.array([1 - outcome.y, outcome.y])
    y, rows = np.nonzero(counts)
    parted = outcome.take(rows).changed(y=y.astype(float), counts=counts[y, rows])
    return np.asfortranarray(Z[rows]) if isinstance(Z, np.ndarray) else Z.tocsr()[
        rows
    ].tocsc(), parted


def coefficients(path: LassoPath, family: Family) -> Array:
    """Return a row for each lambda: the intercept, if the family has one, and the slopes."""
    return np.column_stack([path.intercepts, path.coefs]) if family.has_intercept else path.coefs


def predictor(path: LassoPath, rows: StandardizedRows) -> Array:
    """Return the linear predictors, a column for each lambda."""
    return rows.outcome.shift(rows.columns(path.columns) @ path.coefs.T + path.intercepts)


def _pull(sample: StandardizedSample, family: Family, eta: Array, lambdas: Array) -> Array:
    """Return each column's largest gradient over lambda. Above 1, the column would enter."""
    rows, divisor = sample.rows, np.maximum(lambdas, 1e-100) * sample.penalty
    score = family.score(eta, rows.outcome) / divisor
    gradient = rows.products((score - score.mean(axis=0)).T)
    return np.abs(gradient, out=gradient).max(axis=0)


def _largest(values: Array, count: int, above: float) -> Array:
    top = np.flatnonzero(values > above)
    return top if len(top) <= count else top[np.argpartition(values[top], -count)[-count:]]


def _predictors(rows: StandardizedRows, columns: Array) -> tuple[Any, Array]:
    """Return scaled columns for glmnet, and their means, which are 0 unless they are sparse."""
    if not isinstance(rows.X, SparseMatrix):
        return rows.columns(columns), np.zeros(len(columns))
    from scipy import sparse

    centre = rows.mean[columns] / rows.sd[columns]
    Z = rows.X.values[:, columns] @ sparse.diags_array(1 / rows.sd[columns])
    # These columns are mostly nonzero already, and far from zero they would cost glmnet digits.
    full = np.abs(centre) > 2
    ones = sparse.csc_array(np.ones((Z.shape[0], 1)))
    Z = (Z - ones @ sparse.csc_array((centre * full)[None, :])).tocsc()
    Z.sort_indices()
    return Z, centre * ~full
