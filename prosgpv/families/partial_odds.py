"""The ordinal model in which some columns have another slope at each threshold.

This is Peterson and Harrell's (1990) partial proportional odds model, against which proportional
odds are tested. With N a column of ones and the freed columns, and C the others,

    logit P(y <= j) = N g[j] + C c - offset.

A row's log-likelihood depends on the two logits that bound its class (see `ordinal.py`). So the
information has blocks only for each threshold with itself, and with the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import with_intercept
from prosgpv.families.data import Outcome, gram
from prosgpv.families.newton import Evaluation, invert, maximize
from prosgpv.families.ordinal import probabilities
from prosgpv.families.parts import LOGIT

_MOST_FITTED = 300  # coefficients by threshold
# Lines that cross give some classes a negative probability, which adds about twice its sum over the
# rows to a likelihood ratio. So that sum may be at most this.
_MOST_NEGATIVE = 0.25


@dataclass(frozen=True)
class _Sums:
    """By each threshold's coefficients of all the columns: the score, and the information."""

    log_likelihood: float
    score: Array
    own: Array
    with_next: Array

    def restricted(self, free: Array) -> Evaluation:
        """Return them for each threshold's `free` coefficients in turn, then the common ones."""
        count, size = len(self.score), len(free)
        common, band = np.flatnonzero(~free), np.flatnonzero(free)
        with_all = self.own.copy()
        with_all[:-1] += self.with_next
        with_all[1:] += self.with_next
        j, blocks = np.arange(count), np.zeros((count, len(band), count, len(band)))
        blocks[j, :, j] = self.own[:, band][..., band]
        blocks[j[:-1], :, j[1:]] = blocks[j[1:], :, j[:-1]] = self.with_next[:, band][..., band]
        across = with_all[:, band].reshape(-1, size)[:, common]
        information = np.block(
            [
                [blocks.reshape(len(across), -1), across],
                [across.T, with_all.sum(axis=0)[np.ix_(common, common)]],
            ]
        )
        score = np.r_[self.score[:, band].ravel(), self.score[:, common].sum(axis=0)]
        return self.log_likelihood, score, information


