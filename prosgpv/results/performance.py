"""How well a model predicts some rows: the family's metrics, their intervals, and calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome, concatenate
from prosgpv.families.predicted import Metric, Observed, Predicted
from prosgpv.inference.final import quantile
from prosgpv.results.smoother import Smoother
from prosgpv.sample import resampling
from prosgpv.variance import Variance

_POINTS = 50  # of the calibration curve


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
        repeats, repeat = np.unique(joined("repeat"), return_inverse=True)
        self.repeats, self.copies = len(repeats), copy.max() + 1
        self.predicted = Predicted(
            outcome,
            joined("intercept"),
            joined("signal"),
            block=number * self.copies + copy,
            table=repeat * self.copies + copy,
            time=time,
            expected=None if folds[0].expected is None else joined("expected"),
        )
        self.pattern = joined("pattern")
        labels = variance.units(outcome)
        self.unit = joined("rows") if labels is None else labels
        self.count_of_units = len(np.unique(self.unit))

    def metrics(self, alpha: float, apparent: Mapping[str, float]) -> dict[str, Array]:
        """Return each metric's value, and the two ends of its interval.

        Cross-validation's usual interval is too short (Bates, Hastie and Tibshirani 2024): it
        leaves out how much the performance depends on which model these rows happened to give. So
        the optimism, which is the distance from any `apparent` value, is added in quadrature:

            half-width = sqrt((t * SE)**2 + optimism**2)

        That rule is our own. `benchmarks/validation.py` measures its coverage.
        """
        found = {}
        level = quantile(alpha, np.inf) / quantile(0.05, np.inf)  # the rule is set at 95%
        with np.errstate(all="ignore"):  # a far outlier's prediction can overflow
            for name, metric in self.family.metrics(self.predicted).items():
                optimism = np.nan_to_num(apparent.get(name, np.nan) - metric.value)
                half_width = np.hypot(self._half_width(metric, alpha), level * optimism)
                found[name] = np.r_[metric.value, metric.interval(half_width)]
        return found

    @cached_property
    def observed(self) -> Observed | None:
        """Each row's prediction beside what it predicts, or None if that needs a time."""
        with np.errstate(over="ignore"):
            return self.family.calibration(self.predicted)

    def count(self, by_row: Array) -> float:
        """Add up a value over the observations, each once however many repeats there are."""
        counts = self.predicted.outcome.counts
        return float(np.sum(by_row if counts is None else counts * by_row) / self.repeats)

    def _squares_by_unit(self, values: Array) -> Array:
        """Square each unit's total of some values, in each repeat and imputed copy apart."""
        key = self.predicted.table * (self.unit.max() + 1) + self.unit
        return np.bincount(key, values) ** 2

    def _half_width(self, metric: Metric, alpha: float, df: float = np.inf) -> float:
        """Return half an interval, from the rows' influences, on at most `df` degrees of freedom.

        Repeats use the same rows, so they do not narrow the interval: its variance is the mean of
        those that the repeats would have alone. Imputed copies are pooled by Rubin's rules, with
        each copy's own estimate taken to first order from its influences.
        """
        outcome, copies, influence = self.predicted.outcome, self.copies, metric.influence
        if self.by_trial:  # the row's influence is shared by its identical trials
            units, squares = outcome.nobs / self.repeats, np.sum(influence**2 / outcome.counts)
        else:
            units, squares = self.count_of_units, self._squares_by_unit(influence).sum()
        if units <= 1:
            return np.nan
        # With few clusters, the usual small-sample factor and Student's t matter.
        variance, df = self.repeats * copies * squares * units / (units - 1), min(df, units - 1)
        if copies > 1:
            by_table = np.bincount(self.predicted.table, influence / metric.degree).reshape(
                -1, copies
            )
            between = np.var(self.repeats * copies * by_table, axis=1, ddof=1).mean()
            variance += (added := (1 + 1 / copies) * between)
            df = min(df, (copies - 1) * (variance / max(added, 1e-9 * variance, 1e-300)) ** 2) or df
        return quantile(alpha, df) * np.sqrt(variance)

    def calibration(self, alpha: float) -> tuple[Array, Array] | None:
        """Return the calibration curve, and a histogram of the predictions.

        The curve has rows of the predicted value, the observed one and the two ends of its
        pointwise band. The histogram has rows of a bin's two edges and its share.
        """
        if (found := self.observed) is None:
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
        return self._curve(found, grid, alpha), histogram

    def _curve(self, found: Observed, grid: Array, alpha: float) -> Array:
        smoother = Smoother(found.predicted, found.observed, found.weights)
        counts, is_binary = self.predicted.outcome.counts, np.isin(found.observed, (0, 1)).all()
        half, df = np.empty(len(grid)), np.inf
        for k, (weights, residuals) in enumerate(smoother.by_row(grid)):
            if not self.by_trial:  # Satterthwaite's, since a few units carry the curve's ends
                shares = self._squares_by_unit(weights)
                df = shares.sum() ** 2 / (shares @ shares) / (self.repeats * self.copies)
            half[k] = self._half_width(Metric(0, found.influence(weights * residuals)), alpha, df)
            if is_binary:
                # Rows with no events have no residuals, and would claim to know their risk. So the
                # band is at least as wide as Wilson's interval for 0 events in their effective n.
                n = 1 / (self.repeats * np.sum(weights**2 / (1 if counts is None else counts)))
                half[k] = np.maximum(half[k], 1 / (1 + n / quantile(alpha, np.inf) ** 2))
        possible = (0, 1) if is_binary else (found.observed.min(), found.observed.max())
        middle = smoother.curve(grid).clip(*possible)
        return np.column_stack([grid, *np.clip([middle, middle - half, middle + half], *possible)])


def _widened(ends: Array) -> tuple[float, float]:
    margin = 0.0 if np.ptp(ends) > 1e-9 * np.abs(ends).max() else abs(ends[0]) / 10 or 0.1
    return ends[0] - margin, ends[1] + margin
