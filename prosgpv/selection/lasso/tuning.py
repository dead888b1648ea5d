"""Choosing lambda: the minimum of a criterion along the lasso path, or a given value.

`tune` takes the first of these routes that applies. All but the second choose the same lambda as
glmnet's whole path would. Where glmnet has no routine, or fails, `path.solve` stands in for it.

1. A Dask frame that is not tall is gathered on one worker, unless its sums suffice, and goes on.
2. Tall data takes the exact lasso, at only the points that the choice needs.
3. A given lambda is reached by glmnet's path.
4. The path is ended early, where a floor under the deviance shows that no later point can win.
5. glmnet's path is solved whole, or for wide data up to the largest useful model.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.matrix import SparseMatrix
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.lasso.criteria import (
    TunedPath,
    at_minimum,
    information,
    most_allowed,
    path_deviances,
    usual_end,
    with_margin,
)
from prosgpv.selection.lasso.cross_validation import cross_validate
from prosgpv.selection.lasso.dispersion import in_dispersion_units, needs_dispersion, settle
from prosgpv.selection.lasso.exact.search import exact_choice
from prosgpv.selection.lasso.gathered import on_one_worker
from prosgpv.selection.lasso.glmnet_solver import LassoPath, default_settings
from prosgpv.selection.lasso.path import lasso_path, solve
from prosgpv.selection.lasso.short_path import short_path

# From about this size on, the exact lasso is quicker than glmnet's path on the rows.
_TALL_ROWS, _TALL_ROWS_A_COLUMN = 2000, 20
# With fewer rows than this for each column, the full model forecasts the path poorly.
_SEARCHED_ROWS_A_COLUMN = 10
# The exact lasso's information matrix is dense, and glmnet keeps sparse columns sparse.
_MOST_SPARSE_COLUMNS = 500
_SLOW_COLUMNS = 200


def tune(
    sample: StandardizedSample, family: Family, method: Method, whole: bool = False
) -> TunedPath:
    """Solve the lasso, and choose its lambda.

    The path may lack the points that the choice did not need, unless it must be `whole`.
    """
    tall = is_tall(sample, family) and method.criterion != "cv"
    if sample.takes_passes(family) and not tall:
        in_memory = partial(tune, family=family, method=method, whole=True)
        return on_one_worker(sample, family, in_memory)
    sample = in_dispersion_units(sample, family)
    if tall:
        return exact_choice(sample, family, method, whole)
    if not isinstance(method.criterion, str):
        return _path_down_to(method.criterion, sample, family)
    short = (
        not whole and _may_end_early(sample, family, method) and short_path(sample, family, method)
    )
    return short or _tuned_path(sample, family, method)


def _may_end_early(sample: StandardizedSample, family: Family, method: Method) -> bool:
    """Tell whether the criterion is the path's own deviance plus a charge, read at its minimum."""
    # Selective intervals read it far past its minimum.
    if family.solver.stand_in or method.criterion == "cv" or method.inference == "selective":
        return False
    if sample.wide and family.solver.glmnet_routine:  # its path is quick, and ends early anyway
        return False
    if family.solver.least_squares:  # its path is slow only if the table is large and nearly square
        p, in_memory = len(sample.usable), isinstance(sample.observed, StandardizedRows)
        return in_memory and p >= _SLOW_COLUMNS and sample.free < 1.5 * p
    return True


def is_tall(sample: StandardizedSample, family: Family) -> bool:
    """Tell whether the candidates are those of the exact lasso, and not of glmnet's own path."""
    p = len(sample.usable)
    if family.solver.least_squares:  # its path is solved from cross-products, whatever the rows
        return False
    if isinstance(sample.working.X, SparseMatrix) and p > _MOST_SPARSE_COLUMNS:
        return False
    if not family.solver.glmnet_routine:
        # Its lasso is the exact one at any size, so this only saves time.
        return sample.free >= _SEARCHED_ROWS_A_COLUMN * p
    # With an indicator for every level of a factor, the lasso can have many solutions.
    return sample.nobs >= max(_TALL_ROWS, _TALL_ROWS_A_COLUMN * p) and not sample.has_every_level


def _tuned_path(sample: StandardizedSample, family: Family, method: Method) -> TunedPath:
    """Choose on glmnet's path, which for wide data ends past the largest useful model."""
    if sample.largest is not None or not sample.wide:
        return choose(lasso_path(sample, family, df_max=sample.largest), sample, family, method)
    # The path is cut only where no point can be chosen any more. A criterion that has climbed far
    # above its minimum is no sign to stop: correlated signals that mask each other enter late.
    cut = with_margin(most := _most_useful(sample, family, method))
    tuned = choose(lasso_path(sample, family, df_max=cut), sample, family, method)
    df = tuned.lasso.df
    if df[-1] > cut and df[tuned.best] > most / 2:
        return choose(lasso_path(sample, family), sample, family, method)
    return tuned


def _most_useful(sample: StandardizedSample, family: Family, method: Method) -> int:
    """Return the size past which not even a perfect fit could beat the path's first point."""
    sizes = np.arange(len(sample.kept), most_allowed(sample) + 1)
    if method.criterion != "cv" and not family.solver.stand_in and not needs_dispersion(family):
        deviances = np.where(sizes == sizes[0], sample.null_deviance(family), 0.0)
        values = information(sizes, deviances, sample, family, method)
        sizes = sizes[values <= values[0]]
    return int(sizes.max())


def choose(
    path: LassoPath, sample: StandardizedSample, family: Family, method: Method
) -> TunedPath:
    """Find the minimum of the criterion along a path."""
    deviances, nuisances = path_deviances(path, sample, family)
    rule = replace(method, criterion="gic") if method.criterion == "cv" else method
    end = usual_end(path, sample, family)

    def at_dispersion(scaled: Family) -> TunedPath:
        return at_minimum(path, information(path.df, deviances, sample, scaled, rule), sample, end)

    tuned = settle(at_dispersion, sample, family)
    if method.criterion != "cv":
        return tuned
    # The folds must share one loss, so a nuisance parameter is that of the GIC's choice.
    judge = family.given(nuisances[tuned.best])
    held_out = cross_validate(path.lambdas, sample, family, judge, method)
    return at_minimum(path, held_out, sample, end)


def _path_down_to(value: float, sample: StandardizedSample, family: Family) -> TunedPath:
    """Follow glmnet's own lambdas down to a fixed one, for the warm starts that it relies on."""
    settings = replace(default_settings(sample), df_max=0)
    largest = solve(sample, family, sample.usable, settings).lambdas[0]
    grid = largest * np.geomspace(1, settings.ratio, settings.count)
    lambdas = np.append(grid[grid > value], value)
    path = lasso_path(sample, family, lambdas)
    if not path.complete or path.df[-1] > sample.room:
        raise EstimationError(
            f"criterion={value!r} is too small a lambda for {sample.nobs} rows: the lasso leaves "
            "no residual degree of freedom, or does not converge. Use a larger one."
        )
    return TunedPath(path, np.full(len(lambdas), np.nan), len(lambdas) - 1)
