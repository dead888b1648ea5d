"""What a family is fitted to: the outcome, and rows that can be summed over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, Protocol

import numpy as np

from prosgpv._errors import OutcomeError
from prosgpv._types import Array

# The fields of `Outcome` that have one value a row.
_PER_ROW = (
    *("y", "status", "weights", "offset", "groups"),
    *("start", "strata", "subject", "counts", "share", "copy", "sampling", "absorbed"),
    *("random_groups", "random_design"),
)
_CHUNK_CELLS = 2**16


@dataclass(frozen=True)
class Column:
    """One column of the outcome, before a family has coded it."""

    values: Array  # numbers or, if there are `levels`, positions among them
    levels: Sequence[Any] | None = None
    stated: bool = False  # whether the user chose the order of the levels
    ordered: bool = False  # whether that order is one of rank, as in an ordered Categorical

    @property
    def has_labels(self) -> bool:
        """Whether it holds text."""
        return any(isinstance(level, str) for level in self.levels or ())

    def numbers(self, family: str) -> Array:
        """Return its numbers, or raise if it holds labels."""
        if self.levels is None:
            return self.values
        if self.has_labels:
            hint = "For labels that have an order, use family='ordinal'."
            words = [level for level in self.levels if isinstance(level, str)]
            if len(words) < len(self.levels):
                hint = "If that is a value label, read the file with convert_categoricals=False."
            elif len(words) == 2:
                hint = "For two labels, use family='binomial'."
            raise OutcomeError(
                f"it holds labels such as {words[0]!r}, and family={family!r} needs numbers. {hint}"
            )
        return np.array(self.levels, dtype=float)[self.values]


@dataclass(frozen=True)
class Outcome:
    """The outcome, and whatever else but the predictors has one value a row.

    A row need not be one observation. Three fields say what it stands for, and three properties
    multiply them. None means 1 in every row.

    =========  =========================  ====================================================
    name       value                      what it is for
    =========  =========================  ====================================================
    `weights`  given                      The user's `weights=`. They do not change `nobs`.
    `counts`   given                      How many identical observations the row is: the
                                          trials of `cbind`, times 1 / m in m imputed copies.
    `share`    given                      The row's part of its subject's follow-up, so that a
                                          subject counts once however many rows it has.
    `w`        weights * counts           The row's weight in the likelihood. Never None.
    `size`     counts * share             Counting observations: `nobs` is its sum.
    `mass`     weights * counts * share   The row's weight in the means and SDs that
                                          standardize the columns.
    =========  =========================  ====================================================
    """

    y: Array  # for survival, the time of the event or of censoring
    nobs: int  # the n of the criteria and of degrees of freedom
    status: Array | None = None  # 1 for an event, 0 for censoring, 2 for a competing event
    weights: Array | None = None
    offset: Array | None = None
    groups: Array | None = None  # labels such as clusters, which only a `Variance` interprets
    unit: float = 1.0  # the SD by which `y` was divided, if it is standardized
    log_weight: float = 0.0  # sum(log(weights)), a term of the Gaussian log-likelihood
    start: Array | None = None  # the time of entry into the risk set
    strata: Array | None = None
    subject: Array | None = None  # rows of one subject, or imputed copies of one row, share this
    counts: Array | None = None
    share: Array | None = None
    copy: Array | None = None  # which imputed copy the row is from
    sampling: Array | None = None  # what `variance/survey.py` needs to know of the row's stratum
    absorbed: Array | None = None  # a column for each absorbed factor, with the row's level
    absorbed_df: int = 0  # what their effects take beyond any intercept; `standardize` counts it
    # For each random term, from the innermost: a column with the row's group, and the columns
    # that the group's effects multiply.
    random_groups: Array | None = None
    random_design: Array | None = None
    group_sd: float = 0.0  # at which the lasso holds a logistic or Poisson model's intercepts

    @cached_property
    def w(self) -> Array:
        """Each row's weight in the likelihood."""
        weights = _product(self.weights, self.counts)
        return np.ones(len(self.y)) if weights is None else weights

    @property
    def size(self) -> Array | None:
        """How many observations each row is, or None for one each."""
        return _product(self.counts, self.share)

    @property
    def mass(self) -> Array | None:
        """Each row's weight in means and SDs, or None for equal ones."""
        return _product(self.weights, self.size)

    @property
    def total_mass(self) -> float:
        """The sum of `mass`."""
        mass = self.mass
        return float(len(self.y) if mass is None else mass.sum())

    @property
    def mean_weight(self) -> float:
        """The mean weight of an observation."""
        return self.total_mass / self.nobs

    @property
    def events(self) -> Array:
        """The events per observation in each row, for a kind of outcome that has events."""
        return self.y if self.status is None else self.status == 1

    def residual_df(self, coefficients: Any) -> Any:
        """Return the degrees of freedom that so many coefficients leave. Count any intercept."""
        return self.nobs - self.absorbed_df - coefficients

    @cached_property
    def cache(self) -> dict[str, Any]:
        """What a family has computed from the outcome alone, such as the order of the times."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        # Cached values are left out, since they can be large.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def shift(self, eta: Array) -> Array:
        """Add the offset to a linear predictor, or to each column of several."""
        return eta if self.offset is None else (eta.T + self.offset).T

    def changed(self, **values: Any) -> "Outcome":
        """Replace some fields, and count the observations again."""
        new = replace(self, **values)
        return replace(new, nobs=len(new.y) if new.size is None else round(new.size.sum()))

    def reweighted(self, factor: float) -> "Outcome":
        """Multiply all the weights by one factor."""
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        return replace(self, weights=weights * factor)

    def take(self, rows: Array | slice) -> "Outcome":
        """Return the outcome of some rows."""
        present = (name for name in _PER_ROW if getattr(self, name) is not None)
        return self.changed(**{name: getattr(self, name)[rows] for name in present})


def concatenate(parts: Sequence[Outcome]) -> Outcome:
    """Put the rows of several outcomes below one another."""
    present = (name for name in _PER_ROW if getattr(parts[0], name) is not None)
    values = {name: np.concatenate([getattr(part, name) for part in parts]) for name in present}
    return parts[0].changed(**values)


def stack(copies: Sequence[Outcome]) -> Outcome:
    """Put imputed copies below one another, each row counting as 1 / m of an observation."""
    whole, m, n = concatenate(copies), len(copies), len(copies[0].y)
    return whole.changed(
        copy=np.repeat(np.arange(m), n),
        counts=(np.ones(m * n) if whole.counts is None else whole.counts) / m,
        subject=np.tile(np.arange(n), m) if whole.subject is None else whole.subject,
    )


def unstack(whole: Outcome) -> list[tuple[Array, Outcome]]:
    """Return the rows and the outcome of each imputed copy, as they were before `stack`."""
    assert whole.copy is not None
    found, count = [], whole.copy.max() + 1
    for k in range(count):
        rows = np.flatnonzero(whole.copy == k)
        outcome = whole.take(rows)
        trials = (np.asarray(outcome.counts) * count).round()
        counts = None if (trials == 1).all() else trials
        subject = None if outcome.share is None else outcome.subject  # else they were made up
        found.append((rows, outcome.changed(counts=counts, subject=subject, copy=None)))
    return found


def split_trials(outcome: Outcome) -> tuple[Array, Outcome]:
    """Give each row's failures and successes a row of their own. Also return their old rows."""
    trials = 1.0 if outcome.counts is None else outcome.counts
    counts = trials * np.array([1 - outcome.y, outcome.y])
    y, rows = np.nonzero(counts)
    return rows, outcome.take(rows).changed(y=y.astype(float), counts=counts[y, rows])


