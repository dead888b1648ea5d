"""Standardized data, as the stages of the selection see it.

A standardized column is `z = (x - mean) / sd`. The whole matrix Z is never stored: its columns are
computed from the original ones when they are asked for. `standardize.py` makes these objects.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from prosgpv._errors import EstimationError, NotAvailable
from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit, with_intercept
from prosgpv.families.data import InMemoryData, Outcome, RegressionData, unstack
from prosgpv.families.risk_sets import compared_sets
from prosgpv.sample import aliasing
from prosgpv.sample.matrix import DenseMatrix, Matrix
from prosgpv.sample.moments import Moments
from prosgpv.sample.partitions import StandardizedPartitions

# A column whose mean is this many SDs from zero loses digits in a product unless it is centred.
FAR_FROM_ZERO = 1e3


@dataclass(frozen=True)
class StandardizedRows:
    """Rows, with the means and SDs that standardize their columns."""

    X: Matrix
    outcome: Outcome
    mean: Array
    sd: Array

    @classmethod
    def already_standardized(cls, Z: Array, outcome: Outcome) -> "StandardizedRows":
        """Wrap columns that need no further centring or scaling."""
        return cls(DenseMatrix([Z]), outcome, np.zeros(Z.shape[1]), np.ones(Z.shape[1]))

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
        """Return the part of some standardized columns that can affect the likelihood.

        That is all of them, except in a Cox model with `compared_sets`. Each set's baseline hazard
        absorbs a constant, so there the columns are centred within the sets.
        """
        Z, sets = self.columns(columns), self.compared_sets
        if sets is None:
            return Z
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
        """Return `centred @ Z` without forming `Z`. Each row of `centred` must sum to zero."""
        # The columns' means then drop out of the product.
        products = self.X.products(centred)
        products /= self.sd
        far = np.flatnonzero(np.abs(self.mean) > FAR_FROM_ZERO * self.sd)
        for which, values in self.X.blocks(far):
            products[:, which] = centred @ ((values - self.mean[which]) / self.sd[which])
        return products


class RealData(Protocol):
    """The real data behind a sample whose outcome is hypothetical.

    Selective intervals repeat the selection on such samples. They have no real rows, so whatever
    needs rows is asked of this. `inference/selective/fixed_sandwich.py` implements it.
    """

    sample: "StandardizedSample"

    def robust(self, moved: "StandardizedSample", columns: Array, fit: Fit) -> Fit:
        """Give a fit to the hypothetical outcome its sandwich errors."""

    def quality(self, columns: Array, hypothesis: Array) -> Array:
        """Return a hypothesis's effective degrees of freedom, and its sandwich's shrinkage."""


@dataclass(frozen=True)
class StandardizedSample:
    """Standardized data, and which of its columns can be used.

    A set of columns is always a sorted array of their positions in the design.

    The data is `observed`: rows in memory, Dask's partitions, or None if it is not at hand.

    `working` is what the lasso and least squares compute with, and is always in memory. Often it is
    `observed` itself. For a linear model with more rows than columns, and for partitions, it is a
    few artificial rows that have the data's weighted means and cross-products.
    """

    working: StandardizedRows
    observed: StandardizedRows | StandardizedPartitions | None
    mean: Array  # of each column, on the original scale
    sd: Array
    y_mean: float  # what was subtracted from the outcome: 0, except for least squares
    usable: Array  # the columns that can be selected: neither `constant` nor `aliased`
    kept: Array  # the usable ones that the option `keep` forces into every model
    constant: Array
    aliased: Array = field(default_factory=no_columns)  # known to be combinations of others
    full_rank: bool = True  # whether the usable columns are known to be independent
    has_every_level: bool = False  # whether factors have an indicator for the reference level too
    largest: int | None = None  # a model size past which the lasso's path need not be solved
    real: RealData | None = None  # given if the outcome is hypothetical, and so not `observed`
    moments: Moments | None = None  # unscaled sums, from which a tall fit guesses its start
    # With random effects, one of these two is given; see `mixed.py`.
    unwhitened: "StandardizedSample | None" = None
    informative: Array | None = None
    unpenalized: Array = field(default_factory=no_columns)  # screened, but sure to be candidates

    @property
    def outcome(self) -> Outcome:
        """That of the `working` rows. Its totals, such as `nobs`, are the data's."""
        return self.working.outcome

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return self.outcome.nobs

    def residual_df(self, coefficients: Any) -> Any:
        """Return the degrees of freedom that so many coefficients leave. Count any intercept."""
        return self.outcome.residual_df(coefficients)

    @property
    def room(self) -> int:
        """The most slopes that leave a degree of freedom, beside an intercept."""
        return self.residual_df(2)

    @property
    def wide(self) -> bool:
        """Whether there are as many usable columns as observations, or more."""
        return len(self.usable) >= self.free

    @property
    def free(self) -> int:
        """The number of observations, less those that absorbed effects use up."""
        return self.residual_df(0)

    @property
    def is_absorbed(self) -> bool:
        """Whether the columns are taken within the groups of the option `absorb`."""
        return self.observed is not None and self.observed.outcome.absorbed is not None

    @property
    def has_random_effects(self) -> bool:
        """Whether the rows are those of a mixed model, and have not been whitened."""
        return self.outcome.random_design is not None

    def penalty_factors(self, columns: Array) -> Array:
        """Return what the lasso's penalty is multiplied by: 0 if a column is kept, and mostly 1."""
        factors = np.ones(len(columns)) if self.informative is None else self.informative[columns]
        factors[np.searchsorted(columns, self.kept)] = 0
        return factors

    def for_final_model(self) -> "StandardizedSample":
        """Return the sample itself or, if it is whitened, the rows as they were before."""
        if self.unwhitened is None:
            return self
        return replace(
            self.unwhitened, usable=self.usable, kept=self.kept, full_rank=self.full_rank
        )

    @property
    def is_partitioned(self) -> bool:
        """Whether the observations lie in partitions."""
        return isinstance(self.observed, StandardizedPartitions)

    @property
    def penalty(self) -> float:
        """The factor c in the lasso's objective, `deviance / 2 + c * lambda * sum(abs(slopes))`."""
        # glmnet standardizes with n where we use n - 1.
        return self.outcome.total_mass * float(np.sqrt((self.nobs - 1) / self.nobs))

    @cached_property
    def root_weights(self) -> Array:
        """Root weights u, as a column, such that `(u * Z).T @ (u * Z)` is Z's correlations."""
        outcome = self.outcome
        mass = outcome.w if outcome.mass is None else outcome.mass
        return np.sqrt(mass / outcome.total_mass * self.nobs / (self.nobs - 1))[:, None]

    @cached_property
    def cache(self) -> dict[bytes, Array]:
        """Results that depend only on a set of columns, by the bytes of their positions."""
        return {}

    @cached_property
    def copies(self) -> list["StandardizedSample"]:
        """A sample for each imputed copy, if any, standardized by the copies' common scales."""
        rows = self.observed
        if not isinstance(rows, StandardizedRows) or rows.outcome.copy is None:
            return []
        copies = (
            replace(rows, X=rows.X.take(at), outcome=own) for at, own in unstack(rows.outcome)
        )
        return [replace(self, working=one, observed=one) for one in copies]

    def data(self, columns: Array, family: Family, by_row: bool = False) -> RegressionData:
        """Return columns for a family to fit.

        Least squares gets `working`, which may be artificial. Ask for `by_row` to get the real ones
        in every family, as a sandwich needs.
        """
        rows = self.working if family.solver.least_squares and not by_row else self.observed
        if rows is None:
            raise NotAvailable(
                "This needs the rows of the data, and those of a Dask DataFrame are not saved "
                "with the results. Fit the model again."
            )
        return rows.block(columns, family)

    def takes_passes(self, family: Family) -> bool:
        """Tell whether each fit of this family needs rows that are not in memory."""
        return not (family.solver.least_squares or isinstance(self.observed, StandardizedRows))

    def null_deviance(self, family: Family) -> float:
        """Return the deviance of the model with no slopes."""
        outcome = self.outcome
        if family.solver.least_squares:  # the outcome is centred
            return float(outcome.w @ outcome.y**2)
        return float(family.deviance(self.working.null_predictor(family), outcome)[0])

    def with_kept(self, columns: Array) -> Array:
        """Add the kept columns to some sorted ones."""
        return np.union1d(columns, self.kept) if len(self.kept) else columns

    def independent(self, columns: Array, first: Array | None = None) -> Array:
        """Drop the columns that are linear combinations of earlier ones.

        The columns in `first`, by default the kept ones, count as the earliest.
        """
        if self.full_rank:
            return columns
        order = kept_first(columns, self.kept if first is None else first)
        return np.sort(np.delete(order, aliasing.dependent(self.working.within(order))))

    def spanned(self, columns: Array, by: Array) -> dict[int, Array]:
        """Find which `columns` are combinations of those in `by`, and their slopes on those."""
        if self.full_rank and np.isin(by, self.usable).all():
            columns = np.setdiff1d(columns, self.usable)
        if not len(columns):
            return {}
        X, Y = with_intercept(self.working.within(by)), self.working.within(columns)
        slopes = np.linalg.lstsq(X, Y, rcond=None)[0]
        exact = np.sqrt(np.mean((Y - X @ slopes) ** 2, axis=0)) < aliasing.TOLERANCE
        return {int(columns[k]): slopes[1:, k] for k in np.flatnonzero(exact)}

    def require_room(self, columns: Array, select: str) -> None:
        """Raise if whole terms leave no residual degree of freedom."""
        if len(columns) > self.room:
            raise EstimationError(
                f"select={select!r} brings in {len(columns)} columns, too many for {self.nobs} "
                "rows. Merge rare levels, or use select='columns'."
            )

    def with_outcome(self, y: Array) -> "StandardizedSample":
        """Return a least-squares sample with another outcome for its rows, standardized again."""
        outcome = self.outcome
        y = y - outcome.w @ y / outcome.w.sum()
        ratio = np.sqrt(outcome.w @ y**2 / (outcome.w @ outcome.y**2))
        outcome = replace(outcome, y=y / ratio, unit=outcome.unit * ratio)
        return replace(self, working=replace(self.working, outcome=outcome), observed=None)

    def reweighted(self, factor: float) -> "StandardizedSample":
        """Return the sample with all its weights multiplied by one factor."""
        rows = replace(self.working, outcome=self.outcome.reweighted(factor))
        observed = rows if self.observed is self.working else self.observed
        if isinstance(observed, StandardizedPartitions):
            outcome, weight = observed.outcome.reweighted(factor), observed.weight * factor
            observed = replace(observed, outcome=outcome, weight=weight)
        return replace(self, working=rows, observed=observed)

    def split_aliased(self, columns: Array) -> tuple[Array, Array]:
        """Return the independent ones of `columns`, and the others."""
        independent = self.independent(columns)
        if len(independent) == len(columns):
            return independent, no_columns()
        return independent, np.setdiff1d(columns, independent)


def kept_first(columns: Array, kept: Array) -> Array:
    """Move the kept columns to the front, so that aliasing drops others before them."""
    if not len(kept):
        return columns
    return columns[np.argsort(~np.isin(columns, kept), kind="stable")]


def is_indicator(mean: Array, sd: Array, nobs: int) -> Array:
    """Mark the columns that seem to hold only 0 and 1, by their variance of `mean * (1 - mean)`."""
    return np.isclose(sd**2 * (nobs - 1) / nobs, mean * (1 - mean), rtol=1e-9, atol=0)
