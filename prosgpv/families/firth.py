"""Firth's logistic estimate: the highest maximum of `log L + log det(information) / 2`.

The second term is Jeffreys' prior (Firth 1993). It is not concave. A row far from the others adds
a great deal of information while its probability is moderate, and none once that is 0 or 1. So the
prior can *hold* such a row at moderate log odds, with a slope near zero, and that is a local
maximum. Where a row could be held, the search starts again with it released, and with it held.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.data import InMemoryData, Outcome, RegressionData, Work, gram
from prosgpv.families.glm import GLM
from prosgpv.families.newton import Evaluation, Optimum, invert, maximize, square_root

# The curvature of the prior is approximate, so convergence is linear under separation.
_MOST_ROUNDS, _STEPS_A_ROUND, _TOLERANCE = 40, 50, 1e-7
# The prior has little say if it moves no row's log odds by more than this.
_LITTLE_SAY = 0.1
# A row's log odds are uncertain if their variance is above this. A held row's is 2 or more.
_UNCERTAIN = 1.0
# A start leads to another maximum only if it moves some row's log odds by more than this.
_ELSEWHERE = 2.0
# Holding a row is tried if it is predicted to lose less than this, for the best few rows.
_PROMISING, _MOST_HELD = 1.0, 3
# The search goes on from at most this many maxima, the highest first.
_MOST_BASES = 12
# A start is not tried if its log-likelihood is this much under twice the null model's.
_HOPELESS = 50.0


def firth_estimate(family: GLM, data: RegressionData, start: Array, cov: Array | None) -> Optimum:
    """Return the highest maximum. `cov` is a guess at the covariance, which only saves steps."""
    best = _climb(family, data, start, cov)
    if not (best.uncertain_rows and _other_starts(family, data, best)):
        return best.optimum
    # From here on the search ignores the given start, so that the answer cannot depend on it.
    null = np.r_[family.start(data.outcome), np.zeros(data.width - 1)]
    if not np.array_equal(start, null):
        best = _climb(family, data, null, None)
    found, waiting = [best], [best]

    worst = 2 * data.total(partial(_log_likelihood, family, null)) - _HOPELESS

    def try_from(params: Array) -> None:
        if not data.total(partial(_log_likelihood, family, params)) > worst:
            return
        try:
            with np.errstate(all="ignore"):
                peak = _climb(family, data, params, None)
        except np.linalg.LinAlgError:  # a start so far out that no information is left
            return
        if peak.optimum.converged and not any(map(peak.is_level_with, found)):
            found.append(peak)
            waiting.append(peak)

    # The likelihood alone is concave, and its maximum holds no row.
    try_from(family.most_likely(data, best.optimum.params).params)
    # A lower maximum is a base too: trading one held row for another leads through it.
    for _ in range(_MOST_BASES):
        if not waiting:
            break
        waiting.sort(key=lambda peak: peak.objective)
        for params in _other_starts(family, data, waiting.pop()):
            try_from(params)
    return max(found, key=lambda peak: peak.objective).optimum


@dataclass(frozen=True)
class _Peak:
    """A local maximum, its objective, its covariance, and how many rows are uncertain there."""

    optimum: Optimum
    objective: float
    cov: Array
    uncertain_rows: int

    def is_level_with(self, other: "_Peak") -> bool:
        return abs(self.objective - other.objective) < 1e-5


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


def _climb(family: GLM, data: RegressionData, start: Array, cov: Array | None) -> _Peak:
    """Go to the nearest maximum.

    Beside a far outlier, the other rows of a standardized column are nearly constant, and rounding
    error in the determinant can stall the steps. They then go on with columns whose estimates are
    uncorrelated.
    """
    in_memory = isinstance(data, InMemoryData)
    peak = _newton(family, data, in_memory, start, cov)
    for _ in range(_MOST_ROUNDS):
        if peak.optimum.converged:
            break
        root = square_root(peak.cov)
        start = np.linalg.solve(root, peak.optimum.params)
        found = _newton(family, _Transformed(data, root), in_memory, start, np.eye(len(root)))
        optimum = replace(found.optimum, params=root @ found.optimum.params, found=None)
        objective = found.objective - np.linalg.slogdet(root)[1]
        stalled = not (objective > peak.objective or optimum.converged)
        peak = _Peak(optimum, objective, root @ found.cov @ root.T, found.uncertain_rows)
        if stalled:
            break
    return peak


def _newton(
    family: GLM, data: RegressionData, in_memory: bool, start: Array, cov: Array | None
) -> _Peak:
    """Take one round of Newton steps."""
    last: dict[str, Any] = {"cov": None if in_memory else cov}

    def evaluate(params: Array) -> Evaluation:
        # Partitions learn the whole information only after a pass, so the prior's score uses the
        # last pass's. That is sound only while the prior has little say.
        for _ in range(2):
            used = last["cov"]
            sums = data.total(partial(_sums, family, params, used))
            log_likelihood, score, information, prior_score, prior_curvature, uncertain = sums
            if in_memory or not np.isfinite(information).all():
                break
            last["cov"] = invert(information)
            if used is not None and data.predictor_change(last["cov"] @ prior_score) < _LITTLE_SAY:
                break
        objective = log_likelihood + np.linalg.slogdet(information)[1] / 2
        last.update(objective=objective, uncertain=uncertain)
        last["likelihood"] = log_likelihood, score, information
        return objective, score + prior_score, information + prior_curvature

    best = maximize(evaluate, data.predictor_change, start, _STEPS_A_ROUND, _TOLERANCE)
    best = replace(best, found=last["likelihood"] if best.found else None)
    return _Peak(best, last["objective"], invert(last["likelihood"][2]), last["uncertain"])


def _sums(family: GLM, params: Array, cov: Array | None, X: Array, outcome: Outcome) -> Any:
    """Return what a Newton step needs of some rows. Without `cov`, they are all the rows."""
    eta, y, w = outcome.shift(X @ params), outcome.y, outcome.w
    mean, curvature = family.mean(eta), family.curvature(eta)
    information = gram(X, w * curvature)
    variance = _variance(X, invert(information) if cov is None else cov)
    hat = w * curvature * variance
    # The prior acts like `hat / 2` more successes and as many more failures in each row.
    prior = (hat * (0.5 - mean)) @ X, gram(X, hat * curvature)
    likelihood = float(w @ family.kernel(eta, y)), (w * (y - mean)) @ X, information
    return *likelihood, *prior, np.count_nonzero(variance > _UNCERTAIN)


def _log_likelihood(family: GLM, params: Array, X: Array, outcome: Outcome) -> float:
    return float(outcome.w @ family.kernel(outcome.shift(X @ params), outcome.y))


def _variance(X: Array, cov: Array) -> Array:
    """Return the variance of each row's log odds."""
    return np.abs(np.einsum("ij,ji->i", X, cov @ X.T))


