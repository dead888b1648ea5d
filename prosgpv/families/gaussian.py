"""Linear regression, refitted by statsmodels' OLS.

The deviance is the weighted residual sum of squares, RSS, and sigma squared is estimated by RSS
over the residual degrees of freedom. A weight is a row's precision: its variance is sigma**2 / w.
The offset has been subtracted from the outcome, and the outcome standardized, before any fit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, special

from prosgpv._types import Array
from prosgpv.families.base import Family, Fit, FitStatistics, Response, likelihood_statistics
from prosgpv.families.data import Column, InMemoryData, Outcome, RegressionData
from prosgpv.families.fixed_effects import FixedEffects
from prosgpv.families.metrics import calibration_slope, explained, root_mean_square
from prosgpv.families.parts import IDENTITY, SIGMA, LeastSquares, Scale
from prosgpv.families.predicted import Metric, Predicted

# A residual sum of squares below this share of the total is rounding error.
_EXACT = 1e-20


class Gaussian(Family):
    """A continuous outcome."""

    name = "gaussian"
    title = "linear regression"
    link, solver = IDENTITY, LeastSquares("gaussnet")
    scale: Scale = SIGMA
    unpenalized_parameters = 2  # the intercept and sigma
    headline: Sequence[str] = ("rsquared", "rsquared_adj", "sigma", "aic", "bic")

    def read(self, columns: Sequence[Column]) -> Response:
        return Response({"y": columns[0].numbers(self.name)})

    def absorbing(self) -> Family:
        return self  # the columns and the outcome are taken within the groups beforehand

    def fixed_effects(self, eta: Array, outcome: Outcome) -> list[Array]:
        return FixedEffects(np.asarray(outcome.absorbed), outcome.w).effects(outcome.y - eta)

    def null_params(self, data: RegressionData) -> Array:
        params, w = np.zeros(data.width), data.outcome.w
        params[0] = w @ data.outcome.y / w.sum()
        return params

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w @ (outcome.y[:, None] - eta) ** 2

    def score(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w[:, None] * (outcome.y[:, None] - eta)

    def row_information(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w

    def fit(self, data: RegressionData, start: Fit | None = None) -> Fit:
        from statsmodels.regression.linear_model import OLS

        assert isinstance(data, InMemoryData)
        X, y, outcome = data.X, data.outcome.y, data.outcome
        if outcome.weights is not None:
            root = np.sqrt(outcome.weights)
            X, y = X * root[:, None], y * root
        model = OLS(y, X, hasconst=True)
        # The rows may be a few that only have the data's cross-products, so count by `nobs`.
        model.df_resid = df = outcome.residual_df(X.shape[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            params = model.fit().params
        ssr, floor = float(np.sum((y - X @ params) ** 2)), _EXACT * float(y @ y)
        if ssr < floor:
            # Errors of pure rounding would pass or fail the screen by chance.
            cov = model.normalized_cov_params * floor
            return Fit(params, cov, floor, df, exact=True)
        return Fit(params, model.normalized_cov_params * ssr / df, ssr, df)

    def describe(self, data: RegressionData, fit: Fit) -> FitStatistics:
        outcome = data.outcome
        n, k, df = outcome.nobs, data.width - 1, outcome.residual_df(data.width)
        ssr = fit.deviance * outcome.unit**2
        tss = ssr
        if k:
            null = np.full((len(outcome.y), 1), self.null_params(data)[0])
            tss = float(self.deviance(null, outcome)[0]) * outcome.unit**2
        sums_of_squares = np.array([ssr, tss])
        llf, llnull = outcome.log_weight / 2 - n / 2 * (np.log(2 * np.pi * sums_of_squares / n) + 1)
        scale = ssr / df
        statistics = {
            "rsquared": 1 - ssr / tss,
            "rsquared_adj": 1 - scale / (tss / outcome.residual_df(1)),
            "ssr": ssr,
            "deviance": ssr,
            "scale": scale,
            "sigma": np.sqrt(scale),
        }
        if not fit.is_robust:  # the F test does not hold with robust errors
            fvalue = (tss - ssr) / k / scale if k else np.nan
            statistics |= {"fvalue": fvalue, "f_pvalue": special.fdtrc(k, df, fvalue)}
        return FitStatistics(statistics | likelihood_statistics(llf, llnull, n, n - df))

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.y - eta

    def metrics(self, predicted: Predicted) -> dict[str, Metric]:
        y, w = predicted.outcome.y, predicted.outcome.w
        errors, null_errors = y - predicted.eta, (y - np.average(y, weights=w)) * (np.ptp(y) > 0)
        less_offset = Outcome(y - predicted.outcome.shift(np.zeros(len(y))), len(y), weights=w)
        return {
            "r2": explained(errors**2, null_errors**2, w),
            "rmse": root_mean_square(errors, w),
            "calibration_slope": calibration_slope(self, predicted, less_offset),
        }

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, cov: Array
    ) -> Any:
        from statsmodels.regression import linear_model as sm

        if outcome.offset is not None:
            endog = endog - outcome.offset
        if outcome.weights is None:
            model = sm.OLS(endog, exog, hasconst=True)
            results = sm.OLSResults
        else:
            model = sm.WLS(endog, exog, outcome.weights, hasconst=True)
            results = sm.RegressionResults
        # `model.fit()` would take a column in tiny units, or far from zero, for a redundant one.
        # QR is not disturbed by units, so we use it to set the attributes that `fit` would set.
        q, r = np.linalg.qr(model.wexog)
        model.pinv_wexog = linalg.solve_triangular(r, q.T)
        model.normalized_cov_params = model.pinv_wexog @ model.pinv_wexog.T
        model.wexog_singular_values = np.linalg.svd(r, compute_uv=False)
        model.rank = len(params)
        return sm.RegressionResultsWrapper(results(model, params, model.normalized_cov_params))
