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
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.certainty import is_certain
from prosgpv.selection.lasso.criteria import TunedPath, at_minimum, information, path_deviances
from prosgpv.selection.lasso.path import default_settings, solve
from prosgpv.selection.lasso.window import PathSearch, Trace

_LEAST_ROWS, _ROWS_A_COLUMN = 8000, 100


def shortcut(sample: StandardizedSample, family: Family, method: Method) -> TunedPath | None:
    """Return glmnet's own choice for tall rows in memory, or None if it takes a whole path."""
    X = sample.rows.X
    tall = X.shape[0] >= max(_LEAST_ROWS, _ROWS_A_COLUMN * len(sample.usable))
    by_information = isinstance(method.criterion, str) and method.criterion != "cv"
    if family.least_squares or not (tall and by_information and isinstance(X, DenseMatrix)):
        return None
    search = PathSearch(sample, family, method)
    if (trace := search.near_minimum()) is None:
        return None
    tuned = search.tuned(trace)
    if is_certain(search, trace, tuned.best):
        return tuned
    # A close call is glmnet's to make. Columns that stay out leave no trace on its path, which
    # therefore needs only the others.
    columns, last = _contenders(search, trace), int(trace.window.points[-1])
    del search
    settings = default_settings(sample)
    count = min(max(last + 2, 5), settings.count)
    ratio = settings.ratio ** ((count - 1) / (settings.count - 1))
    path = solve(sample, family, columns, replace(settings, count=count, ratio=ratio))
    if not path.complete:
        return None
    deviances = path_deviances(path, sample, family)[0]
    own = at_minimum(path, information(path.df, deviances, sample, family, method), sample)
    return replace(own, partial=True, guess=tuned.guess) if own.best <= last else None


def _contenders(search: PathSearch, trace: Trace) -> Array:
    """Return the columns that enter the path by the window's end, or come near it."""
    window, sample = trace.window, search.sample
    scores = np.abs([loss.score[search.first :] for loss in window.exact])
    near = (scores > 0.8 * search.penalties[window.points, None]).any(axis=0)
    entered = search.rough[: window.points[-1] + 1, search.first :].any(axis=0)
    return sample.with_kept(sample.usable[near | entered])


def by_sums(
    sample: StandardizedSample, family: Family, method: Method, whole: bool = False
) -> TunedPath:
    """Choose lambda for rows that glmnet cannot be given, so that the trace has the last word."""
    search = PathSearch(sample, family, method)
    if whole:
        return search.tuned(search.thorough())
    if not isinstance(method.criterion, str):
        return search.tuned(search.thorough(last=3))
    return search.tuned(search.near_minimum() or search.thorough())
