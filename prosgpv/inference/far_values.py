"""Telling when a few far values hide effects. This only gives warnings, and changes no selection.

A far value, such as 9999 for "missing", inflates a column's SD and draws its slope towards zero,
so that the column is not selected. We winsorize such columns, and use a score test to see whether
they would then add to the selected model.

A sandwich is more fragile: a much less extreme value can make a column's robust error many times
its model-based one. And in a linear model's outcome, a far value inflates every standard error.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Covariance, Family, Fit
from prosgpv.families.data import InMemoryData
from prosgpv.inference.estimate import Estimated
from prosgpv.inference.lost_signal import LEVEL, SHARE
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.algorithm import Selection
from prosgpv.selection.refit import refit
from prosgpv.selection.robust_test import PASSING_SCORE

# Some values are far if their SD is over this many times the range of their middle 80%. For normal
# values the ratio is 0.4, so at 1 the far ones make up about 85% of the variance.
_FAR = 1.0
# So many evenly spaced rows rule most columns out, and at most so many columns are read whole.
_SAMPLED_ROWS, _MOST_COLUMNS = 31, 50
# One row with this share of a column's variance can dominate its robust error.
_HIGH_LEVERAGE = 0.2


def far_columns(sample: StandardizedSample) -> Array:
    """Return the columns with far values. On Dask the rows are not at hand, and there are none."""
    rows, columns = sample.observed, sample.usable
    if not isinstance(rows, StandardizedRows):
        return no_columns()
    some = rows.X.take(np.arange(_SAMPLED_ROWS) * rows.X.shape[0] // _SAMPLED_ROWS).columns(columns)
    some.sort(axis=0)
    # The range of the sample's middle 80%, in SDs. It is rough, so the limit gets a margin.
    # It is 0 for a column such as a rare level's, which has no spread to compare with.
    middle = (some[-4] - some[3]) / rows.sd[columns]
    suspects = np.flatnonzero((middle > 0) & (middle < 1.5 / _FAR))
    columns = np.sort(columns[suspects[np.argsort(middle[suspects])[:_MOST_COLUMNS]]])
    if not len(columns):
        return columns
    return columns[_is_far(rows.columns(columns), sd=1.0)]


def _is_far(values: Array, sd: float) -> Array:
    """Tell which columns have an SD out of proportion to their middle 80%, if that varies."""
    low, high = np.quantile(values, [0.1, 0.9], axis=0)
    return (high > low) & (sd > _FAR * (high - low))


def _models(
    found: Estimated, family: Family
) -> Iterator[tuple[StandardizedSample, Array, Callable[[], Fit]]]:
    """Yield the rows and columns of the selected model, and a function that gives its fit.

    With `inference="split"` a far value lies in either half, so there is a model for each.
    """
    yield found.sample, found.final.columns, lambda: found.fit
    if found.part is not None:
        sample, columns = found.selection.sample, found.selection.support.columns
        yield sample, columns, lambda: refit(sample, family, columns, Covariance())


def has_far_outcomes(found: Estimated, family: Family) -> bool:
    """Tell whether a linear model's outcome has far values that its columns do not explain."""
    for sample, columns, get_fit in _models(found, family) if family.least_squares else ():
        rows = sample.observed
        if isinstance(rows, StandardizedRows) and _is_far(rows.outcome.y, sd=1.0):
            fit, outcome = get_fit(), rows.outcome
            residuals = np.sqrt(outcome.w) * (
                outcome.y - rows.block(columns, family).X @ fit.params
            )
            if not fit.exact and _is_far(residuals, residuals.std()):
                return True
    return False


def hidden_by_far_values(found: Estimated, family: Family) -> Array:
    """Return the columns whose effects are hidden by their own far values."""
    hidden = _dropped_for_leverage(found.selection, family)
    for sample, columns, get_fit in _models(found, family):
        if len(far := far_columns(sample)):
            hidden = np.union1d(hidden, _would_add(far, sample, family, columns, get_fit()))
    return hidden


def _dropped_for_leverage(selection: Selection, family: Family) -> Array:
    """Return the dropped candidates that one far value costs the precision of their sandwich."""
    fit, rows = selection.candidate_fit, selection.sample.observed
    if fit.cov_type == "nonrobust" or not isinstance(rows, StandardizedRows):
        return no_columns()
    candidates = selection.screening.candidates
    # A likelihood takes weights for counts of rows, so its own errors need a mean weight of 1.
    scale = 1.0 if family.estimates_dispersion else rows.outcome.mean_weight
    own, robust = (
        (np.abs(fit.params) / np.sqrt(np.diag(cov)))[len(fit.params) - len(candidates) :]
        for cov in (fit.own_cov * scale, fit.cov)
    )
    was_clear = (own > PASSING_SCORE) & (own > 2 * robust)
    lost = np.setdiff1d(candidates[was_clear], selection.support.columns)
    Z = rows.columns(lost)
    leverage = np.max(Z**2, axis=0) / selection.sample.nobs
    low, high = np.quantile(Z, [0.1, 0.9], axis=0)  # they are equal for a rare level
    return lost[(leverage > _HIGH_LEVERAGE) & (high > low)]


def _would_add(
    far: Array, sample: StandardizedSample, family: Family, selected: Array, fit: Fit
) -> Array:
    """Return the `far` columns that, once winsorized, pass a score test beside the `selected`."""
    rows = sample.observed
    if fit.exact or not fit.converged:
        return no_columns()
    assert isinstance(rows, StandardizedRows)
    Z = rows.columns(far)
    low, high = np.quantile(Z, [0.1, 0.9], axis=0)
    # Clip at one such range beyond each of these quantiles.
    winsorized = (np.clip(Z, 2 * low - high, 2 * high - low) - low) / (high - low)
    X = np.hstack([rows.block(selected, family).X, winsorized])
    count = len(selected)
    columns, params = np.arange(count + len(far)), np.r_[fit.params, np.zeros(len(far))]
    loss = QuadraticLoss.at(InMemoryData(X, rows.outcome), family, columns, params, fit.nuisance)
    gains = loss.gains(columns[:count], list(columns[count:, None]))  # the drops in deviance
    chi_squares = gains / family.dispersion(fit, sample.nobs)
    significant = special.chdtrc(1, chi_squares) < LEVEL / len(sample.usable)
    # A partial likelihood's deviance grows with the risk sets. The events measure what it explains.
    status = rows.outcome.status
    total = fit.deviance if status is None else rows.outcome.w @ (status == 1)
    return far[significant & (gains > SHARE * total)]
