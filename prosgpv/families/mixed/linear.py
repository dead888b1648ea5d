"""The linear mixed model (Laird and Ware 1982), fitted by REML.

The selection runs on whitened rows (`sample/mixed.py`). Those have no `Outcome.random_design` left,
and on them this is the plain linear family. A fit's nuisance parameter is the theta of `reml.py`,
with the factors L that it stands for.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prosgpv._errors import OutcomeError
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, FitStatistics, likelihood_statistics
from prosgpv.families.data import Outcome, RegressionData
from prosgpv.families.gaussian import Gaussian
from prosgpv.families.mixed.groups import Groups
from prosgpv.families.mixed.reml import Likelihood
from prosgpv.families.mixed.whitening import Whitening, terms_of
from prosgpv.families.profiled import rows_of


class LinearMixed(Gaussian):
    """A continuous outcome, with random terms that have so many effects each."""

    title = "linear mixed model (REML)"
    headline: Sequence[str] = ("sigma", "icc", "llf", "aic", "bic")

    def __init__(self, widths: tuple[int, ...], factors: list[Array] | None = None):
        self.widths, self.factors = widths, factors

    def given(self, nuisance: Any) -> Family:
        return LinearMixed(self.widths, nuisance and nuisance["factors"])

    def pool(self, nuisances: list[Any]) -> Any:
        return nuisances[0]  # the variances are pooled with the statistics

    def check(self, outcome: Outcome) -> None:
        is_whitened = outcome.random_design is None
        if not is_whitened and np.ptp(outcome.y) and Groups.of(outcome).are_constant(outcome.y):
            raise OutcomeError(
                "it has one value in each group, so there is no residual variance. Keep one row "
                "of each group, and leave out that random term."
            )

    # With the factors given, the loss is that of generalized least squares.

    def whitening(self, outcome: Outcome) -> Whitening:
        """Return what whitens the rows, once they are multiplied by their root weights."""
        assert self.factors is not None
        return Whitening(terms_of(outcome, self.widths), self.factors)

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        return np.sum((outcome.y[:, None] - eta) * self.score(eta, outcome), axis=0)

    def score(self, eta: Array, outcome: Outcome) -> Array:
        if self.factors is None or outcome.random_design is None:
            return super().score(eta, outcome)
        root = np.sqrt(outcome.w)[:, None]
        return root * self.whitening(outcome).solve(root * (outcome.y[:, None] - eta))

    def information(self, X: Array, eta: Array, outcome: Outcome) -> Array:
        if self.factors is None or outcome.random_design is None:
            return super().information(X, eta, outcome)
        whitened = self.whitening(outcome).apply(np.sqrt(outcome.w)[:, None] * X)
        return whitened.T @ whitened

    def random_effects(self, eta: Array, outcome: Outcome) -> list[Array]:
        return self.whitening(outcome).predicted_effects(np.sqrt(outcome.w) * (outcome.y - eta))

    def _likelihood(self, data: RegressionData, restricted: bool = True) -> Likelihood:
        X, outcome = rows_of(data)
        terms, root = terms_of(outcome, self.widths), np.sqrt(outcome.w)
        return Likelihood(terms, X * root[:, None], outcome.y * root, restricted)

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        if data.outcome.random_design is None:
            return super().fit(data)
        likelihood = self._likelihood(data)
        if likelihood.is_nearly_exact and (plain := super().fit(data)).exact:
            theta = 0 * likelihood.start
            return replace(plain, nuisance={"theta": theta, "factors": likelihood.factors(theta)})
        best = likelihood.maximize()
        params, cov, rss = likelihood.estimates(best.params)
        nuisance = {"theta": best.params, "factors": likelihood.factors(best.params)}
        return Fit(params, cov, rss, likelihood.df, best.converged, nuisance=nuisance)

    def in_units(self, description: FitStatistics, units: Array) -> FitStatistics:
        # REML's term log|X' inv(V) X| depends on the columns' units.
        llf = description.statistics["llf"] + np.log(units / units[0]).sum()
        changes = description.cov_changes
        changes = None if changes is None else changes * np.outer(units, units)
        return replace(
            description, statistics=description.statistics | {"llf": llf}, cov_changes=changes
        )

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        outcome, theta, likelihood = data.outcome, fit.nuisance["theta"], self._likelihood(data)
        scale = fit.deviance / fit.df * outcome.unit**2
        covariances = [scale * L @ L.T for L in fit.nuisance["factors"]]

        def log_likelihood(own: Likelihood, theta: Array) -> float:
            """Return it for the outcome in its own units."""
            return (outcome.log_weight - own.deviance(theta)) / 2 - own.df * np.log(outcome.unit)

        # REML's likelihood cannot compare models with other fixed effects, so AIC and BIC are ML's.
        ml = self._likelihood(data, restricted=False)
        largest = log_likelihood(ml, theta if fit.exact else ml.maximize().params)
        criteria = likelihood_statistics(largest, np.nan, outcome.nobs, data.width + len(theta) + 1)
        statistics = {"scale": scale, "sigma": np.sqrt(scale)}
        statistics |= {"aic": criteria["aic"], "bic": criteria["bic"]}
        statistics["llf"] = log_likelihood(likelihood, theta)
        if (np.asarray(outcome.random_design) == 1).all():
            between = np.sum(covariances)  # beside the variance of a row of the mean weight
            statistics["icc"] = between / (between + scale / outcome.mean_weight)
        changes = None if fit.exact else likelihood.cov_changes(theta)
        return FitStatistics(statistics, random_cov=covariances, cov_changes=changes)
