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
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.criteria import most_allowed
from prosgpv.selection.neighbours import Neighbours, Units
from prosgpv.selection.refine import Q_FROM_EMPTY_START
from prosgpv.selection.term_tests import robust_tests
from prosgpv.variance import Variance
from prosgpv.variance.wald import normal_score, wald

# How many noise units may be expected to pass in each tail, and the largest one-sided level.
_EXPECTED_NOISE, _LARGEST_LEVEL = 0.2, 0.005
_SHORTLIST = 20  # of many columns, those with the largest scores
# Of each kind of move this many are tried, unless their predicted gain is under -_SLACK.
_TRIED, _SLACK = 3, 1.0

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


class _StepwiseSearch(Neighbours):
    """Tests and ranks the models around the current one."""

    def __init__(
        self,
        sample: StandardizedSample,
        family: Family,
        variance: Variance,
        terms: TermHierarchy | None,
        expected_noise: float,
    ):
        super().__init__(sample, family, variance, terms)
        self.critical = special.ndtri(min(expected_noise / len(self.units), _LARGEST_LEVEL)) ** 2
        # The test is the likelihood ratio where that holds: with model-based errors and one copy of
        # the data. With an estimated dispersion it is an F test.
        self.has_own_errors = not (variance.is_robust or sample.copies)
        self.by_wald = family.solver.least_squares or not self.has_own_errors
        self.margin = cache(self._margin)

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
        fit = self.fit(large)
        if not self.by_wald:
            scale = self.family.scale.dispersion(fit, fit.df)
            drop = self.fit(small).deviance - fit.deviance
            return normal_score(drop / scale, len(added), fit.df)
        at = fit.positions(large, added)
        (test,) = robust_tests(self.sample, self.family, large, fit, [fit.hypothesis(large, added)])
        if test is not None:
            return float(np.nan_to_num(test.score))  # what cannot be tested does not pass
        return normal_score(wald(fit.params[at], fit.cov[np.ix_(at, at)]), len(at), fit.df)

    def ranked_moves(self, model: Units) -> list[_Move]:
        """Return the most promising moves of each kind, the best first."""
        columns = self.columns(model)
        fit = self.fit(current := self.sample.independent(columns))
        if fit.exact:
            return []
        # A unit enters together with those that it contains.
        outside = [unit for unit in self._shortlist(current, fit).tolist() if unit not in model]
        entering = [self.with_contained(frozenset([unit])) for unit in outside]
        additions = [self.columns(units - model) for units in entering]
        leaving = [frozenset([unit]) for unit in self.droppable(model)]
        removals = [self.columns(units) for units in leaving]
        loss = self.approximate(current, fit, np.concatenate([columns, *additions]))
        losses, gains = loss.exchanges(columns, removals, additions)
        widths, freed = (np.array([len(own) for own in sets]) for sets in (additions, removals))

        # Each table has a row for dropping nothing and for each drop, and a column for each entry.
        lost = np.r_[0.0, self._margins(losses, freed)]
        has_room = widths <= most_allowed(self.sample) - len(current) + np.r_[0, freed][:, None]
        table = np.where(has_room, self._margins(gains, widths), -np.inf) - lost[:, None]
        best = np.argsort(-table, axis=1)[:, :_TRIED]
        table = np.take_along_axis(table, best, axis=1)
        # The predictions use the model's own variance, and a robust test can pass where that fails.
        add_slack = self.critical if self.variance.is_robust else _SLACK
        adds = [
            _Move(g, _NONE, entering[k] - model) for g, k in zip(table[0], best[0], strict=True)
        ]
        swaps = [
            _Move(table[1 + i, j], leaving[i], entering[k] - model)
            for i, j in np.argwhere(table[1:] > -_SLACK)
            if not leaving[i] & entering[k := best[1 + i, j]]
        ]

        # Wald's test of a drop needs only the current fit, so its gain need not be predicted.
        if not self.by_wald:
            dropping = -lost[1:]
        elif self.has_own_errors and len(current) == len(columns):  # the quadratic is the loss
            dropping = -self._margins(losses, freed, fit.df)
        else:
            dropping = np.array([self.gain(model - units, units, _NONE) for units in leaving])
        drops = [_Move(dropping[i], leaving[i], _NONE) for i in np.flatnonzero(dropping > -_SLACK)]
        moves = _best(adds, add_slack) + _best(drops, _SLACK) + _best(swaps, _SLACK)
        return sorted(moves, key=lambda move: -move.gain)

    def _margins(self, statistics: Array, widths: Array, df: float = np.inf) -> Array:
        """Return the margins of chi-squares, whose last axis is of units with so many columns."""
        squares = statistics.copy()
        for at in np.argwhere(
            np.broadcast_to((widths > 1) | (df < np.inf), squares.shape)
        ).tolist():
            squares[tuple(at)] = normal_score(squares[tuple(at)], widths[at[-1]], df) ** 2
        return squares - self.critical

    def _shortlist(self, current: Array, fit: Fit) -> Array:
        """Return the units worth ranking.

        Among many columns, those are the ones with the largest score statistics, which may be
        added, and the two most correlated with each current column, which may replace it.
        """
        if not self.needs_shortlist:
            return self.units
        statistic, correlation = self.promise(current, fit)
        strongest = np.argsort(-statistic)[:_SHORTLIST]
        closest = np.argsort(-np.abs(correlation), axis=1)[:, :2]
        return self.shortlist(np.append(strongest, closest))


def _best(moves: list[_Move], slack: float) -> list[_Move]:
    """Return the few moves with the largest predicted gains, if those are above `-slack`."""
    best = sorted(moves, key=lambda move: -move.gain)[:_TRIED]
    return [move for move in best if move.gain > -slack]
