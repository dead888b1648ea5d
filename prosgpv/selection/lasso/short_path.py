"""glmnet's own path for a small likelihood model, ended where no later point can be chosen.

No point of the path has a lower deviance than the model with all the columns. So past some number
of slopes, the criterion's charge for them alone rules a point out, and glmnet need not go on. Those
later points are the slowest ones. The points before them are the same as on the whole path.
"""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import RegressionData
from prosgpv.options import Method
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.criteria import (
    TunedPath,
    at_minimum,
    information,
    path_deviances,
    usual_end,
)
from prosgpv.selection.lasso.exact.quadratic_lasso import quadratic_lasso
from prosgpv.selection.lasso.path import lasso_path

# A smaller table leaves little to save. With fewer rows the full model is poorly determined.
_LEAST_COLUMNS, _LEAST_CELLS, _ROWS_A_COLUMN = 15, 10_000, 10
# Lambdas, as shares of the largest, at which the criterion's minimum is forecast.
_SOME_LAMBDAS = np.geomspace(1, 0.01, 20)


def short_path(sample: StandardizedSample, family: Family, method: Method) -> TunedPath | None:
    """Return the choice on a shortened path, or None if it takes the whole path."""
    p = len(sample.usable)
    suits = _LEAST_COLUMNS <= p <= sample.nobs / _ROWS_A_COLUMN and sample.nobs * p >= _LEAST_CELLS
    if not (suits and isinstance(sample.working.X, DenseMatrix)):
        return None
    data = sample.data(sample.usable, family)
    if (found := _near_full_model(data, family, sample.usable)) is None:
        return None
    null, full, floor = found

    def criterion(df: Array, deviances: Array) -> Array:
        return information(df, deviances, sample, family, method)

    # The quadratic approximation's lasso tells where to stop. The real minimum then confirms it.
    factors = 1.0 - np.isin(sample.usable, sample.kept)
    penalties = np.abs(null.score).max() * _SOME_LAMBDAS
    params = quadratic_lasso(full, factors, penalties)
    df = np.count_nonzero(params[:, full.first :], axis=1)
    best = np.argsort(criterion(df, full.value(params)))[:3]
    # With strong effects it understates the deviance, so its best points are scored on the rows.
    forecast = criterion(df[best], family.profile(data, params[best])[0])
    lowest = criterion(np.arange(p + 1), np.full(p + 1, floor))
    most = int(np.flatnonzero(lowest <= forecast.min() + 2).max(initial=len(sample.kept) + 1))

    path = lasso_path(sample, family, df_max=most)
    values = criterion(path.df, path_deviances(path, sample, family)[0])
    tuned = at_minimum(path, values, sample, usual_end(path, sample, family))
    was_cut = bool(path.df[-1] > most)
    if was_cut and not lowest[most + 1 :].min() > tuned.criterion[tuned.best]:
        return None
    return replace(tuned, partial=was_cut, guess=full)


def _near_full_model(
    data: RegressionData, family: Family, columns: Array
) -> tuple[QuadraticLoss, QuadraticLoss, float] | None:
    """Return the loss at the null model and near the full one, and a floor under its deviance.

    The answer is None if columns are aliased, or if a few Newton steps do not come near, as under
    separation.
    """
    loss = null = QuadraticLoss.at(data, family, columns, family.null_params(data))
    if not null.is_well_conditioned(1e-8):
        return None
    params = null.best(columns).params
    for _ in range(6):
        before, loss = loss, QuadraticLoss.at(data, family, columns, params)
        if not (loss.deviance < before.deviance and np.isfinite(loss.information).all()):
            return None
        fit = loss.best(columns)
        gain, params = loss.deviance - fit.deviance, fit.params
        if gain < 5 and data.predictor_change(params - loss.params) < 0.7:
            # The approximation is close. To be safe, allow its remaining gain once more.
            return null, loss, fit.deviance - gain - 1
    return None