def _other_starts(family: GLM, data: RegressionData, peak: _Peak) -> list[Array]:
    """Return the starts that release the held rows, and those that each hold one more."""
    params = peak.optimum.params
    score, information, holds = data.total(partial(_survey_rows, family, params, peak.cov))
    # A Newton step without the held rows. Rows that no others stand in for, such as those of a
    # rare level, leave a direction with no information, in which nothing moves.
    root = square_root(peak.cov)
    shares, directions = np.linalg.eigh(root.T @ information @ root)
    directions, shares = root @ directions[:, shares > 1e-10], shares[shares > 1e-10]
    release = directions @ (score @ directions / shares)
    releasing = [params + release] if data.predictor_change(release) > _ELSEWHERE else []
    holds.sort(key=lambda hold: -hold[0])
    return releasing + [params + step for _, step in holds[:_MOST_HELD]]


def _survey_rows(family: GLM, params: Array, cov: Array, X: Array, outcome: Outcome) -> Any:
    """Return the score and information without the held rows, and (gain, step) for new holds."""
    eta, y, w = outcome.shift(X @ params), outcome.y, outcome.w
    residual, curvature, variance = y - family.mean(eta), family.curvature(eta), _variance(X, cov)
    # A row that the model gets wrong is held by the likelihood, not by the prior.
    held = (variance > _UNCERTAIN) & (np.abs(residual) < 0.5)
    score, information = (w * residual * ~held) @ X, gram(X, w * curvature * ~held)

    # Alone, Firth's prior would put a row at these log odds: it adds half an event of each kind.
    target = np.log((w * y + 0.5) / (w * (1 - y) + 0.5))
    rows = np.flatnonzero((variance > _UNCERTAIN) & (np.abs(eta - target) > _ELSEWHERE))
    eta, target, y, w, variance = (values[rows] for values in (eta, target, y, w, variance))
    # Moving it there costs the other rows' likelihood and its own, and gains information.
    gain = -((target - eta) ** 2) / (2 * variance)
    gain += w * (family.kernel(target, y) - family.kernel(eta, y))
    gain += np.log1p(w * family.curvature(target) * variance) / 2
    best = [k for k in np.argsort(-gain)[:_MOST_HELD] if gain[k] > -_PROMISING]
    holds = [(gain[k], cov @ X[rows[k]] * (target[k] - eta[k]) / variance[k]) for k in best]
    return score, information, holds
