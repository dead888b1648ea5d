"""Calls to glmnet. This is the only module that uses it.

glmstar's estimators spend most of a small fit on checks, copies and data frames, so its compiled
routines are called directly. They are not its public interface: the version is pinned, and the
tests compare every family with the estimators.
"""

import importlib
import importlib.util
from collections.abc import Generator
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._interrupts import uninterrupted
from prosgpv._progress import report
from prosgpv._types import Array
from prosgpv.families.data import Outcome
from prosgpv.sample.sample import StandardizedSample

# glmnet.control's defaults, which hold the path's early stops.
_CONTROL: dict[str, Any] = {
    "fdev": 1e-5,
    "devmax": 0.999,
    "mnlam": 5,
    "eps": 1e-6,
    "big": 9.9e35,
    "pmin": 1e-9,
    "exmx": 250.0,
    "prec": 1e-10,
    "mxit": 100,
    "epsnr": 1e-6,
    "mxitnr": 25,
}
# These routines ask for a gain of so many times `fdev`, as a share of the deviance explained.
_RELATIVE_GAIN = {"gaussnet": 1, "fishnet": 10, "coxnet": 100}
# glmnet converges to within a share of the null deviance. That is too coarse for the other columns
# once the kept ones explain more than this share of it.
MOST_KEPT_SHARE = 0.9
# If the kept columns leave less than this share of the deviance, what is left is rounding error.
NOTHING_LEFT = 1e-13
# Below this many columns, glmnet solves least squares by covariance updates.
MANY_COLUMNS = 500


@dataclass(frozen=True)
class LassoPath:
    """Solutions at falling lambdas: `coefs` has a row for each, and a column for each `columns`.

    `explained` is the share of the null deviance. `complete` is False if glmnet failed to
    converge at the next lambda.
    """

    lambdas: Array
    columns: Array
    coefs: Array
    intercepts: Array
    explained: Array
    complete: bool

    @property
    def df(self) -> Array:
        """The number of nonzero slopes at each lambda."""
        return (self.coefs != 0).sum(axis=1)

    def active(self, point: int) -> Array:
        """Return the columns with a nonzero slope at one lambda."""
        return self.columns[self.coefs[point] != 0]

    def ended(self, routine: str) -> "LassoPath":
        """Return the path up to the point at which `path_length` ends it."""
        return self.head(path_length(routine, self.explained))

    def head(self, end: int) -> "LassoPath":
        """Return the first points."""
        return LassoPath(
            self.lambdas[:end],
            self.columns,
            self.coefs[:end],
            self.intercepts[:end],
            self.explained[:end],
            self.complete or end < len(self.lambdas),
        )


@dataclass(frozen=True)
class Settings:
    """Which lambdas to solve for, and how. The defaults are glmnet's.

    Given `lambdas` are all solved. Otherwise `count` of them fall from the largest useful one by
    the `ratio`, and the path stops at the first point with more than `df_max` slopes. With a
    `scale`, glmnet takes the columns as they are, and its lambdas are ours times that.
    `kept_share` is the share of the null deviance that the unpenalized columns explain.
    """

    ratio: float
    covariance_updates: bool
    lambdas: Array | None = None
    df_max: int | None = None
    count: int = 100
    threshold: float = 1e-7
    scale: float | None = None
    kept_share: float = 0.0
    sweeps: int = 100_000  # over the columns, for the whole path


def default_settings(sample: StandardizedSample) -> Settings:
    """Return the settings that glmnet would choose for the whole data."""
    p = len(sample.usable)
    outcome = sample.outcome
    # glmnet would standardize by the rows' weights, which then are not their shares.
    scale = None if outcome.share is None else sample.penalty / outcome.w.sum()
    return Settings(0.01 if sample.free < p else 1e-4, p < MANY_COLUMNS, scale=scale)


class _ProgressBar:
    """Stands for the bar that glmnet updates at each lambda, which is when Python sees Ctrl-C.

    An exception in `update` stops glmnet, which then discards it. So it is kept in `error`, to be
    raised again. `update` resumes a generator, because Python raises a pending KeyboardInterrupt
    on entering a function, before any `try` in it. A generator resumes inside its `try`.
    """

    def __init__(self, long: bool):
        self.error: BaseException | None = None
        self._updates = self._receive(long)
        next(self._updates)
        self.update = self._updates.send

    def _receive(self, long: bool) -> Generator[None, int, None]:
        try:
            while True:
                point = yield
                report(f"lasso path, lambda {point + 1}", long)
        except GeneratorExit:
            return
        except BaseException as error:
            self.error = error
            raise

    def close(self) -> None:
        """Raise what stopped glmnet, if anything did."""
        self._updates.close()
        if self.error is not None:
            raise self.error


