"""A few far values, such as 9999 for "missing", that hide effects.

In a predictor they inflate its SD and draw its slope towards zero, or dominate its robust error. We
winsorize such columns, and test whether they would then add to the selected model. In the outcome
they inflate an estimated variance, and so every standard error.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import special

from prosgpv._errors import EstimationError
from prosgpv._messages import SelectionWarning, listing
from prosgpv._types import Array, no_columns
from prosgpv.checks.base import LEVEL, SHARE, Case, Fitted, Needs, check
from prosgpv.families.base import Fit
from prosgpv.families.data import InMemoryData, Outcome
from prosgpv.families.parts import SIGMA
from prosgpv.sample.problem import UnscaledRows
from prosgpv.sample.quadratic import score_gains
from prosgpv.sample.sample import StandardizedRows, StandardizedSample, is_indicator
from prosgpv.variance.base import comparable_model_cov

# Some values are far if their SD is over this many times the range of their middle 80%. For normal
# values the ratio is 0.4, so at 1 the far ones make up about 85% of the variance.
_FAR = 1.0
# So many evenly spaced rows rule most columns out, and at most so many columns are read whole.
_SAMPLED_ROWS, _MOST_COLUMNS = 31, 50
_MARGIN = 1.5  # by which the range in those rows may overstate the true one
# One row with this share of a column's variance can dominate its robust error.
_HIGH_LEVERAGE = 0.2
# In a large table, an effect can be beyond doubt and yet explain little. It is worth a warning if
# the far values hide this chi-square, and more than the column now shows.
_PLAIN = 36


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


def _halves(case: Case) -> list[Fitted]:
    """Return the selected model on each half of a split, or else the final one."""
    is_one = case.found.part is None or case.selected.sample.unwhitened is not None
    fits = [case.final] if is_one else [case.final, case.selected]
    return [one.first_copy() for one in fits if one.fit.converged and not one.fit.exact]


@check("far_outcome", SelectionWarning, applies=lambda case: "powers" in case.diagnostics)
def _one_far_outcome(case: Case) -> Iterator[str]:
    """Judge a Gamma or quasi model's outcome by its Pearson residuals, since it may be skewed."""
    # The squared sum over the sum of squares counts the rows that carry Pearson's chi-square.
    (total, squares), (sample, _, fit) = case.diagnostics["powers"], case.final
    if fit.converged and not fit.exact and sample.nobs >= 30 and total**2 < 2 * squares:
        yield (
            "One row's outcome makes up most of the dispersion, which widens every interval and "
            "can hide real effects. Check the largest residuals for an error, or a code such as "
            "9999."
        )


def _is_linear(case: Case) -> bool:
    return case.family.scale is SIGMA


@check("far_outcome", SelectionWarning, Needs.FIT_AND_ROWS, "outliers in the outcome", _is_linear)
def _far_outcomes(case: Case) -> Iterator[str]:
    """Warn if the residual SD is out of proportion to the outcome's usual range, as given."""
    rows, sd = case.design.data, 0.0
    assert isinstance(rows, UnscaledRows)
    for sample, columns, fit in _halves(case):
        squares = fit.deviance
        if sample.has_random_effects:  # count the groups' effects too, since a whole one may be far
            eta = sample.working.block(columns, case.family).X @ fit.params
            squares = sample.outcome.w @ (sample.outcome.y - eta) ** 2
        sd = max(sd, sample.outcome.unit * np.sqrt(squares / sample.outcome.w.sum()))
    y = case.family.solver.with_offset(rows.outcome, rows.outcome.offset).y
    low, high = _rough_range(y[_sampled(len(y))])
    if high - low < sd * _MARGIN / _FAR and _is_far(y[:, None], sd)[0]:
        yield (
            f"A few far values (outliers) of the outcome {case.record.outcome_name!r} make up most "
            "of its unexplained variance, which widens the intervals and can hide real effects. If "
            "they are errors, or codes for missing values such as 999, replace them with NaN. If "
            "they are real, model its logarithm, or use family='gamma' or 'quasipoisson'."
        )


