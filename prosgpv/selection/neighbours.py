"""The models around a given one: with a unit added, dropped, or swapped for another.

A *unit* is a column or, if terms are given, a whole term. Refinement and `substitutes()` both look
through such models. Refits are slow, so both first rank them on a quadratic approximation.
"""

from functools import cache

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit
from prosgpv.sample.problem import TermHierarchy
from prosgpv.sample.quadratic import QuadraticLoss, pad_with_zeros
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.refit import refit
from prosgpv.variance import Variance

Units = frozenset[int]
_ALL_COLUMNS, _ALL_BESIDE_FACTORS = 60, 1000


class Neighbours:
    """Turns sets of units into columns, and fits them. It remembers what it has found."""

    def __init__(
        self,
        sample: StandardizedSample,
        family: Family,
        variance: Variance,
        terms: TermHierarchy | None,
    ):
        self.sample, self.family, self.variance, self.terms = sample, family, variance, terms
        self.unit_of = np.arange(len(sample.sd)) if terms is None else terms.term_of
        self._usable_units = self.unit_of[sample.usable]
        self.units = np.flatnonzero(np.bincount(self._usable_units))
        self.kept = frozenset(self.unit_of[sample.kept].tolist())
        # Joint selection must not depend on a factor's coding, as one column's score does.
        self.factors = no_columns() if terms is None else np.intersect1d(terms.cells, self.units)
        self.fits: dict[bytes, Fit] = {}
        self.guess: QuadraticLoss | None = None  # from which refits start
        self.columns = cache(self._columns)
        self.with_contained = cache(self._with_contained)

    def _columns(self, units: Units) -> Array:
        if self.terms is None:
            return np.array(sorted(units), dtype=np.intp)
        is_in = np.zeros(self.unit_of.max() + 1, dtype=bool)  # some terms have no columns
        is_in[list(units)] = True
        return self.sample.usable[is_in[self._usable_units]]

    def _with_contained(self, units: Units) -> Units:
        """Add the lower-order terms of any interactions."""
        if self.terms is None or not len(self.terms.contained):
            return units
        closure = self.terms.closure(np.array(list(units), dtype=np.intp))
        return frozenset(np.intersect1d(closure, self.units).tolist())

    def droppable(self, model: Units) -> list[int]:
        """Return the units that are neither kept nor contained in an interaction of the model."""
        if self.terms is None or not len(self.terms.contained):
            return sorted(model - self.kept)
        contained = (self.with_contained(frozenset([unit])) - {unit} for unit in model)
        return sorted(model.difference(self.kept, *contained))

    def fit(self, columns: Array) -> Fit:
        """Fit some independent columns."""
        if (key := columns.tobytes()) not in self.fits:
            self.fits[key] = refit(self.sample, self.family, columns, self.variance, self.guess)
        return self.fits[key]

    def approximate(self, current: Array, fit: Fit, columns: Array) -> QuadraticLoss:
        """Expand the deviance in some columns at the current fit, on the scale of a chi-square.

        Later refits start from that approximation.
        """
        sample, family, columns = self.sample, self.family, np.unique(columns)
        params = pad_with_zeros(fit.params, current, columns)
        loss = QuadraticLoss.at(sample.data(columns, family), family, columns, params, fit.nuisance)
        is_residual = np.isfinite(fit.df) and not self.variance.has_own_df
        df = fit.df if is_residual else sample.residual_df(0)
        loss = loss.over(family.scale.dispersion(fit, df))
        # A guess is of no use to least squares, which takes no steps.
        self.guess = loss if fit.converged and not family.solver.least_squares else None
        return loss

    @property
    def needs_shortlist(self) -> bool:
        """Whether there are too many columns to approximate the loss in all of them."""
        most = _ALL_BESIDE_FACTORS if len(self.factors) else _ALL_COLUMNS
        return len(self.sample.usable) > most and not self.sample.is_partitioned

    def shortlist(self, positions: Array) -> Array:
        """Return the units of some usable columns, and the `factors`."""
        return np.union1d(self._usable_units[positions], self.factors)

    def promise(self, current: Array, fit: Fit) -> tuple[Array, Array]:
        """Return a rough score statistic for adding each usable column, and their correlations.

        The correlations have a row for each current column. Both are 0 for what the model spans.
        """
        sample, family = self.sample, self.family.given(fit.nuisance)
        rows, outcome, root_weights = sample.working, sample.outcome, sample.root_weights
        X = rows.block(current, family).X
        score = family.score(outcome.shift(X @ fit.params)[:, None], outcome)
        q, r = np.linalg.qr(root_weights * X[:, X.shape[1] - len(current) :])
        products = rows.products(np.hstack([root_weights * q, score - score.mean()]).T)
        in_model, gradient = products[:-1, sample.usable], products[-1, sample.usable]
        # The share of a column's variance that the model leaves stands in for its information.
        unexplained = 1 - np.sum(in_model**2, axis=0)
        is_new = unexplained > 1e-9
        statistic = np.where(is_new, gradient**2 / np.maximum(unexplained, 1e-9), 0)
        if sample.informative is not None:
            statistic /= sample.informative[sample.usable] ** 2
        return statistic, r.T @ in_model * is_new
