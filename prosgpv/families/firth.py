"""Firth's logistic estimate, which maximizes `log L + log det(information) / 2`.

The second term is the log of Jeffreys' prior (Firth 1993), and keeps the estimate finite under
separation (Heinze and Schemper 2002). With p the fitted probabilities and h the leverages, the
gradient is

    X' (w * (y - p) + h * (1/2 - p))

The objective is not concave. A row far from the others adds a great deal of information while its
probability is moderate, and none once that is 0 or 1. So there can be a local maximum with a slope
near zero, at which the prior keeps that row's log odds moderate. We say that the row is *held*.

Most data has no such row, and one run of Newton's method is enough. Otherwise the search starts
again with the held rows released, and with other far rows held, and takes the highest maximum that
it finds. That is no proof that there is none higher.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from prosgpv._types import Array
from prosgpv.families.data import InMemoryData, Outcome, RegressionData, Work, gram
from prosgpv.families.glm import GLM
from prosgpv.families.newton import Evaluation, Optimum, invert, maximize, square_root

# The prior's Hessian is approximate, so under separation convergence is linear, and can be slow.
_MOST_ROUNDS, _STEPS_A_ROUND, _TOLERANCE = 40, 50, 1e-7
# The prior is weak if it moves no row's log odds by more than this.
_WEAK_PRIOR = 0.1
# A row's log odds are uncertain if their variance is above this. A held row's is 2 or more.
_UNCERTAIN = 1.0
# A start can lead to another maximum only if it moves some row's log odds by more than this.
_FAR_MOVE = 2.0
# Holding a row is tried if that should lower the objective by less than this, for the best few.
_LARGEST_LOSS, _MOST_HELD = 1.0, 3
# New starts are taken from at most this many maxima, the highest first.
_MOST_EXPLORED = 12
# A start is not tried if its log-likelihood is this far under twice the null model's.
_HOPELESS = 50.0


def firth_estimate(family: GLM, data: RegressionData, start: Array, cov: Array | None) -> Optimum:
    """Return the highest maximum. `cov` is a guess at the covariance, which only saves steps."""
    best = _nearest_maximum(family, data, start, cov)
    if not best.uncertain_rows or not _other_starts(family, data, best):
        return best.optimum
    # From here on the search ignores the given start, so that the answer cannot depend on it.
    null = family.initial_params(data)
    if not np.array_equal(start, null):
        best = _nearest_maximum(family, data, null, None)
    maxima, unexplored = [best], [best]
    least_allowed = 2 * data.total(partial(_log_likelihood, family, null)) - _HOPELESS

    def try_from(params: Array) -> None:
        if not data.total(partial(_log_likelihood, family, params)) > least_allowed:
            return
        try:
            with np.errstate(all="ignore"):
                new = _nearest_maximum(family, data, params, None)
        except np.linalg.LinAlgError:  # a start so far out that no information is left
            return
        is_known = any(abs(new.objective - old.objective) < 1e-5 for old in maxima)
        if new.optimum.converged and not is_known:
            maxima.append(new)
            unexplored.append(new)

    # The likelihood alone is concave, and at its maximum no row is held.
    try_from(family.maximize_likelihood(data, best.optimum.params).params)
    # Lower maxima are explored too: trading one held row for another leads through one.
    for _ in range(_MOST_EXPLORED):
        if not unexplored:
            break
        unexplored.sort(key=lambda maximum: maximum.objective)
        for params in _other_starts(family, data, unexplored.pop()):
            try_from(params)
    return max(maxima, key=lambda maximum: maximum.objective).optimum


@dataclass(frozen=True)
class _Maximum:
    """A local maximum, its objective, its covariance, and how many rows are uncertain there."""

    optimum: Optimum
    objective: float
    cov: Array
    uncertain_rows: int


@dataclass(frozen=True)
class _Transformed:
    """`RegressionData` whose columns are those of `data`, times `root`."""

    data: RegressionData
    root: Array

    @property
    def outcome(self) -> Outcome:
        return self.data.outcome

    @property
    def width(self) -> int:
        return self.data.width

    def total(self, work: Work, finish: Callable[[Any], Any] | None = None) -> Any:
        root = self.root
        return self.data.total(lambda X, outcome: work(X @ root, outcome), finish)

    def predictor_change(self, step: Array) -> float:
        return self.data.predictor_change(self.root @ step)


def _nearest_maximum(
    family: GLM, data: RegressionData, start: Array, cov: Array | None
) -> _Maximum:
    """Take rounds of Newton steps until they converge.

    Beside a far outlier, the other rows of a standardized column are nearly constant, and rounding
    error in the determinant can stall the steps. So each later round transforms the columns to
    make their estimates uncorrelated, which leaves the maximum where it is.
    """
    in_memory = isinstance(data, InMemoryData)
    best = _newton_round(family, data, in_memory, start, cov)
    for _ in range(_MOST_ROUNDS):
        if best.optimum.converged:
            break
        root = square_root(best.cov)
        start = np.linalg.solve(root, best.optimum.params)
        new = _newton_round(family, _Transformed(data, root), in_memory, start, np.eye(len(root)))
        # Back to the original columns. The transformation added log |det(root)| to the prior.
        optimum = replace(new.optimum, params=root @ new.optimum.params, found=None)
        objective = new.objective - np.linalg.slogdet(root)[1]
        improved = objective > best.objective
        best = _Maximum(optimum, objective, root @ new.cov @ root.T, new.uncertain_rows)
        if not improved:
            break
    return best


class _Sums(NamedTuple):
    """What a Newton step needs: the likelihood's and the prior's parts, summed over the rows."""

    log_likelihood: float
    score: Array
    information: Array
    prior_score: Array
    prior_information: Array
    uncertain_rows: int

    @property
    def objective(self) -> float:
        return self.log_likelihood + np.linalg.slogdet(self.information)[1] / 2


def _newton_round(
    family: GLM, data: RegressionData, in_memory: bool, start: Array, cov: Array | None
) -> _Maximum:
    """Take one round of Newton steps."""
    last: _Sums

    def sums_at(params: Array, cov: Array | None) -> _Sums:
        return _Sums(*data.total(partial(_sum_rows, family, params, cov)))

    def sums_in_partitions(params: Array) -> _Sums:
        # The leverages need the information of all the rows, which is known only after a pass.
        # The previous pass's will do while the prior is weak. Otherwise a second pass is made.
        nonlocal cov
        for _ in range(2):
            sums, had_cov = sums_at(params, cov), cov is not None
            if not np.isfinite(sums.information).all():
                break
            cov = invert(sums.information)
            if had_cov and data.predictor_change(cov @ sums.prior_score) < _WEAK_PRIOR:
                break
        return sums

    def evaluate(params: Array) -> Evaluation:
        nonlocal last
        last = sums_at(params, None) if in_memory else sums_in_partitions(params)
        gradient = last.score + last.prior_score
        return last.objective, gradient, last.information + last.prior_information

    best = maximize(evaluate, data.predictor_change, start, _STEPS_A_ROUND, _TOLERANCE)
    if best.found:  # the fit's deviance and covariance leave the prior out
        best = replace(best, found=(last.log_likelihood, last.score, last.information))
    return _Maximum(best, last.objective, invert(last.information), last.uncertain_rows)


def _sum_rows(family: GLM, params: Array, cov: Array | None, X: Array, outcome: Outcome) -> _Sums:
    """Sum over some rows. Without `cov`, their own information gives the leverages."""
    eta, y, w = outcome.shift(X @ params), outcome.y, outcome.w
    mean, unit_information = family.mean(eta), family.unit_information(eta)
    information = gram(X, w * unit_information)
    variance = _variance(X, invert(information) if cov is None else cov)
    leverage = w * unit_information * variance
    # The prior acts like `leverage / 2` more successes and as many more failures in each row.
    return _Sums(
        log_likelihood=float(w @ family.kernel(eta, y)),
        score=(w * (y - mean)) @ X,
        information=information,
        prior_score=(leverage * (0.5 - mean)) @ X,
        prior_information=gram(X, leverage * unit_information),
        uncertain_rows=int(np.count_nonzero(variance > _UNCERTAIN)),
    )


def _log_likelihood(family: GLM, params: Array, X: Array, outcome: Outcome) -> float:
    return float(outcome.w @ family.kernel(outcome.shift(X @ params), outcome.y))


def _variance(X: Array, cov: Array) -> Array:
    """Return the variance of each row's log odds."""
    return np.abs(np.einsum("ij,ji->i", X, cov @ X.T))


