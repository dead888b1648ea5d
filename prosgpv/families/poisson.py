"""Poisson regression, refitted by maximum likelihood.

With log mean eta, a count's log-likelihood is `y * eta - exp(eta) - log(y!)`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from prosgpv._errors import OutcomeError
from prosgpv._types import Array
from prosgpv.families.absorbed_counts import AbsorbedCounts
from prosgpv.families.base import Family, Fit, Response
from prosgpv.families.data import Column, Outcome, RegressionData
from prosgpv.families.glm import GLM
from prosgpv.families.parts import LOG, Kind, Solver


class Poisson(GLM):
    """An outcome of counts."""

    name = "poisson"
    title = "Poisson regression"
    kind = Kind(
        "mean count", roles=("exposure",), has_events=True, never_negative=True, long_tailed=True
    )
    link, solver = LOG, Solver("fishnet")
    ratio: str | None = "rate ratio"
    headline: Sequence[str] = ("deviance", "null_deviance", "dispersion", "aic", "bic")

    def read(self, columns: Sequence[Column]) -> Response:
        y = columns[0].numbers(self.name)
        if y.min() < 0:
            raise OutcomeError(
                f"it has negative values, such as {y.min():g}; family={self.name!r} needs counts. "
                "If they are codes for missing values, replace them with NaN."
            )
        return Response({"y": y})

    def check(self, outcome: Outcome) -> None:
        if not outcome.y.any() or (outcome.offset is None and np.ptp(outcome.y) == 0):
            raise OutcomeError(
                f"it is constant ({outcome.y[0]:g}) in the rows used; there is nothing to explain."
            )

    def absorbing(self) -> Family:
        return AbsorbedCounts(self)

    def unit_information(self, eta: Array) -> Array:
        return np.exp(eta)

    def kernel(self, eta: Array, y: Array) -> Array:
        return y * eta - np.exp(eta)

    def saturated_kernel(self, outcome: Outcome) -> float:
        values, weights = tally(outcome)
        return float(weights @ (special.xlogy(values, values) - values))

    def constant_terms(self, outcome: Outcome) -> float:
        values, weights = tally(outcome)
        return -float(weights @ special.gammaln(values + 1))

    def tails(self, eta: Array, outcome: Outcome) -> tuple[Array, Array] | None:
        y, mean = outcome.y, np.exp(eta)
        if (y % 1).any():
            return None
        return np.where(y > 0, special.pdtr(np.maximum(y - 1, 0), mean), 0), special.pdtrc(y, mean)

    def initial_intercept(self, outcome: Outcome) -> float:
        # The exact estimate, log(events / exposure).
        events = outcome.w @ outcome.y
        if outcome.offset is None:
            return float(np.log(events / outcome.w.sum()))
        largest = outcome.offset.max()  # taken out so that exp() cannot overflow
        return float(np.log(events / (outcome.w @ np.exp(outcome.offset - largest))) - largest)

    def null_intercept(self, data: RegressionData) -> float:
        return self.initial_intercept(data.outcome)

    def statsmodels_family(self, families: Any) -> Any:
        return families.Poisson()

    def report_sums(
        self, null_intercept: float, params: Array, X: Array, outcome: Outcome
    ) -> dict[str, Any]:
        sums = super().report_sums(null_intercept, params, X, outcome)
        sums["pearson"] = self.pearson(outcome.shift(X @ params), outcome)
        sums["fractions"] = np.count_nonzero(tally(outcome)[0] % 1)
        if outcome.offset is not None:
            sums["offset"] = _offset_sums(outcome)
        return sums

    def report(self, sums: dict[str, Any], outcome: Outcome, fit: Fit) -> dict[str, float]:
        dispersion = sums["pearson"] / outcome.residual_df(len(fit.params))
        return super().report(sums, outcome, fit) | {"dispersion": dispersion}


def tally(outcome: Outcome) -> tuple[Array, Array]:
    """Return the distinct counts and the weight of each, which shorten a sum in y alone."""
    if "tally" not in outcome.cache:
        values = np.unique(outcome.y)
        outcome.cache["tally"] = values, np.bincount(np.searchsorted(values, outcome.y), outcome.w)
    return outcome.cache["tally"]


def _offset_sums(outcome: Outcome) -> dict[str, Any]:
    """Return the sums for two null models: with the offset o as given, and with log(o).

    Each model needs `sum(w * y * o)` and `sum(w * exp(o))`.
    """
    assert outcome.offset is not None
    w, wy = outcome.w, outcome.w * outcome.y
    offset = outcome.offset.clip(1e-300, 600)  # where both log() and exp() are finite
    return {
        "clipped": np.sum(offset != outcome.offset),
        "events": wy.sum(),
        "saturated": Poisson().saturated_kernel(outcome),
        "as_given": (wy @ offset, w @ np.exp(offset)),
        "logged": (wy @ np.log(offset), w @ offset),
    }
