"""A lasso path of which some points are solved exactly, and the others are forecast.

Each step towards a point's solution takes a pass over the rows. A forecast takes none: glmnet
solves the lasso of the loss's quadratic approximation at the nearest point evaluated so far.
"""

from collections.abc import Sequence

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.newton import invert
from prosgpv.sample.lazy_columns import columns_for_sums
from prosgpv.sample.quadratic import NO_INFORMATION, QuadraticLoss, loss_sums
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.exact import ends
from prosgpv.selection.lasso.exact.proximal_newton import Descent, ProximalNewton
from prosgpv.selection.lasso.exact.quadratic_lasso import quadratic_lasso
from prosgpv.selection.lasso.glmnet_solver import (
    LassoPath,
    default_settings,
    glmnets_length,
    path_length,
)

# A step with this gain moves the coefficients by about a third of a standard error.
_LONG_STEP = 0.1


class PartialPath:
    """What is known so far of each point, numbered from the largest lambda.

    The lambdas are glmnet's. If a `last` one is given, they are cut off there.

    Attributes
    ----------
    params, deviances : array
        Each point's coefficients and deviance, exact if it is `solved` and otherwise forecast.
    deviance_change, distance : array
        How far each forecast lies from the coefficients at which the loss was evaluated: in
        deviance, and in standard errors, as the Mahalanobis distance. Its error grows with these.
    bse : array
        The slopes' standard errors in the full model, which are the largest on the path.
    full : QuadraticLoss
        The loss near the smallest lambda, from which the first forecast is made.
    """

    def __init__(self, sample: StandardizedSample, family: Family, last: float | None = None):
        self.sample, self.family, columns = sample, family, sample.usable
        self.data = columns_for_sums(sample, columns, family)
        self.factors = sample.penalty_factors(columns)

        # One pass evaluates both ends. Only the full model's end needs the information.
        fits = ends.null_and_kept_fits(sample, family, columns)
        trials = np.vstack([fits, ends.guess_full_model(sample, self.data, family, fits[1])])
        borrowed = [NO_INFORMATION, NO_INFORMATION, None]
        null, start, guess = loss_sums(self.data, family, columns, trials, borrowed)
        self.null_deviance, self.first = null.deviance, start.first

        # The first lambda is the least at which no penalized slope leaves zero.
        scores, penalized = np.abs(start.score[self.first :]), self.factors > 0
        largest = (scores[penalized] / self.factors[penalized]).max(initial=0) / sample.penalty
        settings = default_settings(sample)
        self.lambdas = largest * np.geomspace(1, settings.ratio, settings.count)
        if last is not None:
            self.lambdas = np.append(self.lambdas[self.lambdas > last], last)
        self.penalties, count = self.lambdas * sample.penalty, len(self.lambdas)

        self.solver = ProximalNewton(self.data, family, self.factors, start)
        self.full = ends.solve_roughly(self.solver, self.penalties[-1], guess)
        if (
            sample.has_every_level
        ):  # the indicators are collinear, but the lasso never takes them all
            cov = np.linalg.pinv(self.full.information, 1e-10, hermitian=True)
        else:
            cov = invert(self.full.information)
        self.bse = np.sqrt(np.diag(cov).clip(1e-300))[self.first :]
        self.params = np.tile(start.params, (count, 1))
        self.deviances = np.full(count, start.deviance)
        self.deviance_change, self.distance = np.zeros((2, count))
        self.solved = np.arange(count) == 0
        self._descents: dict[int, Descent] = {}
        self._evaluated = {count: self.full}  # the full model counts as one more point
        self._source = np.zeros(count, dtype=int)  # the evaluated point behind each forecast
        self._forecast()
        self.deviance_change[1:] += 2 * ends.ROUGH_ERROR

    def advance(self, points: Array) -> None:
        """Take one step towards the solution at each of some points, in one pass."""
        for k in points:
            if k not in self._descents:
                borrowed = self._evaluated[self._source[k]].information
                self._descents[k] = Descent(self.penalties[k], self.params[k].copy(), borrowed)
        improving = [k for k in points if _LONG_STEP < self._descents[k].gain < np.inf]
        self.solver.advance([self._descents[k] for k in points])
        for k in points:
            descent = self._descents[k]
            self.solved[k] = descent.ended
            if descent.accepted is not None and descent.estimate is not None:
                self._evaluated[k], self._source[k] = descent.accepted, k
                self._record(np.array([k]), descent.estimate.params[None, :], descent.accepted)
                self.deviance_change[k] += descent.gain
        self._forecast(improving)

    def _forecast(self, improved: Sequence[int] = ()) -> None:
        """Forecast the points whose nearest evaluated point is new, or is among the `improved`."""
        sources = np.array(list(self._evaluated))
        lambdas = np.append(self.lambdas, self.lambdas[-1])
        nearest = sources[np.abs(self.lambdas[:, None] - lambdas[sources]).argmin(axis=1)]
        outdated = ((nearest != self._source) | np.isin(nearest, improved)) & ~self.solved
        outdated[sources[1:]] = False  # each of these is its own source
        for source in np.unique(nearest[outdated]):
            points, loss = np.flatnonzero(outdated & (nearest == source)), self._evaluated[source]
            self._source[points] = source
            self._record(points, quadratic_lasso(loss, self.factors, self.penalties[points]), loss)

    def _record(self, points: Array, params: Array, evaluated: QuadraticLoss) -> None:
        self.params[points], self.deviances[points] = params, evaluated.value(params)
        self.deviance_change[points] = np.abs(self.deviances[points] - evaluated.deviance)
        steps = params - evaluated.params
        self.distance[points] = np.sqrt(
            np.abs(((steps @ evaluated.information) * steps).sum(axis=1))
        )

    @property
    def slopes(self) -> Array:
        """A row of slopes for each point."""
        return self.params[:, self.first :]

    def length(self, margin: float = 1.0, forecasts: bool = True, usual: bool = False) -> int:
        """Return after how many points the path ends, with glmnet's least gain times a `margin`.

        Without `forecasts`, only an end that the solved points show counts. The `usual` end is
        glmnet's own, which makes no allowance for kept columns.
        """
        known = self.solved
        if forecasts:  # but not those with no slope yet, whose gain of zero would end the path
            known = known | (self.slopes * self.factors).any(axis=1)
        explained = np.where(known, 1 - self.deviances / self.null_deviance, np.nan)
        rule = glmnets_length if usual else path_length
        return rule(self.family.solver.glmnet_routine, explained, margin)

    def at(self, points: Array) -> LassoPath:
        """Return some solved points."""
        entered = self.slopes[points].any(axis=0)
        return LassoPath(
            self.lambdas[points],
            self.sample.usable[entered],
            self.slopes[points][:, entered],
            self.params[points, : self.first].sum(axis=1),
            1 - self.deviances[points] / self.null_deviance,
            all(self._descents[k].converged for k in points if k in self._descents),
        )
