"""A linear mixed model's variances, by restricted maximum likelihood (Patterson and Thompson 1971).

Given the terms' factors L (see `whitening.py`), the coefficients and sigma are those of least
squares on the whitened rows. With V the rows' covariance over sigma**2, and n - k = df,

    -2 log L = log|V| + log|X' inv(V) X| + df * (1 + log(2 pi RSS / df))

is left to minimize over the entries of each L (Bates, Maechler, Bolker and Walker 2015). Those are
free to take any sign, so a variance of zero is an ordinary minimum, and no bound is needed.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from scipy import linalg

from prosgpv._types import Array
from prosgpv.families.mixed.groups import Groups
from prosgpv.families.mixed.whitening import Term, Whitening
from prosgpv.families.newton import Evaluation, Optimum, maximize, safeguarded

_STEP = 2e-4  # of the finite differences
# The entries of L are sinh(theta), so that steps suit tiny and huge variances alike. At this theta,
# the groups' SD is ten million times the residual SD.
_LARGEST_THETA = 17.0
_ZERO = 1e-6
_LEAST_CURVATURE = 1e-6  # of a likelihood that says nothing of a variance


class Likelihood:
    """The profile likelihood of theta, for columns `X` and outcome `y` times the root weights."""

    def __init__(self, terms: Sequence[Term], X: Array, y: Array, restricted: bool = True):
        self.restricted, self.size = restricted, X.shape[1]
        self.df = len(y) - self.size * restricted
        # Nearly orthonormal columns give the same model, and leave little rounding error.
        both = np.column_stack([X, y])
        self.upper = _triangle(both)
        both = both @ np.linalg.inv(self.upper)
        self.bases = [_orthonormalizing(term.Z) for term in terms]
        self.terms, self.rows, self.within = _reduced(terms, both)
        # The search starts from effects that are independent, and vary about as the residuals do.
        lower = [np.eye(len(basis))[np.tri(len(basis), dtype=bool)] for basis in self.bases]
        self.start = 0.8 * np.concatenate(lower)

    @property
    def is_nearly_exact(self) -> bool:
        """Whether the columns alone leave next to nothing of the outcome."""
        return bool(self.upper[-1, -1] < 1e-5 * np.linalg.norm(self.upper[:, -1]))

    def factors(self, theta: Array) -> list[Array]:
        """Return each term's L."""
        found, left = [], np.sinh(theta.clip(-_LARGEST_THETA, _LARGEST_THETA))
        for basis in self.bases:
            lower, at = np.zeros(basis.shape), np.tri(len(basis), dtype=bool)
            lower[at], left = left[: at.sum()], left[at.sum() :]
            found.append(basis @ lower)
        return found

    def _least_squares(self, theta: Array) -> tuple[Array, float]:
        """Return the triangular factor of the whitened [X, y], and log|V|."""
        whitening = Whitening(self.terms, self.factors(theta))
        rows = np.vstack([self.within, whitening.apply(self.rows)])
        return _triangle(rows) @ self.upper, whitening.log_det

    def deviance(self, theta: Array) -> float:
        """Return -2 log L."""
        upper, log_det = self._least_squares(theta)
        logs = 2 * np.log(np.diag(upper))
        misfit = self.df * (1 + np.log(2 * np.pi / self.df) + logs[-1])
        return float(log_det + self.restricted * logs[:-1].sum() + misfit)

    def estimates(self, theta: Array) -> tuple[Array, Array, float]:
        """Return the coefficients, their covariance, and the whitened rows' RSS."""
        upper = self._least_squares(theta)[0]
        inverse, rss = (
            linalg.solve_triangular(upper[:-1, :-1], np.eye(self.size)),
            upper[-1, -1] ** 2,
        )
        return inverse @ upper[:-1, -1], inverse @ inverse.T * rss / self.df, float(rss)

    def maximize(self) -> Optimum:
        """Find theta by Newton steps."""

        def evaluate(theta: Array) -> Evaluation:
            value, gradient, hessian = _derivatives(self.deviance, theta)
            return -value / 2, -gradient / 2, safeguarded(hessian / 2, gradient / 2)

        best = maximize(evaluate, lambda step: np.abs(step).max(), self.start)
        theta = np.where(np.abs(best.params) < _ZERO, 0, best.params)
        # Along a ridge the steps never end, but they change nothing.
        settled = best.converged or np.abs(evaluate(theta)[1]).max() < 1e-3
        return Optimum(theta, settled and np.abs(theta).max() < _LARGEST_THETA - 3, best.moving)

    def cov_changes(self, theta: Array) -> Array:
        """Return how the coefficients' covariance changes with a standard error of the variances.

        There is a matrix D for each of some uncorrelated directions, the first being sigma's. A
        contrast c whose variance is v has Satterthwaite's (1946) degrees of freedom

            2 v**2 / sum((c' D c)**2)

        as in lmerTest (Kuznetsova, Brockhoff and Christensen 2017).
        """
        curvatures, directions = np.linalg.eigh(_derivatives(self.deviance, theta)[2] / 2)
        changes = [self.estimates(theta)[1] * np.sqrt(2 / self.df)]
        for curvature, direction in zip(curvatures, directions.T, strict=True):
            above, below = (self.estimates(theta + h * direction)[1] for h in (_STEP, -_STEP))
            changes.append((above - below) / (2 * _STEP * max(curvature, _LEAST_CURVATURE) ** 0.5))
        return np.array(changes)


