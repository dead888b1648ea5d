"""CR2: bias-reduced clustered errors (Bell and McCaffrey 2002), as R's `clubSandwich`.

Residuals are smaller than errors, most of all in a cluster that has much leverage. CR2 multiplies
each cluster's residuals by a matrix that makes the sandwich unbiased under a working model of
independent rows. Its tests take their degrees of freedom from that model too: Satterthwaite's for
a coefficient, and those of an approximate Hotelling test for a term (Pustejovsky and Tipton 2018).

Everything here is scaled by the root of the rows' information, so that the fit is least squares on
the columns X, with the hat matrix P and residuals e. The working model gives those rows the
variances phi: 1 in a GLM, and in a linear model the weights, which clubSandwich takes for sampling
weights. Cluster j's influence on the estimates is then `T_j' e_j`, where

    T_j = S (S C_j S)^(-1/2) sqrt(phi) X_j inv(X'X),    C = (I - P) diag(phi) (I - P)

and the diagonal matrix S returns to the outcome's scale, on which clubSandwich takes the root.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array
from prosgpv.families.base import Family, Fit
from prosgpv.families.data import InMemoryData, Outcome, RegressionData
from prosgpv.families.fixed_effects import FixedEffects, is_nested
from prosgpv.families.newton import square_root
from prosgpv.families.parts import SIGMA
from prosgpv.variance import hotelling
from prosgpv.variance.clustered import SECOND_WAY, Clustered
from prosgpv.variance.sandwich import SandwichFit
from prosgpv.variance.unit_sums import UnitSums, distinct_units

# A GLM's cluster of more rows than this has its root taken in a subspace, of polynomials in log S
# up to this degree.
_DENSE_ROWS, _DEGREE = 400, 10
_CELLS_AT_ONCE = 2**22
_TOO_SMALL = 1.5  # a contrast's variance over its sandwich's expected value, which is 1 as a rule
_MOST_INDICATORS, _MOST_ROWS = 500, 2000  # the limits beside absorbed effects


class BiasReduced(Clustered):
    """CR2, for linear models and GLMs."""

    name = "CR2"
    has_own_df = df_by_coefficient = True
    refuses = {  # noqa: RUF012
        "Dask": "it needs each cluster's rows together. Use 'cluster', or call .compute().",
        "selective": (
            "selective intervals have a small-sample correction of their own, so use "
            "cov_type='cluster' with them."
        ),
    }

    @classmethod
    def read(cls, cov_kwds: Mapping[str, Any]) -> dict[str, Any]:
        if SECOND_WAY in (roles := super().read(cov_kwds)):
            raise ValueError("cov_type='CR2' takes one column of groups. For two, use 'cluster'.")
        if "use_correction" in cov_kwds:
            raise ValueError("cov_type='CR2' is itself the correction. Leave out use_correction.")
        return roles

    def fitted(self, family: Family) -> Family:
        if family.kind.is_survival or family.kind.ordered_classes:
            raise ValueError(
                f"cov_type='CR2' corrects residuals by their hat matrix, and a {family.name} "
                "model has none. Use cov_type='cluster', and take p-values from term_tests()."
            )
        return family

    def apply(self, family: Family, data: RegressionData, fit: Fit) -> Fit:
        assert isinstance(data, InMemoryData)
        family, X, outcome = family.given(fit.nuisance), data.X, data.outcome
        distinct, cluster = distinct_units(np.asarray(outcome.groups))
        self.correction(family, outcome, 0, len(distinct))  # which refuses a single cluster
        cov, adjusted = fit.cov, None
        if len(fit.params):
            cov, adjusted = _covariance(family, fit, X, outcome, cluster)
        found = [adjusted.quality(row[None]) for row in np.eye(len(cov))] if adjusted else []
        dfs, is_seen = np.reshape(found, (-1, 2)).T
        robust = replace(fit, cov=cov, cov_type=self.name, model_cov=fit.cov, df=len(distinct) - 1)
        made = SandwichFit(self, dfs, None, adjusted, unseen=is_seen == 0)
        return replace(robust, clusters=len(distinct), sandwich=made)

    @staticmethod
    def needs_own_test(fit: Fit, hypothesis: Array) -> bool:
        return True

    @staticmethod
    def quality(family: Family, data: RegressionData, fit: Fit, hypotheses: list[Array]) -> Array:
        found = [fit.sandwich.detail.quality(one) for one in hypotheses]
        return np.array([[df, float(is_seen)] for df, is_seen in found]).reshape(-1, 2)

    test = staticmethod(hotelling.plain_test)


@dataclass(frozen=True)
class _Adjusted:
    """The rows of T, and an orthonormal `basis` U of the columns that span several clusters.

    Columns within one cluster, the indicators of absorbed groups, have been taken out of T.
    """

    T: Array
    basis: Array
    phi: Array
    cluster: Array
    gram: Array  # U' diag(phi) U
    cov: Array  # of the estimates, under the working model

    def quality(self, hypothesis: Array) -> tuple[float, bool]:
        """Return eta, at which a Wishart matrix has the same total variance as the sandwich.

        Also tell whether the residuals see the contrasts' variance. They do not if one cluster
        alone fixes a contrast, as the only treated one does.

        Under the working model, the clusters' influences on the contrasts s and t have the
        covariances `diag(d_st) + L_s K L_t'`, a matrix with a row and a column for each cluster.
        """
        from scipy import sparse

        q, r, t = len(hypothesis), len(self.gram), self.T @ hypothesis.T
        size = np.abs(t).max(axis=0).clip(1e-300)
        t, hypothesis = t / size, hypothesis / size[:, None]
        members = sparse.csr_array((np.ones(len(t)), (self.cluster, np.arange(len(t)))))
        L = np.array(
            [np.hstack([members.multiply(v) @ self.basis for v in (u, u * self.phi)]) for u in t.T]
        )
        K = np.block([[self.gram, -np.eye(r)], [-np.eye(r), np.zeros((r, r))]])
        d = np.array([members.multiply(u * self.phi) @ t for u in t.T]).transpose(0, 2, 1)
        low_rank = np.einsum("sgi,tgi->stg", L @ K, L)  # the diagonals of L_s K L_t'

        # Rescale the contrasts so that the sandwich's expected value is the identity.
        expected = np.sum(d + low_rank, axis=2)
        if np.linalg.eigvalsh(expected)[0] <= 1e-9 * np.trace(d.sum(axis=2)):
            return 1.0, False  # they hold nothing of it, as of a cluster's own effect
        whiten = np.linalg.inv(square_root(expected))
        true = whiten @ hypothesis @ self.cov @ hypothesis.T @ whiten.T
        is_seen = bool(np.linalg.eigvalsh(true)[-1] < _TOO_SMALL)
        L = np.tensordot(whiten, L, 1)
        d, low_rank = (np.einsum("as,bt,stg->abg", whiten, whiten, x) for x in (d, low_rank))

        def on_the_diagonal(x: Array) -> float:
            return np.sum(np.trace(x) ** 2) + np.sum(x * x.transpose(1, 0, 2))

        total = on_the_diagonal(d + low_rank) - on_the_diagonal(low_rank)
        for s in range(q):
            products = L[s].T @ L  # L_s' L_t, for every t
            total += np.sum(K @ products * (products @ K + products.transpose(0, 2, 1) @ K))
        return float(max(q * (q + 1) / total, 1.0)), is_seen


def _covariance(
    family: Family, fit: Fit, X: Array, outcome: Outcome, cluster: Array
) -> tuple[Array, _Adjusted]:
    eta = outcome.shift(X @ fit.params)
    information = np.maximum(family.row_information(eta, outcome), 1e-200)
    root = np.sqrt(information)
    residuals = family.score(eta[:, None], outcome)[:, 0] / root
    if family.scale is SIGMA:
        phi = outcome.w / outcome.w.mean()
        S = 1 / np.sqrt(phi)
    else:  # S is the outcome's variance
        phi, S = np.ones(len(X)), (family.mean_slope(eta, outcome) / root) ** 2
        S = (S / np.median(S)).clip(1e-6, 1e6)

    X = family.information_rows(fit, X, outcome)
    bread = X @ fit.cov / np.sqrt(family.scale.dispersion(fit, fit.df))
    basis, groups = _basis(X, information, outcome, cluster)
    gram, T = basis.T @ (phi[:, None] * basis), np.empty(X.shape)
    # With equal variances, the indicators within a cluster make no difference to T.
    matter = groups is not None and np.ptp(phi) + np.ptp(S) > 0
    for rows in _equal_sizes(cluster, basis.shape[1]):
        U, own = basis[rows], gram
        if matter and groups is not None:
            U, own = _with_indicators(U, gram, groups.codes[0][rows], root[rows], phi[rows])
        T[rows] = _adjust(bread[rows], U, own, phi[rows], S[rows])
    if groups is not None:
        T = root[:, None] * groups.within(T / root[:, None])
    influence = UnitSums.of(cluster, T * residuals[:, None], np.asarray).result()
    working = bread.T @ (phi[:, None] * bread)
    return influence.T @ influence, _Adjusted(T, basis, phi, cluster, gram, working)


def _basis(
    X: Array, information: Array, outcome: Outcome, cluster: Array
) -> tuple[Array, FixedEffects | None]:
    """Return U, and the absorbed factor with the most levels of any that lie within the clusters.

    U is orthogonal to that factor's indicators, and holds those of every other absorbed one.
    """
    if outcome.absorbed is None:
        return np.linalg.qr(X)[0], None
    factors = sorted((distinct_units(codes)[1] for codes in outcome.absorbed.T), key=np.max)
    nested = [k for k, codes in enumerate(factors) if is_nested(codes, cluster)]
    groups = FixedEffects(factors.pop(nested[-1])[:, None], information) if nested else None
    if (count := sum(codes.max() + 1 for codes in factors)) > _MOST_INDICATORS:
        raise EstimationError(
            f"cov_type='CR2' needs an indicator for each of the {count:,} absorbed levels that are "
            f"not nested in the clusters, and takes up to {_MOST_INDICATORS}. Use 'cluster'."
        )
    root = np.sqrt(information)[:, None]
    columns = np.hstack([X / root, *(np.eye(codes.max() + 1)[codes] for codes in factors)])
    lengths = np.linalg.norm(root * columns, axis=0)
    columns = root * (columns if groups is None else groups.within(columns)) / lengths
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > 1e-9], groups


def _with_indicators(
    U: Array, gram: Array, codes: Array, root: Array, phi: Array
) -> tuple[Array, Array]:
    """Add to each cluster's basis, and to its `gram`, the indicators of the groups within it."""
    if codes.shape[1] > _MOST_ROWS:
        raise EstimationError(
            f"With weights or counts, and absorbed groups within the clusters, cov_type='CR2' "
            f"takes clusters of up to {_MOST_ROWS:,} rows, and one has {codes.shape[1]:,}. Use "
            "'cluster'."
        )
    local = np.array([np.unique(own, return_inverse=True)[1] for own in codes])
    indicators = np.eye(local.max() + 1)[local] * root[..., None]
    indicators /= np.linalg.norm(indicators, axis=1, keepdims=True).clip(1e-300)
    both = np.concatenate([U, indicators], axis=2)
    products = _flip(both) @ (phi[..., None] * both)
    products[:, : len(gram), : len(gram)] = gram  # only those columns reach other clusters
    return both, products


