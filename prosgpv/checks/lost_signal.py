"""Telling when screening has thrown away something that the selected model plainly needs.

Each candidate is judged beside all the others, so correlated ones can all fail together, and one
pair of near duplicates can inflate the null bound for every column. So each dropped candidate is
tested as an addition to the selected model.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from prosgpv._messages import SelectionWarning, listing
from prosgpv._types import Array, no_columns
from prosgpv.checks.base import LEVEL, SHARE, Case, check
from prosgpv.checks.far_values import far_columns
from prosgpv.families.base import Family
from prosgpv.families.newton import invert
from prosgpv.families.parts import SIGMA
from prosgpv.inference.estimate import Estimated
from prosgpv.sample.quadratic import QuadraticLoss, score_gains
from prosgpv.selection.algorithm import Selection
from prosgpv.selection.refit import refit
from prosgpv.selection.term_tests import robust_tests
from prosgpv.variance import MODEL_BASED

_NEAR_DUPLICATES = 0.95  # a correlation
_WIDE = 2.3  # Student's quantile for a 95% interval, on about eight degrees of freedom
# The lasso can overlook a column if the kept ones explain this share of its variance.
_MOSTLY_KEPT, _MOST_TESTED = 0.9, 50


def _as_published(case: Case) -> bool:
    """Refinement has already tried each addition, and a fixed null bound is the user's choice."""
    return not case.record.method.refine and isinstance(case.record.method.null_bound, str)


def _screens_out(case: Case) -> bool:
    return _as_published(case) and case.record.adjustment is None  # else every candidate stays


@check("screening_dropped", SelectionWarning, applies=_screens_out)
def _screening_dropped(case: Case) -> Iterator[str]:
    """Test each dropped candidate, or term, as an addition to the selected model."""
    found, family, selection = case.found, case.family, case.selection
    sample, screening, fit = selection.sample, selection.screening, selection.candidate_fit
    if found.fit is fit or fit.exact:
        return
    support, level = set(selection.support.columns.tolist()), LEVEL / len(sample.usable)
    chosen = np.array([column in support for column in screening.candidates.tolist()], dtype=bool)
    stay = screening.candidates[chosen]
    if chosen.all():
        return

    # Most fits can be cleared with no test. If the final model is nested in the candidates' model,
    # no one candidate can gain more than all of them together.
    nested = found.sample is sample and np.array_equal(stay, found.final.columns)
    max_gain = found.fit.deviance - fit.deviance if nested else np.inf
    max_statistic = max_gain / family.scale.dispersion(fit, sample.nobs)
    if fit.model_cov is None and special.chdtrc(1, max_statistic) >= level:
        return
    # The kept columns' deviance takes a fit. Until it is needed, a lower bound stands in.
    if nested and max_gain <= SHARE * found.fit.deviance:
        return

    rows = screening.rows
    dropped = [screening.candidates[rows == row] for row in np.unique(rows[~chosen])]
    gains, pvalues = _test_additions(found, family, chosen, dropped, max_gain)
    if not (pvalues < level).any():
        return
    null = refit(sample, family, sample.independent(sample.kept), MODEL_BASED).deviance
    missed = [k for k in np.argsort(-gains) if pvalues[k] < level and gains[k] > SHARE * null]
    if fit.is_robust:
        missed = [k for k in missed if _robust_pvalue(selection, family, stay, dropped[k]) < level]
    if missed:
        lost = case.record.unit_names(np.array([dropped[k][0] for k in missed]))
        of_what = "of what the kept terms leave" if len(sample.kept) else "more of the outcome"
        yield (
            f"Screening dropped {listing(lost)}, although adding {lost[0]!r} alone would explain "
            f"{min(gains[missed[0]] / null, 1):.0%} {of_what}. {_why_dropped(case)} refine=True "
            "searches for a better model."
        )


@check("overlooked", SelectionWarning, applies=lambda c: len(c.record.kept) and _as_published(c))
def _overlooked(case: Case) -> Iterator[str]:
    """Test the columns that the kept ones nearly explain, and that are no candidates.

    The lasso charges for a slope by its column's whole SD, though only the part that the kept
    columns leave can add to the fit. Where that part is small, the column enters late or never.
    """
    family, sample, stay = case.family, case.selection.sample, case.selection.support.columns
    outside = np.setdiff1d(sample.usable, np.r_[case.candidates.columns, stay])
    root = sample.root_weights
    basis = np.linalg.qr(root * sample.working.columns(sample.kept))[0]
    explained = np.sum(sample.working.products((root * basis).T)[:, outside] ** 2, axis=0)
    order = np.argsort(-explained)[:_MOST_TESTED]
    suspects = np.sort(outside[order[explained[order] > _MOSTLY_KEPT]])
    if not len(suspects) or (fit := case.selected.fit).exact or not fit.converged:
        return
    columns, level = np.union1d(stay, suspects), LEVEL / len(sample.usable)
    gains = score_gains(
        sample.data(columns, family), family, columns, fit, stay, list(suspects[:, None])
    )
    dispersion = family.scale.dispersion(fit, sample.residual_df(len(fit.params)))
    # The share is of what the selected model leaves, since its other columns may explain far more.
    passes = (special.chdtrc(1, gains / dispersion) < level) & (gains > SHARE * fit.deviance)
    missed = [k for k in np.argsort(-gains) if passes[k]]
    if case.candidates.fit.is_robust:
        missed = [
            k for k in missed if _robust_pvalue(case.selection, family, stay, suspects[[k]]) < level
        ]
    if names := case.record.names_of(suspects[missed]):
        yield (
            f"The lasso overlooked {listing(names)}, although adding {names[0]!r} would explain "
            f"{min(gains[missed[0]] / fit.deviance, 1):.0%} of what the selected model leaves. It "
            "varies little beyond the kept terms, so the penalty falls heavily on it. refine=True "
            "searches for a better model."
        )


