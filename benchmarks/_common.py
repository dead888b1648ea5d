"""What the benchmark scripts share."""

import os
import platform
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


def draw_columns(n: int, p: int, rho: float, rng: np.random.Generator) -> np.ndarray:
    """Draw standard normal columns, of which i and j have correlation `rho ** abs(i - j)`."""
    return simulate(n, p, 0, rho, random_state=rng).X


def draw_outcome(eta: np.ndarray, family: str, rng: np.random.Generator) -> np.ndarray:
    """Draw an outcome with this linear predictor. About a quarter of the times are censored."""
    if family == "cox":
        event, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, len(eta))
        return np.column_stack([np.minimum(event, censoring), event <= censoring])
    if family == "binomial":
        return (rng.logistic(size=len(eta)) < eta).astype(float)
    if family == "gaussian":
        return eta + rng.standard_normal(len(eta))
    frailty = rng.gamma(3, 1 / 3, len(eta)) if family == "negative_binomial" else 1
    return rng.poisson(np.exp(1 + eta) * frailty).astype(float)
