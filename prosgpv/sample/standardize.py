"""Step 1 of the method: standardize the data, and set aside the columns that cannot be used.

Each column gets a weighted mean of 0 and an SD of 1, with n - 1 as the divisor. For least squares
the outcome does too, after its offset is subtracted. Constant columns are set aside.

So are aliased ones. With fewer columns than rows, the cross-products show all of them. With more,
some columns are always combinations of others, so only exact duplicates are set aside here, and
the rest are looked for among the candidates.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._errors import EstimationError, OutcomeError
from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome
from prosgpv.families.mixed.groups import Groups
from prosgpv.sample import aliasing
from prosgpv.sample.matrix import BLOCK_CELLS, DenseMatrix, Matrix, SparseMatrix
from prosgpv.sample.moments import Moments, reduce_rows
from prosgpv.sample.partitions import Partitions, StandardizedPartitions
from prosgpv.sample.problem import UnscaledRows, require_rows
from prosgpv.sample.sample import StandardizedRows, StandardizedSample, kept_first
from prosgpv.sample.within import within_groups

# Sparse data with more columns than this gets no dense table of cross-products.
_MOST_SPARSE_PRODUCTS = 2000


def standardize(
    data: UnscaledRows | Moments | Partitions, family: Family, keep: Array, withheld: Any = ()
) -> StandardizedSample:
    """Standardize rows, or what they were reduced to. The `withheld` columns are not usable."""
    if isinstance(data, Moments):
        return _from_moments(data, None, family, keep, withheld)
    if isinstance(data, Partitions):
        return _from_partitions(data, family, keep, withheld)
    return _from_rows(data, family, keep, withheld)


def reduce_partition(X: Matrix, outcome: Outcome, family: Family) -> tuple[Moments, Array]:
    """Return the moments of some rows, and each column's least and greatest value."""
    y, extremes = family.solver.with_offset(outcome, outcome.offset).y, np.zeros((2, X.shape[1]))
    if not family.solver.least_squares:  # they bound how far a Newton step moves any row
        for which, values in X.blocks():
            extremes[:, which] = values.min(axis=0), values.max(axis=0)
    return replace(reduce_rows(X, y, outcome.mass), nobs=outcome.nobs), extremes


def _from_rows(
    data: UnscaledRows, family: Family, keep: Array, withheld: Any
) -> StandardizedSample:
    require_rows(data.outcome.nobs)
    family.check(data.outcome)
    data = data.joined()
    if data.outcome.offset is not None:
        data = UnscaledRows(data.X, family.solver.with_offset(data.outcome, data.outcome.offset))
    if data.outcome.absorbed is not None:
        data = within_groups(data, family)

    n, outcome = data.outcome.nobs, data.outcome
    most_columns = outcome.residual_df(1)  # for which cross-products are formed
    if isinstance(data.X, SparseMatrix):
        most_columns = min(most_columns, _MOST_SPARSE_PRODUCTS)
    if _is_wide_between_groups(data):
        most_columns = 0
    if data.X.shape[1] <= most_columns:
        moments = replace(reduce_rows(data.X, outcome.y, outcome.mass), nobs=n)
        sample = _from_moments(moments, data, family, keep, withheld)
    else:
        sample = _from_wide_rows(data, family, keep, withheld)

    if outcome.copy is not None:
        sample = _without_constant_in_a_copy(sample)
    if sample.working.compared_sets is not None:
        # Columns that are independent overall may not be so within a Cox model's strata.
        sample = _without(sample, _constant_within_risk_sets(sample), full_rank=False)
    elif not sample.full_rank and len(sample.usable) <= most_columns:
        # Wide data has lost enough columns for the rest to be checked after all.
        sample = _without(sample, sample.split_aliased(sample.usable)[1], full_rank=True)
    if sample.full_rank or not len(sample.kept):
        return sample
    # Other aliased columns are found among the candidates, but kept ones must be settled now.
    return _without(sample, sample.split_aliased(sample.kept)[1], full_rank=False)


