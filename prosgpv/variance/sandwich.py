"""Sandwich covariances (White 1980; Liang and Zeger 1986).

Let V be the model-based covariance, the "bread", and s_g the gradient of the log-likelihood of
unit g: a row, a subject or a cluster. The unit's influence on the estimates is `u_g = V s_g`, and

    cov = correction * sum(u_g u_g')
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import Outcome, RegressionData
from prosgpv.variance import hotelling
from prosgpv.variance.base import Variance
from prosgpv.variance.unit_sums import UnitSums


class Sandwich(Variance):
    """HC0. Another estimator overrides some of the methods that come before `apply`."""

    name = "HC0"
    is_robust = True
    has_clusters = False  # whether its units are clusters, whose number a fit reports

    def score_rows(self, family: Family, fit: Fit, X: Array, outcome: Outcome) -> Array:
        """Return each row's term of the gradient. `fit` has the model's own errors."""
        return family.score_rows(fit, X, outcome)

    def partial(self, rows: Array, outcome: Outcome) -> Any:
        """Start sum(u u'), from some rows' u. Answers for separate partitions must be addable."""
        return UnitSums.of(self.units(outcome), rows, cross_products)

    def finish(self, total: Any) -> Array:
        """Return sum(u u'), from the total of `partial`. It must be positive semidefinite."""
        return total.result()

    def detail(self, total: Any) -> Any:
        """Return what else the fit should keep of that total."""
        return None

    def correction(self, family: Family, outcome: Outcome, size: int, units: int) -> float | None:
        """Return the factor for `size` coefficients, or None if residuals were enlarged instead."""
        return 1.0

    tests_are_reported = True  # by `term_tests()`. Otherwise they serve only the selection

    # How a term is tested. `selection/term_tests.py` calls these three in turn.
    needs_own_test = staticmethod(hotelling.needs_own_test)
    quality = staticmethod(hotelling.sandwich_quality)
    test = staticmethod(hotelling.test)

    def apply(self, family: Family, data: RegressionData, fit: Fit) -> Fit:
        """Return the fit with the sandwich's covariance, and so with normal intervals."""
        family, size = family.given(fit.nuisance), len(fit.params)
        if size:
            sums = data.total(partial(self._sums, family, fit), self._finish)
            cov, detail, squared_shares, units = sums
            correction = self.correction(family, data.outcome, size, units)
        else:  # a model with no intercept and no slope, whose rows are in memory
            cov, detail, squared_shares, correction = fit.cov, None, np.empty(0), 1.0
            units = len(np.unique(np.asarray(self.units(data.outcome))))
        if (np.diag(cov) < -1e-8 * np.diag(fit.cov)).any():  # later steps take it for rounding
            raise EstimationError(f"cov_type={self.name!r} gives a negative variance here.")
        cov = cov * (correction or 1.0)
        if family.own_errors_are_a_floor:
            # A level with no events has no residuals, so its sandwich would claim great precision.
            cov[fit.diverged, fit.diverged] += fit.cov[fit.diverged, fit.diverged]
        # Satterthwaite's degrees of freedom: m units with equal shares of a variance give m.
        made = SandwichFit(self, 1 / np.maximum(squared_shares, 1e-300), correction, detail)
        robust = replace(fit, cov=cov, cov_type=self.name, df=np.inf, model_cov=fit.cov)
        return replace(robust, clusters=units if self.has_clusters else None, sandwich=made)

    def _sums(self, family: Family, fit: Fit, X: Array, outcome: Outcome) -> Any:
        """Sum the rows' influence, and their shares of each coefficient's model-based variance."""
        influence = self.score_rows(family, fit, X, outcome) @ fit.cov
        shares = family.information_rows(fit, X, outcome) @ (fit.cov / np.sqrt(np.diag(fit.cov)))
        np.square(shares, out=shares)
        return self.partial(influence, outcome), UnitSums.of(self.units(outcome), shares, _squares)

    def _finish(self, found: Any) -> tuple[Array, Any, Array, int]:
        influence, shares = found
        units = 0 if shares.labels is None else len(shares.labels)
        return self.finish(influence), self.detail(influence), shares.result(), units


@dataclass(frozen=True)
class SandwichFit:
    """`Fit.sandwich`: the estimator that made a fit's covariance, and the `correction` it applied.

    `effective_df` is, for each coefficient, about how many units its robust variance rests on.
    """

    variance: Sandwich
    effective_df: Array
    correction: float | None
    detail: Any = None  # whatever else only that estimator reads
    unseen: Array | None = None  # marks those that it knows to rest on a single cluster


def cross_products(rows: Array) -> Array:
    """Return sum(u u') over the rows u."""
    return rows.T @ rows


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->j", rows, rows)
