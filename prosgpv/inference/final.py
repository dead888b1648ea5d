"""The last step: the selected model, on the original scale."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from prosgpv._types import Array
from prosgpv.families.base import Covariance, Description, Family, Fit
from prosgpv.options import Method, check_alpha
from prosgpv.sample.standardize import Sample
from prosgpv.selection.screening import rows_for


@dataclass(frozen=True)
class FinalModel:
    """A fit in original units, with the predictors measured from `center`.

    Keeping the centre apart lets columns far from zero be predicted with no loss of digits.
    """

    columns: Array
    center: Array
    fit: Fit
    description: Description
    nobs: int

    def basis(self, X: Array) -> Array:
        """Return the columns that `fit.params` multiplies, for rows of the selected variables."""
        ones = np.ones((len(X), len(self.fit.params) - len(self.center)))
        return np.hstack([ones, X - self.center])

    def uncentred(self) -> tuple[Array, Array]:
        """Return the coefficients and their covariance, the intercept at predictors of zero."""
        move = np.eye(len(self.fit.params))
        if len(move) > len(self.center):
            move[0, 1:] = -self.center
        return move @ self.fit.params, move @ self.fit.cov @ move.T

    @property
    def params(self) -> Array:
        """The coefficients."""
        return self.uncentred()[0]

    @property
    def std_err(self) -> Array:
        """Their standard errors."""
        return np.sqrt(np.diag(self.uncentred()[1]))

    def pvalues(self) -> Array:
        """Return the coefficients' two-sided p-values."""
        tail, df = -np.abs(self.params / self.std_err), self.fit.df
        return 2 * (special.stdtr(df, tail) if np.isfinite(df) else special.ndtr(tail))

    def intervals(self, alpha: float) -> Array:
        """Return a row of lower and upper ends for each coefficient."""
        half = quantile(alpha, self.fit.df) * self.std_err
        return np.column_stack([self.params - half, self.params + half])


def quantile(alpha: float, df: float) -> float:
    """Return the multiplier of a two-sided interval: Student's t, or normal if `df` is infinite."""
    tail = check_alpha(alpha) / 2
    return -float(special.stdtrit(df, tail) if np.isfinite(df) else special.ndtri(tail))


def final_model(
    sample: Sample, family: Family, support: Array, covariance: Covariance, fit: Fit | None = None
) -> FinalModel:
    """Fit the support, unless its `fit` is given, and undo the standardization."""
    rows = rows_for(sample, covariance)
    Z = rows.columns(support)
    fit = fit or family.fit(Z, rows.outcome, covariance)
    units = rows.outcome.unit / np.append(np.ones(int(family.has_intercept)), sample.sd[support])
    params = fit.params * units
    params[: int(family.has_intercept)] += sample.y_mean
    scaled = replace(fit, params=params, cov=fit.cov * np.outer(units, units))
    description = family.describe(Z, rows.outcome, fit)
    return FinalModel(support, sample.mean[support], scaled, description, sample.nobs)


def final_covariance(family: Family, method: Method) -> Covariance:
    """Return how the final model's standard errors are estimated."""
    if method.inference == "split" and method.cov_type == "nonrobust":
        return Covariance(family.split_cov_type)
    return method.covariance