def _is_wide_between_groups(data: UnscaledRows) -> bool:
    """Tell whether a mixed model has as many columns that are constant within groups as groups.

    Those are then combinations of each other, as any wide data's are, and none is at fault.
    """
    if data.outcome.random_design is None:
        return False
    for groups in map(Groups, np.asarray(data.outcome.random_groups).T):
        between = (groups.are_constant(X).sum() for _, X in data.X.blocks())
        if groups.count <= data.X.shape[1] and groups.count <= sum(between):
            return True
    return False


def _without(sample: StandardizedSample, aliased: Array, full_rank: bool) -> StandardizedSample:
    """Set aside more aliased columns."""
    usable, kept = np.setdiff1d(sample.usable, aliased), np.setdiff1d(sample.kept, aliased)
    aliased = np.union1d(sample.aliased, aliased)
    return replace(sample, usable=usable, kept=kept, aliased=aliased, full_rank=full_rank)


def _without_constant_in_a_copy(sample: StandardizedSample) -> StandardizedSample:
    """Set aside the columns that are constant in any imputed copy, since each is fitted alone."""
    flat = np.zeros(len(sample.sd), dtype=bool)
    for copy in sample.copies:
        for which, values in copy.working.X.blocks():
            flat[which] |= np.ptp(values, axis=0) == 0
    usable, kept = sample.usable[~flat[sample.usable]], sample.kept[~flat[sample.kept]]
    constant = np.union1d(sample.constant, np.flatnonzero(flat))
    return replace(sample, usable=usable, kept=kept, constant=constant)


