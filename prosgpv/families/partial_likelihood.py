"""Cox's partial likelihood and its derivatives.

They come from coxdev while it is accurate. It cuts risks off at exp(30), and with entry times it
subtracts sums of them, so risks that differ widely are summed by our own, slower `RiskSets`.
"""

import numpy as np
from coxdev import CoxDeviance

from prosgpv._types import Array
from prosgpv.families.data import Outcome
from prosgpv.families.risk_sets import RiskSets, risks_differ_widely

# coxdev copies the columns that it is given, so it gets a few at a time.
_LEAST_COLUMNS_AT_ONCE, _CELLS_AT_ONCE = 4, 2**17


def coxdev_for(outcome: Outcome, ties: str) -> CoxDeviance:
    """Return coxdev's loss. It sorts the rows, so the last one is kept."""
    if ties not in outcome.cache:
        outcome.cache.pop("efron" if ties == "breslow" else "breslow", None)
        given = outcome.y, outcome.status, outcome.strata, outcome.start, outcome.w
        outcome.cache[ties] = CoxDeviance(*given, tie_breaking=ties)
    return outcome.cache[ties]


def saturated(outcome: Outcome, ties: str) -> float:
    """Return the log partial likelihood from which the deviance is measured."""
    return coxdev_for(outcome, ties)(np.zeros(len(outcome.y)), outcome.w).loglik_sat


def deviance_and_score(eta: Array, outcome: Outcome, ties: str) -> tuple[float, Array]:
    """Return the deviance, and the log-likelihood's derivative by each linear predictor."""
    if risks_differ_widely(outcome, eta):
        sets = RiskSets(outcome, eta, ties)
        score = outcome.w * (outcome.status == 1) - sets.expected()
        return 2 * (saturated(outcome, ties) - sets.log_likelihood()), score
    found = coxdev_for(outcome, ties)(eta, outcome.w)
    return found.deviance, found.gradient / -2


def information(X: Array, eta: Array, outcome: Outcome, ties: str) -> Array:
    """Return the information for the slopes of `X`."""
    if risks_differ_widely(outcome, eta):
        return RiskSets(outcome, eta, ties).information(X[:, :])
    operator = coxdev_for(outcome, ties).information(eta, outcome.w)
    step = max(_LEAST_COLUMNS_AT_ONCE, _CELLS_AT_ONCE // X.shape[0])
    parts = (slice(j, j + step) for j in range(0, X.shape[1], step))
    products = np.vstack([np.empty((0, X.shape[1])), *((operator @ X[:, j]).T @ X for j in parts)])
    return (products + products.T) / 2
