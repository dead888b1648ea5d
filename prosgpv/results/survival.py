"""Survival curves and their pointwise bands, as R's survfit gives them on the log scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import check_choice
from prosgpv._types import Array
from prosgpv.design.coding.limits import MOST_CELLS
from prosgpv.families.survival import ROUNDING
from prosgpv.inference.final import FinalModel, quantile

# Curves are worked out for about this many rows times time points at once.
_CELLS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Subjects:
    """Rows to predict for: the final model's basis, the offset, and the stratum (-1 if missing)."""

    index: pd.Index
    basis: Array
    offset: Array
    stratum: Array

    def take(self, rows: slice) -> "Subjects":
        """Return some of the rows."""
        return Subjects(*(values[rows] for values in vars(self).values()))


def baselines(final: FinalModel) -> list[Array]:
    """Return a Cox model's baseline, or that of each imputed copy."""
    found = (model.description.baseline for model in final.copies or [final])
    return [baseline for baseline in found if baseline is not None]


def survival_curves(
    final: FinalModel, subjects: Subjects, times: Any, which: str, alpha: float
) -> pd.DataFrame:
    """Return survival probabilities or a band's ends: a row a subject, and a column a time."""
    check_choice("which", which, ("mean", "lower", "upper"))
    if times is None:
        times = np.unique(np.concatenate([baseline[:, 1] for baseline in baselines(final)]))
    else:
        times = np.atleast_1d(np.asarray(times, dtype=float))
        if times.ndim > 1 or not (times >= min(0, baselines(final)[0][:, 1].min())).all():
            raise ValueError("times must be a list of numbers that are 0 or more.")
    count = len(subjects.index)
    if count * len(times) > MOST_CELLS:
        raise ValueError(
            f"The survival curves are too large: {count:,} rows at {len(times):,} times need "
            f"{count * len(times) * 8e-9:,.0f} GB, and the limit is {MOST_CELLS:,} cells. Pass a "
            "few times, as in times=[1, 5, 10], or fewer rows."
        )
    survival, step = np.empty((count, len(times))), 1 + _CELLS_AT_ONCE // max(len(times), 1)
    for start in range(0, count, step):
        rows = slice(start, start + step)
        with np.errstate(over="ignore", invalid="ignore"):  # a far outlier's risk has no bound
            survival[rows] = _survival(final, subjects.take(rows), times, which, alpha)
    return pd.DataFrame(survival, subjects.index, pd.Index(times, name="time"), copy=False)


def _survival(
    final: FinalModel, subjects: Subjects, times: Array, which: str, alpha: float
) -> Array:
    found = [_hazard(model, subjects, times, which != "mean") for model in final.copies or [final]]
    hazard, variance = _pool(*map(np.array, zip(*found, strict=True))) if final.copies else found[0]
    if which != "mean":
        half = quantile(alpha, np.inf) * np.sqrt(np.maximum(variance, 0))
        hazard = hazard + half if which == "lower" else np.maximum(hazard - half, 0)
    return np.exp(-hazard)


def _hazard(model: FinalModel, subjects: Subjects, times: Array, bands: bool) -> tuple[Array, Any]:
    """Return each subject's cumulative hazard and, for `bands`, its variance."""
    (baseline,), cov = baselines(model), model.fit.cov
    if bands and baseline.shape[1] < 4:
        raise ValueError("Results saved by prosgpv 0.1.0 hold no bands. Fit the model again.")
    hazard = np.full((len(subjects.index), len(times)), np.nan)
    variance: Any = hazard.copy() if bands else 0.0
    eta, typical = (
        subjects.basis @ model.fit.params + subjects.offset,
        model.description.baseline_eta,
    )
    slack = ROUNDING * np.abs(baseline[:, 1]).mean()
    for stratum in np.unique(subjects.stratum[subjects.stratum >= 0]):
        own = baseline[slice(*np.searchsorted(baseline[:, 0], [stratum, stratum + 1]))]
        if not len(own):  # the stratum was only in the other half of a split
            continue
        steps = np.vstack([np.zeros(own.shape[1]), own])
        at = steps[np.searchsorted(own[:, 1], times + slack, "right")]
        at[times - slack > own[-1, 1]] = np.nan
        rows = subjects.stratum == stratum
        log_risk = eta[rows, None] - (0.0 if typical is None else typical[stratum])
        risk = np.exp(np.minimum(log_risk, 700))  # finite, so that no hazard at all stays 0
        hazard[rows] = risk * at[:, 2]
        if bands:
            X, level, slopes = subjects.basis[rows], at[:, 2], at[:, 4:]
            spread = np.outer(np.sum(X @ cov * X, axis=1), level**2)
            spread += 2 * level * (X @ cov @ slopes.T)
            spread += at[:, 3] + np.sum(slopes @ cov * slopes, axis=1)
            variance[rows] = risk * (risk * spread)
    return hazard, variance


def _pool(hazards: Array, variances: Array) -> tuple[Array, Array]:
    """Apply Rubin's rules to the log cumulative hazard, once every copy has had an event."""
    m, mean = len(hazards), hazards.mean(axis=0)
    variances = variances.reshape(m, 1, 1) if variances.ndim == 1 else variances
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(hazards)
        pooled = np.exp(logs.mean(axis=0))
        relative = (variances / hazards**2).mean(axis=0) + (1 + 1 / m) * logs.var(axis=0, ddof=1)
    plain, early = variances.mean(axis=0) + (1 + 1 / m) * hazards.var(axis=0, ddof=1), pooled == 0
    return np.where(early, mean, pooled), np.where(early, plain, pooled**2 * relative)
