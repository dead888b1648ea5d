"""Warnings about weights that look like a survey's.

Model-based standard errors are right if a weight is a count of identical rows (in a likelihood) or
a row's precision (in least squares). A sampling weight is neither, and needs robust errors.
"""

from collections.abc import Iterator

import numpy as np

from prosgpv._messages import InferenceWarning
from prosgpv.checks.base import Case, Needs, check
from prosgpv.families.data import weight_sums
from prosgpv.sample.sample import StandardizedRows

_REMEDY = (
    "For sampling or inverse-probability weights, use cov_type='survey', with any PSUs and strata "
    "in cov_kwds."
)
# The factor by which the model's own variance must be off before it is warned of.
_MARKED = 2.0
_FEW_ROWS = 10


def _is_weighted(case: Case, as_precisions: bool) -> bool:
    if case.record.method.variance.is_design_based:  # they are taken for a survey's already
        return False
    return "weights" in case.record.roles and case.family.scale.is_estimated == as_precisions


@check(
    "survey_weights",
    InferenceWarning,
    unmade="some signs of sampling weights",
    applies=lambda case: _is_weighted(case, False),
)
def _unlike_counts(case: Case) -> Iterator[str]:
    """Warn if a likelihood's weights are unlikely to be counts of rows."""
    sample, _, fit = case.final.first_copy()
    observed, measured = sample.observed, False
    if isinstance(observed, StandardizedRows):
        rows, total, squares, fractional, large = weight_sums(observed.outcome)
        # If a predictor takes another value in most rows, those are no frequency table's cells.
        values = np.sort(observed.X.columns(case.candidates.columns[:50]), axis=0)
        measured = (np.count_nonzero(np.diff(values, axis=0), axis=0) > len(values) / 2).any()
    else:
        rows, total, squares, fractional, large = case.diagnostics["weights"]
    if case.family.kind.competing_events and not (fractional or fit.clusters) and total > rows:
        yield (
            "The weights are whole numbers, but Fine and Gray's sandwich takes each row for one "
            "subject. If they count subjects, its errors are too large: repeat the rows instead, "
            "as with data.loc[data.index.repeat(weights)]. If they are sampling weights, use "
            "cov_type='survey'."
        )
    if fit.is_robust:
        if total < rows / _MARKED:
            yield (
                f"The weights average {total / rows:.2g}, so the lasso and Firth's prior take "
                f"{rows:,.0f} rows for {total:.3g} observations. Variables are then missed, and "
                "logistic estimates shrunk. Divide the weights by their mean or, for sampling "
                "weights, use cov_type='survey'."
            )
        return
    # Were they sampling weights, the true variance would be this many times the model's own.
    ratio = squares / total
    # Whole numbers may be a frequency table's, but such a table is short or has some small counts.
    too_large_for_counts = rows >= 100 and (large >= 0.95 * rows or (measured and ratio > 5))
    errors_are_off = not 1 / _MARKED < ratio < _MARKED
    if too_large_for_counts or (fractional and errors_are_off):
        yield (
            f"The weights look like a survey's, but the model counts {rows:,.0f} rows as "
            f"{total:,.0f} observations. Unless a weight is a number of identical rows, the "
            f"standard errors are about {np.sqrt(max(ratio, 1 / ratio)):.3g} times too "
            f"{'small, and noise gets selected' if ratio > 1 else 'large'}. {_REMEDY}"
            + " That takes the place of the random term."
            * bool(case.record.random)
        )


@check(
    "survey_weights",
    InferenceWarning,
    Needs.FIT_AND_ROWS,
    "sampling weights",
    applies=lambda case: (
        _is_weighted(case, True) and not (case.final.fit.is_robust or case.record.random)
    ),
)
def _unlike_precisions(case: Case) -> Iterator[str]:
    """Warn if rows with large weights are no more precise, so that the model's own errors fail."""
    family, (sample, columns, fit) = case.family, case.final
    if fit.exact:
        return
    assert isinstance(sample.observed, StandardizedRows)
    outcome, X = sample.observed.outcome, sample.observed.block(columns, family).X
    eta, weights, nobs = outcome.shift(X @ fit.params), np.asarray(outcome.weights), outcome.nobs
    variance = np.maximum(family.row_information(eta, outcome) * outcome.w, 1e-300)
    residuals = family.score(eta[:, None], outcome)[:, 0] / np.sqrt(variance)  # Pearson's
    # If the weights are precisions, these squares have the same mean at every weight. If not,
    # the true variance is about `ratio` times the model's own.
    squares = weights * residuals**2
    ratio = np.average(squares, weights=weights) / squares.mean()
    # The second condition is a z test of their correlation with the weights, at about p = 0.001.
    if ratio > _MARKED and np.corrcoef(weights, squares)[0, 1] * np.sqrt(nobs) > 3.3:
        yield (
            "The weights look like a survey's: rows with large weights are no more precise than "
            f"the others. The standard errors are then about {np.sqrt(ratio):.3g} times too small, "
            f"and noise gets selected. {_REMEDY}"
        )


@check(
    "dominant_weight", InferenceWarning, applies=lambda c: c.record.method.variance.is_design_based
)
def _dominant_weight(case: Case) -> Iterator[str]:
    """Warn if a few rows hold the weight. The fit passes through them, and leaves no residual."""
    observed = case.final.first_copy()[0].observed
    assert isinstance(observed, StandardizedRows)
    w = observed.outcome.w
    rows, total, squares = len(w), w.sum(), w @ w
    if (effective := total**2 / squares) < min(_FEW_ROWS, rows / _FEW_ROWS):  # Kish's sample size
        yield (
            f"The weights are so unequal that {rows:,} rows count for {effective:.1f}, and the "
            "standard errors can be much too small. Check the largest weights, or trim them."
        )
