"""How well a model predicts some rows: the family's metrics, their intervals, and calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome, concatenate
from prosgpv.families.predicted import Metric, Observed, Predicted
from prosgpv.inference.final import quantile
from prosgpv.sample import resampling
from prosgpv.variance import Variance

# The calibration curve has so many points, each fitted to this share of the nearest rows.
_POINTS, _SPAN = 50, 0.75
# Rows are first gathered into at most so many bins, so that the smoother's cost is fixed.
_BINS = 400


@dataclass(frozen=True)
class Fold:
    """Some rows, and one model's predictions for them. See `Predicted` for the other fields."""

    rows: Array  # their positions in the data
    outcome: Outcome
    intercept: float
    signal: Array
    expected: Array | None
    pattern: Array  # equal for rows that have the same values of the same selected columns
    repeat: int = 0

    def take(self, some: Array) -> "Fold":
        """Return some of the rows."""
        expected = None if self.expected is None else self.expected[some]
        part = replace(self, rows=self.rows[some], signal=self.signal[some], expected=expected)
        return replace(part, outcome=self.outcome.take(some), pattern=self.pattern[some])


class Performance:
    """The performance of predictions, from one fold or from all those of a cross-validation.

    The `variance` says which rows are a unit, and `frequencies` that each weight counts so many.
    """

    def __init__(
        self,
        family: Family,
        folds: Sequence[Fold],
        time: float | None,
        variance: Variance,
        frequencies: bool,
    ):
        self.family = family
        stacked = concatenate([fold.outcome for fold in folds])
        if frequencies:
            stacked = stacked.changed(counts=stacked.weights, weights=None)
        self.by_trial = frequencies or resampling.single_trials(stacked, variance) is not None
        rows, outcome = resampling.by_class(stacked, family)

        def joined(name: str) -> Array:
            values = (np.broadcast_to(getattr(fold, name), len(fold.rows)) for fold in folds)
            return np.concatenate(list(values))[rows]

        copy = np.zeros(len(rows), int) if outcome.copy is None else outcome.copy
        number = np.repeat(np.arange(len(folds)), [len(fold.rows) for fold in folds])[rows]
        self.repeat, copies = joined("repeat"), copy.max() + 1
        self.predicted = Predicted(
            outcome,
            joined("intercept"),
            joined("signal"),
            block=number * copies + copy,
            table=self.repeat * copies + copy,
            time=time,
            expected=None if folds[0].expected is None else joined("expected"),
        )
        self.repeats = len(np.unique(self.repeat))
        self.pattern = joined("pattern")
        labels = variance.units(outcome)
        self.unit = joined("rows") if labels is None else labels

    def metrics(self, alpha: float, apparent: Mapping[str, float]) -> dict[str, Array]:
        """Return each metric's value, and the two ends of its interval.

        Cross-validation's usual interval is too short (Bates, Hastie and Tibshirani 2024): it
        leaves out how much the performance depends on which model these rows happened to give. So
        the optimism, which is the distance from any `apparent` value, is added in quadrature:

            half-width = sqrt((t * SE)**2 + optimism**2)

        That rule is our own. `benchmarks/validation.py` measures its coverage.
        """
        units = self._count_units()
        # With few clusters, the usual small-sample factor and Student's t matter.
        multiplier, found = np.nan, {}
        if units > 1:
            multiplier = quantile(alpha, units - 1) * np.sqrt(self.repeats * units / (units - 1))
        level = quantile(alpha, np.inf) / quantile(0.05, np.inf)  # the rule is set at 95%
        with np.errstate(all="ignore"):  # a far outlier's prediction can overflow
            for name, metric in self.family.metrics(self.predicted).items():
                optimism = np.nan_to_num(apparent.get(name, np.nan) - metric.value)
                half_width = np.hypot(multiplier * self._spread(metric), level * optimism)
                found[name] = np.r_[metric.value, metric.interval(half_width)]
        return found

    def rarest_outcome(self) -> float:
        """Return the number of events or, for two classes, of the rarer. Infinite if none apply."""
        outcome = self.predicted.outcome
        if not self.family.kind.has_events:
            return np.inf
        counts = np.ones(len(outcome.y)) if outcome.counts is None else outcome.counts
        events = counts @ outcome.events
        if self.family.kind.two_classes:
            events = min(events, counts.sum() - events)
        return float(events / self.repeats)

    def _count_units(self) -> float:
        if self.by_trial:
            return self.predicted.outcome.nobs / self.repeats
        return len(np.unique(self.unit))

    def _spread(self, metric: Metric) -> float:
        """Return the root of the summed squares of the units' influences, each repeat apart.

        Repeats use the same rows, so they do not narrow the interval: its variance is the mean of
        those that the repeats would have alone.
        """
        if self.by_trial:  # the row's influence is shared by its identical trials
            squares = np.sum(metric.influence**2 / self.predicted.outcome.counts)
        else:
            key = self.repeat * (self.unit.max() + 1) + self.unit
            squares = np.sum(np.bincount(key, metric.influence) ** 2)
        return float(np.sqrt(squares))

    def calibration(self) -> tuple[Array, Array] | None:
        """Return the calibration curve, and a histogram of the predictions.

        The curve has rows of predicted and observed values, and the histogram rows of a bin's two
        edges and its share.
        """
        with np.errstate(over="ignore"):
            found = self.family.calibration(self.predicted)
        if found is None:
            return None
        # Among like rows, a fold's prediction is high just where its outcomes are low, since those
        # were taken from its training rows. So like rows all get their mean prediction.
        weights, like = self.predicted.outcome.w, np.unique(self.pattern, return_inverse=True)[1]
        totals = np.bincount(like, weights * np.minimum(found.predicted, 1e100))
        found = replace(found, predicted=(totals / np.bincount(like, weights))[like])
        order = np.argsort(found.predicted)
        place = np.cumsum(weights[order]) / weights.sum()
        ends = found.predicted[order[np.searchsorted(place, [0.005, 0.995])]]
        shares, edges = np.histogram(found.predicted, 40, _widened(ends), weights=weights)
        histogram = np.column_stack([edges[:-1], edges[1:], shares / weights.sum()])
        grid = np.unique(found.predicted.clip(*ends))
        if len(grid) > _POINTS:
            grid = np.linspace(grid[0], grid[-1], _POINTS)
        return _smooth(found, order, grid), histogram


