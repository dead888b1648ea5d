"""Step one: standardize the data, and set aside the columns that cannot be used."""

from dataclasses import dataclass, field, replace

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Outcome
from prosgpv.sample import aliasing
from prosgpv.sample.matrix import DenseMatrix, Matrix, SparseMatrix, probe
from prosgpv.sample.moments import Moments, reduce_rows
from prosgpv.sample.problem import Rows, require_rows

# Sparse data with more columns than this gets no dense table of cross-products.
_MOST_SPARSE_PRODUCTS = 2000


class OutcomeError(ValueError):
    """The outcome cannot be modelled. The message goes on from "The outcome ... : "."""


@dataclass(frozen=True)
class Standardized:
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

    def products(self, centred: Array) -> Array:
        """Return `centred @ Z` for rows that each sum to zero, without forming `Z`."""
        products = self.X.products(centred)
        products /= self.sd
        far = np.flatnonzero(np.abs(self.mean) > 1e3 * self.sd)
        for which, values in self.X.blocks(far):
            products[:, which] = centred @ ((values - self.mean[which]) / self.sd[which])
        return products


@dataclass(frozen=True)
class Sample:
    """Standardized data. Columns keep their positions in the design throughout.

    `rows` is what fits run on: for a tall linear model, a few rows with the same weighted means
    and cross-products as the data. `observed` is the data itself, where it is at hand.
    """

    rows: Standardized
    observed: Standardized | None
    mean: Array
    sd: Array
    y_mean: float
    usable: Array
    kept: Array
    constant: Array
    aliased: Array = field(default_factory=no_columns)
    full_rank: bool = True  # whether the usable columns are known to be independent

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return self.rows.outcome.nobs

    @property
    def wide(self) -> bool:
        """Whether there are as many usable columns as observations, or more."""
        return len(self.usable) >= self.nobs

    def independent(self, columns: Array) -> Array:
        """Drop from `columns` those that are combinations of kept or earlier ones."""
        if self.full_rank:
            return columns
        order = kept_first(columns, self.kept)
        return np.sort(np.delete(order, aliasing.dependent(self.rows.columns(order))))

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


def standardize(data: Rows | Moments, family: Family, keep: Array) -> Sample:
    """Standardize rows, or the moments that they were reduced to."""
    if isinstance(data, Moments):
        return _from_moments(data, None, family, keep)
    n, p = data.X.shape
    require_rows(n)
    try:
        family.check(data.outcome)
    except ValueError as error:
        raise OutcomeError(str(error)) from None
    if family.least_squares and data.outcome.offset is not None:
        y = data.outcome.y - data.outcome.offset
        data = Rows(data.X, replace(data.outcome, y=y, offset=None))
    most = min(n - 1, _MOST_SPARSE_PRODUCTS) if isinstance(data.X, SparseMatrix) else n - 1
    if p <= most:
        moments = reduce_rows(data.X, data.outcome.y, data.outcome.weights)
        return _from_moments(moments, data, family, keep)
    sample = _from_wide_rows(data, family, keep)
    if len(sample.usable) > most:
        return sample
    usable = sample.independent(sample.usable)
    aliased = np.union1d(sample.aliased, np.setdiff1d(sample.usable, usable))
    kept = np.intersect1d(keep, usable)
    return replace(sample, usable=usable, kept=kept, aliased=aliased, full_rank=True)


