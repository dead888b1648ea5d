"""Standardized data, as the stages of the selection see it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import InMemoryData, Outcome, RegressionData
from prosgpv.families.risk_sets import compared_sets
from prosgpv.sample import aliasing
from prosgpv.sample.matrix import Matrix
from prosgpv.sample.partitions import StandardizedPartitions

# A column whose mean is this many SDs from zero must be centred before it is multiplied.
FAR_FROM_ZERO = 1e3


@dataclass(frozen=True)
class StandardizedRows:
    """Rows, with the means and SDs that standardize their columns."""

    X: Matrix
    outcome: Outcome
    mean: Array
    sd: Array

    def columns(self, which: Array) -> Array:
        """Return a standardized copy of some columns."""
        Z = self.X.columns(which)
        Z -= self.mean[which]
        Z /= self.sd[which]
        return Z

    def block(self, columns: Array, family: Family) -> InMemoryData:
        """Return some standardized columns, after the family's intercept if it has one."""
        first = int(family.has_intercept)
        Z = np.empty((self.X.shape[0], first + len(columns)), order="F")
        Z[:, :first] = 1.0
        for which, values in self.X.blocks(columns):
            values -= self.mean[which]
            np.divide(values, self.sd[which], out=Z[:, first : first + len(which)])
            first += len(which)
        return InMemoryData(Z, self.outcome)

    @cached_property
    def compared_sets(self) -> Array | None:
        """For a Cox model, the sets of rows that are compared: strata, or periods of time."""
        return compared_sets(self.outcome)

    def within(self, columns: Array) -> Array:
        """Return standardized columns less their means in each compared set, if there are any."""
        Z, sets = self.columns(columns), self.compared_sets
        if sets is not None:
            sizes = np.maximum(np.bincount(sets), 1)
            for column in Z.T:
                column -= (np.bincount(sets, column) / sizes)[sets]
                if np.abs(column).max() < aliasing.TOLERANCE:
                    column[:] = 0.0  # only rounding error is left
        return Z

    def null_predictor(self, family: Family) -> Array:
        """Return the linear predictor of the model with no slopes, as a column."""
        data = self.block(no_columns(), family)
        return self.outcome.shift(data.X @ family.null_params(data))[:, None]

    def products(self, centred: Array) -> Array:
        """Return `centred @ Z` for rows that each sum to zero, without forming `Z`."""
        products = self.X.products(centred)
        products /= self.sd
        far = np.flatnonzero(np.abs(self.mean) > FAR_FROM_ZERO * self.sd)
        for which, values in self.X.blocks(far):
            products[:, which] = centred @ ((values - self.mean[which]) / self.sd[which])
        return products


class OriginalData(Protocol):
    """The data behind a sample whose outcome is hypothetical, and what only its rows can tell."""

    sample: "StandardizedSample"

    def robust(self, moved: "StandardizedSample", columns: Array, fit: Fit) -> Fit:
        """Give a fit to the hypothetical outcome its sandwich errors."""

    def sandwich_quality(self, columns: Array, hypothesis: Array) -> Array:
        """Return a hypothesis's effective degrees of freedom, and its sandwich's shrinkage."""


