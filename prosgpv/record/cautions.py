"""The warnings of a fit: which columns were left out, and any reason to doubt the answer.

None of these checks changes the answer. Each yields the text of its warnings, which the record
keeps, so that the summary can repeat them. Users filter warnings by their first words, so keep
those as they are.
"""

from collections.abc import Iterator

import numpy as np

from prosgpv._messages import listing
from prosgpv._types import Array, no_columns
from prosgpv.design.column_profile import left_out_notes
from prosgpv.design.design import Design
from prosgpv.families import FAMILIES
from prosgpv.families.base import Family, Fit
from prosgpv.families.newton import STILL_MOVING
from prosgpv.families.parts import PEARSON, SIGMA
from prosgpv.families.weights import linear_survey_caution, survey_caution, weight_sums
from prosgpv.inference.estimate import Estimated
from prosgpv.inference.far_values import far_columns, has_far_outcomes, hidden_by_far_values
from prosgpv.inference.lost_signal import find_loss, find_overlooked
from prosgpv.record.rare_levels import rare_class_cautions, rare_level_cautions
from prosgpv.record.record import FitRecord
from prosgpv.record.terms import SelectedTerm
from prosgpv.sample.problem import UnscaledRows
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.lasso.dispersion import needs_dispersion
from prosgpv.selection.lasso.glmnet_solver import beyond_the_kept
from prosgpv.selection.refit import refit
from prosgpv.selection.term_tests import robust_tests
from prosgpv.variance import MODEL_BASED
from prosgpv.variance.hotelling import FEW_DF, effective_df

SCREENING_DROPPED = "Screening dropped"  # how one warning starts; `study` recognises it by this
_FEW_CLUSTERS, _MANY_LEVELS = 10, 8
_FAST = 0.25  # a slope's last step towards infinity, as a share of the longest
_INFLATED = 2  # the candidates' dispersion, over that of the model that was selected from them


def find_cautions(record: FitRecord, found: Estimated, design: Design) -> Iterator[str]:
    """Yield a message for each column left out, and for each reason to doubt the answer."""
    yield from _left_out(record.names, found, record.aliasing_note)
    yield from _perfect_fit_or_short_path(record, found)
    yield from _not_converged(record, found)
    yield from _separation(record, found)
    yield from _dropped_signal(record, found)
    yield from _far_values(record, found, design)
    yield from _inflated_dispersion(record, found)
    yield from rare_class_cautions(record, design)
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
    """Warn where a sandwich estimate rests on too few rows or clusters to be trusted."""
    clusters, screening = found.fit.clusters, record.screening
    units = "rows" if clusters is None else "clusters"
    if clusters is None and found.sample.rows.outcome.status is not None:
        units = "events"
    lost = np.union1d(screening.heads[screening.untestable], _refined_out_untested(record, found))
    if untested := record.unit_names(np.setdiff1d(lost, found.final.columns)):
        yield (
            f"{listing(untested)} cannot be tested reliably with cov_type="
            f"{record.method.cov_type!r}, and so is not selected: it rests on too few "
            f"{units}. Merge rare levels, transform a skewed column, or force it in with keep=."
        )
    if clusters is not None and clusters < _FEW_CLUSTERS:
        yield (
            f"There are only {clusters} clusters, too few for clustered standard errors, which "
            "will be too small. Instead, consider adding the cluster to the formula as a factor, "
            "and naming it in keep=."
        )
    else:
        weak = _with_weak_errors(found)
        for term in unit_effects(record, found):
            weak = np.setdiff1d(weak, term.columns)
        if len(weak) and record.method.variance.is_robust:
            yield (
                f"The robust standard errors of {listing(record.names_of(weak))} rest on fewer "
                f"than five {units}, as with a rare level or an outlier, and can be much too "
                "small. Merge rare levels or transform skewed columns. The p-values of "
                "term_tests() correct for this."
            )


def _with_weak_errors(found: Estimated) -> Array:
    """Return the selected columns whose robust errors rest on few rows or clusters."""
    columns, fit = found.final.columns, found.fit
    return (
        columns[effective_df(fit)[fit.positions(columns)] < FEW_DF]
        if fit.is_robust
        else no_columns()
    )


def unit_effects(record: FitRecord, found: Estimated) -> list[SelectedTerm]:
    """Return the kept factors of many levels that mostly have weak errors, as a panel's units do.

    They are in the model to be adjusted for, so their own errors earn a note and no warning.
    """
    weak = np.intersect1d(_with_weak_errors(found), record.kept)
    counts = (np.count_nonzero(np.isin(term.columns, weak)) for term in record.terms)
    return (
        [
            term
            for term, count in zip(record.terms, counts, strict=True)
            if count >= max(_MANY_LEVELS, len(term.columns) / 2)
        ]
        if len(weak)
        else []
    )


