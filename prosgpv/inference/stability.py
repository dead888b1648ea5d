"""One resample of `stability()`: the whole selection, repeated on a subsample or a bootstrap."""

from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample import resampling
from prosgpv.sample.problem import SelectionInput, UnscaledRows
from prosgpv.sample.standardize import standardize
from prosgpv.selection.algorithm import select
from prosgpv.selection.double import select_with_controls

# A subsample has this share of the rows, 1 - 1 / e, as a bootstrap sample has of distinct ones.
_SHARE = 0.632


def estimable_columns(problem: SelectionInput, family: Family) -> Array:
    """Return the columns that are neither constant nor known to be aliased in the whole data."""
    sample = standardize(problem.data, family, problem.keep, problem.withheld)
    return sample.usable if sample.wide else sample.independent(sample.usable)


def select_again(
    problem: SelectionInput,
    estimable: Array,
    family: Family,
    method: Method,
    scheme: str,
    seed: Any,
) -> tuple[int, ...]:
    """Return the support on one resample.

    If a term is kept or is selected whole, all its `estimable` columns count as selected, even
    those of levels that this resample lacks.
    """
    assert isinstance(problem.data, UnscaledRows)
    rng = np.random.default_rng(seed)
    share = _SHARE if scheme == "subsample" else None
    drawn = resampling.draw(problem.data, family, method.variance, share, rng)
    again = replace(problem, data=drawn)
    if problem.treatment is None:
        support = select(again, family, method).support.columns
    else:
        support = select_with_controls(again, family, method)[0].support.columns
    whole = np.intersect1d(problem.completed(support), estimable)
    return tuple(np.union1d(support, whole).tolist())
