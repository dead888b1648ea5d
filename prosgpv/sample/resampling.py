"""Random subsets of the observations, for cross-validation, sample splitting and stability.

What is drawn is a *unit*: a set of rows that must stay together, such as a cluster, a subject or a
matched set. Otherwise each row is a unit.

A row of a `cbind` outcome stands for several trials, and each trial is a unit, so that the draw is
as if the data had a row for each. So are the observations that the weights of a frequency table
count. With robust errors a row stays whole, since they do not take its trials to be independent.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome, split_trials
from prosgpv.sample.matrix import Matrix
from prosgpv.sample.problem import UnscaledRows
from prosgpv.variance import Variance

# A stratum with no more subjects than this, or with one event, is a matched set.
_LARGEST_MATCHED_SET = 20
_MANY_GROUPS = 10


def units(outcome: Outcome, variance: Variance) -> Array:
    """Label the sets of rows that must stay together: clusters, subjects and `_small_sets`."""
    labels = variance.resampled(outcome)
    unit = np.arange(len(outcome.y)) if labels is None else _renumbered(labels)
    strata, matched = _small_sets(outcome)
    if not matched.any():
        return unit
    from scipy.sparse import coo_array, csgraph

    # Link each unit to its matched sets. Whatever is connected must stay together.
    count = unit.max() + 1
    links = np.ones(matched.sum()), (unit[matched], count + strata[matched])
    graph = coo_array(links, shape=(count + strata.max() + 1,) * 2)
    joined = _renumbered(csgraph.connected_components(graph, directed=False)[1][unit])
    # Clusters that cut across the sets can chain most rows together. Then only they stay whole.
    return joined if np.bincount(joined).max() <= len(unit) / 2 else unit


def _renumbered(labels: Array) -> Array:
    return np.unique(labels, return_inverse=True)[1]


def _small_sets(outcome: Outcome) -> tuple[Array, Array]:
    """Return each row's stratum or absorbed group, and mark those that must not be divided.

    They are matched sets, of which a part would say little or nothing, and a panel's units: the
    levels of the absorbed factor that has the most, if those are many.
    """
    if outcome.absorbed is not None:
        labels = max(map(_renumbered, outcome.absorbed.T), key=np.max)
        return labels, np.full(len(labels), labels.max() + 1 >= _MANY_GROUPS)
    if outcome.strata is None:
        return np.zeros(len(outcome.y), int), np.zeros(len(outcome.y), dtype=bool)
    size = np.bincount(outcome.strata, outcome.size).round()
    counts = 1 if outcome.counts is None else outcome.counts
    events = np.bincount(outcome.strata, np.asarray(outcome.status) * counts).round()
    small = ((size <= _LARGEST_MATCHED_SET) | (events <= 1)) & (size <= outcome.nobs / 4)
    return outcome.strata, small[outcome.strata]


def _shuffled_units(
    outcome: Outcome, family: Family, variance: Variance, rng: np.random.Generator
) -> Array:
    """Return each row's place in a random order of the units.

    Unless they are clusters, they are then sorted by class, such as event or censored, so that
    taking every k-th unit gives a stratified sample.
    """
    unit = units(outcome, variance)
    order = rng.permutation(unit.max() + 1)
    if variance.clusters(outcome) is not None:
        return order[unit]
    if family.kind.balanced:
        classes = outcome.y if outcome.status is None else outcome.status
        highest = np.zeros(len(order))  # a unit's class is the highest among its rows
        np.maximum.at(highest, unit, classes)
        order = order[np.argsort(highest[order], kind="stable")]
    return np.argsort(order)[unit]


def folds(
    outcome: Outcome, family: Family, variance: Variance, count: int, rng: np.random.Generator
) -> Array:
    """Deal the rows into at most `count` folds."""
    return _shuffled_units(outcome, family, variance, rng) % count


def subsample(
    outcome: Outcome, family: Family, variance: Variance, share: float, rng: np.random.Generator
) -> Array:
    """Draw a share of the units without replacement."""
    place = _shuffled_units(outcome, family, variance, rng)
    # Systematic sampling: one unit in every 1 / share, from a random start.
    return np.flatnonzero((place * share + rng.random()) % 1 < share)


def bootstrap(
    outcome: Outcome, variance: Variance, rng: np.random.Generator
) -> tuple[Array, Array | None]:
    """Draw units with replacement.

    Return the rows, and for each the number of the draw that brought it. The latter is None if the
    units are single rows.
    """
    if variance.units(outcome) is None and not _small_sets(outcome)[1].any():
        return rng.integers(len(outcome.y), size=len(outcome.y)), None
    unit = units(outcome, variance)
    order = np.argsort(unit, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(unit[order])) + 1)
    drawn = [members[k] for k in rng.integers(len(members), size=len(members))]
    return np.concatenate(drawn), np.repeat(np.arange(len(drawn)), [len(rows) for rows in drawn])


def draw(
    rows: UnscaledRows,
    family: Family,
    variance: Variance,
    share: float | None,
    rng: np.random.Generator,
) -> UnscaledRows:
    """Return a subsample of this `share`, or with None a bootstrap sample."""
    if is_frequency_table(rows.X, rows.outcome, family, variance):
        w = rows.outcome.w.astype(int)
        drawn = rng.multinomial(w.sum(), w / w.sum()) if share is None else rng.binomial(w, share)
        return Subsample.with_weights(drawn).of(rows)
    trials = single_trials(rows.outcome, variance)
    if share is None:
        return _bootstrap_sample(rows, variance, trials, rng)
    if trials is not None:
        return Subsample.with_trials(rng.binomial(trials, share)).of(rows)
    return rows.take(subsample(rows.outcome, family, variance, share, rng))


def _bootstrap_sample(
    rows: UnscaledRows, variance: Variance, trials: Array | None, rng: np.random.Generator
) -> UnscaledRows:
    if trials is not None:
        flat = rng.multinomial(trials.sum(), trials.ravel() / trials.sum())
        return Subsample.with_trials(flat.reshape(trials.shape)).of(rows)
    outcome = rows.outcome
    which, draws = bootstrap(outcome, variance, rng)
    if draws is None:
        return rows.take(which)
    drawn, unit = outcome.take(which), units(outcome, variance)

    def relabelled(old: Array) -> Array:
        """Make two of a cluster, subject or stratum that is drawn twice, if it lies in one unit."""
        old = _renumbered(old)
        in_one_unit = np.bincount(np.unique(old * len(old) + unit) // len(old))[old] == 1
        return _renumbered(np.where(in_one_unit[which], draws + 1, 0) * len(old) + old[which])

    labels = {
        name: np.apply_along_axis(relabelled, 0, old)
        for name in ("groups", "subject", "strata", "absorbed", "random_groups")
        if (old := getattr(outcome, name)) is not None
    }
    return UnscaledRows(rows.X.take(which), drawn.changed(**labels))


def held_out_sets(
    rows: UnscaledRows, family: Family, variance: Variance, count: int, rng: np.random.Generator
) -> list["Subsample"]:
    """Deal the observations into at most `count` folds, none of them empty."""
    outcome = rows.outcome
    if is_frequency_table(rows.X, outcome, family, variance):
        dealt = rng.multinomial(outcome.w.astype(int), np.full(count, 1 / count)).T
        return [Subsample.with_weights(some) for some in dealt if some.any()]
    if (trials := single_trials(outcome, variance)) is not None:
        dealt = np.moveaxis(rng.multinomial(trials, np.full(count, 1 / count)), -1, 0)
        return [Subsample.with_trials(some) for some in dealt if some.any()]
    fold = folds(outcome, family, variance, count, rng)
    return [Subsample(np.flatnonzero(fold == k)) for k in np.unique(fold)]


def training_sets(
    rows: UnscaledRows, family: Family, variance: Variance, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, UnscaledRows]]:
    """Yield what is left when each fold is held out: the rows' positions, and the observations."""
    for held_out in held_out_sets(rows, family, variance, count, rng):
        part = held_out.rest(rows.outcome)
        yield part.rows, part.of(rows)


