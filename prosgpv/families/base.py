"""The `Family` protocol, which is all that the other stages know of a kind of outcome.

The records that a family hands to those stages are defined here too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from prosgpv._errors import NotAvailable
from prosgpv._types import Array, no_columns
from prosgpv.families.data import Column, Outcome, RegressionData, gram
from prosgpv.families.parts import Kind, Link, Scale, Solver
from prosgpv.families.predicted import Metric, Observed, Predicted

NONROBUST = "nonrobust"  # the `cov_type` of a model's own errors


@dataclass(frozen=True)
class Response:
    """The outcome columns as a family has coded them."""

    fields: dict[str, Any]  # fields of `Outcome`: y, and perhaps status, start or counts
    event: Any = None  # the user's value that was coded as the event
    # The user's values in the order of their codes, if the outcome or its status has classes
    levels: list[Any] | None = None


@dataclass(frozen=True)
class Fit:
    """An unpenalized fit on standardized columns, the intercept first if there is one."""

    params: Array
    cov: Array
    deviance: float
    df: float = np.inf  # of its t intervals; infinite for normal ones
    converged: bool = True
    diverged: Array = field(default_factory=no_columns)  # slopes that were running to infinity
    exact: bool = False  # whether the residuals are zero but for rounding
    nuisance: Any = None  # see `Family.given`
    cov_type: str = NONROBUST
    model_cov: Array | None = None  # the model-based covariance, if `cov` is robust or pooled
    clusters: int | None = None  # how many there are, if `cov` is clustered
    copies: tuple["Fit", ...] = ()  # the fits to the imputed copies, if this one pools them
    sandwich: Any = None  # what a robust estimator keeps for its tests; see `variance.sandwich`

    @property
    def is_robust(self) -> bool:
        """Whether `cov` is a sandwich. An exact fit's never is."""
        return self.cov_type != NONROBUST

    @property
    def own_cov(self) -> Array:
        """The model-based covariance, whatever kind `cov` is."""
        return self.cov if self.model_cov is None else self.model_cov

    def positions(self, columns: Array, some: Array | None = None) -> Array:
        """Return where in `params` the slopes of its `columns` lie, or those of `some` of them."""
        return slope_positions(self.params, columns, some)

    def hypothesis(self, columns: Array, some: Array | None = None) -> Array:
        """Return the matrix H for which `H @ params` are those slopes."""
        return np.eye(len(self.params))[self.positions(columns, some)]


@dataclass(frozen=True)
class FitStatistics:
    """What is reported of a final model besides its coefficients.

    Only an ordinal model has `thresholds`, for columns that are measured from their means. With the
    slopes held fixed their covariance is `threshold_cov`, and `threshold_rates` holds their
    derivatives by each slope; `inference/influence.py` makes both robust. Older files lack them.

    Only a survival model has a `baseline`. Its columns are the stratum, the time, the cumulative
    hazard, that hazard's variance, and its derivative by each slope. The hazard is that of a
    subject whose linear predictor is the stratum's `baseline_eta`, or 0 if that is None.

    Only a mixed model has `random_cov`, the covariance of each random term's effects. A linear one
    has `cov_changes`, from which its degrees of freedom follow; see `mixed/reml.py`. The others
    have `sd_information`: that of the SD with each coefficient, and then with itself.
    """

    statistics: dict[str, float]
    diagnostics: dict[str, Any] = field(default_factory=dict)  # sums over the rows, for `checks`
    baseline: Array | None = None
    baseline_eta: Array | None = None
    thresholds: Array | None = None
    threshold_cov: Array | None = None
    threshold_rates: Array | None = None
    random_cov: list[Array] = field(default_factory=list)
    cov_changes: Array | None = None
    sd_information: Array | None = None


