"""The sample of an auxiliary regression: a linear model of one design column on the others."""

from dataclasses import replace

import numpy as np

from prosgpv.families.data import Outcome
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.sample.standardize import equivalent_rows


def predicting_column(sample: StandardizedSample, column: int, nobs: int) -> StandardizedSample:
    """Return a least-squares sample of `nobs` observations, whose outcome is one of its columns.

    It needs no pass over tall data, whose cross-products hold that column's too. Imputed copies
    stay stacked, and count as one table. A Cox model's columns are taken within its strata.
    """
    observed, moments, absorbed_df = sample.observed, sample.moments, sample.outcome.absorbed_df
    sd = sample.sd * np.sqrt((1 - 1 / sample.nobs) / (1 - 1 / nobs))  # whose divisor is n - 1
    if isinstance(observed, StandardizedRows):
        observed = replace(observed, sd=sd, outcome=replace(observed.outcome, nobs=nobs))
        if observed.outcome.strata is not None:
            observed, moments = _within_strata(observed), None
        old, y = observed.outcome, observed.columns(np.array([column]))[:, 0]
        outcome = Outcome(y, old.nobs, weights=old.mass, groups=old.groups, subject=old.subject)
        working = observed = replace(observed, outcome=replace(outcome, absorbed_df=absorbed_df))
    else:
        observed = None
    if moments is not None:
        # The factor's last column is the outcome's. It stays triangular with another in its place.
        factor = np.column_stack([moments.factor[:, :-1], moments.factor[:, 1 + column]])
        working = equivalent_rows(
            replace(moments, factor=factor, nobs=nobs), sd, sd[column], absorbed_df
        )
        working = replace(working, outcome=replace(working.outcome, unit=1.0))
    return replace(sample, working=working, observed=observed, sd=sd, y_mean=0.0, moments=None)


def _within_strata(rows: StandardizedRows) -> StandardizedRows:
    """Centre each column within the strata, and standardize it again."""
    outcome = rows.outcome
    mass = np.ones(len(outcome.y)) if outcome.mass is None else outcome.mass
    strata = np.unique(np.asarray(outcome.strata), return_inverse=True)[1]
    Z, sizes = rows.columns(np.arange(len(rows.sd))), np.bincount(strata, mass)
    for values in Z.T:
        values -= (np.bincount(strata, mass * values) / sizes)[strata]
    outcome = replace(outcome, nobs=max(outcome.nobs - len(sizes) + 1, 3))  # the means are fitted
    sd = np.sqrt(mass @ Z**2 / mass.sum() * outcome.nobs / (outcome.nobs - 1))
    return StandardizedRows(DenseMatrix([Z]), outcome, np.zeros(len(sd)), np.where(sd > 0, sd, 1))
