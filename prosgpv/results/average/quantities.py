"""What a model predicts for a row, and the variance of a function of its mean predictions.

Ordinal and survival predictions depend on the slopes b and on a baseline a: the thresholds, or each
stratum's cumulative hazard. In a mixed model the SD of the intercepts plays that part. The baseline
was fitted for given slopes, and follows them at a rate R. So by the delta method, a function with
the gradients g by b and c by a has the variance

    (g + c R) Cov(b) (g + c R)' + c V c'

where V is the baseline's covariance with the slopes held fixed. The two parts are independent under
the model, and a sandwich does not assume that (see `inference/influence.py`). Thresholds have their
robust R and V from the fit. A hazard's sandwich adds each row's influence on both before squaring.
"""

from typing import Any

import numpy as np
from scipy import special

from prosgpv._errors import NotAvailable
from prosgpv._types import Array
from prosgpv.families.ordinal import probabilities
from prosgpv.families.parts import LOGIT
from prosgpv.inference.final import FinalModel
from prosgpv.inference.influence import Influence
from prosgpv.record.record import FitRecord
from prosgpv.results import survival


class Mean:
    """The outcome's mean, in a model whose intercept is among its coefficients."""

    def __init__(self, record: FitRecord, model: FinalModel):
        self.record, self.model = record, model
        self.family: Any = record.fitted_family
        self.rates = np.empty((0, len(model.fit.params)))

    def weighted_sums(self, eta: Array, strata: Array, w: Array) -> tuple[Array, Array, Array]:
        """Return the predictions' sum, and its derivatives by each row's eta and by the baseline.

        Each has a row for each thing that is predicted: one, or one for each class.
        """
        link = self.family.link
        return (w @ link.inverse(eta))[None], (w * link.derivative(eta))[None], np.empty((1, 0))

    def variance(self, by_slopes: Array, by_baseline: Array, fitted: Any) -> Array:
        """Return the variance of each row's function, given its gradients.

        `fitted` is the model's own columns and outcome, if they are needed for a sandwich.
        """
        gradient = by_slopes + by_baseline @ self.rates
        of_slopes = np.sum(gradient @ self.model.fit.cov * gradient, axis=1)
        return np.abs(of_slopes + self._baseline_variance(by_baseline))

    def _baseline_variance(self, gradient: Array) -> Array:
        return np.zeros(len(gradient))


class OverGroups(Mean):
    """The mean over a mixed model's population of groups, whose intercepts are normal."""

    def __init__(self, record: FitRecord, model: FinalModel, information: Array):
        super().__init__(record, model)
        self.sd = float(np.sqrt(model.description.random_cov[0].item()))
        self.sd_variance = 1 / information[-1] if self.sd else 0.0
        self.rates = -information[None, :-1] * self.sd_variance

    def weighted_sums(self, eta: Array, strata: Array, w: Array) -> tuple[Array, Array, Array]:
        """Integrate by the trapezoid rule, which for these smooth curves errs by under 1e-8."""
        link, step = self.family.link, 1 / (2 + self.sd)
        mean, slope, by_sd = np.zeros((3, len(eta)))
        for z in np.arange(-7, 7 + self.sd, step):  # under a log link the integrand peaks at the SD
            mass, at = step * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), eta + self.sd * z
            mean += mass * link.inverse(at)
            slope += (derivative := mass * link.derivative(at))
            by_sd += z * derivative
        return (w @ mean)[None], (w * slope)[None], (w @ by_sd)[None, None]

    def _baseline_variance(self, gradient: Array) -> Array:
        return gradient[:, 0] ** 2 * self.sd_variance


class ClassProbabilities(Mean):
    """The probability of each of an ordinal outcome's classes."""

    def __init__(self, record: FitRecord, model: FinalModel):
        super().__init__(record, model)
        found = model.description
        if found.thresholds is None or found.threshold_cov is None or found.threshold_rates is None:
            raise NotAvailable(
                "An earlier release saved these results without the thresholds' errors, which an "
                "average effect needs. Fit the model again."
            )
        self.thresholds, self.cov = found.thresholds, found.threshold_cov
        self.rates = found.threshold_rates

    def weighted_sums(self, eta: Array, strata: Array, w: Array) -> tuple[Array, Array, Array]:
        """Sum each class's probability, as in `Mean`."""
        classes, count = len(self.record.classes), len(self.thresholds)
        # A class's probability rises with its upper threshold, and falls with its lower.
        signs = np.eye(classes, count) - np.eye(classes, count, -1)
        density = w * LOGIT.derivative(self.thresholds[:, None] - eta)
        total = w @ probabilities(eta, self.thresholds, classes)
        return total, -signs @ density, signs * density.sum(axis=1)

    def _baseline_variance(self, gradient: Array) -> Array:
        return np.sum(gradient @ self.cov * gradient, axis=1)


class Risk(Mean):
    """The probability of the event by a time, `1 - exp(-H0(time) exp(eta))`."""

    def __init__(self, record: FitRecord, model: FinalModel, time: float):
        super().__init__(record, model)
        count = 1 if record.sides.combinations is None else len(record.sides.combinations)
        self.time, typical = time, model.description.baseline_eta
        self.hazard, variances, rates = survival.baseline_by_stratum(model, time, count)
        self.variances, self.rates = np.nan_to_num(variances), np.nan_to_num(rates)
        self.typical = np.zeros(count)
        if typical is not None:
            self.typical[: len(typical)] = typical

    def weighted_sums(self, eta: Array, strata: Array, w: Array) -> tuple[Array, Array, Array]:
        """Sum the risks, as in `Mean`."""
        if np.isnan(self.hazard[strata]).any():
            survival.require_follow_up(self.record, np.unique(strata), self.time)
            raise ValueError("Some rows lie in a stratum that has no baseline hazard. Drop them.")
        risk = np.exp(np.minimum(eta - self.typical[strata], 300))
        hazard = risk * self.hazard[strata]
        surviving = w * np.exp(-hazard)
        by_baseline = np.bincount(strata, surviving * risk, len(self.hazard))
        return (w @ -special.expm1(-hazard))[None], (surviving * hazard)[None], by_baseline[None]

    def _baseline_variance(self, gradient: Array) -> Array:
        return gradient**2 @ self.variances

    def variance(self, by_slopes: Array, by_baseline: Array, fitted: Any) -> Array:
        """Return it as in `Mean` or, given the rows, by a sandwich."""
        if fitted is None:
            return super().variance(by_slopes, by_baseline, fitted)
        (X, outcome), model = fitted, self.model
        rows = Influence(
            self.family, self.record.method.variance, model.fit, model.basis(X), outcome
        )
        sets = self.family.risk_sets(rows.eta, rows.outcome)
        tied = survival.rounding_error(np.unique(sets.time))
        own = sets.hazard_influence(self.typical, self.time + tied)
        of_slopes = rows.on_slopes @ (by_slopes + by_baseline @ self.rates).T
        return np.diag(rows.covariance(of_slopes + own[:, None] * by_baseline.T[sets.strata]))


def quantity_of(record: FitRecord, model: FinalModel, time: float | None) -> Mean:
    """Return what a model, or one imputed copy's, predicts."""
    if time is not None:
        return Risk(record, model, time)
    if (information := model.description.sd_information) is not None:
        return OverGroups(record, model, information)
    return ClassProbabilities(record, model) if record.classes else Mean(record, model)
