"""The quadratic approximation's exchanges, against a least-squares fit of every model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from prosgpv.sample.quadratic import QuadraticLoss


@pytest.mark.parametrize("intercept", [0, 1])
@pytest.mark.parametrize("aliased", [None, 2, 7], ids=["independent", "in the model", "outside"])
def test_exchanges(intercept, aliased):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(40, 10)) + rng.normal(size=(40, 1)), rng.normal(size=40)
    if aliased:
        X[:, aliased] = X[:, 0] - X[:, 4]
    whole = np.hstack([np.ones((40, intercept)), X])
    params = rng.normal(size=whole.shape[1])
    residuals = y - whole @ params
    loss = QuadraticLoss(
        np.arange(10), params, residuals @ residuals, residuals @ whole, whole.T @ whole
    )

    def rss(columns):
        Z = np.hstack([whole[:, :intercept], X[:, columns]])
        return np.sum((y - Z @ np.linalg.lstsq(Z, y, rcond=None)[0]) ** 2)

    model = np.arange(5)
    removals = [np.array(own) for own in ([0], [1, 2], [3])]
    additions = [np.array(own) for own in ([5], [7], [6, 7, 8], [8, 9])]
    losses, gains = loss.exchanges(model, removals, additions)
    bases = [model, *(np.setdiff1d(model, own) for own in removals)]
    assert_allclose(losses, [rss(base) - rss(model) for base in bases[1:]], atol=1e-7)
    want = [[rss(base) - rss(np.r_[base, own]) for own in additions] for base in bases]
    assert_allclose(gains, want, atol=1e-7)
