"""Survival and incidence curves, and their pointwise bands, as R's `survfit` computes them.

For a subject with columns x, `S(t) = exp(-H(t))`, where `H(t) = exp(x' b) H0(t)` and H0 is the
cumulative baseline hazard of the subject's stratum. The band is `exp(-(H +- z SE(H)))`, which is
survfit's `conf.type="log"`.

In Fine and Gray's model the incidence is `1 - S(t)`, with the same variance on its weighted risk
sets (Geskus 2011). An incidence is often small, so its band is for log H: `conf.type="log-log"`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import check_choice, listing, warn
from prosgpv._types import Array
from prosgpv.design.coding.limits import MOST_CELLS
from prosgpv.families.risk_sets import GRADIENT, HAZARD, STRATUM, TIME, VARIANCE
from prosgpv.families.survival import rounding_error
from prosgpv.inference.final import FinalModel, quantile
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard
from prosgpv.results.prediction import NewData, read_rows
from prosgpv.results.robust_hazard import model_for_bands

# Curves are worked out for about this many rows times time points at once.
_CELLS_AT_ONCE = 2**20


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
        wanted = baseline[baseline[:, STRATUM] < len(own)]
        np.fmax.at(own, wanted[:, STRATUM].astype(int), wanted[:, TIME])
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
            risk[rows] = -np.expm1(
                -_hazard(final, subjects.take(rows), own_time[None], False)[0][:, 0]
            )
    return risk


def curves(
    record: FitRecord,
    data: TrainingDataGuard,
    subjects: Subjects,
    times: Any,
    which: Sequence[str],
    alpha: float,
) -> list[pd.DataFrame]:
    """Return the survival or the incidence, by subject and time, or each of `which` of its ends."""
    for one in which:
        check_choice("which", one, ("mean", "lower", "upper"))
    bands = set(which) != {"mean"}
    z = quantile(alpha, np.inf) if bands else 0.0  # the curve itself does not read alpha
    final = model_for_bands(record, data) if bands else record.final
    on_scale = _incidence if record.fitted_family.kind.competing_events else _survival
    baselines = _baselines(final)
    if times is None:
        times = np.unique(np.concatenate([baseline[:, TIME] for baseline in baselines]))
    else:
        times = np.atleast_1d(np.asarray(times, dtype=float))
        earliest = min(0, baselines[0][:, TIME].min())  # start-stop times can be negative
        if times.ndim > 1 or not (times >= earliest).all():
            raise ValueError("times must be a list of numbers that are 0 or more.")
    count = len(subjects.index)
    if count * len(times) > MOST_CELLS:
        raise ValueError(
            f"The survival curves are too large: {count:,} rows at {len(times):,} times need "
            f"{count * len(times) * 8e-9:,.0f} GB, and the limit is {MOST_CELLS:,} cells. Pass a "
            "few times, as in times=[1, 5, 10], or fewer rows."
        )
    found, step = (
        np.empty((len(which), count, len(times))),
        1 + _CELLS_AT_ONCE // max(len(times), 1),
    )
    for start in range(0, count, step):
        rows = slice(start, start + step)
        with np.errstate(over="ignore", invalid="ignore"):  # an outlier's risk can overflow
            hazard, variance = _hazard(final, subjects.take(rows), times, bands)
            half = z * np.sqrt(np.maximum(variance, 0))
            for values, one in zip(found, which, strict=True):
                values[rows] = on_scale(hazard, {"mean": 0.0, "lower": -half, "upper": half}[one])
    columns = pd.Index(times, name="time")
    return [pd.DataFrame(values, subjects.index, columns, copy=False) for values in found]


def _survival(hazard: Array, step: Any) -> Array:
    return np.exp(-np.maximum(hazard - step, 0))  # a higher survival comes from a lower hazard


def _incidence(hazard: Array, step: Any) -> Array:
    factor = np.exp(np.nan_to_num(step / hazard).clip(-300, 300))  # 1 before the first event
    return -np.expm1(-hazard * factor)


def _hazard(final: FinalModel, subjects: Subjects, times: Array, bands: bool) -> tuple[Array, Any]:
    """Return the `_cumulative_hazard`, pooled over any imputed copies."""
    if not final.copies:
        return _cumulative_hazard(final, subjects, times, bands)
    by_copy = [_cumulative_hazard(copy, subjects, times, bands) for copy in final.copies]
    hazards, variances = zip(*by_copy, strict=True)
    return _pool(np.array(hazards), np.array(variances))


def _cumulative_hazard(
    model: FinalModel, subjects: Subjects, times: Array, bands: bool
) -> tuple[Array, Any]:
    """Return each subject's cumulative hazard H at each time, and its variance (0 without `bands`).

    With the relative risk `r = exp(x' b)`, and g the gradient of H0 by b, the delta method gives

        Var(H) = r**2 * (Var(H0) + (H0 x + g)' Cov(b) (H0 x + g)).
    """
    (baseline,), cov = _baselines(model), model.fit.cov
    if bands and baseline.shape[1] <= VARIANCE:
        raise ValueError("Results saved by prosgpv 0.1.0 hold no bands. Fit the model again.")
    hazard = np.full((len(subjects.index), len(times)), np.nan)
    variance: Any = hazard.copy() if bands else 0.0
    eta = subjects.basis @ model.fit.params + subjects.offset
    baseline_eta = model.description.baseline_eta
    tolerance = rounding_error(np.unique(baseline[:, TIME]))  # closer times than this are tied
    for stratum in np.unique(subjects.stratum[subjects.stratum >= 0]):
        at = _baseline_at(baseline, stratum, times, tolerance)
        if at is None:
            continue
        rows = subjects.stratum == stratum
        log_risk = eta[rows, None] - (0.0 if baseline_eta is None else baseline_eta[stratum])
        risk = np.exp(np.minimum(log_risk, 700))  # finite, so that a hazard of 0 times it stays 0
        H0 = at[:, HAZARD]
        hazard[rows] = risk * H0
        if bands:
            # The quadratic form is expanded, to avoid an array of subjects by times by slopes.
            X, gradient = subjects.basis[rows], at[:, GRADIENT:]
            total = np.outer(np.sum(X @ cov * X, axis=1), H0**2)
            total += 2 * H0 * (X @ cov @ gradient.T)
            total += at[:, VARIANCE] + np.sum(gradient @ cov * gradient, axis=1)
            variance[rows] = risk * (risk * total)
    return hazard, variance


def baseline_by_stratum(model: FinalModel, time: float, strata: int) -> tuple[Array, Array, Array]:
    """Return each stratum's H0 at a time, its variance with the slopes fixed, and its gradient.

    They are NaN where follow-up has ended.
    """
    (baseline,) = _baselines(model)
    if baseline.shape[1] <= VARIANCE:
        raise ValueError("Results saved by prosgpv 0.1.0 hold no bands. Fit the model again.")
    found = np.full((strata, baseline.shape[1]), np.nan)
    tolerance = rounding_error(np.unique(baseline[:, TIME]))
    for stratum in range(strata):
        if (at := _baseline_at(baseline, stratum, np.array([time]), tolerance)) is not None:
            found[stratum] = at[0]
    return found[:, HAZARD], found[:, VARIANCE], found[:, GRADIENT:]


def _baseline_at(baseline: Array, stratum: int, times: Array, tolerance: float) -> Array | None:
    """Evaluate a stratum's step function: a row for each time, NaN past the end of follow-up.

    Return None if the model has no such stratum, as when a split put it in the selection half.
    """
    start, stop = np.searchsorted(baseline[:, STRATUM], [stratum, stratum + 1])
    steps = baseline[start:stop]
    if not len(steps):
        return None
    from_zero = np.vstack([np.zeros(steps.shape[1]), steps])
    values = from_zero[np.searchsorted(steps[:, TIME], times + tolerance, "right")]
    values[times - tolerance > steps[-1, TIME]] = np.nan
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
