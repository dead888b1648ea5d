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
from prosgpv.families.base import Family, Fit
from prosgpv.families.newton import invert
from prosgpv.inference.approximation import KnownVariance, approximate
from prosgpv.inference.final import FinalModel
from prosgpv.inference.fixed_sandwich import FixedSandwich
from prosgpv.inference.regions import find_region
from prosgpv.inference.selective_errors import selective_errors
from prosgpv.inference.truncated import Truncation, bound
from prosgpv.options import Method
from prosgpv.sample.problem import SelectionInput
from prosgpv.selection.algorithm import Selection, select

# The moved outcomes' paths end where the observed criterion is this far above its minimum.
_OUT_OF_REACH = 60.0


def is_too_wide(family: Family, columns: int, nobs: int) -> bool:
    """Tell whether a likelihood has too few rows for its Gaussian approximation."""
    return not family.least_squares and columns > nobs / 2


def truncation(
    problem: SelectionInput,
    family: Family,
    method: Method,
    selection: Selection,
    fit: Fit,
    final: FinalModel,
) -> Truncation:
    """Find each coefficient's region. `fit` is the final model on the standardized scale."""
    sample, first = selection.sample, int(family.has_intercept)
    if is_too_wide(family, len(sample.usable), sample.nobs):
        raise ValueError(
            f"For family={family.name!r}, inference='selective' needs twice as many rows as "
            "columns, or its approximation is untried. Use inference='split'."
        )
    units = sample.rows.outcome.unit / np.r_[np.ones(first), sample.sd[final.columns]]
    contrasts = final.uncentring() * units
    std_err, df = selective_errors(selection, family, fit, contrasts)
    lines = Lines(problem, family, method, selection, fit, contrasts / std_err[:, None])
    columns, regions = len(sample.usable), []
    for k, z in enumerate(final.params / std_err):
        reach, zero = 2 * bound(0.05, columns), [-z] if k >= first else []
        region = find_region(partial(lines.probe, k), reach, lines.speed[k], zero)
        regions.append(_reaching_zero(region))
    return Truncation(regions, std_err, df, columns)


class Lines:
    """For each coefficient, the line of outcomes, and the selection along it.

    Each row of `contrasts` gives a coefficient, in its standard errors, from the fit's.
    """

    def __init__(
        self,
        problem: SelectionInput,
        family: Family,
        method: Method,
        selection: Selection,
        fit: Fit,
        contrasts: Array,
    ):
        self.problem, self.method, self.support = problem, method, selection.support.columns
        self.linear, first = family.least_squares, int(family.has_intercept)
        sample = selection.sample if self.linear else approximate(selection, family)
        original = FixedSandwich(selection, family, method.covariance)
        self.sample = replace(sample, largest=_largest(selection), original=original)
        self.family = family if self.linear else KnownVariance(family)

        # As a coefficient moves by one standard error, the slopes move by their regression on it.
        cov = fit.own_cov
        variance = np.einsum("ij,ij->i", contrasts @ cov, contrasts)
        slopes = (contrasts @ cov / variance[:, None])[:, first:]
        self.directions = slopes @ sample.rows.columns(self.support).T
        lengths = np.einsum("ij,ij->i", slopes @ invert(cov[first:, first:]), slopes)
        self.speed = np.sqrt(np.abs(lengths) * variance).round(6).clip(1e-3, 1)

        own = list(self.support[:, None])
        if (terms := problem.hierarchy) is not None:
            own = [np.intersect1d(terms.complete(column), self.support) for column in own]
        self.own = [self.support[:0]] * first + own
        self.at_the_data = self._selection(None)

    def _selection(self, shift: Array | None) -> tuple[Array, Any]:
        """Return the support for a shifted outcome, and the sets that led to it."""
        sample, outcome = self.sample, self.sample.rows.outcome
        if shift is not None and self.linear:
            sample = sample.with_outcome(outcome.y + shift)
        elif shift is not None:
            moved = replace(outcome, y=outcome.y + shift)
            sample = replace(sample, rows=replace(sample.rows, outcome=moved))
        try:
            found = select(self.problem, self.family, self.method, sample)
        except ValueError:  # no model at all is not the same model
            return np.array([-1]), None
        sets = found.candidates.columns, found.support.passed, found.support.columns
        return sets[-1], tuple(columns.tobytes() for columns in sets)

    def probe(self, k: int, z: float) -> tuple[bool, Any]:
        """Tell if the model stays when the k-th estimate moves by `z` standard errors."""
        report(f"selective interval {k + 1} of {len(self.own)}")
        support, state = self._selection(z * self.directions[k]) if z else self.at_the_data
        # Where an approximation itself differs about other columns, its view of them counts too.
        same = self.support, np.union1d(self.at_the_data[0], self.own[k])
        return any(np.array_equal(support, model) for model in same), state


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
