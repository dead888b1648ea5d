"""The lines of outcomes along which selective intervals repeat the selection."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from prosgpv._errors import EstimationError
from prosgpv._progress import report
from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit
from prosgpv.families.newton import invert
from prosgpv.families.parts import SIGMA
from prosgpv.inference.selective.approximation import KnownVariance, approximate
from prosgpv.inference.selective.errors import selective_errors
from prosgpv.inference.selective.fixed_sandwich import FixedSandwich
from prosgpv.inference.selective.regions import find_region
from prosgpv.inference.selective.truncated import Truncation, error_bound
from prosgpv.options import Method
from prosgpv.sample.problem import SelectionInput
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.algorithm import Selection, select

# The moved outcomes' paths end where the observed criterion is this far above its minimum.
_FAR_ABOVE_MINIMUM = 60.0


def is_too_wide(family: Family, columns: int, nobs: int) -> bool:
    """Tell whether a likelihood has too few rows for its Gaussian approximation."""
    return family.scale is not SIGMA and columns > nobs / 2


def require_enough_rows(sample: StandardizedSample, family: Family) -> None:
    """Raise if the data is too wide for selective intervals."""
    if is_too_wide(family, len(sample.usable), sample.nobs):
        raise EstimationError(
            f"For family={family.name!r}, inference='selective' needs twice as many rows as "
            f"columns, and there are {sample.nobs:,} rows for {len(sample.usable):,} columns. Use "
            "inference='split'."
        )


def truncation(
    problem: SelectionInput,
    family: Family,
    method: Method,
    selection: Selection,
    fit: Fit,
    uncentring: Array,
    params: Array,
    dfs: Array | None,
) -> Truncation:
    """Find each coefficient's region, given the standardized `fit` and the original `params`.

    `dfs` holds their own degrees of freedom, if few groups may have information on some.
    """
    sample, first = selection.sample, int(family.has_intercept)
    # Each row of `contrasts` gives a coefficient in its original units from the standardized ones.
    units = sample.outcome.unit / np.r_[np.ones(first), sample.sd[selection.support.columns]]
    skip = len(units) - len(params)  # the intercept, if absorbed effects stand in for it
    contrasts = uncentring @ np.diag(units)[skip:]
    std_err, df = selective_errors(selection, family, fit, contrasts)
    if dfs is not None:
        std_err *= np.maximum(special.stdtrit(dfs, 0.975) / special.stdtrit(df, 0.975), 1)
    lines = Lines(problem, family, method, selection, fit, contrasts / std_err[:, None])
    columns, regions = len(sample.usable), []
    # A true value lies within K of the estimate, and only outcomes within K of that one count.
    limit = 2 * error_bound(0.05, columns)
    for k, z in enumerate(params / std_err):
        # Probe also where a slope's estimate is zero, since it is unlikely to be selected there.
        also = [-z] if k + skip >= first else []
        region = find_region(partial(lines.probe, k), limit, lines.speed[k], also)
        regions.append(_including_estimate(region))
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
        if family.scale is SIGMA:
            sample, self.family = selection.sample, family
        else:
            sample, self.family = approximate(selection, family), KnownVariance(family)
        real = FixedSandwich(selection, family)
        self.sample = replace(sample, largest=_largest_size(selection), real=real)

        # As a coefficient moves by one standard error, the slopes move by their regression on it,
        # and the outcome by the change in the fitted values.
        cov, first = fit.own_cov, int(family.has_intercept)
        variance = np.einsum("ij,ij->i", contrasts @ cov, contrasts)
        slopes = (contrasts @ cov / variance[:, None])[:, first:]
        self.directions = slopes @ sample.working.columns(self.support).T
        # The Mahalanobis length of the slopes' move is 1 for a slope. It is less for the intercept,
        # which partly moves the outcome's mean, and the selection does not see that.
        lengths = np.einsum("ij,ij->i", slopes @ invert(cov[first:, first:]), slopes)
        self.speed = np.sqrt(np.abs(lengths) * variance).round(6).clip(1e-3, 1)

        # For each coefficient, the columns that are in the model whenever it is.
        implied = list(self.support[:, None])
        if (terms := problem.hierarchy) is not None:
            implied = [np.intersect1d(terms.complete(column), self.support) for column in implied]
        self.implied = [no_columns()] * (len(contrasts) - len(implied)) + implied
        self.unmoved = self._select(self.sample)

    def _moved(self, shift: Array) -> StandardizedSample:
        """Return the sample with `shift` added to its outcome."""
        sample, outcome = self.sample, self.sample.outcome
        if self.family.scale is SIGMA:
            return sample.with_outcome(outcome.y + shift)
        # With a known variance, the outcome must keep its scale.
        moved = replace(outcome, y=outcome.y + shift)
        return replace(sample, working=replace(sample.working, outcome=moved))

    def _select(self, sample: StandardizedSample) -> tuple[Array, Any]:
        """Return the support, and as the selection's state the sets that led to it."""
        try:
            found = select(self.problem, self.family, self.method, sample)
        except EstimationError:  # a selection that fails equals no real support
            return np.array([-1]), None
        sets = found.candidates.columns, found.support.passed, found.support.columns
        return found.support.columns, tuple(columns.tobytes() for columns in sets)

    def probe(self, k: int, z: float) -> tuple[bool, Any]:
        """Tell if the model stays when the k-th estimate moves by `z` standard errors."""
        report(f"selective interval {k + 1} of {len(self.implied)}")
        support, state = self._select(self._moved(z * self.directions[k])) if z else self.unmoved
        # Even unmoved, an approximation may select other columns than the data did. Its own model,
        # with this coefficient in it, then counts as the same model too.
        same = self.support, np.union1d(self.unmoved[0], self.implied[k])
        return any(np.array_equal(support, model) for model in same), state


def _largest_size(selection: Selection) -> int | None:
    """Return a model size at which the moved outcomes' lasso paths can end, to save time."""
    path = selection.candidates.path
    if path is None or path.partial or not np.isfinite(path.criterion).any():
        return None
    near = np.flatnonzero(path.criterion <= path.criterion[path.best] + _FAR_ABOVE_MINIMUM)
    if near[-1] == len(path.criterion) - 1:
        return None
    return int(path.lasso.df[: near[-1] + 2].max())


def _including_estimate(region: Array) -> Array:
    """Stretch the nearest interval over 0, the estimate, which an approximation may leave out."""
    if not len(region):
        return np.array([[-np.inf, np.inf]])
    distance = np.maximum(region[:, 0], -region[:, 1])  # negative if the interval holds 0
    if (gap := distance.min()) > 0:
        k = distance.argmin()
        region[k] = min(region[k, 0], -gap / 2), max(region[k, 1], gap / 2)
    return region