def satterthwaite(contrasts: Array, cov: Array, cov_changes: Array) -> Array:
    """Return the degrees of freedom of each row of `contrasts`; see `Likelihood.cov_changes`."""
    variance = np.einsum("ij,ij->i", contrasts @ cov, contrasts)
    changes = np.einsum("kij,ij->ki", contrasts @ cov_changes, contrasts)
    shares = changes / np.maximum(variance, 1e-300)
    # The floor keeps an interval finite where the data say nothing of its variance.
    return np.maximum(2 / np.maximum(np.sum(shares**2, axis=0), 1e-12), 0.1)


def _triangle(rows: Array) -> Array:
    """Return an upper triangular R with the cross-products of `rows`, even if they are singular."""
    products = rows.T @ rows
    return np.linalg.cholesky(products + np.diag(1e-13 * np.diag(products) + 1e-300)).T


def _orthonormalizing(Z: Array) -> Array:
    """Return the matrix that makes these columns orthogonal, with mean squares of 1."""
    upper = np.asarray(np.linalg.qr(Z, mode="r"))
    return linalg.solve_triangular(upper, np.diag(np.sign(np.diag(upper)))) * np.sqrt(len(Z))


def _reduced(terms: Sequence[Term], values: Array) -> tuple[list[Term], Array, Array]:
    """Replace each innermost group by a few rows, which leave the likelihood the same.

    They are its coordinates along the random terms' columns. Whitening does not touch what is
    orthogonal to those, so of that part only the triangular factor is kept, and returned last.
    """
    groups, widths = terms[0].groups, np.cumsum([term.Z.shape[1] for term in terms])
    left, coordinates = np.hstack([*(term.Z for term in terms), values]), []
    lengths = np.sqrt(groups.sums(left[:, : widths[-1]] ** 2))
    for j in range(widths[-1]):  # Gram-Schmidt, in every group at once
        length = np.sqrt(groups.sums(left[:, j] ** 2))
        length[length <= 1e-9 * lengths[:, j]] = np.inf  # it adds nothing in that group
        unit = (left[:, j] / length[groups.codes])[:, None]
        coordinates.append(groups.sums(unit * left))
        left -= unit * coordinates[-1][groups.codes]
    *Zs, rows = np.split(np.vstack(coordinates), widths, axis=1)
    first = np.tile(groups.first, widths[-1])
    few = [Term(Groups(term.groups.codes[first]), Z) for term, Z in zip(terms, Zs, strict=True)]
    return few, rows, _triangle(left[:, widths[-1] :])


def _derivatives(f: Callable[[Array], float], x: Array) -> Evaluation:
    """Return a function's value, gradient and Hessian, by central differences."""
    steps, value = _STEP * np.eye(len(x)), f(x)
    above, below = (np.array([f(x + sign * step) for step in steps]) for sign in (1, -1))
    bends = above + below - 2 * value
    hessian = np.diag(bends)
    for i, j in combinations(range(len(x)), 2):
        both = f(x + steps[i] + steps[j]) + f(x - steps[i] - steps[j]) - 2 * value
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    return value, (above - below) / (2 * _STEP), hessian / _STEP**2