def _constant_within_risk_sets(sample: StandardizedSample) -> Array:
    cells = len(sample.usable) * sample.working.X.shape[0]
    parts = np.array_split(sample.usable, 1 + cells // BLOCK_CELLS)
    varies = np.concatenate([sample.working.within(part).any(axis=0) for part in parts])
    return sample.usable[~varies]


def _from_partitions(
    data: Partitions, family: Family, keep: Array, withheld: Any
) -> StandardizedSample:
    moments = data.moments
    sample = _from_moments(moments, None, family, keep, withheld)
    # The outcome's stand-in is two rows with its mean, SD and total weight.
    y_sd = np.linalg.norm(moments.factor[1:, -1]) / np.sqrt(moments.total_weight)
    y = moments.mean[-1] + np.array([-y_sd, y_sd])
    weights = np.full(2, moments.total_weight / 2)
    offset = None if data.offset is None else np.full(2, data.offset)
    outcome = Outcome(y, moments.nobs, weights=weights, offset=offset, unit=sample.outcome.unit)
    family.check(outcome)
    y_mean = sample.y_mean if family.solver.least_squares else None
    observed = StandardizedPartitions(data, sample.mean, sample.sd, outcome, y_mean)
    return replace(sample, observed=observed)


def _from_moments(
    moments: Moments, data: UnscaledRows | None, family: Family, keep: Array, withheld: Any
) -> StandardizedSample:
    n, total = moments.nobs, moments.total_weight
    require_rows(n)
    # Without the intercept's row and column, the factor is that of the centred [X, y].
    centred, mean = moments.factor[1:, 1:], moments.mean
    with np.errstate(over="ignore"):
        sd = np.sqrt((centred**2).sum(axis=0) * (n / (n - 1) / total))
    y_mean, y_sd = _outcome_scale(mean[-1], sd[-1], family)
    mean, sd, constant = _column_scales(mean[:-1], sd[:-1])
    order = kept_first(np.flatnonzero(_offered(constant, withheld)), keep)
    found = aliasing.dependent(centred[:, order])
    usable, aliased = np.sort(np.delete(order, found)), np.sort(order[found])

    observed = None if data is None else _observed(data, mean, sd, y_mean, y_sd)
    if observed is not None and (
        not family.solver.least_squares or observed.outcome.random_design is not None
    ):
        rows = observed
    else:
        rows = equivalent_rows(moments, sd, y_sd, 0 if data is None else data.outcome.absorbed_df)
    return StandardizedSample(
        rows,
        observed,
        mean,
        sd,
        y_mean,
        usable=usable,
        kept=np.intersect1d(keep, usable) if len(keep) else keep,
        constant=np.flatnonzero(constant),
        aliased=aliased,
        moments=moments,
    )


def _offered(constant: Array, withheld: Any) -> Array:
    """Mark the columns that are neither constant nor withheld."""
    offered = ~constant
    offered[np.asarray(withheld, dtype=np.intp)] = False
    return offered


def equivalent_rows(moments: Moments, sd: Array, y_sd: float, absorbed_df: int) -> StandardizedRows:
    """Return a few rows on which every least-squares fit, and the lasso, is as on the data.

    They are the standardized factor R above its negative. `[R; -R]` has means of zero, and is
    scaled to have the data's weighted cross-products.
    """
    centred, total = moments.factor[1:, 1:], moments.total_weight
    half = centred / np.append(sd, y_sd) * np.sqrt(len(centred) / total)
    both = np.vstack([half, -half])
    weights = np.full(len(both), total / len(both))
    outcome = Outcome(
        both[:, -1], moments.nobs, weights=weights, unit=y_sd, log_weight=moments.log_weight
    )
    outcome = replace(outcome, absorbed_df=absorbed_df)
    return StandardizedRows.already_standardized(both[:, :-1], outcome)


def _from_wide_rows(
    data: UnscaledRows, family: Family, keep: Array, withheld: Any
) -> StandardizedSample:
    outcome, mass = data.outcome, data.outcome.mass
    weights = (outcome.w if mass is None else mass) / outcome.total_mass
    (y_mean,), (y_sd,), _ = _column_moments(
        DenseMatrix([outcome.y[:, None]]), weights, outcome.nobs
    )
    y_mean, y_sd = _outcome_scale(y_mean, y_sd, family)
    mean, sd, product = _column_moments(data.X, weights, outcome.nobs)
    mean, sd, constant = _column_scales(mean, sd)
    is_usable = _offered(constant, withheld)
    order = kept_first(np.flatnonzero(is_usable), keep)
    aliased = aliasing.duplicates(data.X, mean, sd, order, np.abs(product) / sd)
    is_usable[aliased] = False
    rows = _observed(data, mean, sd, y_mean, y_sd)
    return StandardizedSample(
        rows,
        rows,
        mean,
        sd,
        y_mean,
        usable=np.flatnonzero(is_usable),
        kept=keep[is_usable[keep]],
        constant=np.flatnonzero(constant),
        aliased=aliased,
        full_rank=False,
    )


def _column_moments(X: Matrix, weights: Array, nobs: int) -> tuple[Array, Array, Array]:
    """Return each column's mean, SD and product with `signature_vector`. The weights sum to 1.

    The variance is E(x**2) - E(x)**2, which loses digits if the mean is large beside the SD. So x
    is measured from its first value, except in the sparse columns that have no need of it.
    """
    n, p = X.shape
    vectors = np.vstack([weights, aliasing.signature_vector(n)])
    origin, sums, squares = np.zeros(p), np.empty((2, p)), np.empty(p)
    to_shift = None  # every column
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(X, SparseMatrix):
            sums, squares = X.products(vectors), X.values.power(2).T @ weights
            to_shift = np.flatnonzero(sums[0] ** 2 > 0.99 * squares)
        for which, values in X.blocks(to_shift):
            origin[which] = values[0]
            shifted = values - origin[which]
            sums[:, which] = vectors @ shifted
            squares[which] = weights @ np.square(shifted, out=shifted)
        variance = np.maximum(squares - sums[0] ** 2, 0) * nobs / (nobs - 1)
    return origin + sums[0], np.sqrt(variance), sums[1]


def _column_scales(mean: Array, sd: Array) -> tuple[Array, Array, Array]:
    """Return the means, the SDs with 1 for a constant column, and which columns are constant."""
    if not np.isfinite(sd).all():
        raise EstimationError(
            f"Design column number {np.isfinite(sd).argmin() + 1} has values too large to square. "
            "Divide it by a power of 10."
        )
    constant = aliasing.is_constant(mean, sd)
    return mean, np.where(constant, 1.0, sd), constant


def _outcome_scale(mean: Array, sd: Array, family: Family) -> tuple[float, float]:
    """Return what to subtract from the outcome, and what to divide it by."""
    if not family.solver.least_squares:
        return 0.0, 1.0
    if not np.isfinite(sd):
        raise OutcomeError("it has values too large to square. Divide it by a power of 10.")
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
