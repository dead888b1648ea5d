"""What a family must provide, and the records that it exchanges with the other stages."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from prosgpv._types import Array, no_columns


@dataclass(frozen=True)
class Outcome:
    """The outcome and whatever else has one value a row.

    `nobs` is the number of observations, which exceeds `len(y)` when a few rows stand in for
    many. `unit` is the size of one unit of `y` on the original scale.
    """

    y: Array
    nobs: int
    status: Array | None = None
    weights: Array | None = None
    offset: Array | None = None
    groups: Array | None = None
    unit: float = 1.0
    log_weight: float = 0.0

    @property
    def w(self) -> Array:
        """The weights, or ones."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def shift(self, eta: Array) -> Array:
        """Add the offset to a linear predictor, or to each column of several."""
        return eta if self.offset is None else (eta.T + self.offset).T

    def take(self, rows: Array) -> "Outcome":
        """Return the outcome of some rows."""
        names = ("y", "status", "weights", "offset", "groups")
        taken: dict[str, Any] = {
            name: values[rows] for name in names if (values := getattr(self, name)) is not None
        }
        return replace(self, nobs=len(taken["y"]), **taken)


@dataclass(frozen=True)
class Column:
    """A column of the outcome: numbers, or positions among `levels`, perhaps in a `stated` order."""

    values: Array
    levels: Sequence[Any] | None = None
    stated: bool = False

    @property
    def has_labels(self) -> bool:
        """Whether it holds text."""
        return any(isinstance(level, str) for level in self.levels or ())

    def numbers(self, family: str) -> Array:
        """Return its numbers, or raise if it holds labels."""
        if self.levels is None:
            return self.values
        if self.has_labels:
            hint = " For two labels, use family='binomial'." if len(self.levels) == 2 else ""
            raise ValueError(
                f"it holds labels such as {self.levels[0]!r}, and family={family!r} needs "
                f"numbers.{hint}"
            )
        return np.array(self.levels, dtype=float)[self.values]


@dataclass(frozen=True)
class Response:
    """A family's reading of the outcome columns; `event` is the last one's value for an event."""

    y: Array
    status: Array | None = None
    event: Any = None


@dataclass(frozen=True)
class Covariance:
    """How standard errors are estimated."""

    kind: str = "nonrobust"
    use_correction: bool = True


@dataclass(frozen=True)
class Fit:
    """An unpenalized fit on standardized columns, the intercept first if there is one.

    `df` is the degrees of freedom of its t intervals, infinite for normal ones. `diverged` holds
    the positions of the slopes that did not settle, and `exact` marks a fit with no residual.
    """

    params: Array
    cov: Array
    cov_type: str
    deviance: float
    df: float = np.inf
    converged: bool = True
    diverged: Array = field(default_factory=no_columns)
    exact: bool = False


@dataclass(frozen=True)
class Description:
    """What is reported of a final model besides its coefficients."""

    statistics: dict[str, float]
    cautions: tuple[str, ...] = ()
    baseline: Array | None = None  # rows of (time, cumulative hazard)


class Family(Protocol):
    """One kind of outcome. Linear predictors `eta` always include the offset."""

    name: str
    title: str
    glmnet_routine: str
    has_intercept: bool
    least_squares: bool  # whether cross-products hold all that a fit needs
    unpenalized_parameters: int  # what the GIC adds to the number of slopes
    ratio: str | None  # what exp(slope) is called
    split_cov_type: str  # standard errors that stay valid when the model omits variables
    headline: Mapping[str, str]  # statistic -> its label in the summary
    predictions: Mapping[str, Callable[[Array], Array]]  # the default first

    def read(self, columns: Sequence[Column]) -> Response:
        """Code the outcome."""

    def check(self, outcome: Outcome) -> None:
        """Raise ValueError if no model can be fitted to these rows."""

    def strata(self, outcome: Outcome) -> Array | None:
        """Return labels that a random split should keep in balance."""

    def null_predictor(self, outcome: Outcome) -> Array:
        """Return the linear predictor of the model with no slopes."""

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        """Return the lasso's loss for each column of `eta`."""

    def score(self, eta: Array, outcome: Outcome) -> Array:
        """Return minus half the gradient of that loss, for each column of `eta`."""

    def misfit(self, deviance: Array, nobs: int) -> Array:
        """Turn deviances into the first term of an information criterion."""

    def fit(self, Z: Array, outcome: Outcome, covariance: Covariance) -> Fit:
        """Fit standardized columns with no penalty."""

    def describe(self, Z: Array, outcome: Outcome, fit: Fit) -> Description:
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
