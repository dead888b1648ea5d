"""A likelihood model's Gaussian approximation, as a least-squares sample to select from.

To second order, and with any intercept profiled out, the deviance is a quadratic in the slopes b:

    deviance(b) = constant + |y - R b|**2

where R'R is the information and R'y is the gradient of the log-likelihood at b = 0. So the rows of
R, with the outcome y, are a linear model with variance 1 whose RSS is that deviance.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import InMemoryData, Outcome, RegressionData, gram
from prosgpv.families.gaussian import Gaussian
from prosgpv.families.newton import invert
from prosgpv.families.parts import Scale
from prosgpv.sample.quadratic import QuadraticLoss, pad_with_zeros
from prosgpv.sample.sample import StandardizedRows, StandardizedSample
from prosgpv.selection.algorithm import Selection


class KnownVariance(Gaussian):
    """Least squares whose residual sum of squares is another family's deviance."""

    def __init__(self, family: Family):
        self.unpenalized_parameters = family.unpenalized_parameters
        self.scale = Scale(family.scale.is_estimated)  # 1, though its tests may use Student's t
        self.own_errors_are_a_floor = family.own_errors_are_a_floor  # for the screening

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        """Fit with a variance of 1."""
        assert isinstance(data, InMemoryData)
        X, y = data.X, data.outcome.y
        cov = invert(X.T @ X)
        params = cov @ (y @ X)
        return Fit(params, cov, float(np.sum((y - X @ params) ** 2)))


def approximate(selection: Selection, family: Family) -> StandardizedSample:
    """Return rows on which `KnownVariance` selects nearly as the family does on the data.

    The expansion is at the candidates' fit, so that their screening comes out the same. It covers
    the usable columns, and the indicators that the lasso of `select="joint"` sees.
    """
    sample, fit = selection.sample, selection.candidate_fit
    unusable = np.union1d(sample.constant, sample.aliased)
    columns = np.setdiff1d(np.arange(len(sample.sd)), unusable)
    candidates = selection.candidates.columns
    params = pad_with_zeros(fit.params, candidates, columns)
    data, scale = sample.data(columns, family), 1.0
    loss = QuadraticLoss.at(data, family, columns, params, fit.nuisance)
    if family.scale.is_estimated:
        # Take what the candidates' errors rest on: their dispersion, and the expected information.
        scale = family.scale.dispersion(fit, fit.df)
        information = data.total(partial(_expected_information, family, params))
        loss = replace(loss, information=information).over(scale)

    # The refit maximized another objective (Firth's prior, Efron's ties), so the candidates' score
    # is not quite zero there. Remove it, so that their least-squares fit is the refit.
    at = loss.positions(candidates)
    across = loss.information[:, at]
    loss = replace(loss, score=loss.score - across @ invert(across[at]) @ loss.score[at])
    X, y = loss.as_least_squares()

    # One more row, with no predictors, carries the constant.
    constant = max(loss.best(no_columns()).deviance - y @ y, 1e-3 * loss.deviance)
    half = np.zeros((len(y) + 1, len(sample.sd) + 1))
    half[:-1, columns], half[:, -1] = X, np.append(y, np.sqrt(constant))
    # With their negatives the rows have means of zero. Their `share` gives them the data's total
    # mass, and so its scale for lambda, without weighting the RSS.
    both = np.vstack([half, -half]) / np.sqrt(2)
    share = np.full(len(both), sample.outcome.total_mass / scale / len(both))
    outcome = Outcome(both[:, -1], sample.nobs, share=share)
    rows = StandardizedRows.already_standardized(both[:, :-1], outcome)
    return replace(sample, working=rows, observed=None)


def _expected_information(family: Family, params: Array, X: Array, outcome: Outcome) -> Array:
    return gram(X, family.row_information(outcome.shift(X @ params), outcome))
