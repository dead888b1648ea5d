"""Telling when screening has thrown away something that the selected model plainly needs.

Each candidate is judged beside all the others, so correlated ones can all fail together, and one
pair of near duplicates can inflate the null bound for every column. So each dropped candidate is
tested as an addition to the selected model. This only gives a warning, and changes no selection.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family
from prosgpv.families.newton import invert
from prosgpv.families.parts import SIGMA
from prosgpv.inference.estimate import Estimated
from prosgpv.sample.quadratic import QuadraticLoss, pad_with_zeros
from prosgpv.selection.algorithm import Selection
from prosgpv.selection.refit import refit
from prosgpv.selection.term_tests import robust_tests
from prosgpv.variance import MODEL_BASED

# A dropped candidate is missed if, added alone, it passes a test at LEVEL over the number of
# columns, and explains SHARE of the deviance that the kept columns, if any, leave.
LEVEL, SHARE = 0.05, 0.02
_NEAR_DUPLICATES = 0.95  # a correlation
# The lasso can overlook a column if the kept ones explain this share of its variance.
_MOSTLY_KEPT, _MOST_TESTED = 0.9, 50


@dataclass(frozen=True)
class LostSignal:
    """The candidates that the selected model misses."""

    columns: Array  # the one that would add most comes first
    share: float  # of the deviance that the kept columns leave, which that one would explain
    pair: Array  # two near duplicates that inflate the null bound, or nothing


def find_loss(found: Estimated, family: Family) -> LostSignal | None:
    """Test each dropped candidate, or term, as an addition to the selected model."""
    selection = found.selection
    sample, screening, fit = selection.sample, selection.screening, selection.candidate_fit
    if found.fit is fit or fit.exact:
        return None
    support, level = set(selection.support.columns.tolist()), LEVEL / len(sample.usable)
    chosen = np.array([column in support for column in screening.candidates.tolist()], dtype=bool)
    stay = screening.candidates[chosen]
    if chosen.all():
        return None

    # Most fits can be cleared with no test. If the final model is nested in the candidates' model,
    # no one candidate can gain more than all of them together.
    nested = found.part is None and np.array_equal(stay, found.final.columns)
    max_gain = found.fit.deviance - fit.deviance if nested else np.inf
    max_statistic = max_gain / family.scale.dispersion(fit, sample.nobs)
    if fit.model_cov is None and special.chdtrc(1, max_statistic) >= level:
        return None
    # The kept columns' deviance takes a fit. Until it is needed, a lower bound stands in.
    if nested and max_gain <= SHARE * found.fit.deviance:
        return None

    rows = screening.rows
    dropped = [screening.candidates[rows == row] for row in np.unique(rows[~chosen])]
    gains, pvalues = _test_additions(found, family, chosen, dropped, max_gain)
    if not (pvalues < level).any():
        return None
    null = refit(sample, family, sample.independent(sample.kept), MODEL_BASED).deviance
    missed = [k for k in np.argsort(-gains) if pvalues[k] < level and gains[k] > SHARE * null]
    if fit.is_robust:
        missed = [k for k in missed if _robust_pvalue(selection, family, stay, dropped[k]) < level]
    if not missed:
        return None
    columns = np.array([dropped[k][0] for k in missed])
    return LostSignal(columns, min(gains[missed[0]] / null, 1), _near_duplicates(selection))


def find_overlooked(found: Estimated, family: Family) -> LostSignal | None:
    """Test the columns that the kept ones nearly explain, and that are no candidates.

    The lasso charges for a slope by its column's whole SD, though only the part that the kept
    columns leave can add to the fit. Where that part is small, the column enters late or never.
    """
    selection = found.selection
    sample, stay = selection.sample, selection.support.columns
    outside = np.setdiff1d(sample.usable, np.union1d(selection.candidates.columns, stay))
    if not (len(sample.kept) and len(outside)):
        return None
    root = sample.root_weights
    basis = np.linalg.qr(root * sample.rows.columns(sample.kept))[0]
    explained = np.sum(sample.rows.products((root * basis).T)[:, outside] ** 2, axis=0)
    order = np.argsort(-explained)[:_MOST_TESTED]
    if not len(suspects := np.sort(outside[order[explained[order] > _MOSTLY_KEPT]])):
        return None
    fit = found.fit if found.part is None else refit(sample, family, stay, MODEL_BASED)
    if fit.exact or not fit.converged:
        return None
    columns, level = np.union1d(stay, suspects), LEVEL / len(sample.usable)
    params = pad_with_zeros(fit.params, stay, columns)
    loss = QuadraticLoss.at(sample.data(columns, family), family, columns, params, fit.nuisance)
    gains = loss.gains(stay, list(suspects[:, None]))
    pvalues = special.chdtrc(
        1, gains / family.scale.dispersion(fit, sample.residual_df(len(fit.params)))
    )
    # These are measured against the selected model, whose other columns may explain far more.
    missed = [
        k for k in np.argsort(-gains) if pvalues[k] < level and gains[k] > SHARE * fit.deviance
    ]
    if selection.candidate_fit.is_robust:
        missed = [
            k for k in missed if _robust_pvalue(selection, family, stay, suspects[[k]]) < level
        ]
    if not missed:
        return None
    return LostSignal(suspects[missed], min(gains[missed[0]] / fit.deviance, 1), no_columns())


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
        by_score = _score_statistics(found, family, candidates[chosen], dropped) / dispersion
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


def _score_statistics(found: Estimated, family: Family, stay: Array, dropped: list[Array]) -> Array:
    """Return score statistics, which unlike Wald's do not fade as a fit nears separation."""
    candidates, fit = found.selection.screening.candidates, found.fit
    data = found.sample.data(candidates, family)
    params = pad_with_zeros(fit.params, stay, candidates)
    return QuadraticLoss.at(data, family, candidates, params, fit.nuisance).gains(stay, dropped)


def _near_duplicates(selection: Selection) -> Array:
    """Return two candidates that are nearly the same and account for most of the null bound."""
    candidates, fit = selection.screening.candidates, selection.candidate_fit
    std_err = np.sqrt(np.diag(fit.cov)[fit.positions(candidates)])
    pair = np.sort(np.argsort(std_err)[-2:])
    if len(pair) < 2 or std_err[pair].sum() < std_err.sum() / 2:
        return no_columns()
    others = np.delete(std_err, pair)
    inflated = not len(others) or std_err[pair].min() > 3 * np.median(others)
    Z = selection.sample.root_weights * selection.sample.rows.columns(candidates[pair])
    if inflated and abs(Z[:, 0] @ Z[:, 1]) > _NEAR_DUPLICATES:
        return candidates[pair]
    return no_columns()
