"""Gamma regression with a log link, for a positive outcome whose SD is proportional to its mean.

With log mean eta, the part of a row's log-likelihood that depends on it is `-y exp(-eta) - eta`,
over the dispersion. The dispersion is the squared coefficient of variation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from prosgpv._errors import OutcomeError
from prosgpv._types import Array
from prosgpv.families.base import Fit, Response, likelihood_statistics
from prosgpv.families.data import Column, Outcome, gram
from prosgpv.families.parts import LOG, Kind
from prosgpv.families.quasi import WithDispersion


class Gamma(WithDispersion):
    """A positive, skewed outcome, such as a cost or a length of stay."""

    name = "gamma"
    title = "Gamma regression (log link)"
    kind, link = Kind(never_negative=True, long_tailed=True), LOG
    ratio: str | None = "mean ratio"
    headline: Sequence[str] = (*WithDispersion.headline, "aic", "bic")

    def read(self, columns: Sequence[Column]) -> Response:
        y = columns[0].numbers(self.name)
        if len(wrong := y[y <= 0]):
            raise OutcomeError(
                f"it is not positive in {len(wrong):,} of the rows, as with {wrong.min():g}, and "
                "family='gamma' needs positive numbers. With zeros, use family='quasipoisson'."
            )
        return Response({"y": y})

    def check(self, outcome: Outcome) -> None:
        if outcome.offset is None and np.ptp(outcome.y) <= 1e-14 * outcome.y.max():
            raise OutcomeError(
                f"it is constant ({outcome.y[0]:g}) in the rows used; there is nothing to explain."
            )

    def kernel(self, eta: Array, y: Array) -> Array:
        return -y * np.exp(-eta) - eta

    def unit_score(self, eta: Array, y: Array) -> Array:
        return y * np.exp(-eta) - 1

    def unit_information(self, eta: Array) -> Array:
        return np.ones(eta.shape)

    def information(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        # Steps take the observed information, with which they converge. Standard errors take the
        # expected one, as R's do.
        return gram(X, outcome.w * outcome.y * np.exp(-eta))

    def saturated_kernel(self, outcome: Outcome) -> float:
        if "saturated" not in outcome.cache:
            outcome.cache["saturated"] = -float(outcome.w @ (1 + np.log(outcome.y)))
        return outcome.cache["saturated"]

    def tails(self, eta: Array, outcome: Outcome) -> tuple[Array, Array]:
        shape = outcome.w / self.scale.value
        scaled = shape * outcome.y * np.exp(-eta)
        return special.gammainc(shape, scaled), special.gammaincc(shape, scaled)

    def initial_intercept(self, outcome: Outcome) -> float:
        ratios = outcome.y * np.exp(-outcome.shift(np.zeros(len(outcome.y))))
        return float(np.log(np.average(ratios, weights=outcome.w)))

    def statsmodels_family(self, families: Any) -> Any:
        return families.Gamma(families.links.Log())

    def report(self, sums: dict[str, Any], outcome: Outcome, fit: Fit) -> dict[str, float]:
        found, total = super().report(sums, outcome, fit), outcome.w.sum()
        # As in R, the likelihood takes the mean deviance for the dispersion, and counts it.
        deviances = np.maximum([fit.deviance, sums["null_deviance"]], 1e-100)
        shape = total / deviances
        llf, llnull = total * (shape * np.log(shape) - shape - special.gammaln(shape) - 0.5)
        sum_of_logs = -sums["saturated_llf"] - total
        size = len(fit.params) + 1
        more = likelihood_statistics(llf - sum_of_logs, llnull - sum_of_logs, outcome.nobs, size)
        return found | more
