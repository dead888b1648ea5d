"""What the benchmark scripts share."""

import os
import platform
from importlib.metadata import version
from typing import Any

import pandas as pd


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
