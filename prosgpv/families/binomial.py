"""Logistic regression.

With log odds eta, a trial's log-likelihood is `y * eta - log(1 + exp(eta))`. The lasso uses that
likelihood. The refits add Jeffreys' prior (see `firth.py`), which keeps them finite under
separation, and take their standard errors from the Fisher information at that estimate.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from prosgpv._errors import OutcomeError
from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, Response
from prosgpv.families.data import Column, Outcome, RegressionData
from prosgpv.families.firth import firth_estimate
from prosgpv.families.glm import GLM
from prosgpv.families.metrics import auc, calibration_slope, last_coefficient, mean_loss
from prosgpv.families.newton import Optimum, invert
from prosgpv.families.parts import LOGIT, Kind, Solver
from prosgpv.families.predicted import Metric, Predicted

# There is no separation if the prior moves no row's log odds by as much as this.
_NO_SEPARATION = 0.2


class Binomial(GLM):
    """An outcome with two classes. A row of several trials has their share of events as `y`."""

    name = "binomial"
    title = "logistic regression (Firth)"
    kind = Kind("probability", ("", "cbind"), has_events=True, two_classes=True, balanced=True)
    link, solver = LOGIT, Solver("lognet")
    ratio: str | None = "odds ratio"
    headline: Sequence[str] = ("deviance", "null_deviance", "llf", "aic", "bic")

    def read(self, columns: Sequence[Column]) -> Response:
        if len(columns) == 2:
            return _read_counts(*(column.numbers(self.name) for column in columns))
        given, levels = columns[0].values, columns[0].levels
        values = np.unique(given).tolist() if levels is None else list(range(len(levels)))
        if len(values) > 2:
            labels = [f"{v:g}" if levels is None else str(levels[v]) for v in values]
            raise OutcomeError(
                f"it has {len(values)} classes ({listing(labels, 5)}), and family='binomial' "
                "needs exactly two. Merge classes, or compare one with the rest: I(y == value). "
                "For counts out of a total, write cbind(successes, failures). For ordered classes "
                "use family='ordinal', and for proportions 'quasibinomial'."
            )
        classes = values if levels is None else levels
        levels = [classes[0], classes[-1]]
        return Response({"y": (given == values[-1]).astype(float)}, classes[-1], levels)

    def check(self, outcome: Outcome) -> None:
        if not 1e-14 < np.average(outcome.y, weights=outcome.w) < 1 - 1e-14:
            raise OutcomeError(
                "it has only one class in the rows used; family='binomial' needs rows of both."
            )

    @property
    def without_prior(self) -> Family:
        return PlainLogistic()

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):  # NumPy's exp is several times as fast as SciPy's expit
            return 1 / (1 + np.exp(-eta))

    def unit_information(self, eta: Array) -> Array:
        tail = np.exp(-np.abs(eta))  # p (1 - p), in a form that cannot overflow
        return tail / (1 + tail) ** 2

    def kernel(self, eta: Array, y: Array) -> Array:
        return y * eta - np.maximum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))

    def tails(self, eta: Array, outcome: Outcome) -> tuple[Array, Array] | None:
        trials = np.ones(len(eta), int) if outcome.counts is None else outcome.counts.astype(int)
        events, p, q = (outcome.y * trials).round(), self.mean(eta), self.mean(-eta)
        return special.bdtrc(trials - events, trials, q), special.bdtrc(events, trials, p)

    def initial_intercept(self, outcome: Outcome) -> float:
        log_odds = special.logit(np.average(outcome.y, weights=outcome.w))
        return float(log_odds - (0 if outcome.offset is None else outcome.offset.mean()))

    def statsmodels_family(self, families: Any) -> Any:
        return families.Binomial()

    def estimate(self, data: RegressionData, start: Array, cov: Array | None) -> Optimum:
        return firth_estimate(self, data, start, cov)

    def separating(self, data: RegressionData, fit: Fit) -> Array:
        # Under separation, each Newton step without the prior moves some log odds by about 1.
        # Two checks usually rule that out. The first needs no pass over the rows: it bounds that
        # step by way of the largest variance that any row's log odds can have.
        values, axes = np.linalg.eigh(fit.own_cov)
        variance = np.abs(values) @ np.square([data.predictor_change(axis) for axis in axes.T])
        if np.sqrt(len(values)) * variance / 2 < _NO_SEPARATION:
            return np.zeros(data.width - 1)
        # The second computes the step.
        _, score, information = data.total(partial(self.likelihood, fit.params))
        if data.predictor_change(invert(information) @ score) < _NO_SEPARATION:
            return np.zeros(data.width - 1)
        # Fit without the prior, and see which slopes run to infinity.
        return self.maximize_likelihood(data, fit.params).moving[1:]

    def report_sums(
        self, null_intercept: float, params: Array, X: Array, outcome: Outcome
    ) -> dict[str, Any]:
        sums = super().report_sums(null_intercept, params, X, outcome)
        if outcome.counts is None:
            return sums
        # Only rows of several trials can show overdispersion, and their weights say nothing of it.
        rows = np.flatnonzero(outcome.counts > 1)
        several = replace(outcome.take(rows), weights=None)
        pearson = self.pearson(several.shift(X[rows] @ params), several)
        return sums | {"pearson": pearson, "pearson_rows": len(rows)}

    def metrics(self, predicted: Predicted) -> dict[str, Metric]:
        # Each row is of one class here; see `resampling.by_class`.
        outcome, eta, plain = predicted.outcome, predicted.eta, PlainLogistic()
        ones, given_eta = np.ones((len(eta), 1)), replace(outcome, offset=eta)
        return {
            "auc": auc(eta, outcome.y == 1, outcome.w, predicted.block),
            "brier": mean_loss((outcome.y - self.mean(eta)) ** 2, outcome.w),
            # "Calibration in the large": by how much all the log odds should rise.
            "calibration_intercept": last_coefficient(plain, ones, given_eta),
            "calibration_slope": calibration_slope(plain, predicted, outcome),
        }


class PlainLogistic(Binomial):
    """Logistic regression by maximum likelihood, with no prior."""

    title = "logistic regression"
    without_prior = Family.without_prior
    separating = Family.separating  # under separation it does not converge, which is warned of

    def estimate(self, data: RegressionData, start: Array, cov: Array | None) -> Optimum:
        return self.maximize_likelihood(data, start)


def _read_counts(successes: Array, failures: Array) -> Response:
    for name, values in (("successes", successes), ("failures", failures)):
        invalid = values[(values < 0) | (np.abs(values - values.round()) > 1e-6)]
        if len(invalid):
            raise OutcomeError(
                f"its {name} must be whole numbers, 0 or more, and one is {invalid[0]:g}. "
                "Write cbind(successes, total - successes)."
            )
    trials = successes.round() + failures.round()
    return Response({"y": successes.round() / trials, "counts": trials})