def _from_moments(moments: Moments, data: Rows | None, family: Family, keep: Array) -> Sample:
    n, total = moments.nobs, moments.total_weight
    require_rows(n)
    centred, mean = moments.factor[1:, 1:], moments.mean
    with np.errstate(over="ignore"):
        sd = np.linalg.norm(centred, axis=0) * np.sqrt(n / (n - 1) / total)
    y_mean, y_sd = _outcome_scale(mean[-1], sd[-1], family)
    mean, sd, constant = _column_scales(mean[:-1], sd[:-1])
    order = kept_first(np.flatnonzero(~constant), keep)
    found = aliasing.dependent(centred[:, order])
    usable, aliased = np.sort(np.delete(order, found)), np.sort(order[found])

    observed = None if data is None else _observed(data, mean, sd, y_mean, y_sd)
    if observed is not None and not family.least_squares:
        rows = observed
    else:
        # [R; -R] has mean zero and the data's cross-products, so every fit to it is the same.
        half = centred / np.append(sd, y_sd) * np.sqrt(len(centred) / total)
        both = np.vstack([half, -half])
        weights = np.full(len(both), total / len(both))
        outcome = Outcome(both[:, -1], n, None, weights, unit=y_sd, log_weight=moments.log_weight)
        rows = Standardized(DenseMatrix([both[:, :-1]]), outcome, 0 * sd, np.ones(len(sd)))
    kept = np.intersect1d(keep, usable) if len(keep) else keep
    return Sample(rows, observed, mean, sd, y_mean, usable, kept, np.flatnonzero(constant), aliased)


def _from_wide_rows(data: Rows, family: Family, keep: Array) -> Sample:
    share = data.outcome.w / data.outcome.w.sum()
    y_mean, y_sd, _ = _column_moments(DenseMatrix([data.outcome.y[:, None]]), share)
    centre, unit = _outcome_scale(y_mean[0], y_sd[0], family)
    mean, sd, product = _column_moments(data.X, share)
    mean, sd, constant = _column_scales(mean, sd)
    order = kept_first(np.flatnonzero(~constant), keep)
    aliased = aliasing.duplicates(data.X, mean, sd, order, np.abs(product) / sd)
    usable = ~constant
    usable[aliased] = False
    rows = _observed(data, mean, sd, centre, unit)
    columns = np.flatnonzero(usable), keep[usable[keep]], np.flatnonzero(constant), aliased
    return Sample(rows, rows, mean, sd, centre, *columns, full_rank=False)


def _column_moments(X: Matrix, share: Array) -> tuple[Array, Array, Array]:
    """Return each column's mean, SD and product with a fixed centred unit vector."""
    n, p = X.shape
    direction = probe(n) - probe(n).mean()
    vectors = np.vstack([share, direction / np.linalg.norm(direction)])
    origin, sums, squares, dense = np.zeros(p), np.empty((2, p)), np.empty(p), None
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(X, SparseMatrix):
            sums, squares = X.products(vectors), X.values.power(2).T @ share
            dense = np.flatnonzero(sums[0] ** 2 > 0.99 * squares)
        for which, values in X.blocks(dense):
            origin[which] = values[0]
            shifted = values - origin[which]
            sums[:, which] = vectors @ shifted
            squares[which] = share @ np.square(shifted, out=shifted)
        variance = np.maximum(squares - sums[0] ** 2, 0) * n / (n - 1)
    return origin + sums[0], np.sqrt(variance), sums[1]


def _column_scales(mean: Array, sd: Array) -> tuple[Array, Array, Array]:
    if not np.isfinite(sd).all():
        raise ValueError(
            f"Design column number {np.isfinite(sd).argmin() + 1} has values too large to square. "
            "Give it in larger units."
        )
    constant = aliasing.is_constant(mean, sd)
    return mean, np.where(constant, 1.0, sd), constant


def _outcome_scale(mean: Array, sd: Array, family: Family) -> tuple[float, float]:
    if not family.least_squares:
        return 0.0, 1.0
    if not np.isfinite(sd):
        raise OutcomeError("it has values too large to square. Give it in larger units.")
    if aliasing.is_constant(mean, sd):
        raise OutcomeError(
            f"it is constant ({mean:g}) in the rows used; there is nothing to explain."
        )
    return float(mean), float(sd)


def _observed(data: Rows, mean: Array, sd: Array, y_mean: float, y_sd: float) -> Standardized:
    outcome = data.outcome
    log_weight = 0.0 if outcome.weights is None else float(np.log(outcome.weights).sum())
    outcome = replace(outcome, y=(outcome.y - y_mean) / y_sd, unit=y_sd, log_weight=log_weight)
    return Standardized(data.X, outcome, mean, sd)
