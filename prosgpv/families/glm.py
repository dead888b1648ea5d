"""What the logistic and count families share: a likelihood that is a sum over rows."""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Covariance, Family, Fit, FitStatistics, likelihood_statistics
from prosgpv.families.data import InMemoryData, Outcome, RegressionData
from prosgpv.families.newton import Evaluation, Optimum, invert, maximize
from prosgpv.families.sandwich import as_hc0, sandwich
from prosgpv.families.weights import survey_caution, weight_sums


def is_overdispersed(pearson: float, df: float) -> bool:
    """Tell whether Pearson's chi-square is both markedly and significantly too large."""
    return df > 0 and pearson / df > 1.5 and special.chdtrc(df, pearson) < 0.001


class GLM(Family):
    """The parts of `Family` that follow from a mean, a variance and a log-likelihood."""

    unpenalized_parameters = 1

    @abstractmethod
    def curvature(self, eta: Array) -> Array:
        """Return each row's Fisher information for its linear predictor."""

    @abstractmethod
    def kernel(self, eta: Array, y: Array) -> Array:
        """Return each row's log-likelihood, less the terms that are free of `eta`."""

    @abstractmethod
    def start(self, outcome: Outcome) -> float:
        """Return the null model's intercept or, if there is an offset, a value near it."""

    @abstractmethod
    def statsmodels_family(self, families: Any) -> Any:
        """Return the same family from statsmodels' module."""

    def ceiling(self, outcome: Outcome) -> float:
        """Return the sum of `kernel` from which the deviance is measured."""
        return 0.0

    def omitted(self, outcome: Outcome) -> float:
        """Return the terms of the log-likelihood that `kernel` leaves out."""
        return 0.0

    def mean(self, eta: Array) -> Array:
        """Return the mean of the outcome at a linear predictor."""
        return self.predictions["mean"](eta)

    def slope(self, eta: Array, y: Array) -> Array:
        """Return the derivative of `kernel`."""
        return y - self.mean(eta)

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        return 2 * (self.ceiling(outcome) - outcome.w @ self.kernel(eta, outcome.y[:, None]))

    def score(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w[:, None] * self.slope(eta, outcome.y[:, None])

    def row_curvature(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w * self.curvature(eta)

    def likelihood(self, params: Array, X: Array, outcome: Outcome) -> Evaluation:
        """Return minus half the deviance, the score and the information, for the first columns."""
        X = X[:, : len(params)]
        eta, y, w = outcome.shift(X @ params), outcome.y, outcome.w
        height = float(w @ self.kernel(eta, y)) - self.ceiling(outcome)
        return height, (w * self.slope(eta, y)) @ X, self.information(X, eta, outcome)

    def most_likely(self, data: RegressionData, start: Array) -> Optimum:
        """Maximize the likelihood in the first columns, as many as `start` has values."""
        rest = np.zeros(data.width - len(start))
        return maximize(
            lambda params: data.total(partial(self.likelihood, params)),
            lambda step: data.predictor_change(np.concatenate([step, rest])),
            start,
        )

    def estimate(self, data: RegressionData, start: Array, cov: Array | None) -> Optimum:
        """Return the refit's estimates, given a start and perhaps a guess at their covariance."""
        return self.most_likely(data, start)

    def leverage(self, X: Array, eta: Array, outcome: Outcome, bread: Array) -> Array:
        """Return the diagonal of the hat matrix, given the inverse information."""
        return self.row_curvature(eta, outcome) * np.einsum("ij,ij->i", X @ bread, X)

    def null_level(self, data: RegressionData) -> float:
        """Return the null model's intercept where there is an offset."""
        return self.most_likely(data, np.array([self.start(data.outcome)])).params[0]

    def null_params(self, data: RegressionData) -> Array:
        outcome = data.outcome
        level = self.start(outcome) if outcome.offset is None else self.null_level(data)
        return np.r_[level, np.zeros(data.width - 1)]

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        if start is not None:
            return self.fit_at(data, self.estimate(data, start.params, start.cov))
        cold = np.r_[self.start(data.outcome), np.zeros(data.width - 1)]
        return self.fit_at(data, self.estimate(data, cold, None))

    def fit_at(self, data: RegressionData, best: Optimum) -> Fit:
        """Complete a fit from its estimates."""
        height, _, information = best.found or data.total(partial(self.likelihood, best.params))
        cov, diverged = invert(information), best.diverged(slice(1, data.width))
        return Fit(best.params, cov, "nonrobust", -2 * height, np.inf, best.converged, diverged)

    def robust(self, data: RegressionData, fit: Fit, covariance: Covariance) -> Fit:
        return sandwich(self, data, fit, as_hc0(covariance))

    def score_rows(self, fit: Fit, kind: str, X: Array, outcome: Outcome) -> Array:
        eta = outcome.shift(X @ fit.params)
        residual = outcome.w * self.slope(eta, outcome.y)
        if kind == "jackknife":
            residual /= np.maximum(1 - self.leverage(X, eta, outcome, fit.cov), 1e-8)
        return X * residual[:, None]

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        totals = data.total(partial(self.totals, self.null_params(data)[0], fit.params))
        return self.report(totals, data.outcome, fit)

    def totals(self, level: float, params: Array, X: Array, outcome: Outcome) -> dict[str, Any]:
        """Return every sum that `report` needs, given the null model's intercept and the fit."""
        null = self.deviance(outcome.shift(np.full((len(X), 1), level)), outcome)
        top = self.ceiling(outcome) + self.omitted(outcome)
        return {"null": float(null[0]), "top": top, "weights": weight_sums(outcome)}

    def pearson(self, eta: Array, outcome: Outcome) -> float:
        """Return the sum of the squared Pearson residuals."""
        squares = self.slope(eta, outcome.y) ** 2 / np.maximum(self.curvature(eta), 1e-300)
        return float(outcome.w @ squares)

    def report(self, totals: dict[str, Any], outcome: Outcome, fit: Fit) -> FitStatistics:
        """Describe a fit from those sums."""
        null, top = totals["null"], totals["top"]
        statistics = likelihood_statistics(
            top - fit.deviance / 2, top - null / 2, outcome.nobs, len(fit.params)
        )
        statistics |= {"deviance": fit.deviance, "null_deviance": null}
        return FitStatistics(statistics, tuple(survey_caution(totals["weights"], fit.cov_type)))

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.y - self.mean(eta)

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, covariance: Covariance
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
        root = np.sqrt(self.row_curvature(outcome.shift(X @ params), outcome))
        half = np.linalg.inv(np.linalg.qr(X * root[:, None], mode="r"))
        # What `model.fit()` would leave behind, which the results' methods read.
        model.scaletype, model.mu, model.scale = None, model.predict(params), 1.0
        results = glm.GLMResults(model, params, half @ half.T, 1.0)
        results.method, results.fit_history = "Newton", {"iteration": 0}
        if covariance.kind != "nonrobust":
            fit = Fit(params, half @ half.T, "nonrobust", np.nan)
            fit = self.robust(InMemoryData(X, outcome), fit, covariance)
            results.cov_params_default, results.cov_type = fit.cov, fit.cov_type
            results.cov_kwds = {"description": "Standard errors are sandwich estimates."}
        return glm.GLMResultsWrapper(results)