def _widened(ends: Array) -> tuple[float, float]:
    margin = 0.0 if np.ptp(ends) > 1e-9 * np.abs(ends).max() else abs(ends[0]) / 10 or 0.1
    return ends[0] - margin, ends[1] + margin


def _smooth(found: Observed, order: Array, grid: Array) -> Array:
    """Smooth by weighted local lines with tricube weights: Cleveland's loess of degree 1.

    statsmodels' lowess takes no weights, which censoring and grouped trials need.
    """
    x, y, w = found.predicted[order], found.observed[order], found.weights[order]
    bins = np.searchsorted(x, x) * _BINS // len(x)  # equal predictions share a bin
    size = np.bincount(bins, w)
    x, y = (np.bincount(bins, w * values)[size > 0] / size[size > 0] for values in (x, y))
    share, curve = size[size > 0] / size.sum(), []
    for point in grid:
        distance = np.abs(x - point)
        nearest = np.argsort(distance)
        radius = distance[nearest[np.searchsorted(np.cumsum(share[nearest]), _SPAN)]]
        near = share * (1 - np.minimum(distance / (1.001 * radius or 1e-300), 1) ** 3) ** 3
        x_mean, y_mean = np.average(x, weights=near), np.average(y, weights=near)
        variance = near @ (x - x_mean) ** 2
        has_slope = variance > near.sum() * (1e-6 * radius + 1e-12 * abs(x_mean)) ** 2
        slope = near @ ((x - x_mean) * (y - y_mean)) / variance if has_slope else 0.0
        curve.append(y_mean + slope * (point - x_mean))
    return np.column_stack([grid, np.clip(curve, found.observed.min(), found.observed.max())])
