"""Negative binomial regression, with variance `mu + mu**2 / theta`, as R's MASS::glm.nb."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, FitStatistics
from prosgpv.families.data import Outcome, RegressionData, gram
from prosgpv.families.glm import GLM
from prosgpv.families.newton import Evaluation, maximize
from prosgpv.families.poisson import Poisson, tally

# Past this theta, over the mean count, the likelihood is Poisson's to within rounding.
_POISSON_LIKE = 1e6


class NegativeBinomial(Poisson):
    """Overdispersed counts. The loss holds `theta` fixed, and is Poisson's where it is infinite.

    So that fits with different thetas can be compared, every deviance but the reported ones is
    measured from the saturated Poisson model.
    """

    name = "negative_binomial"
    title = "negative binomial regression"
    unpenalized_parameters = 2
    headline: Mapping[str, str] = {
        "theta": "Theta",
        "deviance": "Deviance",
        "llf": "Log-likelihood",
        "aic": "AIC",
        "bic": "BIC",
    }

    def __init__(self, theta: float = np.inf):
        self.theta = theta

    @property
    def lasso(self) -> Family:
        return Poisson()

    def given(self, nuisance: float | None) -> "NegativeBinomial":
        return NegativeBinomial(nuisance or np.inf)

    def curvature(self, eta: Array) -> Array:
        return (mean := np.exp(eta)) / (1 + mean / self.theta)

    def slope(self, eta: Array, y: Array) -> Array:
        return (y - (mean := np.exp(eta))) / (1 + mean / self.theta)

    def kernel(self, eta: Array, y: Array) -> Array:
        if np.isinf(self.theta):
            return super().kernel(eta, y)
        return y * eta - (y + self.theta) * np.log1p(np.exp(eta) / self.theta)

    def ceiling(self, outcome: Outcome) -> float:
        return super().ceiling(outcome) - _gamma_terms(self.theta, outcome)[0]

    def omitted(self, outcome: Outcome) -> float:
        return super().omitted(outcome) + _gamma_terms(self.theta, outcome)[0]

    def statsmodels_family(self, families: Any) -> Any:
        finite = np.isfinite(self.theta)
        return families.NegativeBinomial(alpha=1 / self.theta) if finite else families.Poisson()

    def profile(
        self, data: RegressionData, params: Array, near: float | None = None
    ) -> tuple[Array, Array]:
        thetas, limit = np.full(len(params), np.inf), _largest_theta(data)
        if near is not None and near < limit:
            deviances, going = np.empty(len(params)), np.arange(len(params))
            trial = np.full(len(params), np.log(near))
        else:
            excess, squares, deviances = data.total(partial(_by_moments, params)).T
            going = np.flatnonzero(excess * limit > squares)
            trial = np.log(squares[going] / excess[going])
        for _ in range(50):
            if not len(going):
                break
            height, first, second = data.total(partial(_by_theta, params[going], trial)).T
            step = np.clip(first / np.maximum(np.abs(second), 1e-300), -2, 2)
            # The gain, `first * step`, is added below, and errs by about `step` of itself.
            error = first * step * np.minimum(np.abs(step), 1)
            done = (error < 1e-3) | (trial + step > np.log(limit))
            deviances[going], thetas[going] = -2 * height - first * step, np.exp(trial + step)
            going, trial = going[~done], (trial + step)[~done]
        return deviances, thetas

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        if start is not None and np.isfinite(start.nuisance or np.inf):
            fit = self._fit_with_theta(data, start.params, start.nuisance or np.inf)
            if fit is not None and fit.converged:
                return fit
        poisson = replace(Poisson().fit(data, start), nuisance=np.inf)
        theta = self.profile(data, poisson.params[None, :])[1][0]
        return (np.isfinite(theta) and self._fit_with_theta(data, poisson.params, theta)) or poisson

    def _fit_with_theta(self, data: RegressionData, params: Array, theta: float) -> Fit | None:
        """Maximize over the coefficients and log theta; return None if theta runs off."""
        limit, last = np.log(_largest_theta(data)), np.log(theta)

        def evaluate(point: Array) -> Evaluation:
            nonlocal last
            last = min(point[-1], limit + 1)
            height, score, curvature = data.total(partial(_jointly, point[:-1], last))
            if not (np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0):
                curvature[-1, :-1] = curvature[:-1, -1] = 0  # far from the top, step apart
                curvature[-1, -1] = max(abs(curvature[-1, -1]), abs(score[-1]) / 2)
            return height, score, curvature

        def reach(step: Array) -> float:
            # A large theta is poorly determined, and matters as little.
            matters = min(1.0, 1e-4 * np.exp(limit - last))
            return (
                0.0
                if last > limit
                else max(data.predictor_change(step[:-1]), abs(step[-1]) * matters)
            )

        best = maximize(evaluate, reach, np.append(params, last), 30)
        if best.params[-1] > limit:
            return None
        theta = float(np.exp(best.params[-1]))
        fit = self.given(theta).fit_at(data, replace(best, params=best.params[:-1], found=None))
        return replace(fit, nuisance=theta)

    def totals(self, level: float, params: Array, X: Array, outcome: Outcome) -> dict[str, Any]:
        saturated = self.deviance(np.log(np.maximum(outcome.y, 1e-300))[:, None], outcome)
        return super().totals(level, params, X, outcome) | {"saturated": float(saturated[0])}

    def report(self, totals: dict[str, Any], outcome: Outcome, fit: Fit) -> FitStatistics:
        found = super().report(totals, outcome, fit)
        statistics, n, gap = found.statistics, outcome.nobs, totals["saturated"]
        statistics |= {key: statistics[key] - gap for key in ("deviance", "null_deviance")}
        statistics |= {"aic": statistics["aic"] + 2, "bic": statistics["bic"] + np.log(n)}
        return replace(found, statistics=statistics | {"theta": self.theta})

    def null_level(self, data: RegressionData) -> float:
        return (Poisson if np.isinf(self.theta) else GLM).null_level(self, data)


def _largest_theta(data: RegressionData) -> float:
    return _POISSON_LIKE * max(1.0, float(np.average(data.outcome.y, weights=data.outcome.w)))


def _gamma_terms(theta: float, outcome: Outcome) -> Array:
    """Return the likelihood's terms in theta and y alone, and two derivatives by log theta."""
    if np.isinf(theta):
        return np.zeros(3)
    y, weights = tally(outcome)
    y, weights = y[y > 0], weights[y > 0]
    value = special.gammaln(y) - special.betaln(y, theta) - y * np.log(theta)
    first = theta * (special.digamma(y + theta) - special.digamma(theta))
    second = theta**2 * (special.zeta(2, y + theta) - special.zeta(2, theta))
    return np.array([value, first - y, first + second]) @ weights


