"""What a family must provide, and the records that it exchanges with the other stages."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.data import Column, Outcome, RegressionData, gram


@dataclass(frozen=True)
class Response:
    """A family's reading of the outcome columns: `Outcome`'s fields, and the event's value.

    `other` is the value of the class that is not the event.
    """

    fields: dict[str, Any]
    event: Any = None
    other: Any = None


@dataclass(frozen=True)
class Covariance:
    """How standard errors are estimated."""

    kind: str = "nonrobust"
    use_correction: bool = True


@dataclass(frozen=True)
class Sandwich:
    """What is known of a sandwich covariance's quality.

    `effective_df` is, for each coefficient, about how many rows or clusters its robust variance
    rests on. The sandwich was multiplied by `correction`, or with None its residuals were enlarged
    for their leverage.
    """

    effective_df: Array
    correction: float | None


@dataclass(frozen=True)
class Fit:
    """An unpenalized fit on standardized columns, the intercept first if there is one.

    `df` is the degrees of freedom of its t intervals, infinite for normal ones. `diverged` holds
    the positions of the slopes that did not settle, and `exact` marks a fit with no residual.
    `nuisance` is a parameter beside the coefficients, such as theta. A robust or pooled fit keeps
    the `model_cov` of an ordinary one, and a pooled fit the fits to its `copies`.
    """

    params: Array
    cov: Array
    cov_type: str
    deviance: float
    df: float = np.inf
    converged: bool = True
    diverged: Array = field(default_factory=no_columns)
    exact: bool = False
    nuisance: float | None = None
    model_cov: Array | None = None
    clusters: int | None = None
    copies: tuple["Fit", ...] = ()
    sandwich: Sandwich | None = None

    @property
    def own_cov(self) -> Array:
        """The covariance under the model's own variance, whatever kind `cov` is."""
        return self.cov if self.model_cov is None else self.model_cov


@dataclass(frozen=True)
class FitStatistics:
    """What is reported of a final model besides its coefficients.

    `baseline` has rows of stratum, time and cumulative hazard, then the hazard's variance and its
    derivatives by the slopes. It belongs to a row whose linear predictor is the stratum's
    `baseline_eta`, or 0 if there is none.
    """

    statistics: dict[str, float]
    cautions: tuple[str, ...] = ()
    baseline: Array | None = None
    baseline_eta: Array | None = None


class Family(Protocol):
    """One kind of outcome. Linear predictors `eta` always include the offset."""

    name: str
    title: str
    glmnet_routine: str
    unpenalized_parameters: int  # what the GIC adds to the number of slopes
    headline: Mapping[str, str]  # statistic -> its label in the summary
    predictions: Mapping[str, Callable[[Array], Array]]  # the default first
    outcome_forms: tuple[str, ...] = ("",)  # "Surv", "cbind", or "" for one column
    roles: tuple[str, ...] = ()  # which of exposure, strata and subject it takes
    has_intercept: bool = True
    least_squares: bool = False  # whether cross-products hold all that a fit needs
    estimates_sigma: bool = False  # whether the deviance is a sum of squares of unknown variance
    variance_can_be_wrong: bool = True  # False where a row's mean fixes its variance
    long_tailed: bool = False  # whether a rare outcome can be many times its mean, as counts can
    sums_over_rows: bool = True  # whether partitions can be fitted apart
    ratio: str | None = None  # what exp(slope) is called
    split_cov_type: str = "nonrobust"  # errors that stay valid when the model omits variables

    def read(self, columns: Sequence[Column]) -> Response:
        """Code the outcome."""

    def check(self, outcome: Outcome) -> None:
        """Raise ValueError if no model can be fitted to these rows."""
        return None

    def classes(self, outcome: Outcome) -> Array | None:
        """Return labels that a random split should keep in balance."""
        return None

    # The loss, on some rows

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        """Return the loss for each column of `eta`."""

    def score(self, eta: Array, outcome: Outcome) -> Array:
        """Return minus half the gradient of the loss, for each column of `eta`."""

    def row_curvature(self, eta: Array, outcome: Outcome) -> Array:
        """Return half the curvature of the loss in each row's own linear predictor."""

    def information(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        """Return half its curvature in the coefficients of `X`. This is for a sum over rows."""
        return gram(X, self.row_curvature(eta, outcome))

    def misfit(self, deviance: Array, nobs: int) -> Array:
        """Turn deviances into the first term of an information criterion."""
        return deviance

    # A family with a nuisance parameter overrides these three.

    @property
    def lasso(self) -> "Family":
        """The family whose lasso path gives the candidates."""
        return self

    def given(self, nuisance: float | None) -> "Family":
        """Return the family whose loss holds the nuisance parameter fixed."""
        return self

    def profile(
        self, data: RegressionData, params: Array, near: float | None = None
    ) -> tuple[Array, Array]:
        """Return, for each row of `params`, the least deviance and the nuisance that gives it.

        A value that the nuisance is `near` only saves steps.
        """
        deviances = data.total(
            lambda X, outcome: self.deviance(outcome.shift(X @ params.T), outcome)
        )
        return deviances, np.full(len(params), None)

    # Fits

    def null_params(self, data: RegressionData) -> Array:
        """Return the coefficients of the model with no slopes."""

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        """Fit with no penalty and the model's own standard errors, perhaps from a `start`."""

    def robust(self, data: RegressionData, fit: Fit, covariance: Covariance) -> Fit:
        """Give a fit sandwich standard errors."""

    def score_rows(self, fit: Fit, kind: str, X: Array, outcome: Outcome) -> Array:
        """Return each row's score at a fit with the model's own errors, for a sandwich's `kind`."""

    def information_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        """Return a row for each of `X`, such that their cross-products are the information."""
        return X * np.sqrt(self.row_curvature(outcome.shift(X @ fit.params), outcome))[:, None]

    def sandwich_units(self, outcome: Outcome) -> Array | None:
        """Return the labels of the rows that a sandwich sums together, if any."""
        return outcome.groups

    def separating(self, data: RegressionData, fit: Fit) -> Array:
        """Return the positions of slopes that only a prior keeps finite."""
        return no_columns()

    def complete_df(self, outcome: Outcome, size: int) -> float:
        """Return the residual degrees of freedom that pooling starts from."""
        return max(outcome.nobs - size, 1)

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        """Compute the statistics of a final model."""

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        """Return the family's usual residuals."""

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, covariance: Covariance
    ) -> Any:
        """Wrap estimates on the original scale in statsmodels' results for this family."""


def with_intercept(Z: Array) -> Array:
    """Put a column of ones before the columns of `Z`."""
    X = np.empty((Z.shape[0], Z.shape[1] + 1), order="F")
    X[:, 0], X[:, 1:] = 1.0, Z
    return X


def likelihood_statistics(llf: float, llnull: float, nobs: int, size: int) -> dict[str, float]:
    """Return the statistics that follow from a log-likelihood with `size` parameters."""
    return {
        "llf": llf,
        "llnull": llnull,
        "aic": -2 * llf + 2 * size,
        "bic": -2 * llf + np.log(nobs) * size,
    }
