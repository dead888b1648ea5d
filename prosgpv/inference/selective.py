"""Intervals that allow for the whole selection (Lee, Sun, Sun and Taylor 2016).

The outcome is moved along the one direction that changes an estimate and nothing independent of
it. Given that the same model is selected, the estimate is normal, held to where that happens.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from prosgpv._progress import report
from prosgpv._types import Array
from prosgpv.families.base import Covariance, Family
from prosgpv.families.newton import invert
from prosgpv.inference.approximation import KnownVariance, approximate
from prosgpv.inference.final import FinalModel
from prosgpv.inference.regions import find_region
from prosgpv.inference.truncated import Truncation, bound
from prosgpv.options import Method
from prosgpv.sample.problem import Problem
from prosgpv.selection.algorithm import Selection, select
from prosgpv.selection.refit import refit

# The full model estimates sigma if it leaves this many degrees of freedom, or half of them all.
_ENOUGH_DF = 30
# The moved outcomes' paths end where the observed criterion is this far above its minimum.
_OUT_OF_REACH = 60.0


def truncation(
    problem: Problem, family: Family, method: Method, selection: Selection, final: FinalModel
) -> Truncation:
    """Find each coefficient's region."""
    lines = Lines(problem, family, method, selection, final)
    count, columns = len(lines.std_err), len(selection.sample.usable)
    regions = []
    for k in range(count):
        report(f"selective interval {k + 1} of {count}")
        region = find_region(partial(lines.probe, k), 2 * bound(0.05, columns), lines.speed[k])
        regions.append(_reaching_zero(region))
    return Truncation(regions, lines.std_err, lines.df, columns)


class Lines:
    """For each coefficient, the line of outcomes, and the selection along it."""

    def __init__(
        self,
        problem: Problem,
        family: Family,
        method: Method,
        selection: Selection,
        final: FinalModel,
    ):
        sample, self.support = selection.sample, final.columns
        self.problem, self.method, self.exact = problem, method, family.least_squares
        first = int(family.has_intercept)
        units = sample.rows.outcome.unit / np.r_[np.ones(first), sample.sd[self.support]]
        if self.exact:
            variance, self.df = noise_variance(selection, family)
            X = sample.rows.block(self.support, family).X
            cov = variance * invert(family.information(X, X[:, 0], sample.rows.outcome))
        else:
            if len(sample.usable) > sample.nobs / 2:
                raise ValueError(
                    f"For family={family.name!r}, inference='selective' needs twice as many rows "
                    "as columns, or its approximation is untried. Use inference='split'."
                )
            cov, self.df = final.fit.cov / np.outer(units, units), np.inf
            sample, family = approximate(selection, family), KnownVariance(family)
        self.sample, self.family = replace(sample, largest=_largest(selection)), family
        contrasts = final.uncentring() * units
        self.std_err = np.sqrt(np.einsum("ij,ij->i", contrasts @ cov, contrasts))
        slopes = (contrasts @ cov / self.std_err[:, None])[:, first:]
        self.speed = np.sqrt(np.einsum("ij,ij->i", slopes @ invert(cov[first:, first:]), slopes))
        self.speed = self.speed.round(6).clip(1e-3, 1)
        self.directions = slopes @ sample.rows.columns(self.support).T
        self.own = [self.support[:0]] * first + list(self.support[:, None])
        self.approximated = self.support if self.exact else self._selection(0, 0.0)[0]

    def _selection(self, k: int, z: float) -> tuple[Any, Any]:
        sample, outcome = self.sample, self.sample.rows.outcome
        y = outcome.y + (z * self.directions[k] if z else 0)
        if self.exact:
            sample = sample.with_outcome(y)
        else:
            sample = replace(sample, rows=replace(sample.rows, outcome=replace(outcome, y=y)))
        try:
            found = select(self.problem, self.family, self.method, sample)
        except ValueError:  # no model at all is not the same model
            return np.array([-1]), b""
        return found.support.columns, found.candidates.columns.tobytes()

    def probe(self, k: int, z: float) -> tuple[bool, Any]:
        """Tell if the model stays when the k-th estimate moves by `z` standard errors."""
        support, candidates = self._selection(k, z)
        # Where the approximation itself differs about other columns, its view of them counts too.
        same = self.support, np.union1d(self.approximated, self.own[k])
        observed = self.exact and not z
        return observed or any(np.array_equal(support, model) for model in same), candidates


def noise_variance(selection: Selection, family: Family) -> tuple[float, float]:
    """Return a linear model's standardized noise variance, and its degrees of freedom."""
    sample, path = selection.sample, selection.candidates.path
    n = sample.nobs
    if path is None or n - len(sample.usable) - 1 >= min(_ENOUGH_DF, n / 2):
        room = len(sample.usable) < n - 1
        columns = sample.independent(sample.usable) if room else selection.candidates.columns
        fit = refit(sample, family, columns, Covariance())
        return fit.deviance / fit.df, fit.df
    # The lasso's residuals (Reid, Tibshirani and Friedman 2016): a refit's are too small.
    df = n - 1 - path.lasso.df[path.best]
    total = sample.rows.outcome.total_mass * (n - 1) / n
    return float(total * (1 - path.lasso.explained[path.best]) / df), float(df)


def _largest(selection: Selection) -> int | None:
    path = selection.candidates.path
    if path is None or path.partial or not np.isfinite(path.criterion).any():
        return None
    near = np.flatnonzero(path.criterion <= path.criterion[path.best] + _OUT_OF_REACH)
    return None if near[-1] == len(path.criterion) - 1 else int(path.lasso.df[: near[-1] + 2].max())


def _reaching_zero(region: Array) -> Array:
    """Stretch the nearest interval over the estimate, which an approximation may leave outside."""
    if not len(region):
        return np.array([[-np.inf, np.inf]])
    distance = np.maximum(region[:, 0], -region[:, 1])
    if (gap := distance.min()) > 0:
        k = distance.argmin()
        region[k] = min(region[k, 0], -gap / 2), max(region[k, 1], gap / 2)
    return region
