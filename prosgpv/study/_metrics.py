"""Metrics of selection, estimation and prediction, against a simulation's true model."""

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import with_intercept
from prosgpv.study._rivals import Estimate
from prosgpv.study._simulate import Simulation


def metrics(estimate: Estimate, truth: Simulation) -> dict[str, float]:
    """Score an estimate against the simulation that it was fitted to.

    Parameters
    ----------
    estimate : Estimate
        The intercept, and a slope for every column.
    truth : Simulation
        The data and the true slopes.

    Returns
    -------
    dict
        ``exact_recovery`` (1 or 0); ``size`` and ``false_positives`` (counts); ``power`` and
        ``type_i_error`` (the shares of signal and of noise columns selected); ``fdp`` and ``fnp``
        (the shares of selected columns that are noise, and of the others that are signals; 0 if
        there are none); ``mae`` (of the slopes). For linear models also ``rmse`` on the test rows,
        and ``relative_mae`` and ``relative_rmse``, against least squares on the true support.
        A metric that is undefined is NaN.
    """
    intercept, coef = estimate
    if np.shape(coef) != truth.beta.shape:
        raise ValueError(f"coef has shape {np.shape(coef)}, and X has {len(truth.beta)} columns.")
    chosen, signal = np.asarray(coef) != 0, truth.beta != 0
    found = {
        "exact_recovery": float(np.array_equal(chosen, signal)),
        "size": float(chosen.sum()),
        "false_positives": float((chosen & ~signal).sum()),
        "power": _mean(chosen[signal], np.nan),
        "type_i_error": _mean(chosen[~signal], np.nan),
        "fdp": _mean(~signal[chosen], 0.0),
        "fnp": _mean(signal[~chosen], 0.0),
        "mae": float(np.abs(coef - truth.beta).mean()),
    }
    if truth.family != "gaussian":
        return found
    params = np.linalg.lstsq(with_intercept(truth.X[:, signal]), truth.y, rcond=None)[0]
    oracle = np.zeros(len(signal))
    oracle[signal] = params[1:]
    oracle_mae = float(np.abs(oracle - truth.beta).mean())
    error = rmse(Estimate(intercept, coef), truth.X_test, truth.y_test)
    return found | {
        "relative_mae": found["mae"] / oracle_mae if oracle_mae else np.nan,
        "rmse": error,
        "relative_rmse": error / rmse(Estimate(params[0], oracle), truth.X_test, truth.y_test),
    }


def rmse(estimate: Estimate, X: Array, y: Array) -> float:
    """Return the root mean squared error of a linear model's predictions."""
    return _mean((y - estimate.intercept - X @ estimate.coef) ** 2, np.nan) ** 0.5


def _mean(values: Array, if_empty: float) -> float:
    return float(values.mean()) if len(values) else if_empty
