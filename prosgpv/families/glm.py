"""Generalized linear models: what the logistic and count families share.

The log-likelihood is a weighted sum over the rows, `sum(w * (kernel(eta, y) + c(y)))`, where c does
not depend on the linear predictor eta. A subclass gives the kernel and its two derivatives, and

    deviance    = 2 * (saturated_kernel - sum(w * kernel))
    gradient    = X' (w * unit_score)
    information = X' diag(w * unit_information) X

Newton steps with this information are Fisher scoring, as in McCullagh and Nelder (1989).
"""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, FitStatistics, likelihood_statistics
from prosgpv.families.data import InMemoryData, Outcome, RegressionData, weight_sums
from prosgpv.families.metrics import calibration_slope, explained
from prosgpv.families.newton import Evaluation, Optimum, invert, maximize
from prosgpv.families.predicted import Metric, Predicted


class GLM(Family):
    """The parts of `Family` that follow from one observation's log-likelihood."""

    unpenalized_parameters = 1

    @abstractmethod
    def kernel(self, eta: Array, y: Array) -> Array:
        """Return each row's log-likelihood at weight 1, less the terms that are free of `eta`."""

    def unit_score(self, eta: Array, y: Array) -> Array:
        """Return the derivative of `kernel` by `eta`. The default is for a canonical link."""
        return y - self.mean(eta)

    @abstractmethod
    def unit_information(self, eta: Array) -> Array:
        """Return minus the expected second derivative of `kernel`: the Fisher information."""

    def saturated_kernel(self, outcome: Outcome) -> float:
        """Return the weighted sum of `kernel` in the saturated model, whose deviance is 0."""
        return 0.0

    def constant_terms(self, outcome: Outcome) -> float:
        """Return the weighted sum of the terms that `kernel` leaves out."""
        return 0.0

    @abstractmethod
    def initial_intercept(self, outcome: Outcome) -> float:
        """Return the null model's intercept or, if there is an offset, a value near it."""

    @abstractmethod
    def statsmodels_family(self, families: Any) -> Any:
        """Return the same family from statsmodels' module."""

    def mean(self, eta: Array) -> Array:
        """Return the mean of the outcome at a linear predictor."""
        return self.link.inverse(eta)

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        return 2 * (
            self.saturated_kernel(outcome) - outcome.w @ self.kernel(eta, outcome.y[:, None])
        )

    def score(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w[:, None] * self.unit_score(eta, outcome.y[:, None])

    def row_information(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w * self.unit_information(eta)

    def likelihood(self, params: Array, X: Array, outcome: Outcome) -> Evaluation:
        """Return minus half the deviance, its gradient and the information.

        If `params` is short, the later columns of `X` are left out of the model.
        """
        X = X[:, : len(params)]
        eta, y, w = outcome.shift(X @ params), outcome.y, outcome.w
        objective = float(w @ self.kernel(eta, y)) - self.saturated_kernel(outcome)
        return objective, (w * self.unit_score(eta, y)) @ X, self.information(X, eta, outcome)

    def maximize_likelihood(self, data: RegressionData, start: Array) -> Optimum:
        """Fit the first columns, as many as `start` has values, by maximum likelihood."""
        rest = np.zeros(data.width - len(start))
        return maximize(
            lambda params: data.total(partial(self.likelihood, params)),
            lambda step: data.predictor_change(np.concatenate([step, rest])),
            start,
        )

    def estimate(self, data: RegressionData, start: Array, cov: Array | None) -> Optimum:
        """Return the refit's estimates, given a start and perhaps a guess at their covariance."""
        return self.maximize_likelihood(data, start)

    def null_intercept(self, data: RegressionData) -> float:
        """Return the null model's intercept where there is an offset."""
        start = np.array([self.initial_intercept(data.outcome)])
        return self.maximize_likelihood(data, start).params[0]

    def initial_params(self, data: RegressionData) -> Array:
        """Return coefficients at or near the null model's, without a pass over the rows."""
        return np.r_[self.initial_intercept(data.outcome), np.zeros(data.width - 1)]

    def null_params(self, data: RegressionData) -> Array:
        params = self.initial_params(data)
        if data.outcome.offset is not None:
            params[0] = self.null_intercept(data)
        return params

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        if start is None:
            return self.fit_at(data, self.estimate(data, self.initial_params(data), None))
        return self.fit_at(data, self.estimate(data, start.params, start.cov))

    def fit_at(self, data: RegressionData, best: Optimum) -> Fit:
        """Complete a fit from its estimates. The covariance is the inverse information there."""
        objective, _, information = best.found or data.total(partial(self.likelihood, best.params))
        return Fit(
            best.params,
            invert(information),
            deviance=-2 * objective,
            converged=best.converged,
            diverged=best.diverged(slice(1, data.width)),
        )

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        # All sums are taken in one pass. Subclasses extend `report_sums` and `report` together.
        sums = data.total(partial(self.report_sums, self.null_params(data)[0], fit.params))
        return FitStatistics(self.report(sums, data.outcome, fit), diagnostics=sums)

    def report_sums(
        self, null_intercept: float, params: Array, X: Array, outcome: Outcome
    ) -> dict[str, Any]:
        """Return every sum over the rows that `report` or a check needs."""
        null_eta = outcome.shift(np.full((len(X), 1), null_intercept))
        return {
            "null_deviance": float(self.deviance(null_eta, outcome)[0]),
            "saturated_llf": self.saturated_kernel(outcome) + self.constant_terms(outcome),
            "weights": weight_sums(outcome),
        }

    def pearson(self, eta: Array, outcome: Outcome) -> float:
        """Return Pearson's chi-square."""
        return float(self.squared_pearson(eta, outcome).sum())

    def squared_pearson(self, eta: Array, outcome: Outcome) -> Array:
        """Return each row's squared Pearson residual, `w * (y - mu)**2 / V(mu)`."""
        variance = np.maximum(self.unit_information(eta), 1e-300)
        return outcome.w * self.unit_score(eta, outcome.y) ** 2 / variance

    def report(self, sums: dict[str, Any], outcome: Outcome, fit: Fit) -> dict[str, float]:
        """Return a fit's statistics, from its `report_sums`."""
        llf = sums["saturated_llf"] - fit.deviance / 2
        llnull = sums["saturated_llf"] - sums["null_deviance"] / 2
        statistics = likelihood_statistics(llf, llnull, outcome.nobs, len(fit.params))
        return statistics | {"deviance": fit.deviance, "null_deviance": sums["null_deviance"]}

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.y - self.mean(eta)

    def metrics(self, predicted: Predicted) -> dict[str, Metric]:
        # These suit a log link. The null model is fitted to the same rows, with their offset.
        outcome, y = predicted.outcome, predicted.outcome.y
        share = Metric.undefined(len(y))
        if y.any():
            ones = np.ones((len(y), 1))
            null_eta = outcome.shift(ones @ self.null_params(InMemoryData(ones, outcome)))
            saturated = self.kernel(np.log(np.maximum(y, 1e-300)), y)
            loss, null_loss = (saturated - self.kernel(eta, y) for eta in (predicted.eta, null_eta))
            share = explained(loss, null_loss, outcome.w)
        slope = calibration_slope(self, predicted, outcome)
        return {"deviance_explained": share, "calibration_slope": slope}

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, cov: Array
    ) -> Any:
        from statsmodels.genmod import families
        from statsmodels.genmod import generalized_linear_model as glm

        weights = None if outcome.mass is None else outcome.w
        family = self.statsmodels_family(families)
        model = glm.GLM(
            endog, exog, family, offset=outcome.offset, var_weights=weights, hasconst=True
        )
        model.df_model, model.df_resid = len(params) - 1, len(outcome.y) - len(params)
        X = np.asarray(exog)
        root = np.sqrt(self.row_information(outcome.shift(X @ params), outcome))
        # These columns are not standardized, so invert by QR, which their units do not disturb.
        r_inverse = np.linalg.inv(np.linalg.qr(X * root[:, None], mode="r"))
        # What `model.fit()` would leave behind, which the results' methods read.
        model.scaletype = "x2" if self.scale.is_estimated else None  # Pearson's
        model.mu, model.scale, model.weights = model.predict(params), self.scale.value, root**2
        results = glm.GLMResults(model, params, r_inverse @ r_inverse.T, model.scale)
        results.use_t = self.scale.is_estimated
        results.method, results.fit_history = "Newton", {"iteration": 0}
        results.mle_settings = {"optimizer": "Newton"}
        return glm.GLMResultsWrapper(results)
