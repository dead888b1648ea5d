"""Ordered classes, by the proportional odds model (McCullagh 1980), as R's `MASS::polr`.

With increasing thresholds theta, `logit P(y <= k) = theta[k] - eta`. So a positive slope makes the
higher classes more likely. Write F for the logistic function, and a and b for the row's upper and
lower threshold less eta. Its log-likelihood, log(F(a) - F(b)), is

    log F(a) + log F(-b) + log(1 - exp(b - a)),

two logistic terms and one that depends only on the gap between the thresholds.

The thresholds are profiled out: the loss at any eta is that with the best thresholds for it. To the
selection this is then a model of slopes alone, as Cox's is, and the thresholds are never penalized.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from prosgpv._errors import NotAvailable, OutcomeError
from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.families.base import Fit, FitStatistics, Response, likelihood_statistics
from prosgpv.families.concordance import concordance
from prosgpv.families.data import Column, Outcome, RegressionData, gram
from prosgpv.families.metrics import calibration_slope
from prosgpv.families.newton import Evaluation, invert, maximize
from prosgpv.families.parts import IDENTITY, Kind, Solver
from prosgpv.families.predicted import Metric, Observed, Predicted
from prosgpv.families.profiled import Profiled, rows_of, with_information

_MOST_CLASSES = 100


class Ordinal(Profiled):
    """Ordered classes. `y` numbers them from 0."""

    name = "ordinal"
    title = "ordinal regression (proportional odds)"
    kind = Kind("mean class (1 is the lowest)", ordered_classes=True, balanced=True)
    # The classes' probabilities need the thresholds too; see `probabilities`.
    link = replace(IDENTITY, name="cumulative logit")
    solver = Solver(why_no_sum="its thresholds are fitted anew to all the rows at every step")
    unpenalized_parameters = 1
    ratio: str | None = "odds ratio"
    headline: Sequence[str] = ("deviance", "null_deviance", "llf", "aic", "bic")

    def read(self, columns: Sequence[Column]) -> Response:
        (column,) = columns
        levels, values = list(column.levels or ()), column.values
        if column.has_labels and not column.ordered:
            raise OutcomeError(
                f"its labels ({listing(levels, 5)}) have no stated order of rank. Give one, as in "
                "pd.Categorical(y, ['low', 'middle', 'high'], ordered=True) or, if a Categorical "
                "lists them from the lowest, y.cat.as_ordered(). For classes that have no order, "
                "fit family='binomial' to each against a baseline class."
            )
        if not column.ordered:  # numbers, whose categories may have been put in any order
            values, levels = np.argsort(np.argsort(levels))[values], sorted(levels)
        if len(levels) > _MOST_CLASSES:
            raise OutcomeError(
                f"it has {len(levels):,} distinct values, and family='ordinal' takes up to "
                f"{_MOST_CLASSES}. Group them, or use family='gaussian' or 'gamma'."
            )
        if not column.has_labels and len({f"{level:.12g}" for level in levels}) < len(levels):
            raise OutcomeError("some of its classes differ only by rounding error. Round it first.")
        return Response({"y": values.astype(float)}, levels=levels)

    def check(self, outcome: Outcome) -> None:
        if np.ptp(outcome.y) == 0:
            raise OutcomeError(
                "it has only one class in the rows used; there is nothing to explain."
            )

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        return np.array([-2 * _profile(column, outcome).log_likelihood for column in eta.T])

    def perfect_fit(self, outcome: Outcome) -> float:
        # Every row's own class then has a probability over 0.99. Further on, the error of the
        # thresholds would swamp the steps.
        return -0.01 * float(outcome.w.min())

    def score(self, eta: Array, outcome: Outcome) -> Array:
        return np.column_stack([outcome.w * self.residuals(column, outcome) for column in eta.T])

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        # P(a lower class) - P(a higher class): Li and Shepherd's (2012) residual, and the score.
        return np.subtract(*self.tails(eta, outcome))

    def tails(self, eta: Array, outcome: Outcome) -> tuple[Array, Array]:
        found = _profile(eta, outcome)
        return found.lower, found.higher

    def row_information(self, eta: Array, outcome: Outcome) -> Array:
        return np.add(*_profile(eta, outcome).curvatures)

    def information(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        # That of the slopes, less what goes into estimating the thresholds.
        found = _profile(eta, outcome)
        if not np.isfinite(found.log_likelihood):
            return np.full((X.shape[1], X.shape[1]), np.nan)
        across = found.across(X)
        return gram(X, np.add(*found.curvatures)) - across.T @ invert(found.information) @ across

    def score_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        found = _profile(outcome.shift(X @ fit.params), outcome)
        # The thresholds follow the slopes at this rate, and each row's score for them counts too.
        rate = invert(found.information) @ found.across(X)
        scores = X * (found.lower - found.higher)[:, None] + found.threshold_scores(rate)
        return scores * outcome.w[:, None]

    def information_rows(self, fit: Fit, X: Array, outcome: Outcome) -> Array:
        weights = self.row_information(outcome.shift(X @ fit.params), outcome) + 1e-300
        return with_information((X - np.average(X, 0, weights)) * np.sqrt(weights)[:, None], fit)

    def complete_df(self, outcome: Outcome, size: int) -> float:
        return max(outcome.residual_df(size + len(np.unique(outcome.y)) - 1), 1)

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        Z, outcome = rows_of(data)
        null = _profile(outcome.shift(np.zeros(len(Z))), outcome).log_likelihood
        found = _profile(outcome.shift(Z @ fit.params), outcome)
        size = Z.shape[1] + len(found.thresholds)
        statistics = likelihood_statistics(found.log_likelihood, null, outcome.nobs, size)
        statistics |= {"deviance": -2 * found.log_likelihood, "null_deviance": -2 * null}
        outcome.cache.clear()
        at, cov = _threshold_positions(outcome), invert(found.information)
        return FitStatistics(
            statistics,
            thresholds=np.r_[-np.inf, found.thresholds][at],
            threshold_cov=np.pad(cov, (1, 0))[np.ix_(at, at)],
            threshold_rates=np.pad(cov @ found.across(Z), ((1, 0), (0, 0)))[at],
        )

    def metrics(self, predicted: Predicted) -> dict[str, Metric]:
        # At step k, the rows of class k + 1 are compared with those of all the lower classes.
        outcome, y = predicted.outcome, predicted.outcome.y.astype(int)
        start = predicted.block * (y.max() + 1)
        as_case = np.where(y > 0, start + y - 1, -1)
        found = concordance(predicted.eta, outcome.w, as_case, start + y, start + y.max())
        slope = calibration_slope(self, predicted, outcome)
        return {"concordance": Metric.of_pairs(*found), "calibration_slope": slope}

    def calibration(self, predicted: Predicted) -> Observed | None:
        assert predicted.expected is not None
        return Observed(1 + predicted.expected, 1 + predicted.outcome.y, predicted.outcome.w)

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, cov: Array
    ) -> Any:
        raise NotAvailable(
            "There is no `refit` for an ordinal model: statsmodels' OrderedModel has no weights or "
            "robust errors, and codes the thresholds otherwise. Use `params` and `thresholds`."
        )


def _threshold_positions(outcome: Outcome) -> Array:
    """Return the place of each class's upper threshold among those that were fitted, from 1.

    A part of the rows may lack a class. Its two thresholds are then equal, or at place 0: infinite.
    """
    present = np.unique(outcome.y)
    return np.searchsorted(present, np.arange(present[-1]), side="right")


def threshold_influence(eta: Array, outcome: Outcome) -> Array:
    """Return each row's influence on each threshold, with the slopes held fixed."""
    found = _profile(eta, outcome)
    influence = found.threshold_scores(invert(found.information)) * outcome.w[:, None]
    return np.pad(influence, ((0, 0), (1, 0)))[:, _threshold_positions(outcome)]


