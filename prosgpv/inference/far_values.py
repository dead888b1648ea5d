"""Telling when a few far values hide a column's effect.

A far value, such as 9999 for "missing", inflates the column's SD and draws its slope towards zero,
so that the column is not selected. We winsorize such columns, and use a score test to see whether
they would then add to the final model. This only gives a warning, and changes no selection.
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
_SAMPLED_ROWS, _MOST_COLUMNS = 31, 50


def far_columns(sample: StandardizedSample) -> Array:
    """Return the columns with far values. On Dask the rows are not at hand, and there are none."""
    rows, columns = sample.observed, sample.usable
    if not isinstance(rows, StandardizedRows):
        return no_columns()
    some = rows.X.take(np.arange(_SAMPLED_ROWS) * rows.X.shape[0] // _SAMPLED_ROWS).columns(columns)
    some.sort(axis=0)
    # The range of the sample's middle 80%, in SDs. It is rough, so twice the limit is let through.
    # It is 0 for a column such as a rare level's, which has no spread to compare with.
    middle = (some[-4] - some[3]) / rows.sd[columns]
    suspects = np.flatnonzero((middle > 0) & (middle < 2 / _FAR))
    columns = np.sort(columns[suspects[np.argsort(middle[suspects])[:_MOST_COLUMNS]]])
    if not len(columns):
        return columns
    low, high = np.quantile(rows.columns(columns), [0.1, 0.9], axis=0)
    return columns[(high > low) & (high - low < 1 / _FAR)]


def hidden_by_far_values(found: Estimated, family: Family) -> Array:
    """Return the columns that would add to the final model if they were winsorized."""
    sample, fit, rows = found.sample, found.fit, found.sample.observed
    if fit.exact or not fit.converged:
        return no_columns()
    far = far_columns(sample)
    if not len(far):
        return no_columns()
    assert isinstance(rows, StandardizedRows)
    Z = rows.columns(far)
    low, high = np.quantile(Z, [0.1, 0.9], axis=0)
    # Clip at one such range beyond each of these quantiles.
    winsorized = (np.clip(Z, 2 * low - high, 2 * high - low) - low) / (high - low)
    X = np.hstack([rows.block(found.final.columns, family).X, winsorized])
    count = len(found.final.columns)
    columns, params = np.arange(count + len(far)), np.r_[fit.params, np.zeros(len(far))]
    loss = QuadraticLoss.at(InMemoryData(X, rows.outcome), family, columns, params, fit.nuisance)
    gains = loss.gains(columns[:count], list(columns[count:, None]))  # the drops in deviance
    chi_squares = gains / family.dispersion(fit, sample.nobs)
    significant = special.chdtrc(1, chi_squares) < LEVEL / len(sample.usable)
    return far[significant & (gains > SHARE * fit.deviance)]
