"""The dispersion of a criterion whose first term is the deviance over it.

One value must serve the whole path. The null model's is too large, since it takes the signal for
noise. The full model's does not exist for wide data, and falls towards zero near separation. So we
start from the null model's, or that of the kept columns. We choose lambda, and take the dispersion
of that choice's refit, for as long as it falls. A linear model's `n log RSS` has its minima at just
such fixed points.
"""

from collections.abc import Callable

import numpy as np

from prosgpv._types import no_columns
from prosgpv.families.base import Family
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
    dispersion, last = 1.0, no_columns()  # the start's, as `in_dispersion_units` made it
    while not np.array_equal(active := tuned.lasso.active(tuned.best), last):
        columns = sample.independent(active)
        own = PEARSON.dispersion(
            fit_from_guess(sample.data(columns, family), family, columns, tuned.guess)
        )
        # It can rise a millionfold, if one row with a far predictor is fitted badly. Going on would
        # then choose the null model, and hide the cause from the warnings.
        if not own < dispersion:
            break
        dispersion, last = own, active
        tuned = choose(family.given(dispersion))
    return tuned
