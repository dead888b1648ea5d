"""The relaxed lasso: the screening step, repeated at points along the path."""

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.problem import Problem
from prosgpv.sample.standardize import standardize
from prosgpv.selection.lasso.solver import LassoPath
from prosgpv.selection.screening import Screening, screen


def relax(
    problem: Problem, family: Family, method: Method, path: LassoPath, points: Array
) -> tuple[Array, Array, Array]:
    """Return the estimates, their intervals' half-widths and the null bound at each point.

    The first two have a column for each of `path.columns`. A point whose refit fails is NaN.
    """
    sample = standardize(problem.data, family, problem.keep)
    estimates, half = np.zeros((2, len(points), len(path.columns)))
    bounds = np.full(len(points), np.nan)
    done: dict[bytes, Screening | None] = {}
    for k, point in enumerate(points):
        active = path.active(point)
        key = active.tobytes()
        if key not in done:
            try:
                found, fit = screen(sample, family, sample.independent(active), method)
                done[key] = found if fit.converged else None
            except ValueError:
                done[key] = None
        screening = done[key]
        if screening is None:
            estimates[k] = np.nan
            continue
        at = np.searchsorted(path.columns, screening.candidates)
        estimates[k, at], half[k, at] = screening.estimate, screening.z * screening.std_err
        bounds[k] = screening.null_bound
    return estimates, half, bounds
