"""The design matrix, read in blocks from where it lies, so that big data is never copied whole."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from prosgpv._types import Array

# Data of up to this many cells is small enough to copy, and larger data is read in such blocks.
BLOCK_CELLS = 2**17


@lru_cache(maxsize=4)
def probe(length: int) -> Array:
    """Return a fixed irregular vector, whose products with columns tell the columns apart."""
    return np.random.default_rng(0).random(length) - 0.5


class Matrix(ABC):
    """A matrix of floats that can hand out parts of itself."""

    shape: tuple[int, int]
    order: Any = "F"

    @abstractmethod
    def columns(self, which: Array) -> Array:
        """Return a dense copy of some columns."""

    @abstractmethod
    def take(self, rows: Array) -> "Matrix":
        """Return the matrix of some rows."""

    @abstractmethod
    def products(self, vectors: Array) -> Array:
        """Return `vectors @ X`, for a matrix with a vector in each row."""

    @abstractmethod
    def combinations(self, slopes: Array) -> Array:
        """Return `slopes @ X.T`."""

    @abstractmethod
    def fill(self, out: Array, start: int, shift: Array) -> None:
        """Write the rows from `start` on, less `shift`, into `out`."""

    def blocks(self, which: Array | None = None) -> Iterator[tuple[Any, Array]]:
        """Yield the positions and dense values of a few columns at a time.

        The values are copies only if `which` is given.
        """
        which = np.arange(self.shape[1]) if which is None else which
        step = max(1, BLOCK_CELLS // max(self.shape[0], 1))
        for start in range(0, len(which), step):
            yield which[start : start + step], self.columns(which[start : start + step])

    @cached_property
    def checksum(self) -> Array:
        """A number for each column, not finite if the column has a NaN or an infinity."""
        return self._checksum()

    def has_changed(self) -> bool:
        """Tell whether the caller's data has been written to since `checksum` was read."""
        return not np.allclose(self._checksum(), self.checksum, rtol=1e-9, atol=0)

    def _checksum(self) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return self.products(probe(self.shape[0])[None, :])[0]


class DenseMatrix(Matrix):
    """Arrays side by side, optionally cut down to some rows.

    `owner` holds a shallow copy of any frame that the arrays are views of. While it lives, pandas'
    copy-on-write keeps the caller's edits away from them.
    """

    def __init__(self, pieces: Sequence[Array], rows: Array | None = None, owner: Any = None):
        self.pieces, self.rows, self.owner = pieces, rows, owner
        self.starts = list(accumulate((piece.shape[1] for piece in pieces), initial=0))
        self.shape = (len(pieces[0] if rows is None else rows), self.starts[-1])
        widest = max(pieces, key=np.size)
        self.order = "C" if widest.shape[1] > 1 and widest.strides[0] > widest.strides[1] else "F"

    def columns(self, which: Array) -> Array:
        if len(self.pieces) == 1 and self.rows is None:
            return np.asfortranarray(self.pieces[0][:, which], dtype=float)
        out = np.empty((self.shape[0], len(which)), order="F")
        home = np.searchsorted(self.starts, which, side="right") - 1
        for k in np.unique(home):
            here = home == k
            piece, own = self.pieces[k], which[here] - self.starts[k]
            out[:, here] = piece[:, own] if self.rows is None else piece.T[np.ix_(own, self.rows)].T
        return out

    def copy(self) -> "DenseMatrix":
        """Return the same values in memory of their own."""
        values = np.hstack(self.pieces, dtype=float)
        return DenseMatrix([values if self.rows is None else values[self.rows]])

    def take(self, rows: Array) -> "DenseMatrix":
        return DenseMatrix(self.pieces, rows if self.rows is None else self.rows[rows], self.owner)

    def blocks(self, which: Array | None = None) -> Iterator[tuple[Any, Array]]:
        if which is not None:
            yield from super().blocks(which)
            return
        step = max(1, BLOCK_CELLS // max(self.shape[0], 1))
        for piece, first in zip(self.pieces, self.starts, strict=False):
            for start in range(0, piece.shape[1], step):
                values = piece[:, start : start + step]
                values = values if self.rows is None else values[self.rows]
                where = slice(first + start, first + start + values.shape[1])
                yield where, np.asarray(values, dtype=float)

    def products(self, vectors: Array) -> Array:
        out = np.empty((len(vectors), self.shape[1]))
        if self.rows is None and all(piece.dtype == float for piece in self.pieces):
            for piece, first in zip(self.pieces, self.starts, strict=False):
                np.matmul(vectors, piece, out=out[:, first : first + piece.shape[1]])
        else:
            for where, values in self.blocks():
                out[:, where] = vectors @ values
        return out

    def combinations(self, slopes: Array) -> Array:
        total = np.zeros((*slopes.shape[:-1], len(self.pieces[0])))
        with np.errstate(invalid="ignore"):  # rows that are not ours may hold anything
            for piece, first in zip(self.pieces, self.starts, strict=False):
                total += slopes[..., first : first + piece.shape[1]] @ piece.T
        return total if self.rows is None else total[..., self.rows]

    def fill(self, out: Array, start: int, shift: Array) -> None:
        span = slice(start, start + len(out))
        rows = span if self.rows is None else self.rows[span]
        for piece, first in zip(self.pieces, self.starts, strict=False):
            where = slice(first, first + piece.shape[1])
            np.subtract(piece[rows], shift[where], out=out[:, where])


class SparseMatrix(Matrix):
    """A SciPy sparse matrix of floats, by columns."""

    def __init__(self, values: Any):
        self.values, self.shape = values, values.shape

    @cached_property
    def _by_rows(self) -> Any:
        return self.values.tocsr()

    def columns(self, which: Array) -> Array:
        return self.values[:, which].toarray(order="F")

    def take(self, rows: Array) -> "SparseMatrix":
        return SparseMatrix(self.values[rows].tocsc())

    def products(self, vectors: Array) -> Array:
        return vectors @ self.values

    def combinations(self, slopes: Array) -> Array:
        return np.ascontiguousarray(slopes @ self.values.T)

    def fill(self, out: Array, start: int, shift: Array) -> None:
        np.subtract(self._by_rows[start : start + len(out)].toarray(), shift, out=out)