def _equal_sizes(cluster: Array, width: int) -> Iterator[Array]:
    """Yield the rows of some clusters of one size, as a matrix with a cluster in each row."""
    sizes, order = np.bincount(cluster), np.argsort(cluster, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[starts[sizes == size][:, None] + np.arange(size)]
        step = max(_CELLS_AT_ONCE // (size * max(min(size, _DENSE_ROWS), width)), 1)
        yield from np.split(rows, np.arange(step, len(rows), step))


def _adjust(bread: Array, U: Array, gram: Array, phi: Array, S: Array) -> Array:
    """Return T for several clusters of one size. The first axis is the cluster's.

    `S C S` is a diagonal matrix plus one of low rank, so a large cluster needs only the subspace
    that those two reach from the columns. In a linear model that diagonal is the identity.
    """
    size, diagonal = S.shape[1], S**2 * phi
    A, B = S[..., None] * U, (S * phi)[..., None] * U
    right, Q = np.sqrt(phi)[..., None] * bread, None
    if np.ptp(diagonal, axis=1).max() <= 1e-12 * diagonal.max():
        spanning = [A, B, right]
    else:
        position = np.log(diagonal) - np.log(diagonal).mean(axis=1, keepdims=True)
        position /= np.abs(position).max(axis=1, keepdims=True).clip(1e-300)
        degrees = np.cos(np.arange(_DEGREE + 1)[:, None, None] * np.arccos(position))  # Chebyshev's
        spanning = [] if size <= _DENSE_ROWS else [own[..., None] * U for own in degrees]
        spanning += [A, right] if spanning else []
    if 0 < sum(part.shape[2] for part in spanning) < size:
        Q = np.linalg.qr(np.concatenate(spanning, axis=2))[0]
        A, B, right = (_flip(Q) @ part for part in (A, B, right))
        middle = _flip(Q) @ (diagonal[..., None] * Q)
    else:
        middle = diagonal[..., None] * np.eye(size)
    values, vectors = np.linalg.eigh(middle - A @ _flip(B) - B @ _flip(A) + A @ gram @ _flip(A))
    # A direction in which the fit leaves no residual has no inverse, and is left out.
    is_real = values > 1e-10 * np.sum(vectors * (middle @ vectors), axis=1)
    inverse_roots = is_real / np.sqrt(np.where(is_real, values, 1))
    found = vectors @ (inverse_roots[..., None] * (_flip(vectors) @ right))
    return S[..., None] * (found if Q is None else Q @ found)


def _flip(matrices: Array) -> Array:
    """Transpose each cluster's matrix."""
    return matrices.transpose(0, 2, 1)