def half(
    rows: UnscaledRows, family: Family, variance: Variance, rng: np.random.Generator
) -> "Subsample":
    """Draw half of the units."""
    outcome = rows.outcome
    if is_frequency_table(rows.X, outcome, family, variance):
        return Subsample.with_weights(rng.binomial(outcome.w.astype(int), 0.5))
    if (trials := single_trials(outcome, variance)) is not None:
        return Subsample.with_trials(rng.binomial(trials, 0.5))
    return Subsample(np.flatnonzero(folds(outcome, family, variance, 2, rng) == 1))


@dataclass(frozen=True)
class Subsample:
    """Some of the observations."""

    rows: Array
    trials: Array | None = None  # the successes and failures taken from each, if not all of them
    weights: Array | None = None  # likewise the counts taken from the cells of a frequency table

    @classmethod
    def with_weights(cls, weights: Array) -> "Subsample":
        """Make a subsample from its count in every cell of a frequency table."""
        return cls(np.flatnonzero(weights), weights=weights[weights > 0].astype(float))

    @classmethod
    def with_trials(cls, trials: Array) -> "Subsample":
        """Make a subsample from its successes and failures in every row of the data."""
        rows = np.flatnonzero(trials.sum(axis=0))
        return cls(rows, trials[:, rows])

    def outcome(self, whole: Outcome) -> Outcome:
        """Return the outcome of these observations."""
        if self.weights is not None:
            return whole.take(self.rows).changed(weights=self.weights)
        if self.trials is None:
            return whole.take(self.rows)
        counts = self.trials.sum(axis=0).astype(float)
        return whole.take(self.rows).changed(y=self.trials[0] / counts, counts=counts)

    def of(self, whole: UnscaledRows) -> UnscaledRows:
        """Return these observations."""
        return UnscaledRows(whole.X.take(self.rows), self.outcome(whole.outcome))

    def rest(self, whole: Outcome) -> "Subsample":
        """Return all the other observations."""
        if self.weights is not None:
            return Subsample.with_weights(whole.w - self._every_weight(whole))
        if self.trials is None:
            return Subsample(np.delete(np.arange(len(whole.y)), self.rows))
        left = _successes_and_failures(whole)
        left[:, self.rows] -= self.trials
        return Subsample.with_trials(left)

    def with_row(self, row: int, whole: Outcome, variance: Variance) -> "Subsample":
        """Add a row that the subsample lacks, with the rest of its unit."""
        if self.weights is not None:
            weights = self._every_weight(whole)
            weights[row] = whole.w[row]
            return Subsample.with_weights(weights)
        if self.trials is None:
            unit = units(whole, variance)
            return Subsample(np.union1d(self.rows, np.flatnonzero(unit == unit[row])))
        at, trials = np.searchsorted(self.rows, row), _successes_and_failures(whole)[:, row]
        return Subsample(np.insert(self.rows, at, row), np.insert(self.trials, at, trials, axis=1))

    def _every_weight(self, whole: Outcome) -> Array:
        return np.bincount(self.rows, self.weights, len(whole.y))


