"""Linear regression, refitted by statsmodels' OLS."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, special
from statsmodels.regression.linear_model import (
    OLS,
    WLS,
    OLSResults,
    RegressionResults,
    RegressionResultsWrapper,
)

from prosgpv._types import Array
from prosgpv.families.base import (
    Column,
    Covariance,
    Description,
    Fit,
    Outcome,
    Response,
    likelihood_statistics,
    with_intercept,
)

# A residual sum of squares below this share of the total is rounding error.
_EXACT = 1e-20


class Gaussian:
    """A continuous outcome. The methods are those of `Family`."""

    name = "gaussian"
    title = "linear regression"
    glmnet_routine = "gaussnet"
    has_intercept = True
    least_squares = True
    unpenalized_parameters = 2
    ratio: str | None = None
    split_cov_type = "nonrobust"
    headline: Mapping[str, str] = {
        "rsquared": "R-squared",
        "rsquared_adj": "Adj. R-squared",
        "sigma": "Residual SD",
        "aic": "AIC",
        "bic": "BIC",
    }
    predictions: Mapping[str, Callable[[Array], Array]] = {
        "mean": np.asarray,
        "linear": np.asarray,
    }

    def read(self, columns: Sequence[Column]) -> Response:
        return Response(columns[0].numbers(self.name))

    def check(self, outcome: Outcome) -> None:
        """Accept any rows: a constant outcome shows when it is standardized."""

    def strata(self, outcome: Outcome) -> Array | None:
        return None

    def null_predictor(self, outcome: Outcome) -> Array:
        return np.full(len(outcome.y), outcome.w @ outcome.y / outcome.w.sum())

    def deviance(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w @ (outcome.y[:, None] - eta) ** 2

    def score(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.w[:, None] * (outcome.y[:, None] - eta)

    def misfit(self, deviance: Array, nobs: int) -> Array:
        return nobs * np.log(np.maximum(deviance, np.finfo(float).tiny))

    def fit(self, Z: Array, outcome: Outcome, covariance: Covariance) -> Fit:
        X, y = with_intercept(Z), outcome.y
        if outcome.weights is not None:
            root = np.sqrt(outcome.weights)
            X, y = X * root[:, None], y * root
        model = OLS(y, X, hasconst=True)
        model.df_resid = df = outcome.nobs - X.shape[1]
        with np.errstate(divide="ignore", invalid="ignore"):
            ols = model.fit(**_covariance_arguments(covariance, outcome))
        params = ols.params
        ssr, floor = float(np.sum((y - X @ params) ** 2)), _EXACT * float(y @ y)
        if ssr < floor:
            # Errors of pure rounding would pass or fail the screen by chance.
            cov = model.normalized_cov_params * floor
            return Fit(params, cov, "nonrobust", floor, df, exact=True)
        if covariance.kind == "nonrobust":
            return Fit(params, model.normalized_cov_params * ssr / df, "nonrobust", ssr, df)
        if covariance.kind in ("HC2", "HC3"):
            _require_no_full_leverage(X, model.pinv_wexog, covariance.kind)
        return Fit(params, ols.cov_params(), covariance.kind, ssr)

    def describe(self, Z: Array, outcome: Outcome, fit: Fit) -> Description:
        n, k = outcome.nobs, Z.shape[1]
        ssr = fit.deviance * outcome.unit**2
        tss = ssr
        if k:
            null = self.null_predictor(outcome)[:, None]
            tss = float(self.deviance(null, outcome)[0]) * outcome.unit**2
        llf, llnull = outcome.log_weight / 2 - n / 2 * (
            np.log(2 * np.pi * np.array([ssr, tss]) / n) + 1
        )
        scale, fvalue = ssr / (n - k - 1), np.nan
        if k and np.isfinite(fit.df):
            fvalue = (tss - ssr) / k / scale
        statistics = {
            "rsquared": 1 - ssr / tss,
            "rsquared_adj": 1 - scale / (tss / (n - 1)),
            "ssr": ssr,
            "deviance": ssr,
            "scale": scale,
            "sigma": np.sqrt(scale),
        }
        if np.isfinite(fit.df):
            statistics |= {"fvalue": fvalue, "f_pvalue": special.fdtrc(k, n - k - 1, fvalue)}
        return Description(statistics | likelihood_statistics(llf, llnull, n, k + 1))

    def residuals(self, eta: Array, outcome: Outcome) -> Array:
        return outcome.y - eta

    def to_statsmodels(
        self, endog: Any, exog: Any, outcome: Outcome, params: Array, covariance: Covariance
    ) -> Any:
        if outcome.offset is not None:
            endog = endog - outcome.offset
        if outcome.weights is None:
            model, results = OLS(endog, exog, hasconst=True), OLSResults
        else:
            model, results = WLS(endog, exog, outcome.weights, hasconst=True), RegressionResults
        # `model.fit()` would take a column in tiny units, or far from zero, for a redundant one.
        # QR is blind to units, so we set what `fit` sets from it.
        q, r = np.linalg.qr(model.wexog)
        model.pinv_wexog = linalg.solve_triangular(r, q.T)
        model.normalized_cov_params = model.pinv_wexog @ model.pinv_wexog.T
        model.wexog_singular_values = np.linalg.svd(r, compute_uv=False)
        model.rank = len(params)
        arguments = _covariance_arguments(covariance, outcome)
        return RegressionResultsWrapper(
            results(model, params, model.normalized_cov_params, **arguments)
        )


def _covariance_arguments(covariance: Covariance, outcome: Outcome) -> dict[str, Any]:
    if covariance.kind != "cluster":
        return {"cov_type": covariance.kind}
    keywords = {"groups": outcome.groups, "use_correction": covariance.use_correction}
    return {"cov_type": "cluster", "cov_kwds": keywords}


def _require_no_full_leverage(X: Array, pseudoinverse: Array, kind: str) -> None:
    if np.einsum("ij,ji->i", X, pseudoinverse).max() > 1 - 1e-10:
        raise ValueError(
            f"cov_type={kind!r} is undefined here: one row has leverage 1, as when a factor level "
            "occurs once. Merge rare levels, or use cov_type='HC1'."
        )
