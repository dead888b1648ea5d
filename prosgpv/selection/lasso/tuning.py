"""Choosing lambda along the lasso path."""

from dataclasses import dataclass, replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample import resampling
from prosgpv.sample.problem import Rows
from prosgpv.sample.standardize import Sample, standardize
from prosgpv.selection.lasso import criteria
from prosgpv.selection.lasso.path import default_settings, lasso_path, predictor, solve
from prosgpv.selection.lasso.solver import LassoPath

_FOLDS = 10


@dataclass(frozen=True)
class TunedPath:
    """A lasso path, the criterion along it (NaN where it does not apply), and the chosen point."""

    lasso: LassoPath
    criterion: Array
    best: int


def tune(sample: Sample, family: Family, method: Method) -> TunedPath:
    """Solve the lasso, and choose its lambda."""
    if isinstance(method.criterion, str):
        return _tuned_path(sample, family, method)
    return _path_down_to(method.criterion, sample, family)


def _tuned_path(sample: Sample, family: Family, method: Method) -> TunedPath:
    if not sample.wide:
        return choose(lasso_path(sample, family), sample, family, method)
    # The path is cut only where no point can be chosen any more. A criterion that has climbed far
    # above its minimum is no sign to stop: correlated signals that mask each other enter late.
    # The margin is for paths that pass the limit and come back under it.
    most = _most_useful(sample, family, method)
    cut = most + 5 + most // 10
    tuned = choose(lasso_path(sample, family, df_max=cut), sample, family, method)
    df = tuned.lasso.df
    if df[-1] > cut and df[tuned.best] > most / 2:
        return choose(lasso_path(sample, family), sample, family, method)
    return tuned


def _most_slopes(sample: Sample) -> int:
    return max(criteria.most_slopes(sample.nobs, len(sample.usable)), len(sample.kept))


def _most_useful(sample: Sample, family: Family, method: Method) -> int:
    """Return the size past which not even a perfect fit could beat the path's first point."""
    sizes = np.arange(len(sample.kept), _most_slopes(sample) + 1)
    if method.criterion != "cv":
        explained = np.minimum(np.arange(len(sizes)), 1)
        values = _information(sizes, explained, sample, family, method)
        sizes = sizes[values <= values[0]]
    return int(sizes.max())


def choose(path: LassoPath, sample: Sample, family: Family, method: Method) -> TunedPath:
    """Find the first minimum of the criterion along a path."""
    df = path.df
    if method.criterion == "cv":
        values = _cross_validate(path.lambdas, sample, family, method.seed)
    else:
        values = _information(df, path.explained, sample, family, method)
    allowed = (df <= _most_slopes(sample)) & np.isfinite(values)
    best = int(np.where(allowed, values, np.inf).argmin())
    return TunedPath(path, np.where(allowed, values, np.nan), best)


def _information(
    df: Array, explained: Array, sample: Sample, family: Family, method: Method
) -> Array:
    outcome, n, p = sample.rows.outcome, sample.nobs, len(sample.usable)
    null = family.deviance(family.null_predictor(outcome)[:, None], outcome)
    penalty = criteria.penalty(str(method.criterion), df, n, p, family.unpenalized_parameters)
    return family.misfit(null * (1 - explained), n) + penalty


def _cross_validate(lambdas: Array, sample: Sample, family: Family, seed: int) -> Array:
    """Return the held-out deviance per row at each lambda.

    A fold's deviance is that of all rows less that of the training rows, which also suits Cox's
    partial likelihood (Verweij and van Houwelingen 1993).
    """
    observed = sample.observed
    assert observed is not None
    outcome = observed.outcome
    fold = resampling.folds(outcome, family, _FOLDS, np.random.default_rng(seed))
    total = np.zeros(len(lambdas))
    for held_out in np.unique(fold):
        train = np.flatnonzero(fold != held_out)
        try:
            part = standardize(Rows(observed.X, outcome).take(train), family, sample.kept)
        except ValueError as error:
            raise ValueError(
                "criterion='cv' left a fold with too few rows or events to fit. "
                "Use another criterion."
            ) from error
        if len(part.usable) == len(part.kept):
            continue
        unit = part.rows.outcome.unit
        path = lasso_path(part, family, lambdas / unit)
        eta = predictor(path, replace(observed, mean=part.mean, sd=part.sd)) * unit + part.y_mean
        with np.errstate(over="ignore", invalid="ignore"):
            loss = family.deviance(eta, outcome) - family.deviance(eta[train], outcome.take(train))
        total[: len(loss)] += loss
        total[len(loss) :] = np.nan
    return total / sample.nobs


def _path_down_to(value: float, sample: Sample, family: Family) -> TunedPath:
    """Follow glmnet's own lambdas down to a fixed one, for the warm starts that it relies on."""
    settings = replace(default_settings(sample), df_max=0)
    largest = solve(sample, family, sample.usable, settings).lambdas[0]
    grid = largest * np.geomspace(1, settings.ratio, settings.count)
    lambdas = np.append(grid[grid > value], value)
    path = lasso_path(sample, family, lambdas)
    if not path.complete or path.df[-1] > sample.nobs - 2:
        raise ValueError(
            f"criterion={value!r} is too small a lambda for {sample.nobs} rows: the lasso leaves "
            "no residual degree of freedom, or does not converge. Use a larger one."
        )
    return TunedPath(path, np.full(len(lambdas), np.nan), len(lambdas) - 1)
