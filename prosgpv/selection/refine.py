"""Refinement of a linear model's columns, by exact updates. This is not part of the paper."""

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.criteria import most_slopes

# Tuned by simulation; docs/evidence/selection.md has the checks on other seeds and designs.
_LENIENT, _STRICT, _FROM_NOTHING, _STRONG_F = 0.2, 0.01, 0.05, 120.0
_LOOSEST_TAIL = 0.005
# A column that the model explains to within this share of its variance cannot be added.
_COLLINEAR = 1e-9


def refine(sample: StandardizedSample, start: Array) -> Array:
    """Take the best add, drop or swap until none lowers the penalized log RSS."""
    search = _Search(sample)
    support = np.array(start)
    rss, swaps = search.neighbours(support)
    costs = _costs(sample, _allowance(sample, len(start), rss))
    best = np.log(rss) + costs[len(support)]
    while True:
        # Row i is for dropping the i-th column and column j for adding column j; the last, none.
        size = len(support)
        values = np.log(np.maximum(swaps, 1e-300))
        values[:-1, :-1] += costs[size]
        values[:-1, -1] += costs[size - 1]
        values[-1, :-1] += costs[size + 1]
        values[-1, -1] = np.inf
        out, into = np.unravel_index(values.argmin(), values.shape)
        if values[out, into] > best - 1e-9:
            return np.sort(support)
        trial = support if out == len(support) else np.delete(support, out)
        trial = trial if into == swaps.shape[1] - 1 else np.append(trial, into)
        rss, swaps = search.neighbours(trial)
        value = np.log(max(rss, 1e-300)) + costs[len(trial)]
        if value > best - 1e-9:  # rounding misled the update formulas
            return np.sort(support)
        support, best = trial, value


def _allowance(sample: StandardizedSample, size: int, rss: float) -> float:
    """Return how many noise columns may be expected to pass the threshold in each tail.

    When the starting model's effects are strong, one that barely passes is probably noise, so
    the allowance falls with that model's F statistic.
    """
    if size == len(sample.kept):
        return _FROM_NOTHING
    strength = (1 - rss) / size / (rss / (sample.nobs - size - 1))
    return max(_LENIENT / (1 + (strength / _STRONG_F) ** 2), _STRICT)


def _costs(sample: StandardizedSample, allowance: float) -> Array:
    """Return the penalty of each size, such that a column pays its way when its t test passes."""
    n, p = sample.nobs, len(sample.usable)
    df = n - 1 - np.arange(1, min(p, n - 2) + 1)
    t = special.stdtrit(df, min(allowance / p, _LOOSEST_TAIL))
    steps = np.log1p(t**2 / df)
    steps[most_slopes(n, p) :] += 100.0
    return np.r_[0.0, np.cumsum(steps), np.inf]


class _Search:
    """Residual sums of squares, as shares of the total, of a model and of its neighbours."""

    def __init__(self, sample: StandardizedSample):
        self.rows, self.kept = sample.rows, sample.kept
        self.root = sample.unit_weights
        self.barred = np.ones(len(sample.sd), dtype=bool)
        self.barred[sample.usable] = False

    def neighbours(self, support: Array) -> tuple[float, Array]:
        """Return a model's RSS, and the RSS after each drop (rows) and add (columns)."""
        y = self.root * self.rows.outcome.y[:, None]
        q, r = np.linalg.qr(self.root * self.rows.columns(support))
        residual = y - q @ (q.T @ y)
        rss = float(np.sum(residual**2))
        products = self.rows.products((self.root * np.hstack([q, residual])).T)
        along, pull = products[:-1], products[-1]
        free = 1 - np.sum(along**2, axis=0)

        # Row i of `release` is the direction that only the i-th column gives the model.
        release = np.linalg.inv(r)
        release /= np.linalg.norm(release, axis=1, keepdims=True)
        release = np.vstack([release, np.zeros(len(support))])
        lost, regained = release @ (q.T @ y), release @ along
        room = free + regained**2
        added = rss + lost**2 - (pull + lost * regained) ** 2 / np.maximum(room, _COLLINEAR)
        added[(room < _COLLINEAR) | self.barred] = np.inf
        added[:, support] = np.inf
        table = np.hstack([added, rss + lost**2])
        table[:-1][np.isin(support, self.kept)] = np.inf
        return rss, table
