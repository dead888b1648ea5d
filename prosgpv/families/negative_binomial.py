"""Negative binomial regression, as R's MASS::glm.nb (Venables and Ripley 2002).

A count with mean `mu = exp(eta)` has variance `mu + mu**2 / theta`, and log-likelihood

    y * eta - (y + theta) * log(1 + mu / theta)                     the kernel
    + log Gamma(y + theta) - log Gamma(theta) - y * log(theta)      the gamma terms
    - log(y!)

As theta grows, this tends to Poisson's. The lasso path is Poisson's, and theta is estimated at each
of its points for the criterion. Refits maximize over the coefficients and log(theta) together.
Their standard errors treat theta as known, as glm.nb's do.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Outcome, RegressionData, gram
from prosgpv.families.glm import GLM
from prosgpv.families.newton import Evaluation, maximize
from prosgpv.families.parts import Solver
from prosgpv.families.poisson import Poisson, tally

# Once theta is this many times the mean count, the likelihood is Poisson's to within rounding.
_POISSON_LIKE = 1e6


class NegativeBinomial(Poisson):
    """Overdispersed counts. The loss holds `theta` fixed, and is Poisson's where it is infinite.

    So that fits with different thetas can be compared, every deviance but the reported ones is
    measured from the saturated Poisson model.
    """

    name = "negative_binomial"
    title = "negative binomial regression"
    solver = Solver("fishnet", stand_in=Poisson())
    unpenalized_parameters = 2  # the intercept and theta
    headline: Sequence[str] = ("theta", "deviance", "llf", "aic", "bic")

    absorbing = Family.absorbing  # its effects are not Poisson's, and its theta would be biased

    def __init__(self, theta: float = np.inf):
        self.theta = theta

    def given(self, nuisance: float | None) -> "NegativeBinomial":
        return NegativeBinomial(nuisance or np.inf)

    def unit_information(self, eta: Array) -> Array:
        mean = np.exp(eta)
        return mean / (1 + mean / self.theta)

    def unit_score(self, eta: Array, y: Array) -> Array:
        mean = np.exp(eta)
        return (y - mean) / (1 + mean / self.theta)

    def kernel(self, eta: Array, y: Array) -> Array:
        if np.isinf(self.theta):
            return super().kernel(eta, y)
        return y * eta - (y + self.theta) * np.log1p(np.exp(eta) / self.theta)

    def saturated_kernel(self, outcome: Outcome) -> float:
        return super().saturated_kernel(outcome) - _gamma_terms(self.theta, outcome)[0]

    def constant_terms(self, outcome: Outcome) -> float:
        return super().constant_terms(outcome) + _gamma_terms(self.theta, outcome)[0]

    def tails(self, eta: Array, outcome: Outcome) -> tuple[Array, Array] | None:
        y, theta = outcome.y, self.theta
        if np.isinf(theta) or (y % 1).any():
            return super().tails(eta, outcome)
        share = special.expit(eta - np.log(theta))  # mu / (mu + theta)
        below = special.betainc(theta, np.maximum(y, 1), 1 - share) * (y > 0)
        return below, special.betainc(y + 1, theta, share)

    def statsmodels_family(self, families: Any) -> Any:
        if np.isinf(self.theta):
            return families.Poisson()
        return families.NegativeBinomial(alpha=1 / self.theta)

    def profile(
        self, data: RegressionData, params: Array, near: float | None = None
    ) -> tuple[Array, Array]:
        # Newton's method in log(theta), for all the models in each pass over the rows. `active`
        # holds those that have not converged, and `log_theta` their current values.
        thetas, limit = np.full(len(params), np.inf), _largest_theta(data)
        if near is not None and near < limit:
            deviances, active = np.empty(len(params)), np.arange(len(params))
            log_theta = np.full(len(params), np.log(near))
        else:
            # Start from the moment estimate. A model that puts it past the limit stays Poisson.
            excess, squares, deviances = data.total(partial(_moment_sums, params)).T
            active = np.flatnonzero(excess * limit > squares)
            log_theta = np.log(squares[active] / excess[active])
        for _ in range(50):
            if not len(active):
                break
            work = partial(_theta_derivatives_by_model, params[active], log_theta)
            objective, first, second = data.total(work).T
            step = np.clip(first / np.maximum(np.abs(second), 1e-300), -2, 2)
            log_theta = log_theta + step
            # To save a pass, predict the deviance after the step. The predicted drop has a
            # relative error of about the step's length.
            drop = first * step
            deviances[active], thetas[active] = -2 * objective - drop, np.exp(log_theta)
            done = (drop * np.minimum(np.abs(step), 1) < 1e-3) | (log_theta > np.log(limit))
            active, log_theta = active[~done], log_theta[~done]
        return deviances, thetas

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        if start is not None and start.nuisance and np.isfinite(start.nuisance):
            fit = self._fit_with_theta(data, start.params, start.nuisance)
            if fit is not None and fit.converged:
                return fit
        # Start from Poisson's fit, which is also the answer if there is no overdispersion.
        poisson = replace(Poisson().fit(data, start), nuisance=np.inf)
        _, (theta,) = self.profile(data, poisson.params[None, :])
        if not np.isfinite(theta):
            return poisson
        return self._fit_with_theta(data, poisson.params, theta) or poisson

    def _fit_with_theta(self, data: RegressionData, params: Array, theta: float) -> Fit | None:
        """Maximize over the coefficients and log(theta). Return None if theta runs to infinity."""
        log_limit, log_theta = np.log(_largest_theta(data)), np.log(theta)

        def evaluate(point: Array) -> Evaluation:
            nonlocal log_theta
            log_theta = min(point[-1], log_limit + 1)
            work = partial(_joint_derivatives, point[:-1], log_theta)
            objective, gradient, information = data.total(work)
            if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
                # Far from the maximum the objective is not concave. Step in the coefficients
                # and in log(theta) separately, the latter by at most 2.
                information[-1, :-1] = information[:-1, -1] = 0
                information[-1, -1] = max(abs(information[-1, -1]), abs(gradient[-1]) / 2)
            return objective, gradient, information

        def step_size(step: Array) -> float:
            if log_theta > log_limit:
                return 0.0  # ends the search
            # A large theta is poorly determined, and has as little effect on the fit.
            importance = min(1.0, 1e-4 * np.exp(log_limit - log_theta))
            return max(data.predictor_change(step[:-1]), abs(step[-1]) * importance)

        best = maximize(evaluate, step_size, np.append(params, log_theta), max_steps=30)
        if best.params[-1] > log_limit:
            return None
        theta = float(np.exp(best.params[-1]))
        fit = self.given(theta).fit_at(data, replace(best, params=best.params[:-1], found=None))
        return replace(fit, nuisance=theta)

    def report_sums(
        self, null_intercept: float, params: Array, X: Array, outcome: Outcome
    ) -> dict[str, Any]:
        saturated = self.deviance(np.log(np.maximum(outcome.y, 1e-300))[:, None], outcome)
        return super().report_sums(null_intercept, params, X, outcome) | {
            "saturated": float(saturated[0])
        }

    def report(self, sums: dict[str, Any], outcome: Outcome, fit: Fit) -> dict[str, float]:
        statistics = super().report(sums, outcome, fit) | {"theta": self.theta}
        # Report deviances from the saturated model with this theta, as R does.
        statistics["deviance"] -= sums["saturated"]
        statistics["null_deviance"] -= sums["saturated"]
        # Theta is one more parameter.
        statistics["aic"] += 2
        statistics["bic"] += np.log(outcome.nobs)
        return statistics

    def null_intercept(self, data: RegressionData) -> float:
        if np.isinf(self.theta):
            return super().null_intercept(data)
        return GLM.null_intercept(self, data)  # Poisson's closed form does not hold


def _largest_theta(data: RegressionData) -> float:
    return _POISSON_LIKE * max(1.0, float(np.average(data.outcome.y, weights=data.outcome.w)))


def _gamma_terms(theta: float, outcome: Outcome) -> Array:
    """Return the sum of the gamma terms, and its first two derivatives by log(theta)."""
    if np.isinf(theta):
        return np.zeros(3)
    y, weights = tally(outcome)
    y, weights = y[y > 0], weights[y > 0]
    # This is log Gamma(y + theta) - log Gamma(theta), without its cancellation at large theta.
    value = special.gammaln(y) - special.betaln(y, theta) - y * np.log(theta)
    first = theta * (special.digamma(y + theta) - special.digamma(theta))
    second = theta**2 * (special.zeta(2, y + theta) - special.zeta(2, theta))  # trigamma
    return np.array([value, first - y, first + second]) @ weights


def _theta_derivatives(eta: Array, theta: float, outcome: Outcome) -> Array:
    """Return minus half the deviance, and its first two derivatives by log(theta)."""
    y, w = outcome.y, outcome.w
    ratio = np.exp(eta) / theta
    # By log(theta), the derivative of `log_term` is -q, and that of q is -q (1 - q).
    log_term, q = np.log1p(ratio), ratio / (1 + ratio)
    theta_logs, weighted_q = theta * (w @ log_term), w * (y + theta) * q
    objective = w @ (y * (eta - log_term)) - theta_logs - Poisson().saturated_kernel(outcome)
    first = weighted_q.sum() - theta_logs
    second = 2 * theta * (w @ q) - theta_logs - weighted_q @ (1 - q)
    return np.array([objective, first, second]) + _gamma_terms(theta, outcome)


def _theta_derivatives_by_model(
    params: Array, log_thetas: Array, X: Array, outcome: Outcome
) -> Array:
    """Return a row of `_theta_derivatives` for each row of `params`."""
    models = zip(params, np.exp(log_thetas), strict=True)
    return np.array(
        [_theta_derivatives(outcome.shift(X @ row), theta, outcome) for row, theta in models]
    )


def _moment_sums(params: Array, X: Array, outcome: Outcome) -> Array:
    """Return sum((y - mu)**2 - y), sum(mu**2) and Poisson's deviance, for each row of `params`.

    The second over the first is the moment estimate of theta.
    """
    y, w, found = outcome.y, outcome.w, []
    for row in params:
        eta = outcome.shift(X @ row)
        mean = np.exp(eta)
        deviance = 2 * (Poisson().saturated_kernel(outcome) - w @ (y * eta - mean))
        found.append([w @ ((y - mean) ** 2 - y), w @ mean**2, deviance])
    return np.array(found)


def _joint_derivatives(params: Array, log_theta: float, X: Array, outcome: Outcome) -> Evaluation:
    """Return the objective, gradient and observed information in (coefficients, log(theta))."""
    eta, theta, y, w = outcome.shift(X @ params), np.exp(log_theta), outcome.y, outcome.w
    objective, first, second = _theta_derivatives(eta, theta, outcome)
    mean = np.exp(eta)
    inflation = 1 + mean / theta  # the variance over the mean
    score = w * (y - mean) / inflation
    of_params = gram(X, w * mean * (1 + y / theta) / inflation**2)
    cross = -(score * (1 - 1 / inflation)) @ X
    information = np.block([[of_params, cross[:, None]], [cross, -second]])
    return objective, np.append(score @ X, first), information
