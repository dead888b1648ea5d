"""The whole exact lasso path, one lambda after another, for data in memory of any shape.

Each lambda is solved on a working set of columns: those already in the model, and those that the
sequential strong rule expects to enter (Tibshirani and others 2012). The solution stands once
every other column meets the optimality condition, |score| <= penalty * factor.
"""

import numpy as np

from prosgpv._progress import report
from prosgpv._types import Array
from prosgpv.families.base import Family, first_slope
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.exact.ends import null_and_kept_fits
from prosgpv.selection.lasso.exact.proximal_newton import ProximalNewton
from prosgpv.selection.lasso.glmnet_solver import LassoPath, Settings, path_length

_LONG_STEP = 0.5  # of the standardized slopes in all, past which the path is not taken for linear


def follow_path(
    sample: StandardizedSample, family: Family, columns: Array, settings: Settings, factors: Array
) -> LassoPath:
    """Solve the path of some columns, whose penalties are multiplied by `factors`."""
    rows, first = sample.working, len(family.null_params(sample.data(columns[:0], family)))

    def deviance_and_scores(params: Array) -> tuple[float, Array]:
        active = np.flatnonzero(params[first:])
        X = rows.block(columns[active], family).X
        eta = rows.outcome.shift(X @ np.r_[params[:first], params[first + active]])[:, None]
        residual = family.score(eta, rows.outcome)
        scores = rows.products(residual.T - residual.mean())[0, columns]
        return float(family.deviance(eta, rows.outcome)[0]), np.abs(scores)

    null, params = null_and_kept_fits(sample, family, columns)
    null_deviance, scores = deviance_and_scores(null)[0], deviance_and_scores(params)[1]
    largest = (scores[factors > 0] / factors[factors > 0]).max()
    lambdas = settings.lambdas
    if lambdas is None:
        lambdas = largest / sample.penalty * np.geomspace(1, settings.ratio, settings.count)

    solutions: list[Array] = []
    explained, previous, converged = [], largest, True
    for point, penalty in enumerate(lambdas * sample.penalty):
        report(f"lasso path, lambda {point + 1}")
        working = (params[first:] != 0) | (scores >= (2 * penalty - previous) * factors)
        if len(solutions) > 1 and penalty < previous < largest * (1 - 1e-12):
            params = _extrapolated(solutions, lambdas, first)
        while True:
            if penalty < largest * (1 - 1e-12):
                params, converged = _solve(
                    sample, family, columns, factors, working, params, penalty
                )
            deviance, scores = deviance_and_scores(params)
            if not (missed := ~working & (scores > penalty * factors)).any():
                break
            working |= missed
        if not converged and solutions:
            break
        solutions.append(params)
        explained.append(1 - deviance / null_deviance)
        previous = min(penalty, largest)
        if settings.df_max is not None and np.count_nonzero(params[first:]) > settings.df_max:
            break
        if settings.lambdas is None and _has_ended(family, explained):
            break

    solved = np.array(solutions)
    entered = solved[:, first:].any(axis=0)
    slopes, intercepts = solved[:, first:][:, entered], solved[:, :first].sum(axis=1)
    return LassoPath(
        lambdas[: len(solved)], columns[entered], slopes, intercepts, np.array(explained), converged
    )


def _extrapolated(solutions: list[Array], lambdas: Array, first: int) -> Array:
    """Guess the next solution from the last two, since the path is nearly linear in lambda."""
    (before, last), (far, near, next_) = solutions[-2:], lambdas[len(solutions) - 2 :][:3]
    step = (last - before) * (near - next_) / (far - near) if far > near else 0 * last
    if np.abs(step).sum() > _LONG_STEP:
        return last
    guess = last + step
    guess[first:][guess[first:] * last[first:] <= 0] = 0
    return guess


def _has_ended(family: Family, explained: list[float]) -> bool:
    """Tell whether glmnet's rule would leave out a further point."""
    return path_length(family.solver.glmnet_routine, np.r_[explained, np.nan]) == len(explained)


def _solve(
    sample: StandardizedSample,
    family: Family,
    columns: Array,
    factors: Array,
    working: Array,
    params: Array,
    penalty: float,
) -> tuple[Array, bool]:
    """Solve one penalty on the working set, from `params`, and tell whether that converged."""
    in_use = np.r_[np.ones(first_slope(params, columns), dtype=bool), working]
    data = sample.working.block(columns[working], family)
    before = QuadraticLoss.at(data, family, columns[working], params[in_use])
    solver = ProximalNewton(data, family, factors[working], before)
    loss, converged = solver.solve(penalty, before)
    params = np.zeros(len(params))
    params[in_use] = loss.params
    return params, converged
