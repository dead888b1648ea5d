"""Telling when screening has thrown away something that the selected model plainly needs.

Each candidate is judged beside all the others, so correlated ones can all fail together, and one
pair of near duplicates can inflate the null bound for every column.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Covariance, Family
from prosgpv.families.newton import invert
from prosgpv.inference.estimate import Estimated
from prosgpv.sample.quadratic import QuadraticLoss, pad_with_zeros
from prosgpv.selection.algorithm import Selection
from prosgpv.selection.lasso.criteria import null_deviance
from prosgpv.selection.refit import refit
from prosgpv.selection.robust_test import robust_tests

# A dropped candidate is missed if, added alone, it passes a test at LEVEL over the number of
# columns, and explains SHARE more of the null deviance.
LEVEL, SHARE = 0.05, 0.02
_NEAR_DUPLICATES = 0.95


@dataclass(frozen=True)
class LostSignal:
    """The missed `columns`, the worst first; the `share` that it explains; the `pair` at fault."""

    columns: Array
    share: float
    pair: Array


def find_loss(found: Estimated, family: Family) -> LostSignal | None:
    """Test each dropped candidate, or term, as an addition to the selected model."""
    selection = found.selection
    sample, screening, fit = selection.sample, selection.screening, selection.candidate_fit
    if found.fit is fit or fit.exact:
        return None
    support, level = set(selection.support.columns.tolist()), LEVEL / len(sample.usable)
    chosen = np.array([column in support for column in screening.candidates.tolist()], dtype=bool)
    stay = screening.candidates[chosen]
    nested = found.part is None and np.array_equal(stay, found.final.columns)
    # No one candidate can gain more than all of them together.
    most = found.fit.deviance - fit.deviance if nested else np.inf
    scale = fit.deviance / sample.nobs if family.least_squares else 1
    faint = fit.model_cov is None and special.chdtrc(1, most / scale) >= level
    # A likelihood model's null deviance takes a fit, so at first the selected model's stands in.
    null = null_deviance(sample, family) if family.least_squares else found.fit.deviance
    if chosen.all() or faint or most <= SHARE * null:
        return None
    rows = screening.rows
    dropped = [screening.candidates[rows == row] for row in np.unique(rows[~chosen])]
    gains, pvalues = _test(found, family, chosen, dropped, most)
    if not (pvalues < level).any():
        return None
    if not family.least_squares:
        null = refit(sample, family, no_columns(), Covariance()).deviance
    order = [k for k in np.argsort(-gains) if pvalues[k] < level and gains[k] > SHARE * null]
    if fit.cov_type != "nonrobust":
        order = [k for k in order if _robust_pvalue(selection, family, stay, dropped[k]) < level]
    if not order:
        return None
    columns = np.array([dropped[k][0] for k in order])
    return LostSignal(columns, min(gains[order[0]] / null, 1), _pair(selection))


def _test(
    found: Estimated, family: Family, chosen: Array, dropped: list[Array], most: float
) -> tuple[Array, Array]:
    """Return how far each addition would lower the deviance, and its p-value."""
    selection = found.selection
    candidates, fit = selection.screening.candidates, selection.candidate_fit
    at, n = len(fit.params) - len(candidates) + np.flatnonzero(~chosen), selection.sample.nobs

    def implied(cov: Array) -> QuadraticLoss:
        """Return Wald's chi-square in the dropped slopes, the others being fitted again."""
        information = invert(cov[at][:, at])
        return QuadraticLoss(
            candidates[~chosen], fit.params[at], 0.0, np.zeros(len(at)), information
        )

    loss, widths = implied(fit.cov), np.array(list(map(len, dropped)))
    variance = fit.deviance / (n - len(fit.params)) if family.least_squares else 1
    wald = loss.gains(no_columns(), dropped)
    if fit.model_cov is not None:
        gains = implied(fit.model_cov).gains(no_columns(), dropped)
        return gains * variance, special.chdtrc(widths, wald)
    if family.least_squares:  # the F test
        left, df = (
            fit.deviance / variance + loss.score_at_zero @ loss.params,
            n - 1 - chosen.sum() - widths,
        )
        return wald * variance, special.betainc(df / 2, widths / 2, np.clip(1 - wald / left, 0, 1))
    if np.isfinite(most):
        # Many candidates fit the noise, and so their theta promises too much.
        scores = _by_score(found, family, candidates[chosen], dropped)
        wald = np.maximum(wald if fit.nuisance is None else 0, scores).clip(0, most)
    return wald, special.chdtrc(widths, wald)


def _robust_pvalue(selection: Selection, family: Family, stay: Array, added: Array) -> float:
    """Test an addition by the rule for few rows or clusters, or return 0 if it has plenty."""
    sample, fit = selection.sample, selection.candidate_fit
    columns, covariance = np.union1d(stay, added), Covariance(fit.cov_type)
    fit = refit(sample, family, columns, covariance, selection.candidates.guess)
    hypothesis = np.eye(len(fit.params))[-len(columns) :][np.isin(columns, added)]
    (test,) = robust_tests(sample, family, columns, fit, [hypothesis])
    return 0.0 if test is None else test.pvalue


def _by_score(found: Estimated, family: Family, stay: Array, dropped: list[Array]) -> Array:
    """Return score statistics, which unlike Wald's do not fade as a fit nears separation."""
    candidates, fit = found.selection.screening.candidates, found.fit
    data, params = (
        found.sample.data(candidates, family),
        pad_with_zeros(fit.params, stay, candidates),
    )
    return QuadraticLoss.at(data, family, candidates, params, fit.nuisance).gains(stay, dropped)


def _pair(selection: Selection) -> Array:
    """Return two candidates that are nearly the same and account for most of the null bound."""
    candidates, cov = selection.screening.candidates, selection.candidate_fit.cov
    cov = cov[len(cov) - len(candidates) :, len(cov) - len(candidates) :]
    spread = np.sqrt(np.diag(cov))
    pair = np.sort(np.argsort(spread)[-2:])
    if len(pair) < 2 or spread[pair].sum() < spread.sum() / 2:
        return no_columns()
    Z = selection.sample.unit_weights * selection.sample.rows.columns(candidates[pair])
    inflated = len(spread) == 2 or spread[pair].min() > 3 * np.median(np.delete(spread, pair))
    return (
        candidates[pair] if inflated and abs(Z[:, 0] @ Z[:, 1]) > _NEAR_DUPLICATES else no_columns()
    )
