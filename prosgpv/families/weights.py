"""Telling a survey's weights from those that the model's own standard errors are right for.

A likelihood takes a weight for a count of identical rows, and least squares takes it for a row's
precision. A survey's weight is neither, and needs robust errors.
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
    """Sum over rows: 1, the weights, their squares, the fractional ones, and those from 10 up."""
    w = np.ones(0) if outcome.weights is None else outcome.weights
    return np.array([len(w), w.sum(), w @ w, np.sum(np.abs(w - w.round()) > 1e-8), np.sum(w >= 10)])


def survey_caution(sums: Array, cov_type: str, measured: bool = False) -> Iterator[str]:
    """Warn if a likelihood's weights, by their `weight_sums`, are unlikely to be counts of rows.

    `measured` says that some column has a value of its own in most rows, as no table of counts has.
    """
    rows, total, squares, fractional, large = sums
    if not rows:
        return
    if cov_type != "nonrobust":
        if total < rows / _MARKED:
            yield (
                f"The weights average {total / rows:.2g}, so the lasso and Firth's prior take "
                f"{rows:,.0f} rows for {total:.3g} observations. Variables are then missed, and "
                "logistic estimates shrunk. Divide the weights by their mean."
            )
        return
    # Were they sampling weights, the true variance would be this many times the model's own.
    ratio = squares / total
    # A table of frequencies is short, or has cells with small counts.
    raw = rows >= 100 and (large >= 0.95 * rows or (measured and ratio > 5))
    if raw or (fractional and not 1 / _MARKED < ratio < _MARKED):
        yield (
            f"The weights look like a survey's, but the model counts {rows:,.0f} rows as "
            f"{total:,.0f} observations. Unless a weight is a number of identical rows, the "
            f"standard errors are about {np.sqrt(max(ratio, 1 / ratio)):.3g} times too "
            f"{'small, and noise gets selected' if ratio > 1 else 'large'}. {_REMEDY}"
        )


def linear_survey_caution(residuals: Array, weights: Array, nobs: int) -> Iterator[str]:
    """Warn if rows with large weights are no more precise, so that least squares' errors fail."""
    squares = weights * residuals**2  # these have one mean if the weights are precisions
    ratio = np.average(squares, weights=weights) / squares.mean()
    if ratio > _MARKED and np.corrcoef(weights, squares)[0, 1] * np.sqrt(nobs) > 3.3:
        yield (
            "The weights look like a survey's: rows with large weights are no more precise than "
            f"the others. The standard errors are then about {np.sqrt(ratio):.3g} times too small, "
            f"and noise gets selected. {_REMEDY}"
        )