class Family(Protocol):
    """One kind of outcome: how it is read, its loss, and how it is fitted and described.

    To add a family, subclass this and list an instance in `families.FAMILIES`. Choose its `parts`,
    and write the methods that have no default here. If the rows are independent and the
    log-likelihood depends on one linear predictor, subclass `glm.GLM`, which writes most of them.
    With a dispersion too, subclass `quasi.WithDispersion`; with no intercept, `profiled.Profiled`.

    The loss is the deviance D: minus twice the log-likelihood up to a constant or, for least
    squares, the residual sum of squares. With `eta` the linear predictor and `beta` the
    coefficients,

        score       = -(1/2) dD / d eta         one value a row
        information =  (1/2) d2D / d beta2      a matrix

    so that the gradient of the log-likelihood is `X.T @ score`. Every family keeps to these rules:

    - `eta` already includes the offset. `Outcome.shift` adds it.
    - Each row counts with the weight `Outcome.w`.
    - `X` holds standardized columns, after a column of ones if the family has an intercept.
    - A method that is given `data` reads the rows only through `data.total`, so that it runs on
      Dask too. A family that cannot do so says why in its `solver`.
    - An instance is shared by all fits, and never changes.
    """

    name: str  # the value of the option `family`
    title: str  # the model's name in the summary
    headline: Sequence[str]  # the statistics at the top of the summary
    ratio: str | None = None  # what exp(slope) is called, if it has a meaning

    kind: Kind = Kind()
    link: Link
    scale: Scale = Scale()
    solver: Solver = Solver()

    unpenalized_parameters: int  # what the GIC adds to the number of slopes
    has_intercept: bool = True
    pseudo_likelihood: bool = False  # if so, its own errors are invalid, and it needs robust ones
    own_errors_are_a_floor: bool = False  # whether few events can make its sandwich far too small
    why_not_selective: str = ""  # the reason, if it cannot have selective intervals

    # The outcome. An OutcomeError completes "The outcome 'y' cannot be used: ...".

    def for_events(self, event: Any, censored: Any) -> "Family":
        """Return the family that reads a status by the options `event` and `censored`."""
        if event is not None or censored is not None:
            raise ValueError(
                f"event= and censored= are for family='fine_gray', not {self.name!r}. For a Cox "
                "model, name the event in the formula: Surv(time, status == 2)."
            )
        return self

    def read(self, columns: Sequence[Column]) -> Response:
        """Check and code the outcome's columns. On Dask this sees one partition at a time."""

    def check(self, outcome: Outcome) -> None:
        """Raise OutcomeError if no model can be fitted to these rows, as when none has an event."""
        return None

    @property
    def without_prior(self) -> "Family":
        """The family whose refits maximize the likelihood itself, as a survey's must."""
        return self

    def absorbing(self) -> "Family":
        """Return the family to fit with the option `absorb`, or raise if it cannot be."""
        if self.kind.is_survival:
            instead = "In a Cox model, put the factor in strata()."
        elif self.kind.two_classes:
            instead = (
                "For a conditional logistic model, write Surv(one, y) ~ ... + strata(unit), where "
                "`one` is a column of ones. Or fit a linear probability model."
            )
        elif self.kind.long_tailed:
            instead = "Use family='quasipoisson', which estimates the same means."
        else:
            instead = "Fit a linear model."
        raise ValueError(
            f"absorb= is for linear, Poisson and quasi-Poisson models: with family={self.name!r}, "
            f"estimating the effects of small groups can bias the slopes. {instead} For a few "
            "large groups, add C(group) to the formula and to keep=."
        )

    def fixed_effects(self, eta: Array, outcome: Outcome) -> list[Array]:
        """Return each absorbed factor's best effects, given the rest of the linear predictor."""
        return []

    def random_effects(self, eta: Array, outcome: Outcome) -> list[Array]:
        """Return each random term's predicted effects, a row a group, given the fixed part."""
        return []

    # The loss and its derivatives, on rows in memory

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        """Return the deviance of each model. `eta` has a column for each."""

    def score(self, eta: Array, outcome: Outcome) -> Array:
        """Return the score, in the shape of `eta`, which has a column for each model."""

    def row_information(self, eta: Array, outcome: Outcome) -> Array:
        """Return each row's information about its own linear predictor. `eta` is a vector."""

    def mean_slope(self, eta: Array, outcome: Outcome) -> Array:
        """Return the derivative of each row's mean by its linear predictor."""
        return self.link.derivative(eta)

    def information(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        """Return the information matrix. The default, X' W X, suits a sum over rows."""
        return gram(X, self.row_information(eta, outcome))

    @property
    def lasso(self) -> "Family":
        """The family whose lasso path gives the candidates."""
        return self.solver.stand_in or self

    # A nuisance parameter, such as the negative binomial's theta, is a number or an array that only
    # its family reads. A family that has one overrides `given`, and `profile` if it has a stand-in.

    def given(self, nuisance: Any) -> "Family":
        """Return the family whose loss holds the nuisance parameter at this value."""
        return self

    def pool(self, nuisances: list[Any]) -> Any:
        """Combine those of imputed copies. The default, a harmonic mean, allows infinite ones."""
        with np.errstate(divide="ignore"):
            return 1 / np.mean(1 / np.array(nuisances), axis=0)

    def profile(self, data: RegressionData, params: Array, near: Any = None) -> tuple[Array, Array]:
        """Minimize the deviance over the nuisance parameter, for each row of `params`.

        Return the deviances and the nuisance parameters. `near` is a starting value for them.
        """
        deviances = data.total(
            lambda X, outcome: self.deviance(outcome.shift(X @ params.T), outcome)
        )
        return deviances, np.full(len(params), None)

    # Unpenalized fits

    def null_params(self, data: RegressionData) -> Array:
        """Return the null model's coefficients: its intercept, if any, and slopes of zero."""

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        """Fit all the columns, with model-based standard errors. A `start` only saves steps."""

    def separating(self, data: RegressionData, fit: Fit) -> Array:
        """Return how fast each slope would run to infinity with no prior: 0 if it would not."""
        return np.zeros(data.width - self.has_intercept)

    def complete_df(self, outcome: Outcome, size: int) -> float:
        """Return the complete-data degrees of freedom, for pooling fits of `size` coefficients."""
        return max(outcome.residual_df(size), 1)

    # What any variance estimator needs. `fit` has the model's own errors: `fit.cov` is the bread.

    def score_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        """Return each row's term of the log-likelihood's gradient, in the shape of `X`."""
        eta = outcome.shift(X @ fit.params)[:, None]
        return X * (self.score(eta, outcome) / self.scale.dispersion(fit, fit.df))

    def information_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        """Return a matrix A in the shape of `X`, such that A' A is the inverse of `fit.cov`."""
        weights = self.row_information(outcome.shift(X @ fit.params), outcome)
        return X * np.sqrt(weights / self.scale.dispersion(fit, fit.df))[:, None]

    # The final model

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        """Compute its statistics, which include those of `headline`."""

    def in_units(self, description: FitStatistics, units: Array) -> FitStatistics:
        """Restate a description for coefficients that are multiplied by `units`."""
        if description.baseline is not None:
            description.baseline[:, 4:] /= units  # the hazard's derivatives by the slopes
        if description.threshold_rates is not None:
            description.threshold_rates[:] /= units
        return description

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        """Return the residuals that users get as `resid`."""

    def tails(self, eta: Array, outcome: Outcome) -> tuple[Array, Array] | None:
        """Return each row's probability of a lower outcome, and of a higher, if it has any."""
        return None

    def metrics(self, predicted: Predicted) -> dict[str, Metric]:
        """Measure how well predictions fit, with the functions in `metrics.py`."""

    def calibration(self, predicted: Predicted) -> Observed | None:
        """Return what the calibration curve smooths, or None if it needs a time that is lacking."""
        outcome = predicted.outcome
        return Observed(self.link.inverse(predicted.eta), outcome.y, outcome.w)

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, cov: Array
    ) -> Any:
        """Wrap estimates on the original scale in the statsmodels results that are `refit`.

        `cov` is their covariance, of whatever kind.
        """
        raise NotAvailable(f"There is no `refit` for family={self.name!r}.")


def first_slope(params: Array, columns: Array) -> int:
    """Return how many coefficients come before the slopes of `columns`: an intercept, or none."""
    return len(params) - len(columns)


def slope_positions(params: Array, columns: Array, some: Array | None = None) -> Array:
    """Return where in `params` the slopes of sorted `columns` lie, or those of `some` of them."""
    among = np.arange(len(columns)) if some is None else np.searchsorted(columns, some)
    return first_slope(params, columns) + among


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
