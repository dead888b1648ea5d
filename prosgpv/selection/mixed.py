"""Selecting within a mixed model: at which variances the lasso and the screening run.

They should be those of the true model. Variances that are fitted without an effect take it in, and
then hide it: with G groups, no column that is constant within them could reach a z of sqrt(G). So
the first are those of the model with every column, or with as many as the rows and groups allow.
The columns are selected, and the variances are fitted again with those, for the selection that
counts.

A column within the groups can have a z in the thousands, where one between them has 5. glmnet ends
its path once the gains are a tiny share of the whole, which is before the second could enter. So
the lasso does not penalize effects that are overwhelming in those fits.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families import FAMILIES
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Outcome, stack
from prosgpv.families.mixed import with_random_effects
from prosgpv.families.mixed.groups import Groups
from prosgpv.sample import aliasing
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.mixed import holding_variances
from prosgpv.sample.problem import TermHierarchy, UnscaledRows
from prosgpv.sample.sample import StandardizedSample
from prosgpv.sample.standardize import standardize
from prosgpv.selection.refit import refit
from prosgpv.variance import MODEL_BASED
from prosgpv.variance.wald import wald

# The model with every column needs so many rows for each that varies within groups, and must leave
# the groups so many degrees of freedom.
_ROWS_A_COLUMN, _LEAST_GROUP_DF, _MOST_COLUMNS = 5, 3, 200
_MOSTLY_BETWEEN = 0.8  # the share of a group-level column's variance that lies between the groups
_OVERWHELMING = 100.0  # a z beside which the path still reaches a z of 1


def settle_variances(
    sample: StandardizedSample,
    family: Family,
    terms: TermHierarchy | None,
    select: Callable[[StandardizedSample], Array],
    select_plainly: Callable[[UnscaledRows], Array],
) -> StandardizedSample:
    """Return the sample for the last selection.

    `select` gives the columns that the user's options take from a sample, and `select_plainly`
    those of a linear model of independent rows.
    """
    if len(sample.kept) > sample.room:  # which the selection refuses
        return sample
    always = sample.with_kept(_with_random_slopes(sample))

    def held(columns: Array) -> StandardizedSample:
        columns = sample.independent(np.union1d(columns, always), always)[: sample.room]
        fit = refit(sample, family, columns, MODEL_BASED)
        if not fit.converged and len(columns) > len(always):
            return held(always)
        found = holding_variances(sample, family, columns, fit)
        return replace(found, unpenalized=_overwhelming(columns, fit, terms))

    first = _first_columns((sample.copies or [sample])[0], family, always, select_plainly)
    return held(select(held(first)))


def _overwhelming(columns: Array, fit: Fit, terms: TermHierarchy | None) -> Array:
    """Return the columns of a fit, or its whole `terms`, whose Wald statistics are huge."""
    unit_of, found = columns if terms is None else terms.term_of[columns], [columns[:0]]
    for unit in np.unique(unit_of) if fit.converged and not fit.exact else ():
        at = fit.positions(columns, own := columns[unit_of == unit])
        if wald(fit.params[at], fit.cov[np.ix_(at, at)]) > _OVERWHELMING**2:
            found.append(own)
    return np.concatenate(found)


def _first_columns(
    sample: StandardizedSample,
    family: Family,
    always: Array,
    select_plainly: Callable[[UnscaledRows], Array],
) -> Array:
    """Return every column or, if those are too many, those that explain the groups' effects."""
    rows, usable, n = sample.working, sample.usable, len(sample.outcome.y)
    terms = range(np.asarray(rows.outcome.random_groups).shape[1])
    groupings = [Groups.of(rows.outcome, k) for k in terms]
    pairs = [(groups, _group_level(sample, groups)) for groups in groupings]
    by_row = np.setdiff1d(usable, np.concatenate([own for _, own in pairs]))
    has_groups = all(groups.count - 1 - len(own) >= _LEAST_GROUP_DF for groups, own in pairs)
    has_rows = len(by_row) <= min(n / _ROWS_A_COLUMN, _MOST_COLUMNS)
    if has_rows and has_groups and len(usable) <= min(n / 2, _MOST_COLUMNS):
        return usable

    found = sample.independent(np.union1d(always, by_row) if has_rows else always)[: sample.room]
    fit = refit(sample, family, found, MODEL_BASED)
    eta = rows.outcome.shift(rows.block(found, family).X @ fit.params)
    effects = family.given(fit.nuisance).random_effects(eta, rows.outcome)
    for (groups, own), values in zip(pairs, effects, strict=True):
        if len(own) and groups.count > 2 and np.ptp(values[:, 0]) > 0:
            means = groups.sums(rows.columns(own)) / np.bincount(groups.codes)[:, None]
            by_group = UnscaledRows(DenseMatrix([means]), Outcome(values[:, 0], groups.count))
            found = np.union1d(found, own[select_plainly(by_group)])
    return found


def _group_level(sample: StandardizedSample, groups: Groups) -> Array:
    """Return the usable columns that vary mostly between some groups."""
    found, sizes = [sample.usable[:0]], np.bincount(groups.codes)
    for which, X in sample.working.X.blocks(sample.usable):
        X -= X.mean(axis=0)
        between = (1 / sizes) @ groups.sums(X) ** 2
        found.append(which[between > _MOSTLY_BETWEEN * np.sum(X**2, axis=0)])
    return np.concatenate(found)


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
