"""The lasso's path, ended where no later point can be chosen.

No point of the path has a lower deviance than the model with all the columns. So past some number
of slopes, the criterion's charge for them alone rules a point out, and the path need not go on.
Those later points are the slowest ones. The points before them are the same as on the whole path.

With few rows a column, a full likelihood is slow to fit or has no maximum, and the floor under
the deviance is zero. That rules nothing out in a model of ranks (Cox, Fine-Gray, ordinal), where a
perfect fit is worth `log n` a row. There we assume that no later point gains more than
`_MOST_GAIN` a row on the chosen one.
"""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.criteria import (
    TunedPath,
    at_minimum,
    information,
    most_allowed,
    path_deviances,
    usual_end,
    with_margin,
)
from prosgpv.selection.lasso.dispersion import settle
from prosgpv.selection.lasso.exact.quadratic_lasso import quadratic_lasso
from prosgpv.selection.lasso.path import lasso_path

# The full model is fitted given so many rows a column, and forecasts the path given the second.
_ROWS_TO_FIT, _ROWS_TO_FORECAST = 2.5, 10
# A smaller table leaves little to save. With no forecast a first path of a few slopes is
# solved, which beside glmnet's own routines pays only for many columns.
_LEAST_COLUMNS, _LEAST_CELLS, _MANY_COLUMNS, _FIRST_SLOPES = 15, 10_000, 80, 10
_MOST_GAIN = 2.0  # a likelihood-ratio R-squared of 1 - exp(-2) = 86%
# Lambdas, as shares of the largest, at which the criterion's minimum is forecast.
_SOME_LAMBDAS = np.geomspace(1, 0.01, 20)


def short_path(sample: StandardizedSample, family: Family, method: Method) -> TunedPath | None:
    """Return the choice on a shortened path, or None if it takes the whole path."""
    p, n = len(sample.usable), sample.nobs
    is_dense = isinstance(sample.working.X, DenseMatrix)
    may_forecast = p >= _LEAST_COLUMNS and n >= _ROWS_TO_FORECAST * p and n * p >= _LEAST_CELLS
    has_many = p >= (_MANY_COLUMNS if family.solver.glmnet_routine else _LEAST_COLUMNS)
    if not (has_many or (may_forecast and not sample.has_every_level)):
        return None
    may_fit = is_dense and (n >= _ROWS_TO_FIT * p or family.solver.least_squares)
    found = _near_full_model(sample, family) if may_fit else None
    full, floor = found or (None, 0.0)
    if full is not None and len(full.columns) < p:
        full = None  # which cannot forecast the path of aliased columns
    if full is None and not has_many:
        return None
    sizes = np.arange(most_allowed(sample) + 1)

    def most_useful(scaled: Family, df: Array, deviances: Array) -> int:
        """Return the largest size that could beat the best of some points."""
        values = information(df, deviances, sample, scaled, method)
        best, least = np.where(df <= sizes[-1], values, np.inf).argmin(), floor
        if found is None and not family.has_intercept:
            least = max(deviances[best] - _MOST_GAIN * sample.outcome.total_mass, 0.0)
        lowest = information(sizes, np.full(len(sizes), least), sample, scaled, method)
        size = int(sizes[lowest <= values[best]].max(initial=len(sample.kept) + 1))
        return size if found else with_margin(size)

    most = len(sample.kept) + _FIRST_SLOPES
    if full is not None and may_forecast:
        most = most_useful(family, *_forecast(sample, family, method, full))
    path = lasso_path(sample, family, df_max=most)

    def at_dispersion(scaled: Family) -> TunedPath:
        nonlocal path, most
        while True:
            deviances = path_deviances(path, sample, family)[0]
            needed, was_cut = most_useful(scaled, path.df, deviances), bool(path.df[-1] > most)
            if not was_cut or needed <= most:
                break
            most = needed + needed // 10  # so that it serves a smaller dispersion too
            path = lasso_path(sample, family, df_max=most)
        values = information(path.df, deviances, sample, scaled, method)
        tuned = at_minimum(path, values, sample, usual_end(path, sample, family))
        return replace(tuned, partial=was_cut, guess=full)

    return settle(at_dispersion, sample, family)


def _forecast(
    sample: StandardizedSample, family: Family, method: Method, full: QuadraticLoss
) -> tuple[Array, Array]:
    """Return the sizes and deviances of the best points on the quadratic approximation's path."""
    data = sample.data(sample.usable, family)
    score = family.score(sample.working.null_predictor(family), sample.outcome)
    largest = np.abs(sample.working.products(score.T - score.mean())[0, sample.usable]).max()
    params = quadratic_lasso(full, sample.penalty_factors(sample.usable), largest * _SOME_LAMBDAS)
    df = np.count_nonzero(params[:, full.first :], axis=1)
    best = np.argsort(information(df, full.value(params), sample, family, method))[:3]
    # With strong effects it understates the deviance, so its best points are scored on the rows.
    return df[best], family.profile(data, params[best])[0] + 2


def _near_full_model(
    sample: StandardizedSample, family: Family
) -> tuple[QuadraticLoss, float] | None:
    """Return the loss near the full model, and a floor under its deviance.

    The answer is None if columns are nearly aliased, or if a few Newton steps do not come near, as
    under separation.
    """
    columns = sample.independent(sample.usable) if sample.has_every_level else sample.usable
    data = sample.data(columns, family)
    loss = QuadraticLoss.at(data, family, columns, family.null_params(data))
    if not loss.is_well_conditioned(1e-8):
        return None
    params = loss.best(columns).params
    for _ in range(6):
        before, loss = loss, QuadraticLoss.at(data, family, columns, params)
        if not (loss.deviance < before.deviance and np.isfinite(loss.information).all()):
            return None
        fit = loss.best(columns)
        gain, params = loss.deviance - fit.deviance, fit.params
        if gain < 5 and data.predictor_change(params - loss.params) < 0.7:
            # The approximation is close. To be safe, allow its remaining gain once more.
            return loss, fit.deviance - gain - 1
    return None