def _why_dropped(case: Case) -> str:
    record, (sample, candidates, fit) = case.record, case.candidates
    if len(near_duplicates := _near_duplicates(case.selection)):
        first, second = record.names_of(near_duplicates)
        return (
            f"{first!r} and {second!r} are nearly the same, so their standard errors are large, "
            "which widens the null region for every column. Leave one of them out."
        )
    if record.method.variance.has_own_df and np.max(record.screening.z) > _WIDE:
        return "Few clusters have information on the candidates, so their intervals are wide."
    if not fit.converged:
        return "An estimate that keeps growing has too wide an interval to pass."
    if len(candidates) == 1:
        return "Its interval must clear the null region, which is harder than to exclude zero."
    if len(far := np.intersect1d(far_columns(sample), candidates)):
        return (
            f"{listing(record.names_of(far))} has far values (outliers), which can widen the null "
            "region for every column. Correct them, or transform the column."
        )
    return (
        "Each candidate is adjusted for all the others, so correlated ones can all fail together."
    )


def _test_additions(
    found: Estimated, family: Family, chosen: Array, dropped: list[Array], max_gain: float
) -> tuple[Array, Array]:
    """Return how far each addition would lower the deviance, and its p-value.

    No refit is needed. The candidates' fit gives a quadratic in the dropped slopes, with the chosen
    ones profiled out. Freeing some of them from zero lowers it by their Wald statistic.
    """
    selection = found.selection
    candidates, fit = selection.screening.candidates, selection.candidate_fit
    at, sample = fit.positions(candidates)[~chosen], selection.sample

    def quadratic(cov: Array) -> QuadraticLoss:
        information = invert(cov[at][:, at])
        return QuadraticLoss(
            candidates[~chosen], fit.params[at], 0.0, np.zeros(len(at)), information
        )

    loss, widths = quadratic(fit.cov), np.array(list(map(len, dropped)))
    statistics = loss.gains(no_columns(), dropped)
    dispersion = family.scale.dispersion(fit, sample.residual_df(len(fit.params)))
    if fit.model_cov is not None:  # the test is robust, but the drop in deviance is the model's
        gains = quadratic(fit.model_cov).gains(no_columns(), dropped)
        return gains * dispersion, special.chdtrc(widths, statistics)
    if family.scale is SIGMA:
        # The F test, in its beta form: the share of the selected model's RSS that is left.
        selected_rss = fit.deviance / dispersion + loss.score_at_zero @ loss.params
        left = np.clip(1 - statistics / selected_rss, 0, 1)
        df = sample.residual_df(1 + chosen.sum() + widths)
        return statistics * dispersion, special.betainc(df / 2, widths / 2, left)
    if np.isfinite(max_gain):
        # Score statistics, unlike Wald's, do not fade as a fit nears separation.
        data, stay = sample.data(candidates, family), candidates[chosen]
        by_score = score_gains(data, family, candidates, found.fit, stay, dropped) / dispersion
        # Many candidates fit the noise, which inflates their theta, and so Wald's statistic.
        by_wald = statistics if fit.nuisance is None else 0
        statistics = np.maximum(by_wald, by_score).clip(0, max_gain / dispersion)
    return statistics * dispersion, special.chdtrc(widths, statistics)


def _robust_pvalue(selection: Selection, family: Family, stay: Array, added: Array) -> float:
    """Return the estimator's own p-value, or 0 where the usual test, passed already, holds."""
    sample, fit = selection.sample, selection.candidate_fit
    columns = np.union1d(stay, added)
    fit = refit(sample, family, columns, fit.sandwich.variance, selection.candidates.guess)
    (test,) = robust_tests(sample, family, columns, fit, [fit.hypothesis(columns, added)])
    return 0.0 if test is None else test.pvalue


def _near_duplicates(selection: Selection) -> Array:
    """Return two candidates that are nearly the same and account for most of the null bound."""
    candidates, fit = selection.screening.candidates, selection.candidate_fit
    std_err = np.sqrt(np.diag(fit.cov)[fit.positions(candidates)])
    pair = np.sort(np.argsort(std_err)[-2:])
    if len(pair) < 2 or std_err[pair].sum() < std_err.sum() / 2:
        return no_columns()
    others = np.delete(std_err, pair)
    inflated = not len(others) or std_err[pair].min() > 3 * np.median(others)
    Z = selection.sample.root_weights * selection.sample.working.columns(candidates[pair])
    if inflated and abs(Z[:, 0] @ Z[:, 1]) > _NEAR_DUPLICATES:
        return candidates[pair]
    return no_columns()
