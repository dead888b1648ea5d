"""Logistic regression, refitted with Jeffreys' prior (Firth) to stay finite under separation."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.families.base import Column, Description, Fit, Outcome, Response, with_intercept
from prosgpv.families.glm import CanonicalGLM
from prosgpv.families.newton import Evaluation, invert


class Binomial(CanonicalGLM):
    """An outcome with two classes. The methods are those of `Family`."""

    name = "binomial"
    title = "logistic regression (Firth)"
    glmnet_routine = "lognet"
    statsmodels_family = "Binomial"
    ratio: str | None = "odds ratio"
    split_cov_type = "nonrobust"
    headline: Mapping[str, str] = {
        "deviance": "Deviance",
        "null_deviance": "Null deviance",
        "llf": "Log-likelihood",
        "aic": "AIC",
        "bic": "BIC",
    }
    predictions: Mapping[str, Callable[[Array], Array]] = {
        "mean": special.expit,
        "linear": np.asarray,
    }
    # The curvature in `objective` is approximate, so convergence is linear under separation.
    max_steps = 2000

    def read(self, columns: Sequence[Column]) -> Response:
        given, levels = columns[0].values, columns[0].levels
        values = np.unique(given).tolist()
        if len(values) > 2:
            labels = [f"{v:g}" if levels is None else str(levels[v]) for v in values]
            raise ValueError(
                f"it has {len(values)} classes ({listing(labels, 5)}), and family='binomial' "
                "needs exactly two. Merge classes, or compare one with the rest: I(y == value)."
            )
        event = values[-1] if levels is None else levels[values[-1]]
        return Response((given == values[-1]).astype(float), event=event)

    def check(self, outcome: Outcome) -> None:
        if np.ptp(outcome.y) == 0:
            raise ValueError(
                "it has only one class in the rows used; family='binomial' needs rows of both."
            )

    def strata(self, outcome: Outcome) -> Array | None:
        return outcome.y

    def variance(self, eta: Array) -> Array:
        tail = np.exp(-np.abs(eta))
        return tail / (1 + tail) ** 2

    def kernel(self, eta: Array, y: Array) -> Array:
        return y * eta - np.maximum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))

    def saturated(self, outcome: Outcome) -> tuple[float, float]:
        return 0.0, 0.0

    def start(self, outcome: Outcome) -> float:
        level = special.logit(np.average(outcome.y, weights=outcome.weights))
        return float(level - (0 if outcome.offset is None else outcome.offset.mean()))

    def describe(self, Z: Array, outcome: Outcome, fit: Fit) -> Description:
        description = super().describe(Z, outcome, fit)
        if fit.cov_type == "nonrobust":
            return description
        information = self.likelihood(with_intercept(Z), outcome, fit.params)[2]
        expected = np.diag(invert(information)) * outcome.w.mean()
        if (np.diag(fit.cov) > expected / 9).all():
            return description
        caution = (
            "Some robust standard errors are under a third of the model's own. Near separation "
            "the residuals vanish, and robust errors with them; use cov_type='nonrobust'."
        )
        return Description(description.statistics, (caution,))

    def objective(self, X: Array, outcome: Outcome, params: Array) -> Evaluation:
        kernel, score, information = self.likelihood(X, outcome, params)
        eta = outcome.shift(X @ params)
        hat = self.leverage(X, eta, outcome, invert(information))
        # The prior acts like `hat / 2` more successes and as many more failures in each row.
        return (
            kernel + np.linalg.slogdet(information)[1] / 2,
            score + (hat * (0.5 - self.mean(eta))) @ X,
            information + (X.T * (hat * self.variance(eta))) @ X,
        )