def weight_sums(outcome: Outcome) -> Array:
    """Sum 1, w and w**2 over the user's weights w, and count those not whole and those from 10."""
    w = np.ones(0) if outcome.weights is None else outcome.weights
    fractional, large = np.sum(np.abs(w - w.round()) > 1e-8), np.sum(w >= 10)
    return np.array([len(w), w.sum(), w @ w, fractional, large])


def _product(a: Array | None, b: Array | None) -> Array | None:
    if a is None:
        return b
    return a if b is None else a * b


# A function of some rows' columns and outcome, whose answers for separate rows can be added.
Work = Callable[[Array, Outcome], Any]


class RegressionData(Protocol):
    """Standardized columns with their outcome, in memory or in partitions.

    The columns start with the intercept, if the family has one. `width` counts it. For
    partitions, `outcome` is only a stand-in with the data's mean, total weight and `nobs`, and the
    real rows are seen only by `total`.
    """

    @property
    def outcome(self) -> Outcome: ...

    @property
    def width(self) -> int: ...

    def total(self, work: Work, finish: Callable[[Any], Any] | None = None) -> Any:
        """Add up `work(X, outcome)` over the partitions, in one pass.

        `finish` is applied to the sum before it is returned. On Dask that happens on a worker, so
        a large sum, such as one with a row for each cluster, need not be sent back.
        """

    def predictor_change(self, step: Array) -> float:
        """Return max |X @ step|, the largest change in the linear predictor, or an estimate."""


@dataclass(frozen=True)
class InMemoryData:
    """`RegressionData` in memory."""

    X: Array
    outcome: Outcome

    @property
    def width(self) -> int:
        return self.X.shape[1]

    def total(self, work: Work, finish: Callable[[Any], Any] | None = None) -> Any:
        found = work(self.X, self.outcome)
        return found if finish is None else finish(found)

    def predictor_change(self, step: Array) -> float:
        return float(np.abs(step @ self.X.T).max())


def add_up(parts: Sequence[Any]) -> Any:
    """Add the answers of `work` on separate rows, tuples and dicts item by item."""
    if isinstance(parts[0], dict):
        return {key: add_up([part[key] for part in parts]) for key in parts[0]}
    if isinstance(parts[0], tuple):
        return tuple(map(add_up, zip(*parts, strict=True)))
    return reduce(add, parts)


def gram(X: Array, weights: Array) -> Array:
    """Return `X.T @ diag(weights) @ X`, in chunks that stay in the processor's cache."""
    root, step = np.sqrt(weights), max(512, _CHUNK_CELLS // max(X.shape[1], 1))
    products = np.zeros((X.shape[1], X.shape[1]))
    for start in range(0, len(weights), step):
        chunk = X[start : start + step] * root[start : start + step, None]
        products += chunk.T @ chunk
    return products
