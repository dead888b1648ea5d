"""A Cox model's survival curves and their pointwise bands, as R's `survfit` computes them.

For a subject with columns x, `S(t) = exp(-H(t))`, where `H(t) = exp(x' b) H0(t)` and H0 is the
cumulative baseline hazard of the subject's stratum. The band is `exp(-(H +- z SE(H)))`, which is
survfit's `conf.type="log"`.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import check_choice, listing, warn
from prosgpv._types import Array
from prosgpv.design.coding.limits import MOST_CELLS
from prosgpv.families.survival import rounding_error
from prosgpv.inference.final import FinalModel, quantile
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard
from prosgpv.results.prediction import NewData, read_rows

# Curves are worked out for about this many rows times time points at once.
_CELLS_AT_ONCE = 2**20
# The columns of `FitStatistics.baseline`. The gradient of H0 by the slopes fills all the last ones.
_STRATUM, _TIME, _HAZARD, _VARIANCE, _GRADIENT = range(5)


@dataclass(frozen=True)
class Subjects:
    """Rows to predict for: the final model's columns, the offset, the stratum (-1 if missing)."""

    index: pd.Index
    basis: Array
    offset: Array
    stratum: Array

    def take(self, rows: slice | Array) -> "Subjects":
        """Return some of the rows."""
        return Subjects(self.index[rows], self.basis[rows], self.offset[rows], self.stratum[rows])


def has_baseline_hazard(final: FinalModel) -> bool:
    """Tell whether the final model is a proportional hazards model."""
    return bool(_baselines(final))


def _baselines(final: FinalModel) -> list[Array]:
    """Return a Cox model's baseline hazard, or that of each imputed copy."""
    found = (model.description.baseline for model in final.copies or [final])
    return [baseline for baseline in found if baseline is not None]


def require_curves(record: FitRecord, of_survival: bool) -> None:
    """Raise unless the model predicts survival or, otherwise, a cumulative incidence."""
    has_baseline = has_baseline_hazard(record.final)
    if has_baseline and record.fitted_family.kind.competing_events != of_survival:
        return warn_of_other_events(record)
    if of_survival:
        advice = " With competing risks, use predict_incidence()." if has_baseline else ""
        raise ValueError(
            f"Survival curves need a Cox model, and this one is {record.family}.{advice}"
        )
    advice = " With one kind of event, it is one minus predict_survival()." if has_baseline else ""
    raise ValueError(
        f"The cumulative incidence needs family='fine_gray', and this is {record.family}.{advice}"
    )


def warn_of_other_events(record: FitRecord) -> None:
    """Warn if the fit took other kinds of event for censoring."""
    if record.outcome_reader and (others := record.outcome_reader.others):
        warn(
            f"{record.outcome_name} takes each of {listing(others)} for censoring. If some are "
            "competing events, one minus this survival is not the cumulative incidence, and "
            "overstates it. For that, use family='fine_gray' and predict_incidence()."
        )


def read_subjects(record: FitRecord, data: TrainingDataGuard, new: NewData) -> tuple[Subjects, Any]:
    """Return the new subjects, or else the training rows, and `PredictionRows.source`."""
    rows = read_rows(record, data, new)
    if new.exog is None:
        stratum = rows.source.strata
    else:
        stratum = record.sides.new_stratum(rows.source, new.unseen)
    if stratum is None:
        stratum = np.zeros(len(rows.index), int)
    return Subjects(rows.index, rows.basis, rows.offset, stratum), rows.source


def follow_up_ends(final: FinalModel, strata: Array) -> Array:
    """Return the last time at which each stratum has a curve, or NaN if the model lacks it."""
    ends = np.full((len(baselines := _baselines(final)), strata.max() + 1), np.nan)
    for own, baseline in zip(ends, baselines, strict=True):
        wanted = baseline[baseline[:, _STRATUM] < len(own)]
        np.fmax.at(own, wanted[:, _STRATUM].astype(int), wanted[:, _TIME])
    return ends.min(axis=0)[strata]