@dataclass(frozen=True)
class StandardizedSample:
    """Standardized data. Columns keep their positions in the design throughout.

    For a tall linear model and for partitions, `rows` is a few rows with the same weighted means
    and cross-products as the data. `observed` is the data itself, where it is at hand.
    """

    rows: StandardizedRows
    observed: StandardizedRows | StandardizedPartitions | None
    mean: Array
    sd: Array
    y_mean: float
    usable: Array
    kept: Array
    constant: Array
    aliased: Array = field(default_factory=no_columns)
    full_rank: bool = True  # whether the usable columns are known to be independent
    largest: int | None = None  # a size past which the criterion is known to have no minimum
    original: OriginalData | None = None

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return self.rows.outcome.nobs

    @property
    def wide(self) -> bool:
        """Whether there are as many usable columns as observations, or more."""
        return len(self.usable) >= self.nobs

    @property
    def remote(self) -> bool:
        """Whether the observations lie in partitions."""
        return isinstance(self.observed, StandardizedPartitions)

    @property
    def penalty(self) -> float:
        """What a lambda of 1 charges for a slope of 1, in units of the log-likelihood."""
        # glmnet standardizes with n where we use n - 1.
        return self.rows.outcome.total_mass * float(np.sqrt((self.nobs - 1) / self.nobs))

    @cached_property
    def unit_weights(self) -> Array:
        """A column that, multiplied into any standardized column, gives it length 1."""
        outcome = self.rows.outcome
        mass = outcome.w if outcome.mass is None else outcome.mass
        return np.sqrt(mass / outcome.total_mass * self.nobs / (self.nobs - 1))[:, None]

    @cached_property
    def cache(self) -> dict[bytes, Array]:
        """Room for what is worked out from some columns alone."""
        return {}

    @cached_property
    def copies(self) -> list["StandardizedSample"]:
        """A sample for each imputed copy, on the scales that they share."""
        rows = self.observed
        if not isinstance(rows, StandardizedRows) or rows.outcome.copy is None:
            return []
        found, count = [], rows.outcome.copy.max() + 1
        for k in range(count):
            which = np.flatnonzero(rows.outcome.copy == k)
            outcome = rows.outcome.take(which)
            trials = (np.asarray(outcome.counts) * count).round()
            outcome = outcome.changed(counts=None if (trials == 1).all() else trials, copy=None)
            one = replace(rows, X=rows.X.take(which), outcome=outcome)
            found.append(replace(self, rows=one, observed=one))
        return found

    def data(self, columns: Array, family: Family, by_row: bool = False) -> RegressionData:
        """Return columns to fit. Least squares needs the observations only if it goes `by_row`."""
        rows = self.rows if family.least_squares and not by_row else self.observed
        if rows is None:
            raise ValueError("This needs the rows, and those of a Dask DataFrame are not saved.")
        return rows.block(columns, family)

    def with_kept(self, columns: Array) -> Array:
        """Add the kept columns to some sorted ones."""
        return np.union1d(columns, self.kept) if len(self.kept) else columns

    def independent(self, columns: Array, first: Array | None = None) -> Array:
        """Drop from `columns` those that are combinations of kept (or `first`) or earlier ones."""
        if self.full_rank:
            return columns
        order = kept_first(columns, self.kept if first is None else first)
        return np.sort(np.delete(order, aliasing.dependent(self.rows.within(order))))

    def spanned(self, columns: Array, by: Array) -> dict[int, Array]:
        """Find those of some columns that are combinations of others, and what each is made of."""
        if self.full_rank and np.isin(by, self.usable).all():
            columns = np.setdiff1d(columns, self.usable)
        if not len(columns):
            return {}
        X, Y = np.c_[np.ones(self.rows.X.shape[0]), self.rows.within(by)], self.rows.within(columns)
        slopes = np.linalg.lstsq(X, Y, rcond=None)[0]
        exact = np.sqrt(np.mean((Y - X @ slopes) ** 2, axis=0)) < aliasing.TOLERANCE
        return {int(columns[k]): by[np.abs(slopes[1:, k]) > 1e-6] for k in np.flatnonzero(exact)}

    def require_room(self, columns: Array, select: str) -> None:
        """Raise if whole terms leave no residual degree of freedom."""
        if len(columns) > self.nobs - 2:
            raise ValueError(
                f"select={select!r} brings in {len(columns)} columns, too many for {self.nobs} "
                "rows. Merge rare levels, or use select='columns'."
            )

    def with_outcome(self, y: Array) -> "StandardizedSample":
        """Return a least-squares sample with another outcome for its rows, standardized again."""
        outcome = self.rows.outcome
        y = y - outcome.w @ y / outcome.w.sum()
        ratio = np.sqrt(outcome.w @ y**2 / (outcome.w @ outcome.y**2))
        outcome = replace(outcome, y=y / ratio, unit=outcome.unit * ratio)
        return replace(self, rows=replace(self.rows, outcome=outcome), observed=None)

    def split_aliased(self, columns: Array) -> tuple[Array, Array]:
        """Return the independent ones of `columns`, and the others."""
        independent = self.independent(columns)
        same = len(independent) == len(columns)
        return independent, no_columns() if same else np.setdiff1d(columns, independent)


def kept_first(columns: Array, kept: Array) -> Array:
    """Move the kept columns to the front, so that aliasing drops others before them."""
    if not len(kept):
        return columns
    return columns[np.argsort(~np.isin(columns, kept), kind="stable")]