def run_glmnet(
    routine: str, Z: Any, outcome: Outcome, penalties: Array, settings: Settings
) -> LassoPath:
    """Solve the path for the columns of `Z`, dense or sparse. `Z` is overwritten."""
    (n, p), given = Z.shape, settings.lambdas
    count = settings.count if given is None else len(given)
    # glmnet wants penalties that average 1, which puts its lambdas in other units.
    unit = penalties.mean() * (settings.scale or 1.0)
    # The names are those of glmnet's Fortran: `parm` is the elastic net's alpha, `ne` the limit on
    # df, `vp` the penalty factors, `cl` the slopes' limits, `flmin` the ratio of the lambdas,
    # `ulam` the given ones, and `isd` whether to standardize. It writes its answer into `space`.
    arguments = {
        "parm": 1.0,
        "no": n,
        "ni": p,
        "nx": p,
        "ne": p + 1 if settings.df_max is None else settings.df_max,
        "jd": np.zeros(1, np.int32),
        "vp": penalties / penalties.mean(),
        "cl": np.full((p, 2), [-9.9e35, 9.9e35]).T,
        "nlam": count,
        "flmin": settings.ratio if given is None else 1.0,
        "ulam": np.zeros(1) if given is None else given * unit,
        "thr": settings.threshold,
        "maxit": settings.sweeps,
        "isd": int(settings.scale is None),
    }
    coefs, intercepts = np.zeros((count, p)), np.zeros(count)
    space = {"ca": coefs.T, "a0": intercepts, "ia": np.zeros(p, np.int32), "lmu": 0, "nlp": 0}
    space |= {"nin": np.zeros(count, np.int32), "alm": np.zeros(count), "jerr": 0}
    arguments |= space | _outcome_arguments(routine, outcome, settings, coefs, intercepts)
    module = _import_routine(routine)
    # A small path is over before anyone could want to stop it.
    bar = _ProgressBar(long=n * p > 10**6) if n * p > 20_000 else None
    arguments |= {"itrace": int(bar is not None), "pb": bar} | _CONTROL
    if settings.kept_share:  # glmnet's rules would end the path too soon; see `path_length`
        most = _most_explained(routine)
        arguments["devmax"] *= 1 + settings.kept_share * (1 - most) / most
        arguments["fdev"] *= 0 if routine in _RELATIVE_GAIN else 1 - settings.kept_share
    if isinstance(Z, np.ndarray):
        answer = getattr(module, routine)(x=Z, **arguments)
    else:
        arguments |= {"x_data_array": Z.data, "x_indices_array": Z.indices.astype(np.int32)}
        arguments["x_indptr_array"] = Z.indptr.astype(np.int32)
        answer = getattr(module, f"sp{routine}")(**arguments)
    if bar is not None:
        bar.close()

    solved = answer["lmu"]
    if answer["jerr"] > 0 or not solved:
        raise EstimationError(
            f"The lasso could not start (glmnet's code {answer['jerr']}). The outcome may have "
            "too few events, or the terms in `keep` may predict it perfectly. stage=1 and "
            "screen='sis' need no lasso."
        )
    # The slopes come in the order in which their columns entered, which `ia` lists from 1.
    entered = answer["ia"].ravel()[: answer["nin"].ravel()[:solved].max()] - 1
    order = np.argsort(entered)
    order = order[coefs[:solved, order].any(axis=0)]
    lambdas = answer["alm"].ravel()[:solved]
    lambdas = (lambdas if np.isfinite(lambdas).all() else np.nan_to_num(lambdas)) / unit
    if given is None and solved > 2:  # glmnet reports the first as infinite
        lambdas[0] = lambdas[1] ** 2 / lambdas[2] if lambdas[2] else 0.0
    path = LassoPath(
        lambdas if given is None else given[:solved],
        entered[order],
        coefs[:solved, order],
        intercepts[:solved],
        answer["rsq" if routine == "gaussnet" else "dev"].ravel()[:solved].copy(),
        answer["jerr"] == 0,
    )
    return path.ended(routine) if settings.kept_share and given is None else path


