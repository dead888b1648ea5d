"""Standardized columns that are never held in memory as a whole."""

import numpy as np

from prosgpv._types import Array
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.sample import FAR_FROM_ZERO, StandardizedRows


class LazyColumns:
    """Standardized columns that are worked out at each use, to save a copy of them.

    It has an array's slices, rows and left products. A left factor of the
    columns themselves must have rows that sum to zero.
    """

    __array_ufunc__ = None  # so that NumPy leaves `left @ self` to this class

    def __init__(self, rows: StandardizedRows, columns: Array, transposed: bool = False):
        self.rows, self.columns, self.transposed = rows, columns, transposed
        self.shape = (rows.X.shape[0], len(columns))

    @property
    def T(self) -> "LazyColumns":
        """The transpose, for products only."""
        return LazyColumns(self.rows, self.columns, not self.transposed)

    def __getitem__(self, key: Array | slice | tuple[slice, slice]) -> Array:
        rows = self.rows
        if isinstance(key, tuple):
            return rows.columns(self.columns[key[1]])[key[0]]
        X = rows.X.take(np.arange(*key.indices(self.shape[0])) if isinstance(key, slice) else key)
        X.fill(some := np.empty(X.shape, order=X.order), 0, rows.mean)
        return some[:, self.columns] / rows.sd[self.columns]

    def __rmatmul__(self, left: Array) -> Array:
        rows, columns = self.rows, self.columns
        if not self.transposed:
            return rows.products(left)[:, columns]
        X, mean, sd = rows.X, rows.mean[columns], rows.sd[columns]
        assert isinstance(X, DenseMatrix)
        far, scaled = np.abs(mean) > FAR_FROM_ZERO * sd, np.zeros((*left.shape[:-1], X.shape[1]))
        scaled[..., columns] = left / sd * ~far
        product = X.combinations(scaled)
        product -= (scaled @ rows.mean)[..., None]
        for k in np.flatnonzero(far):
            product += left[..., k, None] * rows.columns(columns[k : k + 1])[:, 0]
        return product
