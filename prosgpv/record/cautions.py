"""What the user must be warned of after a fit."""

from collections.abc import Iterator

import numpy as np

from prosgpv._messages import listing
from prosgpv._types import Array, no_columns
from prosgpv.design.column_profile import left_out_notes
from prosgpv.design.design import Design
from prosgpv.families import FAMILIES
from prosgpv.families.base import Family, Fit
from prosgpv.families.weights import linear_survey_caution, survey_caution, weight_sums
from prosgpv.inference.estimate import Estimated
from prosgpv.inference.far_values import far_columns, hidden_by_far_values
from prosgpv.inference.lost_signal import find_loss
from prosgpv.record.rare_levels import rare_level_cautions
from prosgpv.record.record import FitRecord
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.robust_test import FEW_DF, effective_df, robust_tests

GUTTED = "Screening dropped"
_FEW_CLUSTERS = 10


def find_cautions(record: FitRecord, found: Estimated, design: Design) -> Iterator[str]:
    """Yield a message for each column left out, and for each reason to doubt the answer."""
    yield from _left_out(record.names, found, record.aliasing_note)
    yield from _unsettled(record, found)
    yield from _separated(record, found)
    yield from _gutted(record, found)
    yield from _far_values(record, found)
    yield from rare_level_cautions(record, found, design)
    if row_numbers := design.row_numbers(found.final.columns):
        yield (
            f"{listing(row_numbers)} was selected, and looks like a row number or an identifier. "
            "It may only reflect how the rows were sorted. Leave it out with '. - name', or name "
            "it in the formula if it is a measurement."
        )
    yield from _robust_errors(record, found)
    yield from _weights(record, found)
    yield from found.final.description.cautions


def _robust_errors(record: FitRecord, found: Estimated) -> Iterator[str]:
    clusters, screening = found.fit.clusters, record.screening
    units = "rows" if clusters is None else "clusters"
    lost = np.union1d(screening.heads[screening.untestable], _refined_out_untested(record, found))
    if untested := record.unit_names(np.setdiff1d(lost, found.final.columns)):
        yield (
            f"{listing(untested)} cannot be tested reliably with cov_type="
            f"{record.method.cov_type!r}, and so is not selected: it rests on too few "
            f"{units}. Merge rare levels, transform a skewed column, or hold it with keep=."
        )
    if clusters is not None and clusters < _FEW_CLUSTERS:
        yield (
            f"There are only {clusters} clusters, too few for clustered standard errors, which "
            "will be too small. Consider the cluster as a factor in `keep` instead."
        )
    elif (df := effective_df(found.fit)) is not None:
        columns = found.final.columns
        weak = record.names_of(columns[df[len(df) - len(columns) :] < FEW_DF])
        if weak and record.method.cov_type != "nonrobust":
            yield (
                f"The robust standard errors of {listing(weak)} rest on fewer than five {units}, "
                "as with a rare level or a far value, and can be much too small. Merge rare "
                "levels or transform skewed columns; term_tests() allows for it."
            )


def _refined_out_untested(record: FitRecord, found: Estimated) -> Array:
    """Return the columns that refinement removed only for want of rows or clusters to test them."""
    candidates, fit = record.screening.candidates, found.selection.candidate_fit
    if record.joint is not None or fit.cov_type == "nonrobust":
        return no_columns()
    removed = np.setdiff1d(record.passed, record.refined)
    at = len(fit.params) - len(candidates) + np.searchsorted(candidates, removed)
    hypotheses, family = list(np.eye(len(fit.params))[at, None]), FAMILIES[record.family]
    tests = robust_tests(found.selection.sample, family, candidates, fit, hypotheses)
    return removed[[test is not None and test.lacks_power for test in tests]]


def _weights(record: FitRecord, found: Estimated) -> Iterator[str]:
    """Check the weights in the ways that need the rows. A family's description has the others."""
    family, fit, rows = FAMILIES[record.family], found.fit, found.sample.observed
    if not isinstance(rows, StandardizedRows) or rows.outcome.weights is None:
        return
    if family.least_squares:
        if fit.cov_type == "nonrobust" and not fit.exact:
            residuals = rows.outcome.y - rows.block(found.final.columns, family).X @ fit.params
            yield from linear_survey_caution(residuals, rows.outcome.weights, rows.outcome.nobs)
    elif not any("weights" in caution for caution in found.final.description.cautions):
        values = np.sort(rows.X.columns(record.screening.candidates[:50]), axis=0)
        measured = (np.count_nonzero(np.diff(values, axis=0), axis=0) > len(values) / 2).any()
        yield from survey_caution(weight_sums(rows.outcome), fit.cov_type, bool(measured))


def _far_values(record: FitRecord, found: Estimated) -> Iterator[str]:
    if hidden := record.names_of(hidden_by_far_values(found, FAMILIES[record.family])):
        yield (
            f"A few far values make up nearly all the variance of {listing(hidden)}, and hide an "
            "effect that the other rows show. If they are errors, or codes for missing values such "
            "as 999, replace them with NaN. If they are real, transform the column, as by log()."
        )


