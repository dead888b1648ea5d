"""Cox's proportional hazards model: Breslow ties in the lasso, Efron ties in the refits."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from coxdev import CoxDeviance

from prosgpv._types import Array
from prosgpv.families.base import (
    Column,
    Covariance,
    Description,
    Fit,
    Outcome,
    Response,
    likelihood_statistics,
)
from prosgpv.families.newton import Evaluation, invert, maximize, sandwich
from prosgpv.families.survival import read_status, tie


class Cox:
    """Right-censored survival times. The methods are those of `Family`."""

    name = "cox"
    title = "Cox regression (Efron ties)"
    glmnet_routine = "coxnet"
    has_intercept = False
    least_squares = False
    unpenalized_parameters = 0
    ratio: str | None = "hazard ratio"
    split_cov_type = "nonrobust"
    headline: Mapping[str, str] = {
        "nevents": "Events",
        "concordance": "Concordance",
        "llf": "Log partial lik.",
        "aic": "AIC",
        "bic": "BIC",
    }
    predictions: Mapping[str, Callable[[Array], Array]] = {"linear": np.asarray, "risk": np.exp}

    def read(self, columns: Sequence[Column]) -> Response:
        time = columns[0].numbers(self.name)
        if time.min() < 0:
            raise ValueError(
                f"it has negative times, such as {time.min():g}. Correct or drop those rows."
            )
        status, event = read_status(columns[-1])
        return Response(tie(time), status, event)

    def check(self, outcome: Outcome) -> None:
        if not np.any(outcome.status):
            raise ValueError("it has no events in the rows used: every time is censored.")
        if np.ptp(outcome.y) == 0 and np.all(outcome.status):
            raise ValueError("it is constant in the rows used; there is nothing to explain.")

    def strata(self, outcome: Outcome) -> Array | None:
        return outcome.status

    def null_predictor(self, outcome: Outcome) -> Array:
        return outcome.shift(np.zeros(len(outcome.y)))

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        loss = _loss(outcome, "breslow")
        return np.array([loss(column, outcome.w).deviance for column in eta.T])

    def score(self, eta: Array, outcome: Outcome) -> Array:
        loss = _loss(outcome, "breslow")
        return np.column_stack([loss(column, outcome.w).gradient for column in eta.T]) / -2

    def misfit(self, deviance: Array, nobs: int) -> Array:
        return deviance

    def fit(self, Z: Array, outcome: Outcome, covariance: Covariance) -> Fit:
        loss, w = _loss(outcome, "efron"), outcome.w
        if not Z.shape[1]:
            deviance = loss(self.null_predictor(outcome), w).deviance
            return Fit(np.empty(0), np.empty((0, 0)), covariance.kind, deviance)

        def likelihood(params: Array) -> Evaluation:
            eta = outcome.shift(Z @ params)
            at = loss(eta, w)
            return at.deviance / -2, at.gradient @ Z / -2, Z.T @ (loss.information(eta, w) @ Z)

        best = maximize(likelihood, Z, np.zeros(Z.shape[1]))
        objective, _, information = likelihood(best.params)
        cov, kind = invert(information), covariance.kind
        if kind != "nonrobust":
            # Lin and Wei's estimate; like R and statsmodels, with no small-sample correction.
            scores = loss.score_residuals(outcome.shift(Z @ best.params), Z, w)
            cov = sandwich(cov, scores, outcome.groups)
            kind = "HC0" if kind.startswith("HC") else kind
        return Fit(best.params, cov, kind, -2 * objective, np.inf, best.converged, best.diverged)

    def describe(self, Z: Array, outcome: Outcome, fit: Fit) -> Description:
        loss, w = _loss(outcome, "efron"), outcome.w
        eta, events = outcome.shift(Z @ fit.params), np.count_nonzero(outcome.status == 1)
        null = loss(self.null_predictor(outcome), w)
        llf, llnull = null.loglik_sat - np.array([fit.deviance, null.deviance]) / 2
        statistics = likelihood_statistics(llf, llnull, int(events), Z.shape[1])
        statistics |= {"nevents": float(events), "concordance": loss.c_index(eta, w)}
        hazard = loss.baseline_hazard(eta, w)
        baseline = np.column_stack([hazard.time, hazard.cumulative_hazard])
        # A last row at the end of follow-up marks how far the curves reach.
        if outcome.y.max() > baseline[-1, 0]:
            baseline = np.vstack([baseline, [outcome.y.max(), baseline[-1, 1]]])
        return Description(statistics, baseline=baseline)

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return (outcome.status == 1) - _loss(outcome, "efron").expected_events(eta, outcome.w)

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, covariance: Covariance
    ) -> Any:
        from statsmodels.duration.hazard_regression import PHReg, PHRegResults

        if outcome.weights is not None or not len(params):
            lacks = "weights" if len(params) else "model without variables"
            raise ValueError(
                f"There is no `refit` for this fit: statsmodels' PHReg has no {lacks}. "
                "Use `params`, `cov_params()` and `resid`."
            )
        X = np.asarray(exog)
        spread = X.std(axis=0)
        fit = self.fit((X - X.mean(axis=0)) / spread, outcome, covariance)
        model = PHReg(endog, exog, status=outcome.status, offset=outcome.offset, ties="efron")
        cov = fit.cov / np.outer(spread, spread)
        return PHRegResults(model, params, cov, covariance_type=fit.cov_type)


def _loss(outcome: Outcome, ties: str) -> Any:
    return CoxDeviance(outcome.y, outcome.status, sample_weight=outcome.w, tie_breaking=ties)
