"""Sandwich estimates that rest on too few rows, events or clusters to be trusted."""

from collections.abc import Iterator

import numpy as np

from prosgpv._messages import InferenceWarning, SelectionWarning, listing
from prosgpv._types import Array
from prosgpv.checks.base import Case, check
from prosgpv.record.terms import SelectedTerm
from prosgpv.selection.term_tests import robust_tests
from prosgpv.variance.base import comparable_model_cov
from prosgpv.variance.clustered import Clustered
from prosgpv.variance.hotelling import FEW_DF, effective_df

_FEW_CLUSTERS, _FEW_EVENTS, _MANY_LEVELS = 10, 20, 8
_MANY_CLUSTERS = 50
_LEAST_DF = 4  # for which Tipton (2015) found CR2's tests to hold their level


def _is_robust(case: Case) -> bool:
    return case.record.method.variance.is_robust and case.final.fit.is_robust


def _could_use_cr2(case: Case) -> bool:
    kind = case.family.kind
    is_one_way = type(case.record.method.variance) is Clustered
    return is_one_way and not (kind.is_survival or kind.ordered_classes)


def _units(case: Case) -> str:
    if case.final.fit.clusters:
        return "clusters"
    return "events" if case.family.kind.is_survival else "rows"


@check("untestable", SelectionWarning, applies=lambda case: case.candidates.fit.is_robust)
def _untestable(case: Case) -> Iterator[str]:
    record, (sample, candidates, fit), units = case.record, case.candidates, _units(case)
    lost = record.screening.heads[record.screening.untestable]
    if record.joint is None:  # refinement may have removed columns whose test had no power
        removed = np.setdiff1d(record.passed, record.refined)
        if record.method.variance.has_own_df and record.adjustment is None:  # and so may screening
            removed = np.setdiff1d(candidates, record.refined)
        hypotheses = list(fit.hypothesis(candidates, removed)[:, None])
        tests = robust_tests(sample, case.family, candidates, fit, hypotheses)
        lost = np.r_[lost, removed[[test is not None and test.lacks_power for test in tests]]]
    if untested := record.unit_names(np.setdiff1d(lost, case.final.columns)):
        yield (
            f"{listing(untested)} cannot be tested reliably with cov_type="
            f"{record.method.cov_type!r}, and so is not selected: it rests on too few {units}. "
            "Merge rare levels, transform a skewed column, or force it in with keep=."
        )


@check("few_units", InferenceWarning, applies=_is_robust)
def _few_units(case: Case) -> Iterator[str]:
    fit, variance = case.final.fit, case.record.method.variance
    if variance.has_own_df:
        yield from _few_degrees_of_freedom(case)
        if variance.df_by_coefficient:  # whose intervals allow for weak errors
            yield from _single_cluster(case)
            return
    elif 0 < (clusters := fit.clusters or 0) < _FEW_CLUSTERS:
        advice = "consider adding the cluster to the formula as a factor, and naming it in keep="
        advice = "use cov_type='CR2', or " * _could_use_cr2(case) + advice
        if case.record.sides.absorbed:
            advice = "use cov_type='CR2', with one grouping"
        yield (
            f"There are only {clusters} clusters, too few for clustered standard errors, which "
            f"will be too small. Instead, {advice}."
        )
        return
    weak = np.intersect1d(_with_weak_errors(case), case.record.reported)
    if len(weak := _beside_unit_effects(case, weak)):
        correction = (
            "" if variance.has_own_df else " The p-values of term_tests() correct for this."
        )
        if (
            _could_use_cr2(case)
            and effective_df(fit)[fit.positions(case.final.columns, weak)].min() > 1.5
        ):
            correction += " So does cov_type='CR2'."  # which needs more than one cluster
        yield (
            f"The robust standard errors of {listing(case.record.names_of(weak))} rest on fewer "
            f"than five {_units(case)}, as with a rare level or an outlier, and can be much too "
            f"small. Merge rare levels or transform skewed columns.{correction}"
        )


@check("some_clusters", None, applies=_could_use_cr2)
def _some_clusters(case: Case) -> Iterator[str]:
    clusters = case.final.fit.clusters or 0
    if _FEW_CLUSTERS <= clusters < _MANY_CLUSTERS and case.found.final.truncation is None:
        yield (
            f"With {clusters} clusters these intervals are likely too narrow. cov_type='CR2' "
            "corrects for that."
        )


