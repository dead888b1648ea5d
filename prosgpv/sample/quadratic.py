"""A family's deviance, score and information, and the quadratic approximation that they give.

With the score U and the information I at coefficients b0, and a step d = b - b0,

    deviance(b) ~ deviance(b0) - 2 U'd + d'I d.

Fits and tests of many models can then be approximated without another pass over the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, first_slope, slope_positions
from prosgpv.families.data import Outcome, RegressionData
from prosgpv.families.newton import invert

# Linear predictors that are held at once.
_BATCH = 6
# What a loss borrows if its information is not needed.
NO_INFORMATION = np.empty((0, 0))


def loss_sums(
    data: RegressionData,
    family: Family,
    columns: Array,
    params: Array,
    borrowed: Sequence[Array | None],
) -> list["QuadraticLoss"]:
    """Return the loss at each row of `params`, in one pass over the data.

    The information is the costly part. Each row takes the matrix that is `borrowed` for it, and has
    its own worked out only where that is None.
    """
    own = [k for k, information in enumerate(borrowed) if information is None]
    deviances, scores, informations = data.total(partial(_sums, family, params, own))
    found: dict[int, Any] = dict(enumerate(borrowed)) | dict(zip(own, informations, strict=True))
    return [
        QuadraticLoss(columns, row.copy(), deviances[k], scores[k], found[k])
        for k, row in enumerate(params)
    ]


def _sums(family: Family, params: Array, own: list[int], X: Array, outcome: Outcome) -> Any:
    deviances, scores, informations = np.empty(len(params)), np.empty(params.shape), []
    with np.errstate(over="ignore", invalid="ignore"):
        for first in range(0, len(params), _BATCH):
            batch = params[first : first + _BATCH] @ X.T
            for k, row in enumerate(batch, first):
                eta = outcome.shift(row)[:, None]
                deviances[k] = family.deviance(eta, outcome)[0]
                if k in own:
                    informations.append(family.information(X, eta[:, 0], outcome))
                row[:] = family.score(eta, outcome)[:, 0]  # in the linear predictor's memory
            scores[first : first + _BATCH] = batch @ X
    return deviances, scores, np.array(informations)


def pad_with_zeros(params: Array, columns: Array, more: Array) -> Array:
    """Return the coefficients of some columns among `more`, whose other slopes are zero."""
    first = first_slope(params, columns)
    wide = np.zeros(first + len(more))
    wide[:first], wide[slope_positions(wide, more, columns)] = params[:first], params[first:]
    return wide


def score_gains(
    data: RegressionData,
    family: Family,
    columns: Array,
    fit: Fit,
    fitted: Array,
    added: list[Array],
) -> Array:
    """Return how far each addition should lower the deviance of a fit to some of the `columns`."""
    params = pad_with_zeros(fit.params, fitted, columns)
    return QuadraticLoss.at(data, family, columns, params, fit.nuisance).gains(fitted, added)


@dataclass(frozen=True)
class QuadraticLoss:
    """The loss near `params`, which are an intercept, if any, and the slopes of `columns`."""

    columns: Array
    params: Array
    deviance: float
    score: Array
    information: Array
    nuisance: Any = None

    @classmethod
    def at(
        cls,
        data: RegressionData,
        family: Family,
        columns: Array,
        params: Array,
        nuisance: Any = None,
    ) -> "QuadraticLoss":
        """Expand a family's loss."""
        found = loss_sums(data, family.given(nuisance), columns, params[None, :], [None])[0]
        return replace(found, nuisance=nuisance)

    @property
    def first(self) -> int:
        """The position of the first slope."""
        return first_slope(self.params, self.columns)

    @property
    def score_at_zero(self) -> Array:
        """The score at coefficients of zero."""
        return self.score + self.information @ self.params

    def is_well_conditioned(self, share: float, at: Any = slice(None)) -> bool:
        """Tell whether the information's least eigenvalue is over this `share` of its largest."""
        eigenvalues = np.linalg.eigvalsh(self.information[at][:, at])
        return bool(eigenvalues[0] > share * eigenvalues[-1])

    def positions(self, columns: Array) -> Array:
        """Return where the intercept and some columns stand."""
        slopes = slope_positions(self.params, self.columns, columns)
        return np.concatenate([np.arange(self.first), slopes])

    def value(self, params: Array) -> Array:
        """Return the deviance at each row of `params`."""
        step = params - self.params
        return self.deviance + np.sum(step * (step @ self.information - 2 * self.score), axis=-1)

    def over(self, dispersion: float) -> "QuadraticLoss":
        """Return the loss over a dispersion, which puts it on the scale of a chi-square."""
        score, information = self.score / dispersion, self.information / dispersion
        return replace(
            self, deviance=self.deviance / dispersion, score=score, information=information
        )

    def moved(self, params: Array) -> "QuadraticLoss":
        """Return the same approximation, stated at other coefficients."""
        score = self.score - self.information @ (params - self.params)
        return replace(self, params=params, deviance=float(self.value(params)), score=score)

    def best(self, columns: Array) -> Fit:
        """Return the approximate fit of some of the columns."""
        at = self.positions(columns)
        cov, params = invert(self.information[np.ix_(at, at)]), np.zeros(len(self.params))
        params[at] = cov @ self.score_at_zero[at]
        return Fit(params[at], cov, float(self.value(params)), nuisance=self.nuisance)

    def as_least_squares(self) -> tuple[Array, Array]:
        """Return X and y such that the slopes' loss is |y - Xb|^2, plus a constant."""
        first, score = self.first, self.score_at_zero
        across = self.information[:first, first:]
        weights = across.T / np.diag(self.information)[:first]  # any intercept is profiled out
        information = self.information[first:, first:] - weights @ across
        score = score[first:] - weights @ score[:first]
        values, vectors = np.linalg.eigh(information)
        real = values > 1e-13 * values[-1]
        sizes, vectors = np.sqrt(values[real]), vectors.T[real]
        return sizes[:, None] * vectors, vectors @ score / sizes

    def gains(self, columns: Array, additions: list[Array]) -> Array:
        """Return each addition's score statistic: how far it should lower the columns' deviance."""
        return self.exchanges(columns, [], additions)[1][0]

    def exchanges(
        self, columns: Array, removals: list[Array], additions: list[Array]
    ) -> tuple[Array, Array]:
        """Return the deviance that each removal from some columns adds, and each addition's gain.

        The gains have a row for no removal, and then one for after each of the disjoint `removals`.

        All follow from one inverse. Let b be the fit of the columns, C its covariance, and W the
        regression on them of every column, whose efficient score is then U and information E. With
        K the inverse of a removal's block of C, and b and W cut down to its rows, it adds b'Kb to
        the deviance, W'Kb to U, and W'KW to E.
        """
        at, score = self.positions(columns), self.score_at_zero
        is_singular = len(at) and not self.is_well_conditioned(1e-8, at)  # as with aliased columns
        if removals and is_singular:
            found = np.array(
                [self.gains(np.setdiff1d(columns, own), [own, *additions]) for own in removals]
            )
            return found[:, 0], np.vstack([self.gains(columns, additions), found[:, 1:]])
        across, whole = self.information[at], np.diag(self.information)
        cov = np.linalg.pinv(across[:, at], 1e-14, True) if is_singular else invert(across[:, at])
        b, W = cov @ score[at], cov @ across
        removed, K = np.zeros((1 + len(removals), len(at))), np.zeros(cov.shape)
        if removals:  # `removed` marks the coefficients of each, and K holds all their blocks
            rows = 1 + np.repeat(np.arange(len(removals)), [len(own) for own in removals])
            removed[rows, slope_positions(b, columns, np.concatenate(removals))] = 1
            K = np.linalg.inv(cov * np.maximum(removed.T @ removed, np.eye(len(at))))
        Kb, KW = K @ b, K @ W
        scores = score - b @ across + (removed * Kb) @ W
        left = whole - np.sum(across * W, axis=0) + removed @ (W * KW)

        floor = 1e-9 * whole + 1e-300  # a direction with less information is aliased
        alone = scores**2 / np.where(left > floor, left, np.inf)
        gains = alone[:, self.first + np.searchsorted(self.columns, [own[0] for own in additions])]
        for k, addition in enumerate(additions):
            if len(addition) > 1:
                own = slope_positions(self.params, self.columns, addition)
                block = self.information[np.ix_(own, own)] - across[:, own].T @ W[:, own]
                regained = (removed[:, None] * W[:, own].T) @ KW[:, own]
                values, vectors = np.linalg.eigh(block + regained)
                values[values <= floor[own].max()] = np.inf
                gains[:, k] = np.sum((scores[:, None, own] @ vectors)[:, 0] ** 2 / values, axis=1)
        return removed[1:] @ (b * Kb), gains
