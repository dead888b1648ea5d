"""Competing risks, by Fine and Gray's (1999) model of one cause's cumulative incidence.

    incidence(t) = 1 - exp(-baseline(t) exp(eta))

It is Cox's model with other risk sets. A row with a competing event at time T stays at risk at each
later time t, with the weight G(t) / G(T), where G is the probability of being uncensored. That
weight factors, so `risk_sums.CompetingSums` needs no added rows.

The weighted partial likelihood is no true likelihood, so the standard errors are always a sandwich,
which allows for G being estimated. Ties and errors follow R's `cmprsk::crr`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._errors import NotAvailable, OutcomeError
from prosgpv._messages import listing, suggest
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, FitStatistics, Response
from prosgpv.families.cox import Cox
from prosgpv.families.data import Column, Outcome, RegressionData
from prosgpv.families.metrics import calibration_slope
from prosgpv.families.newton import Evaluation
from prosgpv.families.predicted import Metric, Predicted
from prosgpv.families.profiled import Profiled, rows_of, with_information
from prosgpv.families.risk_sets import RiskSets, harrell
from prosgpv.families.survival import COMPETING, read_times, sounds_like_event, uncensored_before

_MOST_CAUSES = 50


class FineGray(Cox):
    """Times to the first of several kinds of event. The status is 0, 1 or `COMPETING`."""

    name = "fine_gray"
    title = "competing risks regression (Fine and Gray)"
    kind = replace(Cox.kind, quantity="cumulative incidence", roles=(), competing_events=True)
    solver = replace(Cox.solver, glmnet_routine="")
    pseudo_likelihood = own_errors_are_a_floor = True
    ratio: str | None = "subhazard ratio"
    headline: Sequence[str] = ("nevents", "ncompeting", "concordance", "llf")

    def __init__(self, event: Any = None, censored: Any = None):
        self.event, self.censored = event, censored

    def for_events(self, event: Any, censored: Any) -> Family:
        if event is None:
            raise ValueError(
                "family='fine_gray' needs event=, the status of the cause of interest. A status of "
                "0, or of censored=, is censored, and every other one competes."
            )
        return FineGray(event, censored)

    def risk_sets(self, eta: Array, outcome: Outcome) -> RiskSets:
        return _risk_sets(eta, outcome)

    def read(self, columns: Sequence[Column]) -> Response:
        if len(columns) != 2:
            raise OutcomeError(
                "it has start times, and family='fine_gray' needs every subject followed from time "
                "0, with fixed covariates. Write Surv(time, status), or fit a Cox model."
            )
        column = columns[1]
        if column.levels is None:
            distinct, codes = np.unique(column.values, return_inverse=True)
            found = [int(value) if value % 1 == 0 else value for value in distinct.tolist()]
        else:
            codes, found = column.values, list(column.levels)
        # New rows come with the fit's own levels, which start with these two.
        censored, event = found[:2] if self.event is None else self._codes(found, column.has_labels)
        competing = [value for value in found if value not in (censored, event)]
        coding = [0 if value == censored else 1 if value == event else COMPETING for value in found]
        fields = read_times(columns[:1], self.name) | {"status": np.array(coding, np.int32)[codes]}
        levels = [censored, event, *competing]
        return Response(fields, event, levels=levels)

    def _codes(self, found: list[Any], has_labels: bool) -> tuple[Any, Any]:
        """Return the status of censoring and of the event, after checking them."""
        if len(found) > _MOST_CAUSES:
            raise OutcomeError(
                f"its status has {len(found):,} distinct values. Write Surv(time, status), with "
                "the time first."
            )
        text = [label for label in found if isinstance(label, str)]
        # Perhaps nobody is censored. But not if another status looks like censoring.
        is_mistaken = 0 in found or any(sounds_like_event(label) < 0 for label in text)
        is_mistaken |= isinstance(self.censored, str) != has_labels
        for option, value in (("event", self.event), ("censored", self.censored)):
            if value is None or value in found:
                continue
            if (hint := suggest(value, text)) or is_mistaken or option == "event":
                raise OutcomeError(
                    f"{option}={value!r} does not occur in the rows used, whose status is one of "
                    f"{listing(found)}.{hint or ' Rows with a missing value are not used.'}"
                )
        if self.censored is None and has_labels:
            raise OutcomeError(
                f"its status holds labels ({listing(found)}). Name the one that marks censoring "
                "with censored=. If nobody is censored, pass censored='none'."
            )
        censored = 0 if self.censored is None else self.censored
        censored = found[found.index(censored)] if censored in found else censored
        if censored == self.event:
            raise OutcomeError(f"{censored!r} is both its event and its censoring. Change one.")
        return censored, found[found.index(self.event)]

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        failed = outcome.status == 1
        tied = np.bincount(np.unique(outcome.y[failed], return_inverse=True)[1], outcome.w[failed])
        fitted = np.array([_risk_sets(column, outcome).log_likelihood() for column in eta.T])
        return 2 * (-tied @ np.log(tied) - fitted)  # from Breslow's saturated model

    def score(self, eta: Array, outcome: Outcome) -> Array:
        events = outcome.w * (outcome.status == 1)
        return np.column_stack([events - _risk_sets(one, outcome).expected() for one in eta.T])

    def information(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        return _risk_sets(eta, outcome).information(X[:, :])

    def row_information(self, eta: Array, outcome: Outcome) -> Array:
        return np.maximum(_risk_sets(eta, outcome).expected(), 0)  # as in the Poisson form

    def likelihood(self, Z: Array, outcome: Outcome, params: Array) -> Evaluation:
        return Profiled.likelihood(self, Z, outcome, params)

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return self.score(eta[:, None], outcome)[:, 0] / outcome.w

    def score_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        sets = _risk_sets(outcome.shift(X @ fit.params), outcome)
        return sets.score_residuals(X) + _through_censoring(sets, X)

    def information_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        # The sandwich rests on the events, however many rows there are, and tests must know that.
        sets, rows = _risk_sets(outcome.shift(X @ fit.params), outcome), np.zeros(X.shape)
        rows[sets.failed] = sets.schoenfeld_residuals(X) * np.sqrt(outcome.w[sets.failed, None])
        return with_information(rows, fit)

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        Z, outcome = rows_of(data)
        null = _risk_sets(outcome.shift(np.zeros(len(Z))), outcome).log_likelihood()
        sets = _risk_sets(outcome.shift(Z @ fit.params), outcome)
        statistics = {
            "llf": sets.log_likelihood(),
            "llnull": null,
            "nevents": float(len(sets.failed)),
            "ncompeting": float(np.sum(outcome.status == COMPETING)),
            "concordance": harrell(sets.eta, outcome, sets)[0],
        }
        outcome.cache.clear()
        return FitStatistics(statistics, {}, *sets.baseline(Z))

    def calibration_slope(self, predicted: Predicted) -> Metric:
        return calibration_slope(self, predicted, predicted.outcome)

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, cov: Array
    ) -> Any:
        raise NotAvailable(
            "There is no `refit` for this fit: statsmodels has no competing risks regression. Use "
            "`params`, `cov_params()` and `resid`."
        )


def _risk_sets(eta: Array, outcome: Outcome) -> RiskSets:
    """Return the risk sets. The last are kept, since each is asked for repeatedly."""
    sets = outcome.cache.get("risk sets")
    if sets is None or not np.array_equal(sets.eta, eta):
        sets = outcome.cache["risk sets"] = RiskSets(outcome, eta.copy(), "breslow")
    return sets


def _through_censoring(sets: RiskSets, X: Array) -> Array:
    """Return each row's influence on the score by way of G: Fine and Gray's psi.

    More censoring at time u lowers the weight of the rows that competed before u, at the events
    from u on. With r a row's risk and m(t) the risk set's mean, that changes the score by

        q(u) = sum over those rows and events of (x - m(t)) r G(t) / G(T) d baseline(t).

    psi is the integral of q(u) / (the number at risk), by the row's martingale of censoring.
    """
    outcome = sets.outcome
    y, w, is_censored = outcome.y, outcome.w, outcome.status == 0
    rows = np.flatnonzero(outcome.status == COMPETING)
    if not (len(rows) and np.any(is_censored)):
        return np.zeros(X.shape)
    rows, times = rows[np.argsort(y[rows])], np.unique(y[is_censored])
    log_risk = sets.eta[rows] + np.log(w[rows] / uncensored_before(outcome, y[rows], tied=True))
    events = np.bincount(sets.step, sets.weight) * uncensored_before(outcome, sets.time, tied=True)
    log_hazard = np.log(events) - sets.sums.log_total

    # The double sum factors into running sums over the rows before u, and the events from u on.
    before, later = (
        np.searchsorted(y[rows], times),
        len(sets.time) - np.searchsorted(sets.time, times),
    )
    means = np.column_stack([sets.sums.mean(column) for column in X.T])
    log_a, mean_a = _running_means(log_risk, X[rows], before)
    log_b, mean_b = _running_means(log_hazard[::-1], means[::-1], later)
    order = np.argsort(y)
    at_risk = np.cumsum(w[order][::-1])[::-1][np.searchsorted(y[order], times)]
    rate = (np.exp(log_a + log_b) / at_risk)[:, None] * (mean_a - mean_b)

    own = np.searchsorted(times, y[is_censored])
    hazard = np.bincount(own, w[is_censored]) / at_risk
    so_far = np.vstack([np.zeros(X.shape[1]), np.cumsum(rate * hazard[:, None], axis=0)])
    psi = -so_far[np.searchsorted(times, y, side="right")]
    psi[is_censored] += rate[own]
    return psi * w[:, None]


def _running_means(log_weights: Array, X: Array, counts: Array) -> tuple[Array, Array]:
    """Return the log total weight and the weighted means of the first so many rows.

    The sums are taken on the log scale, where no risk can overflow.
    """
    origin = X.min(axis=0) - 1
    log_total = np.logaddexp.accumulate(log_weights)
    log_sums = np.logaddexp.accumulate(log_weights[:, None] + np.log(X - origin), axis=0)
    means = np.vstack([origin, origin + np.exp(log_sums - log_total[:, None])])
    return np.r_[-np.inf, log_total][counts], means[counts]