def read_time(record: FitRecord, time: Any) -> float | None:
    """Check the argument `time`, at which a survival model's risks are taken."""
    if time is None:
        return None
    if not has_baseline_hazard(record.final):
        raise ValueError(f"time= is for survival models, and this one is {record.family}.")
    if isinstance(time, bool) or not isinstance(time, Real) or not 0 < float(time) < np.inf:
        raise ValueError(f"time={time!r} must be one positive number.")
    warn_of_other_events(record)
    return float(time)


def require_follow_up(record: FitRecord, strata: Array, time: float) -> None:
    """Raise if the curve of one of these strata ends before a time."""
    ends = np.nan_to_num(follow_up_ends(record.final, strata), nan=np.inf)
    if time > ends.min():
        place = record.sides.stratum_in_words(strata[ends.argmin()])
        raise ValueError(
            f"The model has no survival curve at time={time:g}: follow-up ends at "
            f"{ends.min():g}{place and f' where {place}'}. Give an earlier time."
        )


def risk_by(final: FinalModel, subjects: Subjects, time: float) -> Array:
    """Return the probability of the event by `time`. A curve that ends earlier is held level."""
    last = np.minimum(follow_up_ends(final, subjects.stratum), time)
    risk = np.full(len(last), np.nan)
    for own_time in np.unique(last[~np.isnan(last)]):
        rows = np.flatnonzero(last == own_time)
        with np.errstate(over="ignore", invalid="ignore"):
            risk[rows] = 1 - _survival(final, subjects.take(rows), own_time[None], "mean", 0)[:, 0]
    return risk


def survival_curves(
    final: FinalModel, subjects: Subjects, times: Any, which: str, alpha: float
) -> pd.DataFrame:
    """Return survival probabilities, or a limit of their band, by subject (rows) and time."""
    check_choice("which", which, ("mean", "lower", "upper"))
    baselines = _baselines(final)
    if times is None:
        times = np.unique(np.concatenate([baseline[:, _TIME] for baseline in baselines]))
    else:
        times = np.atleast_1d(np.asarray(times, dtype=float))
        earliest = min(0, baselines[0][:, _TIME].min())  # start-stop times can be negative
        if times.ndim > 1 or not (times >= earliest).all():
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
        with np.errstate(over="ignore", invalid="ignore"):  # an outlier's risk can overflow
            survival[rows] = _survival(final, subjects.take(rows), times, which, alpha)
    return pd.DataFrame(survival, subjects.index, pd.Index(times, name="time"), copy=False)


def _survival(
    final: FinalModel, subjects: Subjects, times: Array, which: str, alpha: float
) -> Array:
    bands = which != "mean"
    if final.copies:
        by_copy = [_cumulative_hazard(copy, subjects, times, bands) for copy in final.copies]
        hazards, variances = zip(*by_copy, strict=True)
        hazard, variance = _pool(np.array(hazards), np.array(variances))
    else:
        hazard, variance = _cumulative_hazard(final, subjects, times, bands)
    if bands:
        half = quantile(alpha, np.inf) * np.sqrt(np.maximum(variance, 0))
        # The lower limit of survival comes from the upper limit of the hazard.
        hazard = hazard + half if which == "lower" else np.maximum(hazard - half, 0)
    return np.exp(-hazard)


