"""The rows of a Dask DataFrame, as the families see them.

The rows stay in their partitions. A family asks for a sum over them, such as a score, and each such
sum is one pass: every partition is read, standardized and worked on, and the answers are added.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome, Work
from prosgpv.sample.moments import Moments

# Takes the columns to read, the work to do on each partition, and what to do with the total.
Visit = Callable[[Array, Work, Callable[[Any], Any] | None], Any]


@dataclass(frozen=True)
class Partitions:
    """What one pass found, and how to make another.

    `ends` holds each column's least and greatest value. `offset`, if there is one, is the
    constant that gives the same total exposure. `distributions` makes a pass to summarize the
    variables of some design columns. `visit_variables` is like `visit`, but also hands over some
    variables by name; see `PartitionReader`.
    """

    moments: Moments
    ends: Array
    offset: float | None
    visit: Visit
    distributions: Callable[[Array], Any]
    visit_variables: Callable[..., Any]


@dataclass(frozen=True)
class StandardizedPartitions:
    """Partitions, with the means and SDs that standardize them."""

    partitions: Partitions
    mean: Array
    sd: Array
    outcome: Outcome  # two made-up rows with the outcome's mean, variance and total weight
    y_mean: float | None  # given for least squares, whose outcome is standardized too
    weight: float = 1.0  # a factor for all the rows' weights

    def block(self, columns: Array, family: Family) -> "PartitionedData":
        """Return some standardized columns."""
        return PartitionedData(self, columns)


@dataclass(frozen=True)
class PartitionedData:
    """`RegressionData` in partitions. Every family that sums over rows has an intercept."""

    source: StandardizedPartitions
    columns: Array

    @property
    def outcome(self) -> Outcome:
        return self.source.outcome

    @property
    def width(self) -> int:
        return len(self.columns) + 1

    def total(self, work: Work, finish: Callable[[Any], Any] | None = None) -> Any:
        source, which = self.source, self.columns
        scales = source.mean[which], source.sd[which], source.y_mean, source.outcome.unit
        standardized = partial(_standardized, work, *scales, source.weight)
        return source.partitions.visit(which, standardized, finish)

    def predictor_change(self, step: Array) -> float:
        source, which = self.source, self.columns
        # No pass is made: each column's farthest value stands for all its rows.
        far = np.abs(source.partitions.ends[:, which] - source.mean[which]).max(axis=0)
        return float(np.linalg.norm(step * np.r_[1.0, far / source.sd[which]]))


def _standardized(
    work: Work,
    mean: Array,
    sd: Array,
    y_mean: float | None,
    unit: float,
    weight: float,
    X: Array,
    outcome: Outcome,
) -> Any:
    Z = np.ones((len(X), X.shape[1] + 1), order="F")
    np.subtract(X, mean, out=Z[:, 1:])
    Z[:, 1:] /= sd
    if y_mean is not None:
        y = outcome.y - outcome.shift(np.full(len(X), y_mean))
        outcome = replace(outcome, y=y / unit, offset=None, unit=unit)
    if weight != 1:
        outcome = outcome.reweighted(weight)
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may overshoot
        return work(Z, outcome)
