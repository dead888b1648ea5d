"""Poisson regression, refitted by maximum likelihood."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Fit, FitStatistics, Response
from prosgpv.families.data import Column, Outcome, RegressionData
from prosgpv.families.glm import GLM, is_overdispersed


class Poisson(GLM):
    """An outcome of counts."""

    name = "poisson"
    title = "Poisson regression"
    glmnet_routine = "fishnet"
    roles: tuple[str, ...] = ("exposure",)
    ratio: str | None = "rate ratio"
    long_tailed = True
    # Variables that the selection missed make the counts overdispersed.
    split_cov_type = "jackknife"
    headline: Mapping[str, str] = {
        "deviance": "Deviance",
        "null_deviance": "Null deviance",
        "dispersion": "Dispersion",
        "aic": "AIC",
        "bic": "BIC",
    }
    predictions: Mapping[str, Callable[[Array], Array]] = {"mean": np.exp, "linear": np.asarray}

    def read(self, columns: Sequence[Column]) -> Response:
        y = columns[0].numbers(self.name)
        if y.min() < 0:
            raise ValueError(
                f"it has negative values, such as {y.min():g}; family={self.name!r} needs counts. "
                "If they are codes for missing values, replace them with NaN."
            )
        return Response({"y": y})

    def check(self, outcome: Outcome) -> None:
        if not outcome.y.any() or (outcome.offset is None and np.ptp(outcome.y) == 0):
            raise ValueError(
                f"it is constant ({outcome.y[0]:g}) in the rows used; there is nothing to explain."
            )

    def curvature(self, eta: Array) -> Array:
        return np.exp(eta)

    def kernel(self, eta: Array, y: Array) -> Array:
        return y * eta - np.exp(eta)

    def ceiling(self, outcome: Outcome) -> float:
        values, weights = tally(outcome)
        return float(weights @ (special.xlogy(values, values) - values))

    def omitted(self, outcome: Outcome) -> float:
        values, weights = tally(outcome)
        return -float(weights @ special.gammaln(values + 1))

    def start(self, outcome: Outcome) -> float:
        top = 0.0 if outcome.offset is None else outcome.offset.max()
        exposure = (
            outcome.w.sum() if outcome.offset is None else outcome.w @ np.exp(outcome.offset - top)
        )
        return float(np.log(outcome.w @ outcome.y / exposure) - top)

    def null_level(self, data: RegressionData) -> float:
        return self.start(data.outcome)

    def statsmodels_family(self, families: Any) -> Any:
        return families.Poisson()

    def totals(self, level: float, params: Array, X: Array, outcome: Outcome) -> dict[str, Any]:
        totals = super().totals(level, params, X, outcome)
        totals["pearson"] = self.pearson(outcome.shift(X @ params), outcome)
        totals["fractions"] = np.count_nonzero(tally(outcome)[0] % 1)
        return totals if outcome.offset is None else totals | {"offset": _offset_sums(outcome)}

    def report(self, totals: dict[str, Any], outcome: Outcome, fit: Fit) -> FitStatistics:
        found = super().report(totals, outcome, fit)
        pearson, df, cautions = totals["pearson"], outcome.nobs - len(fit.params), [*found.cautions]
        if is_overdispersed(pearson, df) and fit.cov_type == "nonrobust" and self.lasso is self:
            cautions.append(
                f"The counts are overdispersed (Pearson chi-square / df = {pearson / df:.3g}), so "
                "the intervals are too narrow and too many variables pass. Use "
                "family='negative_binomial', or cov_type='HC0'."
            )
        if totals["fractions"] and fit.cov_type == "nonrobust":
            cautions.append(
                "The outcome is not whole numbers, so these standard errors may not hold. For "
                "rates, give the counts and exposure=; otherwise use cov_type='HC0'."
            )
        if "offset" in totals and _lacks_its_log(totals["offset"]):
            cautions.append(
                "The offset fits the counts far worse than its log does. If it is an exposure, "
                "such as time at risk, pass it as exposure= instead."
            )
        return FitStatistics(found.statistics | {"dispersion": pearson / df}, tuple(cautions))


def tally(outcome: Outcome) -> tuple[Array, Array]:
    """Return the distinct counts, and the weight of each."""
    if "tally" not in outcome.cache:
        values = np.unique(outcome.y)
        outcome.cache["tally"] = values, np.bincount(np.searchsorted(values, outcome.y), outcome.w)
    return outcome.cache["tally"]


def _lacks_its_log(sums: Array) -> bool:
    """Tell a positive offset whose log explains the counts far better, in the null model."""
    events, unfit, as_log, as_given, sum_log, sum_given, ceiling = sums
    if unfit:
        return False
    deviance = [
        ceiling + events - along - events * np.log(events / total)
        for along, total in ((as_log, sum_log), (as_given, sum_given))
    ]
    return bool(deviance[1] > 2 * deviance[0] + 20)


def _offset_sums(outcome: Outcome) -> Array:
    assert outcome.offset is not None
    offset, w, wy = outcome.offset.clip(1e-300, 600), outcome.w, outcome.w * outcome.y
    sums = [wy.sum(), np.sum(offset != outcome.offset), wy @ np.log(offset), wy @ offset]
    return np.array([*sums, w @ offset, w @ np.exp(offset), Poisson().ceiling(outcome)])
