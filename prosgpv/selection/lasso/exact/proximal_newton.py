"""The lasso of a likelihood, by proximal Newton steps (Lee, Sun and Saunders 2014).

The objective is

    deviance(b) + 2 * penalty * sum(factor[j] * |b[j]|),

where `penalty` is lambda times `StandardizedSample.penalty`, and `factor` is 0 for a kept column.
A step replaces the deviance by its quadratic approximation, and lets glmnet solve that lasso. The
rows enter only through sums, so they may lie in partitions, and one pass serves many penalties.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import RegressionData
from prosgpv.sample.quadratic import QuadraticLoss, loss_sums
from prosgpv.selection.lasso.exact.quadratic_lasso import quadratic_lasso

# The last step is one that lowers the objective by less than this. It moves the coefficients by
# about 0.003 standard errors, and leaves a far smaller error.
_LEAST_GAIN = 1e-5
_MOST_PASSES = 100


@dataclass
class Descent:
    """The way to the solution at one penalty.

    The information costs far more than the score, so that of a nearby point is `borrowed` for as
    long as it gives quick progress.
    """

    penalty: float
    trial: Array  # the coefficients to evaluate next
    borrowed: Array | None = None
    accepted: QuadraticLoss | None = None  # the loss at the last trial that lowered the objective
    estimate: QuadraticLoss | None = None  # the same approximation, one step further
    gain: float = np.inf  # how far that step should lower the objective
    step_borrowed: bool = False
    passes: int = 0
    converged: bool = False

    @property
    def ended(self) -> bool:
        """Whether it has converged, or run out of passes."""
        return self.converged or self.passes >= _MOST_PASSES


@dataclass(frozen=True)
class ProximalNewton:
    """The lasso of some standardized columns.

    `safe` is the loss at coefficients that are known to be reasonable. A descent starts from there
    if its first trial is worse.
    """

    data: RegressionData
    family: Family
    factors: Array
    safe: QuadraticLoss

    def solve(
        self,
        penalty: float,
        start: QuadraticLoss,
        close_enough: Callable[[Array, float], bool] | None = None,
    ) -> tuple[QuadraticLoss, bool]:
        """Return the loss at one penalty's solution, and whether the steps converged.

        `close_enough` may end them early, given the last step and its gain.
        """
        descent = Descent(penalty, start.params)
        self._update(descent, start)
        while not descent.ended:
            if close_enough and descent.accepted and descent.estimate:
                step = descent.estimate.params - descent.accepted.params
                if close_enough(step, descent.gain):
                    return descent.estimate, True
            self.advance([descent])
        return descent.estimate or self.safe, descent.converged

    def advance(self, descents: Sequence[Descent]) -> None:
        """Take one step in each descent, with one pass over the data."""
        trials = np.array([descent.trial for descent in descents])
        borrowed = [descent.borrowed for descent in descents]
        losses = loss_sums(self.data, self.family, self.safe.columns, trials, borrowed)
        for descent, loss in zip(descents, losses, strict=True):
            self._update(descent, loss)

    def _objective(self, loss: QuadraticLoss, penalty: float) -> float:
        return loss.deviance + 2 * penalty * float(self.factors @ np.abs(loss.params[loss.first :]))

    def _update(self, descent: Descent, loss: QuadraticLoss) -> None:
        """Given the loss at a descent's trial, step on from there, or back off."""
        descent.passes += 1
        penalty, last = descent.penalty, descent.accepted or self.safe
        before, objective = self._objective(last, penalty), self._objective(loss, penalty)
        finite = np.isfinite(loss.score).all() and np.isfinite(loss.information).all()
        if not (finite and objective <= before + 1e-9 * abs(before) + _LEAST_GAIN):
            # A step that overshot is made again with its own information, and then shortened.
            share = 0.0 if descent.accepted is None or descent.step_borrowed else 0.25
            descent.trial = last.params + share * (descent.trial - last.params)
            descent.borrowed = None
            return
        estimate = loss.moved(quadratic_lasso(loss, self.factors, np.array([penalty]))[0])
        gain, step = objective - self._objective(estimate, penalty), estimate.params - loss.params
        if descent.borrowed is not None and gain > 1 and self.data.predictor_change(step) > 1:
            descent.borrowed = None  # a long step needs the trial's own information
            return
        descent.accepted, descent.estimate, descent.trial = loss, estimate, estimate.params
        descent.converged = gain < _LEAST_GAIN + 1e-12 * abs(loss.deviance)
        descent.step_borrowed = descent.borrowed is not None
        if gain > descent.gain / 10:
            descent.borrowed = None
        descent.gain = gain
