"""Quasi-likelihood (Wedderburn 1974): a variance function V, times a dispersion that is estimated.

The coefficients are those of the plain family. Their covariance is multiplied by Pearson's estimate

    phi = sum(w * (y - mu)**2 / V(mu)) / (n - k),

and intervals use Student's t, as in R's `glm`. Rows are the units, and a weight is a precision.
A criterion's first term is the deviance over phi; `selection/lasso/dispersion.py` says which phi.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from prosgpv._errors import OutcomeError
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, Response
from prosgpv.families.binomial import PlainLogistic
from prosgpv.families.data import Column, Outcome, RegressionData, gram
from prosgpv.families.glm import GLM
from prosgpv.families.newton import Optimum, invert
from prosgpv.families.parts import PEARSON, Kind, Solver
from prosgpv.families.poisson import Poisson

# Pearson residuals this small, as a share of the information, are the error of Newton's method.
_EXACT = 1e-16


class WithDispersion(GLM):
    """What turns a GLM into one with an estimated dispersion, which is its fits' `nuisance`."""

    unpenalized_parameters = 2  # the intercept and the dispersion
    headline: Sequence[str] = ("deviance", "null_deviance", "dispersion")

    def __init__(self, dispersion: float = 1.0):
        self.scale = replace(PEARSON, value=dispersion)

    def given(self, nuisance: float | None) -> Family:
        return type(self)(nuisance or 1.0)

    def tails(self, eta: Array, outcome: Outcome) -> tuple[Array, Array] | None:
        return None  # a mean and a variance are not a distribution

    def fit_at(self, data: RegressionData, best: Optimum) -> Fit:
        deviance, pearson, information = data.total(partial(self._sums, best.params))
        df, floor = data.outcome.residual_df(data.width), _EXACT * information[0, 0]
        scale = max(pearson, floor) / max(df, 1)
        if not best.converged and deviance < 1e-6 * data.outcome.w.sum():
            # Under complete separation no residual is left, and every error would be near zero.
            scale = data.outcome.w.sum() / data.outcome.nobs
        return Fit(
            best.params,
            invert(information) * scale,
            deviance,
            df,
            best.converged,
            best.diverged(slice(1, data.width)),
            exact=bool(best.converged and pearson < floor),
            nuisance=scale,
        )

    def _sums(self, params: Array, X: Array, outcome: Outcome) -> tuple[float, float, Array]:
        """Return the deviance, Pearson's chi-square and the expected information."""
        eta = outcome.shift(X @ params)
        deviance = max(float(self.deviance(eta[:, None], outcome)[0]), 0.0)
        return deviance, self.pearson(eta, outcome), gram(X, self.row_information(eta, outcome))

    def report_sums(
        self, null_intercept: float, params: Array, X: Array, outcome: Outcome
    ) -> dict[str, Any]:
        squares = self.squared_pearson(outcome.shift(X @ params), outcome)
        powers = np.array([squares.sum(), squares @ squares])
        return super().report_sums(null_intercept, params, X, outcome) | {"powers": powers}

    def report(self, sums: dict[str, Any], outcome: Outcome, fit: Fit) -> dict[str, float]:
        deviances = {"deviance": fit.deviance, "null_deviance": sums["null_deviance"]}
        return deviances | dict.fromkeys(("scale", "dispersion"), self.scale.value)


class QuasiPoisson(WithDispersion, Poisson):
    """Counts, or any outcome of 0 or more, whose variance is proportional to their mean."""

    name = "quasipoisson"
    title = "quasi-Poisson regression"


class QuasiBinomial(WithDispersion, PlainLogistic):
    """Proportions with the variance `phi * mu * (1 - mu) / w`. Trials count as weights."""

    name = "quasibinomial"
    title = "quasi-binomial regression"
    # It has no events: its observations are rows, whose number would not match them.
    kind = Kind("proportion", ("", "cbind"), never_negative=True, balanced=True)
    solver = Solver()  # glmnet's lognet takes classes, not proportions

    def read(self, columns: Sequence[Column]) -> Response:
        if len(columns) == 2:
            fields = super().read(columns).fields
            return Response({"y": fields["y"], "weights": fields["counts"]})
        if columns[0].has_labels:
            return super().read(columns)
        y = columns[0].numbers(self.name)
        if len(outside := y[np.abs(y - 0.5) > 0.5 + 1e-12]):  # beyond rounding error
            raise OutcomeError(
                f"it has values such as {outside[0]:g}, and family={self.name!r} needs proportions "
                "from 0 to 1. Divide a percentage by 100, or write cbind(successes, failures)."
            )
        return Response({"y": y.clip(0, 1)})

    def check(self, outcome: Outcome) -> None:
        if np.ptp(outcome.y) < 1e-14:
            raise OutcomeError(
                f"it is constant ({outcome.y[0]:g}) in the rows used; there is nothing to explain."
            )

    def saturated_kernel(self, outcome: Outcome) -> float:
        y = outcome.y.clip(0, 1)  # the made-up rows of a first guess can lie outside
        return float(outcome.w @ (special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)))
