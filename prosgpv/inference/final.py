"""The last step: the selected model, on the original scale."""

from dataclasses import dataclass, replace

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Covariance, Description, Family, Fit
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
