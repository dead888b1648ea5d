"""The dispersion of a criterion whose first term is the deviance over it.

One value must serve the whole path. The null model's is too large, since it takes the signal for
noise. The full model's does not exist for wide data, and falls towards zero near separation. So we
start from the null model's, or that of the kept columns. We choose lambda, and take the dispersion
of that choice's refit, for as long as it falls. A linear model's `n log RSS` has its minima at just
such fixed points.

Under a log link, the effects that a model lacks raise Pearson's estimate exponentially, and the
deviance only in proportion. So strong effects can hide themselves: at that dispersion no slope pays
its charge. Where the mean deviance is under half of Pearson's estimate, it is therefore tried too.
Its choice stands only if that model's own Pearson's estimate is lower still, and if it fits most
rows. One far outcome parts the two estimates too, and noise could be chosen to fit that row.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Outcome, RegressionData, gram
from prosgpv.families.parts import PEARSON, Pearson
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.criteria import TunedPath
from prosgpv.selection.lasso.glmnet_solver import MOST_KEPT_SHARE
from prosgpv.selection.refit import fit_from_guess


def needs_dispersion(family: Family) -> bool:
    """Tell whether the family's criterion needs one. That of least squares is free of it."""
    return isinstance(family.scale, Pearson)


def in_dispersion_units(sample: StandardizedSample, family: Family) -> StandardizedSample:
    """Divide the weights by the null model's dispersion, which changes no estimate and no lambda.

    The deviance is then about a chi-square, as the solvers' tolerances assume, in any units. If the
    kept columns explain most of that dispersion, theirs is taken.
    """
    if not needs_dispersion(family):
        return sample
    dispersion = PEARSON.dispersion(family.fit(sample.data(no_columns(), family)))
    if len(sample.kept):
        kept = family.fit(sample.data(sample.independent(sample.kept), family))
        left = PEARSON.dispersion(kept) / dispersion
        if kept.converged and not kept.exact and left < 1 - MOST_KEPT_SHARE:
            dispersion *= left
    return sample.reweighted(1 / dispersion)


def settle(
    choose: Callable[[Family], TunedPath], sample: StandardizedSample, family: Family
) -> TunedPath:
    """Return the choice whose own dispersion leads to it. `choose` takes the family with one."""
    tuned = choose(family)
    if not needs_dispersion(family):
        return tuned

    def refit(tuned: TunedPath) -> tuple[Fit, RegressionData]:
        columns = sample.independent(tuned.lasso.active(tuned.best))
        data = sample.data(columns, family)
        return fit_from_guess(data, family, columns, tuned.guess), data

    dispersion, fit = 1.0, refit(tuned)[0]  # the start's, as `in_dispersion_units` made it
    while True:
        # Its own can rise a millionfold, if one row with a far predictor is fitted badly. Going on
        # would then choose the null model, and hide the cause from the warnings.
        own, mean_deviance = PEARSON.dispersion(fit), fit.deviance / max(fit.df, 1)
        is_falling = own < dispersion * (1 - 1e-6)
        if not (is_falling or mean_deviance < dispersion / 2):
            return tuned
        dispersion = own if is_falling else mean_deviance
        trial = choose(family.given(dispersion))
        if np.array_equal(trial.lasso.active(trial.best), tuned.lasso.active(tuned.best)):
            return trial if is_falling else tuned
        fit, data = refit(trial)
        if not (is_falling or (PEARSON.dispersion(fit) < dispersion and _fits_most(fit, data))):
            return tuned
        tuned = trial


def _fits_most(fit: Fit, data: RegressionData) -> bool:
    """Tell whether the linear predictor explains over half the variance of log y, where y > 0."""
    sums = data.total(partial(_log_products, fit.params))
    cov = sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / sums[0, 0]
    return bool(cov[0, 1] ** 2 > cov[0, 0] * cov[1, 1] / 2)


def _log_products(params: Array, X: Array, outcome: Outcome) -> Array:
    """Return the weighted cross-products of 1, the linear predictor and log y less any offset."""
    positive = outcome.y > 0
    logs = np.log(np.where(positive, outcome.y, 1)) - outcome.shift(np.zeros(len(X)))
    return gram(np.column_stack([np.ones(len(X)), X @ params, logs]), outcome.w * positive)
