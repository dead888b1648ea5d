"""Data that cannot tell a treatment's effect from that of its controls."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from prosgpv._messages import InferenceWarning, listing
from prosgpv._types import Array
from prosgpv.checks.base import Case, check
from prosgpv.families.base import with_intercept
from prosgpv.families.binomial import PlainLogistic
from prosgpv.families.data import InMemoryData, Outcome
from prosgpv.sample.sample import StandardizedRows, is_indicator
from prosgpv.selection.term_tests import quality
from prosgpv.variance.hotelling import PLENTY_OF_DF

# The controls all but determine a treatment if they explain this share of its variance or, for a
# 0/1 column, of its logistic deviance. Both shares are adjusted for the number of controls.
_OF_VARIANCE, _OF_DEVIANCE = 0.95, 0.8
_ROWS_AN_ARM = 1000  # that the logistic model is fitted to, at most
_EVENTS_A_SLOPE = 5  # the least that Vittinghoff and McCulloch (2007) found to suffice
_SHRUNK = 0.85  # a sandwich's expected variance, as a share of the true one


def _has_controls(case: Case) -> bool:
    return len(case.record.reported) < len(case.final.columns)


@check(
    "no_overlap",
    InferenceWarning,
    unmade="a 0/1 treatment that a rule on the controls decides",
    applies=_has_controls,
)
def _no_overlap(case: Case) -> Iterator[str]:
    (sample, columns, _), treatment = case.final, case.design.treatment
    assert treatment is not None
    controls, root = np.setdiff1d(columns, treatment.columns), sample.root_weights
    Z, D = (root * sample.working.columns(own) for own in (controls, treatment.main))
    slopes = np.linalg.lstsq(Z, D, rcond=None)[0]
    left = np.sum((D - Z @ slopes) ** 2, axis=0)
    shares = 1 - left * sample.residual_df(1) / sample.residual_df(1 + len(controls))
    for j, share, own in zip(treatment.main, shares, slopes.T, strict=True):
        found = f"{share:.1%} of its variance" if share > _OF_VARIANCE else ""
        if not found and (by_rule := _share_of_deviance(case, j, controls, share)) > _OF_DEVIANCE:
            found = f"{by_rule:.0%} of its deviance, in a logistic model"
        if found:
            strongest = np.argsort(-np.abs(own))[: np.sum(np.abs(own) > np.abs(own).max() / 3)]
            yield (
                f"The controls predict the treatment {case.record.names[j]!r} almost perfectly "
                f"({found}), chiefly {listing(case.record.names_of(controls[strongest]), 3)}. Few "
                "similar rows differ in treatment, so its estimate rests on the form of the model "
                "and not on a comparison. Leave out any control that is an identifier or a "
                "consequence of the treatment, or keep to the rows that could have had either."
            )
            return


def _share_of_deviance(case: Case, column: int, controls: Array, of_variance: float) -> float:
    """Return McFadden's adjusted R-squared of a 0/1 column, or 0 where it cannot be large."""
    sample = case.final.sample
    rows, mean = sample.observed, sample.mean[column]
    if not (
        isinstance(rows, StandardizedRows) and is_indicator(mean, sample.sd[column], sample.nobs)
    ):
        return 0.0
    # Where a cut on a normal variable decides the treatment, a line explains only this much of it.
    of_a_cut = np.exp(-(special.ndtri(mean) ** 2)) / (2 * np.pi * mean * (1 - mean))
    if of_variance < of_a_cut / 4:
        return 0.0
    treated, mass = rows.X.columns(np.array([column]))[:, 0] > 0.5, rows.outcome.mass
    weights = np.ones(len(treated)) if mass is None else mass / rows.outcome.mean_weight
    some, scaled = [], []
    for arm in (np.flatnonzero(treated), np.flatnonzero(~treated)):
        own = arm[:: 1 + len(arm) // _ROWS_AN_ARM]
        some.append(own)
        scaled.append(weights[own] * weights[arm].sum() / weights[own].sum())
    at = np.concatenate(some)
    Z = (rows.X.take(at).columns(controls) - rows.mean[controls]) / rows.sd[controls]
    outcome = Outcome(1.0 * treated[at], sample.nobs, weights=np.concatenate(scaled))
    fit = PlainLogistic().fit(InMemoryData(with_intercept(Z), outcome))
    null = 2 * sample.nobs * (special.entr(mean) + special.entr(1 - mean))
    return float(1 - (fit.deviance + 2 * len(controls)) / null)


def _has_treatment(case: Case) -> bool:
    return case.record.adjustment is not None


@check("many_controls", InferenceWarning, applies=_has_treatment)
def _too_few_events(case: Case) -> Iterator[str]:
    sample, columns, fit = case.final
    kind, outcome = case.family.kind, sample.data(columns[:0], case.family).outcome
    if kind.ordered_classes:
        sizes = np.bincount(outcome.y.astype(int), outcome.w)
        count, what = sizes.sum() - sizes.max(), "rows outside the commonest class"
    elif kind.has_events:
        count, what = outcome.w @ outcome.events, "events"
        if kind.two_classes and (others := outcome.w.sum() - count) < count:
            count, what = others, "non-events"
    else:
        return
    if fit.is_robust or case.family.scale.is_estimated:  # the weights are then no counts
        count /= outcome.mean_weight
    if round(count, 6) < _EVENTS_A_SLOPE * len(columns):
        yield (
            f"Too few events for the controls: there are {count:,.0f} {what} for {len(columns)} "
            f"coefficient{'s' * (len(columns) > 1)}, under {_EVENTS_A_SLOPE} each. The treatment's "
            "estimate may be biased, and its interval unreliable. Offer only the controls that you "
            "have most reason to suspect, or merge their levels."
        )


@check(
    "many_controls",
    InferenceWarning,
    applies=lambda case: _has_controls(case) and case.final.fit.clusters,
)
def _too_few_clusters(case: Case) -> Iterator[str]:
    """Warn where controls that vary between clusters use up the treatment's residuals."""
    (sample, columns, fit), treatment = case.final, case.design.treatment
    assert treatment is not None and fit.clusters is not None
    if not fit.converged or fit.clusters > PLENTY_OF_DF * len(columns):
        return
    hypotheses = list(fit.hypothesis(columns, treatment.main)[:, None])
    if (shrinkage := quality(sample, case.family, columns, fit, hypotheses)[:, 1].min()) < _SHRUNK:
        yield (
            f"Too few clusters for the controls: with {fit.clusters} clusters, the treatment's "
            f"standard error can be expected to be {1 - np.sqrt(max(shrinkage, 0)):.0%} too small. "
            "Take its p-value from term_tests(), which corrects for that, or offer fewer controls "
            "that are the same throughout a cluster."
        )
