"""Poisson and quasi-Poisson models with absorbed fixed effects (Hausman, Hall and Griliches 1984).

The effects are profiled out: the loss at any eta is that with the best effects for it, at which
each group's fitted total is its observed one. To the selection this is then a model of slopes
alone, as Cox's is. Its information is that of the columns' residuals on the groups, weighted by the
means.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, FitStatistics, Response, likelihood_statistics
from prosgpv.families.data import Column, Outcome, RegressionData, gram, weight_sums
from prosgpv.families.fixed_effects import FixedEffects
from prosgpv.families.parts import Solver
from prosgpv.families.predicted import Metric, Predicted
from prosgpv.families.profiled import Profiled, rows_of

# Proportional fitting is quick where the groups are well linked. After so many sweeps, each further
# one follows a Newton step.
_PLAIN_SWEEPS, _MOST_SWEEPS = 25, 80


class AbsorbedCounts(Profiled):
    """A `plain` family of counts, with an effect for each level in `Outcome.absorbed`."""

    solver = Solver(why_no_sum="its effects are fitted anew to all the rows at every step")

    def __init__(self, plain: Any):
        self.plain = plain
        self.name, self.title, self.headline = plain.name, plain.title, plain.headline
        self.kind, self.link, self.scale, self.ratio = (
            plain.kind,
            plain.link,
            plain.scale,
            plain.ratio,
        )
        self.unpenalized_parameters = plain.unpenalized_parameters

    def given(self, nuisance: Any) -> Family:
        return AbsorbedCounts(self.plain.given(nuisance))

    def read(self, columns: Sequence[Column]) -> Response:
        return self.plain.read(columns)

    def check(self, outcome: Outcome) -> None:
        self.plain.check(outcome)

    def fixed_effects(self, eta: Array, outcome: Outcome) -> list[Array]:
        return _fit_effects(eta, outcome)[1]

    def mean(self, eta: Array, outcome: Outcome) -> Array:
        """Return the fitted means. The last are kept, since each is asked for repeatedly."""
        cache = outcome.cache
        if not ("eta" in cache and np.array_equal(cache["eta"], eta)):
            cache["eta"], cache["mean"] = eta.copy(), _fit_effects(eta, outcome)[0]
        return cache["mean"]

    def mean_slope(self, eta: Array, outcome: Outcome) -> Array:
        return self.mean(eta, outcome)

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        means = (self.mean(column, outcome) for column in eta.T)
        return np.array([2 * outcome.w @ special.kl_div(outcome.y, mean) for mean in means])

    def score(self, eta: Array, outcome: Outcome) -> Array:
        return np.column_stack([outcome.w * (outcome.y - self.mean(c, outcome)) for c in eta.T])

    def row_information(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w * self.mean(eta, outcome)

    def _within(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        weights = self.row_information(eta, outcome)
        if not np.isfinite(weights).all():  # a trial step has overshot
            return np.full(X.shape, np.nan)
        return FixedEffects(np.asarray(outcome.absorbed), weights).within(X[:, :])

    def information(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        return gram(self._within(X, eta, outcome), self.row_information(eta, outcome))

    def predictor_change(self, data: RegressionData, step: Array) -> float:
        """Let the effects move with the slopes, or a step to infinity would look short."""
        X, outcome = rows_of(data)
        return float(np.abs(self._within(X @ step[:, None], outcome.cache["eta"], outcome)).max())

    def score_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        eta = outcome.shift(X @ fit.params)
        scores = self.score(eta[:, None], outcome) / self.scale.dispersion(fit, fit.df)
        return self._within(X, eta, outcome) * scores

    def information_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        eta = outcome.shift(X @ fit.params)
        weights = self.row_information(eta, outcome) / self.scale.dispersion(fit, fit.df)
        return self._within(X, eta, outcome) * np.sqrt(weights)[:, None]

    def _pearson(self, params: Array, X: Array, outcome: Outcome) -> Array:
        mean = self.mean(outcome.shift(X @ params), outcome)
        return outcome.w * (outcome.y - mean) ** 2 / np.maximum(mean, 1e-300)

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        fit = super().fit(data, start)
        if not self.scale.is_estimated:
            return fit
        outcome, df = data.outcome, data.outcome.residual_df(data.width)
        pearson, floor = (
            self._pearson(fit.params, *rows_of(data)).sum(),
            1e-16 * outcome.w @ outcome.y,
        )
        scale, is_exact = max(pearson, floor) / max(df, 1), bool(fit.converged and pearson < floor)
        return replace(fit, cov=fit.cov * scale, df=df, exact=is_exact, nuisance=scale)

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        Z, outcome = rows_of(data)
        squares = self._pearson(fit.params, Z, outcome)
        null = float(self.deviance(outcome.shift(np.zeros((len(Z), 1))), outcome)[0])
        dispersion = squares.sum() / outcome.residual_df(data.width)
        statistics = {"deviance": fit.deviance, "null_deviance": null, "dispersion": dispersion}
        sums = {"pearson": squares.sum(), "weights": weight_sums(outcome)}
        sums["fractions"] = np.count_nonzero(outcome.y % 1)
        if self.scale.is_estimated:
            statistics["scale"], sums["powers"] = (
                dispersion,
                np.r_[squares.sum(), squares @ squares],
            )
        else:
            saturated = self.plain.saturated_kernel(outcome) + self.plain.constant_terms(outcome)
            llf, llnull = saturated - fit.deviance / 2, saturated - null / 2
            size = data.width + outcome.absorbed_df
            statistics |= likelihood_statistics(llf, llnull, outcome.nobs, size)
        outcome.cache.clear()
        return FitStatistics(statistics, sums)

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return self.plain.residuals(eta, outcome)  # the results have put the effects in the offset

    def metrics(self, predicted: Predicted) -> dict[str, Metric]:
        return self.plain.metrics(predicted)


def informative_rows(outcome: Outcome) -> Array:
    """Mark the rows whose every group has some count. The others' fitted means are exactly 0."""
    factors = np.asarray(outcome.absorbed).T
    return np.all([np.bincount(codes, outcome.y)[codes] > 0 for codes in factors], axis=0)


