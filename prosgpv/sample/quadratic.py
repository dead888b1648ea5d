"""A family's loss at many coefficients in one pass, and its quadratic approximation at one."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Data, Outcome
from prosgpv.families.newton import invert

# Linear predictors that are held at once.
_BATCH = 6


def losses(data: Data, family: Family, params: Array, curvature: bool = False) -> Any:
    """Return the deviance and score at each row of `params`, and if asked each information."""
    return data.total(partial(_losses, family, params, curvature))


def _losses(family: Family, params: Array, curvature: bool, X: Array, outcome: Outcome) -> Any:
    deviances, scores = np.empty(len(params)), np.empty(params.shape)
    informations = np.empty((len(params) * curvature, X.shape[1], X.shape[1]))
    for first in range(0, len(params), _BATCH):
        part = params[first : first + _BATCH]
        batch = part @ X.T if isinstance(X, np.ndarray) else (X @ part.T).T
        for k, row in enumerate(batch, first):
            eta = outcome.shift(row)[:, None]
            with np.errstate(over="ignore", invalid="ignore"):
                deviances[k] = family.deviance(eta, outcome)[0]
                if curvature:
                    informations[k] = family.information(X, eta[:, 0], outcome)
                row[:] = family.score(eta, outcome)[:, 0]
        with np.errstate(invalid="ignore"):
            scores[first : first + _BATCH] = batch @ X
    return deviances, scores, informations


@dataclass(frozen=True)
class Quadratic:
    """The loss near `params`, which are an intercept, if any, and the slopes of `columns`."""

    columns: Array
    params: Array
    deviance: float
    score: Array
    information: Array
    nuisance: float | None = None

    @classmethod
    def at(
        cls,
        data: Data,
        family: Family,
        columns: Array,
        params: Array,
        nuisance: float | None = None,
    ) -> "Quadratic":
        """Expand a family's loss."""
        found = losses(data, family.given(nuisance), params[None, :], curvature=True)
        deviance, score, information = (values[0] for values in found)
        return cls(columns, params, deviance, score, information, nuisance)

    @property
    def first(self) -> int:
        """The position of the first slope."""
        return len(self.params) - len(self.columns)

    @property
    def pull(self) -> Array:
        """The score at coefficients of zero."""
        return self.score + self.information @ self.params

    def positions(self, columns: Array) -> Array:
        """Return where the intercept and some columns stand."""
        slopes = self.first + np.searchsorted(self.columns, columns)
        return np.concatenate([np.arange(self.first), slopes])

    def value(self, params: Array) -> Array:
        """Return the deviance at each row of `params`."""
        step = params - self.params
        return self.deviance + np.sum(step * (step @ self.information - 2 * self.score), axis=-1)

    def best(self, columns: Array) -> Fit:
        """Return the approximate fit of some of the columns."""
        at = self.positions(columns)
        cov, params = invert(self.information[np.ix_(at, at)]), np.zeros(len(self.params))
        params[at] = cov @ self.pull[at]
        return Fit(params[at], cov, "nonrobust", float(self.value(params)), nuisance=self.nuisance)

    def beyond(self, columns: Array) -> tuple[Array, Array]:
        """Return every slope's score and information once some columns have been fitted."""
        if not (self.first or len(columns)):
            return self.pull, self.information
        at, pull = self.positions(columns), self.pull
        across = self.information[:, at]
        weights = across @ invert(across[at])
        left = self.information - weights @ across.T
        return (pull - weights @ pull[at])[self.first :], left[self.first :, self.first :]

    def gains(self, columns: Array, additions: list[Array]) -> Array:
        """Return how far each addition to some columns would lower the deviance."""
        score, left = self.beyond(columns)
        floor = 1e-9 * np.diag(self.information)[self.first :] + 1e-300
        alone = np.where(np.diag(left) > floor, score**2 / np.maximum(np.diag(left), floor), 0)
        found = alone[np.searchsorted(self.columns, [addition[0] for addition in additions])]
        for k, addition in enumerate(additions):
            if len(addition) > 1:
                at = np.searchsorted(self.columns, addition)
                values, vectors = np.linalg.eigh(left[np.ix_(at, at)])
                real = values > floor[at].max()
                found[k] = np.sum((score[at] @ vectors[:, real]) ** 2 / values[real])
        return found
