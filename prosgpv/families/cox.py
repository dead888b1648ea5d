"""Cox's (1972) proportional hazards model: hazard(t) = baseline(t) exp(eta).

The log partial likelihood sums, over the events, `eta - log(total exp(eta) of the rows at risk)`.
As in R's ProSGPV, the lasso treats tied times by Breslow's rule, and the refits by Efron's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._errors import NotAvailable, OutcomeError
from prosgpv._types import Array
from prosgpv.families import partial_likelihood
from prosgpv.families.at_time import metrics_at_time, observed_by_time
from prosgpv.families.base import NONROBUST, Fit, FitStatistics, Response, likelihood_statistics
from prosgpv.families.concordance import tied_ranks
from prosgpv.families.data import Column, Outcome, RegressionData
from prosgpv.families.metrics import calibration_slope
from prosgpv.families.newton import Evaluation
from prosgpv.families.partial_likelihood import coxdev_for, deviance_and_score, saturated
from prosgpv.families.parts import LOG, Kind, Solver
from prosgpv.families.predicted import Metric, Observed, Predicted
from prosgpv.families.profiled import Profiled, rows_of, with_information
from prosgpv.families.risk_sets import EventTimes, RiskSets, harrell
from prosgpv.families.survival import read_status, read_times


class Cox(Profiled):
    """Censored survival times, perhaps with entry times and strata."""

    name = "cox"
    title = "Cox regression (Efron ties)"
    kind = Kind("risk", ("Surv",), ("strata", "subject"), has_events=True, balanced=True)
    link = replace(LOG, predictions=("linear", "risk"))
    solver = Solver("coxnet", why_no_sum="its risk sets need all the rows sorted by time")
    unpenalized_parameters = 0
    ratio: str | None = "hazard ratio"
    headline: Sequence[str] = ("nevents", "concordance", "llf", "aic", "bic")

    def risk_sets(self, eta: Array, outcome: Outcome) -> RiskSets:
        """Return the risk sets of the refits."""
        return RiskSets(outcome, eta)

    def read(self, columns: Sequence[Column]) -> Response:
        status, event, censored = read_status(columns[-1])
        fields = read_times(columns[:-1], self.name) | {"status": status}
        return Response(fields, event, [censored, event])

    def check(self, outcome: Outcome) -> None:
        if not np.any(outcome.status == 1):
            raise OutcomeError("it has no events in the rows used: every time is censored.")
        if np.ptp(outcome.y) == 0 and np.all(outcome.status == 1):
            raise OutcomeError("it is constant in the rows used; there is nothing to explain.")

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        return np.array([deviance_and_score(column, outcome, "breslow")[0] for column in eta.T])

    def score(self, eta: Array, outcome: Outcome) -> Array:
        scores = [deviance_and_score(column, outcome, "breslow")[1] for column in eta.T]
        return np.column_stack(scores)

    def information(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        return partial_likelihood.information(X, eta, outcome, "breslow")

    def row_information(self, eta: Array, outcome: Outcome) -> Array:
        return np.maximum(coxdev_for(outcome, "breslow")(eta, outcome.w).diag_hessian, 0) / 2

    def likelihood(self, Z: Array, outcome: Outcome, params: Array) -> Evaluation:
        eta = outcome.shift(Z @ params)
        deviance, score = deviance_and_score(eta, outcome, "efron")
        return deviance / -2, score @ Z, partial_likelihood.information(Z, eta, outcome, "efron")

    def score_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        return RiskSets(outcome, outcome.shift(X @ fit.params)).score_residuals(X)

    def information_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        # Cox's information is no sum over rows, so these rows are an approximation.
        # As in the equivalent Poisson model, a row counts by its expected events, and by its
        # distance from the risk sets' means. We take its mean distance over time, which leaves
        # out a little of the information, and scale the rows up to make that good.
        sets = RiskSets(outcome, outcome.shift(X @ fit.params))
        rows = sets.expected_deviations(X) / np.sqrt(np.maximum(sets.expected(), 1e-300))[:, None]
        return with_information(rows, fit)

    def complete_df(self, outcome: Outcome, size: int) -> float:
        return max(int(np.sum(outcome.status == 1)) - size, 1)

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        Z, outcome = rows_of(data)
        eta, events = outcome.shift(Z @ fit.params), np.count_nonzero(outcome.status == 1)
        deviances = np.array([fit.deviance, _null_deviance(outcome)])
        llf, llnull = saturated(outcome, "efron") - deviances / 2
        statistics = likelihood_statistics(llf, llnull, int(events), Z.shape[1])
        c_index = coxdev_for(outcome, "efron").c_index(tied_ranks(eta), outcome.w)
        statistics |= {"nevents": float(events), "concordance": c_index}
        del outcome.cache["efron"]  # which is large
        return FitStatistics(statistics, {}, *RiskSets(outcome, eta).baseline(Z))

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return deviance_and_score(eta, outcome, "efron")[1] / outcome.w

    def metrics(self, predicted: Predicted) -> dict[str, Metric]:
        outcome = predicted.outcome
        times = EventTimes(_stratified_by(predicted.block, outcome))
        return {
            "concordance": Metric.of_pairs(*harrell(predicted.eta, outcome, times)),
            "calibration_slope": self.calibration_slope(predicted),
            **metrics_at_time(predicted),
        }

    def calibration_slope(self, predicted: Predicted) -> Metric:
        """Return that metric, with each repeat and imputed copy as a stratum."""
        outcome = _stratified_by(predicted.table, predicted.outcome)
        return _by_matched_set(calibration_slope(self, predicted, outcome), outcome)

    def calibration(self, predicted: Predicted) -> Observed | None:
        return observed_by_time(predicted)

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, cov: Array
    ) -> Any:
        from statsmodels.duration.hazard_regression import PHReg, PHRegResults

        for lacks, needed in (
            ("model without variables", not len(params)),
            ("weights", outcome.weights is not None),
            ("negative times", outcome.start is not None and outcome.start.min() < 0),
        ):
            if needed:
                raise NotAvailable(
                    f"There is no `refit` for this fit: statsmodels' PHReg has no {lacks}. "
                    "Use `params`, `cov_params()` and `resid`."
                )
        # PHReg counts a row as at risk at its entry time, and R only after it.
        entry = None if outcome.start is None else np.nextafter(outcome.start, np.inf)
        model = PHReg(endog, exog, outcome.status, entry, outcome.strata, outcome.offset, "efron")
        return PHRegResults(model, params, cov, covariance_type=NONROBUST)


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
