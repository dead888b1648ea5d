"""Sums over a Cox model's risk sets: the baseline hazard, and the test of proportional hazards."""

from collections.abc import Sequence

import numpy as np

from prosgpv._types import Array
from prosgpv.families.data import Outcome, gram


class RiskSets:
    """Who is at risk at each event time of each stratum, with Efron's steps through ties."""

    def __init__(self, outcome: Outcome, eta: Array):
        self.outcome, self.risk = outcome, outcome.w * np.exp(eta)
        self.strata = np.zeros(len(eta), int) if outcome.strata is None else outcome.strata
        self.failed = np.flatnonzero(outcome.status == 1)
        times = np.unique(outcome.y[self.failed])

        def key(values: Array) -> Array:
            return self.strata * (len(times) + 1) + np.searchsorted(times, values, side="right")

        stop = key(outcome.y)
        start = key(np.full(len(eta), -np.inf) if outcome.start is None else outcome.start)
        keys, self.ties = np.unique(stop[self.failed], return_counts=True)
        self.stratum, self.time = keys // (len(times) + 1), times[keys % (len(times) + 1) - 1]
        # A row is at risk at the event times numbered `first` to `last - 1`.
        self.first, self.last = (np.searchsorted(keys, k, side="right") for k in (start, stop))
        # Each event is one step. A later step in a tie has lost a `fraction` of the tied rows.
        self.step = np.repeat(np.arange(len(keys)), self.ties)
        place = np.arange(len(self.step)) - (np.cumsum(self.ties) - self.ties)[self.step]
        self.fraction = place / self.ties[self.step]
        self.size = self._at_risk(self.risk)
        self.weight = (self._among_failed(outcome.w) / self.ties)[self.step]

    def _among_failed(self, values: Array) -> Array:
        return np.bincount(self.last[self.failed] - 1, values[self.failed], len(self.time))

    def _at_risk(self, values: Array) -> Array:
        """Sum values over the rows at risk at each step."""
        count = len(self.time) + 1
        change = np.bincount(self.last, values, count) - np.bincount(self.first, values, count)
        present = np.cumsum(change[::-1], dtype=np.longdouble)[-2::-1].astype(float)
        return present[self.step] - self.fraction * self._among_failed(values)[self.step]

    def _mean(self, column: Array) -> Array:
        return self._at_risk(self.risk * column) / self.size

    def _accumulate(self, by_step: Array) -> Array:
        """Sum over the steps up to each event time, within its stratum."""
        totals = np.r_[0, np.cumsum(np.bincount(self.step, by_step), dtype=np.longdouble)]
        return totals[1:] - totals[np.searchsorted(self.stratum, self.stratum)]

    def baseline(self, X: Array) -> Array:
        """Return `Description.baseline`. A last row in each stratum marks the end of follow-up."""
        hazard, count = self.weight / self.size, len(self.time)
        ends = np.full(self.strata.max() + 1, -np.inf)
        np.maximum.at(ends, self.strata, self.outcome.y)
        last = np.full(len(ends), -1)
        last[self.stratum] = np.arange(count)
        later = np.flatnonzero(ends > np.where(last < 0, -np.inf, self.time[last]))
        stratum, time = np.r_[self.stratum, later], np.r_[self.time, ends[later]]
        order = np.lexsort((time, stratum))
        source = np.r_[np.arange(count), last[later]][order]
        table = np.empty((len(order), 4 + X.shape[1]), order="F")
        table[:, 0], table[:, 1] = stratum[order], time[order]
        for j in range(2, table.shape[1]):
            factor = 1.0 if j == 2 else 1 / self.size if j == 3 else -self._mean(X[:, j - 4])
            table[:, j] = np.append(self._accumulate(hazard * factor), 0)[source]
        return table

    def _information(self, X: Array, means: Array, by_step: Array) -> Array:
        """Sum the covariance of `X` in each step's risk set, times a weight that is 0 or more."""
        hazard = by_step * self.weight / self.size
        total = np.r_[0, np.cumsum(np.bincount(self.step, hazard))]
        exposed = total[self.last] - total[self.first]
        spared = np.bincount(self.step, hazard * self.fraction)
        exposed[self.failed] -= spared[self.last[self.failed] - 1]
        return gram(X, self.risk * np.maximum(exposed, 0)) - gram(means, by_step * self.weight)

    def test_proportionality(self, X: Array, terms: Sequence[Array]) -> list[float]:
        """Return the score statistic for each set of columns changing with Kaplan-Meier time."""
        outcome, means = self.outcome, np.column_stack([self._mean(column) for column in X.T])
        g = _kaplan_meier_time(outcome, self.time)
        at_failure, by_step = g[self.last[self.failed] - 1], g[self.step]
        centre, w = at_failure.mean(), outcome.w[self.failed]
        score = (w * (at_failure - centre)) @ X[self.failed]
        score -= (self.weight * (by_step - centre)) @ means
        plain, once, twice = (self._information(X, means, by_step**k) for k in range(3))
        # The variance of the score given the fitted slopes, which the centring does not change.
        variance = twice - once @ np.linalg.solve(plain, once)
        return [float(score[j] @ np.linalg.pinv(variance[np.ix_(j, j)]) @ score[j]) for j in terms]


def _kaplan_meier_time(outcome: Outcome, times: Array) -> Array:
    """Return one less the unweighted survival of all strata together, just before each time."""
    distinct, events = np.unique(outcome.y[outcome.status == 1], return_counts=True)
    at_risk = len(outcome.y) - np.searchsorted(np.sort(outcome.y), distinct)
    if outcome.start is not None:
        at_risk -= len(outcome.y) - np.searchsorted(np.sort(outcome.start), distinct)
    return 1 - np.r_[1, np.cumprod(1 - events / at_risk)][np.searchsorted(distinct, times)]
