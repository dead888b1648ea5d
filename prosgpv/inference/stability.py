"""The selection, repeated on a resample."""

from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample import resampling
from prosgpv.sample.problem import Problem, Rows
from prosgpv.selection.algorithm import select

# The share of distinct rows in a bootstrap sample.
_SHARE = 0.632


def select_again(
    problem: Problem, rows: Rows, family: Family, method: Method, scheme: str, seed: Any
) -> tuple[int, ...] | str:
    """Return the support on one resample, or why there is none."""
    rng = np.random.default_rng(seed)
    drawn = resampling.draw(rows, family, _SHARE if scheme == "subsample" else None, rng)
    try:
        return tuple(select(replace(problem, data=drawn), family, method).support.columns.tolist())
    except ValueError as error:
        return str(error)
