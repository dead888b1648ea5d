"""Tall data, reduced to the triangular factor of its cross-products.

Least squares depends on the weighted columns `A = [1, X, y]` only through A'A. We keep the upper
triangular R with `R'R = A'A`. It comes from Cholesky's decomposition of A'A where that is accurate,
and otherwise from the slower QR decomposition of A. The factors of separate sets of rows are merged
by the QR decomposition of one stacked on the other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from prosgpv._types import Array
from prosgpv.sample.matrix import Matrix, SparseMatrix

# Cross-products square the condition number. Past this one they keep under nine digits.
_WORST_CONDITION = 1e7
# From this many columns on, dense data is checked for being mostly zeros.
_MANY_COLUMNS = 300


@dataclass(frozen=True)
class Moments:
    """All that least squares needs of some rows.

    `factor` is the R of a QR decomposition of the weighted columns `[1, X, y] - [0, shift]`.
    The shift is near the means, so that columns far from zero lose no digits.
    """

    nobs: int
    shift: Array
    factor: Array
    log_weight: float  # sum(log(weights))

    @property
    def mean(self) -> Array:
        """The weighted means of `[X, y]`."""
        return self.shift + self.factor[0, 1:] / self.factor[0, 0]

    @property
    def total_weight(self) -> float:
        """The sum of the weights."""
        return float(self.factor[0, 0] ** 2)


def reduce_rows(X: Matrix, y: Array, weights: Array | None) -> Moments:
    """Reduce rows by the quickest way that is accurate: sparse products, dense products or QR."""
    n, factor = len(y), None
    # Long chunks multiply faster, but a chunk is a copy and must stay a small share of the data.
    size = min(max(n // 16, 1024), 4096)
    with np.errstate(over="ignore", invalid="ignore"):
        if (values := _if_sparse(X)) is not None:
            shift = np.r_[np.zeros(X.shape[1]), y.mean()]
            factor = _cholesky(_sparse_products(values, y - shift[-1], weights))
        if factor is None:
            shift = _rough_means(X, y)
            products = np.zeros((len(shift) + 1, len(shift) + 1))
            for chunk in _chunks(X, y, weights, shift, size):
                products += chunk.T @ chunk
            factor = _cholesky(products)
        if factor is None:
            factor = np.empty((0, len(shift) + 1))
            for chunk in _chunks(X, y, weights, shift, max(size, 8 * len(shift))):
                factor = _triangle(np.vstack([factor, chunk]))
    return Moments(n, shift, factor, 0.0 if weights is None else float(np.log(weights).sum()))


def merge(parts: Sequence[Moments]) -> Moments:
    """Combine the moments of separate sets of rows."""
    shift = max(parts, key=lambda part: part.nobs).shift
    # A change of shift adds a multiple of the column of ones to each other column.
    moved = [p.factor + np.outer(p.factor[:, 0], np.r_[0, p.shift - shift]) for p in parts]
    nobs, log_weight = sum(p.nobs for p in parts), sum(p.log_weight for p in parts)
    return Moments(nobs, shift, _triangle(np.vstack(moved)), log_weight)


def _rough_means(X: Matrix, y: Array) -> Array:
    """Average the first rows, in a way that is exact for a constant column."""
    first, head = np.empty((1, X.shape[1])), np.empty((min(len(y), 32), X.shape[1]))
    X.fill(first, 0, np.zeros(X.shape[1]))
    X.fill(head, 0, first[0])
    return np.append(first[0] + head.mean(axis=0), y[0] + (y - y[0]).mean())


def _chunks(X: Matrix, y: Array, weights: Array | None, shift: Array, size: int) -> Iterator[Array]:
    """Yield the weighted, shifted `[1, X, y]`, `size` rows at a time, in one reused buffer."""
    buffer = np.empty((min(size, len(y)), len(shift) + 1), order=X.order)
    for start in range(0, len(y), size):
        chunk = buffer[: len(y) - start]
        chunk[:, 0] = 1.0
        X.fill(chunk[:, 1:-1], start, shift[:-1])
        chunk[:, -1] = y[start : start + size] - shift[-1]
        if weights is not None:
            chunk *= np.sqrt(weights[start : start + size, None])
        yield chunk


def _if_sparse(X: Matrix) -> Any:
    """Return X in sparse form if it came so or is mostly zeros, as a factor of many levels is."""
    if isinstance(X, SparseMatrix):
        return X.values
    n, p = X.shape
    if p < _MANY_COLUMNS:
        return None
    # Judge by a few evenly spaced rows.
    some, zero = np.empty((16, p)), np.zeros(p)
    for k in range(len(some)):
        X.fill(some[k : k + 1], k * n // len(some), zero)
    if np.count_nonzero(some) > 0.03 * some.size:
        return None
    from scipy import sparse

    places, values = [], []
    for where, block in X.blocks():
        flat = block.ravel("F")
        at = np.flatnonzero(flat != 0)
        places.append(at + where.start * n)
        values.append(flat[at])
    columns, rows = np.divmod(np.concatenate(places), n)
    return sparse.csc_array((np.concatenate(values), (rows, columns)), shape=X.shape)


def _sparse_products(values: Any, y: Array, weights: Array | None) -> Array:
    from scipy import sparse

    ones = np.ones((len(y), 1))
    rows = sparse.hstack([ones, values, y[:, None]], format="csc")
    weighted = rows if weights is None else rows.multiply(weights[:, None])
    return (rows.T @ weighted).toarray()


def _cholesky(products: Array) -> Array | None:
    """Return the triangular factor, or None if it would be inaccurate."""
    if not np.isfinite(products).all():
        return None
    # Scale the columns to length 1, so that the condition number does not depend on their units.
    norms = np.sqrt(np.diag(products))
    divisor = np.where(norms > 0, norms, 1.0)
    scaled = products / np.outer(divisor, divisor)
    np.fill_diagonal(scaled, 1.0)
    try:
        upper = np.linalg.cholesky(scaled).T
    except np.linalg.LinAlgError:
        return None
    reciprocal_condition, _ = lapack.dpocon(upper, np.abs(scaled).sum(axis=0).max())
    return upper * norms if reciprocal_condition * _WORST_CONDITION > 1 else None


def _triangle(rows: Array) -> Array:
    """Return R of the QR decomposition, made square with rows of zeros."""
    upper = np.zeros((rows.shape[1], rows.shape[1]))
    upper[: len(rows)] = np.linalg.qr(rows, mode="r")
    return upper
