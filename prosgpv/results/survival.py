"""Survival curves and their pointwise bands, as R's survfit gives them on the log scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import check_choice
from prosgpv._types import Array
from prosgpv.families.survival import ROUNDING
from prosgpv.inference.final import FinalModel, quantile


@dataclass(frozen=True)
class Subjects:
    """Rows to predict for: the final model's basis, the offset, and the stratum (-1 if missing)."""

    index: pd.Index
    basis: Array
    offset: Array
    stratum: Array

    def head(self, count: int) -> "Subjects":
        """Return the first rows."""
        return Subjects(*(values[:count] for values in vars(self).values()))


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
    found = [_hazard(model, subjects, times, which != "mean") for model in final.copies or [final]]
    hazard, variance = _pool(*map(np.array, zip(*found, strict=True))) if final.copies else found[0]
    if which != "mean":
        half = quantile(alpha, np.inf) * np.sqrt(np.maximum(variance, 0))
        hazard = hazard + half if which == "lower" else np.maximum(hazard - half, 0)
    return pd.DataFrame(np.exp(-hazard), subjects.index, pd.Index(times, name="time"))


def _hazard(model: FinalModel, subjects: Subjects, times: Array, bands: bool) -> tuple[Array, Any]:
    """Return each subject's cumulative hazard and, for `bands`, its variance."""
    (baseline,), cov = baselines(model), model.fit.cov
    if bands and baseline.shape[1] < 4:
        raise ValueError("Results saved by prosgpv 0.1.0 hold no bands. Fit the model again.")
    hazard = np.full((len(subjects.index), len(times)), np.nan)
    variance: Any = hazard.copy() if bands else 0.0
    risk = np.exp(subjects.basis @ model.fit.params + subjects.offset)[:, None]
    slack = ROUNDING * np.abs(baseline[:, 1]).mean()
    for stratum in np.unique(subjects.stratum[subjects.stratum >= 0]):
        own = baseline[slice(*np.searchsorted(baseline[:, 0], [stratum, stratum + 1]))]
        if not len(own):  # the stratum was only in the other half of a split
            continue
        steps = np.vstack([np.zeros(own.shape[1]), own])
        at, rows = (
            steps[np.searchsorted(own[:, 1], times + slack, "right")],
            subjects.stratum == stratum,
        )
        at[times - slack > own[-1, 1]] = np.nan
        hazard[rows] = risk[rows] * at[:, 2]
        if bands:
            X, level, slopes = subjects.basis[rows], at[:, 2], at[:, 4:]
            spread = np.outer(np.sum(X @ cov * X, axis=1), level**2) + 2 * level * (
                X @ cov @ slopes.T
            )
            spread += at[:, 3] + np.sum(slopes @ cov * slopes, axis=1)
            variance[rows] = risk[rows] ** 2 * spread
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