def _cumulative_hazard(
    model: FinalModel, subjects: Subjects, times: Array, bands: bool
) -> tuple[Array, Any]:
    """Return each subject's cumulative hazard H at each time, and its variance (0 without `bands`).

    With the relative risk `r = exp(x' b)`, and g the gradient of H0 by b, the delta method gives

        Var(H) = r**2 * (Var(H0) + (H0 x + g)' Cov(b) (H0 x + g)).
    """
    (baseline,), cov = _baselines(model), model.fit.cov
    if bands and baseline.shape[1] <= _VARIANCE:
        raise ValueError("Results saved by prosgpv 0.1.0 hold no bands. Fit the model again.")
    hazard = np.full((len(subjects.index), len(times)), np.nan)
    variance: Any = hazard.copy() if bands else 0.0
    eta = subjects.basis @ model.fit.params + subjects.offset
    baseline_eta = model.description.baseline_eta
    tolerance = rounding_error(np.unique(baseline[:, _TIME]))  # closer times than this are tied
    for stratum in np.unique(subjects.stratum[subjects.stratum >= 0]):
        at = _baseline_at(baseline, stratum, times, tolerance)
        if at is None:
            continue
        rows = subjects.stratum == stratum
        log_risk = eta[rows, None] - (0.0 if baseline_eta is None else baseline_eta[stratum])
        risk = np.exp(np.minimum(log_risk, 700))  # finite, so that a hazard of 0 times it stays 0
        H0 = at[:, _HAZARD]
        hazard[rows] = risk * H0
        if bands:
            # The quadratic form is expanded, to avoid an array of subjects by times by slopes.
            X, gradient = subjects.basis[rows], at[:, _GRADIENT:]
            total = np.outer(np.sum(X @ cov * X, axis=1), H0**2)
            total += 2 * H0 * (X @ cov @ gradient.T)
            total += at[:, _VARIANCE] + np.sum(gradient @ cov * gradient, axis=1)
            variance[rows] = risk * (risk * total)
    return hazard, variance


def baseline_by_stratum(model: FinalModel, time: float, strata: int) -> tuple[Array, Array, Array]:
    """Return each stratum's H0 at a time, its variance with the slopes fixed, and its gradient.

    They are NaN where follow-up has ended.
    """
    (baseline,) = _baselines(model)
    if baseline.shape[1] <= _VARIANCE:
        raise ValueError("Results saved by prosgpv 0.1.0 hold no bands. Fit the model again.")
    found = np.full((strata, baseline.shape[1]), np.nan)
    tolerance = rounding_error(np.unique(baseline[:, _TIME]))
    for stratum in range(strata):
        if (at := _baseline_at(baseline, stratum, np.array([time]), tolerance)) is not None:
            found[stratum] = at[0]
    return found[:, _HAZARD], found[:, _VARIANCE], found[:, _GRADIENT:]


def _baseline_at(baseline: Array, stratum: int, times: Array, tolerance: float) -> Array | None:
    """Evaluate a stratum's step function: a row for each time, NaN past the end of follow-up.

    Return None if the model has no such stratum, as when a split put it in the selection half.
    """
    start, stop = np.searchsorted(baseline[:, _STRATUM], [stratum, stratum + 1])
    steps = baseline[start:stop]
    if not len(steps):
        return None
    from_zero = np.vstack([np.zeros(steps.shape[1]), steps])
    values = from_zero[np.searchsorted(steps[:, _TIME], times + tolerance, "right")]
    values[times - tolerance > steps[-1, _TIME]] = np.nan
    return values


def _pool(hazards: Array, variances: Array) -> tuple[Array, Array]:
    """Pool the imputed copies' cumulative hazards, along the first axis, by Rubin's rules.

    The rules are applied to log H. At early times some copy may have had no event, so that its
    log H is not finite. There they are applied to H itself.
    """
    m = len(hazards)
    if variances.ndim == 1:  # no bands were asked for, so each copy gave a single 0
        variances = variances.reshape(m, 1, 1)

    def total_variance(estimates: Array, within: Array) -> Array:
        return within.mean(axis=0) + (1 + 1 / m) * estimates.var(axis=0, ddof=1)

    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(hazards)
        pooled = np.exp(logs.mean(axis=0))
        variance_of_log = total_variance(logs, variances / hazards**2)
    early = pooled == 0
    return (
        np.where(early, hazards.mean(axis=0), pooled),
        np.where(early, total_variance(hazards, variances), pooled**2 * variance_of_log),
    )