def is_frequency_table(X: Matrix, outcome: Outcome, family: Family, variance: Variance) -> bool:
    """Tell whether the weights count the observations in the cells of a table.

    A likelihood with model-based errors takes whole weights for such counts. Cells are told from
    weighted individuals by their predictors, which they share with the cells of other outcomes.
    """
    weights, others = outcome.weights, (outcome.counts, outcome.status, outcome.absorbed)
    if weights is None or variance.is_robust or family.scale.is_estimated:
        return False
    if any(other is not None for other in (*others, outcome.random_groups)):
        return False
    if (weights % 1).any() or (outcome.y % 1).any() or not 1 < weights.max() < 1e15:
        return False
    pattern = np.zeros(len(weights), int)  # numbers the distinct rows of the columns so far
    for _, values in X.blocks():
        for column in values.T:
            pattern = _renumbered(pattern * len(weights) + _renumbered(column))
            if pattern.max() >= 0.75 * len(weights):
                return False
    return True


def single_trials(outcome: Outcome, variance: Variance) -> Array | None:
    """Return each row's successes and failures if single trials are the units, or else None."""
    if variance.is_robust or variance.units(outcome) is not None or outcome.counts is None:
        return None
    return _successes_and_failures(outcome)


def by_class(outcome: Outcome, family: Family) -> tuple[Array, Outcome]:
    """Split each row of trials into its successes and its failures. Also return their old rows."""
    if "cbind" not in family.kind.forms or not (outcome.y % 1).any():
        return np.arange(len(outcome.y)), outcome
    return split_trials(outcome)


def _successes_and_failures(outcome: Outcome) -> Array:
    return (np.asarray(outcome.counts) * np.array([outcome.y, 1 - outcome.y])).round().astype(int)