def _few_degrees_of_freedom(case: Case) -> Iterator[str]:
    final, record = case.found.final, case.record
    dfs = np.broadcast_to(final.complete_df(), len(final.fit.params))
    weak = record.reported[dfs[final.fit.positions(final.columns, record.reported)] < _LEAST_DF]
    if len(weak := _beside_unit_effects(case, weak)):
        yield (
            f"The intervals of {listing(record.names_of(weak))} have fewer than {_LEAST_DF} "
            "degrees of freedom, so they are wide, and only approximate. Too few clusters have "
            "information on them, or the model has too many coefficients for its clusters."
        )


def _single_cluster(case: Case) -> Iterator[str]:
    _, columns, fit = case.final
    unseen = np.any([one.sandwich.unseen for one in fit.copies or [fit]], axis=0)
    weak = np.intersect1d(columns[unseen[fit.positions(columns)]], case.record.reported)
    if len(weak := _beside_unit_effects(case, weak)):
        yield (
            f"The estimates of {listing(case.record.names_of(weak))} rest on a single cluster, as "
            "when only one is treated. Its own error cannot be told from their effect, so their "
            "intervals and p-values are much too narrow and small. No cov_type corrects for that."
        )


@check("repaired", InferenceWarning, applies=lambda case: case.record.method.two_way)
def _repaired(case: Case) -> Iterator[str]:
    fits = case.final.fit.copies or [case.final.fit]
    if any(fit.sandwich and fit.sandwich.detail and fit.sandwich.detail.repaired for fit in fits):
        yield (
            "The two-way covariance was not positive semidefinite, so its negative eigenvalues "
            "were set to zero, and its standard errors are rough. That happens if a grouping has "
            "few clusters, or has its own effects among the terms. Absorb those with absorb=, or "
            "cluster one way."
        )


@check("two_way", None, applies=lambda case: case.record.method.two_way and _is_robust(case))
def _two_way_note(case: Case) -> Iterator[str]:
    if found := case.final.fit.sandwich.detail:
        yield "The errors are clustered two ways, by {:,} and {:,} clusters.".format(*found.counts)


@check("few_events", InferenceWarning, applies=lambda case: case.family.kind.competing_events)
def _few_events(case: Case) -> Iterator[str]:
    events = case.found.final.description.statistics["nevents"]
    if len(case.final.columns) and events < _FEW_EVENTS:
        yield (
            f"There are only {events:.0f} events of this cause. The sandwich standard errors are "
            "then too small, so take p-values from term_tests()."
        )


@check("vanishing_errors", InferenceWarning, applies=_is_robust)
def _vanishing_errors(case: Case) -> Iterator[str]:
    if not case.family.kind.two_classes:
        return
    family, (sample, columns, fit) = case.family, case.final.first_copy()
    outcome = sample.outcome
    if not (np.diag(fit.cov) <= np.diag(comparable_model_cov(fit, family, outcome)) / 9).any():
        return
    # The residuals of a cluster, or of a row's trials, may also just cancel.
    in_groups = fit.clusters is not None or case.design.spec.formula.form == "cbind"
    if not in_groups or family.separating(sample.data(columns, family), fit).any():
        yield (
            "Some robust standard errors are under a third of the model's own. Near separation the "
            "residuals vanish, and robust errors with them; use cov_type='nonrobust'."
        )


@check("unit_effects", None, applies=lambda case: case.final.fit.is_robust)
def _unit_effects_note(case: Case) -> Iterator[str]:
    if units := [term.label for term in _unit_effects(case)]:
        yield (
            f"Each level of {listing(units)} rests on a few rows or clusters, so its robust error "
            "means nothing. Those terms serve to adjust the others, and should not be read."
        )


def _with_weak_errors(case: Case) -> Array:
    _, columns, fit = case.final
    is_weak = effective_df(fit) < FEW_DF
    for one in fit.copies or [fit]:
        is_weak |= False if one.sandwich.unseen is None else one.sandwich.unseen
    return columns[is_weak[fit.positions(columns)]]


def _beside_unit_effects(case: Case, columns: Array) -> Array:
    for term in _unit_effects(case):
        columns = np.setdiff1d(columns, term.columns)
    return columns


def _unit_effects(case: Case) -> list[SelectedTerm]:
    """Return the kept factors of many levels that mostly have weak errors, as a panel's units."""
    weak = set(_with_weak_errors(case)) & set(case.record.kept)
    share = 0 if case.final.fit.clusters else 0.5  # a unit's own effect has no clustered error
    return [
        term
        for term in case.record.reported_terms
        if len(weak.intersection(term.columns)) >= max(_MANY_LEVELS, share * len(term.columns))
    ]