def _other_starts(family: GLM, data: RegressionData, maximum: _Maximum) -> list[Array]:
    """Return a start that releases the held rows, and starts that each hold one more row."""
    params = maximum.optimum.params
    score, information, holds = data.total(partial(_held_rows, family, params, maximum.cov))
    # To release them, take a Newton step on the other rows. Those may have no information in some
    # direction, as when all of a rare level is held, and the step leaves such directions alone.
    root = square_root(maximum.cov)
    shares, directions = np.linalg.eigh(root.T @ information @ root)
    directions, shares = root @ directions[:, shares > 1e-10], shares[shares > 1e-10]
    release = directions @ (score @ directions / shares)
    starts = [params + release] if data.predictor_change(release) > _FAR_MOVE else []
    holds.sort(key=lambda hold: -hold[0])
    return starts + [params + step for _, step in holds[:_MOST_HELD]]


def _held_rows(family: GLM, params: Array, cov: Array, X: Array, outcome: Outcome) -> Any:
    """Return the score and information of the rows that are not held, and the best rows to hold.

    Each of those is a pair: the predicted gain in the objective, and the step that holds the row.
    """
    eta, y, w = outcome.shift(X @ params), outcome.y, outcome.w
    residual, variance = y - family.mean(eta), _variance(X, cov)
    # If the model gets a row wrong, it is the likelihood that keeps it in place, not the prior.
    held = (variance > _UNCERTAIN) & (np.abs(residual) < 0.5)
    score = (w * residual * ~held) @ X
    information = gram(X, w * family.unit_information(eta) * ~held)

    # Fitted alone, a row would get these log odds: the prior adds half a success and a failure.
    target = np.log((w * y + 0.5) / (w * (1 - y) + 0.5))
    rows = np.flatnonzero((variance > _UNCERTAIN) & (np.abs(eta - target) > _FAR_MOVE))
    eta, target, y, w, variance = (values[rows] for values in (eta, target, y, w, variance))
    # Moving it there changes the other rows' log-likelihood, its own, and the log prior.
    gain = -((target - eta) ** 2) / (2 * variance)
    gain += w * (family.kernel(target, y) - family.kernel(eta, y))
    gain += np.log1p(w * family.unit_information(target) * variance) / 2
    best = [k for k in np.argsort(-gain)[:_MOST_HELD] if gain[k] > -_LARGEST_LOSS]
    holds = [(gain[k], cov @ X[rows[k]] * (target[k] - eta[k]) / variance[k]) for k in best]
    return score, information, holds
