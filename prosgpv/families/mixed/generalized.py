"""Logistic and Poisson regression with a random intercept, by maximum likelihood.

The loss is the deviance with the intercepts integrated out (`quadrature.py`). Their SD is the
nuisance parameter. Every refit estimates it, and the lasso holds it at `Outcome.group_sd`. There is
no Firth's prior.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from prosgpv._errors import NotAvailable, OutcomeError
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, FitStatistics, Response, likelihood_statistics
from prosgpv.families.data import Column, InMemoryData, Outcome, RegressionData, weight_sums
from prosgpv.families.mixed.groups import Groups
from prosgpv.families.mixed.quadrature import Posterior
from prosgpv.families.newton import Evaluation, invert, maximize, safeguarded
from prosgpv.families.parts import Solver
from prosgpv.families.predicted import Metric, Predicted
from prosgpv.families.profiled import rows_of

_LEAST_START, _ZERO = 0.3, 1e-6  # of the SD, whose score is zero at zero
_STEP = 1e-5  # of finite differences


class RandomIntercept(Family):
    """A `plain` family, with a normal intercept for each group. `sd` holds their SD fixed."""

    solver = Solver(why_no_sum="each group's rows must be together")
    headline: Sequence[str] = ("icc", "llf", "aic", "bic")
    unpenalized_parameters = 2  # the intercept and the SD
    why_not_selective = (
        "with random effects it is for linear models, since its normal approximation has not been "
        "checked for the others. Use inference='split' or, for one effect, treatment=."
    )

    def __init__(self, plain: Any, sd: float | None = None):
        self.plain, self.sd = plain.without_prior, sd
        self.name, self.title = plain.name, f"{self.plain.title} with a random intercept"
        self.kind, self.link, self.ratio = plain.kind, plain.link, plain.ratio

    def given(self, nuisance: Any) -> Family:
        return RandomIntercept(self.plain, nuisance)

    def pool(self, nuisances: list[Any]) -> Any:
        return float(np.sqrt(np.mean(np.square(nuisances))))

    def read(self, columns: Sequence[Column]) -> Response:
        return self.plain.read(columns)

    def check(self, outcome: Outcome) -> None:
        self.plain.check(outcome)
        is_one_class = self.kind.two_classes and not (outcome.y % 1).any()
        if is_one_class and Groups.of(outcome).are_constant(outcome.y):
            raise OutcomeError(
                "no group has both of its classes, so the groups' variance would be infinite. Keep "
                "one row of each group, and leave out the random term."
            )

    def posterior(self, eta: Array, outcome: Outcome) -> Posterior:
        """Return that of the groups. The last is kept, since each is asked for repeatedly."""
        sd, last = outcome.group_sd if self.sd is None else self.sd, outcome.cache.get("posterior")
        if last is None or last.sd != sd or not np.array_equal(last.eta, eta):
            last = outcome.cache["posterior"] = Posterior(self.plain, eta, sd, outcome)
        return last

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        return np.array([self.posterior(column, outcome).deviance for column in eta.T])

    def score(self, eta: Array, outcome: Outcome) -> Array:
        return np.column_stack([self.posterior(column, outcome).score()[0] for column in eta.T])

    def row_information(self, eta: Array, outcome: Outcome) -> Array:
        """Return it as if each group's intercept were known to be its mode."""
        return self.posterior(eta, outcome).row_information

    def information(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        return self.posterior(eta, outcome).information(X[:])[:-1, :-1]

    def random_effects(self, eta: Array, outcome: Outcome) -> list[Array]:
        found = self.posterior(eta, outcome)
        return [found.sd * found.mode[:, None]]

    def null_params(self, data: RegressionData) -> Array:
        outcome = data.outcome

        def evaluate(params: Array) -> Evaluation:
            found = self.posterior(outcome.shift(np.full(len(outcome.y), params[0])), outcome)
            score = found.score()[0].sum(keepdims=True)
            information = found.information(np.ones((len(outcome.y), 1)))[:1, :1]
            return -found.deviance / 2, score, np.abs(information)

        if (key := f"intercept {self.sd}") not in outcome.cache:
            start = np.array([self.plain.initial_intercept(outcome)])
            outcome.cache[key] = maximize(evaluate, lambda step: abs(step[0]), start).params
        return np.r_[outcome.cache[key], np.zeros(data.width - 1)]

    def _evaluate(self, data: RegressionData, may_differ: bool, params: Array) -> Evaluation:
        """Return the log-likelihood and its derivatives. The last of `params` is the SD."""
        X, outcome = rows_of(data)

        def at(params: Array) -> tuple[Posterior, Array]:
            found = Posterior(self.plain, outcome.shift(X @ params[:-1]), params[-1], outcome)
            by_eta, by_sd = found.score()
            return found, np.append(by_eta @ X, by_sd)

        found, gradient = at(params)
        if found.is_accurate or not may_differ:
            information = found.information(X)
        else:  # as with a large SD and few events. Louis' formula is then only rough
            rows = np.array([gradient - at(params + h)[1] for h in _STEP * np.eye(len(params))])
            information = (rows + rows.T) / (2 * _STEP)
        return -found.deviance / 2, gradient, safeguarded(information)

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        # Columns that separate the outcomes do so whatever the groups' intercepts are.
        alone, sd = self.plain.fit(data), max(data.outcome.group_sd, _LEAST_START)
        params = np.append(start.params if start and alone.converged else alone.params, sd)
        evaluate = partial(self._evaluate, data, alone.converged)
        best = maximize(evaluate, lambda s: data.predictor_change(s[:-1]) + abs(s[-1]), params)
        log_likelihood, _, information = best.found or evaluate(best.params)
        sd = abs(float(best.params[-1]))
        return Fit(
            best.params[:-1],
            invert(information)[:-1, :-1],
            -2 * log_likelihood,
            converged=best.converged and alone.converged,
            diverged=np.union1d(alone.diverged, best.diverged(slice(1, -1))),
            nuisance=sd * (sd > _ZERO),
        )

    def separating(self, data: RegressionData, fit: Fit) -> Array:
        if fit.converged:
            return np.zeros(data.width - 1)
        return self.plain.maximize_likelihood(data, self.plain.initial_params(data)).moving[1:]

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        (X, outcome), plain, variance = rows_of(data), self.plain, fit.nuisance**2
        saturated = plain.saturated_kernel(outcome) + plain.constant_terms(outcome)
        null = self.fit(InMemoryData(X[:, :1], outcome)).deviance
        llf, llnull = saturated - fit.deviance / 2, saturated - null / 2
        statistics = likelihood_statistics(llf, llnull, outcome.nobs, data.width + 1)
        statistics |= {"deviance": fit.deviance, "null_deviance": null}
        # A row's own variance on the scale of the link (Nakagawa, Johnson and Schielzeth 2017).
        mean = np.average(outcome.y, weights=outcome.w)
        own = np.pi**2 / 3 if self.kind.two_classes else np.log1p(1 / mean)
        statistics["icc"] = variance / (variance + own)
        information = self._evaluate(data, fit.converged, np.append(fit.params, fit.nuisance))[2]
        return FitStatistics(
            statistics,
            self._sums(fit, X, outcome),
            random_cov=[np.array([[variance]])],
            sd_information=information[-1],
        )

    def in_units(self, description: FitStatistics, units: Array) -> FitStatistics:
        return replace(description, sd_information=description.sd_information / np.append(units, 1))

    def _sums(self, fit: Fit, X: Array, outcome: Outcome) -> dict[str, Any]:
        """Return the plain family's sums for `checks`, with the groups' modes as an offset."""
        found = self.posterior(outcome.shift(X @ fit.params), outcome)
        within = replace(outcome, offset=found.at_mode - X @ fit.params)
        sums = self.plain.report_sums(0.0, fit.params, X, within)
        sums = {key: sums[key] for key in ("pearson", "pearson_rows", "fractions") if key in sums}
        # The intercepts take up so many degrees of freedom.
        return sums | {"weights": weight_sums(outcome), "group_df": np.sum(1 - 1 / found.curvature)}

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return self.plain.residuals(eta, outcome)

    def metrics(self, predicted: Predicted) -> dict[str, Metric]:
        return self.plain.metrics(predicted)

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, cov: Array
    ) -> Any:
        raise NotAvailable(
            "There is no `refit` for a logistic or Poisson mixed model: statsmodels does not fit "
            "one by maximum likelihood. Use `params`, `cov_params()` and `random_effects`."
        )
