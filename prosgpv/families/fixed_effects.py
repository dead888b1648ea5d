"""Weighted least squares on the indicators of one or more factors, which are never built.

The factor with the most levels is eliminated exactly, by its groups' weighted means. What is left
is a system in the other factors' levels, the Schur complement (Abowd, Creecy and Kramarz 2002):

    S = D2' W D2 - C' inv(D1' W D1) C,    C = D1' W D2

With few such levels, as years are beside units, it is solved directly. Otherwise it is solved by
conjugate gradients, whose steps work on the levels and not on the rows.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array

# The most levels, beside the largest factor's, that are solved directly, and ranked exactly.
_DIRECT, _EXACT_RANK = 500, 3000
_SINGULAR = 1e-10  # an eigenvalue of S, with its diagonal scaled by the levels' weights


class FixedEffects:
    """`codes` has a column for each factor. A level need not occur, and its effect is then 0."""

    def __init__(self, codes: Array, weights: Array):
        self.codes, self.weights = [np.ascontiguousarray(c, np.intp) for c in codes.T], weights
        self.totals = [np.bincount(own, weights) for own in self.codes]
        self.largest = int(np.argmax([np.count_nonzero(total) for total in self.totals]))
        self.others = [k for k in range(len(self.codes)) if k != self.largest]
        self.inverse = _inverse(self.totals[self.largest])

    def effects(self, values: Array) -> list[Array]:
        """Return each factor's effects in the regression of `values`: one solution of many."""
        first = self.codes[self.largest]
        means = np.bincount(first, self.weights * values) * self.inverse
        if not self.others:
            return [means]
        left = self.weights * (values - means[first])
        sums = np.concatenate([np.bincount(self.codes[k], left) for k in self.others])
        rest = self._solve(sums, float(np.sqrt(np.abs(left @ (values - means[first])))))
        ends = np.cumsum([len(self.totals[k]) for k in self.others])
        found = np.split(rest, ends[:-1])
        found.insert(self.largest, means - self.inverse * (self._crossed[0] @ rest))
        return found

    def within(self, values: Array) -> Array:
        """Return the residuals of a column, or of each column of a matrix."""
        if values.ndim == 2:
            residuals = np.empty(values.shape, order="F")
            for j, column in enumerate(values.T):
                residuals[:, j] = self.within(column)
            return residuals
        residuals = np.array(values, dtype=float)
        for codes, effects in zip(self.codes, self.effects(values), strict=True):
            residuals -= effects[codes]
        return residuals

    @cached_property
    def rank(self) -> int:
        """The number of levels, less the redundant ones.

        For two factors, one is redundant in each set of levels that the rows connect. For more, and
        very many levels, only each factor's pairing with another is looked at, so the rank can be a
        little too large.
        """
        counts = [np.count_nonzero(total) for total in self.totals]
        if len(counts) > 2 and sum(len(self.totals[k]) for k in self.others) <= _EXACT_RANK:
            return int(counts[self.largest] + np.sum(np.linalg.eigvalsh(self._dense) > _SINGULAR))
        redundant = np.zeros(len(counts), int)
        for j, k in combinations(range(len(counts)), 2):
            sets = connected_sets([self.codes[j], self.codes[k]])[0][self.totals[j] > 0]
            redundant[k] = max(redundant[k], len(np.unique(sets)))
        return int(sum(counts) - redundant.sum())

    @cached_property
    def _crossed(self) -> tuple[Any, Any, Array]:
        """C, D2' W D2, and what scales the latter's diagonal to 1."""
        from scipy import sparse

        def table(j: int, k: int) -> Any:
            if j == k:
                return sparse.diags_array(self.totals[j])
            return sparse.csr_array((self.weights, (self.codes[j], self.codes[k])))

        across = sparse.hstack([table(self.largest, k) for k in self.others], format="csr")
        own = sparse.block_array([[table(j, k) for k in self.others] for j in self.others])
        return across, own.tocsr(), np.sqrt(_inverse(own.diagonal()))

    @property
    def _dense(self) -> Array:
        across, own, scale = self._crossed
        schur = (own - across.T @ across.multiply(self.inverse[:, None])).toarray()
        return schur * np.outer(scale, scale)

    @cached_property
    def _solve(self) -> Callable[[Array, float], Array]:
        """Solves S x = b, given b and the length of the column that it came from."""
        from scipy.sparse import linalg

        across, own, scale = self._crossed
        if len(scale) <= _DIRECT:
            values, vectors = np.linalg.eigh(self._dense)
            half = (
                scale[:, None] * vectors[:, values > _SINGULAR] / values[values > _SINGULAR] ** 0.5
            )
            return lambda sums, _: half @ (sums @ half)
        back = across.T.tocsr()

        def times(x: Array) -> Array:
            return scale * (own @ (scale * x) - back @ (self.inverse * (across @ (scale * x))))

        def solve(sums: Array, length: float) -> Array:
            operator = linalg.LinearOperator(own.shape, times, dtype=float)
            found, failed = linalg.cg(operator, scale * sums, rtol=1e-12, atol=1e-12 * length)
            if failed:
                raise EstimationError(
                    "The absorbed effects did not converge, as when few rows link the levels of "
                    "two factors. Absorb fewer factors."
                )
            return scale * found

        return solve


def _inverse(totals: Array) -> Array:
    return np.divide(1.0, totals, out=np.zeros(len(totals)), where=totals > 1e-290)


def connected_sets(factors: Sequence[Array]) -> list[Array]:
    """Label each factor's levels, so that those which the rows connect have the same label."""
    from scipy.sparse import coo_array, csgraph

    starts = np.cumsum([0, *(int(codes.max()) + 1 for codes in factors)])
    ends = np.concatenate(
        [start + codes for start, codes in zip(starts[1:], factors[1:], strict=False)] or [[]]
    )
    links = np.tile(factors[0], len(factors) - 1), ends.astype(np.intp)
    graph = coo_array((np.ones(len(ends)), links), (starts[-1],) * 2)
    return np.split(csgraph.connected_components(graph, directed=False)[1], starts[1:-1])


def is_nested(inner: Array, outer: Array) -> bool:
    """Tell whether each level of one factor lies within one level of another."""
    home = np.zeros(inner.max() + 1, outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())
