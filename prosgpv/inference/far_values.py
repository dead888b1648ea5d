"""Telling when a few far values hide a column's effect.

They inflate its SD, so that the other rows' effect looks too small for the lasso to take, or they
pull its slope to zero.
"""

import numpy as np
from scipy import special

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family
from prosgpv.families.data import InMemoryData
from prosgpv.inference.estimate import Estimated
from prosgpv.inference.lost_signal import LEVEL, SHARE
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.sample.sample import StandardizedRows, StandardizedSample

# A column has far values if its SD is this many times the range of its middle 80%. For a normal
# column the ratio is 0.4.
_FAR = 3.0
# So many evenly spaced rows rule most columns out, and at most so many columns are read whole.
_GLANCE, _MOST_COLUMNS = 31, 50


def far_columns(sample: StandardizedSample) -> Array:
    """Return the columns with far values. On Dask the rows are not at hand, and there are none."""
    rows, columns = sample.observed, sample.usable
    if not isinstance(rows, StandardizedRows):
        return no_columns()
    some = rows.X.take(np.arange(_GLANCE) * rows.X.shape[0] // _GLANCE).columns(columns)
    some.sort(axis=0)
    # A column with a few distinct values, such as a rare level's, has no middle to compare with.
    middle = (some[-4] - some[3]) / rows.sd[columns]
    suspects = np.flatnonzero((middle > 0) & (middle < 2 / _FAR))
    columns = np.sort(columns[suspects[np.argsort(middle[suspects])[:_MOST_COLUMNS]]])
    if not len(columns):
        return columns
    low, high = np.quantile(rows.columns(columns), [0.1, 0.9], axis=0)
    return columns[(high > low) & (high - low < 1 / _FAR)]


def hidden_by_far_values(found: Estimated, family: Family) -> Array:
    """Return the columns that would add to the final model if their far values were drawn in."""
    sample, fit, rows = found.sample, found.fit, found.sample.observed
    if fit.exact or not fit.converged or not len(far := far_columns(sample)):
        return no_columns()
    assert isinstance(rows, StandardizedRows)
    Z = rows.columns(far)
    low, high = np.quantile(Z, [0.1, 0.9], axis=0)
    drawn_in = (np.clip(Z, 2 * low - high, 2 * high - low) - low) / (high - low)
    data = InMemoryData(
        np.hstack([rows.block(found.final.columns, family).X, drawn_in]), rows.outcome
    )
    count = len(found.final.columns)
    columns, params = np.arange(count + len(far)), np.r_[fit.params, np.zeros(len(far))]
    loss = QuadraticLoss.at(data, family, columns, params, fit.nuisance)
    gains = loss.gains(columns[:count], list(columns[count:, None]))  # score statistics
    variance = fit.deviance / sample.nobs if family.least_squares else 1.0
    significant = special.chdtrc(1, gains / variance) < LEVEL / len(sample.usable)
    return far[significant & (gains > SHARE * fit.deviance)]
