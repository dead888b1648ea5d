"""Each row's residuals, leverage and influence in the final model.

With s a row's score and W its information, as a family gives them, and phi the dispersion,

    Pearson residual  r = s / sqrt(phi W)
    leverage          h = W x' inv(X' W X) x
    Cook's distance   D = r**2 h / (k (1 - h)**2), for k coefficients

as in R's `glm`. The fitted values hold any absorbed or random effects.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from prosgpv._types import Array
from prosgpv.families import FAMILIES
from prosgpv.families.absorbed_counts import informative_rows
from prosgpv.families.base import with_intercept
from prosgpv.families.data import Outcome, gram
from prosgpv.families.fixed_effects import FixedEffects
from prosgpv.families.newton import invert
from prosgpv.families.parts import SIGMA
from prosgpv.inference.influence import scores_and_bread
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard
from prosgpv.results.prediction import effects_of_groups
from prosgpv.sample.resampling import is_frequency_table

_PURPOSE = "plot_diagnostics()"


class FittedRows:
    """The final model's rows. `family` is that of a row, given its groups' effects."""

    def __init__(self, record: FitRecord, data: TrainingDataGuard):
        final, (X, outcome, index) = record.final, data.final(_PURPOSE)
        if outcome.absorbed is not None and record.fitted_family.scale is not SIGMA:
            used = informative_rows(outcome)  # the fit ignores a group with no counts
            X, outcome, index = X[used], outcome.take(used), index[used]
        self.record, self.X, self.outcome, self.index = record, X, replace(outcome), index
        self.family: Any = FAMILIES[record.family]
        if not record.random:  # whose nuisance parameters are its variances
            self.family = self.family.given(final.fit.nuisance)
        self.fixed = outcome.shift(final.basis(X) @ final.fit.params)
        self.eta = self.fixed + effects_of_groups(record, outcome)
        self.Z = (X - X.mean(axis=0)) / X.std(axis=0).clip(1e-300)

        # Residuals are scaled only by weights that are precisions. A sampling weight is none, and
        # nor is the count of a frequency table, whose row stands for so many `copies`.
        is_survey, self.copies = record.method.variance.is_design_based, np.ones(len(X))
        if outcome.weights is not None and not is_survey:
            whole = data.problem_with_rows(_PURPOSE)[1]
            if is_frequency_table(whole.X, whole.outcome, self.family, record.method.variance):
                self.copies = outcome.weights
        is_precision = not is_survey and self.copies is not outcome.weights
        self.precise = self.outcome if is_precision else replace(outcome, weights=None)
        self.dispersion = 1.0
        if self.family.scale.is_estimated:
            self.dispersion = final.description.statistics["scale"]
            if is_survey:
                self.dispersion = np.average(self._pearson(self.precise) ** 2, weights=outcome.w)
                self.family = self.family.given(self.dispersion)

    def _pearson(self, outcome: Outcome) -> Array:
        score = self.family.score(self.eta[:, None], outcome)[:, 0]
        return score / np.sqrt(self.family.row_information(self.eta, outcome).clip(1e-300))

    @cached_property
    def leverage(self) -> Array:
        """The hat values. Those of several absorbed factors are added up, which is approximate."""
        W = self.family.row_information(self.eta, self.outcome).clip(1e-300)
        if (codes := self.outcome.absorbed) is None:
            X, of_effects = with_intercept(self.Z), 0.0
        else:
            X = FixedEffects(codes, W).within(self.Z)
            of_effects = sum(W / np.bincount(own, W)[own] - W / W.sum() for own in codes.T)
            of_effects += W / W.sum()
        of_slopes = W * np.sum(X @ invert(gram(X, W)) * X, axis=1)
        return np.minimum(of_slopes + of_effects, 1) / self.copies

    @cached_property
    def _left(self) -> Array:
        """1 - h, or NaN for a row that the model fits exactly whatever its outcome."""
        return np.where(self.leverage < 1 - 1e-8, 1 - self.leverage, np.nan)

    @cached_property
    def standardized(self) -> Array:
        """The Pearson residuals over sqrt(1 - h). A mixed model's are not divided."""
        left = 1.0 if self.record.random else self._left
        return self._pearson(self.precise) / np.sqrt(self.dispersion * left)

    def normal_residuals(self) -> Array | None:
        """Return residuals that are standard normal if the model holds, or None if it has none.

        Outside linear models they are Dunn and Smyth's (1996) quantile residuals: the normal score
        of a row's place in its own distribution. Within a class or a count, that place is drawn.
        """
        if self.family.scale is SIGMA:
            return self.standardized
        is_weighted = self.precise.weights is not None or self.copies.max() > 1
        if is_weighted and not self.family.scale.is_estimated:
            return None  # one draw cannot stand for a cell's rows, nor a weight give a distribution
        if (tails := self.family.tails(self.eta, self.precise)) is None:
            return None
        (below, above), u = tails, np.random.default_rng(0).uniform(size=len(self.eta))
        own = np.maximum(1 - below - above, 0)
        below, above = below + u * own, above + (1 - u) * own
        return np.sign(above - below) * special.ndtri(np.minimum(below, above).clip(1e-300))

    def cooks_distances(self) -> tuple[str, Array, pd.Index]:
        """Return what the units are, how far each moves the coefficients, and their labels.

        Groups, and the rows of a model with no intercept, have the first-order distance
        `s' Cov s / k` for their score s.
        """
        record, outcome, final = self.record, self.outcome, self.record.final
        scale = final.description.statistics["scale"] if self.family.scale.is_estimated else 1.0
        if record.random:
            family, term = record.fitted_family.given(final.fit.nuisance), record.random[-1]
            scores = final.basis(self.X) * family.score(self.fixed[:, None], outcome) / scale
            groups = np.asarray(outcome.random_groups)[:, -1]
            sums = pd.DataFrame(scores).groupby(groups).sum()
            distances = np.sum(sums.to_numpy() @ final.fit.cov * sums.to_numpy(), axis=1)
            return term.label, distances / scores.shape[1], term.index()[sums.index]
        if record.method.variance.is_design_based and not self.family.scale.is_estimated:
            scale = outcome.mean_weight
        if self.family.has_intercept:
            size = self.leverage @ self.copies
            squares = self._pearson(outcome) ** 2 / (scale * self.copies)
            return "row", squares * self.leverage / (size * self._left**2), self.index
        scores, cov = scores_and_bread(self.family, final.fit, final.basis(self.X), outcome)
        scores = scores / self.copies[:, None]
        return "row", np.sum(scores @ cov * scores, axis=1) / (scale * len(cov)), self.index
