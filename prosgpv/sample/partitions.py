"""Rows that stay in their partitions, and are visited once for each sum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome, Work
from prosgpv.sample.moments import Moments

# Given columns, work on a partition's values of them, and a last step: the total.
Visit = Callable[[Array, Work, Callable[[Any], Any] | None], Any]


@dataclass(frozen=True)
class Partitions:
    """What one pass found, and how to make another.

    `ends` holds each column's least and greatest value. `offset`, if there is one, is the
    constant that gives the same total exposure.
    """

    moments: Moments
    ends: Array
    offset: float | None
    visit: Visit


@dataclass(frozen=True)
class StandardizedPartitions:
    """Partitions, with the means and SDs that standardize them."""

    partitions: Partitions
    mean: Array
    sd: Array
    outcome: Outcome  # a stand-in
    y_mean: float | None  # given for least squares, whose outcome is standardized too

    def block(self, columns: Array, family: Family) -> "PartitionedData":
        """Return some standardized columns."""
        return PartitionedData(self, columns)


@dataclass(frozen=True)
class PartitionedData:
    """`RegressionData` in partitions. Every family that sums over rows has an intercept."""

    remote: StandardizedPartitions
    columns: Array

    @property
    def outcome(self) -> Outcome:
        return self.remote.outcome

    @property
    def width(self) -> int:
        return len(self.columns) + 1

    def total(self, work: Work, finish: Callable[[Any], Any] | None = None) -> Any:
        remote, which = self.remote, self.columns
        scales = remote.mean[which], remote.sd[which], remote.y_mean, remote.outcome.unit
        return remote.partitions.visit(which, partial(_standardized, work, *scales), finish)

    def predictor_change(self, step: Array) -> float:
        remote, which = self.remote, self.columns
        far = np.abs(remote.partitions.ends[:, which] - remote.mean[which]).max(axis=0)
        return float(np.linalg.norm(step * np.r_[1.0, far / remote.sd[which]]))


def _standardized(
    work: Work,
    mean: Array,
    sd: Array,
    y_mean: float | None,
    unit: float,
    X: Array,
    outcome: Outcome,
) -> Any:
    Z = np.ones((len(X), X.shape[1] + 1), order="F")
    np.subtract(X, mean, out=Z[:, 1:])
    Z[:, 1:] /= sd
    if y_mean is not None:
        y = outcome.y - outcome.shift(np.full(len(X), y_mean))
        outcome = replace(outcome, y=y / unit, offset=None, unit=unit)
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may overshoot
        return work(Z, outcome)
