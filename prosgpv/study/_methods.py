"""Fitting and timing one method of a comparison: a name, options, an estimator or a function."""

import threading
import time
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import clone

from prosgpv._messages import check_choice, collecting
from prosgpv._types import Array
from prosgpv.model import ProSGPV
from prosgpv.options import read_options
from prosgpv.study import _rivals
from prosgpv.study._rivals import Estimate
from prosgpv.study._simulate import simulate

NAMES = ("prosgpv", "lasso", "relaxed_lasso", "adaptive_lasso", "scad", "mcp", "abess")


def read_methods(methods: Any) -> dict[str, Any]:
    """Return each method under its label, checked."""
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, str) or callable(methods) else methods
        methods = {getattr(method, "__name__", str(method)): method for method in listed}
    for method in methods.values():
        if isinstance(method, Mapping):
            read_options(method)
        elif not (callable(method) or hasattr(method, "fit")):
            check_choice("method", method, NAMES, "a dict of options, a function or an estimator")
    if not methods:
        raise ValueError("methods is empty; name at least one, such as 'prosgpv'.")
    return dict(methods)


def timed_fit(method: Any, X: Array, y: Array, family: str) -> tuple[Estimate, float, bool]:
    """Return a method's estimate, the seconds that it took, and whether ProSGPV warned."""
    if isinstance(method, str | Mapping):
        _warm_up(method if isinstance(method, str) else "prosgpv")
    with hiding_warnings(), collecting() as ours:
        start = time.perf_counter()
        estimate = _fit(method, X, y, family)
        seconds = time.perf_counter() - start
    # A study measures how often signals are dropped, so the warning about that is not counted.
    return estimate, seconds, any(code != "screening_dropped" for code in ours)


def hiding_warnings() -> AbstractContextManager[Any]:
    """Hide other packages' warnings, which a study would repeat in every run.

    All threads share Python's warning filters, so only the main thread may change and restore them.
    """
    if threading.current_thread() is threading.main_thread():
        return warnings.catch_warnings(record=True)
    return nullcontext()


@cache
def _warm_up(name: str) -> None:
    """Fit a tiny problem once, so that imports and compilation are not timed."""
    data = simulate(40, 8, 2, random_state=0)
    _fit(name, data.X, data.y, "gaussian")


def _fit(method: Any, X: Array, y: Array, family: str) -> Estimate:
    if isinstance(method, Mapping) or method == "prosgpv":
        options = method if isinstance(method, Mapping) else {}
        params = ProSGPV(y, X, **{"family": family, **options}).fit().params_full
        return Estimate(params.get("Intercept", 0.0), params.to_numpy()[-X.shape[1] :])
    if hasattr(method, "fit"):
        fitted = clone(method).fit(X, y)
        return Estimate(float(np.ravel(fitted.intercept_)[0]), np.ravel(fitted.coef_))
    if isinstance(method, str):
        method = getattr(_rivals, method)
    if family != "gaussian" and getattr(method, "__module__", "") == _rivals.__name__:
        raise ValueError(f"{method.__name__!r} is for linear models, not family={family!r}.")
    return Estimate(*method(X, y))
