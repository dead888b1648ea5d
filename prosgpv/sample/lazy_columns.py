"""Standardized columns that are never held in memory as a whole."""

from typing import cast

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Family
from prosgpv.families.data import InMemoryData, RegressionData
from prosgpv.sample.matrix import BLOCK_CELLS, SparseMatrix
from prosgpv.sample.sample import FAR_FROM_ZERO, StandardizedRows, StandardizedSample

# Dense columns of up to this many cells are quicker to copy than to standardize at each use.
_COPIED_CELLS = 8 * BLOCK_CELLS


def columns_for_sums(sample: StandardizedSample, columns: Array, family: Family) -> RegressionData:
    """Return many columns to work out a loss on, without a dense copy if that would be large."""
    rows = sample.working
    # A Cox model's sorted risk sets already take as much memory as a copy would.
    large = family.solver.why_no_sum and rows.X.shape[0] * len(columns) > _COPIED_CELLS
    if large or isinstance(rows.X, SparseMatrix):
        lazy = LazyColumns(rows, columns, int(family.has_intercept))
        return InMemoryData(cast(Array, lazy), rows.outcome)
    return sample.data(columns, family)


class LazyColumns:
    """Stands for the array `rows.block(columns, family).X`, whose `first` columns are ones.

    It offers what a family's loss asks of that array: `X @ b`, `b @ X.T`, `v @ X`, a slice of the
    rows, and a slice of the columns.
    """

    __array_ufunc__ = None  # so that NumPy leaves `left @ self` to this class

    def __init__(
        self, rows: StandardizedRows, columns: Array, first: int, transposed: bool = False
    ):
        self.rows, self.columns, self.first, self.transposed = rows, columns, first, transposed
        self.shape = (rows.X.shape[0], first + len(columns))
        self.mean, self.sd = rows.mean[columns], rows.sd[columns]
        # Most columns can be centred after they are multiplied. These would lose digits that way.
        self.far = np.abs(self.mean) > FAR_FROM_ZERO * self.sd

    @property
    def T(self) -> "LazyColumns":
        """The transpose, for products only."""
        return LazyColumns(self.rows, self.columns, self.first, not self.transposed)

    def __getitem__(self, key: slice | tuple[slice, slice]) -> Array:
        rows = self.rows
        if isinstance(key, tuple):
            assert not self.first
            return rows.columns(self.columns[key[1]])[key[0]]
        start, stop, _ = key.indices(self.shape[0])
        centred = np.empty((stop - start, rows.X.shape[1]), order=rows.X.order)
        rows.X.fill(centred, start, rows.mean)
        return np.hstack([np.ones((len(centred), self.first)), centred[:, self.columns] / self.sd])

    def __matmul__(self, params: Array) -> Array:
        return self._predictors(params.T).T

    def __rmatmul__(self, left: Array) -> Array:
        return self._predictors(left) if self.transposed else self._products(left)

    def _products(self, vectors: Array) -> Array:
        """Return `vectors @ X`, for a matrix with a vector in each row."""
        sums = vectors.sum(axis=1, keepdims=True)
        products = self.rows.products(vectors)[:, self.columns]  # which centres only the far ones
        products -= sums * np.where(self.far, 0.0, self.mean / self.sd)
        return np.hstack([sums[:, : self.first], products])

    def _predictors(self, params: Array) -> Array:
        """Return `params @ X.T`: the linear predictor of a row of coefficients, or of several."""
        rows, slopes = self.rows, params[..., self.first :]
        unscaled = np.zeros((*slopes.shape[:-1], rows.X.shape[1]))
        unscaled[..., self.columns] = np.where(self.far, 0.0, slopes / self.sd)
        eta = rows.X.combinations(unscaled)
        eta += (params[..., : self.first].sum(axis=-1) - unscaled @ rows.mean)[..., None]
        for k in np.flatnonzero(self.far):
            eta += slopes[..., k, None] * rows.columns(self.columns[k : k + 1])[:, 0]
        return eta
