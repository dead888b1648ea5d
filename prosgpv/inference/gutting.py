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
from prosgpv.sample.quadratic import Quadratic, widen
from prosgpv.selection.algorithm import Selection
from prosgpv.selection.refit import refit

# A dropped candidate is missed if, added alone, it passes a test at _LEVEL over the number of
# columns, and explains _SHARE more of the null deviance.
_LEVEL, _SHARE = 0.05, 0.02
_NEAR_DUPLICATES = 0.95


@dataclass(frozen=True)
class Loss:
    """The missed `columns`, the worst first; the `share` that it explains; the `pair` at fault."""

    columns: Array
    share: float
    pair: Array


def find_loss(found: Estimated, family: Family) -> Loss | None:
    """Test each dropped candidate, or term, as an addition to the selected model."""
    selection = found.selection
    sample, screening, fit = selection.sample, selection.screening, selection.candidate_fit
    candidates, rows = screening.candidates, screening.rows
    chosen = np.isin(candidates, selection.support.columns)
    if chosen.all() or fit.exact:
        return None
    stay = candidates[chosen]
    nested = found.rows is None and np.array_equal(stay, found.final.columns)
    # No one candidate can gain more than all of them together.
    most = found.fit.deviance - fit.deviance if nested else np.inf
    level, scale = _LEVEL / len(sample.usable), fit.deviance / sample.nobs
    faint = special.chdtrc(1, most / scale if family.least_squares else most) >= level
    if most <= _SHARE * found.fit.deviance or (faint and fit.model_cov is None):
        return None
    dropped = [candidates[rows == row] for row in np.unique(rows[~chosen])]
    at = len(fit.params) - len(candidates) + np.flatnonzero(~chosen)

    def implied(cov: Array) -> Quadratic:
        """Return Wald's chi-square in the dropped slopes, the others being fitted again."""
        information = invert(cov[at][:, at])
        return Quadratic(candidates[~chosen], fit.params[at], 0.0, np.zeros(len(at)), information)

    loss = implied(fit.cov)
    gains = tests = loss.gains(no_columns(), dropped)
    if fit.model_cov is not None:
        gains = implied(fit.model_cov).gains(no_columns(), dropped)
    widths = np.array(list(map(len, dropped)))
    pvalues = None
    if family.least_squares:
        variance = fit.deviance / (sample.nobs - len(fit.params))
        gains = gains * variance
        if fit.model_cov is None:
            left = fit.deviance + loss.pull @ loss.params * variance
            df = sample.nobs - 1 - len(stay) - widths
            pvalues = special.betainc(df / 2, widths / 2, np.clip(1 - gains / left, 0, 1))  # F test
    elif fit.model_cov is None and nested:
        # Many candidates fit the noise, and so their theta promises too much.
        by_wald = gains if fit.nuisance is None else 0
        gains = tests = np.maximum(by_wald, _by_score(found, family, stay, dropped)).clip(0, most)
    pvalues = special.chdtrc(widths, tests) if pvalues is None else pvalues
    missed = pvalues < level
    if not missed.any():
        return None
    if family.least_squares:  # the outcome is centred
        shares = gains / (sample.rows.outcome.w @ sample.rows.outcome.y**2)
    else:
        shares = gains / refit(sample, family, no_columns(), Covariance()).deviance
    order = [k for k in np.argsort(-shares) if missed[k] and shares[k] > _SHARE]
    if not order:
        return None
    return Loss(
        np.array([dropped[k][0] for k in order]), min(shares[order[0]], 1), _pair(selection)
    )


def _by_score(found: Estimated, family: Family, stay: Array, dropped: list[Array]) -> Array:
    """Return score statistics, which unlike Wald's do not fade as a fit nears separation."""
    candidates, fit = found.selection.screening.candidates, found.fit
    data, params = found.sample.data(candidates, family), widen(fit.params, stay, candidates)
    return Quadratic.at(data, family, candidates, params, fit.nuisance).gains(stay, dropped)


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
