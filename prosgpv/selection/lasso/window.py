"""The lasso path of a quadratic approximation, and exact points where the minimum may lie."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import Block, Data
from prosgpv.families.newton import invert
from prosgpv.options import Method
from prosgpv.sample.quadratic import Quadratic, losses
from prosgpv.sample.sample import Sample, Uncopied
from prosgpv.selection.lasso.criteria import TunedPath, at_minimum, information
from prosgpv.selection.lasso.path import default_settings
from prosgpv.selection.lasso.proximal import QuadraticLasso, solve_exactly
from prosgpv.selection.lasso.solver import LassoPath, path_length

# How far the gain at which glmnet stops its path may lie from ours, as a factor.
_STOP_SLACK = {"lognet": 1.05, "fishnet": 1.004, "coxnet": 1.004}


@dataclass(frozen=True)
class Window:
    """Exact solutions at some `points` of the path, with the criterion's `values` there.

    `explained` is for the whole path, and approximate outside the points.
    """

    points: Array
    params: Array
    scores: Array
    values: Array
    explained: Array
    null: float


class PathSearch:
    """The approximate path of one sample, and exact points on it."""

    def __init__(self, sample: Sample, family: Family, method: Method):
        self.sample, self.family, self.method = sample, family, method
        columns, lasso = sample.usable, family.lasso
        if family.sums_over_rows:
            data = sample.data(columns, family)
        else:  # sorted risk sets take as much memory as a copy of the columns would
            data = Block(cast(Array, Uncopied(sample.rows, columns)), sample.rows.outcome)
        self.data = data
        self.start = lasso.null_params(data)
        self.null, score = (values[0] for values in losses(data, lasso, self.start[None, :])[:2])
        first = len(self.start) - len(columns)
        self.penalized = ~np.isin(columns, sample.kept)
        if len(sample.kept):
            small = sample.data(sample.kept, family)
            kept = _newton(small, lasso, sample.kept, self.start[: small.width], 1e-7)[0]
            self.start = np.zeros(data.width)
            self.start[np.r_[[True] * first, ~self.penalized] > 0] = kept.best(sample.kept).params
            score = losses(data, lasso, self.start[None, :])[1][0]
        settings = default_settings(sample)
        largest = np.abs(score[first:][self.penalized]).max()
        self.penalties = largest * np.geomspace(1, settings.ratio, settings.count)
        self.loss, settled = _newton(data, lasso, columns, self._warm_start(), 3.0)
        values = np.linalg.eigvalsh(self.loss.information)
        self.regular = bool(settled and values[0] > 1e-6 * values[-1] and largest > 0)
        if not settled:
            self.loss = Quadratic.at(data, lasso, columns, self.start)
        self.lasso = QuadraticLasso(self.loss, self.penalized)
        self.rough = self.lasso.solve(self.loss.pull, self.penalties, 1e-12)
        self.rough[0] = self.start
        self.guess = self.loss
        if self.regular and lasso is not family:
            nuisance = family.profile(data, self.loss.params[None, :])[1][0]
            self.guess = Quadratic.at(data, family, columns, self.loss.params, nuisance)

    def _warm_start(self) -> Array:
        rows, columns = self.sample.rows, self.sample.usable
        if self.sample.remote:
            return self.start
        some = np.arange(0, rows.X.shape[0], 11)  # an odd stride, for rows that alternate
        rows = replace(rows, X=rows.X.take(some), outcome=rows.outcome.take(some))
        tenth = rows.block(columns, self.family)
        loss, settled = _newton(tenth, self.family.lasso, columns, self.start, 3.0)
        return loss.best(columns).params if settled else self.start

    def _df(self, params: Array) -> Array:
        return np.count_nonzero(params[:, self.loss.first :], axis=1)

    def _criterion(self, df: Array, deviances: Array) -> Array:
        return information(df, deviances, self.sample, self.family, self.method)

    def _length(self, explained: Array, slack: float = 1.0) -> int:
        return path_length(self.family.glmnet_routine, explained, slack)

    def _exact(self, points: Array, start: Array, near: bool) -> Window | None:
        family, penalties = self.family, self.penalties[points]
        found = solve_exactly(self.data, family.lasso, self.lasso, penalties, start, near)
        if found is None:
            return None
        params, deviances, scores = found
        params[points == 0] = self.start
        everywhere = self.loss.value(self.rough)
        # The approximation errs smoothly, so the nearest exact point corrects it.
        everywhere += np.interp(np.arange(len(everywhere)), points, deviances - everywhere[points])
        if family.lasso is not family:
            deviances = family.profile(self.data, params)[0]
        values = self._criterion(self._df(params), deviances)
        explained = self._explained(everywhere, points)
        return Window(points, params, scores, values, explained, self.null)

    def _explained(self, deviances: Array, exact: Array | int) -> Array:
        """Return the shares of the null deviance, from which glmnet's stop is judged."""
        explained = 1 - deviances / self.null
        # The approximate path can lie still at first, where the true one is climbing fast.
        idle = np.flatnonzero(~self.rough[:, self.loss.first :][:, self.penalized].any(axis=1))
        idle = np.setdiff1d(idle, exact)
        explained[idle] = idle - len(explained)
        return explained

    def everything(self) -> Window:
        """Solve every point, each with its own curvature."""
        start = self.rough if self.regular else np.tile(self.start, (len(self.rough), 1))
        window = self._exact(np.arange(len(start)), start, near=False)
        assert window is not None
        return window

    def window(self) -> Window | None:
        """Solve the points that could be the minimum, or return None if they cannot be told."""
        guess, df = self.guess, self._df(self.rough)
        deviances = guess.value(self.rough)
        top = guess.best(guess.columns).deviance
        # How much of the approximation's rise is real, judged at the far end of the path.
        truth = self.null
        if self.guess is not self.loss or not self.penalized.all():
            truth = self.family.profile(self.data, self.start[None, :])[0][0]
        real = min(1.0, (truth - top) / max(deviances[0] - top, 1e-9))
        if real < 0.1:
            return None
        explained = self._explained(self.loss.value(self.rough), 0)
        early, late = (self._length(explained, slack) for slack in (1.5, 1 / 1.5))
        values = self._criterion(df, deviances)
        floor = top + 0.9 * real * (deviances - top) - 1
        bar, spare, start = values[:early].min() + 1, 1, self.rough.copy()
        window = None
        for _ in range(4):
            # A point's criterion is no lower than this, if it has `spare` columns fewer.
            fewest = np.minimum(df, np.maximum(df - spare, max(len(self.sample.kept), 1)))
            points = np.flatnonzero(self._criterion(fewest, floor)[:late] <= bar)
            if not len(points):
                return None
            if points[-1] >= early - 1:  # the stop matters, and is judged from the points before
                points = np.union1d(points, np.arange(max(early - 5, 0), late))
            if window is not None and np.isin(points, window.points).all():
                return window
            if (window := self._exact(points, start[points], near=True)) is None:
                return None
            start[points] = window.params
            reached = points < self._length(window.explained, 1.5)
            bar = window.values[reached].min(initial=np.inf)
            late = max(late, self._length(window.explained, 1 / 1.1))
            spare = max(spare, 1 + np.max(df[points] - self._df(window.params)))
        return None

    def is_certain(self, window: Window) -> bool:
        """Tell whether glmnet, within its tolerance, must choose the same point and columns."""
        points, first = window.points, self.loss.first
        # glmnet's errors, as it makes them on the approximation. Each is given room to spare.
        excess = max(self.loss.value(self.start) - self.loss.deviance, 1.0)
        loose = self.lasso.solve(
            self.loss.pull, self.penalties, min(1e-7 * self.null / excess, 1e-3)
        )
        lag = (self.loss.value(loose) - self.loss.value(self.rough)) / self.null
        slack = _STOP_SLACK[self.family.glmnet_routine]
        lengths = [
            self._length(window.explained - times * lag, factor)
            for times in (0, 2)
            for factor in (slack, 1 / slack)
        ]
        reached = points < max(lengths)
        best = int(np.where(reached, window.values, np.inf).argmin())
        if points[best] >= min(lengths):
            return False
        errors = np.abs(loose - self.rough)[points] @ np.abs(self.loss.information[:, first:])
        blur = 2 * errors.max(axis=0) + 3e-3 * self.penalties[points, None]
        shift = np.abs(self.guess.value(loose[points]) - self.guess.value(self.rough[points]))
        # How far each column is from entering or leaving, in units of the score.
        slopes, spread = window.params[:, first:], np.diag(invert(self.loss.information))[first:]
        outside = self.penalties[points, None] - np.abs(window.scores[:, first:])
        close = np.where(slopes != 0, np.abs(slopes) / spread, outside) < blur
        close[points == 0] = False
        if close[best].any():
            return False
        df = self._df(window.params)
        fewer = df - np.sum(close & (slopes != 0), axis=1)
        zero = np.zeros(len(df))
        with np.errstate(invalid="ignore"):
            saving = self._criterion(df, zero) - self._criterion(np.maximum(fewer, 1), zero)
        rivals = window.values - np.nan_to_num(saving, posinf=0).clip(0)
        rivals[best] = np.inf
        return bool(rivals[reached].min() > window.values[best] + 1.5 * shift.max() + 0.1)

    def _path(self, penalties: Array, params: Array, explained: Array) -> LassoPath:
        first, columns = self.loss.first, self.sample.usable
        used = params[:, first:].any(axis=0)
        intercepts, slopes = params[:, :first].sum(axis=1), params[:, first:][:, used]
        lambdas = penalties / self.sample.penalty
        return LassoPath(lambdas, columns[used], slopes, intercepts, explained, True)

    def tuned(self, window: Window) -> TunedPath:
        """Choose among the points that glmnet would have reached."""
        length = self._length(window.explained)
        reached = window.points < length
        points = window.points[reached]
        path = self._path(self.penalties[points], window.params[reached], window.explained[points])
        tuned = at_minimum(path, window.values[reached], self.sample)
        return replace(
            tuned, partial=len(points) < length, guess=self.guess if self.regular else None
        )

    def fixed(self, value: float, whole: bool) -> TunedPath:
        """Solve at one lambda and, for the `whole` path, at those of the grid above it."""
        last = value * self.sample.penalty
        penalties = np.append(self.penalties[(self.penalties > last) & whole], last)
        start = self.lasso.solve(self.loss.pull, penalties)
        found = solve_exactly(self.data, self.family.lasso, self.lasso, penalties, start, False)
        assert found is not None
        path = self._path(penalties, found[0], 1 - found[1] / self.null)
        path.lambdas[-1] = value
        return TunedPath(path, np.full(len(penalties), np.nan), len(penalties) - 1, not whole)


def _newton(
    data: Data, family: Family, columns: Array, start: Array, enough: float
) -> tuple[Quadratic, bool]:
    """Expand the loss where a Newton step would gain under `enough`, and tell if it got there."""
    loss = Quadratic.at(data, family, columns, start)
    for _ in range(10):
        if not np.isfinite(loss.information).all():
            break
        step = invert(loss.information) @ loss.score
        reach = data.reach(step)
        if loss.score @ step < enough and reach < 0.7:  # under separation the steps stay long
            return loss, True
        for length in min(1.0, 10 / reach) * 0.25 ** np.arange(4):
            trial = Quadratic.at(data, family, columns, loss.params + length * step)
            if trial.deviance <= loss.deviance:
                break
        else:
            break
        loss = trial
    return loss, False
