"""Sums within units, such as clusters, whose rows may lie in several of Dask's partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from prosgpv._types import Array


@dataclass(frozen=True)
class UnitSums:
    """A row of `sums` for each unit. Adding two merges the units that they have in common.

    `reduce` turns those rows into the answer, such as a sum of squares, once the units are whole.
    If each row is its own unit there are no `labels`, and `sums` has been reduced already.
    """

    labels: Array | None
    sums: Array
    reduce: Callable[[Array], Array]

    @classmethod
    def of(cls, labels: Array | None, rows: Array, reduce: Callable[[Array], Array]) -> "UnitSums":
        """Sum the rows that share a label."""
        if labels is None:
            return cls(None, reduce(rows), reduce)
        distinct, position = distinct_units(labels)
        sums = np.column_stack([np.bincount(position, column) for column in rows.T])
        return cls(distinct, sums, reduce)

    def __add__(self, other: Any) -> "UnitSums":
        if self.labels is None:
            return UnitSums(None, self.sums + other.sums, self.reduce)
        labels, rows = np.r_[self.labels, other.labels], np.vstack([self.sums, other.sums])
        return self.of(labels, rows, self.reduce)

    def result(self) -> Array:
        """Return the answer, after all the partitions have been added."""
        return self.sums if self.labels is None else self.reduce(self.sums)


def distinct_units(labels: Array) -> tuple[Array, Array]:
    """Return the distinct labels in order, and each row's position among them.

    In memory the labels are codes from 0, which are much quicker to count than to sort.
    """
    if labels.dtype.kind == "i" and len(labels) and 0 <= labels.min() <= labels.max() < len(labels):
        present = np.bincount(labels) > 0
        return np.flatnonzero(present), (np.cumsum(present) - 1)[labels]
    return np.unique(labels, return_inverse=True)
