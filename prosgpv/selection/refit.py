"""The unpenalized fit of some columns, with the standard errors that were asked for.

With m imputed copies, each is fitted alone and the fits are pooled by Rubin's (1987) rules. The
estimate is their mean. Its covariance is `W + (1 + 1 / m) B`, where W is the mean of their
covariances and B is the covariance of the m estimates.
"""

from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._progress import report
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import RegressionData
from prosgpv.sample import aliasing
from prosgpv.sample.quadratic import QuadraticLoss
from prosgpv.sample.sample import StandardizedSample
from prosgpv.variance import Variance


def refit(
    sample: StandardizedSample,
    family: Family,
    columns: Array,
    variance: Variance,
    guess: QuadraticLoss | None = None,
) -> Fit:
    """Fit standardized columns. A `guess` at the loss only saves steps."""
    if sample.copies:
        fits = []
        for copy in sample.copies:
            _require_independent(copy, columns)
            fits.append(refit(copy, family, columns, variance))
        df = family.complete_df(sample.copies[0].outcome, len(fits[0].params))
        return pool(fits, family, min(df, fits[0].df) if variance.has_own_df else df)
    if sample.real is None:  # the search for a selective interval reports for itself
        report(f"fitting {len(columns):,} column{'s' * (len(columns) != 1)}")
    data = sample.data(columns, family)
    fit = fit_from_guess(data, family, columns, guess)
    if not variance.is_robust or fit.exact:
        return fit
    if sample.real is not None:
        return sample.real.robust(sample, columns, fit)
    if sample.observed is None or data.outcome is not sample.observed.outcome:
        # The fit did not need the real rows, but a sandwich does.
        data = sample.data(columns, family, by_row=True)
    return variance.apply(family, data, fit)


def fit_from_guess(
    data: RegressionData, family: Family, columns: Array, guess: QuadraticLoss | None
) -> Fit:
    """Fit `data`, which holds `columns`, starting from the minimum of a `guess` at the loss."""
    if guess is not None:
        # Beside a far outlier the guess can be so poor that the fit overflows, or never arrives.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if (fit := family.fit(data, guess.best(columns))).converged:
                return fit
    return family.fit(data)


def _require_independent(copy: StandardizedSample, columns: Array) -> None:
    Z = copy.working.within(columns)
    if len(aliasing.dependent(Z - Z.mean(axis=0))):
        raise EstimationError(
            "In one imputed copy some columns are combinations of others (aliased), as when a "
            "factor's reference level occurs only in other copies. Merge rare levels."
        )


def pool(fits: list[Fit], family: Family, complete_df: float) -> Fit:
    """Combine the fits to imputed copies. The result's `df` is that of complete data."""
    params = np.array([fit.params for fit in fits])
    nuisances = [fit.nuisance for fit in fits if fit.nuisance is not None]
    return replace(
        fits[0],
        params=params.mean(axis=0),
        cov=np.mean([fit.cov for fit in fits], axis=0) + between(params),
        deviance=float(np.mean([fit.deviance for fit in fits])),
        df=complete_df,
        converged=all(fit.converged for fit in fits),
        diverged=reduce(np.union1d, (fit.diverged for fit in fits)),
        nuisance=family.pool(nuisances) if nuisances else None,
        model_cov=np.mean([fit.own_cov for fit in fits], axis=0),
        copies=tuple(fits),
    )


def between(estimates: Array) -> Array:
    """Return `(1 + 1 / m) B`, which imputation adds, from a row of estimates for each copy."""
    m, spread = len(estimates), estimates - estimates.mean(axis=0)
    return (1 + 1 / m) * spread.T @ spread / (m - 1)
