"""What a family is made of: a link, a scale, a way of being solved, and a kind of outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.data import Outcome


@dataclass(frozen=True)
class Link:
    """The inverse link and its derivative. `which` takes the `predictions`, the default first."""

    name: str
    inverse: Callable[[Array], Array]
    derivative: Callable[[Array], Array]
    predictions: tuple[str, ...] = ("mean", "linear")


IDENTITY = Link("identity", np.asarray, np.ones_like)
LOG = Link("log", np.exp, np.exp)
LOGIT = Link("logit", special.expit, lambda eta: special.expit(eta) * special.expit(-eta))


class _Fitted(Protocol):
    @property
    def deviance(self) -> float: ...
    @property
    def nuisance(self) -> Any: ...


@dataclass(frozen=True)
class Scale:
    """The factor in the outcome's variance. Here it is known to be 1.

    If each fit estimates it, intervals use Student's t, and weights are precisions in any units.
    """

    is_estimated: bool = False
    value: float = 1.0

    def misfit(self, deviance: Array, nobs: int) -> Array:
        """Turn deviances into the first term of an information criterion, -2 log L."""
        return deviance / self.value

    def dispersion(self, fit: _Fitted, df: float) -> float:
        """Return what makes a drop in deviance a chi-square, from a fit that leaves `df`."""
        return 1.0


class Pearson(Scale):
    """Pearson's chi-square over its degrees of freedom, which a fit holds as its `nuisance`."""

    def dispersion(self, fit: _Fitted, df: float = np.inf) -> float:
        return fit.nuisance or 1.0


class _Sigma(Scale):
    """The variance of a normal linear model, whose deviance is the residual sum of squares."""

    def misfit(self, deviance: Array, nobs: int) -> Array:
        return nobs * np.log(np.maximum(deviance, np.finfo(float).tiny))

    def dispersion(self, fit: _Fitted, df: float) -> float:
        return fit.deviance / df


SIGMA, PEARSON = _Sigma(is_estimated=True), Pearson(is_estimated=True)


@dataclass(frozen=True)
class Solver:
    """A loss that is minimized by Newton steps, each of which reads the rows."""

    glmnet_routine: str = ""  # that solves its lasso path. With none, it gets the exact lasso
    stand_in: Any = None  # another family, whose lasso gives the candidates
    # If the loss is no sum with one term for each row, why not. The rows must then be in memory.
    why_no_sum: str = ""
    least_squares = False

    def with_offset(self, outcome: Outcome, offset: Array | None) -> Outcome:
        """Return the outcome with this offset, in the form that the loss takes it."""
        return replace(outcome, offset=offset)

    def require_dask(self, family: str, joint: bool) -> None:
        """Raise unless it can be solved on partitions; `joint` is select="joint"."""
        if self.why_no_sum:
            raise ValueError(
                f"family={family!r} cannot be fitted on a Dask DataFrame: {self.why_no_sum}. Call "
                ".compute(), or take a sample."
            )
        if joint:
            raise ValueError(
                "On a Dask DataFrame, select='joint' is for linear models only: for the others, "
                "its lasso needs all the rows in memory. Use select='terms', or call .compute()."
            )


class LeastSquares(Solver):
    """A sum of squares, for which the cross-products of X and y are all that a fit needs."""

    least_squares = True

    def with_offset(self, outcome: Outcome, offset: Array | None) -> Outcome:
        return outcome if offset is None else replace(outcome, y=outcome.y - offset, offset=None)

    def require_dask(self, family: str, joint: bool) -> None:
        return None


@dataclass(frozen=True)
class Kind:
    """What the outcome is, whatever model is fitted to it."""

    quantity: str = "mean"  # what is predicted, as the calibration plot's axes say
    forms: tuple[str, ...] = ("",)  # "Surv", "cbind", or "" for one column
    roles: tuple[str, ...] = ()  # which of exposure, strata and subject it takes
    has_events: bool = False  # whether it counts events
    two_classes: bool = False  # if so, the mean fixes the variance, which cannot be wrong
    ordered_classes: bool = False  # whether its numbers are classes, as labels are
    competing_events: bool = False  # whether other events can prevent the one of interest
    never_negative: bool = False
    long_tailed: bool = False  # whether a rare value can be many times its mean, as a count can
    balanced: bool = False  # whether random splits should balance its status, or else its values

    @property
    def is_survival(self) -> bool:
        """Whether it is a time and a status."""
        return "Surv" in self.forms
