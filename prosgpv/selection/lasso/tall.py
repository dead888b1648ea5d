"""Choosing lambda for a tall likelihood model without a whole path on the rows.

The full model's quadratic approximation gives a path at once, which shows where the criterion's
minimum must lie. Only those points are then solved exactly. Every step is a sum over the rows.
"""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.sample import Sample
from prosgpv.selection.lasso.criteria import TunedPath, at_minimum, information
from prosgpv.selection.lasso.path import coefficients, default_settings, solve
from prosgpv.selection.lasso.solver import LassoPath, path_length
from prosgpv.selection.lasso.window import PathSearch, Window

_LEAST_ROWS, _ROWS_A_COLUMN = 8000, 100
_WELL_CONDITIONED, _RUN_UP = 10.0, 4


def shortcut(sample: Sample, family: Family, method: Method) -> TunedPath | None:
    """Return glmnet's own choice for tall rows in memory, or None if it takes a whole path."""
    X = sample.rows.X
    tall = X.shape[0] >= max(_LEAST_ROWS, _ROWS_A_COLUMN * len(sample.usable))
    by_information = isinstance(method.criterion, str) and method.criterion != "cv"
    if family.least_squares or not (tall and by_information and isinstance(X, DenseMatrix)):
        return None
    search = PathSearch(sample, family, method)
    if not search.regular or (window := search.window()) is None:
        return None
    if search.is_certain(window):
        return search.tuned(window)
    # glmnet stops short of the exact solution, so a close call is its own to make. Columns that
    # stay out leave no trace on its path, which therefore needs only the others.
    near = 0.8 * search.penalties[window.points] < np.abs(window.scores[:, search.loss.first :]).T
    entered = search.rough[: window.points[-1] + 1, search.loss.first :].any(axis=0)
    columns = np.union1d(sample.usable[near.any(axis=1) | entered], sample.kept)
    guess, lambdas = search.guess, search.penalties / sample.penalty
    del search
    path = _by_glmnet(sample, family, columns, window, lambdas, np.linalg.cond(guess.information))
    if not (path.complete and len(path.lambdas)):
        return None
    deviances = window.null * (1 - path.explained)
    if family.lasso is not family:
        deviances = family.profile(sample.data(path.columns, family), coefficients(path, family))[0]
    tuned = at_minimum(path, information(path.df, deviances, sample, family, method), sample)
    inside = window.points[0] + tuned.best <= window.points[-1]
    return replace(tuned, partial=True, guess=guess) if inside else None


def _by_glmnet(
    sample: Sample,
    family: Family,
    columns: Array,
    window: Window,
    lambdas: Array,
    condition: float,
) -> LassoPath:
    """Return glmnet's own points, from the window's first to one past its last."""
    settings, routine, first = (
        default_settings(sample),
        family.glmnet_routine,
        int(window.points[0]),
    )
    count = min(max(int(window.points[-1]) + 2, 5), settings.count)
    if routine != "coxnet" or condition > _WELL_CONDITIONED or first < 2 * _RUN_UP:
        ratio = settings.ratio ** ((count - 1) / (settings.count - 1))
        path = solve(sample, family, columns, replace(settings, count=count, ratio=ratio))
        return path.at(np.arange(first, len(path.lambdas)))
    # Each Cox point is dear, and on such data glmnet forgets its start within a few of them.
    start = first - _RUN_UP
    path = solve(sample, family, columns, replace(settings, lambdas=lambdas[start:count]))
    length = path_length(routine, np.r_[window.explained[:start], path.explained])
    return path.at(np.arange(_RUN_UP, length - start))


def by_sums(sample: Sample, family: Family, method: Method, whole: bool = False) -> TunedPath:
    """Choose lambda on the exact path, for rows that glmnet cannot be given."""
    search = PathSearch(sample, family, method)
    if not isinstance(method.criterion, str):
        return search.fixed(method.criterion, whole)
    window = search.window() if search.regular and not whole else None
    return search.tuned(window or search.everything())
