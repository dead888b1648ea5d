"""A small Dask DataFrame's lasso, solved on one worker.

A table that is not tall takes glmnet's own path in memory, and glmnet needs the rows. Such a table
is small, so its partitions are gathered, and it gets the same answer as in memory.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome, concatenate
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.lasso.criteria import TunedPath

Tune = Callable[[StandardizedSample], TunedPath]
Parts = tuple[list[Array], list[Outcome]]


def on_one_worker(sample: StandardizedSample, family: Family, tune: Tune) -> TunedPath:
    """Gather the usable columns, and `tune` them as a sample in memory."""
    kept = np.searchsorted(sample.usable, sample.kept)
    data = sample.data(sample.usable, family)
    return data.total(_as_lists, partial(_tune_parts, tune, kept)).renumbered(sample.usable)


def _as_lists(X: Array, outcome: Outcome) -> Parts:
    """Put a partition in lists, so that the total of the partitions lists them all."""
    return [X[:, 1:]], [outcome]


def _tune_parts(tune: Tune, kept: Array, parts: Parts) -> TunedPath:
    Z, outcome = np.vstack(parts[0]), concatenate(parts[1])
    rows, columns = StandardizedRows.already_standardized(Z, outcome), np.arange(Z.shape[1])
    return tune(
        StandardizedSample(rows, rows, rows.mean, rows.sd, 0.0, columns, kept, no_columns())
    )
