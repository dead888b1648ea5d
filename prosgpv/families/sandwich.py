"""Robust and clustered covariances (White 1980; Liang and Zeger 1986).

Let V be the model-based covariance, and s_g the gradient of the log-likelihood of cluster g.
Without clusters, each row is one. The cluster's influence on the estimates is `u_g = V s_g`, and

    cov = correction * sum(u_g u_g')

With n observations, k coefficients and G clusters, the correction is statsmodels': n / (n - k) for
HC1, and G / (G - 1) * (n - 1) / (n - k) for clusters. HC2, HC3 (MacKinnon and White 1985) and the
jackknife instead enlarge each residual for its leverage, in `Family.score_rows`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.base import Covariance, Family, Fit, Sandwich
from prosgpv.families.data import Outcome, RegressionData


@dataclass(frozen=True)
class ByCluster:
    """A row of sums for each cluster. Adding two merges the clusters that they have in common."""

    labels: Array
    sums: Array

    @classmethod
    def of(cls, labels: Array, rows: Array) -> "ByCluster":
        """Sum the rows that share a label."""
        distinct, position = np.unique(labels, return_inverse=True)
        sums = np.column_stack([np.bincount(position, column) for column in rows.T])
        return cls(distinct, sums)

    def __add__(self, other: "ByCluster") -> "ByCluster":
        return self.of(np.r_[self.labels, other.labels], np.vstack([self.sums, other.sums]))


def sandwich(family: Family, data: RegressionData, fit: Fit, covariance: Covariance) -> Fit:
    """Return the fit with the sandwich's covariance, and so with normal intervals."""
    kind, n, k = covariance.kind, data.outcome.nobs, len(fit.params)
    if not k:
        groups, empty = data.outcome.groups, Sandwich(np.empty(0), 1.0)
        clusters = len(np.unique(groups)) if kind == "cluster" and groups is not None else None
        return replace(fit, cov_type=kind, model_cov=fit.cov, clusters=clusters, sandwich=empty)
    cov, squared_shares, clusters = data.total(
        partial(_influence, family, fit, kind), _sum_clusters
    )
    correction = n / (n - k) if kind == "HC1" else 1.0
    if kind != "cluster":
        clusters = None
    elif clusters == 1:
        raise EstimationError(
            "cov_kwds['groups'] has one cluster in the rows used, and clustered errors need "
            "several. Check that column, or use cov_type='HC0'."
        )
    elif covariance.use_correction:
        correction = clusters / (clusters - 1) * (n - 1) / (n - k)
    # Satterthwaite's degrees of freedom: m clusters with equal shares of a variance give m.
    effective_df = 1 / np.maximum(squared_shares, 1e-300)
    by_leverage = kind in ("HC2", "HC3", "jackknife")
    return replace(
        fit,
        cov=cov * correction,
        cov_type=kind,
        df=np.inf,
        model_cov=fit.cov,
        clusters=clusters,
        sandwich=Sandwich(effective_df, None if by_leverage else correction),
    )


def _influence(family: Family, fit: Fit, kind: str, X: Array, outcome: Outcome) -> Any:
    """Compute each row's influence, and its share of each coefficient's model-based variance.

    Return the sums of their squares or, with clusters, their sums by cluster. Those cannot be
    squared yet, since a cluster may have rows in other partitions.
    """
    influence = family.score_rows(fit, kind, X, outcome) @ fit.cov
    shares = family.information_rows(fit, X, outcome) @ (fit.cov / np.sqrt(np.diag(fit.cov)))
    np.square(shares, out=shares)
    if (labels := family.sandwich_units(outcome)) is None:
        return influence.T @ influence, np.einsum("ij,ij->j", shares, shares)
    return ByCluster.of(labels, np.hstack([influence, shares]))


def _sum_clusters(found: Any) -> tuple[Array, Array, int | None]:
    """Return sum(u u'), the sums of the squared shares, and the number of clusters."""
    if not isinstance(found, ByCluster):
        return found[0], found[1], None
    influence, shares = np.hsplit(found.sums, 2)
    return influence.T @ influence, np.sum(shares**2, axis=0), len(found.labels)


def with_model_errors(fit: Fit, nobs: int, family: Family) -> Fit:
    """Return a robust fit as it was before it got its sandwich."""
    assert fit.model_cov is not None
    df = nobs - len(fit.params) if family.estimates_dispersion else np.inf
    return replace(fit, cov=fit.model_cov, df=df, model_cov=None, sandwich=None)


def comparable_model_cov(fit: Fit, family: Family, outcome: Outcome) -> Array:
    """Return the model-based covariance at a mean weight of 1, to set beside a sandwich.

    A likelihood takes weights for counts of rows. A sandwich ignores their scale, and so does an
    estimated dispersion.
    """
    return fit.own_cov if family.estimates_dispersion else fit.own_cov * outcome.mean_weight


def as_hc0(covariance: Covariance) -> Covariance:
    """Replace HC1, HC2 and HC3 by HC0, as statsmodels does outside linear models."""
    return replace(covariance, kind="HC0") if covariance.kind.startswith("HC") else covariance