def probabilities(eta: Array, thresholds: Array, classes: int) -> Array:
    """Return a column for each class. Those past the last threshold but one have probability 0."""
    padded = np.r_[-np.inf, thresholds, np.full(classes - len(thresholds), np.inf)]
    a, b = padded[1:] - eta[:, None], padded[:-1] - eta[:, None]
    # In the upper tail, take the difference of the small complements, which keeps its digits.
    sign = np.where(b > 0, -1.0, 1.0)
    return np.abs(special.expit(sign * a) - special.expit(sign * b))


@dataclass(frozen=True)
class _Likelihood:
    """The log-likelihood at some thresholds, with its derivatives by them.

    `y` numbers the classes that occur. `lower` and `higher` are each row's probabilities of the
    classes below and above its own. `curvatures` are the information of its two logistic terms.
    """

    y: Array
    thresholds: Array
    log_likelihood: float
    score: Array
    information: Array
    lower: Array
    higher: Array
    curvatures: tuple[Array, Array]
    gap_term: Array  # for each class, the derivative of log(1 - exp(-gap)) by the gap

    def threshold_scores(self, matrix: Array) -> Array:
        """Return each row's score for the thresholds, at a weight of 1, times a matrix."""
        padded, gap = np.pad(matrix, ((1, 1), (0, 0))), self.gap_term[self.y]
        upper, lower = (self.higher + gap)[:, None], (self.lower + gap)[:, None]
        return upper * padded[self.y + 1] - lower * padded[self.y]

    def across(self, X: Array) -> Array:
        """Return minus the information between each threshold and each slope."""
        below, above = self.curvatures
        rows = (
            (above * (self.y == k) + below * (self.y == k + 1))[None, :] @ X
            for k in range(len(self.thresholds))
        )
        return np.vstack([np.empty((0, X.shape[1])), *rows])


