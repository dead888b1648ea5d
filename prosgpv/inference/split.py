"""Sample splitting: select on half of the observations, and estimate on the other half."""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample import resampling
from prosgpv.sample.problem import SelectionInput, UnscaledRows
from prosgpv.sample.resampling import Subsample
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.sample.standardize import standardize
from prosgpv.selection.algorithm import Selection, select

# At most this share of the selection half is given up, in at most so many rounds.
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
    second = resampling.half(outcome, family, rng, whole_rows=method.cov_type != "nonrobust")
    most = len(second.rows) + max(_MOST_MOVED * (len(outcome.y) - len(second.rows)), 1)
    for rounds_left in reversed(range(_ROUNDS)):
        selection = select(replace(problem, data=second.rest(outcome).of(rows)), family, method)
        support = selection.support.columns
        sample = standardize(second.of(rows), family, support, problem.width)
        wanted = _wanted(problem, selection, term_of)
        varying = np.setdiff1d(wanted, sample.constant)
        varying = varying[sample.rows.within(varying).any(axis=0)]
        columns = replace(sample, full_rank=False).independent(varying, first=support)
        whole, larger = StandardizedRows(rows.X, outcome, sample.mean, sample.sd), second
        for row in _rows_that_tell_apart(
            whole, second.rows, np.setdiff1d(wanted, columns), columns
        ):
            larger = larger if row in larger.rows else larger.with_row(row, outcome)
        if not (rounds_left and len(second.rows) < len(larger.rows) <= most):
            break
        second = larger
    return selection, second, sample, columns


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
    X, Y = np.c_[np.ones(whole.X.shape[0]), whole.columns(columns)], whole.columns(lost)
    residuals = Y - X @ np.linalg.lstsq(X[half], Y[half], rcond=None)[0]
    # A column that is aliased only within a Cox model's risk sets is past help.
    residuals, found = residuals[:, np.abs(residuals[half]).max(axis=0) < 1e-6], []
    for column in residuals.T:  # Gaussian elimination, with the first row that will do
        if len(telling := np.flatnonzero(np.abs(column) > 1e-6)):
            found.append(row := int(telling[0]))
            residuals -= np.outer(column / column[row], residuals[row])
    return found
