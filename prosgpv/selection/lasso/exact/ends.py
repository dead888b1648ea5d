"""The two ends of a likelihood model's lasso path.

It starts at the fit of the kept columns, or at the null model if there are none. It ends, at the
smallest lambda, very near the fit of all the columns. Unlike that fit, the lasso's stays finite
under separation.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family
from prosgpv.families.data import InMemoryData, Outcome, RegressionData
from prosgpv.sample.moments import Moments
from prosgpv.sample.quadratic import QuadraticLoss, loss_sums, pad_with_zeros
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.exact.proximal_newton import ProximalNewton

# The error that `solve_roughly` allows in the deviance.
ROUGH_ERROR = 2.0
# Every 11th row gives a first guess. The stride is odd, in case two kinds of row alternate.
_STRIDE = 11
# A standard normal variable as 30 values with weights (Gauss-Hermite quadrature).
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(30)


def null_and_kept_fits(sample: StandardizedSample, family: Family, columns: Array) -> Array:
    """Return two rows of coefficients for `columns`: the null model's, and the path's start."""
    kept, null = sample.kept, family.null_params(sample.data(no_columns(), family))
    start = pad_with_zeros(null, no_columns(), kept)
    if len(kept):
        start = _maximum_likelihood(sample.data(kept, family), family, kept, start)
    return np.array(
        [pad_with_zeros(null, no_columns(), columns), pad_with_zeros(start, kept, columns)]
    )


def _maximum_likelihood(data: RegressionData, family: Family, columns: Array, null: Array) -> Array:
    """Fit by the lasso's own loss, which has no Firth's prior and no Efron's ties."""
    loss = QuadraticLoss.at(data, family, columns, null)
    solver = ProximalNewton(data, family, np.zeros(len(columns)), loss)
    return solver.solve(0.0, loss)[0].params


def solve_roughly(solver: ProximalNewton, penalty: float, guess: QuadraticLoss) -> QuadraticLoss:
    """Descend until the quadratic approximation gives the deviance within `ROUGH_ERROR`."""

    def close_enough(step: Array, gain: float) -> bool:
        # A row's curvature changes by about the same share as its linear predictor moves, and the
        # step's gain is in error by no more than that share.
        change = solver.data.predictor_change(step)
        return change < 0.7 and change * gain < ROUGH_ERROR

    return solver.solve(penalty, guess, close_enough)[0]


def guess_full_model(
    sample: StandardizedSample, data: RegressionData, family: Family, null: Array
) -> Array:
    """Guess the coefficients of all the usable columns, to save passes over the rows."""
    if not family.solver.why_no_sum and sample.moments is not None:
        return _from_moments(sample, sample.moments, data.outcome, family, null)
    if sample.is_absorbed or len(data.outcome.y) < 20 * _STRIDE * data.width:
        return null
    return _from_some_rows(sample, data, family, null)


def _from_some_rows(
    sample: StandardizedSample, data: RegressionData, family: Family, null: Array
) -> Array:
    """Fit some of the rows, and take a step on all of them with the information of those."""
    rows, columns = sample.working, sample.usable
    which = np.arange(0, rows.X.shape[0], _STRIDE)
    some = replace(rows, X=rows.X.take(which), outcome=rows.outcome.take(which))
    block = some.block(columns, family)
    safe = QuadraticLoss.at(block, family, columns, null)
    solver = ProximalNewton(block, family, np.ones(len(columns)), safe)
    part = solve_roughly(solver, 1.0, safe)  # a slight penalty keeps a rare level's slope finite
    information = part.information * data.outcome.w.sum() / some.outcome.w.sum()
    (loss,) = loss_sums(data, family, columns, part.params[None, :], [information])
    return loss.best(columns).params


def _from_moments(
    sample: StandardizedSample, moments: Moments, outcome: Outcome, family: Family, null: Array
) -> Array:
    """Guess with no pass over the rows, as if the columns were jointly normal.

    The slopes are then a multiple of those of least squares (Brillinger 1982). The multiple is the
    slope in a table of 30 rows, with one normal column and an outcome that has the data's mean and
    the data's covariance with the least-squares prediction.
    """
    factor, mean = moments.factor[1:, 1:], moments.mean[-1]  # of the centred [X, y]
    Z = factor[:, sample.usable] / sample.sd[sample.usable]
    gram = Z.T @ Z / moments.total_weight
    covariances = factor[:, -1] @ Z / moments.total_weight
    slopes = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), covariances)
    spread = np.sqrt(abs(slopes @ covariances))  # the SD of the least-squares prediction
    if not 1e-9 < spread / mean < 4:
        return null
    y = mean * np.exp(spread / mean * _NODES - (spread / mean) ** 2 / 2)
    offset = None
    if outcome.offset is not None:  # one value that gives the same total exposure
        offset = np.full(len(y), special.logsumexp(outcome.offset, b=outcome.w / outcome.w.sum()))
    weights = _NODE_WEIGHTS / _NODE_WEIGHTS.sum() * sample.nobs
    X = np.column_stack([np.ones(len(y)), _NODES])
    table = InMemoryData(X, Outcome(y, len(y), weights=weights, offset=offset))
    level, scale = _maximum_likelihood(table, family, np.arange(1), np.append(null[0], 0.0))
    return np.append(level, slopes * scale / spread)
