"""The minimum of an information criterion along the exact lasso path, without the whole path.

A point is a *contender* if it would beat the best one when its forecast is given the benefit of the
doubt. Each pass over the rows takes one step at every contender. That shrinks the doubt there and
nearby, so most drop out. The search ends when the contenders that are left are solved exactly.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.criteria import TunedPath, at_minimum, information
from prosgpv.selection.lasso.dispersion import settle
from prosgpv.selection.lasso.exact.partial_path import PartialPath
from prosgpv.selection.lasso.glmnet_solver import stop_lag

# The benefit of the doubt. A forecast's deviance may be wrong by half of its forecast change. Each
# slope, in standard errors, may be wrong by twice the forecast's distance, so a smaller slope may
# really be zero. We allow that for three slopes at most.
_DEVIANCE_ERROR, _SLOPE_ERROR, _MOST_SLOPES_IN_DOUBT = 0.5, 2.0, 3
# A point may be the path's last if its forecast gain is under this multiple of glmnet's least.
_GAIN_MARGIN = 1.15


def exact_choice(
    sample: StandardizedSample, family: Family, method: Method, whole: bool = False
) -> TunedPath:
    """Choose lambda on the exact path, and return the points solved: all of them if `whole`."""
    search = PathSearch(sample, family, method)
    if whole:
        while search.advance(search.reached()):
            pass
    elif search.lambda_is_given:
        while search.advance(search.reached()[-1:]):
            pass
    else:
        # The first forecast comes from afar. A step at its favourite improves all the others.
        search.advance(search.contenders(doubt=False))

    def at_dispersion(scaled: Family) -> TunedPath:
        search.family = scaled  # the loss is the same, and only the criterion changes
        while not whole and search.advance(search.contenders(doubt=True)):
            pass
        return search.tuned()

    return search.tuned() if search.lambda_is_given else settle(at_dispersion, sample, family)


class PathSearch:
    """A partial path, and the criterion along it.

    The criterion takes the family's own deviance. The negative binomial's lasso has Poisson's loss,
    so its own deviance takes further passes. Those wait until the contenders are solved, and until
    then it is forecast from `own_loss`, its quadratic approximation near the full model.
    """

    def __init__(self, sample: StandardizedSample, family: Family, method: Method):
        self.sample, self.family, self.method = sample, family, method
        given = None if isinstance(method.criterion, str) else method.criterion
        self.path = path = PartialPath(sample, family.lasso, given)
        self.lambda_is_given, self.own_loss = given is not None, path.full
        self.own_deviances: dict[int, float] = {}
        if family.solver.stand_in:
            both = np.array([path.params[0], path.full.params])
            (self.own_deviances[0], _), (_, nuisance) = family.profile(path.data, both)
            self.own_loss = QuadraticLoss.at(path.data, family, sample.usable, both[1], nuisance)

    def advance(self, points: Array) -> bool:
        """Make a pass for what is not yet known of some points. Return False if all is known."""
        if len(unsolved := points[~self.path.solved[points]]):
            self.path.advance(unsolved)
            return True
        new = [k for k in points if k not in self.own_deviances]
        if not self.family.solver.stand_in or not new:
            return False
        params, near = self.path.params[new], self.own_loss.nuisance
        deviances = self.family.profile(self.path.data, params, near)[0]
        self.own_deviances.update(zip(new, deviances, strict=True))
        return True

    def _deviances(self) -> tuple[Array, Array, Array]:
        """Return the family's own deviances, each forecast's change, and which are known."""
        path = self.path
        if not self.family.solver.stand_in:
            return path.deviances, path.deviance_change, path.solved
        # Each forecast is corrected by the approximation's error at the nearest known point. The
        # full model, where the approximation is exact, is such a point. The path's start is not
        # used, since it is too far from the others.
        forecast, points = self.own_loss.value(path.params), list(self.own_deviances)
        known = np.isin(np.arange(len(forecast)), points)
        lambdas = np.r_[0.0, path.lambdas[points[1:]]]
        exact = np.r_[self.own_loss.deviance, list(self.own_deviances.values())[1:]]
        approximate = np.r_[self.own_loss.deviance, forecast[points[1:]]]
        nearest = np.abs(path.lambdas[:, None] - lambdas).argmin(axis=1)
        change = forecast - approximate[nearest]
        deviances = exact[nearest] + change
        deviances[points] = list(self.own_deviances.values())
        # Poisson's deviance, scaled to the same total drop, gives a second forecast of the change.
        # Where the two disagree, as for a level with no counts, the whole gap adds to the doubt.
        poisson = np.r_[path.full.deviance, path.deviances[points[1:]]]
        drop = max(path.deviances[0] - path.full.deviance, 1.0)
        scale = (self.own_deviances[0] - self.own_loss.deviance) / drop
        second = scale * (path.deviances - poisson[nearest])
        return deviances, np.abs(change) + np.abs(change - second) / _DEVIANCE_ERROR, known

    def _criterion(self, df: Array, deviances: Array) -> Array:
        return information(df, deviances, self.sample, self.family, self.method)

    def reached(self) -> Array:
        """Return the points before the path's end."""
        return np.arange(len(self.path.lambdas) if self.lambda_is_given else self.path.length())

    def contenders(self, doubt: bool) -> Array:
        """Return the points that the choice depends on, with or without the benefit of `doubt`."""
        found = self._contenders(doubt, self.path.length)
        if len(self.sample.kept):  # the choice before the usual end is needed too
            usual = self._contenders(doubt, partial(self.path.length, usual=True))
            return np.union1d(found, usual)
        return found

    def _contenders(self, doubt: bool, length_of: Callable[..., int]) -> Array:
        path, length = self.path, length_of()
        deviances, change, known = self._deviances()
        df = np.count_nonzero(path.slopes, axis=1)
        values = self._criterion(df, deviances)

        clear = np.abs(path.slopes) / path.bse > doubt * _SLOPE_ERROR * path.distance[:, None]
        fewest = np.maximum(clear.sum(axis=1), df - _MOST_SLOPES_IN_DOUBT)
        fewest = np.maximum(fewest, len(self.sample.kept) + 1)
        least = deviances - doubt * _DEVIANCE_ERROR * change
        lowest = np.minimum(self._criterion(fewest, least), self._criterion(df, least))
        lowest[known] = values[known]
        could_win = np.flatnonzero(lowest[: length_of(forecasts=False)] <= values[:length].min())

        # If the path may end before one of them, solve the points by which its end is judged.
        may_end = np.arange(length_of(_GAIN_MARGIN) - 1, min(length, could_win[-1] + 1))
        compared = may_end - stop_lag(self.family.solver.glmnet_routine)
        return np.unique(np.r_[could_win[could_win < length], may_end, compared])

    def tuned(self) -> TunedPath:
        """Return the points that are known, with the criterion and its minimum."""
        reached, (deviances, _, known) = self.reached(), self._deviances()
        points = reached[known[reached]]
        lasso = self.path.at(points)
        if self.lambda_is_given:
            tuned = TunedPath(lasso, np.full(len(points), np.nan), len(points) - 1)
        else:
            values = self._criterion(lasso.df, deviances[points])
            end = int(np.searchsorted(points, self.path.length(usual=True)))
            tuned = at_minimum(lasso, values, self.sample, end)
        # Near separation or aliasing, the approximation is no start for an unpenalized refit.
        guess = self.own_loss if self.own_loss.is_well_conditioned(1e-6) else None
        return replace(tuned, partial=len(points) < len(reached), guess=guess)
