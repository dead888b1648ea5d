"""A Cox model's risk sets, and what is summed over them.

The formulas are those of Therneau and Grambsch (2000), Modeling Survival Data, chapters 3, 4 and 6.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from prosgpv._types import Array
from prosgpv.families.concordance import concordance
from prosgpv.families.data import Outcome, gram
from prosgpv.families.newton import invert
from prosgpv.families.risk_sums import CompetingSums, RunningSums, TreeSums
from prosgpv.families.survival import COMPETING, uncensored_before

# Running sums are accurate while the log risks have at most this range. With strata or entry times
# they subtract, and lose a factor of up to exp(range) in precision. Otherwise they only add, and
# the limit is the one at which coxdev cuts the risks off.
_RANGE_WHEN_SUBTRACTING, _RANGE_WHEN_ADDING = 15.0, 30.0
# The columns of `FitStatistics.baseline`. The hazard's gradient by the slopes fills the last ones.
STRATUM, TIME, HAZARD, VARIANCE, GRADIENT = range(5)


def risks_differ_widely(outcome: Outcome, eta: Array) -> bool:
    """Tell whether running sums of the risks, coxdev's or ours, would be inaccurate."""
    subtracts = outcome.start is not None or outcome.strata is not None
    log_risk = eta if outcome.weights is None else eta + np.log(outcome.weights)
    limit = _RANGE_WHEN_SUBTRACTING if subtracts else _RANGE_WHEN_ADDING
    return bool(limit < np.ptp(log_risk) < np.inf)


class EventTimes:
    """The distinct event times of each stratum in turn, and the rows at risk at each.

    Time number t is `time[t]` in `stratum[t]`, and has `ties[t]` events. Row i is at risk at the
    times numbered `first[i]` to `last[i] - 1`.
    """

    def __init__(self, outcome: Outcome):
        if "event times" not in outcome.cache:
            self._sort(outcome)
            outcome.cache["event times"] = dict(vars(self))
        vars(self).update(outcome.cache["event times"])

    def _sort(self, outcome: Outcome) -> None:
        n = len(outcome.y)
        self.strata = np.zeros(n, int) if outcome.strata is None else outcome.strata
        self.failed = np.flatnonzero(outcome.status == 1)
        times = np.unique(outcome.y[self.failed])

        def key(values: Array | None) -> Array:
            """Return whole numbers that sort by stratum, and then by time."""
            return self.strata * (len(times) + 1) + (0 if values is None else _count(times, values))

        start, stop = key(outcome.start), key(outcome.y)
        keys, self.ties = np.unique(stop[self.failed], return_counts=True)
        self.stratum, self.time = keys // (len(times) + 1), times[keys % (len(times) + 1) - 1]
        self.first, self.last = _count(keys, start), _count(keys, stop)
        # A competing event keeps its row at risk to the end of its stratum.
        ends = np.searchsorted(self.stratum, self.strata, side="right")
        self.end = np.where(outcome.status == COMPETING, ends, self.last)
        self.competing = np.flatnonzero(self.end > self.last)


def _count(known: Array, values: Array) -> Array:
    """Count the sorted `known` that are at or below each value. A search in order is quicker."""
    order, found = np.argsort(values), np.empty(len(values), dtype=np.intp)
    found[order] = np.searchsorted(known, values[order], side="right")
    return found


def harrell(eta: Array, outcome: Outcome, times: EventTimes) -> tuple[float, Array]:
    """Return Harrell's concordance, and each row's influence on it.

    Rows that fail at the same time are not compared, but one that is censored then is a control. So
    is one that has had a competing event (Wolbers et al. 2009).
    """
    failed = outcome.status == 1
    end = times.end - failed
    return concordance(eta, outcome.w, np.where(failed, end, -1), times.first, end)


def compared_sets(outcome: Outcome) -> Array | None:
    """Label the sets of rows that a Cox model compares with one another, directly or not.

    Two risk sets belong together if they share a row. A column that is constant within each such
    set has no effect on the partial likelihood. Rows that are never at risk at an event each get
    a label of their own. The answer is None if all the rows are one set.
    """
    if outcome.status is None:
        return None
    times = EventTimes(outcome)
    at_risk, size = times.first < times.end, len(times.time) + 1
    # Count the rows that are at risk both at each time and at the one before.
    change = np.bincount(times.first[at_risk] + 1, minlength=size)
    change -= np.bincount(times.end[at_risk], minlength=size)
    set_of_time = np.cumsum(np.cumsum(change) == 0) - 1
    labels = set_of_time[times.first]
    labels[~at_risk] = set_of_time[-1] + np.arange(np.count_nonzero(~at_risk))
    return labels if labels.any() else None


