"""Random subsets of the rows that keep clusters whole and classes in balance."""

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Outcome


def _shuffled_units(outcome: Outcome, family: Family, rng: np.random.Generator) -> Array:
    """Return each row's place in a random order of the units.

    A unit is a cluster or a row. Rows are sorted by stratum, so that every k-th is a balanced
    sample.
    """
    if outcome.groups is not None:
        clusters, unit = np.unique(outcome.groups, return_inverse=True)
        return rng.permutation(len(clusters))[unit]
    order, strata = rng.permutation(outcome.nobs), family.strata(outcome)
    if strata is not None:
        order = order[np.argsort(strata[order], kind="stable")]
    return np.argsort(order)


def folds(outcome: Outcome, family: Family, count: int, rng: np.random.Generator) -> Array:
    """Deal the rows into at most `count` folds."""
    return _shuffled_units(outcome, family, rng) % count


def subsample(outcome: Outcome, family: Family, share: float, rng: np.random.Generator) -> Array:
    """Draw a share of the units without replacement."""
    place = _shuffled_units(outcome, family, rng)
    return np.flatnonzero((place * share + rng.random()) % 1 < share)


def bootstrap(outcome: Outcome, rng: np.random.Generator) -> tuple[Array, Array | None]:
    """Draw units with replacement; return the rows and, for clusters, a label for each draw."""
    if outcome.groups is None:
        return rng.integers(outcome.nobs, size=outcome.nobs), None
    order = np.argsort(outcome.groups, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(outcome.groups[order])) + 1)
    drawn = [members[k] for k in rng.integers(len(members), size=len(members))]
    return np.concatenate(drawn), np.repeat(np.arange(len(drawn)), [len(rows) for rows in drawn])
