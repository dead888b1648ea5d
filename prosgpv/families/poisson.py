"""Poisson regression, refitted by maximum likelihood."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import (
    Column,
    Description,
    Fit,
    Outcome,
    Response,
    with_intercept,
)
from prosgpv.families.glm import CanonicalGLM

_MARKED_DISPERSION = 1.5


class Poisson(CanonicalGLM):
    """An outcome of counts. The methods are those of `Family`."""

    name = "poisson"
    title = "Poisson regression"
    glmnet_routine = "fishnet"
    statsmodels_family = "Poisson"
    ratio: str | None = "rate ratio"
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
                f"it has negative values, such as {y.min():g}; family='poisson' needs counts. "
                "If they are codes for missing values, replace them with NaN."
            )
        return Response(y)

    def check(self, outcome: Outcome) -> None:
        if not outcome.y.any() or (outcome.offset is None and np.ptp(outcome.y) == 0):
            raise ValueError(
                f"it is constant ({outcome.y[0]:g}) in the rows used; there is nothing to explain."
            )

    def strata(self, outcome: Outcome) -> Array | None:
        return None

    def variance(self, eta: Array) -> Array:
        return np.exp(eta)

    def kernel(self, eta: Array, y: Array) -> Array:
        return y * eta - np.exp(eta)

    def saturated(self, outcome: Outcome) -> tuple[float, float]:
        y, w = outcome.y, outcome.w
        return float(w @ (special.xlogy(y, y) - y)), -float(w @ special.gammaln(y + 1))

    def start(self, outcome: Outcome) -> float:
        log_exposure = special.logsumexp(outcome.shift(np.log(outcome.w)))
        return float(np.log(outcome.w @ outcome.y) - log_exposure)

    def describe(self, Z: Array, outcome: Outcome, fit: Fit) -> Description:
        mean = self.mean(outcome.shift(with_intercept(Z) @ fit.params))
        pearson = float(outcome.w @ ((outcome.y - mean) ** 2 / np.maximum(mean, 1e-300)))
        df = outcome.nobs - len(fit.params)
        cautions = []
        marked = pearson / df > _MARKED_DISPERSION and special.chdtrc(df, pearson) < 0.001
        if marked and fit.cov_type == "nonrobust":
            cautions.append(
                f"The counts are overdispersed (Pearson chi-square / df = {pearson / df:.3g}), so "
                "the intervals are too narrow and too many variables pass. Use cov_type='HC0'."
            )
        if (outcome.y % 1).any() and fit.cov_type == "nonrobust":
            cautions.append(
                "The outcome is not whole numbers, so Poisson standard errors may not hold. For "
                "rates, give the counts and offset=log(exposure); otherwise use cov_type='HC0'."
            )
        statistics = super().describe(Z, outcome, fit).statistics
        return Description(statistics | {"dispersion": pearson / df}, tuple(cautions))
