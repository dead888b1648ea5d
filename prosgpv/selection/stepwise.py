"""`refine=True` for any family, covariance or kind of term. This is our extension, not the paper's.

A *unit* is what enters or leaves the model: a column, or a whole term. Its *margin* is `z**2 - c`,
where z is the normal score of its test and c is the square of the critical value, at the one-sided
level `min(0.2 / units, 0.005)`. The search adds a unit whose margin is positive, drops one whose
margin is negative, or swaps one for another with a larger margin, until no such move is left.

Refits are slow, so moves are first ranked on the quadratic approximation of the deviance at the
current fit. The best few are then tried by refitting.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.sample.problem import TermHierarchy
from prosgpv.sample.quadratic import QuadraticLoss, pad_with_zeros
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.criteria import most_allowed
from prosgpv.selection.refine import Q_FROM_EMPTY_START
from prosgpv.selection.refit import refit
from prosgpv.selection.term_tests import robust_tests
from prosgpv.variance import Variance
from prosgpv.variance.wald import normal_score, wald

# How many noise units may be expected to pass in each tail, and the largest one-sided level.
_EXPECTED_NOISE, _LARGEST_LEVEL = 0.2, 0.005
# With more columns than this, only a shortlist of units is ranked.
_ALL_COLUMNS, _SHORTLIST = 60, 20
# Of each kind of move this many are tried, unless their predicted gain is under -_SLACK.
_TRIED, _SLACK = 3, 1.0

Units = frozenset[int]
_NONE: Units = frozenset()


class _Move(NamedTuple):
    """An addition, a drop or a swap, and the gain in margin that is predicted for it."""

    gain: float
    dropped: Units
    added: Units


def refine_stepwise(
    sample: StandardizedSample,
    family: Family,
    variance: Variance,
    start: Array,
    terms: TermHierarchy | None,
    known: tuple[Array, Fit],
) -> Array:
    """Return the columns at which no move gains. `known` is some columns and their fit."""
    expected_noise = _EXPECTED_NOISE
    if variance.has_own_df and len(start) == len(sample.kept):
        expected_noise = Q_FROM_EMPTY_START  # as in a linear model of independent rows
    search = _StepwiseSearch(sample, family, variance, terms, expected_noise)
    search.fits[known[0].tobytes()] = known[1]
    model = search.with_contained(frozenset(search.unit_of[start].tolist()))
    visited = {model}  # margins are not differences of one objective, so moves could cycle
    while True:
        for _, dropped, added in search.ranked_moves(model):
            base = model - dropped
            if base | added not in visited and search.gain(base, dropped, added) > 1e-6:
                model = base | added
                visited.add(model)
                break
        else:
            return search.columns(model)


class _StepwiseSearch:
    """Fits, tests and ranks the models around the current one, and remembers what it has found."""

    def __init__(
        self,
        sample: StandardizedSample,
        family: Family,
        variance: Variance,
        terms: TermHierarchy | None,
        expected_noise: float,
    ):
        self.sample, self.family, self.variance, self.terms = sample, family, variance, terms
        self.unit_of = np.arange(len(sample.sd)) if terms is None else terms.term_of
        self.units = np.unique(self.unit_of[sample.usable])
        self.kept = frozenset(self.unit_of[sample.kept].tolist())
        self.critical = special.ndtri(min(expected_noise / len(self.units), _LARGEST_LEVEL)) ** 2
        # The test is the likelihood ratio where that holds: with model-based errors and one copy of
        # the data. With an estimated dispersion it is an F test.
        self.is_quadratic = family.solver.least_squares  # Wald's test is then the same one
        self.by_wald = variance.is_robust or self.is_quadratic or bool(sample.copies)
        self.fits: dict[bytes, Fit] = {}
        self.guess: QuadraticLoss | None = None  # from which refits start
        self.columns = cache(self._columns)
        self.with_contained = cache(self._with_contained)
        self.margin = cache(self._margin)

    def _columns(self, units: Units) -> Array:
        if self.terms is None:
            return np.array(sorted(units), dtype=np.intp)
        return np.intersect1d(self.terms.columns(list(units)), self.sample.usable)

    def _with_contained(self, units: Units) -> Units:
        """Add the lower-order terms of any interactions."""
        if self.terms is None or not len(self.terms.contained):
            return units
        closure = self.terms.closure(np.array(list(units), dtype=np.intp))
        return frozenset(np.intersect1d(closure, self.units).tolist())

    def _fit(self, columns: Array) -> Fit:
        if (key := columns.tobytes()) not in self.fits:
            self.fits[key] = refit(self.sample, self.family, columns, self.variance, self.guess)
        return self.fits[key]

    def gain(self, base: Units, dropped: Units, added: Units) -> float:
        """Return the margin of `added` less that of `dropped`, each as an addition to `base`."""
        try:
            return self.margin(base, added) - self.margin(base, dropped)
        except EstimationError:  # the errors are undefined for that model
            return -np.inf

    def _margin(self, base: Units, units: Units) -> float:
        if not units:
            return 0.0
        small = self.sample.independent(self.columns(base))
        large = self.sample.independent(np.union1d(small, self.columns(units)), small)
        return self._normal_score(small, large) ** 2 - self.critical

    def _normal_score(self, small: Array, large: Array) -> float:
        """Test the model of the `small` set of columns against that of the `large` one."""
        added = large[~np.isin(large, small)]
        if not len(added):
            return 0.0
        fit = self._fit(large)
        if not self.by_wald:
            scale = self.family.scale.dispersion(fit, fit.df)
            drop = self._fit(small).deviance - fit.deviance
            return normal_score(drop / scale, len(added), fit.df)
        at = fit.positions(large, added)
        (test,) = robust_tests(self.sample, self.family, large, fit, [fit.hypothesis(large, added)])
        if test is not None:
            return float(np.nan_to_num(test.score))  # what cannot be tested does not pass
        return normal_score(wald(fit.params[at], fit.cov[np.ix_(at, at)]), len(at), fit.df)

    def ranked_moves(self, model: Units) -> list[_Move]:
        """Return the most promising moves of each kind, the best first."""
        current = self.sample.independent(self.columns(model))
        fit = self._fit(current)
        if fit.exact:
            return []
        # A unit enters together with those that it contains.
        outside = [unit for unit in self._shortlist(current, fit).tolist() if unit not in model]
        entering = [self.with_contained(frozenset([unit])) for unit in outside]
        additions = [self.columns(units - model) for units in entering]
        loss = self._approximate(current, fit, np.concatenate([self.columns(model), *additions]))
        # A guess is of no use to least squares, which takes no steps.
        self.guess = loss if fit.converged and not self.is_quadratic else None
        widths = np.array([len(columns) for columns in additions])
        room = most_allowed(self.sample) - len(current)

        def best_entries(dropped: Units, margins: Array, lost: float) -> list[_Move]:
            has_room = widths <= room + len(self.columns(dropped))
            best = np.argsort(-np.where(has_room, margins, -np.inf))[:_TRIED]
            return [
                _Move(margins[k] - lost, dropped, entering[k] - model)
                for k in best
                if has_room[k] and not dropped & entering[k]
            ]

        adds: list[_Move] = []
        drops: list[_Move] = []
        swaps: list[_Move] = []
        if additions:
            adds = best_entries(_NONE, self._predicted_margins(loss, model, additions), 0.0)
        for unit in self._droppable(model):
            dropped = frozenset([unit])
            base = model - dropped
            margins = self._predicted_margins(loss, base, [*additions, self.columns(dropped)])
            lost = margins[-1]
            # Wald's test of a drop needs only the current fit, so its gain need not be predicted.
            gain = self.gain(base, dropped, _NONE) if self.by_wald else -lost
            drops.append(_Move(gain, dropped, _NONE))
            swaps += best_entries(dropped, margins[:-1], lost)

        # The predictions use the model's own variance, and a robust test can pass where that fails.
        add_slack = self.critical if self.variance.is_robust else _SLACK
        moves = _best(adds, add_slack) + _best(drops, _SLACK) + _best(swaps, _SLACK)
        return sorted(moves, key=lambda move: -move.gain)

    def _droppable(self, model: Units) -> list[int]:
        """Return the units that are neither kept nor contained in an interaction of the model."""
        contained = (self.with_contained(frozenset([unit])) - {unit} for unit in model)
        return sorted(model.difference(self.kept, *contained))

    def _approximate(self, current: Array, fit: Fit, columns: Array) -> QuadraticLoss:
        """Expand the deviance in some columns at the current fit, on the scale of a chi-square."""
        sample, family, columns = self.sample, self.family, np.unique(columns)
        params = pad_with_zeros(fit.params, current, columns)
        loss = QuadraticLoss.at(sample.data(columns, family), family, columns, params, fit.nuisance)
        is_residual = np.isfinite(fit.df) and not self.variance.has_own_df
        df = fit.df if is_residual else sample.residual_df(0)
        scale = family.scale.dispersion(fit, df)
        return loss.over(scale)

    def _predicted_margins(self, loss: QuadraticLoss, base: Units, additions: list[Array]) -> Array:
        """Return the margin of each set of columns as an addition to `base`, by a score test."""
        squares = loss.gains(self.columns(base), additions)
        for k, columns in enumerate(additions):
            if len(columns) > 1:
                squares[k] = normal_score(squares[k], len(columns)) ** 2
        return squares - self.critical

    def _shortlist(self, current: Array, fit: Fit) -> Array:
        """Return the units worth ranking.

        Among many columns, those are the ones with the largest score statistics, which may be
        added, and the two most correlated with each current column, which may replace it.
        """
        sample, family = self.sample, self.family.given(fit.nuisance)
        # Joint selection must not depend on a factor's coding, as one column's score does.
        joint_factors = self.terms is not None and len(self.terms.cells)
        if len(sample.usable) <= _ALL_COLUMNS or sample.is_partitioned or joint_factors:
            return self.units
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
        correlation = np.abs(r.T @ in_model) * is_new
        strongest = np.argsort(-statistic)[:_SHORTLIST]
        closest = np.argsort(-correlation, axis=1)[:, :2]
        return np.unique(self.unit_of[sample.usable[np.append(strongest, closest)]])


def _best(moves: list[_Move], slack: float) -> list[_Move]:
    """Return the few moves with the largest predicted gains, if those are above `-slack`."""
    best = sorted(moves, key=lambda move: -move.gain)[:_TRIED]
    return [move for move in best if move.gain > -slack]