def _fit_effects(eta: Array, outcome: Outcome) -> tuple[Array, list[Array]]:
    """Return the means and each factor's effects. A group with no counts has minus infinity."""
    factors, w, y = np.asarray(outcome.absorbed), outcome.w, outcome.y
    if "observed" not in outcome.cache:
        codes = [np.ascontiguousarray(own, np.intp) for own in factors.T]
        outcome.cache["observed"] = [(own, np.bincount(own, w * y)) for own in codes]
    observed = outcome.cache["observed"]
    effects = [np.zeros(len(totals)) for _, totals in observed]
    # Measure eta from its largest value in each of the finest groups, so that none overflows.
    finest = max(range(len(effects)), key=lambda k: len(effects[k]))
    top = np.full(len(effects[finest]), -1e300)
    np.maximum.at(top, observed[finest][0], eta)
    effects[finest] -= np.where(top > -1e300, top, 0)
    with np.errstate(all="ignore"):
        mean = np.exp(eta + effects[finest][observed[finest][0]])
        for sweep in range(_MOST_SWEEPS):
            if sweep >= _PLAIN_SWEEPS and np.isfinite(mean).all():
                working = np.where(mean > 0, y / mean.clip(1e-100) - 1, 0)
                steps = FixedEffects(factors, w * mean).effects(working)
                change = np.sum(
                    [s[codes] for s, (codes, _) in zip(steps, observed, strict=True)], 0
                )
                length = min(1, 2 / max(change.max(), 1e-300))  # a long rise could overshoot
                mean = mean * np.exp(length * change)
                effects = [own + length * step for own, step in zip(effects, steps, strict=True)]
            worst = 0.0
            for own, (codes, totals) in zip(effects, observed, strict=True):
                ratio = np.where(totals > 0, totals / np.bincount(codes, w * mean), 0)
                mean, worst = mean * ratio[codes], max(worst, np.abs(ratio[totals > 0] - 1).max())
                own += np.log(ratio)
            if len(effects) == 1 or not worst > 1e-11:
                break
    return mean, effects
