"""Two-way clusters against sandwich::vcovCL, and the repair of an indefinite covariance."""

import numpy as np
import pytest
from designs import MODELS, R, fit_firms, numbers
from helpers import assert_same, draw, fit, notes
from numpy.testing import assert_allclose

from prosgpv import InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
ROWS = np.arange(300)


def clustered(data, groups, family="gaussian", **options):
    return fit(
        data, family, "x0 + x1 + x2", cov_type="cluster", cov_kwds={"groups": groups}, **options
    )


@pytest.mark.parametrize("model", MODELS)
def test_vcovcl(model):
    results = fit_firms(model, cov_type="cluster", cov_kwds={"groups": ["firm", "year"]})
    assert_allclose(numbers(results), R["two_way"][model], rtol=1e-6, atol=1e-9)
    assert "by 140 and 9 clusters" in notes(results)


def test_the_ways_may_come_in_any_order_and_form(any_family):
    data = draw(any_family).assign(a=ROWS // 6, b=ROWS % 25)
    want = clustered(data, ["a", "b"], any_family, refine=True)
    for groups in (("b", "a"), [data["a"], "b"], data[["a", "b"]], data[["b", "a"]].to_numpy()):
        assert_same(clustered(data, groups, any_family, refine=True), want, 1e-6)


def test_nested_ways_are_the_outer_one():
    data = draw().assign(ward=ROWS // 3, hospital=ROWS // 15)
    assert_same(clustered(data, ["ward", "hospital"]), clustered(data, "hospital"))


def test_an_indefinite_covariance_is_repaired_whatever_the_units():
    data = draw().assign(a=ROWS % 12, b=ROWS // 25)
    options = {"terms": "x0 + C(a) + C(b)", "keep": "x0 + C(a) + C(b)", "cov_type": "cluster"}
    with pytest.warns(InferenceWarning, match="not positive semidefinite"):
        results = fit(data, cov_kwds={"groups": ["a", "b"]}, **options)
    assert np.linalg.eigvalsh(results.cov_params()).min() > -1e-12
    assert (results.bse > 1e-3).all()
    other = fit(data.assign(x0=1e4 * data["x0"] + 7), cov_kwds={"groups": ["b", "a"]}, **options)
    assert_allclose(other.tvalues[1:], results.tvalues[1:], atol=1e-6)


def test_resamples_keep_the_finer_clusters_whole():
    results = clustered(draw().assign(firm=ROWS // 10, year=ROWS % 10), ["year", "firm"])
    assert results.validate(folds=30, repeats=1, progress=False).n_folds == 30


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        (["x3", "x4", "x5"], "has 3 columns"),
        (["x3", "b"], "'b' is not a column"),
        (["x3", "one"], "one cluster"),
    ],
)
def test_bad_groups(groups, words):
    with pytest.raises(ValueError, match=words):
        clustered(draw().assign(one=1), groups)


def test_absorbing_both_groupings_needs_no_repair():
    data = draw("gaussian", 600).assign(a=np.arange(600) // 20, b=np.arange(600) % 20)
    results = clustered(data, ["a", "b"], absorb=["a", "b"])
    assert "semidefinite" not in notes(results)
    # In a balanced panel, taking out one factor's means and then the other's is exact.
    within = data[["y", *results.selected]]
    for way in "ab":
        within = within - within.groupby(data[way]).transform("mean")
    X = within[results.selected]
    scores, bread = X.mul(within["y"] - X @ results.params, axis=0), np.linalg.inv(X.T @ X)
    cov = 0
    for sign, labels in ((1, data["a"]), (1, data["b"]), (-1, data.index)):
        sums = scores.groupby(labels).sum().to_numpy() @ bread
        cov = cov + sign * len(sums) / (len(sums) - 1) * sums.T @ sums
    assert_allclose(results.cov_params(), cov * 599 / (599 - X.shape[1]), rtol=1e-8, atol=1e-14)
