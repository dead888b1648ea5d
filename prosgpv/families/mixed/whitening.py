"""The covariance that nested random effects give the rows, and how to remove it.

A random term gives each of its groups the effects `b ~ N(0, sigma**2 L L')`, which multiply the
term's columns Z. With one term and equal weights, a group's rows have the covariance

    sigma**2 (I + B B'),    B = Z L

Rows are *whitened*, or made independent, by the inverse square root of `I + B B'`. For a random
intercept with `r = L**2`, that subtracts `1 - 1 / sqrt(1 + m r)` times the mean of the group's m
rows. Nested terms are removed one by one from the innermost, each time from the outer terms'
columns too (Pinheiro and Bates 2000, section 2.2).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array
from prosgpv.families.data import Outcome
from prosgpv.families.mixed.groups import Groups


@dataclass(frozen=True)
class Term:
    """A random term's groups, and its columns times the square roots of the rows' weights."""

    groups: Groups
    Z: Array


def terms_of(outcome: Outcome, widths: Sequence[int]) -> list[Term]:
    """Return the random terms of some rows, the innermost first."""
    Z = np.asarray(outcome.random_design) * np.sqrt(outcome.w)[:, None]
    parts = np.split(Z, np.cumsum(widths)[:-1], axis=1)
    return [Term(Groups.of(outcome, k), part) for k, part in enumerate(parts)]


class Whitening:
    """The matrix T for which `T' T` is the inverse of the rows' covariance over sigma**2.

    `factors` holds each term's L, and `log_det` is the log determinant of that covariance.
    """

    def __init__(self, terms: Sequence[Term], factors: Sequence[Array]):
        self.terms, self.factors, self.log_det = terms, factors, 0.0
        # T is a product of steps, each of which is I - c c' within every group.
        self._steps: list[tuple[Groups, Array]] = []
        for term, factor in zip(terms, factors, strict=True):
            groups, (n, q) = term.groups, term.Z.shape
            B = self.apply(term.Z @ factor)
            squares = groups.sums((B[:, :, None] * B[:, None, :]).reshape(n, -1))
            if q > 1:  # turn each group's columns so that they are orthogonal
                squares, axes = np.linalg.eigh(squares.reshape(-1, q, q))
                squares, B = squares.clip(0), np.einsum("ni,nij->nj", B, axes[groups.codes])
            self.log_det += np.log1p(squares).sum()
            C = B / np.sqrt(1 + squares + np.sqrt(1 + squares))[groups.codes]
            self._steps += [(groups, C[:, [j]]) for j in range(q)]

    def apply(self, values: Array, transposed: bool = False) -> Array:
        """Multiply a matrix by T, or by T'."""
        for groups, c in self._steps[:: -1 if transposed else 1]:
            values = values - c * groups.sums(c * values)[groups.codes]
        return values

    def solve(self, values: Array) -> Array:
        """Multiply a matrix by the inverse covariance."""
        return self.apply(self.apply(values), transposed=True)

    def predicted_effects(self, residuals: Array) -> list[Array]:
        """Return each term's best linear unbiased predictions: a row for each group."""
        solved, pairs = self.solve(residuals[:, None]), zip(self.terms, self.factors, strict=True)
        return [term.groups.sums(term.Z * solved) @ L @ L.T for term, L in pairs]
