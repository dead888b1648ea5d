"""Robust errors for the moved outcomes of selective intervals, which have no real residuals.

A sandwich is `bread @ meat @ bread`, where the bread is the model-based covariance and the meat is
the covariance of the scores. The meat is held at its value in the candidates' fit to the real data.
Any model along the line then takes its own block of that meat, and its own bread.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit, first_slope
from prosgpv.families.data import Outcome
from prosgpv.families.parts import SIGMA
from prosgpv.sample.quadratic import pad_with_zeros
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.algorithm import Selection
from prosgpv.selection.refit import refit
from prosgpv.selection.term_tests import quality
from prosgpv.variance.base import with_model_errors
from prosgpv.variance.hotelling import involved_in
from prosgpv.variance.sandwich import Sandwich

# With more columns than this, their scores are summed only once a model needs them.
_ALL_COLUMNS = 200


class FixedSandwich:
    """The `RealData` of the moved outcomes. With the model's own errors it does no work."""

    def __init__(self, selection: Selection, family: Family):
        self.sample, self.family = selection.sample, family
        self.candidates, self.fit = selection.candidates.columns, selection.candidate_fit
        self.columns, self.meat = no_columns(), np.empty((0, 0))  # the meat is of these columns
        self.qualities: dict[tuple[int, bytes], Array] = {}

    def robust(self, moved: StandardizedSample, columns: Array, fit: Fit) -> Fit:
        """Give a least-squares fit to a hypothetical outcome its sandwich errors."""
        if not np.isin(columns, self.columns).all():
            self._sum_scores(columns)
        at, bread, cov = np.searchsorted(self.columns, columns), fit.cov[1:, 1:], fit.cov.copy()
        if self.family.scale is SIGMA:
            # The scores were divided by the real fit's sigma**2, and are in the real outcome's
            # units. The bread has the moved fit's, so convert it.
            real_variance = self.fit.deviance / moved.residual_df(len(self.fit.params))
            units = self.sample.outcome.unit / moved.outcome.unit
            bread = bread * real_variance * fit.df / fit.deviance * units
        cov[1:, 1:] = bread @ self.meat[np.ix_(at, at)] @ bread
        # For a level with no events the bread is huge, and rounding can leave a variance under 0.
        np.fill_diagonal(cov, np.abs(np.diag(cov)))
        # With an effective df of 0, every test asks `quality` for the true one.
        sandwich = replace(self.fit.sandwich, effective_df=np.zeros(len(cov)))
        robust = replace(fit, cov=cov, model_cov=fit.cov, df=np.inf, sandwich=sandwich)
        return replace(robust, cov_type=self.fit.cov_type, clusters=self.fit.clusters)

    def quality(self, columns: Array, hypothesis: Array) -> Array:
        """Return a term's effective df and shrinkage on the real data.

        They depend little on the other columns, so they are computed in the first model that asks.
        """
        slopes = hypothesis[:, 1:]
        key = len(slopes), columns[involved_in(slopes)].tobytes()
        if key not in self.qualities:
            fit = self.fit
            if not np.array_equal(columns, self.candidates):
                fit = refit(self.sample, self.family, columns, fit.sandwich.variance)
            own = hypothesis if self.family.has_intercept else slopes
            self.qualities[key] = quality(self.sample, self.family, columns, fit, [own])[0]
        return self.qualities[key]

    def _sum_scores(self, needed: Array) -> None:
        """Compute the meat again, for a set of columns that includes those `needed`."""
        sample, fit = self.sample, self.fit
        columns = sample.usable
        if len(columns) > _ALL_COLUMNS:
            columns = np.unique(np.r_[self.columns, self.candidates, needed])
        # The candidates' fit, written as a fit of all these columns with the other slopes at zero.
        first = first_slope(fit.params, self.candidates)
        at = np.r_[:first, first + np.searchsorted(columns, self.candidates)]
        cov = np.zeros((first + len(columns),) * 2)
        cov[np.ix_(at, at)] = fit.model_cov
        own = with_model_errors(fit, self.family, sample.outcome)
        own = replace(own, params=pad_with_zeros(fit.params, self.candidates, columns), cov=cov)
        variance, data = fit.sandwich.variance, sample.data(columns, self.family, by_row=True)
        work = partial(_scores, variance, self.family.given(fit.nuisance), own)
        meat, with_intercept = data.total(work, lambda sums: (variance.finish(sums[0]), sums[1]))
        # The slopes' scores once the intercept is fitted, as if the columns were centred.
        centring = np.eye(len(meat))[first:]
        centring[:, :first] = -with_intercept[first:, None] / with_intercept[:first]
        self.columns = columns
        self.meat = centring @ meat @ centring.T * (fit.sandwich.correction or 1.0)


def _scores(variance: Sandwich, family: Family, fit: Fit, X: Array, outcome: Outcome) -> Any:
    """Return the meat of some rows, and the intercept's row of the information."""
    scores = variance.score_rows(family, fit, X, outcome)
    with_intercept = np.zeros(X.shape[1])
    if family.has_intercept:
        with_intercept = family.row_information(outcome.shift(X @ fit.params), outcome) @ X
    return variance.partial(scores, outcome), with_intercept
