"""Scaled Schoenfeld residuals, which show how a Cox model's effect changes over time.

At an event, the residual is the row's column less its mean over the risk set. Times the inverse of
the information per event, and added to the estimate, its mean is about the effect at that time
(Grambsch and Therneau 1994). The details are those of R's `plot(cox.zph(fit))`.
"""

import numpy as np
from patsy import cr

from prosgpv._types import Array
from prosgpv.families.data import Outcome
from prosgpv.families.newton import invert
from prosgpv.families.risk_sets import RiskSets, kaplan_meier_time
from prosgpv.report.ph_plot import EffectOverTime

_POINTS = 40  # of the smooth, whose natural spline has 4 degrees of freedom


def scaled_residuals(
    X: Array, outcome: Outcome, params: Array, terms: list[Array], which: int
) -> EffectOverTime:
    """Return the residuals of one of the `terms`, each of which is some columns of `X`.

    A term of several columns counts as one column: its part of the linear predictor, whose slope
    is 1.
    """
    collapse = np.zeros((len(params), len(terms)))
    for k, columns in enumerate(terms):
        collapse[columns, k] = params[columns] if len(columns) > 1 else 1.0
    spread = (X @ collapse).std(axis=0)
    Z, sets = X @ collapse / spread, RiskSets(outcome, outcome.shift(X @ params))

    # A term that is constant within a stratum learns nothing from that stratum's events.
    strata = sets.strata
    first_row = np.zeros(strata.max() + 1, int)
    first_row[strata] = np.arange(len(strata))
    varies = np.zeros((len(first_row), len(terms)), dtype=bool)
    np.logical_or.at(varies, strata, np.abs(Z - Z[first_row[strata]]) > 1e-10)
    used = varies[strata[sets.failed]]  # by event and term
    per_event = sets.information(Z) / np.maximum(used.T.astype(float) @ used, 1)

    residuals, scaled = sets.schoenfeld_residuals(Z), np.zeros(used.shape)
    for pattern in np.unique(used[used[:, which]], axis=0):
        block = np.ix_((used == pattern).all(axis=1), pattern)
        scaled[block] = residuals[block] @ invert(per_event[np.ix_(pattern, pattern)])
    estimate = params[terms[which][0]] if len(terms[which]) == 1 else 1.0
    y = np.where(used[:, which], estimate + scaled[:, which] / spread[which], np.nan)
    time = outcome.y[sets.failed]
    x = kaplan_meier_time(outcome, time)
    variance = invert(per_event)[which, which] / spread[which] ** 2
    return EffectOverTime(time, x, y, float(estimate), _smooth(x, y, variance))


def _smooth(x: Array, y: Array, variance: float) -> Array | None:
    """Return rows of x, the smooth and its standard error, or None if the times are too few."""
    grid, known = np.linspace(x.min(), x.max(), _POINTS), ~np.isnan(y)
    both = np.r_[grid, x]
    knots = np.quantile(both, [1 / 3, 2 / 3])
    if len(np.unique(x[known])) < 4 or len({x.min(), *knots, x.max()}) < 4:
        return None
    basis = np.asarray(cr(both, knots=knots))
    on_grid, on_events = basis[:_POINTS], basis[_POINTS:][known]
    weights = on_grid @ np.linalg.pinv(on_events)
    return np.column_stack([grid, weights @ y[known], np.sqrt(variance * (weights**2).sum(axis=1))])
