"""Other ways to select a linear model, tuned by the criterion that ProSGPV uses."""

import importlib
from typing import Any, NamedTuple

import numpy as np

from prosgpv._messages import check_choice
from prosgpv._types import Array, no_columns
from prosgpv.checks.base import run_checks
from prosgpv.design.build import from_arrays
from prosgpv.families import FAMILIES
from prosgpv.options import Method, Roles
from prosgpv.sample.sample import StandardizedSample
from prosgpv.sample.standardize import standardize
from prosgpv.selection.candidates import find_candidates
from prosgpv.selection.lasso.criteria import TunedPath, most_slopes
from prosgpv.selection.lasso.glmnet_solver import LassoPath, default_settings
from prosgpv.selection.lasso.path import lasso_path, solve
from prosgpv.selection.lasso.tuning import choose, tune
from prosgpv.selection.refit import refit
from prosgpv.variance import MODEL_BASED

_LINEAR = FAMILIES["gaussian"]


class Estimate(NamedTuple):
    """A fitted model on the original scale: `coef` is zero where a column was not selected."""

    intercept: float
    coef: Array


def lasso(X: Any, y: Any, criterion: str = "gic") -> Estimate:
    """Fit the lasso.

    Parameters
    ----------
    X, y : array_like
        Numeric predictors and the outcome, with no missing values.
    criterion : {"gic", "fan_tang", "bic", "ebic"}
        How lambda is chosen, as in `prosgpv.prosgpv`.

    Returns
    -------
    Estimate
    """
    sample = _sample(X, y)
    return _at_best(sample, tune(sample, _LINEAR, _method(criterion)))


def relaxed_lasso(X: Any, y: Any, criterion: str = "gic") -> Estimate:
    """Refit the lasso's active set by least squares, which is ProSGPV without its screening.

    Parameters
    ----------
    X, y, criterion
        As in `lasso`.

    Returns
    -------
    Estimate
    """
    sample = _sample(X, y)
    active = find_candidates(sample, _LINEAR, _method(criterion)).columns
    return _unscaled(sample, active, refit(sample, _LINEAR, active, MODEL_BASED).params[1:])


def adaptive_lasso(X: Any, y: Any, criterion: str = "gic") -> Estimate:
    """Fit the adaptive lasso, weighted by one over the lasso's estimates at its middle lambda.

    Parameters
    ----------
    X, y, criterion
        As in `lasso`.

    Returns
    -------
    Estimate
    """
    sample, method = _sample(X, y), _method(criterion)
    first = lasso_path(sample, _LINEAR)
    middle = max(len(first.lambdas) // 2 - 1, 0)
    active, sizes = first.active(middle), np.abs(first.coefs[middle])
    if not len(active):
        return _unscaled(sample, active, np.empty(0))
    path = solve(sample, _LINEAR, active, default_settings(sample), 1 / sizes[sizes > 0])
    return _at_best(sample, choose(path, sample, _LINEAR, method))


def scad(X: Any, y: Any, criterion: str = "gic", gamma: float = 3.7) -> Estimate:
    """Fit SCAD, by skglm's coordinate descent.

    Parameters
    ----------
    X, y, criterion
        As in `lasso`.
    gamma : float
        Estimates above ``gamma * lambda`` are not shrunk.

    Returns
    -------
    Estimate
    """
    return _nonconvex("SCAD", gamma, _sample(X, y), _method(criterion))


def mcp(X: Any, y: Any, criterion: str = "gic", gamma: float = 3.0) -> Estimate:
    """Fit the minimax concave penalty by skglm's coordinate descent, not by PLUS as in the paper.

    Parameters
    ----------
    X, y, criterion, gamma
        As in `scad`.

    Returns
    -------
    Estimate
    """
    return _nonconvex("MCPenalty", gamma, _sample(X, y), _method(criterion))


def abess(X: Any, y: Any) -> Estimate:
    """Fit abess's best-subset search, with its own ``ic_type="gic"``.

    Parameters
    ----------
    X, y
        As in `lasso`.

    Returns
    -------
    Estimate
    """
    model = _optional("abess").LinearRegression(ic_type="gic")
    model.fit(np.asarray(X, dtype=float), np.asarray(y, dtype=float))
    return Estimate(float(model.intercept_), model.coef_)


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This method needs {module.partition('.')[0]}: install prosgpv with its extra "
            "'study', as in pip install '.[study]'."
        ) from error


def _method(criterion: str) -> Method:
    check_choice("criterion", criterion, ("gic", "fan_tang", "bic", "ebic"))
    return Method(criterion=criterion)


def _sample(X: Any, y: Any) -> StandardizedSample:
    design = from_arrays(np.asarray(y), np.asarray(X, dtype=float), Roles(missing="raise"))
    if cautions := run_checks(design)[0]:
        raise ValueError(f"The rival methods need complete columns. {cautions[0].text}")
    return standardize(design.data, _LINEAR, no_columns())


def _at_best(sample: StandardizedSample, tuned: TunedPath) -> Estimate:
    return _unscaled(sample, tuned.lasso.columns, tuned.lasso.coefs[tuned.best])


def _unscaled(sample: StandardizedSample, columns: Array, slopes: Array) -> Estimate:
    coef = np.zeros(len(sample.sd))
    coef[columns] = slopes * sample.outcome.unit / sample.sd[columns]
    return Estimate(float(sample.y_mean - sample.mean @ coef), coef)


def _nonconvex(
    penalty_name: str, gamma: float, sample: StandardizedSample, method: Method
) -> Estimate:
    """Solve the SCAD or MCP path on the 100 lambdas of R's ncvreg, and choose one of them."""
    n, p, y = sample.nobs, len(sample.usable), sample.outcome.y
    Z = sample.working.columns(sample.usable)
    scale = np.sqrt(np.mean(Z**2, axis=0))
    Z /= scale
    lambdas = np.abs(y @ Z).max() / len(y) * np.geomspace(1, 0.001 if n > p else 0.05, 100)
    solver = _optional("skglm.solvers").AndersonCD(tol=1e-5, fit_intercept=False)
    datafit = _optional("skglm.datafits").Quadratic()
    make_penalty = getattr(_optional("skglm.penalties"), penalty_name)
    solutions = [np.zeros(p)]
    for value in lambdas[1:]:
        penalty, start = make_penalty(value, gamma), solutions[-1].copy()
        solutions.append(solver.solve(Z, y, datafit, penalty, start, Z @ start)[0])
        if np.count_nonzero(solutions[-1]) > most_slopes(sample):
            break
    coefs = np.array(solutions)
    explained = 1 - np.sum((y - coefs @ Z.T) ** 2, axis=1) / (y @ y)
    path = LassoPath(
        lambdas[: len(coefs)], sample.usable, coefs / scale, 0 * explained, explained, True
    )
    return _at_best(sample, choose(path, sample, _LINEAR, method))