def path_length(routine: str, explained: Array, margin: float = 1.0) -> int:
    """Return after how many points a path that explains these shares of the null deviance ends.

    Beside kept columns that explain 99% of it, every gain would look tiny. So glmnet's rules are
    applied to shares of what those columns leave.
    """
    return glmnets_length(routine, beyond_the_kept(explained), margin)


def glmnets_length(routine: str, explained: Array, margin: float = 1.0) -> int:
    """Return after how many points glmnet ends a path that explains these shares.

    From the fifth point on, it ends once nearly all is explained, or once the last steps have
    gained too little. `margin` multiplies that least gain. A family with no routine of its own
    follows the logistic rule.
    """
    first, lag = _CONTROL["mnlam"] - 1, stop_lag(routine)
    now, before = explained[first:], explained[first - lag : -lag]
    least: Array | float = _CONTROL["fdev"] * margin
    if routine in _RELATIVE_GAIN:
        least = least * _RELATIVE_GAIN[routine] * now
    stops = np.flatnonzero((now - before < least) | (now > _most_explained(routine)))
    return int(stops[0]) + first + 1 if len(stops) else len(explained)


def beyond_the_kept(explained: Array) -> Array:
    """Turn shares of the null deviance into shares of the deviance at the path's first point."""
    left = 1 - explained[0]
    return (explained - explained[0]) / left if left > NOTHING_LEFT else explained


def _most_explained(routine: str) -> float:
    return 0.99 if routine == "coxnet" else _CONTROL["devmax"]


def stop_lag(routine: str) -> int:
    """Return over how many steps glmnet measures the gain that ends its path."""
    return _CONTROL["mnlam"] - 1 if routine in ("fishnet", "coxnet") else 1


def _outcome_arguments(
    routine: str, outcome: Outcome, settings: Settings, coefs: Array, intercepts: Array
) -> dict[str, Any]:
    """Return what differs between the routines. Each array is a copy, since they write to them."""
    y, w, explained = np.array(outcome.y), outcome.w / outcome.w.mean(), np.zeros(len(coefs))
    if routine == "gaussnet":
        updates = 1 if settings.covariance_updates else 2
        return {"y": y, "w": w, "intr": 1, "rsq": explained, "ka": updates}
    shared = {"g": outcome.shift(np.zeros(len(y))), "dev": explained, "nulldev": 0.0}
    if routine == "fishnet":
        return shared | {"y": y, "w": w, "intr": 1}
    if routine == "lognet":
        counts = np.array([w * y, w * (1 - y)]).T
        flat = {"ca": coefs.ravel(), "a0": intercepts[None, :]}
        return shared | flat | {"y": counts, "intr": 1, "kopt": 0}
    # Only the order of the times matters, and they must come after a start of zero.
    ends = y if outcome.start is None else np.r_[outcome.start, y]
    ranks = np.unique(ends, return_inverse=True)[1] + 1.0
    start = np.zeros(len(y)) if outcome.start is None else ranks[: len(y)]
    times = {"start": start, "stop": ranks[-len(y) :]}
    strata: Any = (
        [] if outcome.strata is None else np.unique(outcome.strata, return_inverse=True)[1]
    )
    status = np.array(outcome.status, dtype=np.int32)
    return (
        shared
        | times
        | {"status": status, "w": w, "strata": np.array(strata, np.int32), "efron": False}
    )


@cache
def _import_routine(routine: str) -> Any:
    """Import glmnet at the first fit, since it loads matplotlib, and explain a name clash."""
    try:
        with uninterrupted():
            return importlib.import_module(f"glmnet._{routine}")
    except ImportError as error:
        if isinstance(error.__cause__, KeyboardInterrupt):  # as compiled modules report Ctrl-C
            raise error.__cause__ from None
        if importlib.util.find_spec("glmnet") is None:
            raise ImportError("prosgpv needs glmstar. Run `pip install glmstar`.") from error
        owners = set(metadata.packages_distributions().get("glmnet", [])) - {"glmstar"}
        if not owners and error.name != f"glmnet._{routine}":
            raise  # glmstar is there, and something that it needs is broken
        rival = " ".join(sorted(owners)) or "python-glmnet"
        raise ImportError(
            f"`import glmnet` does not give glmstar, which prosgpv needs. {rival} takes the same "
            f"import name, and the two overwrite each other. Run `pip uninstall {rival}`, then "
            "`pip install --force-reinstall --no-deps glmstar`."
        ) from error
