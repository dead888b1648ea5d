"""Sandwiches that allow for residuals being smaller than errors (MacKinnon and White 1985)."""

from typing import Any

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Outcome, RegressionData
from prosgpv.families.parts import SIGMA
from prosgpv.variance.sandwich import Sandwich


class _ForLinearModels(Sandwich):
    """As in statsmodels, the other families get HC0 instead."""

    def apply(self, family: Family, data: RegressionData, fit: Fit) -> Fit:
        return Sandwich.apply(self if family.scale is SIGMA else Sandwich(), family, data, fit)


class Jackknife(Sandwich):
    """A residual over 1 - h, for the leverage h, is about that of a fit without its row."""

    name = "jackknife"

    def score_rows(self, family: Family, fit: Fit, X: Array, outcome: Outcome) -> Array:
        weighted = family.information_rows(fit, X, outcome)
        leverage = np.einsum("ij,ij->i", weighted @ fit.cov, weighted)
        return family.score_rows(fit, X, outcome) / self.divisor(leverage)[:, None]

    def divisor(self, leverage: Array) -> Array:
        return np.maximum(1 - leverage, 1e-8)

    def correction(self, *_: Any) -> None:
        return None


class HC1(_ForLinearModels):
    """HC0 times n / (n - k), for k coefficients."""

    name = "HC1"

    def correction(self, family: Family, outcome: Outcome, size: int, units: int) -> float:
        return outcome.nobs / outcome.residual_df(size)


class HC3(_ForLinearModels, Jackknife):
    """The jackknife of a linear model."""

    name = "HC3"
    refuses = {  # noqa: RUF012
        "absorb": (
            "it needs each row's leverage on the absorbed effects. Use 'HC1', or cluster by the "
            "absorbed units."
        )
    }

    def divisor(self, leverage: Array) -> Array:
        if (1 - leverage).min() < 1e-8:
            raise EstimationError(
                f"cov_type={self.name!r} is undefined here: one row has leverage 1, as when a "
                "factor level occurs once. Merge rare levels, or use cov_type='HC1'."
            )
        return 1 - leverage


class HC2(HC3):
    """Each residual is divided by sqrt(1 - h)."""

    name = "HC2"

    def divisor(self, leverage: Array) -> Array:
        return np.sqrt(super().divisor(leverage))
