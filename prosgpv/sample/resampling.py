"""Random subsets of the observations that keep clusters and subjects whole, and classes even."""

from collections.abc import Iterator

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome
from prosgpv.sample.problem import Rows


def _shuffled_units(outcome: Outcome, family: Family, rng: np.random.Generator) -> Array:
    """Return each row's place in a random order of the units.

    A unit is a cluster, a subject or a row. The last two are sorted by class, so that every k-th
    is a balanced sample.
    """
    if outcome.groups is not None:
        clusters, unit = np.unique(outcome.groups, return_inverse=True)
        return rng.permutation(len(clusters))[unit]
    unit = np.arange(len(outcome.y))
    if outcome.subject is not None:
        unit = np.unique(outcome.subject, return_inverse=True)[1]
    order, classes = rng.permutation(unit.max() + 1), family.classes(outcome)
    if classes is not None:
        highest = np.zeros(len(order))
        np.maximum.at(highest, unit, classes)
        order = order[np.argsort(highest[order], kind="stable")]
    return np.argsort(order)[unit]


def folds(outcome: Outcome, family: Family, count: int, rng: np.random.Generator) -> Array:
    """Deal the rows into at most `count` folds."""
    return _shuffled_units(outcome, family, rng) % count


def subsample(outcome: Outcome, family: Family, share: float, rng: np.random.Generator) -> Array:
    """Draw a share of the units without replacement."""
    place = _shuffled_units(outcome, family, rng)
    return np.flatnonzero((place * share + rng.random()) % 1 < share)


def bootstrap(outcome: Outcome, rng: np.random.Generator) -> tuple[Array, Array | None]:
    """Draw units with replacement; return the rows and, unless those are units, a label a draw."""
    units = outcome.subject if outcome.groups is None else outcome.groups
    if units is None:
        return rng.integers(len(outcome.y), size=len(outcome.y)), None
    order = np.argsort(units, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(units[order])) + 1)
    drawn = [members[k] for k in rng.integers(len(members), size=len(members))]
    return np.concatenate(drawn), np.repeat(np.arange(len(drawn)), [len(rows) for rows in drawn])


def draw(rows: Rows, family: Family, share: float | None, rng: np.random.Generator) -> Rows:
    """Return a subsample of this `share`, or with None a bootstrap sample."""
    outcome = rows.outcome
    if (trials := _trials(outcome)) is not None:
        if share is None:
            flat = rng.multinomial(trials.sum(), trials.ravel() / trials.sum())
            return _with_trials(rows, flat.reshape(trials.shape))
        return _with_trials(rows, rng.binomial(trials, share))
    if share is not None:
        return rows.take(subsample(outcome, family, share, rng))
    which, labels = bootstrap(outcome, rng)
    drawn = outcome.take(which)
    groups = None if outcome.groups is None else labels
    subject = drawn.subject
    if subject is not None:  # a subject who is drawn twice becomes two
        subject = np.unique(
            np.asarray(labels) * (subject.max() + 1) + subject, return_inverse=True
        )[1]
    return Rows(rows.X.take(which), drawn.changed(groups=groups, subject=subject))


def training_sets(
    rows: Rows, family: Family, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Rows]]:
    """Yield what is left when each fold is held out: the rows' positions, and the observations."""
    if (trials := _trials(rows.outcome)) is not None:
        for held_out in np.moveaxis(rng.multinomial(trials, np.full(count, 1 / count)), -1, 0):
            left = trials - held_out
            yield np.flatnonzero(left.sum(axis=0)), _with_trials(rows, left)
        return
    fold = folds(rows.outcome, family, count, rng)
    for held_out in np.unique(fold):
        yield (train := np.flatnonzero(fold != held_out)), rows.take(train)


def _trials(outcome: Outcome) -> Array | None:
    """Return each row's successes and failures, where single trials are the units."""
    if outcome.counts is None or outcome.groups is not None or outcome.subject is not None:
        return None
    return (outcome.counts * np.array([outcome.y, 1 - outcome.y])).round().astype(int)


def _with_trials(rows: Rows, trials: Array) -> Rows:
    which = np.flatnonzero(counts := trials.sum(axis=0))
    taken, counts = rows.take(which), counts[which].astype(float)
    return Rows(taken.X, taken.outcome.changed(y=trials[0, which] / counts, counts=counts))
