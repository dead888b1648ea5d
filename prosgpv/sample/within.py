"""The option `absorb`: the columns' variation within groups, which is then standardized as usual.

Least squares on those residuals has the slopes and the residuals of the model with an indicator for
every group (Frisch and Waugh 1933; Lovell 1963). A count model's likelihood does not change when a
group's constant is taken from a column, so it gets the same columns.
"""

from dataclasses import replace

import numpy as np

from prosgpv._errors import EstimationError, OutcomeError
from prosgpv._progress import report
from prosgpv._types import Array
from prosgpv.families.absorbed_counts import informative_rows
from prosgpv.families.base import Family
from prosgpv.families.fixed_effects import FixedEffects
from prosgpv.sample import aliasing
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.problem import UnscaledRows


def within_groups(data: UnscaledRows, family: Family) -> UnscaledRows:
    """Take the groups' effects out of the columns and, for least squares, out of the outcome."""
    if not (family.solver.least_squares or (informative := informative_rows(data.outcome)).all()):
        data = data.take(np.flatnonzero(informative))
    outcome = data.outcome
    groups = FixedEffects(np.asarray(outcome.absorbed), outcome.w)
    if outcome.nobs - groups.rank < 2:
        raise EstimationError(
            f"absorb= has {groups.rank:,} effects for {outcome.nobs:,} informative rows, which "
            "leaves nothing to compare within a group. Absorb groups that have several rows each."
        )

    def residuals(values: Array) -> Array:
        """Return them, or zeros if only rounding error is left."""
        values = values - values[0]
        left, spread = groups.within(values), np.std(values)
        return left if np.sqrt(left @ left / len(left)) > aliasing.TOLERANCE * spread else 0 * left

    X = np.empty(data.X.shape, order="F")
    for which, block in data.X.blocks():
        report("absorbing the effects")
        for j, values in zip(np.arange(X.shape[1])[which], block.T, strict=True):
            X[:, j] = residuals(values)
    outcome = replace(outcome, absorbed_df=groups.rank - family.has_intercept)
    if family.solver.least_squares:
        outcome = replace(outcome, y=residuals(outcome.y))
        if not outcome.y.any():
            raise OutcomeError("it does not vary within the absorbed groups.")
    return UnscaledRows(DenseMatrix([X]), outcome)
