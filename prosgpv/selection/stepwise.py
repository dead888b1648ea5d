"""Refinement for any family, covariance or kind of term. This is our extension, not the paper's.

A unit, a column or a whole term, earns its place when its test passes a fixed level. Moves are
ranked on the quadratic approximation at the current fit, and each is confirmed by refits.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Covariance, Family, Fit
from prosgpv.sample.problem import TermHierarchy
from prosgpv.sample.quadratic import QuadraticLoss, pad_with_zeros
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.criteria import most_allowed
from prosgpv.selection.refit import refit
from prosgpv.selection.robust_test import robust_tests
from prosgpv.selection.wald import normal_score, wald

# A test passes at the one-sided level min(_ALLOWANCE / units, _LOOSEST_TAIL).
_ALLOWANCE, _LOOSEST_TAIL = 0.2, 0.005
# With more columns than this, only a shortlist of units is ranked.
_ALL_COLUMNS, _SHORTLIST = 60, 20
# Of each kind of move this many are tried, if they come within _SLACK of paying.
_TRIED, _SLACK = 3, 1.0

Units = frozenset[int]
_Move = tuple[float, int | None, Units]  # what it should gain, the unit out, the units in


def search(
    sample: StandardizedSample,
    family: Family,
    covariance: Covariance,
    start: Array,
    terms: TermHierarchy | None,
    known: tuple[Array, Fit],
) -> Array:
    """Add, drop and swap units until no move pays. `known` is a fit that was made already."""
    walk = _StepwiseSearch(sample, family, covariance, terms)
    walk.fits[known[0].tobytes()] = known[1]
    model = walk.needed(frozenset(walk.unit_of[start].tolist()))
    seen = {model}
    while True:
        for _, out, into in walk.ranked(model):
            base = model - {out}
            if base | into not in seen and walk.gain(base, out, into) > 1e-6:
                seen.add(model := base | into)
                break
        else:
            return walk.columns(model)


class _StepwiseSearch:
    """The models around the current one."""

    def __init__(
        self,
        sample: StandardizedSample,
        family: Family,
        covariance: Covariance,
        terms: TermHierarchy | None,
    ):
        self.sample, self.family, self.covariance, self.terms = sample, family, covariance, terms
        self.unit_of = np.arange(len(sample.sd)) if terms is None else terms.term_of
        self.units = np.unique(self.unit_of[sample.usable])
        self.kept = frozenset(self.unit_of[sample.kept].tolist())
        self.bar = special.ndtri(min(_ALLOWANCE / len(self.units), _LOOSEST_TAIL)) ** 2
        # Likelihood ratios hold only for the model's own variance, and for one copy of the data.
        robust = covariance.kind != "nonrobust"
        self.by_wald = robust or family.least_squares or bool(sample.copies)
        self.fits: dict[bytes, Fit] = {}
        self.loss: QuadraticLoss | None = None
        self.columns, self.needed = cache(self._columns), cache(self._needed)
        self.margin = cache(self._margin)

    def _columns(self, units: Units) -> Array:
        if self.terms is None:
            return np.array(sorted(units), dtype=np.intp)
        return np.intersect1d(self.terms.columns(list(units)), self.sample.usable)

    def _needed(self, units: Units) -> Units:
        if self.terms is None or not len(self.terms.contained):
            return units
        closure = self.terms.closure(np.array(list(units), dtype=np.intp))
        return frozenset(np.intersect1d(closure, self.units).tolist())

    def _fit(self, columns: Array) -> Fit:
        if (key := columns.tobytes()) not in self.fits:
            guess = None if self.family.least_squares else self.loss
            self.fits[key] = refit(self.sample, self.family, columns, self.covariance, guess)
        return self.fits[key]

    def gain(self, base: Units, out: int | None, into: Units) -> float:
        """Return how much better `into` earns its place beside `base` than `out` does."""
        try:
            leaving = frozenset([] if out is None else [out])
            return self.margin(base, into) - self.margin(base, leaving)
        except ValueError:  # the covariance is undefined for that model
            return -np.inf

    def _margin(self, base: Units, units: Units) -> float:
        if not units:
            return 0.0
        small = self.sample.independent(self.columns(base))
        large = self.sample.independent(np.union1d(small, self.columns(units)), small)
        added = np.flatnonzero(~np.isin(large, small))
        if not len(added):
            return -self.bar
        fit = self._fit(large)
        if not self.by_wald:
            ratio = self._fit(small).deviance - fit.deviance
            return normal_score(ratio, len(added)) ** 2 - self.bar
        at = added + len(fit.params) - len(large)
        (test,) = robust_tests(self.sample, self.family, large, fit, [np.eye(len(fit.params))[at]])
        if test is not None:
            return float(np.nan_to_num(test.score)) ** 2 - self.bar
        statistic = wald(fit.params[at], fit.cov[np.ix_(at, at)])
        return normal_score(statistic, len(at), fit.df) ** 2 - self.bar

    def ranked(self, model: Units) -> list[_Move]:
        """Return the most promising moves of each kind, the best first."""
        sample, family = self.sample, self.family
        current = sample.independent(self.columns(model))
        fit = self._fit(current)
        if fit.exact:
            return []
        outside = [u for u in self._shortlist(current, fit).tolist() if u not in model]
        bundles = [self.needed(frozenset([unit])) for unit in outside]
        additions = [self.columns(bundle - model) for bundle in bundles]
        columns = np.unique(np.concatenate([self.columns(model), *additions]))
        params = pad_with_zeros(fit.params, current, columns)
        loss = QuadraticLoss.at(sample.data(columns, family), family, columns, params, fit.nuisance)
        if family.estimates_sigma:
            scale = fit.df / fit.deviance if np.isfinite(fit.df) else sample.nobs / fit.deviance
            loss = replace(loss, score=loss.score * scale, information=loss.information * scale)
        self.loss = loss if fit.converged else None

        held = {unit for other in model for unit in self.needed(frozenset([other])) - {other}}
        widths, room = np.array(list(map(len, additions))), most_allowed(sample) - len(current)
        adds: list[_Move] = []
        drops: list[_Move] = []
        swaps: list[_Move] = []
        for out in (None, *sorted(model - self.kept - held)):
            leaving = [] if out is None else [self.columns(frozenset([out]))]
            if not (tested := additions + leaving):
                continue
            gains = loss.gains(self.columns(model - {out}), tested)
            for k in np.flatnonzero(np.append(widths, list(map(len, leaving))) > 1):
                gains[k] = normal_score(gains[k], len(tested[k])) ** 2
            margins = gains - self.bar
            lost = margins[-1] if leaving else 0.0
            if leaving:
                exact = self.gain(model - {out}, out, frozenset()) if self.by_wald else -lost
                drops.append((exact, out, frozenset[int]()))
            fitting = widths <= room + sum(map(len, leaving))
            for k in np.argsort(-np.where(fitting, margins[: len(widths)], -np.inf))[:_TRIED]:
                if fitting[k] and out not in bundles[k]:
                    move = margins[k] - lost, out, bundles[k] - model
                    (swaps if leaving else adds).append(move)
        moves: list[_Move] = []
        for kind in (adds, drops, swaps):
            # A robust test can pass where the model's own does not.
            slack = self.bar if kind is adds and self.covariance.kind != "nonrobust" else _SLACK
            moves += [m for m in sorted(kind, key=lambda m: -m[0])[:_TRIED] if m[0] > -slack]
        return sorted(moves, key=lambda move: -move[0])

    def _shortlist(self, current: Array, fit: Fit) -> Array:
        """Return the units that pull hardest on the model, and those most like its columns."""
        sample, family = self.sample, self.family.given(fit.nuisance)
        coded = self.terms is not None and len(self.terms.cells)  # a column's pull needs a coding
        if len(sample.usable) <= _ALL_COLUMNS or sample.remote or coded:
            return self.units
        rows, outcome = sample.rows, sample.rows.outcome
        X = rows.block(current, family).X
        score = family.score(outcome.shift(X @ fit.params)[:, None], outcome)
        root = sample.unit_weights
        q, r = np.linalg.qr(root * X[:, X.shape[1] - len(current) :])
        products = rows.products(np.hstack([root * q, score - score.mean()]).T)[:, sample.usable]
        free = 1 - np.sum(products[:-1] ** 2, axis=0)
        strength = np.where(free > 1e-9, products[-1] ** 2 / np.maximum(free, 1e-9), 0)
        likeness = np.abs(r.T @ products[:-1]) * (free > 1e-9)
        picked = np.append(np.argsort(-strength)[:_SHORTLIST], np.argsort(-likeness, axis=1)[:, :2])
        return np.unique(self.unit_of[sample.usable[picked]])
