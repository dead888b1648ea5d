"""Selecting within a mixed model: at which variances the lasso and the screening run.

They should be those of the true model. Variances that are fitted without an effect take it in, and
then hide it: with G groups, no column that is constant within them could reach a z of sqrt(G). So
the first are those of the model with every column, or with as many as the rows and groups allow.
The columns are selected, and the variances are fitted again with those, for the selection that
counts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families import FAMILIES
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome, stack
from prosgpv.families.mixed import with_random_effects
from prosgpv.families.mixed.groups import Groups
from prosgpv.sample import aliasing
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.mixed import holding_variances
from prosgpv.sample.problem import UnscaledRows
from prosgpv.sample.sample import StandardizedSample
from prosgpv.sample.standardize import standardize
from prosgpv.selection.refit import refit
from prosgpv.variance import MODEL_BASED

_ROWS_A_COLUMN, _LEAST_GROUP_DF = (
    5,
    3,
)  # that the model with every column needs
_MOST_COLUMNS, _LEVEL = 200, 0.05


def settle_variances(
    sample: StandardizedSample, family: Family, select: Callable[[StandardizedSample], Array]
) -> StandardizedSample:
    """Return the sample for the last selection. `select` gives the columns that a sample yields."""
    if len(sample.kept) > sample.room:  # which the selection refuses
        return sample
    always = sample.with_kept(_with_random_slopes(sample))

    def held(columns: Array) -> StandardizedSample:
        columns = sample.independent(np.union1d(columns, always))[: sample.room]
        fit = refit(sample, family, columns, MODEL_BASED)
        if not fit.converged and len(columns) > len(always):
            return held(always)
        return holding_variances(sample, family, columns, fit)

    return held(select(held(_first_columns(sample, family, always))))


def _first_columns(sample: StandardizedSample, family: Family, always: Array) -> Array:
    """Return every column or, if those are too many, the few that plainly explain the groups."""
    first = (sample.copies or [sample])[0]
    rows, usable = first.working, sample.usable
    groupings = [
        Groups.of(rows.outcome, k) for k in range(np.asarray(rows.outcome.random_groups).shape[1])
    ]
    between = [
        np.concatenate([usable[:0], *(j[g.are_constant(X)] for j, X in rows.X.blocks(usable))])
        for g in groupings
    ]
    pairs = list(zip(groupings, between, strict=True))
    has_rows = len(usable) <= min(len(rows.outcome.y) / _ROWS_A_COLUMN, _MOST_COLUMNS)
    if has_rows and all(g.count - 1 - len(own) >= _LEAST_GROUP_DF for g, own in pairs):
        return usable
    found = np.setdiff1d(usable, np.concatenate(between)) if has_rows else always
    fit = refit(first, family, columns := first.independent(found)[: sample.room], MODEL_BASED)
    eta = rows.outcome.shift(rows.block(columns, family).X @ fit.params)
    effects = family.given(fit.nuisance).random_effects(eta, rows.outcome)
    for (groups, own), values in zip(pairs, effects, strict=True):
        explaining = _forward(rows.X.take(groups.first).columns(own), values[:, 0])
        found = np.union1d(found, own[explaining])
    return found


def _forward(X: Array, y: Array) -> list[int]:
    """Add columns to a linear model for as long as the best passes Bonferroni's t test."""
    X, y = X - X.mean(axis=0), y - y.mean()
    taken: list[int] = []
    floor = 1e-12 * np.sum(X**2, axis=0)
    while X.size and y.any() and (df := len(y) - 2 - len(taken)) > 0:
        squares = np.sum(X**2, axis=0)
        shares = (y @ X) ** 2 / np.where(squares > floor, squares, np.inf) / (y @ y)
        if special.betainc(df / 2, 1 / 2, max(1 - shares.max(), 0)) > _LEVEL / len(shares):
            break
        taken.append(best := int(shares.argmax()))
        unit = X[:, best] / np.sqrt(squares[best])
        X, y = X - np.outer(unit, unit @ X), y - unit * (unit @ y)
    return taken


def _with_random_slopes(sample: StandardizedSample) -> Array:
    """Return the columns that have a random slope, whose variance must not take in its mean."""
    Z = np.asarray(sample.outcome.random_design)
    Z = Z[:, np.ptp(Z, axis=0) > 0]
    if not Z.size:
        return sample.usable[:0]
    Z = sample.root_weights * (Z - np.average(Z, axis=0, weights=sample.outcome.mass))
    correlations = sample.working.products((sample.root_weights * Z / np.linalg.norm(Z, axis=0)).T)
    return sample.usable[np.abs(correlations[:, sample.usable]).max(axis=0) > 1 - 1e-9]


def predicting_in_groups(
    sample: StandardizedSample, column: int
) -> tuple[StandardizedSample, Family]:
    """Return the sample and the family of double selection's model for a column of the treatment.

    It is linear, with a random intercept for each grouping. If whole groups were treated, its
    rows are their means, since it has no more observations than that.
    """
    copies = [copy.working for copy in sample.copies or [sample]]
    labels, target = np.asarray(copies[0].outcome.random_groups), np.array([column])
    groups = [Groups(own) for own in labels.T]
    treated = [g for g in groups if all(g.are_constant(own.columns(target))[0] for own in copies)]
    units = treated[-1] if treated else Groups(np.arange(len(labels)))
    if units.count < 4:
        raise EstimationError(
            f"The treatment was given to whole groups, and there are only {units.count}, too few "
            "to tell its effect from the groups' own."
        )
    outer = list({g.count: g.codes[units.first] for g in groups if g.count < units.count}.values())

    matrices, outcomes, keep = [], [], sample.kept
    for rows in copies:
        Z, w = rows.columns(np.arange(len(sample.sd))), rows.outcome.w
        keep = keep[units.are_constant(Z[:, keep])]
        means = units.sums(w[:, None] * Z) / units.sums(w)[:, None]
        means[:, np.ptp(means, axis=0) < aliasing.TOLERANCE] = 0  # as a balanced design's times
        outcome = Outcome(means[:, column], units.count, weights=None if treated else w)
        if outer:
            ones = np.ones((units.count, len(outer)))
            outcome = replace(outcome, random_groups=np.column_stack(outer), random_design=ones)
        matrices.append(means)
        outcomes.append(outcome)
    whole = stack(outcomes) if sample.copies else outcomes[0]
    offered = np.union1d(np.setdiff1d(sample.usable, sample.kept), keep)
    withheld = np.setdiff1d(np.arange(len(sample.sd)), offered)
    family = with_random_effects(FAMILIES["gaussian"], (1,) * len(outer))
    data = UnscaledRows(DenseMatrix([np.vstack(matrices)]), whole)
    return standardize(data, family, keep, withheld), family