class RiskSets(EventTimes):
    """The risk sets at a linear predictor `eta`.

    Each event is one `step`. By Efron's rule, a later step in a tie has lost a `fraction` of the
    tied rows' risk, which leaves the share `left` of all the risk at its time. Its `weight` is the
    tied rows' mean weight.
    """

    def __init__(self, outcome: Outcome, eta: Array, ties: str = "efron"):
        super().__init__(outcome)
        self.outcome, self.eta = outcome, eta
        log_risk, count = eta + np.log(outcome.w), len(self.time)
        adder = TreeSums if risks_differ_widely(outcome, eta) else RunningSums
        usual = adder(self.first, self.last, log_risk, count)
        self.sums = self._with_competing(usual, log_risk) if len(self.competing) else usual
        self.failed_at = self.last[self.failed] - 1
        self.failed_share = np.exp(log_risk[self.failed] - self.sums.log_total[self.failed_at])
        self.step = np.repeat(np.arange(count), self.ties)
        place = np.arange(len(self.step)) - (np.cumsum(self.ties) - self.ties)[self.step]
        self.fraction = place / self.ties[self.step] if ties == "efron" else np.zeros(len(place))
        self.left = 1 - self.fraction * self._over_tied(self.failed_share)
        self.weight = self._over_tied(outcome.w[self.failed]) / self.ties[self.step]

    def _with_competing(self, usual: RunningSums | TreeSums, log_risk: Array) -> CompetingSums:
        rows, outcome = self.competing, self.outcome
        if "log G" not in outcome.cache:
            times = np.r_[outcome.y[rows], self.time]
            outcome.cache["log G"] = np.log(uncensored_before(outcome, times, tied=True))
        of_rows, of_times = np.split(outcome.cache["log G"], [len(rows)])
        return CompetingSums(usual, rows, self.last[rows], log_risk[rows] - of_rows, of_times)

    def _over_tied(self, by_failure: Array) -> Array:
        """Return, for each step, the sum of a value over the rows that fail at its time."""
        return np.bincount(self.failed_at, by_failure, len(self.time))[self.step]

    def _mean(self, column: Array) -> Array:
        """Return the column's mean in each step's risk set, weighted by risk."""
        lost = self.fraction * self._over_tied(self.failed_share * column[self.failed])
        return (self.sums.mean(column)[self.step] - lost) / self.left

    def _means(self, X: Array) -> Array:
        means = np.empty((len(self.step), X.shape[1]), order="F")
        for j, column in enumerate(X.T):
            means[:, j] = self._mean(column)
        return means

    def expected(self, by_step: Array | float = 1.0) -> Array:
        """Return each row's weighted expected events, with each step's multiplied by a value."""
        events = by_step * self.weight / self.left
        found = self.sums.allocate(np.bincount(self.step, events))
        spared = np.bincount(self.step, events * self.fraction)
        found[self.failed] -= self.failed_share * spared[self.failed_at]
        return found

    def log_likelihood(self) -> float:
        """Return the log partial likelihood."""
        own = self.eta[self.failed] - self.sums.log_total[self.failed_at]
        return float(self.outcome.w[self.failed] @ own - self.weight @ np.log(self.left))

    def information(self, X: Array, by_step: Array | float = 1.0) -> Array:
        """Sum the covariance of `X` in each step's risk set, times a value that is 0 or more."""
        squares = gram(X, np.maximum(self.expected(by_step), 0))
        return squares - gram(self._means(X), by_step * self.weight)

    def expected_deviations(self, X: Array) -> Array:
        """Sum each row's distance from the risk sets' means, weighted by its expected events."""
        deviations = X * self.expected()[:, None]
        for j, column in enumerate(X.T):
            deviations[:, j] -= self.expected(self._mean(column))
        return deviations

    def score_residuals(self, X: Array) -> Array:
        """Return each row's contribution to the score (Lin and Wei 1989)."""
        residuals = -self.expected_deviations(X)
        residuals[self.failed] += self.outcome.w[self.failed, None] * self.schoenfeld_residuals(X)
        return residuals

    def schoenfeld_residuals(self, X: Array) -> Array:
        """Return, for each row that failed, its columns less their means over its risk set."""
        residuals = X[self.failed]
        for j, column in enumerate(X.T):
            mean = np.bincount(self.step, self._mean(column)) / self.ties
            residuals[:, j] -= mean[self.failed_at]
        return residuals

    def _over_size(self, typical: Array) -> Array:
        """Return 1 over each step's total risk, in units of a `typical` row of its stratum."""
        log_size = (self.sums.log_total - typical[self.stratum])[self.step] + np.log(self.left)
        return np.exp(-np.maximum(log_size, -300))  # so that its square is finite

    def hazard_influence(self, typical: Array, time: float) -> Array:
        """Return each row's influence on its stratum's `baseline` at a time, with eta held fixed.

        An event adds to the hazard, and each step at which a row is at risk takes from it.
        """
        by_step = self._over_size(typical) * (self.time[self.step] <= time)
        influence = -self.expected(by_step)
        at_its_time = (np.bincount(self.step, by_step) / self.ties)[self.failed_at]
        influence[self.failed] += self.outcome.w[self.failed] * at_its_time
        return influence

    def baseline(self, X: Array) -> tuple[Array, Array]:
        """Return `FitStatistics.baseline` and `FitStatistics.baseline_eta`.

        The hazard is that of a typical row of each stratum, since that of a row at the means can
        overflow. A last row in each stratum marks the end of follow-up.
        """
        count, strata = len(self.time), self.strata.max() + 1
        order = np.lexsort((self.eta, self.strata))
        edges = np.searchsorted(self.strata[order], np.arange(strata + 1))
        typical = self.eta[order[(edges[:-1] + edges[1:]) // 2]]  # the median
        over_size = self._over_size(typical)
        hazard = self.weight * over_size

        ends, last_event = np.full((2, strata), -np.inf)
        np.maximum.at(ends, self.strata, self.outcome.y)
        last_event[self.stratum] = self.time
        later = np.flatnonzero(ends > last_event)
        stratum, time = np.r_[self.stratum, later], np.r_[self.time, ends[later]]
        order = np.lexsort((time, stratum))
        table = np.empty((len(order), 4 + X.shape[1]), order="F")
        table[:, 0], table[:, 1] = stratum[order], time[order]

        def increments(by_step: Array) -> Array:
            return np.bincount(self.step, by_step, count + len(later))[order]

        table[:, 2], table[:, 3] = increments(hazard), increments(hazard * over_size)
        for j, column in enumerate(X.T):
            table[:, 4 + j] = increments(-hazard * self._mean(column))
        for start, stop in pairwise(np.searchsorted(table[:, 0], np.arange(strata + 1))):
            np.cumsum(table[start:stop, 2:], axis=0, out=table[start:stop, 2:])
        return table, typical

    def test_proportionality(self, X: Array, terms: Sequence[Array]) -> list[float]:
        """Return the score statistic for each set of columns changing with Kaplan-Meier time."""
        g = kaplan_meier_time(self.outcome, self.time)
        at_failure, by_step = g[self.failed_at], g[self.step]
        centre, w = at_failure.mean(), self.outcome.w[self.failed]
        score = (w * (at_failure - centre)) @ X[self.failed]
        score -= (self.weight * (by_step - centre)) @ self._means(X)
        plain, once, twice = (self.information(X, by_step**k) for k in range(3))
        # The variance of the score given the fitted slopes, which the centring does not change.
        variance = twice - once @ invert(plain) @ once
        return [
            _score_statistic(score[j], variance[np.ix_(j, j)], plain[np.ix_(j, j)]) for j in terms
        ]


def _score_statistic(score: Array, variance: Array, information: Array) -> float:
    """Return the chi-square, or NaN if the columns' effects at different times cannot be told."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    values, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
    if values[0] < 1e-10:
        return np.nan
    return float(np.sum((score / scale @ vectors) ** 2 / values))


def kaplan_meier_time(outcome: Outcome, times: Array) -> Array:
    """Return one less the unweighted survival of all strata together, just before each time."""
    distinct, events = np.unique(outcome.y[outcome.status == 1], return_counts=True)
    at_risk = len(outcome.y) - np.searchsorted(np.sort(outcome.y), distinct)
    if outcome.start is not None:
        at_risk -= len(outcome.y) - np.searchsorted(np.sort(outcome.start), distinct)
    return 1 - np.r_[1, np.cumprod(1 - events / at_risk)][np.searchsorted(distinct, times)]
