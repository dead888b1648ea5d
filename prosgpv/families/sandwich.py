"""Robust and clustered covariances, from each row's influence on the estimates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Covariance, Fit
from prosgpv.families.data import Data, Outcome

# Each row's score, and its cluster if rows are clustered.
Scores = Callable[[Array, Outcome], tuple[Array, Array | None]]


@dataclass(frozen=True)
class _ByCluster:
    """Sums within clusters, which may reach over several partitions."""

    labels: Array
    sums: Array

    @classmethod
    def of(cls, labels: Array, rows: Array) -> "_ByCluster":
        distinct, position = np.unique(labels, return_inverse=True)
        sums = np.zeros((len(distinct), rows.shape[1]))
        np.add.at(sums, position, rows)
        return cls(distinct, sums)

    def __add__(self, other: "_ByCluster") -> "_ByCluster":
        return self.of(np.r_[self.labels, other.labels], np.vstack([self.sums, other.sums]))


def _influence(scores: Scores, bread: Array, X: Array, outcome: Outcome) -> Any:
    rows, labels = scores(X, outcome)
    half = rows @ bread
    return half.T @ half if labels is None else _ByCluster.of(labels, half)


def _square(found: Any) -> tuple[Array, int | None]:
    if isinstance(found, _ByCluster):
        return found.sums.T @ found.sums, len(found.labels)
    return found, None


def sandwich(data: Data, fit: Fit, bread: Array, scores: Scores, covariance: Covariance) -> Fit:
    """Return the fit with the sandwich's covariance, and so with normal intervals."""
    cov, clusters = data.total(partial(_influence, scores, bread), _square)
    if covariance.kind != "cluster":
        clusters = None
    elif clusters == 1:
        raise ValueError("cov_kwds['groups'] has one cluster in the rows used; it needs several.")
    elif covariance.use_correction:
        n, k = data.outcome.nobs, len(cov)
        cov *= clusters / (clusters - 1) * (n - 1) / (n - k)
    kind = covariance.kind
    return replace(fit, cov=cov, cov_type=kind, df=np.inf, model_cov=fit.cov, clusters=clusters)


def as_hc0(covariance: Covariance) -> Covariance:
    """Make no difference between HC0 and HC1 to HC3, as statsmodels outside linear models."""
    return replace(covariance, kind="HC0") if covariance.kind.startswith("HC") else covariance
