"""Exact lasso solutions from sums over the rows: Newton steps, each a small problem for glmnet."""

from dataclasses import replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Data, Outcome
from prosgpv.families.newton import invert
from prosgpv.sample.quadratic import Quadratic, losses
from prosgpv.selection.lasso.solver import Settings, run_glmnet

# A step that lowers the deviance by less than this is the last. It is about 0.03 standard errors.
_SETTLED = 1e-3
_MOST_PASSES = 60


def root(information: Array) -> tuple[Array, Array]:
    """Return R with `R.T @ R` the information, and the matrix that takes a score to its rows."""
    values, vectors = np.linalg.eigh(information)
    real = values > 1e-13 * values[-1]
    sizes, vectors = np.sqrt(values[real])[:, None], vectors.T[real]
    return sizes * vectors, vectors / sizes


class QuadraticLasso:
    """The lasso of a quadratic loss, as least squares with two rows for each column."""

    def __init__(self, loss: Quadratic, penalized: Array):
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
    data: Data, family: Family, lasso: QuadraticLasso, penalties: Array, params: Array, near: bool
) -> tuple[Array, Array, Array] | None:
    """Return the coefficients, deviances and scores at some penalties, from `params`.

    Points `near` the expansion share its curvature. If that proves too rough, the answer is None.
    """
    loss, params = lasso.loss, params.copy()
    deviances, scores = np.empty(len(params)), np.empty(params.shape)
    heights, before, going = np.full(len(params), np.inf), params.copy(), list(range(len(params)))
    for _ in range(8 if near else _MOST_PASSES):
        found, still = losses(data, family, params[going], curvature=not near), []
        for place, k in enumerate(going):
            deviance, score = found[0][place], found[1][place]
            height = deviance + 2 * penalties[k] * np.abs(params[k, loss.first :]) @ lasso.penalized
            if not height <= heights[k] + 1e-9 * abs(deviance):
                params[k] = (params[k] + before[k]) / 2
                still.append(k)
                continue
            information = loss.information if near else found[2][place]
            local = replace(
                loss, params=params[k], deviance=deviance, score=score, information=information
            )
            solver = lasso if near else QuadraticLasso(local, lasso.penalized)
            better = solver.solve(local.pull, penalties[k : k + 1])[0]
            step = better - params[k]
            deviances[k], scores[k] = local.value(better), score - information @ step
            before[k], heights[k], params[k] = params[k], height, better
            if step @ information @ step > _SETTLED:
                still.append(k)
        if not (going := still):
            return params, deviances, scores
    return None if near else (params, deviances, scores)
