"""The lasso path of a quadratic approximation, and glmnet's points where the minimum may lie."""

from dataclasses import dataclass, replace

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family
from prosgpv.options import Method
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.sample.sample import StandardizedSample
from prosgpv.selection.lasso.criteria import TunedPath, at_minimum, information
from prosgpv.selection.lasso.expansion import find_ends
from prosgpv.selection.lasso.glmnet_solver import LassoPath, path_length
from prosgpv.selection.lasso.path import default_settings
from prosgpv.selection.lasso.proximal import QuadraticLasso, solve_exactly
from prosgpv.selection.lasso.replay import Descent, descent_for, replay


@dataclass(frozen=True)
class Window:
    """The loss at the `exact` solutions of some `points` of the path.

    `deviances` are the family's own there.
    """

    points: Array
    exact: list[QuadraticLoss]
    deviances: Array
    descent: Descent


@dataclass(frozen=True)
class Trace:
    """The loss at glmnet's points in a window, with the family's deviances and the criterion.

    `explained` is for the whole path, and approximate outside the window. If the descent never
    `settled`, the points are the exact ones.
    """

    window: Window
    losses: list[QuadraticLoss]
    deviances: Array
    values: Array
    explained: Array
    settled: bool

    @property
    def params(self) -> Array:
        """A row of coefficients for each point."""
        return np.array([loss.params for loss in self.losses])


