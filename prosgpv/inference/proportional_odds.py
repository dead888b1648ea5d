"""The test that a term has the same odds ratio at every threshold of an ordinal model.

It is the likelihood ratio of R's `ordinal::nominal_test`, or else the score test.

With robust errors, the statistic is divided by the mean design effect of the tested differences
(Rao and Scott 1984). The design effects are the eigenvalues of their sandwich over their model
covariance. If those are unequal or rest on few clusters, an F distribution allows for it (Thomas
and Rao 1987).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome
from prosgpv.families.newton import invert
from prosgpv.families.partial_odds import PartialOdds
from prosgpv.inference.final import FinalModel
from prosgpv.inference.influence import Influence
from prosgpv.variance import Variance


class OddsTest(NamedTuple):
    """A chi-square statistic and its p-value."""

    statistic: float
    df: int
    pvalue: float
    is_score: bool = False


class OddsTests:
    """The tests of a model, whose centred columns in its own rows are `basis`."""

    def __init__(
        self, family: Family, variance: Variance, model: FinalModel, basis: Array, outcome: Outcome
    ):
        self.fit, self.share = model.fit, outcome.w / outcome.w.sum()
        thresholds = np.asarray(model.description.thresholds)
        self.model = PartialOdds(basis, outcome, self.fit.params, thresholds)
        self.rows = None
        if self.fit.is_robust:
            self.rows = Influence(family, variance, self.fit, basis, outcome)

    def test(self, slopes: Array, quick: bool = False) -> OddsTest:
        """Test the slopes at some positions; if `quick`, by their score."""
        if not (df := self.model.df(slopes)):
            return OddsTest(0.0, 0, np.nan)
        if self.fit.clusters and len(slopes) >= self.fit.clusters - 1:
            return OddsTest(np.nan, df, np.nan)  # its slopes can fit each cluster, so none is noise
        statistic = np.nan if quick else self.model.likelihood_ratio(slopes)
        if is_score := bool(np.isnan(statistic)):
            statistic = self.model.score_test(slopes)
        if self.rows is None:
            return OddsTest(statistic, df, special.chdtrc(df, statistic), is_score)

        influence, model_cov = self.model.departures(slopes)
        influence -= np.outer(self.share, influence.sum(axis=0))  # a real departure is no noise
        effects = invert(model_cov) @ self.rows.covariance(influence)
        statistic /= effects.trace() / df
        effective_df = effects.trace() ** 2 / np.sum(effects * effects.T)
        units = (self.fit.clusters or len(self.share)) - 1
        pvalue = special.fdtrc(effective_df, effective_df * min(units, self.fit.df), statistic / df)
        return OddsTest(statistic, df, pvalue, is_score)