@check("far_predictor", SelectionWarning, Needs.FIT_AND_ROWS, "outliers in a predictor")
def _far_predictors(case: Case) -> Iterator[str]:
    hidden, suspects = no_columns(), _dominating_a_sandwich(case)
    for half in _halves(case):
        far = np.union1d(far_columns(half.sample), np.intersect1d(suspects, half.sample.usable))
        if len(far):
            hidden = np.union1d(hidden, _would_add(case, half, far))
    if names := case.record.names_of(hidden):
        yield (
            f"A few far values (outliers) make up much of the variance of {listing(names)}, and "
            "hide or distort an effect that the other rows show. If they are errors, or codes for "
            "missing values such as 999, replace them with NaN. If they are real, transform the "
            "column, for example with log()."
        )


def _dominating_a_sandwich(case: Case) -> Array:
    """Return the dropped candidates whose robust error one row has doubled: it need not be far."""
    sample, columns, fit = case.candidates
    if not fit.is_robust or fit.clusters:  # clusters enlarge errors for a reason of their own
        return no_columns()
    assert isinstance(sample.observed, StandardizedRows)
    own = comparable_model_cov(fit, case.family, sample.observed.outcome)
    doubled = (np.diag(fit.cov) > 4 * np.diag(own))[fit.positions(columns)]
    columns = np.setdiff1d(columns[doubled], case.selection.support.columns)
    Z = sample.observed.columns(columns)
    at = np.flatnonzero(np.max(Z**2, axis=0) > _HIGH_LEVERAGE * sample.nobs)
    low, high = np.quantile(Z[:, at], [0.1, 0.9], axis=0)  # they are equal for a rare level
    return columns[at[high > low]]


def _would_add(case: Case, fitted: Fitted, far: Array) -> Array:
    """Return the `far` columns that pass a score test once winsorized, and any robust test."""
    family, variance, (sample, selected, fit) = case.family, case.record.method.variance, fitted
    rows, level = sample.observed, LEVEL / len(sample.usable)
    assert isinstance(rows, StandardizedRows)
    values = rows.X.columns(far)
    low, high = _usual_range(values)
    # Clip at one such range beyond each of its ends.
    clipped = np.clip(values, 2 * low - high, 2 * high - low)
    winsorized = (clipped - low) / np.maximum(high - low, 1e-300)
    X, count = rows.block(selected, family).X, len(selected)
    data = InMemoryData(np.hstack([X, winsorized]), rows.outcome)
    columns = np.arange(count + len(far))
    gains = score_gains(data, family, columns, fit, columns[:count], list(columns[count:, None]))
    chi2 = gains / family.scale.dispersion(fit, sample.nobs)
    shown, is_selected = np.zeros(len(far)), np.isin(far, selected)
    at = fit.positions(selected, far[is_selected])
    shown[is_selected] = fit.params[at] ** 2 / np.diag(fit.own_cov)[at]
    is_large = gains > SHARE * _explainable(fit, rows.outcome)
    passes = (special.chdtrc(1, chi2) < level) & (is_large | (chi2 > np.maximum(shown, _PLAIN)))
    for k in np.flatnonzero(passes & variance.is_robust):
        data = InMemoryData(np.column_stack([X, winsorized[:, k]]), rows.outcome)
        with suppress(EstimationError):  # with no robust test, the score test stands
            larger = variance.apply(family, data, family.fit(data))
            passes[k] = special.chdtrc(1, larger.params[-1] ** 2 / larger.cov[-1, -1]) < LEVEL
    return far[passes]


def _explainable(fit: Fit, outcome: Outcome) -> float:
    """Return the deviance of which a column must explain a share to be worth a warning."""
    if outcome.status is not None:  # a partial likelihood's deviance grows with the risk sets
        return float(outcome.w @ (outcome.status == 1))
    # With cbind, most of the deviance lies between the trials of a row, which nothing can explain.
    return fit.deviance * min(len(outcome.y) / outcome.nobs, 1)
