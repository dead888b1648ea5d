"""The lasso path. This is the only module that uses glmnet."""

import warnings
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Outcome
from prosgpv.selection.matrix import SparseMatrix
from prosgpv.selection.sample import Sample, Standardized

# Below this many columns glmnet uses covariance updates, and a working set would save nothing.
_MANY_COLUMNS = 500


@dataclass(frozen=True)
class LassoPath:
    """Solutions at falling lambdas: `coefs` has a row for each, and a column for each `columns`.

    `complete` is False if glmnet failed to converge at the next lambda.
    """

    lambdas: Array
    columns: Array
    coefs: Array
    intercepts: Array
    explained: Array
    complete: bool

    @property
    def df(self) -> Array:
        """The number of nonzero slopes at each lambda."""
        return np.count_nonzero(self.coefs, axis=1)

    def active(self, point: int) -> Array:
        """Return the columns with a nonzero slope at one lambda."""
        return self.columns[self.coefs[point] != 0]

    def predictor(self, rows: Standardized) -> Array:
        """Return the linear predictors, a column for each lambda."""
        return rows.outcome.shift(rows.columns(self.columns) @ self.coefs.T + self.intercepts)


def lasso_path(
    sample: Sample, family: Family, lambdas: Array | None = None, df_max: int | None = None
) -> LassoPath:
    """Solve the path, up to the first point with more than `df_max` slopes.

    Wide data is solved on a working set of columns. The answer is accepted only when no column
    outside the set violates the optimality conditions at any lambda.
    """
    if not sample.wide or len(sample.usable) < max(_MANY_COLUMNS, 4 * sample.nobs):
        return solve(sample, family, sample.usable, lambdas, df_max)
    rows, batch = sample.rows, sample.nobs
    outside = np.zeros(rows.X.shape[1], dtype=bool)
    outside[sample.usable] = True
    outside[sample.kept] = False
    pull = _pull(rows, family, family.null_predictor(rows.outcome)[:, None], np.ones(1)) * outside
    working = np.union1d(sample.kept, _largest(pull, batch, 0.0))
    while len(working) > len(sample.kept):
        outside[working] = False
        path = solve(sample, family, working, lambdas, df_max)
        pull = _pull(rows, family, path.predictor(rows), path.lambdas) * outside
        if not path.complete:
            break
        if pull.max() < 1:
            return path
        working = np.union1d(working, _largest(pull, batch, 0.85))
    return solve(sample, family, sample.usable, lambdas, df_max)


def _pull(rows: Standardized, family: Family, eta: Array, lambdas: Array) -> Array:
    """Return each column's largest gradient over lambda. Above 1, the column would enter."""
    n = rows.outcome.nobs
    # glmnet standardizes with n where we use n - 1.
    divisor = np.maximum(lambdas, 1e-100) * rows.outcome.w.sum() * np.sqrt((n - 1) / n)
    score = family.score(eta, rows.outcome) / divisor
    gradient = rows.transposed_times(score - score.mean(axis=0))
    return np.abs(gradient, out=gradient).max(axis=1)


def _largest(values: Array, count: int, above: float) -> Array:
    top = np.argpartition(values, -count)[-count:]
    return top[values[top] > above]


def solve(
    sample: Sample,
    family: Family,
    columns: Array,
    lambdas: Array | None = None,
    df_max: int | None = None,
    penalties: Array | None = None,
) -> LassoPath:
    """Run glmnet on some columns, with the settings that it would use for all of them."""
    glmnet, rows, p = _import_glmnet(), sample.rows, len(sample.usable)
    settings: dict[str, Any] = {"df_max": df_max, "pmax": len(columns)}
    settings["lambda_min_ratio"] = 0.01 if sample.nobs < p else 1e-4
    if family.least_squares:
        settings["covariance"] = p < _MANY_COLUMNS
    if penalties is None and len(sample.kept):
        penalties = 1.0 - np.isin(columns, sample.kept)
    # glmnet rescales the penalties to average 1, and its lambdas with them.
    unit = 1.0 if penalties is None else penalties.mean()
    if lambdas is not None:
        settings["lambda_values"] = lambdas * unit
    response, roles = _response(rows.outcome)
    Z, centre = _predictors(rows, columns)
    net = getattr(glmnet, family.glmnet_estimator)(penalty_factor=penalties, **settings, **roles)
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        net.fit(Z, response)
    if np.isinf(net.lambda_values_[0]):
        raise ValueError(
            "The lasso could not start. The outcome may have too few events, or the terms in "
            "`keep` may predict it perfectly. stage=1 and screen='sis' need no lasso."
        )
    used = net.coefs_.any(axis=0)
    return LassoPath(
        lambdas=np.nan_to_num(net.lambda_values_ / unit)
        if lambdas is None
        else lambdas[: len(net.coefs_)],
        columns=columns[used],
        coefs=net.coefs_[:, used],
        intercepts=(net.intercepts_.ravel() + net.coefs_ @ centre) * family.has_intercept,
        explained=net.coef_path_.fracdev.ravel(),
        complete=not any(str(warning.message).startswith("Error code") for warning in caught),
    )


def _predictors(rows: Standardized, columns: Array) -> tuple[Any, Array]:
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


def _response(outcome: Outcome) -> tuple[Any, dict[str, Any]]:
    """Pack the outcome as glmstar takes it: one table, and which column is which."""
    table = {"response_id": outcome.y}
    if outcome.weights is not None and np.ptp(outcome.weights) > 0:
        table["weight_id"] = outcome.weights / outcome.weights.mean()
    if outcome.offset is not None:
        table["offset_id"] = outcome.offset
    if outcome.status is not None:
        import pandas as pd

        # Only the order of the times matters, and glmnet refuses a time of zero.
        rank = np.unique(table.pop("response_id"), return_inverse=True)[1] + 1.0
        frame = pd.DataFrame({"event": rank, "status": outcome.status, **table})
        return frame, {role: role for role in table}
    if len(table) == 1:
        return outcome.y, {}
    return np.array(list(table.values())).T, {role: j for j, role in enumerate(table)}


@cache
def _import_glmnet() -> Any:
    """Import glmnet at the first fit, since it loads matplotlib, and explain a name clash."""
    try:
        import glmnet
        from glmnet import GaussNet  # noqa: F401
    except ImportError as error:
        owners = set(metadata.packages_distributions().get("glmnet", [])) - {"glmstar"}
        rival = " ".join(sorted(owners)) or "python-glmnet"
        raise ImportError(
            f"`import glmnet` does not give glmstar, which prosgpv needs. {rival} takes the same "
            f"import name, and the two overwrite each other. Run `pip uninstall {rival}`, then "
            "`pip install --force-reinstall --no-deps glmstar`."
        ) from error
    return glmnet
