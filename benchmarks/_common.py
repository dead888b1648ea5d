"""What the benchmark scripts share."""

import os
import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from prosgpv.study import simulate


def describe_machine(*packages: str) -> None:
    """Print the hardware and the versions that the figures belong to."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", *packages))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(versions, flush=True)


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    """Print a table in Markdown."""

    def cell(value: Any) -> str:
        return f"{value:.{digits}f}".replace("nan", "") if isinstance(value, float) else str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    lines = ["| " + " | ".join(map(cell, row)) + " |" for row in rows]
    print(f"\n## {title}\n", *lines, sep="\n", flush=True)


def seconds(call: Callable[[], Any]) -> float:
    """Return the least time of two calls."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def options_of(family: str) -> dict[str, Any]:
    """Return the options that name a family. With competing risks, the event is status 1."""
    return {"family": family} | ({"event": 1} if family == "fine_gray" else {})


def draw_columns(n: int, p: int, rho: float, rng: np.random.Generator) -> np.ndarray:
    """Draw standard normal columns, of which i and j have correlation `rho ** abs(i - j)`."""
    return simulate(n, p, 0, rho, random_state=rng).X


def draw_outcome(eta: np.ndarray, family: str, rng: np.random.Generator) -> np.ndarray:
    """Draw an outcome with this linear predictor. About a quarter of the times are censored."""
    if family == "cox":
        event, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, len(eta))
        return np.column_stack([np.minimum(event, censoring), event <= censoring])
    if family == "fine_gray":  # the model holds for cause 1, which 60% have at eta = 0
        share, u = 1 - 0.4 ** np.exp(eta), rng.uniform(size=len(eta))
        left = np.maximum(1 - (1 - (1 - u) ** np.exp(-eta)) / 0.6, 1e-300)
        event = np.where(u < share, -np.log(left), rng.exponential(size=len(eta)))
        censoring = rng.exponential(3, len(eta))
        status = np.where(u < share, 1, 2) * (event <= censoring)
        return np.column_stack([np.minimum(event, censoring), status])
    if family == "ordinal":
        return np.digitize(eta + rng.logistic(size=len(eta)), [-1.5, -0.5, 0.5, 1.5])
    if family == "gamma":  # with a coefficient of variation of 0.7
        return np.exp(eta) * rng.gamma(2, 1 / 2, len(eta))
    if family == "quasipoisson":  # with a dispersion of 5
        return rng.poisson(rng.gamma(np.exp(2 + eta) / 4, 4)).astype(float)
    if family == "quasibinomial":  # 20 trials, with a dispersion of 4.8
        mean = 1 / (1 + np.exp(-eta))
        successes = rng.binomial(20, rng.beta(4 * mean, 4 * (1 - mean)))
        return np.column_stack([successes, 20 - successes])
    if family == "binomial":
        return (rng.logistic(size=len(eta)) < eta).astype(float)
    if family == "gaussian":
        return eta + rng.standard_normal(len(eta))
    frailty = rng.gamma(3, 1 / 3, len(eta)) if family == "negative_binomial" else 1
    return rng.poisson(np.exp(1 + eta) * frailty).astype(float)
