"""Warnings about weights that look like a survey's.

Model-based standard errors are right if a weight is a count of identical rows (in a likelihood) or
a row's precision (in least squares). A sampling weight is neither, and needs robust errors.
"""

from collections.abc import Iterator

import numpy as np

from prosgpv._types import Array
from prosgpv.families.data import Outcome

_REMEDY = (
    "For sampling or inverse-probability weights, scale them to average 1 and use cov_type='HC0'."
)
# The factor by which the model's own variance must be off before it is warned of.
_MARKED = 2.0


def weight_sums(outcome: Outcome) -> Array:
    """Return the five sums over rows that `survey_caution` reads; all are 0 without weights."""
    w = np.ones(0) if outcome.weights is None else outcome.weights
    fractional, large = np.sum(np.abs(w - w.round()) > 1e-8), np.sum(w >= 10)
    return np.array([len(w), w.sum(), w @ w, fractional, large])


def survey_caution(sums: Array, is_robust: bool, measured: bool = False) -> Iterator[str]:
    """Warn if a likelihood's weights, by their `weight_sums`, are unlikely to be counts of rows.

    `measured` says that some column takes a different value in most rows. The rows are then
    individuals, and not the cells of a frequency table.
    """
    rows, total, squares, fractional, large = sums
    if not rows:
        return
    if is_robust:
        if total < rows / _MARKED:
            yield (
                f"The weights average {total / rows:.2g}, so the lasso and Firth's prior take "
                f"{rows:,.0f} rows for {total:.3g} observations. Variables are then missed, and "
                "logistic estimates shrunk. Divide the weights by their mean."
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
        )


def linear_survey_caution(residuals: Array, weights: Array, nobs: int) -> Iterator[str]:
    """Warn if rows with large weights are no more precise, so that least squares' errors fail."""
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
