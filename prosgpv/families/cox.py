"""Cox's (1972) proportional hazards model: hazard(t) = baseline(t) exp(eta).

The log partial likelihood sums, over the events, `eta - log(total exp(eta) of the rows at risk)`.
As in R's ProSGPV, the lasso treats tied times by Breslow's rule, and the refits by Efron's.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families import partial_likelihood
from prosgpv.families.base import (
    Covariance,
    Family,
    Fit,
    FitStatistics,
    Response,
    likelihood_statistics,
)
from prosgpv.families.concordance import concordance
from prosgpv.families.data import Column, InMemoryData, Outcome, RegressionData
from prosgpv.families.metrics import calibration_slope, mean_loss
from prosgpv.families.newton import Evaluation, invert, maximize, square_root
from prosgpv.families.partial_likelihood import coxdev_for, deviance_and_score, saturated
from prosgpv.families.predicted import Metric, Observed, Predicted
from prosgpv.families.risk_sets import EventTimes, RiskSets
from prosgpv.families.sandwich import as_hc0, sandwich
from prosgpv.families.survival import censoring_weights, read_status, tie
from prosgpv.families.weights import survey_caution, weight_sums


class Cox(Family):
    """Censored survival times, perhaps with entry times and strata."""

    name = "cox"
    title = "Cox regression (Efron ties)"
    glmnet_routine = "coxnet"
    outcome_forms: tuple[str, ...] = ("Surv",)
    roles: tuple[str, ...] = ("strata", "subject")
    has_intercept = False
    sums_over_rows = False
    unpenalized_parameters = 0
    has_events = True
    predicted_quantity = "risk"
    ratio: str | None = "hazard ratio"
    headline: Mapping[str, str] = {
        "nevents": "Events",
        "concordance": "Concordance",
        "llf": "Log partial lik.",
        "aic": "AIC",
        "bic": "BIC",
    }
    predictions: Mapping[str, Callable[[Array], Array]] = {"linear": np.asarray, "risk": np.exp}

    def read(self, columns: Sequence[Column]) -> Response:
        status, event, censored = read_status(columns[-1])
        times = tie(np.array([column.numbers(self.name) for column in columns[:-1]]))
        if len(times) == 1 and times.min() < 0:
            raise ValueError(
                f"it has negative times, such as {times.min():g}. Correct or drop those rows."
            )
        if len(times) == 2 and (wrong := times[0] >= times[1]).any():
            start, stop = times[:, wrong.argmax()]
            raise ValueError(
                f"its start is not before its stop in {wrong.sum():,} of the rows, such as "
                f"{start:g} and {stop:g}. Correct or drop those rows."
            )
        entry = times[0] if len(times) == 2 else None
        return Response({"y": times[-1], "status": status, "start": entry}, event, censored)

    def check(self, outcome: Outcome) -> None:
        if not np.any(outcome.status):
            raise ValueError("it has no events in the rows used: every time is censored.")
        if np.ptp(outcome.y) == 0 and np.all(outcome.status):
            raise ValueError("it is constant in the rows used; there is nothing to explain.")

    def classes(self, outcome: Outcome) -> Array | None:
        return outcome.status

    def null_params(self, data: RegressionData) -> Array:
        return np.zeros(data.width)

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        return np.array([deviance_and_score(column, outcome, "breslow")[0] for column in eta.T])

    def score(self, eta: Array, outcome: Outcome) -> Array:
        scores = [deviance_and_score(column, outcome, "breslow")[1] for column in eta.T]
        return np.column_stack(scores)

    def information(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        return partial_likelihood.information(X, eta, outcome, "breslow")

    def row_information(self, eta: Array, outcome: Outcome) -> Array:
        return np.maximum(coxdev_for(outcome, "breslow")(eta, outcome.w).diag_hessian, 0) / 2

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        Z, outcome = _rows(data)
        if not Z.shape[1]:
            return Fit(np.empty(0), np.empty((0, 0)), "nonrobust", _null_deviance(outcome))

        def likelihood(params: Array) -> Evaluation:
            eta = outcome.shift(Z @ params)
            deviance, score = deviance_and_score(eta, outcome, "efron")
            information = partial_likelihood.information(Z, eta, outcome, "efron")
            return deviance / -2, score @ Z, information

        best = maximize(
            likelihood,
            data.predictor_change,
            np.zeros(data.width) if start is None else start.params,
        )
        log_likelihood, _, information = best.found or likelihood(best.params)
        cov, diverged = invert(information), best.diverged(slice(None))
        deviance = -2 * log_likelihood
        return Fit(best.params, cov, "nonrobust", deviance, np.inf, best.converged, diverged)

    def robust(self, data: RegressionData, fit: Fit, covariance: Covariance) -> Fit:
        # Lin and Wei's estimate; like R and statsmodels, with no small-sample correction.
        return sandwich(self, data, fit, Covariance(as_hc0(covariance).kind, False))

    def score_rows(self, fit: Fit, kind: str, X: Array, outcome: Outcome) -> Array:
        return RiskSets(outcome, outcome.shift(X @ fit.params)).score_residuals(X)

    def information_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        # Cox's information is no sum over rows, so these rows are an approximation.
        # As in the equivalent Poisson model, a row counts by its expected events, and by its
        # distance from the risk sets' means. We take its mean distance over time, which leaves
        # out a little of the information, and scale the rows up to make that good.
        sets = RiskSets(outcome, outcome.shift(X @ fit.params))
        rows = sets.expected_deviations(X) / np.sqrt(np.maximum(sets.expected(), 1e-300))[:, None]
        root = square_root(fit.cov)
        left, _, right = np.linalg.svd(rows @ root, full_matrices=False)
        return left @ right @ np.linalg.inv(root)

    def sandwich_units(self, outcome: Outcome) -> Array | None:
        return outcome.subject if outcome.groups is None else outcome.groups

    def complete_df(self, outcome: Outcome, size: int) -> float:
        return max(int(np.sum(outcome.status == 1)) - size, 1)

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        Z, outcome = _rows(data)
        eta, events = outcome.shift(Z @ fit.params), np.count_nonzero(outcome.status == 1)
        deviances = np.array([fit.deviance, _null_deviance(outcome)])
        llf, llnull = saturated(outcome, "efron") - deviances / 2
        statistics = likelihood_statistics(llf, llnull, int(events), Z.shape[1])
        c_index = coxdev_for(outcome, "efron").c_index(eta, outcome.w)
        statistics |= {"nevents": float(events), "concordance": c_index}
        outcome.cache.clear()
        cautions = tuple(survey_caution(weight_sums(outcome), fit.cov_type))
        return FitStatistics(statistics, cautions, *RiskSets(outcome, eta).baseline(Z))

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return deviance_and_score(eta, outcome, "efron")[1] / outcome.w

    def metrics(self, predicted: Predicted) -> dict[str, Metric]:
        outcome = predicted.outcome
        times = EventTimes(_stratified_by(predicted.block, outcome))
        failed = outcome.status == 1
        # Rows that fail at the same time are not compared, but one censored then is a control.
        at_risk = times.first, times.last - failed
        harrell = concordance(predicted.eta, outcome.w, np.where(failed, at_risk[1], -1), *at_risk)
        by_table = _stratified_by(predicted.table, outcome)
        found = {
            "concordance": Metric(*harrell, "share"),
            "calibration_slope": _by_matched_set(
                calibration_slope(self, predicted, by_table), by_table
            ),
        }
        if at_time := self.calibration(predicted):
            errors = (at_time.observed - at_time.predicted) ** 2
            found["brier"] = mean_loss(errors * at_time.weights / outcome.w, outcome.w)
        return found

    def calibration(self, predicted: Predicted) -> Observed | None:
        outcome, time = predicted.outcome, predicted.time
        if time is None or predicted.risk is None:
            return None
        happened = (outcome.status == 1) & (outcome.y <= time)
        weights = outcome.w * censoring_weights(outcome, time)
        return Observed(predicted.risk, happened.astype(float), weights)

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, covariance: Covariance
    ) -> Any:
        from statsmodels.duration.hazard_regression import PHReg, PHRegResults

        for lacks, needed in (
            ("model without variables", not len(params)),
            ("weights", outcome.weights is not None),
            ("negative times", outcome.start is not None and outcome.start.min() < 0),
        ):
            if needed:
                raise ValueError(
                    f"There is no `refit` for this fit: statsmodels' PHReg has no {lacks}. "
                    "Use `params`, `cov_params()` and `resid`."
                )
        X = np.asarray(exog)
        spread = X.std(axis=0)
        fit = self.fit(data := InMemoryData((X - X.mean(axis=0)) / spread, outcome))
        fit = fit if covariance.kind == "nonrobust" else self.robust(data, fit, covariance)
        # PHReg counts a row as at risk at its entry time, and R only after it.
        entry = None if outcome.start is None else np.nextafter(outcome.start, np.inf)
        model = PHReg(endog, exog, outcome.status, entry, outcome.strata, outcome.offset, "efron")
        cov = fit.cov / np.outer(spread, spread)
        return PHRegResults(model, params, cov, covariance_type=fit.cov_type)


def _rows(data: RegressionData) -> tuple[Array, Outcome]:
    assert isinstance(data, InMemoryData)
    return data.X, data.outcome


def _stratified_by(labels: Array, outcome: Outcome) -> Outcome:
    """Split each stratum further."""
    if outcome.strata is not None:
        labels = labels * (outcome.strata.max() + 1) + outcome.strata
    return replace(outcome, strata=np.unique(labels, return_inverse=True)[1])


def _by_matched_set(metric: Metric, outcome: Outcome) -> Metric:
    """Give a stratum with one event all its influence in that row: its score is a single term."""
    strata, failed = np.asarray(outcome.strata), outcome.status == 1
    is_single = (np.bincount(strata, failed) == 1)[strata]
    whole = np.bincount(strata, metric.influence)[strata]
    return replace(metric, influence=np.where(is_single, whole * failed, metric.influence))


def _null_deviance(outcome: Outcome) -> float:
    return deviance_and_score(outcome.shift(np.zeros(len(outcome.y))), outcome, "efron")[0]
