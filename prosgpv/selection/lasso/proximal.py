"""Exact lasso solutions from sums over the rows: Newton steps, each a small problem for glmnet."""

from itertools import count

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome, RegressionData
from prosgpv.families.newton import invert
from prosgpv.sample.quadratic import QuadraticLoss, expand
from prosgpv.selection.lasso.glmnet_solver import Settings, run_glmnet

# A step that lowers the deviance by less than this is the last. It is about 0.03 standard errors.
_SETTLED = 1e-3
_MOST_PASSES, _MOST_SHARED = 60, 8


def root(information: Array) -> tuple[Array, Array]:
    """Return R with `R.T @ R` the information, and the matrix that takes a score to its rows."""
    values, vectors = np.linalg.eigh(information)
    real = values > 1e-13 * values[-1]
    sizes, vectors = np.sqrt(values[real])[:, None], vectors.T[real]
    return sizes * vectors, vectors / sizes


class QuadraticLasso:
    """The lasso of a quadratic loss, as least squares with two rows for each column."""

    def __init__(self, loss: QuadraticLoss, penalized: Array):
        self.loss, self.penalized = loss, penalized.astype(float)
        first, information = loss.first, loss.information
        self.across = invert(information[:first, :first]) @ information[:first, first:]
        slopes = information[first:, first:] - information[first:, :first] @ self.across
        self.rows, self.to_rows = root(slopes)

    def response(self, pull: Array) -> Array:
        """Return the outcome of `rows`, given the score at coefficients of zero."""
        first = self.loss.first
        return self.to_rows @ (pull[first:] - pull[:first] @ self.across)

    def solve(self, pull: Array, penalties: Array, threshold: float = 1e-14) -> Array:
        """Return a row of coefficients for each falling penalty, given the score at zero."""
        first, rows = self.loss.first, self.rows
        y = self.response(pull)
        outcome = Outcome(np.concatenate([y, -y]), 2 * len(y))
        settings = Settings(1.0, True, penalties, threshold=threshold, scale=1 / len(y))
        Z = np.asfortranarray(np.vstack([rows, -rows]))
        try:
            path = run_glmnet("gaussnet", Z, outcome, self.penalized, settings)
        except ValueError:
            if threshold > 1e-7:
                raise
            path = None
        if path is None or not path.complete:  # nearly duplicate columns
            return self.solve(pull, penalties, threshold * 1e3)
        params = np.zeros((len(penalties), len(pull)))
        params[:, first + path.columns] = path.coefs
        level = pull[:first] / np.diag(self.loss.information)[:first]
        params[:, :first] = level - params[:, first:] @ self.across.T
        return params


def solve_exactly(
    data: RegressionData,
    family: Family,
    columns: Array,
    penalized: Array,
    penalties: Array,
    params: Array,
    shared: int | None,
) -> list[QuadraticLoss] | None:
    """Return the loss at the solutions for some penalties, starting from `params`.

    The points may share the curvature of one. If that proves too rough, the answer is None.
    """
    params, before, going = params.copy(), params.copy(), list(range(len(params)))
    heights, solved = np.full(len(params), np.inf), {}
    found, common = expand(data, family, columns, params, shared), None
    if shared is not None:
        if not np.isfinite(found[shared].information).all():
            return None
        common = QuadraticLasso(found[shared], penalized)
    for passes in count(1):
        still = []
        for k, loss in zip(going, found, strict=True):
            height = loss.deviance + 2 * penalties[k] * np.abs(params[k, loss.first :]) @ penalized
            if not height <= heights[k] + 1e-9 * abs(loss.deviance):
                params[k] = (params[k] + before[k]) / 2
                still.append(k)
                continue
            lasso = common or QuadraticLasso(loss, penalized)
            better = lasso.solve(loss.score_at_zero, penalties[k : k + 1])[0]
            step, solved[k] = better - params[k], loss.moved(better)
            before[k], heights[k], params[k] = params[k], height, better
            if step @ loss.information @ step > _SETTLED:
                still.append(k)
        if not (going := still) or passes == (_MOST_SHARED if common else _MOST_PASSES):
            break
        curvature = None if common is None else common.loss.information
        found = expand(data, family, columns, params[going], curvature)
    return None if going and common else [solved[k] for k in range(len(params))]