class PathSearch:
    """The approximate path of one sample, and glmnet's points on it."""

    def __init__(self, sample: StandardizedSample, family: Family, method: Method):
        self.sample, self.family, self.method = sample, family, method
        self.ends = ends = find_ends(sample, family.lasso)
        self.first, self.penalized = ends.full.first, ~np.isin(sample.usable, sample.kept)
        settings = default_settings(sample)
        largest = np.abs(ends.start.score[self.first :][self.penalized]).max()
        self.penalties = largest * np.geomspace(1, settings.ratio, settings.count)
        if not isinstance(method.criterion, str):
            last = method.criterion * sample.penalty
            self.penalties = np.append(self.penalties[self.penalties > last], last)
        self.regular = bool(ends.regular and largest > 0)
        self.rough = self._path_of(ends.full)
        self.rough[0] = ends.start.params
        # The family's own loss near the full model, and its deviance at the start.
        self.guess, self.highest = ends.full, ends.start.deviance
        if self.regular and family.lasso is not family:
            both = np.array([ends.start.params, ends.full.params])
            (self.highest, _), (_, nuisance) = family.profile(ends.data, both)
            self.guess = QuadraticLoss.at(ends.data, family, sample.usable, both[1], nuisance)

    def _path_of(self, loss: QuadraticLoss) -> Array:
        return QuadraticLasso(loss, self.penalized).solve(loss.score_at_zero, self.penalties, 1e-12)

    def _df(self, params: Array) -> Array:
        return np.count_nonzero(params[:, self.first :], axis=1)

    def criterion(self, df: Array, deviances: Array) -> Array:
        """Return the criterion of models with these sizes and deviances; NaN for a given lambda."""
        if not isinstance(self.method.criterion, str):
            return np.full(len(df), np.nan)
        return information(df, deviances, self.sample, self.family, self.method)

    def length(self, explained: Array, slack: float = 1.0, doubt: Array | float = 0.0) -> int:
        """Return after how many points glmnet stops."""
        return path_length(self.family.glmnet_routine, explained, slack, doubt)

    def _explained(self, deviances: Array, known: Array) -> Array:
        """Return the shares of the null deviance, from which glmnet's stop is judged."""
        # The approximate path can lie still at first, where the true one is climbing fast.
        idle = np.count_nonzero(self.rough[:, self.first :] * self.penalized, axis=1) == 0
        idle[known] = False
        return np.where(idle, np.nan, 1 - deviances / self.ends.null)

    def _solve(self, points: Array, start: Array, shared: int | None) -> Window | None:
        ends, family, penalties = self.ends, self.family, self.penalties
        at_points = penalties[points]
        exact = solve_exactly(
            ends.data, family.lasso, self.sample.usable, self.penalized, at_points, start, shared
        )
        if exact is None:
            return None
        if points[0] == 0:
            exact[0] = ends.start
        deviances = np.array([loss.deviance for loss in exact])
        if family.lasso is not family:
            params = np.array([loss.params for loss in exact])
            deviances = family.profile(ends.data, params, self.guess.nuisance)[0]
        middle = exact[shared or 0]
        descent = descent_for(ends.data, family.lasso, middle.params, ends.null)
        return Window(points, exact, deviances, descent)

    def _along(self, window: Window, power: float) -> list[QuadraticLoss]:
        """Return the loss at every point up to the window's last, filling in between known ones."""
        along = [replace(self.ends.start, information=window.exact[0].information)]
        for k, known in zip(window.points.tolist(), window.exact, strict=True):
            if k:
                before, scale = along[-1], self.penalties[len(along) - 1 : k + 1] ** power
                shares = (scale[1:-1] - scale[0]) / (scale[-1] - scale[0])
                along += [*(before.towards(known, share) for share in shares), known]
        return along

    def trace(self, window: Window, tolerance: float = 1.0, power: float = 2.0) -> Trace:
        """Follow glmnet through a window, with its tolerance multiplied by a factor.

        The approximation's error in the score is taken to grow as a `power` of the penalty.
        """
        points, exact = window.points, np.array([loss.params for loss in window.exact])
        along = self._along(window, power)
        found = replay(along, self.penalties, self.penalized, window.descent.times(tolerance))
        params = exact if found is None else found[points]
        moved = [loss.moved(row) for loss, row in zip(window.exact, params, strict=True)]
        reached = np.array([loss.deviance for loss in moved])
        everywhere = self.ends.full.value(self.rough)
        # The approximation errs smoothly, so the nearest known point corrects it.
        everywhere += np.interp(np.arange(len(everywhere)), points, reached - everywhere[points])
        if self.family.lasso is not self.family:
            reached = window.deviances + self.regular * (
                self.guess.value(params) - self.guess.value(exact)
            )
        values = self.criterion(self._df(params), reached)
        explained = self._explained(everywhere, points)
        return Trace(window, moved, reached, values, explained, found is not None)

    def thorough(self, last: int | None = None) -> Trace:
        """Solve every point, or the `last` few, each with its own curvature."""
        points = np.arange(len(self.rough))[-(last or 0) :]
        start = self.rough if self.regular else np.tile(self.rough[0], (len(self.rough), 1))
        window = self._solve(points, start[points], None)
        assert window is not None
        return self.trace(window)

    def near_minimum(self) -> Trace | None:
        """Solve the points that could be the minimum, or return None if they cannot be told."""
        guess, df = self.guess, self._df(self.rough)
        deviances, top = guess.value(self.rough), guess.best(guess.columns).deviance
        # How much of the approximation's rise is real, judged at the far end of the path.
        real = min(1.0, (self.highest - top) / max(deviances[0] - top, 1e-9))
        if not self.regular or real < 0.1:
            return None
        explained = self._explained(self.ends.full.value(self.rough), no_columns())
        early, late = (self.length(explained, slack) for slack in (1.5, 1 / 1.5))
        values = self.criterion(df, deviances)
        floor = top + 0.9 * real * (deviances - top) - 1
        likely = values[: self.length(explained)].argmin()
        bar, spare, start = values[:early].min() + 1, 1, self.rough.copy()
        trace = None
        for _ in range(4):
            # A point's criterion is no lower than this, if it has `spare` columns fewer.
            fewest = np.minimum(df, np.maximum(df - spare, max(len(self.sample.kept), 1)))
            points = np.flatnonzero(self.criterion(fewest, floor)[:late] <= bar)
            if not len(points):
                return None
            if points[-1] >= early - 1:  # the stop matters, and is judged from the points before
                points = np.union1d(points, np.arange(max(early - 5, 0), late))
            if trace is not None and np.isin(points, trace.window.points).all():
                return trace
            shared = int(np.abs(points - likely).argmin())
            if (window := self._solve(points, start[points], shared)) is None:
                return None
            trace = self.trace(window)
            start[points] = [loss.params for loss in window.exact]
            known = np.interp(np.arange(len(df)), points, window.deviances - deviances[points])
            floor = np.minimum(floor, deviances + known - 1)
            reached = points < self.length(trace.explained, 1.5)
            bar = trace.values[reached].min(initial=np.inf)
            late = max(late, self.length(trace.explained, 1 / 1.1))
            for k in {0, int(np.argmin(trace.values)), len(points) - 1}:
                df = np.minimum(df, self._df(self._path_of(window.exact[k])))
            spare = max(spare, 1 + np.max(df[points] - self._df(trace.params)))
        return None

    def tuned(self, trace: Trace) -> TunedPath:
        """Choose among the points that glmnet would have reached, or take the lambda given."""
        given = not isinstance(self.method.criterion, str)
        length = len(self.penalties) if given else self.length(trace.explained)
        reached = trace.window.points < length
        points, params = trace.window.points[reached], trace.params[reached]
        used = params[:, self.first :].any(axis=0)
        path = LassoPath(
            self.penalties[points] / self.sample.penalty,
            self.sample.usable[used],
            params[:, self.first :][:, used],
            params[:, : self.first].sum(axis=1),
            trace.explained[points],
            True,
        )
        tuned = at_minimum(path, trace.values[reached], self.sample)
        if given:
            path.lambdas[-1], tuned = self.method.criterion, replace(tuned, best=len(points) - 1)
        guess = self.guess if self.regular else None
        return replace(tuned, partial=len(points) < length, guess=guess)
