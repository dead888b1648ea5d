"""What a family is given to judge predictions by, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.data import Outcome


@dataclass(frozen=True)
class Predicted:
    """Rows with their predictions. In cross-validation, all the repeats are stacked.

    The linear predictor is `intercept + signal + offset`, where `signal` is the slopes' part,
    measured from the training rows' means.
    """

    outcome: Outcome
    intercept: Array
    signal: Array
    # Rows are ranked only against those of their `block`, which one model predicted. A `table` is
    # one repeat of one imputed copy, and holds each observation once.
    block: Array
    table: Array
    time: float | None = None  # for survival, when `expected` holds
    # What needs more than eta: the probability of the event by that time, or the mean class
    expected: Array | None = None

    @property
    def eta(self) -> Array:
        """The linear predictor."""
        return self.outcome.shift(self.intercept + self.signal)


@dataclass(frozen=True)
class Metric:
    """A measure of performance, each row's influence on it, and the range of its values."""

    value: float
    influence: Array
    bounds: Literal["none", "positive", "at most 1", "share"] = "none"
    # 2 for a measure of pairs. Each pair is in both its rows' influences, so counts twice in a sum.
    degree: int = 1

    @classmethod
    def undefined(cls, nrows: int) -> "Metric":
        """Return a metric that these rows do not define."""
        return cls(np.nan, np.zeros(nrows))

    @classmethod
    def of_pairs(cls, value: float, influence: Array) -> "Metric":
        """Return a share of the pairs of rows, such as a concordance."""
        return cls(value, influence, "share", degree=2)

    def interval(self, half_width: float) -> Array:
        """Return `value +- half_width`, by the delta method on a scale that keeps its bounds."""
        value, step = self.value, np.array([-half_width, half_width])
        is_at_an_end = self.bounds == "share" and not 1e-12 < value < 1 - 1e-12
        if is_at_an_end or (self.bounds == "positive" and value == 0):
            return np.full(2, np.nan)  # at a bound, as with an AUC of 1, no row has any influence
        if self.bounds == "none" or not half_width > 0:
            return value + step
        if self.bounds == "positive":
            return value * np.exp(step / value)
        if self.bounds == "at most 1":
            return 1 - (1 - value) * np.exp(-step / (1 - value))
        return special.expit(special.logit(value) + step / (value * (1 - value)))


@dataclass(frozen=True)
class Observed:
    """For a calibration curve: each row's prediction, what it predicts, and the row's weight."""

    predicted: Array
    observed: Array
    weights: Array
    # If the weights are estimated: each row's influence by way of them, on a weighted sum of terms
    by_weights: Callable[[Array], Array] | None = None

    def influence(self, terms: Array) -> Array:
        """Return each row's whole influence, given that with the weights held fixed."""
        return terms if self.by_weights is None else terms + self.by_weights(terms)