def _in_theta(eta: Array, theta: float, outcome: Outcome) -> Array:
    """Return minus half the deviance, and its two derivatives by log theta."""
    y, w, ratio = outcome.y, outcome.w, np.exp(eta) / theta
    log, share = np.log1p(ratio), ratio / (1 + ratio)
    logs, pulls = theta * (w @ log), w * (y + theta) * share
    height = w @ (y * (eta - log)) - logs - Poisson().ceiling(outcome)
    second = 2 * theta * (w @ share) - logs - pulls @ (1 - share)
    return np.array([height, pulls.sum() - logs, second]) + _gamma_terms(theta, outcome)


def _by_moments(params: Array, X: Array, outcome: Outcome) -> Array:
    """Return, for each row of `params`, the excess variance, its scale, and Poisson's deviance."""
    y, w, found = outcome.y, outcome.w, []
    for row in params:
        mean = np.exp(eta := outcome.shift(X @ row))
        deviance = 2 * (Poisson().ceiling(outcome) - w @ (y * eta - mean))
        found.append([w @ ((y - mean) ** 2 - y), w @ mean**2, deviance])
    return np.array(found)


def _by_theta(params: Array, log_thetas: Array, X: Array, outcome: Outcome) -> Array:
    pairs = zip(params, np.exp(log_thetas), strict=True)
    return np.array([_in_theta(outcome.shift(X @ row), theta, outcome) for row, theta in pairs])


def _jointly(params: Array, log_theta: float, X: Array, outcome: Outcome) -> Evaluation:
    eta, theta, y, w = outcome.shift(X @ params), np.exp(log_theta), outcome.y, outcome.w
    height, first, second = _in_theta(eta, theta, outcome)
    mean = np.exp(eta)
    spread = 1 + mean / theta
    slope = w * (y - mean) / spread
    cross = -(slope * (1 - 1 / spread)) @ X
    curvature = gram(X, w * mean * (1 + y / theta) / spread**2)
    return (
        height,
        np.append(slope @ X, first),
        np.block([[curvature, cross[:, None]], [cross, -second]]),
    )
