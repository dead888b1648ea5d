"""`refine=True` for a plain linear model. This is our extension, not the paper's.

Starting from the columns that passed the screen, take the single addition, drop or swap that most
lowers `log(RSS) + penalty(size)`, until none does. A column with t statistic t on df degrees of
freedom lowers log(RSS) by `log(1 + t**2 / df)`, so the penalty rises by that much at the critical
t. A column then stays exactly if its t test passes, at the one-sided level `min(q / p, 0.005)`.
Of p noise columns, q are expected to pass in each tail.

The RSS of every neighbouring model follows from one QR decomposition, with no refits.
"""

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.criteria import most_slopes

# Tuned by simulation; docs/evidence/selection.md has the checks on other seeds and designs.
_LARGEST_Q, _SMALLEST_Q, Q_FROM_EMPTY_START = 0.2, 0.01, 0.05
_STRONG_F = 120.0  # the F statistic at which q is halved
_LARGEST_LEVEL = 0.005
# A column that the model explains to within this share of its variance cannot be added.
_COLLINEAR = 1e-9


def refine_linear(sample: StandardizedSample, start: Array) -> Array:
    """Return the columns at which no addition, drop or swap lowers the objective."""
    search = _Search(sample)
    support = np.array(start)
    rss, neighbours = search.neighbours(support)
    penalty = _penalties(sample, _expected_noise(sample, len(start), rss))
    best = np.log(rss) + penalty[len(support)]
    while True:
        size = len(support)
        objectives = np.log(np.maximum(neighbours, 1e-300))
        objectives[:-1, :-1] += penalty[size]  # swaps
        objectives[:-1, -1] += penalty[size - 1]  # drops
        objectives[-1, :-1] += penalty[size + 1]  # additions
        objectives[-1, -1] = np.inf  # no change
        out, into = np.unravel_index(objectives.argmin(), objectives.shape)
        if objectives[out, into] > best - 1e-9:
            return np.sort(support)
        trial = support
        if out < size:
            trial = np.delete(trial, out)
        if into < len(sample.sd):
            trial = np.append(trial, into)
        rss, neighbours = search.neighbours(trial)
        objective = np.log(max(rss, 1e-300)) + penalty[len(trial)]
        if objective > best - 1e-9:  # rounding misled the update formula
            return np.sort(support)
        support, best = trial, objective


def _expected_noise(sample: StandardizedSample, size: int, rss: float) -> float:
    """Return q, given the starting model's number of columns and its RSS as a share of the total.

    When that model's effects are strong, a column that barely passes is probably noise, so q falls
    as the model's F statistic rises.
    """
    if size == len(sample.kept):
        return Q_FROM_EMPTY_START
    f_statistic = (1 - rss) / size / (rss / sample.residual_df(1 + size))
    return max(_LARGEST_Q / (1 + (f_statistic / _STRONG_F) ** 2), _SMALLEST_Q)


def _penalties(sample: StandardizedSample, q: float) -> Array:
    """Return the penalty of a model of 0, 1, 2, ... columns."""
    p = len(sample.usable)
    df = sample.residual_df(1 + np.arange(1, min(p, sample.room) + 1))
    t = special.stdtrit(df, min(q / p, _LARGEST_LEVEL))
    increments = np.log1p(t**2 / df)
    increments[most_slopes(sample) :] += 100.0  # prohibitive, but finite: a larger start can shrink
    return np.r_[0.0, np.cumsum(increments), np.inf]


class _Search:
    """Residual sums of squares, as shares of the total, of a model and of its neighbours."""

    def __init__(self, sample: StandardizedSample):
        self.rows, self.kept = sample.working, sample.kept
        self.root_weights = sample.root_weights
        self.unusable = np.ones(len(sample.sd), dtype=bool)
        self.unusable[sample.usable] = False

    def neighbours(self, support: Array) -> tuple[float, Array]:
        """Return a model's RSS, and a table of its neighbours' (infinite if not allowed).

        Entry (i, j) drops `support[i]` and adds column j. The last row drops nothing, and the last
        column adds nothing.

        The outcome y and each column z have length 1. Let Q be an orthonormal basis of the model,
        e its residual, and d the unit vector in it that is orthogonal to all its columns but the
        i-th. Dropping that column removes d from the model, so the entry is

            RSS + (d'y)**2 - (e'z + d'y * d'z)**2 / (1 - |Q'z|**2 + (d'z)**2)
        """
        y = self.root_weights * self.rows.outcome.y[:, None]
        q, r = np.linalg.qr(self.root_weights * self.rows.columns(support))
        residual = y - q @ (q.T @ y)
        rss = float(np.sum(residual**2))
        products = self.rows.products((self.root_weights * np.hstack([q, residual])).T)
        q_z, e_z = products[:-1], products[-1]

        # Each row of inv(R) is one d, in the basis Q. A row of zeros stands for dropping nothing.
        d = np.linalg.inv(r)
        d /= np.linalg.norm(d, axis=1, keepdims=True)
        d = np.vstack([d, np.zeros(len(support))])
        d_y, d_z = d @ (q.T @ y), d @ q_z

        after_drop = rss + d_y**2
        unexplained = 1 - np.sum(q_z**2, axis=0) + d_z**2  # of z, by the model after the drop
        after_swap = after_drop - (e_z + d_y * d_z) ** 2 / np.maximum(unexplained, _COLLINEAR)
        after_swap[(unexplained < _COLLINEAR) | self.unusable] = np.inf
        after_swap[:, support] = np.inf
        table = np.hstack([after_swap, after_drop])
        table[:-1][np.isin(support, self.kept)] = np.inf
        return rss, table
