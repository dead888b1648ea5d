"""Which other columns, or whole terms, would do about as well as a selected one.

Take the unit out of the model, and put each other unit in its place. Weight each of those models,
and the selected one, by its likelihood `exp(-deviance / 2)`. The fewest units that hold a given
share of the weight are a credible set of SuSiE (Wang, Sarkar, Carbonetto and Stephens 2020), given
the rest of the model.

That weight is proportional to `exp(z**2 / 2)`, where z is the normal score of the unit's
likelihood ratio test. In this form it also serves terms of several columns, whose deviance falls
more by chance.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.newton import invert
from prosgpv.families.parts import SIGMA
from prosgpv.options import Method
from prosgpv.sample.problem import SelectionInput
from prosgpv.selection.algorithm import prepare
from prosgpv.selection.neighbours import Neighbours, Units
from prosgpv.selection.refit import refit
from prosgpv.variance import MODEL_BASED
from prosgpv.variance.wald import normal_score

# Of many columns, those compete that have the best scores, or the best of those that are so
# correlated with the selected one. A rough score picks the columns that get an exact one. It weighs
# all rows alike, so near separation the best column can be far down its list.
_BEST, _CORRELATED, _SCORED = 60, 0.5, 400
# Refits go in the order of the scores, until so many in a row have fallen so far short in z**2.
_IN_A_ROW, _FAR_SHORT = 5, 30.0


class Substitute(NamedTuple):
    """A member of a selected unit's set. A unit is the position of a column, or of a term."""

    selected: int
    substitute: int
    weight: float
    correlation: float


def find_substitutes(
    problem: SelectionInput, family: Family, method: Method, support: Array, level: float
) -> Iterator[Substitute]:
    """Yield the set of each unit of the `support`, from the heaviest member."""
    search = _Search(problem, family, method, support)
    free = search.droppable(search.model)
    for unit in sorted(search.model):
        squares = search.squared_scores(unit) if unit in free else {unit: 0.0}
        units, values = list(squares), np.array(list(squares.values()))
        weights = np.exp((values - values.max()) / 2)
        weights /= weights.sum()
        order = np.argsort(-weights.round(9), kind="stable")
        last = order[np.searchsorted(np.cumsum(weights[order])[:-1], level)]
        for k in order:
            if weights[k] > weights[last] * (1 - 1e-4) or units[k] == unit:  # with any ties
                yield Substitute(unit, units[k], weights[k], search.correlation(unit, units[k]))


class _Search(Neighbours):
    """The models in which one unit of the selected one is replaced."""

    def __init__(self, problem: SelectionInput, family: Family, method: Method, support: Array):
        sample = prepare(problem, family, method)
        if len(sample.aliased):  # which the selection set aside, for being perfect substitutes
            usable = np.union1d(sample.usable, sample.aliased)
            sample = replace(sample, usable=usable, full_rank=False)
        super().__init__(sample, family, MODEL_BASED, problem.hierarchy)
        self.model = frozenset(self.unit_of[support].tolist())
        self.support = sample.independent(support)
        self.selected_fit = refit(sample, family, self.support, method.variance)

    def squared_scores(self, unit: int) -> dict[int, float]:
        """Return z**2 for a unit, and for each that could do nearly as well in its place."""
        base = self.model - {unit}
        rest = self.sample.independent(self.columns(base))
        self.guess = None
        without, inflation = self.fit(rest), self._inflation(unit)
        rivals, close = self._rivals(unit, rest, without)
        entering = [self.with_contained(frozenset([k])) - base for k in (unit, *rivals)]
        additions = [self.columns(units) for units in entering]
        loss = self.approximate(rest, without, np.concatenate([rest, *additions]))
        gains = loss.gains(rest, additions)
        scores = [normal_score(gain, len(own)) for gain, own in zip(gains, additions, strict=True)]

        def square(units: Units) -> float | None:
            columns = self.sample.independent(np.union1d(rest, self.columns(units)), rest)
            if not len(rest) < len(columns) <= self.sample.room:
                return None
            try:
                drop = self._drop(without, self.fit(columns))
            except EstimationError:  # as when it is aliased in one imputed copy
                return None
            return normal_score(drop / inflation, len(columns) - len(rest)) ** 2

        found, short = {unit: square(entering[0]) or 0.0}, 0
        for rank, k in enumerate(np.argsort(scores[1:])[::-1]):
            if rank >= _BEST and rivals[k] not in close:
                continue
            if (value := square(entering[1 + k])) is not None:
                found[rivals[k]] = value
                short = short + 1 if value < max(found.values()) - _FAR_SHORT else 0
                if short == _IN_A_ROW:
                    break
        return found

    def _drop(self, without: Fit, fit: Fit) -> float:
        """Return the fall in the deviance, on the scale of a chi-square."""
        scale = self.family.scale
        if scale is not SIGMA:
            return (without.deviance - fit.deviance) / scale.dispersion(self.selected_fit, np.inf)
        least = 1e-13 * without.deviance + 1e-300  # a smaller RSS is rounding error
        return self.sample.free * np.log(max(without.deviance, least) / max(fit.deviance, least))

    def _inflation(self, unit: int) -> float:
        """Return its design effect, under robust errors or imputation (Rao and Scott 1984)."""
        fit = self.selected_fit
        at = fit.positions(self.support, self.support[self.unit_of[self.support] == unit])
        if fit.model_cov is None or fit.exact or not (fit.converged and len(at)):
            return 1.0
        block = np.ix_(at, at)
        return float(np.trace(invert(fit.model_cov[block]) @ fit.cov[block])) / len(at) or 1.0

    def _rivals(self, unit: int, rest: Array, without: Fit) -> tuple[list[int], set[int]]:
        """Return the units to score, and those of them that compete whatever their score."""
        if not self.needs_shortlist:
            return [k for k in self.units.tolist() if k not in self.model], set(self.units.tolist())
        sample, own = self.sample, self.columns(frozenset([unit]))
        order = np.argsort(-self.promise(rest, without)[0], kind="stable")
        weighted = sample.root_weights**2 * sample.working.columns(own)
        correlations = np.abs(sample.working.products(weighted.T)[:, sample.usable]).max(axis=0)
        close = order[correlations[order] > _CORRELATED][:_SCORED]
        scored = self.shortlist(np.append(order[:_SCORED], close)).tolist()
        return [k for k in scored if k not in self.model], set(self.shortlist(close).tolist())

    def correlation(self, first: int, second: int) -> float:
        """Return that of two columns or, for wider terms, their largest canonical correlation."""
        if first == second:
            return 1.0
        sample = self.sample.unwhitened or self.sample
        a, b = (
            sample.root_weights * sample.working.columns(self.columns(frozenset([unit])))
            for unit in (first, second)
        )
        if a.shape[1] == b.shape[1] == 1:
            return float(np.clip(np.sum(a * b) / np.linalg.norm(a) / np.linalg.norm(b), -1, 1))
        return float(np.cos(linalg.subspace_angles(a, b).min()))
