import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose

from prosgpv import sgpv


@pytest.mark.parametrize(
    ("interval", "null", "want"),
    [
        ((2, 3), (-1, 1), 0),
        ((1, 3), (-1, 1), 0),
        ((-0.5, 0.5), (-1, 1), 1),
        ((0.5, 2.5), (-1, 1), 0.25),
        ((-10, 10), (-1, 1), 0.5),
        ((0, 10), (-1, 1), 0.25),
        ((0, inf), (-1, 1), 0.25),
        ((-inf, inf), (-1, 1), 0.5),
        ((2, inf), (-1, 1), 0),
        ((-1, 3), (-inf, 0), 0.25),
        ((-inf, -1), (-inf, 0), 1),
        ((-1, inf), (-inf, 0), 0),
        ((0, 0), (-1, 1), 1),
        ((2, 2), (-1, 1), 0),
        ((-1, 1), (0, 0), 0.5),
        ((1, 2), (0, 0), 0),
        ((nan, 1), (-1, 1), nan),
    ],
)
def test_hand_calculations(interval, null, want):
    got = sgpv(*interval, *null)
    assert isinstance(got, float)
    assert_allclose(got, want)


def test_broadcasts():
    assert_allclose(sgpv([0.5, 2], [2.5, 3], -1, np.array([[1], [3]])), [[0.25, 0], [1, 1]])


@pytest.mark.parametrize("ends", [(1, 0, -1, 1), (0, 1, 1, -1)])
def test_reversed_ends(ends):
    with pytest.raises(ValueError, match="lower end first"):
        sgpv(*ends)
