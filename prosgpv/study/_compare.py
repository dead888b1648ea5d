"""Running methods over simulated designs, or over splits of real data."""

import inspect
import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import DataWarning, check_choice, warn
from prosgpv._parallel import run_all
from prosgpv._types import Array
from prosgpv.checks.base import run_checks
from prosgpv.design import build
from prosgpv.design.formula.resolve import caller_scope
from prosgpv.options import Roles, check_count, read_seed
from prosgpv.sample.problem import UnscaledRows
from prosgpv.study._methods import hiding_warnings, read_methods, timed_fit
from prosgpv.study._metrics import metrics, rmse
from prosgpv.study._simulate import Simulation, simulate

_Run = list[dict[str, Any]]


def compare(
    designs: Any = None,
    methods: Any = ("prosgpv", "lasso", "adaptive_lasso"),
    n_runs: int = 100,
    *,
    formula: str | None = None,
    data: Any = None,
    test_size: float | None = None,
    simulator: Callable[..., Simulation] = simulate,
    summarize: bool = True,
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Compare selection methods on simulated designs, or on repeated splits of your own data.

    Parameters
    ----------
    designs : dict, list of dict or DataFrame, optional
        Arguments of `simulate`. In a dict, values that are lists are crossed to make a grid.
    methods : list or dict
        Names from "prosgpv", "lasso", "relaxed_lasso", "adaptive_lasso", "scad", "mcp" and
        "abess". A dict maps your own labels to a name, a dict of `prosgpv` options, a
        scikit-learn linear model, or a function ``(X, y) -> (intercept, coef)``.
    n_runs : int
        Runs for each design, or the number of splits. In a run all methods get the same data.
    formula, data : optional
        A linear model on your own data, in place of `designs`.
    test_size : float, optional
        The test rows' share of all rows: by default 0.4 for designs and 0.3 for your own data. A
        design's `n` counts only its training rows.
    simulator : callable
        Makes a `Simulation` from a design's arguments, `n_test` and `random_state`.
    summarize : bool
        With False, return a row for each run and method, and a column for each metric.
    random_state : int or numpy.random.Generator, optional
        None is the seed 0.
    n_jobs : int, optional
        Workers, as in joblib, whose active backend is used. Only the times depend on it.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    DataFrame
        A row for each design, ``method`` and ``metric``, with the ``mean``, its Monte Carlo error
        ``mc_error``, the ``median``, the quartiles ``q1`` and ``q3``, and ``n_runs``. The metrics
        are those of `metrics` (for your own data, ``size`` and ``rmse``) and ``time`` in seconds.
    """
    if (designs is None) == (data is None) or (data is None) != (formula is None):
        raise ValueError("Give either designs to simulate, or both formula= and data=.")
    default_share = 0.4 if data is None else 0.3
    share = default_share if test_size is None else test_size
    if not 0 <= share < 1:
        raise ValueError(f"test_size={test_size!r} must be at least 0 and below 1.")
    chosen, seed = read_methods(methods), read_seed(random_state)
    if formula is None:
        grid = _read_designs(designs, simulator)
        work = partial(_simulated_run, grid, simulator, share, chosen, seed)
    else:
        grid = [{}]
        work = partial(_split_run, *_read_data(formula, data, caller_scope(1)), share, chosen, seed)
    jobs = list(itertools.product(range(len(grid)), range(check_count("n_runs", n_runs))))
    with hiding_warnings():  # for the workers that are threads
        found = run_all(work, jobs, n_jobs, progress, "Runs")

    runs = pd.DataFrame([row for run in found for row in run])
    if warned := int(runs.pop("warned").sum()):
        warn(f"{warned:,} of {len(runs):,} fits gave a ProSGPVWarning. They are all counted.")
    table = _summarize(runs) if summarize else runs
    described = pd.DataFrame(grid).iloc[table.pop("design")].reset_index(drop=True)
    return pd.concat([described, table], axis=1)


def _read_designs(designs: Any, simulator: Callable[..., Simulation]) -> list[dict[str, Any]]:
    if isinstance(designs, pd.DataFrame):
        designs = designs.to_dict("records")
    grid = []
    for design in [designs] if isinstance(designs, Mapping) else designs:
        levels = []
        for name, value in design.items():
            ndim_of_one = 1 if name == "effects" else 0  # a single value of `effects` is a pair
            levels.append(list(value) if np.ndim(value) > ndim_of_one else [value])
        grid += [dict(zip(design, values, strict=True)) for values in itertools.product(*levels)]
    if not grid:
        raise ValueError("designs is empty; give at least one, such as {'n': 200, 'p': 50}.")
    if simulator is simulate:
        known = [name for name in inspect.signature(simulate).parameters if name != "random_state"]
        for name in {name for design in grid for name in design}:
            check_choice("design key", name, known)
    return grid


def _read_data(formula: str, data: Any, scope: Any) -> tuple[Array, Array]:
    design = build.from_formula(formula, data, scope, Roles())
    if design.spec.family.name != "gaussian":
        raise ValueError("compare() splits your own data for linear models only.")
    cautions, notes = run_checks(design)
    for message in (*(caution.text for caution in cautions), *notes):
        warn(message, DataWarning)
    rows = design.data
    assert isinstance(rows, UnscaledRows)
    return rows.X.columns(np.arange(rows.X.shape[1])), rows.outcome.y


def _simulated_run(
    grid: list[dict[str, Any]],
    simulator: Callable[..., Simulation],
    share: float,
    methods: dict[str, Any],
    seed: int,
    job: tuple[int, int],
) -> _Run:
    design = grid[job[0]]
    n_test = round(design.get("n", 100) * share / (1 - share))
    rng = np.random.default_rng([seed, *job])
    truth = simulator(**{"n_test": n_test, **design}, random_state=rng)
    return _run(methods, truth.X, truth.y, truth.family, partial(metrics, truth=truth), job)


def _split_run(
    X: Array, y: Array, share: float, methods: dict[str, Any], seed: int, job: tuple[int, int]
) -> _Run:
    order = np.random.default_rng([seed, *job]).permutation(len(y))
    test, train = np.split(order, [round(share * len(y))])

    def score(estimate: Any) -> dict[str, float]:
        return {
            "size": float(np.count_nonzero(estimate.coef)),
            "rmse": rmse(estimate, X[test], y[test]),
        }

    return _run(methods, X[train], y[train], "gaussian", score, job)


def _run(
    methods: dict[str, Any], X: Array, y: Array, family: str, score: Any, job: tuple[int, int]
) -> _Run:
    """Fit every method to one data set, and return a row of metrics for each."""
    rows = {}
    # Whichever method goes first finds the caches cold, so the order alternates.
    design, run = job
    order = list(methods) if run % 2 == 0 else list(reversed(methods))
    for label in order:
        estimate, seconds, warned = timed_fit(methods[label], X, y, family)
        labels = {"design": design, "run": run, "method": label, "warned": warned}
        rows[label] = labels | score(estimate) | {"time": seconds}
    return [rows[label] for label in methods]


def _summarize(runs: pd.DataFrame) -> pd.DataFrame:
    values = runs.drop(columns="run").set_index(["design", "method"]).rename_axis(columns="metric")
    groups = values.stack(future_stack=True).dropna().groupby(level=[0, 1, 2], sort=False)
    table = {"mean": groups.mean(), "mc_error": groups.sem(), "median": groups.median()}
    table |= {"q1": groups.quantile(0.25), "q3": groups.quantile(0.75), "n_runs": groups.size()}
    return pd.DataFrame(table).reset_index()
