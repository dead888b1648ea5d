"""Two-way clustered errors (Cameron, Gelbach and Miller 2011), as R's `sandwich::vcovCL`.

With V1 and V2 the one-way covariances, and V12 that of the cells in which the two groupings cross,

    cov = V1 + V2 - V12

Each of the three has its own small-sample factor. A difference need not be positive semidefinite,
so it may have to be repaired.
"""

from typing import Any, NamedTuple

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Outcome
from prosgpv.variance.clustered import Clustered
from prosgpv.variance.unit_sums import UnitSums, distinct_units


class TwoWayFit(NamedTuple):
    """How many clusters each grouping has, and whether the covariance was repaired."""

    counts: tuple[int, int]
    repaired: bool


class TwoWay(Clustered):
    """The grouping with fewer clusters limits the precision, so those are its `units`."""

    refuses = {  # noqa: RUF012
        "Dask": "two-way clusters need every row's two labels in memory. Call .compute()."
    }

    def _by_count(self, outcome: Outcome) -> list[Array]:
        ways = np.asarray(outcome.groups).reshape(len(outcome.y), -1).T
        return sorted(ways, key=lambda labels: len(distinct_units(labels)[0]))

    def clusters(self, outcome: Outcome) -> Array | None:
        return None if outcome.groups is None else self._by_count(outcome)[0]

    def resampled(self, outcome: Outcome) -> Array | None:
        return self._by_count(outcome)[-1]  # no part of the rows can keep both groupings whole

    def score_rows(self, family: Family, fit: Fit, X: Array, outcome: Outcome) -> Array:
        rows = super().score_rows(family, fit, X, outcome)
        if outcome.absorbed is not None and family.has_intercept:
            rows[:, 0] = 0  # it is not reported, and its negative variance would call for a repair
        return rows

    def partial(self, rows: Array, outcome: Outcome) -> Any:
        first, second = np.asarray(outcome.groups, dtype=np.int64).T
        parts, counts = [], []
        for labels in (first, second, first * (second.max() + 1) + second):
            sums = UnitSums.of(labels, rows, np.asarray).result()
            parts.append(sums.T @ sums)
            counts.append(len(sums))
        if self.use_correction and outcome.status is None and min(counts) > 1:
            # `correction` applies the factor of the fewest clusters to the whole.
            factors = [count / (count - 1) for count in counts]
            parts = [part * f / max(factors) for part, f in zip(parts, factors, strict=True)]
        return parts, counts

    def finish(self, total: Any) -> Array:
        return _repair(*total[0])[0]

    def detail(self, total: Any) -> TwoWayFit:
        parts, (first, second, _) = total
        return TwoWayFit((first, second), _repair(*parts)[1])


def _repair(first: Array, second: Array, cells: Array) -> tuple[Array, bool]:
    """Return the two-way covariance, and whether any negative eigenvalue had to be set to zero.

    The eigenvalues are taken relative to the sum of the three parts, so that the columns' units and
    origins cannot matter. A coefficient whose own variance was not positive would be left with next
    to none, so it gets the larger of its one-way variances.
    """
    cov, whole = first + second - cells, first + second + cells
    scale = np.sqrt(np.diag(whole).clip(1e-300))
    sizes, axes = np.linalg.eigh(whole / np.outer(scale, scale))
    real = sizes > 1e-12 * sizes.max(initial=0)
    root = scale[:, None] * axes[:, real] * np.sqrt(sizes[real])
    whiten = axes[:, real] / np.sqrt(sizes[real]) / scale[:, None]
    values, vectors = np.linalg.eigh(whiten.T @ cov @ whiten)
    if values.min(initial=0) > -1e-8:
        return cov, False
    half = root @ vectors * np.sqrt(values.clip(0))
    repaired, lost = half @ half.T, np.flatnonzero(np.diag(cov) <= 0)
    one_way = np.maximum(np.diag(first), np.diag(second))
    repaired[lost, lost] = np.maximum(repaired[lost, lost], one_way[lost])
    return repaired, True
