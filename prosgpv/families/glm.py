"""What the logistic and Poisson families share: a canonical link, fitted by Newton's method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import (
    Covariance,
    Description,
    Fit,
    Outcome,
    likelihood_statistics,
    with_intercept,
)
from prosgpv.families.newton import Evaluation, invert, maximize, sandwich


class CanonicalGLM(ABC):
    """The parts of `Family` that follow from a mean, a variance and a log-likelihood."""

    has_intercept = True
    least_squares = False
    unpenalized_parameters = 1
    predictions: Mapping[str, Callable[[Array], Array]]
    statsmodels_family: str
    max_steps = 25

    @abstractmethod
    def variance(self, eta: Array) -> Array:
        """Return the variance of the outcome at a linear predictor."""

    @abstractmethod
    def kernel(self, eta: Array, y: Array) -> Array:
        """Return each row's log-likelihood, less the terms that are free of `eta`."""

    @abstractmethod
    def saturated(self, outcome: Outcome) -> tuple[float, float]:
        """Return the largest possible sum of `kernel`, and the sum of the terms it omits."""

    @abstractmethod
    def start(self, outcome: Outcome) -> float:
        """Return the null model's intercept, or a value near it."""

    def mean(self, eta: Array) -> Array:
        """Return the mean of the outcome at a linear predictor."""
        return self.predictions["mean"](eta)

    def likelihood(self, X: Array, outcome: Outcome, params: Array) -> Evaluation:
        """Return the log-likelihood, the score and the Fisher information."""
        eta, w = outcome.shift(X @ params), outcome.w
        information = (X.T * (w * self.variance(eta))) @ X
        score = (w * (outcome.y - self.mean(eta))) @ X
        return float(w @ self.kernel(eta, outcome.y)), score, information

    def objective(self, X: Array, outcome: Outcome, params: Array) -> Evaluation:
        """Return what the refit maximizes."""
        return self.likelihood(X, outcome, params)

    def leverage(self, X: Array, eta: Array, outcome: Outcome, bread: Array) -> Array:
        """Return the diagonal of the hat matrix, given the inverse information."""
        return outcome.w * self.variance(eta) * np.einsum("ij,ij->i", X @ bread, X)

    def null_predictor(self, outcome: Outcome) -> Array:
        ones, params = np.ones((len(outcome.y), 1)), np.array([self.start(outcome)])
        if outcome.offset is not None:
            params = maximize(lambda b: self.likelihood(ones, outcome, b), ones, params).params
        return outcome.shift(ones @ params)

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        return 2 * (self.saturated(outcome)[0] - outcome.w @ self.kernel(eta, outcome.y[:, None]))

    def score(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w[:, None] * (outcome.y[:, None] - self.mean(eta))

    def misfit(self, deviance: Array, nobs: int) -> Array:
        return deviance

    def fit(self, Z: Array, outcome: Outcome, covariance: Covariance) -> Fit:
        X = with_intercept(Z)
        start = np.r_[self.start(outcome), np.zeros(Z.shape[1])]
        best = maximize(lambda b: self.objective(X, outcome, b), X, start, self.max_steps)
        kernel, _, information = self.likelihood(X, outcome, best.params)
        cov, kind = self._covariance(X, outcome, best.params, invert(information), covariance)
        deviance = 2 * (self.saturated(outcome)[0] - kernel)
        diverged = best.diverged[best.diverged > 0] - 1
        return Fit(best.params, cov, kind, deviance, converged=best.converged, diverged=diverged)

    def _covariance(
        self, X: Array, outcome: Outcome, params: Array, bread: Array, covariance: Covariance
    ) -> tuple[Array, str]:
        kind = covariance.kind
        if kind == "nonrobust":
            return bread, kind
        eta = outcome.shift(X @ params)
        residual = outcome.w * self.residuals(eta, outcome)
        if kind == "jackknife":
            residual /= np.maximum(1 - self.leverage(X, eta, outcome, bread), 1e-8)
        cov = sandwich(bread, X * residual[:, None], outcome.groups)
        if outcome.groups is not None and covariance.use_correction:
            (n, k), clusters = X.shape, len(np.unique(outcome.groups))
            cov *= clusters / (clusters - 1) * (n - 1) / (n - k)
        # statsmodels makes no difference between HC0 and HC1 to HC3 outside linear models.
        return cov, "HC0" if kind.startswith("HC") else kind

    def describe(self, Z: Array, outcome: Outcome, fit: Fit) -> Description:
        null = float(self.deviance(self.null_predictor(outcome)[:, None], outcome)[0])
        top = sum(self.saturated(outcome))
        statistics = likelihood_statistics(
            top - fit.deviance / 2, top - null / 2, outcome.nobs, len(fit.params)
        )
        return Description(statistics | {"deviance": fit.deviance, "null_deviance": null})

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.y - self.mean(eta)

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, covariance: Covariance
    ) -> Any:
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper

        family = getattr(families, self.statsmodels_family)()
        model = GLM(
            endog, exog, family, offset=outcome.offset, var_weights=outcome.weights, hasconst=True
        )
        model.df_model, model.df_resid = len(params) - 1, outcome.nobs - len(params)
        X = np.asarray(exog)
        root = np.sqrt(outcome.w * self.variance(outcome.shift(X @ params)))
        half = np.linalg.inv(np.linalg.qr(X * root[:, None], mode="r"))
        # What `model.fit()` would leave behind, which the results' methods read.
        model.scaletype, model.mu, model.scale = None, model.predict(params), 1.0
        results = GLMResults(model, params, half @ half.T, 1.0)
        results.method, results.fit_history = "Newton", {"iteration": 0}
        if covariance.kind != "nonrobust":
            results.cov_params_default, results.cov_type = self._covariance(
                X, outcome, params, half @ half.T, covariance
            )
            results.cov_kwds = {"description": "Standard errors are sandwich estimates."}
        return GLMResultsWrapper(results)
