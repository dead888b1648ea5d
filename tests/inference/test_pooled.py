"""Imputed copies. Their agreement with R's mice is in test_r_designs.py."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, draw, fit, holed_copies, notes, with_factor
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"select": "joint"},
        {"cov_type": "HC0"},
        {"weights": np.linspace(0.5, 2, 300)},
        {"stage": 1},
    ],
)
def test_identical_copies_are_one_table(family, options):
    data, terms = with_factor(family), ". - x2 + bs(x2, df=4)"
    got, want = fit([data] * 3, family, terms, **options), fit(data, family, terms, **options)
    assert_same(got, want, 1e-6)
    assert got.lambda_ == pytest.approx(want.lambda_)


def test_rubins_rules_by_hand():
    copies = holed_copies(draw(), ["x0", "x3"])
    results, fits = fit(copies), [smf.ols("y ~ x0 + x1", copy).fit() for copy in copies]
    estimates = np.array([one.params for one in fits])
    variance = np.mean([one.bse**2 for one in fits], axis=0) + 1.2 * estimates.var(axis=0, ddof=1)
    assert_allclose(results.params, estimates.mean(axis=0))
    assert_allclose(results.bse, np.sqrt(variance))
    assert results.nobs == 300


def test_the_order_of_the_copies_does_not_matter(family):
    copies = holed_copies(with_factor(family), ["x2", "g"])
    assert_same(fit(copies[::-1], family), fit(copies, family), 1e-6)


def test_levels_and_centres_are_shared():
    copies = holed_copies(draw().assign(g=np.resize(list("ab"), 300)), ["x0"])
    copies[1]["g"] = copies[1]["g"].astype("category").cat.reorder_categories(["b", "a"])
    results = fit(copies, terms="center(x0) + g", keep="g")
    centre = np.mean([copy["x0"].mean() for copy in copies])
    assert_allclose(results.predict({"x0": [centre], "g": ["a"]}), results.params["Intercept"])


def test_results(family):
    copies = holed_copies(with_factor(family), ["x2", "g"])
    results = pickle.loads(pickle.dumps(fit(copies, family, refine=True)))
    assert "5 imputed copies" in notes(results)
    assert results.fmi.between(0, 1).all()
    assert np.isfinite(results.get_prediction(copies[0]).summary_frame()).all(axis=None)
    assert results.plot_path().lines
    assert results.stability(3, progress=False).columns["x0"] == 1
    with pytest.raises(AttributeError, match="no pooled meaning"):
        _ = results.aic
    with pytest.raises(ValueError, match="no pooled meaning"):
        _ = results.resid


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[1:], "300 and 299 rows"),
        (lambda data: data.drop(columns="x3"), "only one has the columns 'x3'"),
        (lambda data: data[::-1], "another index"),
        (lambda data: data.assign(x2=data["x2"].shift()), "'x2' is missing in other rows"),
        (lambda data: data.assign(x2="a"), "'x2' holds numbers in one only"),
    ],
)
def test_copies_that_differ(change, message):
    with pytest.raises(ValueError, match=f"data\\[2\\] differ.*{message}"):
        fit([draw(), draw(), change(draw())])


def test_one_table_has_no_fmi():
    with pytest.raises(AttributeError, match="needs a fit to imputed copies"):
        _ = fit(draw()).fmi