def _refined_out_untested(record: FitRecord, found: Estimated) -> Array:
    """Return the columns that refinement removed because their robust test had no power."""
    candidates, fit = record.screening.candidates, found.selection.candidate_fit
    if record.joint is not None or not fit.is_robust:
        return no_columns()
    removed = np.setdiff1d(record.passed, record.refined)
    family, hypotheses = FAMILIES[record.family], list(fit.hypothesis(candidates, removed)[:, None])
    tests = robust_tests(found.selection.sample, family, candidates, fit, hypotheses)
    return removed[[test is not None and test.lacks_power for test in tests]]


def _weights(record: FitRecord, found: Estimated) -> Iterator[str]:
    """Warn if the weights look like sampling weights, which need robust errors.

    These are the checks that need the rows. The family makes the others, which also work on Dask.
    """
    family, fit, rows = FAMILIES[record.family], found.fit, found.sample.observed
    if not isinstance(rows, StandardizedRows) or rows.outcome.weights is None:
        return
    if family.scale.is_estimated:  # its weights are precisions, in any units
        if not fit.is_robust and not fit.exact and "weights" in record.roles:
            outcome, X = rows.outcome, rows.block(found.final.columns, family).X
            eta = outcome.shift(X @ fit.params)
            variance = np.maximum(family.row_information(eta, outcome) * outcome.w, 1e-300)
            pearson = family.score(eta[:, None], outcome)[:, 0] / np.sqrt(variance)
            yield from linear_survey_caution(pearson, rows.outcome.weights, outcome.nobs)
    elif not any("weights" in caution for caution in found.final.description.cautions):
        # Weights may be the counts of a frequency table, but not if a predictor is continuous.
        values = np.sort(rows.X.columns(record.screening.candidates[:50]), axis=0)
        changes_of_value = np.count_nonzero(np.diff(values, axis=0), axis=0)
        continuous = bool((changes_of_value > len(values) / 2).any())
        yield from survey_caution(weight_sums(rows.outcome), fit.is_robust, continuous)


def _far_values(record: FitRecord, found: Estimated, design: Design) -> Iterator[str]:
    family, data = FAMILIES[record.family], design.data
    if hidden := record.names_of(hidden_by_far_values(found, family)):
        yield (
            f"A few far values (outliers) make up much of the variance of {listing(hidden)}, "
            "and hide or distort an effect that the other rows show. If they are errors, or codes "
            "for missing values such as 999, replace them with NaN. If they are real, transform "
            "the column, for example with log()."
        )
    if (
        family.scale is SIGMA
        and isinstance(data, UnscaledRows)
        and has_far_outcomes(found, data.outcome)
    ):
        yield (
            f"A few far values (outliers) of the outcome {record.outcome_name!r} make up most of "
            "its unexplained variance, which widens the intervals and can hide real effects. If "
            "they are errors, or codes for missing values such as 999, replace them with NaN. If "
            "they are real, model its logarithm, or use family='gamma' or 'quasipoisson'."
        )


def _inflated_dispersion(record: FitRecord, found: Estimated) -> Iterator[str]:
    """Warn if the candidates' dispersion is far above the selected model's.

    More columns should lower it. But with a log or logit link, a row whose predictor is far out
    can get a fitted variance near zero, and so a Pearson residual of any size.
    """
    family, selection = FAMILIES[record.family], found.selection
    if not needs_dispersion(family):
        return
    candidates, columns = record.screening.candidates, selection.support.columns
    larger, selected = selection.candidate_fit, found.fit
    if larger.exact or not larger.converged or not np.isin(columns, candidates).all():
        return
    if found.part is not None:  # inference="split": compare on the same rows
        selected = refit(selection.sample, family, columns, MODEL_BASED)
    if (ratio := PEARSON.dispersion(larger) / PEARSON.dispersion(selected)) > _INFLATED:
        dropped = np.setdiff1d(candidates, columns)
        yield (
            f"The candidates' dispersion is {ratio:.3g} times the selected model's, which widens "
            "every interval and can hide real effects. The usual cause is a far value (an outlier) "
            f"in a predictor: check {listing(record.names_of(dropped))}."
        )


def _left_out(names: list[str], found: Estimated, aliasing_note: str) -> list[str]:
    """Name the columns that were constant or aliased, in one message for each reason."""
    selection, final, sample = found.selection, found.final, found.selection.sample
    constant = "constant in an imputed copy" if sample.copies else "constant"
    reasons = {names[j]: constant for j in sample.constant if j < len(names)}
    within = ""
    if sample.rows.compared_sets is not None:
        within = ", or constant within every risk set"
        if sample.rows.outcome.strata is not None:
            within = f" or of the strata{within}"
    aliased = {*sample.aliased, *selection.candidates.aliased, *selection.support.aliased}
    reasons |= {
        names[j]: f"aliased, a linear combination of other columns{within}"
        for j in sorted(aliased - set(selection.support.columns))
    }
    if found.part is not None:  # inference="split"
        estimated = {names[j] for j in final.columns}
        reasons = {
            x: f"{why} in the selection half" for x, why in reasons.items() if x not in estimated
        }
    lost = sorted(set(selection.support.columns) - set(final.columns))
    reasons |= {names[j]: "constant or aliased in the estimation rows" for j in lost}
    notes = left_out_notes(reasons)
    if aliasing_note:
        about_aliasing = [k for k, note in enumerate(notes) if "aliased" in note]
        if about_aliasing:
            notes[about_aliasing[-1]] += f" {aliasing_note}"
        else:
            notes.append(aliasing_note)
    return notes