def _left_out(names: list[str], found: Estimated, consequence: str) -> list[str]:
    selection, final, sample = found.selection, found.final, found.selection.sample
    constant = "constant in an imputed copy" if sample.copies else "constant"
    reasons = {names[j]: constant for j in sample.constant if j < len(names)}
    within = ""
    if sample.rows.compared_sets is not None:
        stratified = sample.rows.outcome.strata is not None
        within = f"{' or of the strata' if stratified else ''}, or constant within every risk set"
    aliased = {*sample.aliased, *selection.candidates.aliased, *selection.support.aliased}
    reasons |= {
        names[j]: f"aliased, a linear combination of other columns{within}"
        for j in sorted(aliased - set(selection.support.columns))
    }
    if found.part is not None:
        estimated = {names[j] for j in final.columns}
        reasons = {
            x: f"{why} in the selection half" for x, why in reasons.items() if x not in estimated
        }
    lost = sorted(set(selection.support.columns) - set(final.columns))
    reasons |= {names[j]: "constant or aliased in the estimation rows" for j in lost}
    notes = left_out_notes(reasons)
    if consequence:
        at = max((k for k, note in enumerate(notes) if "aliased" in note), default=len(notes))
        notes[at : at + 1] = [" ".join([*notes[at : at + 1], consequence])]
    return notes


def _unsettled(record: FitRecord, found: Estimated) -> Iterator[str]:
    selection, final, names = found.selection, found.final, record.names
    sample, candidates = selection.sample, selection.screening.candidates
    linear = FAMILIES[record.family].least_squares
    if final.fit.exact or selection.candidate_fit.exact:
        yield (
            "Perfect fit: the outcome is an exact linear function of "
            f"{listing([names[j] for j in final.columns])}, so standard errors and intervals mean "
            "nothing. Check whether a predictor was computed from the outcome."
        )
    elif (path := selection.candidates.path) and len(candidates) < len(sample.usable):
        at_end = path.best == len(path.criterion) - 1 and np.isfinite(path.criterion[-1])
        if at_end and not path.lasso.complete:
            yield (
                "The lasso did not converge beyond the chosen lambda, so the criterion may not "
                "have reached its minimum."
            )
        elif at_end and linear and path.lasso.explained[-1] > 0.999:
            yield (
                "Nearly perfect fit: the lasso stops once it explains 99.9% of the outcome, so it "
                "may have missed smaller effects. Check whether a predictor was computed from the "
                "outcome; stage=1 looks at every column."
            )

    for what, fit, columns in (
        ("The refit of the candidates", selection.candidate_fit, candidates),
        ("The final model", final.fit, final.columns),
    ):
        if not fit.converged:
            moving = listing([names[j] for j in columns[fit.diverged]]) or "the intercept"
            yield (
                f"{what} did not converge: the estimates of {moving} keep growing, as when a group "
                "has no events, and their intervals cannot be trusted. Merge rare levels or leave "
                "them out."
            )


def _separated(record: FitRecord, found: Estimated) -> Iterator[str]:
    family, selection = FAMILIES[record.family], found.selection
    if type(family).separating is Family.separating:
        return

    def separating(sample: StandardizedSample, columns: Array, fit: Fit) -> Array:
        sample, fit = (sample.copies[0], fit.copies[0]) if sample.copies else (sample, fit)
        return columns[family.separating(sample.data(columns, family), fit)]

    columns = separating(found.sample, found.final.columns, found.fit)
    if not len(columns) and found.fit is not selection.candidate_fit:
        columns = separating(
            selection.sample, selection.candidates.columns, selection.candidate_fit
        )
        # Many candidates together separate almost any wide data.
        columns = columns[: len(columns) * (len(columns) <= 2)]
    if len(columns):
        yield (
            f"Separation: the outcome is predicted perfectly, in some or all rows, by "
            f"{listing(record.names_of(columns))}. Only Firth's prior keeps such an estimate "
            "finite, so its size, interval and SGPV say little. Check that no predictor was "
            "derived from the outcome, or merge rare levels."
        )


def _gutted(record: FitRecord, found: Estimated) -> Iterator[str]:
    if record.method.refine or not isinstance(record.method.null_bound, str):
        return
    if (loss := find_loss(found, FAMILIES[record.family])) is None:
        return
    cause = "Each candidate is judged beside all the others, so correlated ones can fail together."
    if len(loss.pair):
        first, second = record.names_of(loss.pair)
        cause = (
            f"{first!r} and {second!r} are nearly the same, which inflates the null bound for "
            "every column; leave one of them out."
        )
    elif len(
        far := np.intersect1d(far_columns(found.selection.sample), record.screening.candidates)
    ):
        cause = (
            f"{listing(record.names_of(far))} has far values, which can inflate the null bound for "
            "every column; correct or transform it."
        )
    lost = record.unit_names(loss.columns)
    yield (
        f"{GUTTED} {listing(lost)}, although adding {lost[0]!r} alone would explain "
        f"{loss.share:.0%} more of the outcome. {cause} refine=True searches for a better model."
    )