class PartialOdds:
    """Tests of a proportional odds fit to centred columns `X`. Each frees some `columns`."""

    def __init__(self, X: Array, outcome: Outcome, params: Array, thresholds: Array):
        sd = X.std(axis=0)
        self.X, self.outcome = with_intercept(X / sd), outcome
        # A part of the rows may lack a class, whose two thresholds are then equal or infinite.
        self.thresholds = np.unique(thresholds[np.isfinite(thresholds)])
        self.rows = [np.flatnonzero(outcome.y == y) for y in np.unique(outcome.y)]
        self.eta = outcome.shift(X @ params)
        slopes = np.tile(-params * sd, (len(self.thresholds), 1))
        self.null = np.column_stack([self.thresholds, slopes])  # a row for each threshold

    def df(self, columns: Array) -> int:
        """Return the number of coefficients that freeing them adds."""
        return (len(self.thresholds) - 1) * len(columns)

    def likelihood_ratio(self, columns: Array) -> float:
        """Return that statistic, or NaN if the freed model is too large or is no distribution."""
        free = self._free(columns)
        if (size := len(self.null) * free.sum()) > _MOST_FITTED:
            return np.nan

        def by_threshold(params: Array) -> Array:
            found = np.empty(self.null.shape)
            found[:, free], found[:, ~free] = params[:size].reshape(len(found), -1), params[size:]
            return found

        def evaluate(params: Array) -> Evaluation:
            return self._observed(by_threshold(params)).restricted(free)

        start = np.r_[self.null[:, free].ravel(), self.null[0, ~free]]
        best = maximize(evaluate, lambda step: np.abs(step).max(), start, max_steps=25).params
        log_likelihood, score, information = evaluate(best)
        below = special.expit(self._logits(by_threshold(best), slice(None)))
        negative = np.maximum(-np.diff(below), 0).sum(axis=1) @ self.outcome.w
        still_to_gain, weight = score @ invert(information) @ score, self.outcome.mean_weight
        if not (negative < _MOST_NEGATIVE * weight and still_to_gain < 1e-4 * weight):
            return np.nan
        return max(2 * (log_likelihood - self._at_null.log_likelihood), 0.0)

    def score_test(self, columns: Array) -> float:
        """Return Rao's statistic, with the expected information. It needs no fit."""
        _, score, information = self._at_null.restricted(self._free(columns))
        return float(score @ invert(information) @ score)

    def departures(self, columns: Array) -> tuple[Array, Array]:
        """Return each row's influence on the slopes' differences, and their model covariance."""
        free, count = self._free(columns), len(self.null)
        cov = invert(self._at_null.restricted(free)[2])
        size, width = count * free.sum(), free.sum()
        differences = np.kron(np.diff(np.eye(count), axis=0), np.eye(width)[1:])
        rates = cov[:, :size] @ differences.T
        by_threshold = np.pad(rates[:size].reshape(count, width, -1), ((1, 1), (0, 0), (0, 0)))
        influence = np.zeros((len(self.X), len(differences)))
        for k, rows in enumerate(self.rows):
            X, by_logits = self.X[rows], _terms(*self._bounds(self.null, k, rows))[1:3]
            common = X[:, ~free] @ rates[size:]
            for by_logit, own in zip(by_logits, by_threshold[k : k + 2], strict=True):
                influence[rows] += by_logit[:, None] * (X[:, free] @ own + common)
        return influence * self.outcome.w[:, None], differences @ rates[:size]

    def _free(self, columns: Array) -> Array:
        return np.isin(np.arange(self.X.shape[1]), np.r_[0, columns + 1])

    def _logits(self, coefficients: Array, rows: Array | slice) -> Array:
        offset = 0.0 if self.outcome.offset is None else self.outcome.offset[rows, None]
        return self.X[rows] @ coefficients.T - offset

    def _bounds(self, coefficients: Array, k: int, rows: Array | slice) -> tuple[Array, Array]:
        """Return the logits below and above class k, which are infinite past the outer classes."""
        logits = self._logits(coefficients[max(k - 1, 0) : k + 1], rows)
        far = np.full(len(logits), np.inf)
        return logits[:, 0] if k else -far, logits[:, -1] if k < len(coefficients) else far

    def _observed(self, coefficients: Array) -> _Sums:
        return self._sums(coefficients, ((rows, self.outcome.w[rows]) for rows in self.rows))

    @cached_property
    def _at_null(self) -> _Sums:
        """With the expected information: as if each row were in each class, by its probability."""
        shares = probabilities(self.eta, self.thresholds, len(self.rows)).T * self.outcome.w
        observed = self._observed(self.null)
        expected = self._sums(self.null, ((slice(None), w) for w in shares))
        return replace(expected, log_likelihood=observed.log_likelihood, score=observed.score)

    def _sums(self, coefficients: Array, by_class: Iterator[tuple[Array | slice, Array]]) -> _Sums:
        # Two more thresholds, at infinity, let the outer classes be summed as the others are.
        count, size, total = len(coefficients) + 2, self.X.shape[1], 0.0
        score, (own, with_next) = np.zeros((count, size)), np.zeros((2, count, size, size))
        for k, (rows, w) in enumerate(by_class):
            X, (lower, upper) = self.X[rows], self._bounds(coefficients, k, rows)
            log_p, *first, by_gap = _terms(lower, upper)
            total += w @ log_p
            with_next[k] = -gram(X, w * by_gap)
            for j, logit, slope in zip((k, k + 1), (lower, upper), first, strict=True):
                score[j] += (w * slope) @ X
                own[j] += gram(X, w * LOGIT.derivative(logit)) - with_next[k]
        return _Sums(total, score[1:-1], own[1:-1], with_next[1:-2])


def _terms(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """Return a class's log probability, its derivative by each logit, and the gap's information."""
    gap = np.minimum(upper - lower, 700)
    log_p = special.log_expit(upper) + special.log_expit(-lower) + np.log(-np.expm1(-gap))
    rate = 1 / np.expm1(gap)
    return log_p, -special.expit(lower) - rate, special.expit(-upper) + rate, rate * (1 + rate)