def _perfect_fit_or_short_path(record: FitRecord, found: Estimated) -> Iterator[str]:
    """Warn of a perfect fit, or of a lasso path that ended before the criterion turned upwards."""
    selection, final, names = found.selection, found.final, record.names
    sample, candidates = selection.sample, selection.screening.candidates
    linear = FAMILIES[record.family].scale is SIGMA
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
        elif at_end and linear and beyond_the_kept(path.lasso.explained)[-1] > 0.999:
            yield (
                "Nearly perfect fit: the lasso stops once it explains 99.9% of the outcome, so it "
                "may have missed smaller effects. Check whether a predictor was computed from the "
                "outcome. With stage=1, every column is screened."
            )


def _not_converged(record: FitRecord, found: Estimated) -> Iterator[str]:
    """Warn of a refit in which some maximum likelihood estimate is infinite."""
    selection, final = found.selection, found.final
    for what, fit, columns in (
        ("The refit of the candidates", selection.candidate_fit, selection.screening.candidates),
        ("The final model", final.fit, final.columns),
    ):
        if not fit.converged:
            moving = listing(record.names_of(columns[fit.diverged])) or "the intercept"
            yield (
                f"{what} did not converge: the estimates of {moving} keep growing, as when a group "
                "has no events or a column separates the classes, and their intervals cannot be "
                "trusted. Merge rare levels or leave them out."
            )


def _separation(record: FitRecord, found: Estimated) -> Iterator[str]:
    """Warn of columns that separate the classes, in the final model or among the candidates."""
    family, selection = FAMILIES[record.family], found.selection
    if type(family).separating is Family.separating:  # the family has no such check
        return

    def separating(sample: StandardizedSample, columns: Array, fit: Fit) -> Array:
        sample, fit = (sample.copies[0], fit.copies[0]) if sample.copies else (sample, fit)
        speed = family.separating(sample.data(columns, family), fit)
        fastest, moving = columns[speed > _FAST], columns[speed > STILL_MOVING]
        if len(fastest) in (0, len(moving)):
            return fastest
        # The slopes that grow fastest may separate the classes only with the others' help.
        data = sample.data(fastest, family)
        return fastest if family.separating(data, family.fit(data)).any() else moving

    columns = separating(found.sample, found.final.columns, found.fit)
    if not len(columns) and found.fit is not selection.candidate_fit:
        columns = separating(
            selection.sample, selection.candidates.columns, selection.candidate_fit
        )
        if len(columns) > 2:  # many candidates together separate almost any wide data
            return
    if len(columns):
        together = " together" if len(columns) > 1 else ""
        yield (
            f"Separation: the outcome is predicted perfectly, in some or all rows, by "
            f"{listing(record.names_of(columns))}{together}. Only Firth's prior keeps such an "
            "estimate finite, so its size, interval and SGPV say little. Check that no predictor "
            "was derived from the outcome, or merge rare levels."
        )


def _dropped_signal(record: FitRecord, found: Estimated) -> Iterator[str]:
    """Warn if screening dropped a candidate that would clearly improve the selected model."""
    # Refinement has already tried adding it, and a fixed null bound is the user's own choice.
    if record.method.refine or not isinstance(record.method.null_bound, str):
        return
    if loss := find_overlooked(found, FAMILIES[record.family]):
        missed = record.names_of(loss.columns)
        yield (
            f"The lasso overlooked {listing(missed)}, although adding {missed[0]!r} would explain "
            f"{loss.share:.0%} of what the selected model leaves. It varies little beyond the kept "
            "terms, so the penalty falls heavily on it. refine=True searches for a better model."
        )
    if (loss := find_loss(found, FAMILIES[record.family])) is None:
        return
    lost = record.unit_names(loss.columns)
    of_what = "of what the kept terms leave" if len(record.kept) else "more of the outcome"
    yield (
        f"{SCREENING_DROPPED} {listing(lost)}, although adding {lost[0]!r} alone would explain "
        f"{loss.share:.0%} {of_what}. {_why_dropped(record, found, loss.pair)} "
        "refine=True searches for a better model."
    )


def _why_dropped(record: FitRecord, found: Estimated, near_duplicates: Array) -> str:
    if len(near_duplicates):
        first, second = record.names_of(near_duplicates)
        return (
            f"{first!r} and {second!r} are nearly the same, so their standard errors are large, "
            "which widens the null region for every column. Leave one of them out."
        )
    if not found.selection.candidate_fit.converged:
        return "An estimate that keeps growing has too wide an interval to pass."
    far = np.intersect1d(far_columns(found.selection.sample), record.screening.candidates)
    if len(far):
        return (
            f"{listing(record.names_of(far))} has far values (outliers), which can widen the null "
            "region for every column. Correct them, or transform the column."
        )
    return (
        "Each candidate is adjusted for all the others, so correlated ones can all fail together."
    )
