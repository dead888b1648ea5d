"""Information criteria for choosing lambda: a misfit, plus a charge for the model's `df` slopes.

| criterion | charge                                               | source                        |
| gic       | k log(log n) log k, k = df + unpenalized parameters  | R's ProSGPV                   |
| fan_tang  | df log(log n) log p                                  | Fan and Tang (2013)           |
| aic, bic  | 2 df, and df log n                                   | Akaike (1974), Schwarz (1978) |
| ebic      | df log n + 2 log C(p, df)                            | Chen and Chen (2008)          |
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.glmnet_solver import LassoPath, glmnets_length


@dataclass(frozen=True)
class TunedPath:
    """A lasso path, the criterion along it (NaN where it does not apply), and the chosen point.

    A `partial` path has only the points that the choice needed.
    """

    lasso: LassoPath
    criterion: Array
    best: int
    partial: bool = False
    guess: QuadraticLoss | None = None  # the full model's loss, from which refits can start

    def renumbered(self, origin: Array) -> "TunedPath":
        """Return the path with each column's position looked up in `origin`."""
        if np.array_equal(origin, np.arange(len(origin))):
            return self
        order = np.argsort(columns := origin[self.lasso.columns])
        lasso = replace(self.lasso, columns=columns[order], coefs=self.lasso.coefs[:, order])
        return replace(self, lasso=lasso, guess=None)


def penalty(criterion: str, df: Array, n: int, p: int, unpenalized: int) -> Array:
    """Return what a criterion adds to the misfit of models with `df` slopes out of `p`."""
    if criterion == "gic":
        k = df + unpenalized
        return np.where(k > 0, np.log(np.log(n)) * special.xlogy(k, k), np.inf)
    if criterion == "fan_tang":
        return df * np.log(np.log(n)) * np.log(p)
    if criterion == "aic":
        return 2.0 * df
    if criterion == "bic":
        return df * np.log(n)
    log_choose = special.gammaln(p + 1) - special.gammaln(df + 1) - special.gammaln(p - df + 1)
    return df * np.log(n) + 2 * log_choose


def most_slopes(sample: StandardizedSample) -> int:
    """Return the largest model that a criterion may choose.

    With p >= n every criterion falls again towards the saturated end of the path.
    """
    return min(sample.free // 2 if sample.wide else len(sample.usable), sample.room)


def most_allowed(sample: StandardizedSample) -> int:
    """Return `most_slopes` for a sample, but never fewer than its kept columns."""
    return max(most_slopes(sample), len(sample.kept))


def with_margin(size: int) -> int:
    """Return where to cut a path, since it may pass the largest useful size and come back."""
    return size + 5 + size // 10


def information(
    df: Array, deviances: Array, sample: StandardizedSample, family: Family, method: Method
) -> Array:
    """Return the criterion of models with these sizes and deviances."""
    n, p = sample.free, len(sample.usable)
    cost = penalty(str(method.criterion), df, n, p, family.unpenalized_parameters)
    return family.scale.misfit(deviances, n) + cost


def path_deviances(
    path: LassoPath, sample: StandardizedSample, family: Family
) -> tuple[Array, Any]:
    """Return the family's own deviance at each point, and its nuisance parameter there."""
    if not family.solver.stand_in:
        return sample.null_deviance(family) * (1 - path.explained), [None] * len(path.lambdas)
    params = np.column_stack([path.intercepts, path.coefs])
    return family.profile(sample.data(path.columns, family), params)


def usual_end(path: LassoPath, sample: StandardizedSample, family: Family) -> int | None:
    """Return where glmnet would end a path that, beside kept columns, may go on past that."""
    if not len(sample.kept):
        return None
    return glmnets_length(family.lasso.solver.glmnet_routine, path.explained)


def at_minimum(
    path: LassoPath, values: Array, sample: StandardizedSample, end: int | None = None
) -> TunedPath:
    """Choose the lowest of the points that are allowed, and of equal ones the first.

    The points from the `usual_end` on count only if they lead to other columns.
    """
    allowed = (path.df <= most_allowed(sample)) & np.isfinite(values)
    best = int(np.where(allowed, values, np.inf).argmin())
    if end is not None and end < len(values):
        usual = at_minimum(path.head(end), values[:end], sample)
        if np.array_equal(path.active(usual.best), path.active(best)):
            return usual
    return TunedPath(path, np.where(allowed, values, np.nan), best)