def _likelihood(eta: Array, y: Array, w: Array, sizes: Array, thresholds: Array) -> _Likelihood:
    padded = np.concatenate([[-np.inf], thresholds, [np.inf]])
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        gaps, sides = padded[1:] - padded[:-1], np.array([padded[y] - eta, eta - padded[1:][y]])
        # F and its log follow from these without overflow. exp() is slow at infinity.
        tails = np.exp(-np.minimum(np.abs(sides), 100))
        own = np.maximum(sides, 0) + np.log1p(tails)
        total = float(sizes @ np.log(-np.expm1(-gaps)) - (own @ w).sum())
        gap_term = 1 / np.expm1(gaps)
    larger = 1 / (1 + tails)  # of F and 1 - F
    lower, higher = np.maximum(sides > 0, tails) * larger
    below, above = w * tails * larger**2

    def by_class(values: Array) -> Array:
        return np.bincount(y, values, len(sizes))

    first, second = sizes * gap_term, sizes * gap_term * (1 + gap_term)
    score = (by_class(w * higher) + first)[:-1] - (by_class(w * lower) + first)[1:]
    information = np.diag((by_class(above) + second)[:-1] + (by_class(below) + second)[1:])
    k = np.arange(len(thresholds) - 1)
    information[k, k + 1] = information[k + 1, k] = -second[1:-1]
    return _Likelihood(
        y, thresholds, total, score, information, lower, higher, (below, above), gap_term
    )


def _profile(eta: Array, outcome: Outcome) -> _Likelihood:
    """Maximize over the thresholds. The last answer is kept, since each is asked for repeatedly."""
    cache = outcome.cache
    if "eta" in cache and np.array_equal(cache["eta"], eta):
        return cache["profile"]
    if "classes" not in cache:
        y = np.unique(outcome.y, return_inverse=True)[1]
        cache["classes"] = y, np.bincount(y, outcome.w)
    y, sizes = cache["classes"]
    at = partial(_likelihood, eta, y, outcome.w, sizes)

    for start in _starts(eta, sizes, cache):
        if np.isfinite((found := at(start)).log_likelihood):
            break
    if len(start) and np.isfinite(found.log_likelihood):

        def evaluate(thresholds: Array) -> Evaluation:
            own = found if thresholds is start else at(thresholds)
            return own.log_likelihood, own.score, own.information

        found = at(maximize(evaluate, lambda step: np.abs(step).max(), start).params)
    cache["eta"], cache["profile"] = eta.copy(), found
    return found


def _starts(eta: Array, sizes: Array, cache: dict[str, Any]) -> Iterator[Array]:
    """Yield guesses at the thresholds, the likelier first."""
    last = cache.get("profile")
    if last is not None and np.isfinite(last.log_likelihood):
        change = eta - cache["eta"]
        if np.abs(change).max() < 1:  # they follow eta at this rate
            yield last.thresholds + invert(last.information) @ last.across(change[:, None])[:, 0]
    # If eta were normal, the marginal log odds would be the thresholds shrunk by this factor
    # (Zeger, Liang and Albert 1988). The quartiles give its spread, which an outlier cannot move.
    low, middle, high = np.quantile(eta[:: 1 + len(eta) // 500], [0.25, 0.5, 0.75])
    shrinkage = np.sqrt(1 + 0.346 * ((high - low) / 1.349) ** 2)
    yield middle + special.logit(np.cumsum(sizes)[:-1] / sizes.sum()) * shrinkage
