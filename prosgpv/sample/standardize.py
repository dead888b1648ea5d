"""Step one: standardize the data, and set aside the columns that cannot be used."""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome
from prosgpv.sample import aliasing
from prosgpv.sample.matrix import BLOCK_CELLS, DenseMatrix, Matrix, SparseMatrix, probe
from prosgpv.sample.moments import Moments, reduce_rows
from prosgpv.sample.partitions import Partitions, StandardizedPartitions
from prosgpv.sample.problem import UnscaledRows, require_rows
from prosgpv.sample.sample import StandardizedRows, StandardizedSample, kept_first

# Sparse data with more columns than this gets no dense table of cross-products.
_MOST_SPARSE_PRODUCTS = 2000


class OutcomeError(ValueError):
    """The outcome cannot be modelled. The message goes on from "The outcome ... : "."""


def standardize(
    data: UnscaledRows | Moments | Partitions, family: Family, keep: Array, width: int | None = None
) -> StandardizedSample:
    """Standardize rows, or what they were reduced to. Only the first `width` columns are usable."""
    if isinstance(data, Moments):
        return _from_moments(data, None, family, keep, width)
    if isinstance(data, Partitions):
        return _from_partitions(data, family, keep, width)
    require_rows(data.outcome.nobs)
    _check(family, data.outcome)
    data = data.joined()
    if family.least_squares and data.outcome.offset is not None:
        y = data.outcome.y - data.outcome.offset
        data = UnscaledRows(data.X, replace(data.outcome, y=y, offset=None))
    n, outcome = data.outcome.nobs, data.outcome
    most = min(n - 1, _MOST_SPARSE_PRODUCTS) if isinstance(data.X, SparseMatrix) else n - 1
    if data.X.shape[1] <= most:
        moments = replace(reduce_rows(data.X, outcome.y, outcome.mass), nobs=n)
        sample = _from_moments(moments, data, family, keep, width)
    else:
        sample = _from_wide_rows(data, family, keep, width)
    if outcome.copy is not None:
        sample = _without_constant_in_a_copy(sample)
    if sample.rows.compared_sets is not None:
        sample = _without(sample, _constant_within_risk_sets(sample), full_rank=False)
    elif not sample.full_rank and len(sample.usable) <= most:
        sample = _without(sample, sample.split_aliased(sample.usable)[1], full_rank=True)
    if sample.full_rank or not len(sample.kept):
        return sample
    # Other aliased columns are found among the candidates, but kept ones must be settled now.
    return _without(sample, sample.split_aliased(sample.kept)[1], full_rank=False)


def _check(family: Family, outcome: Outcome) -> None:
    try:
        family.check(outcome)
    except ValueError as error:
        raise OutcomeError(str(error)) from None


def _without(sample: StandardizedSample, aliased: Array, full_rank: bool) -> StandardizedSample:
    usable, kept = np.setdiff1d(sample.usable, aliased), np.setdiff1d(sample.kept, aliased)
    aliased = np.union1d(sample.aliased, aliased)
    return replace(sample, usable=usable, kept=kept, aliased=aliased, full_rank=full_rank)


def _without_constant_in_a_copy(sample: StandardizedSample) -> StandardizedSample:
    flat = np.zeros(len(sample.sd), dtype=bool)
    for copy in sample.copies:
        for which, values in copy.rows.X.blocks():
            flat[which] |= np.ptp(values, axis=0) == 0
    usable, kept = sample.usable[~flat[sample.usable]], sample.kept[~flat[sample.kept]]
    constant = np.union1d(sample.constant, np.flatnonzero(flat))
    return replace(sample, usable=usable, kept=kept, constant=constant)


def _constant_within_risk_sets(sample: StandardizedSample) -> Array:
    parts = np.array_split(
        sample.usable, 1 + len(sample.usable) * sample.rows.X.shape[0] // BLOCK_CELLS
    )
    varies = np.concatenate([sample.rows.within(part).any(axis=0) for part in parts])
    return sample.usable[~varies]


def _from_partitions(
    data: Partitions, family: Family, keep: Array, width: int | None
) -> StandardizedSample:
    moments = data.moments
    sample = _from_moments(moments, None, family, keep, width)
    spread = np.linalg.norm(moments.factor[1:, -1]) / np.sqrt(moments.total_weight)
    y, weights = (
        moments.mean[-1] + np.array([-spread, spread]),
        np.full(2, moments.total_weight / 2),
    )
    offset = None if data.offset is None else np.full(2, data.offset)
    outcome = Outcome(y, moments.nobs, None, weights, offset, unit=sample.rows.outcome.unit)
    _check(family, outcome)
    y_mean = sample.y_mean if family.least_squares else None
    return replace(
        sample, observed=StandardizedPartitions(data, sample.mean, sample.sd, outcome, y_mean)
    )


def _from_moments(
    moments: Moments, data: UnscaledRows | None, family: Family, keep: Array, width: int | None
) -> StandardizedSample:
    n, total = moments.nobs, moments.total_weight
    require_rows(n)
    centred, mean = moments.factor[1:, 1:], moments.mean
    with np.errstate(over="ignore"):
        sd = np.sqrt((centred**2).sum(axis=0) * (n / (n - 1) / total))
    y_mean, y_sd = _outcome_scale(mean[-1], sd[-1], family)
    mean, sd, constant = _column_scales(mean[:-1], sd[:-1])
    order = kept_first(np.flatnonzero(~constant[:width]), keep)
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
        rows = StandardizedRows(DenseMatrix([both[:, :-1]]), outcome, 0 * sd, np.ones(len(sd)))
    kept = np.intersect1d(keep, usable) if len(keep) else keep
    return StandardizedSample(
        rows, observed, mean, sd, y_mean, usable, kept, np.flatnonzero(constant), aliased
    )


def _from_wide_rows(
    data: UnscaledRows, family: Family, keep: Array, width: int | None
) -> StandardizedSample:
    outcome, mass = data.outcome, data.outcome.mass
    share = (outcome.w if mass is None else mass) / outcome.total_mass
    y_mean, y_sd, _ = _column_moments(DenseMatrix([outcome.y[:, None]]), share, outcome.nobs)
    centre, unit = _outcome_scale(y_mean[0], y_sd[0], family)
    mean, sd, product = _column_moments(data.X, share, outcome.nobs)
    mean, sd, constant = _column_scales(mean, sd)
    usable = ~constant[:width]
    order = kept_first(np.flatnonzero(usable), keep)
    aliased = aliasing.duplicates(data.X, mean, sd, order, np.abs(product) / sd)
    usable[aliased] = False
    rows = _observed(data, mean, sd, centre, unit)
    columns = np.flatnonzero(usable), keep[usable[keep]], np.flatnonzero(constant), aliased
    return StandardizedSample(rows, rows, mean, sd, centre, *columns, full_rank=False)


def _column_moments(X: Matrix, share: Array, nobs: int) -> tuple[Array, Array, Array]:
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
        variance = np.maximum(squares - sums[0] ** 2, 0) * nobs / (nobs - 1)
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


def _observed(
    data: UnscaledRows, mean: Array, sd: Array, y_mean: float, y_sd: float
) -> StandardizedRows:
    outcome = data.outcome
    log_weight = 0.0 if outcome.weights is None else float(np.log(outcome.weights).sum())
    outcome = replace(outcome, y=(outcome.y - y_mean) / y_sd, unit=y_sd, log_weight=log_weight)
    return StandardizedRows(data.X, outcome, mean, sd)
