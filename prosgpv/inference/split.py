"""Sample splitting (Cox 1975): select on half of the observations, and estimate on the other half.

The estimation half has no part in the selection, so its usual intervals are valid for the selected
model.
"""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family, with_intercept
from prosgpv.options import Method
from prosgpv.sample import resampling
from prosgpv.sample.problem import SelectionInput, UnscaledRows
from prosgpv.sample.resampling import Subsample
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.sample.standardize import standardize
from prosgpv.selection.algorithm import Selection, select

# At most this share of the selection half moves to the other, in at most so many rounds.
_MOST_MOVED, _ROUNDS = 0.2, 5


def select_on_half(
    problem: SelectionInput, family: Family, method: Method, term_of: Array
) -> tuple[Selection, Subsample, StandardizedSample, Array]:
    """Return the selection, the estimation half, that half standardized, and its columns to fit.

    If the estimation half lacks a level that the model needs, one unit of that level moves over,
    and the selection is made again without it. `term_of` holds the term of each column.
    """
    rows = problem.data
    assert isinstance(rows, UnscaledRows)
    rng, outcome = np.random.default_rng([method.seed, 1]), rows.outcome
    half = resampling.half(rows, family, method.variance, rng)
    most_rows = len(half.rows) + max(_MOST_MOVED * (len(outcome.y) - len(half.rows)), 1)
    for rounds_left in reversed(range(_ROUNDS)):
        selection = select(replace(problem, data=half.rest(outcome).of(rows)), family, method)
        support = selection.support.columns

        # Which of the wanted columns can be estimated on the estimation half?
        sample = standardize(half.of(rows), family, support, problem.withheld)
        wanted = _wanted(problem, selection, term_of)
        varying = np.setdiff1d(wanted, sample.constant)
        varying = varying[sample.working.within(varying).any(axis=0)]
        columns = replace(sample, full_rank=False).independent(varying, first=support)

        # Add rows with which the others could be estimated too.
        whole = StandardizedRows(rows.X, outcome, sample.mean, sample.sd)
        lost, enlarged = np.setdiff1d(wanted, columns), half
        for row in _rows_that_tell_apart(whole, half.rows, lost, columns):
            if row not in enlarged.rows:
                enlarged = enlarged.with_row(row, outcome, method.variance)
        if not (rounds_left and len(half.rows) < len(enlarged.rows) <= most_rows):
            break
        half = enlarged
    return selection, half, sample, columns


def _wanted(problem: SelectionInput, selection: Selection, term_of: Array) -> Array:
    """Return the support, and the columns that it lacks only because its half lacks a level."""
    sample, wanted = selection.sample, problem.completed(selection.support.columns)
    if problem.hierarchy is not None:
        return wanted
    # Such a level's column is constant. If it is the reference, another column is aliased.
    unseen = np.union1d(sample.constant, sample.aliased)
    return np.union1d(wanted, unseen[np.isin(term_of[unseen], term_of[wanted])])


def _rows_that_tell_apart(
    whole: StandardizedRows, half: Array, lost: Array, columns: Array
) -> list[int]:
    """Return rows with which the `lost` columns would no longer be combinations of `columns`."""
    if not len(lost):
        return []
    # Regress them on `columns` in the half, where the fit is exact. Any other row with a residual
    # breaks that relation.
    X, Y = with_intercept(whole.columns(columns)), whole.columns(lost)
    residuals = Y - X @ np.linalg.lstsq(X[half], Y[half], rcond=None)[0]
    # A column that is aliased only within a Cox model's risk sets has no exact fit, and no remedy.
    residuals, found = residuals[:, np.abs(residuals[half]).max(axis=0) < 1e-6], []
    for column in residuals.T:
        nonzero = np.flatnonzero(np.abs(column) > 1e-6)
        if len(nonzero):
            row = int(nonzero[0])
            found.append(row)
            # One row frees only one column, so eliminate it from the others (Gaussian elimination).
            residuals -= np.outer(column / column[row], residuals[row])
    return found
