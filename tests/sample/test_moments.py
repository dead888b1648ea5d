"""However rows are held, they reduce to the same cross-products."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from prosgpv.families.data import Outcome
from prosgpv.sample.lazy_columns import LazyColumns
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.moments import merge, reduce_rows
from prosgpv.sample.sample import StandardizedRows

RNG = np.random.RandomState(0)


def centred_products(moments):
    return moments.factor[1:, 1:].T @ moments.factor[1:, 1:]


@pytest.mark.parametrize("level", [0, 1e6])
@pytest.mark.parametrize("rows", [None, np.arange(0, 4000, 2)])
def test_a_long_factor(level, rows):
    indicators = np.eye(320)[np.arange(4000) // 2 % 320][:, 1:]
    numbers, y, w = level + RNG.standard_normal((4000, 2)), RNG.rand(4000), RNG.rand(4000)
    at = slice(None) if rows is None else rows
    moments = reduce_rows(DenseMatrix([numbers, indicators], rows), y[at], w[at])
    want = np.cov(np.c_[numbers, indicators, y][at].T, aweights=w[at], ddof=0) * w[at].sum()
    assert_allclose(centred_products(moments), want, atol=1e-7)


def test_parts_merge():
    X, y = 1e6 + RNG.standard_normal((90, 3)).cumsum(axis=0), RNG.rand(90)
    parts = [
        reduce_rows(DenseMatrix([X[a:b]]), y[a:b], None) for a, b in ((0, 1), (1, 50), (50, 90))
    ]
    assert_allclose(centred_products(merge(parts)), 89 * np.cov(np.c_[X, y].T), rtol=1e-8)


def test_uncopied_columns_multiply_as_their_copy():
    X, columns = RNG.standard_normal((50, 20)) + np.eye(1, 20, 3) * 1e9, np.arange(2, 18)
    rows = StandardizedRows(DenseMatrix([X]), Outcome(X[:, 0], 50), X.mean(axis=0), X.std(axis=0))
    Z, lazy = rows.columns(columns), LazyColumns(rows, columns, first=0)
    slopes, centred = RNG.standard_normal((16, 3)), np.diff(np.eye(50)[:4], axis=0)
    assert_allclose(slopes.T @ lazy.T, slopes.T @ Z.T)
    assert_allclose(lazy[5:90], Z[5:90])
    assert_allclose(lazy[:, 2:7], Z[:, 2:7])
    assert_allclose(LazyColumns(rows, columns, first=1)[5:90], np.c_[np.ones(50), Z][5:90])
    assert_allclose(slopes[:, 0] @ lazy.T, Z @ slopes[:, 0])
    assert_allclose(centred @ lazy, centred @ Z)
