"""Telling when a few far values hide effects. This only gives warnings, and changes no selection.

A far value, such as 9999 for "missing", inflates a column's SD and draws its slope towards zero,
so that the column is not selected. We winsorize such columns, and use a score test to see whether
they would then add to the selected model.

A sandwich is more fragile: a much less extreme value can make a column's robust error many times
its model-based one. And in a linear model's outcome, a far value inflates every standard error.
"""

import numpy as np
from scipy import special

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import InMemoryData, Outcome
from prosgpv.inference.estimate import Estimated
from prosgpv.inference.lost_signal import LEVEL, SHARE
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.sample.sample import StandardizedRows, StandardizedSample, is_indicator
from prosgpv.selection.algorithm import Selection
from prosgpv.selection.refit import refit
from prosgpv.variance import MODEL_BASED
from prosgpv.variance.base import comparable_model_cov
from prosgpv.variance.hotelling import PASSING_SCORE

# Some values are far if their SD is over this many times the range of their middle 80%. For normal
# values the ratio is 0.4, so at 1 the far ones make up about 85% of the variance.
_FAR = 1.0
# So many evenly spaced rows rule most columns out, and at most so many columns are read whole.
_SAMPLED_ROWS, _MOST_COLUMNS = 31, 50
_MARGIN = 1.5  # by which the range in those rows may overstate the true one
# One row with this share of a column's variance can dominate its robust error.
_HIGH_LEVERAGE = 0.2


def _usual_range(values: Array) -> tuple[Array, Array]:
    """Return the ends of each column's middle 80%.

    Where that is one value, as for a rare exposure, the range is centred on it. Its width is then
    the 90th percentile of the other values' distances from it, leaving out the largest at least.
    """
    low, high = np.quantile(values, [0.1, 0.9], axis=0)
    if len(flat := np.flatnonzero(low == high)):
        distances = np.sort(np.abs(values[:, flat] - low[flat]), axis=0)
        left_out = np.ceil(np.count_nonzero(distances, axis=0) / 10).astype(int)
        half = distances[len(values) - 1 - left_out, np.arange(len(flat))] / 2
        low[flat], high[flat] = low[flat] - half, high[flat] + half
    return low, high


def _is_far(values: Array, sd: Array | float) -> Array:
    """Tell for which columns this SD is out of proportion to the usual range, if there is one."""
    low, high = _usual_range(values)
    return (high > low) & (sd > _FAR * (high - low))


def far_columns(sample: StandardizedSample) -> Array:
    """Return the columns with far values. On Dask the rows are not at hand, and there are none."""
    rows = sample.observed
    if not isinstance(rows, StandardizedRows):
        return no_columns()
    # They are read as given: centred at a mean of 1e18, the usual values would round to one.
    blocks = rows.X.blocks(_suspects(rows, sample.usable))
    return np.concatenate([no_columns(), *(j[_is_far(X, rows.sd[j])] for j, X in blocks)])


def _sampled(nrows: int) -> Array:
    """Return the positions of a few evenly spaced rows."""
    return np.arange(_SAMPLED_ROWS) * nrows // _SAMPLED_ROWS


def _rough_range(some: Array) -> tuple[Array, Array]:
    """Return the ends of the middle 80% of the sampled rows, which it sorts in place."""
    some.sort(axis=0)
    return some[3], some[-4]


def _suspects(rows: StandardizedRows, columns: Array) -> Array:
    """Return the columns that a few of their rows suggest may have far values."""
    low, high = _rough_range(rows.X.take(_sampled(rows.X.shape[0])).columns(columns))
    middle = (high - low) / rows.sd[columns]
    at = np.flatnonzero(middle < _MARGIN / _FAR)
    if not len(at):
        return no_columns()
    columns, middle, n = columns[at], middle[at], rows.outcome.nobs
    mean, sd = rows.mean[columns], rows.sd[columns]
    others = ~is_indicator(mean, sd, n)  # a column of 0 and 1 has no far values
    # Of the columns that are mostly one value, a mean close to it shows a few rows far from it.
    priority = np.where(middle > 0, middle, np.abs(mean - low[at]) / sd)[others]
    return np.sort(columns[others][np.argsort(priority)[:_MOST_COLUMNS]])


def has_far_outcomes(found: Estimated, outcome: Outcome) -> bool:
    """Tell whether a linear model's outcome, as given, has far values that are not explained."""
    y = outcome.y if outcome.offset is None else outcome.y - outcome.offset
    # With inference="split", a far value lies in the rows of one of these fits.
    fits = (found.selection.sample, found.selection.candidate_fit), (found.sample, found.fit)
    residual_sd = max(
        sample.rows.outcome.unit * np.sqrt(fit.deviance / sample.rows.outcome.w.sum())
        for sample, fit in fits
    )
    low, high = _rough_range(y[_sampled(len(y))])
    is_suspect = high - low < residual_sd * _MARGIN / _FAR
    return bool(is_suspect and _is_far(y[:, None], residual_sd)[0])


def hidden_by_far_values(found: Estimated, family: Family) -> Array:
    """Return the columns whose effects are hidden by their own far values."""
    hidden = _dropped_for_leverage(found.selection, family)
    if len(far := far_columns(found.sample)):
        added = _would_add(far, found.sample, family, found.final.columns, found.fit)
        hidden = np.union1d(hidden, added)
    sample, selected = found.selection.sample, found.selection.support.columns
    if found.part is not None and len(far := far_columns(sample)):  # the other half of a split
        fit = refit(sample, family, selected, MODEL_BASED)
        hidden = np.union1d(hidden, _would_add(far, sample, family, selected, fit))
    return hidden


def _dropped_for_leverage(selection: Selection, family: Family) -> Array:
    """Return the dropped candidates that one far value costs the precision of their sandwich."""
    fit, rows = selection.candidate_fit, selection.sample.observed
    # With clusters, the two errors differ for a reason of their own.
    if not fit.is_robust or fit.clusters or not isinstance(rows, StandardizedRows):
        return no_columns()
    candidates = selection.screening.candidates
    own, robust = (
        (np.abs(fit.params) / np.sqrt(np.diag(cov)))[fit.positions(candidates)]
        for cov in (comparable_model_cov(fit, family, rows.outcome), fit.cov)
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
    values = rows.X.columns(far)
    low, high = _usual_range(values)
    # Clip at one such range beyond each of its ends.
    winsorized = (np.clip(values, 2 * low - high, 2 * high - low) - low) / (high - low)
    X = np.hstack([rows.block(selected, family).X, winsorized])
    count = len(selected)
    columns, params = np.arange(count + len(far)), np.r_[fit.params, np.zeros(len(far))]
    loss = QuadraticLoss.at(InMemoryData(X, rows.outcome), family, columns, params, fit.nuisance)
    gains = loss.gains(columns[:count], list(columns[count:, None]))  # the drops in deviance
    chi_squares = gains / family.scale.dispersion(fit, sample.nobs)
    significant = special.chdtrc(1, chi_squares) < LEVEL / len(sample.usable)
    return far[significant & (gains > SHARE * _explainable(fit, rows.outcome))]


def _explainable(fit: Fit, outcome: Outcome) -> float:
    """Return the deviance of which a column must explain a share to be worth a warning."""
    if outcome.status is not None:  # a partial likelihood's deviance grows with the risk sets
        return float(outcome.w @ (outcome.status == 1))
    # With cbind, most of the deviance lies between the trials of a row, which nothing can explain.
    return fit.deviance * min(len(outcome.y) / outcome.nobs, 1)
