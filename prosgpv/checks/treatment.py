"""Data that cannot tell a treatment's effect from that of its controls."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from prosgpv._messages import InferenceWarning, listing
from prosgpv._types import Array
from prosgpv.checks.base import Case, check
from prosgpv.families.base import with_intercept
from prosgpv.families.binomial import PlainLogistic
from prosgpv.families.data import InMemoryData, Outcome
from prosgpv.sample.matrix import probe
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.term_tests import quality
from prosgpv.variance.hotelling import PLENTY_OF_DF

# The controls all but determine a treatment if they explain this share of its variance or, for
# one of its arms, of the logistic deviance. Both shares are adjusted for the number of controls.
_OF_VARIANCE, _OF_DEVIANCE = 0.95, 0.8
_ROWS_AN_ARM = 1000  # that the logistic model is fitted to, at most
_EVENTS_A_SLOPE = 5  # the least that Vittinghoff and McCulloch (2007) found to suffice
_SHRUNK = 0.85  # a sandwich's expected variance, as a share of the true one


def _has_controls(case: Case) -> bool:
    return len(case.record.reported) < len(case.final.columns)


@check(
    "no_overlap",
    InferenceWarning,
    unmade="an arm of the treatment that a rule on the controls decides",
    applies=_has_controls,
)
def _no_overlap(case: Case) -> Iterator[str]:
    (sample, columns, _), treatment = case.final, case.design.treatment
    assert treatment is not None
    controls, layout = np.setdiff1d(columns, treatment.columns), case.design.layout
    for k in np.unique(layout.term_of[treatment.main]):
        term, own = layout.formula.terms[k], np.flatnonzero(layout.term_of == k)
        if len(term) > 1:  # its parts decide it, as in a difference in differences
            continue
        if found := _by_variance(sample, own, controls) or _by_arm(sample, own, controls):
            share, sizes = found[0], np.abs(found[1])
            strongest = controls[np.argsort(-sizes)[: np.sum(sizes > sizes.max() / 3)]]
            yield (
                f"The controls predict the treatment {layout.formula.term_label(term)!r} almost "
                f"perfectly ({share}), chiefly {listing(case.record.names_of(strongest), 3)}. Few "
                "similar rows differ in treatment, so its estimate rests on the form of the model "
                "and not on a comparison. Leave out any control that is an identifier or a "
                "consequence of the treatment, or keep to the rows that could have had either."
                + " If a few whole groups were treated, this can happen by chance: offer fewer "
                "controls that describe the groups." * bool(case.record.random)
            )


def _by_variance(
    sample: StandardizedSample, columns: Array, controls: Array
) -> tuple[str, Array] | None:
    """Return how much of a column the controls explain, and their slopes, if that is too much."""
    Z, D = (sample.root_weights * sample.working.columns(own) for own in (controls, columns))
    slopes = np.linalg.lstsq(Z, D, rcond=None)[0]
    left = np.sum((D - Z @ slopes) ** 2, axis=0)
    share = 1 - left.min() * sample.residual_df(1) / sample.residual_df(1 + len(controls))
    return (
        (f"{share:.1%} of its variance", slopes[:, left.argmin()]) if share > _OF_VARIANCE else None
    )


def _by_arm(
    sample: StandardizedSample, columns: Array, controls: Array
) -> tuple[str, Array] | None:
    """Likewise for each arm against the rest, by McFadden's adjusted R-squared."""
    rows = sample.observed
    if not isinstance(rows, StandardizedRows):
        return None
    # A factor, or a number of two values, has arms: its k columns take only k + 1 patterns.
    pattern = np.sum(rows.X.columns(columns) * probe(len(columns)), axis=1)
    if len(set(pattern[:1000].tolist())) > len(columns) + 1:
        return None
    arm, distinct = pd.factorize(pattern)
    if len(distinct) > len(columns) + 1:
        return None
    mass = np.ones(len(arm)) if rows.outcome.mass is None else rows.outcome.mass
    sizes = np.bincount(arm, mass) / rows.outcome.mean_weight
    members = (np.flatnonzero(arm == k) for k in range(len(sizes)))
    at = np.concatenate([own[:: 1 + len(own) // _ROWS_AN_ARM] for own in members])
    arm, weights = arm[at], mass[at] * (sizes / np.bincount(arm[at], mass[at]))[arm[at]]
    X = with_intercept(
        (rows.X.take(at).columns(controls) - rows.mean[controls]) / rows.sd[controls]
    )
    root, means = np.sqrt(weights)[:, None], sizes / sizes.sum()
    centred = root * (np.eye(len(sizes))[arm] - means)
    fitted = root * X @ np.linalg.lstsq(root * X, centred, rcond=None)[0]
    of_variance = np.sum(fitted**2, axis=0) / np.sum(centred**2, axis=0)
    # Where a cut on a normal variable decides an arm, a line explains only this much of it. Far
    # below that, the logistic model need not be fitted.
    of_a_cut = np.exp(-(special.ndtri(means) ** 2)) / (2 * np.pi * means * (1 - means))
    for k in np.flatnonzero(of_variance > of_a_cut / 4)[: 1 if len(sizes) == 2 else None]:
        outcome = Outcome(1.0 * (arm == k), sample.nobs, weights=weights)
        fit = PlainLogistic().fit(InMemoryData(X, outcome))
        null = 2 * sizes.sum() * (special.entr(means[k]) + special.entr(1 - means[k]))
        if (share := 1 - (fit.deviance + 2 * len(controls)) / null) > _OF_DEVIANCE:
            return f"{share:.0%} of its deviance, in a logistic model of one arm", fit.params[1:]
    return None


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
    has_own_df = case.record.method.variance.has_own_df
    if has_own_df or not fit.converged or fit.clusters > PLENTY_OF_DF * len(columns):
        return
    hypotheses = list(fit.hypothesis(columns, treatment.main)[:, None])
    if (shrinkage := quality(sample, case.family, columns, fit, hypotheses)[:, 1].min()) < _SHRUNK:
        yield (
            f"Too few clusters for the controls: with {fit.clusters} clusters, the treatment's "
            f"standard error can be expected to be {1 - np.sqrt(max(shrinkage, 0)):.0%} too small. "
            "term_tests() corrects its p-value. In a linear model or a GLM, cov_type='CR2' "
            "corrects its interval too."
        )
