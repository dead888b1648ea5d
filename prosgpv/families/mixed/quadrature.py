"""The likelihood of a GLM with a random intercept, by adaptive Gauss-Hermite quadrature.

A group's rows have the linear predictors `eta + sd * u`, where u is standard normal. The integral
over u is taken at nodes that are centred on its posterior mode, and scaled by the curvature there
(Liu and Pierce 1994), as lme4's `glmer` does with `nAGQ=15`.
"""

from functools import cached_property
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.data import Outcome, gram
from prosgpv.families.mixed.groups import Groups

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
_LONGEST_STEP = 1.5  # in the linear predictor, on the way to a mode
_MOST_STEPS = 100


class Posterior:
    """Each group's posterior distribution of u, as `weights` at `nodes`, for a `plain` family.

    In m imputed copies each group is whole, and its log-likelihood counts 1 / m.
    """

    def __init__(self, plain: Any, eta: Array, sd: float, outcome: Outcome):
        self.plain, self.eta, self.sd, self.y = plain, eta.copy(), sd, outcome.y
        self.groups, self.codes = Groups.of(outcome), Groups.of(outcome).codes
        self.copies = 1 if outcome.copy is None else outcome.copy.max() + 1
        self.w = outcome.w * self.copies
        self.mode = self._find_modes()
        self.at_mode = eta + sd * self.mode[self.codes]
        self.row_information = self.w * plain.unit_information(self.at_mode)
        self.curvature = 1 + sd**2 * self.groups.sums(self.row_information)
        self.nodes = self.mode[:, None] + _NODES / np.sqrt(self.curvature)[:, None]
        self.at_nodes = eta[:, None] + sd * self.nodes[self.codes]

        kernels = self.groups.sums(self.w[:, None] * plain.kernel(self.at_nodes, self.y[:, None]))
        logs = kernels - self.nodes**2 / 2 + _LOG_WEIGHTS
        largest = logs.max(axis=1)
        terms = np.exp(logs - largest[:, None])
        self.weights = terms / terms.sum(axis=1, keepdims=True)
        by_group = largest + np.log(terms.sum(axis=1)) - np.log(self.curvature) / 2
        self.deviance = 2 * (plain.saturated_kernel(outcome) - by_group.sum() / self.copies)

    def _find_modes(self) -> Array:
        mode, sd, sums = np.zeros(self.groups.count), self.sd, self.groups.sums
        for _ in range(_MOST_STEPS if sd else 0):
            eta = self.eta + sd * mode[self.codes]
            slope = sd * sums(self.w * self.plain.unit_score(eta, self.y)) - mode
            step = slope / (1 + sd**2 * sums(self.w * self.plain.unit_information(eta)))
            mode += step.clip(-_LONGEST_STEP / abs(sd), _LONGEST_STEP / abs(sd))
            if not np.abs(sd * step).max() > 1e-7:  # the error left is about its square
                break
        return mode

    @cached_property
    def _scores(self) -> Array:
        """Each row's usual score at each node."""
        return self.w[:, None] * self.plain.unit_score(self.at_nodes, self.y[:, None])

    @cached_property
    def _mean_scores(self) -> Array:
        return np.einsum("ik,ik->i", self._scores, self.weights[self.codes])

    @cached_property
    def _by_placement(self) -> tuple[Array, Array]:
        """The log integral's derivatives by the nodes' centre, and by the log of their spread.

        Both would be zero if the quadrature were exact.
        """
        slopes = self.weights * (self.sd * self.groups.sums(self._scores) - self.nodes)
        return slopes.sum(axis=1), 1 + slopes @ _NODES / np.sqrt(self.curvature)

    @property
    def is_accurate(self) -> bool:
        """Whether the nodes' placement hardly matters, so that `information` holds too."""
        return bool(np.abs(self._by_placement[1]).mean() < 1e-5)

    def score(self) -> tuple[Array, float]:
        """Return the log-likelihood's derivatives by each row's eta, and by sd.

        Each is the posterior mean of the usual one, plus what comes of the nodes' moving.
        """
        sums, sd, mode, codes, h = self.groups.sums, self.sd, self.mode, self.codes, 1e-4
        above, below = (self.plain.unit_information(self.at_mode + step) for step in (h, -h))
        rates = self.w * (above - below) / (2 * h)  # of each row's information
        by_curvature = -self._by_placement[1] / (2 * self.curvature)
        by_mode = self._by_placement[0] + by_curvature * sd**3 * sums(rates)

        by_eta = self._mean_scores + sd**2 * by_curvature[codes] * rates
        by_eta -= sd * (by_mode / self.curvature)[codes] * self.row_information

        information = sums(self.row_information)
        at_mode = sums(self.w * self.plain.unit_score(self.at_mode, self.y))
        by_sd = np.sum(self.weights * self.nodes * sums(self._scores))
        by_sd += by_curvature @ (2 * sd * information + sd**2 * mode * sums(rates))
        by_sd += by_mode @ ((at_mode - sd * mode * information) / self.curvature)
        return by_eta / self.copies, by_sd / self.copies

    def information(self, X: Array) -> Array:
        """Return that of the coefficients and then sd, by Louis' (1982) formula.

        It is the posterior mean of the usual information, less the posterior variance of the score.
        """
        from scipy import sparse

        (n, count), weights, nodes = self.at_nodes.shape, self.weights, self.nodes
        usual = self.w[:, None] * self.plain.unit_information(self.at_nodes) * weights[self.codes]
        across = np.einsum("ik,ik->i", usual, nodes[self.codes]) @ X
        last = np.sum(self.groups.sums(usual) * nodes**2)
        mean = np.block([[gram(X, usual.sum(axis=1)), across[:, None]], [across, last]])

        # A row for each group and node: how far the score there is from its posterior mean.
        gaps = (self._scores - self._mean_scores[:, None]) * np.sqrt(weights)[self.codes]
        places = self.codes[:, None] * count + np.arange(count)
        adding = sparse.csc_array((gaps.ravel(), places.ravel(), np.arange(n + 1) * count))
        by_sd = nodes * self.groups.sums(self._scores)
        by_sd = (by_sd - np.sum(weights * by_sd, axis=1, keepdims=True)) * np.sqrt(weights)
        gaps = np.column_stack([adding @ X, by_sd.ravel()])
        return (mean - gaps.T @ gaps) / self.copies
