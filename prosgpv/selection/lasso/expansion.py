"""The loss of a tall likelihood model at the two ends of its lasso path."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family
from prosgpv.families.data import InMemoryData, Outcome, RegressionData
from prosgpv.families.newton import invert
from prosgpv.sample.lazy_columns import LazyColumns
from prosgpv.sample.quadratic import QuadraticLoss, expand, pad_with_zeros
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.replay import first_point

# The error that is borne in the full model's deviance.
_ROUGH = 2.0


@dataclass(frozen=True)
class Ends:
    """The loss where the path starts, with the kept columns alone, and near the `full` model.

    `null` is the deviance with no slopes. If the full model has no `regular` fit, as under
    separation, `full` may be the start again.
    """

    data: RegressionData
    null: float
    start: QuadraticLoss
    full: QuadraticLoss
    regular: bool


def find_ends(sample: StandardizedSample, family: Family) -> Ends:
    """Fit both ends by Newton steps."""
    columns, kept = sample.usable, sample.kept
    if family.sums_over_rows:
        data = sample.data(columns, family)
    else:  # sorted risk sets take as much memory as a copy of the columns would
        data = InMemoryData(cast(Array, LazyColumns(sample.rows, columns)), sample.rows.outcome)
    level = family.null_params(sample.data(no_columns(), family))
    points = [pad_with_zeros(level, no_columns(), columns)]
    if len(kept):
        fit = first_point(
            sample.data(kept, family), family, kept, pad_with_zeros(level, kept[:0], kept)
        )
        points.append(pad_with_zeros(fit, kept, columns))
    guess = (_from_moments if sample.remote else _from_some_rows)(sample, data, family, points[0])
    *first, full = expand(data, family, columns, np.array([*points, guess]), len(points))
    start = first[-1]
    full, settled = _newton(
        data, family, columns, full if full.deviance <= start.deviance else start.params, _ROUGH
    )
    if not settled:
        full = QuadraticLoss.at(data, family, columns, start.params)
    values = np.linalg.eigvalsh(full.information)
    regular = bool(settled and values[0] > 1e-6 * values[-1])
    start = replace(start, information=full.information)
    return Ends(data, first[0].deviance, start, full, regular)


def _from_some_rows(
    sample: StandardizedSample, data: RegressionData, family: Family, null: Array
) -> Array:
    """Guess the full model's coefficients: fit a tenth of the rows, and step on with all."""
    rows, columns = sample.rows, sample.usable
    some = np.arange(0, rows.X.shape[0], 11)  # an odd stride, for rows that alternate
    rows = replace(rows, X=rows.X.take(some), outcome=rows.outcome.take(some))
    loss, settled = _newton(rows.block(columns, family), family, columns, null, _ROUGH)
    if not settled:
        return null
    curvature = loss.information * data.outcome.w.sum() / rows.outcome.w.sum()
    (loss,) = expand(data, family, columns, loss.best(columns).params[None, :], curvature)
    return loss.best(columns).params


def _from_moments(
    sample: StandardizedSample, data: RegressionData, family: Family, null: Array
) -> Array:
    """Guess them with no pass over the rows, as if the columns were jointly normal.

    The slopes are then a multiple of those of least squares (Brillinger 1982). It is found on a
    few rows of one normal column, whose outcome has the data's mean and covariance with it.
    """
    Z, stand_in = sample.rows.columns(sample.usable), data.outcome
    slopes = np.linalg.lstsq(Z, sample.rows.outcome.y, rcond=1e-6)[0]
    spread, mean = (Z @ slopes).std(), stand_in.y.mean()
    if not 1e-9 < spread / mean < 4:
        return null
    z, shares = np.polynomial.hermite_e.hermegauss(30)
    y = mean * np.exp(spread / mean * z - (spread / mean) ** 2 / 2)
    offset = None if stand_in.offset is None else np.full(len(z), stand_in.offset[0])
    outcome = Outcome(y, len(z), weights=shares, offset=offset)
    rows, only = InMemoryData(np.column_stack([np.ones(len(z)), z]), outcome), np.arange(1)
    loss, settled = _newton(rows, family, only, np.append(null[0], 0.0), 1e-9)
    level, scale = loss.best(only).params
    return np.append(level, slopes * scale / spread) if settled else null


def _newton(
    data: RegressionData, family: Family, columns: Array, start: Array | QuadraticLoss, error: float
) -> tuple[QuadraticLoss, bool]:
    """Expand the loss where it foretells its own minimum within `error`; tell if it got there."""
    loss = (
        start
        if isinstance(start, QuadraticLoss)
        else QuadraticLoss.at(data, family, columns, start)
    )
    for _ in range(10):
        if not np.isfinite(loss.information).all():
            break
        step = invert(loss.information) @ loss.score
        reach = data.predictor_change(step)
        # The curvature changes by about the reach. Under separation the steps stay long.
        if reach * (loss.score @ step) < error and reach < 0.7:
            return loss, True
        for length in min(1.0, 10 / reach) * 0.25 ** np.arange(4):
            trial = QuadraticLoss.at(data, family, columns, loss.params + length * step)
            if trial.deviance <= loss.deviance:
                break
        else:
            break
        loss = trial
    return loss, False
