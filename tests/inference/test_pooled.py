"""Imputed copies. Their agreement with R's mice is in test_r_designs.py."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, draw, fit, holed_copies, notes, with_factor
from numpy.testing import assert_allclose

from prosgpv import ProSGPVWarning, prosgpv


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


def test_results(any_family):
    family = any_family
    copies = holed_copies(with_factor(family), ["x2", "g"])
    results = pickle.loads(pickle.dumps(fit(copies, family, refine=True)))
    assert "5 imputed copies" in notes(results)
    assert results.fmi.between(0, 1).all()
    if family == "ordinal":
        own = [fit(copy, family, keep=results.selected, null_bound=99) for copy in copies]
        assert_allclose(results.thresholds, np.mean([one.thresholds for one in own], axis=0))
    else:
        assert np.isfinite(results.get_prediction(copies[0]).summary_frame()).all(axis=None)
    assert results.plot_path().lines
    assert results.stability(3, progress=False).columns["x0"] == 1
    with pytest.raises(AttributeError, match="imputed copies has no"):
        _ = results.aic
    with pytest.raises(ValueError, match="needs a single data set"):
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


def pooled_by_statsmodels(formula, copies):
    return pd.concat([smf.ols(formula, copy).fit().params for copy in copies], axis=1).mean(axis=1)


def share_of_total(x):
    return x / np.sum(x.to_numpy())


@pytest.mark.parametrize("column", ["x0", "x1"])  # imputed, and not
@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x.rank())",
        "I(x.cumsum())",
        "center(x.rank())",
        "bs(x.rank(), df=4, lower_bound=0, upper_bound=300)",
        "C(pd.qcut(x, 3, labels=False))",
        "pd.qcut(x, 3, labels=['low', 'mid', 'high'])",
        "share_of_total(x + 9)",
        "x2:I(x > x.median())",
    ],
)
def test_a_term_that_depends_on_other_rows_is_computed_within_each_copy(term, column):
    copies = [copy.assign(x=copy[column]) for copy in holed_copies(draw(), ["x0"])]
    for copy in copies:
        copy.loc[:4, "y"] = np.nan
    got = prosgpv(f"y ~ {term}", copies, keep=term).params
    want = pooled_by_statsmodels(f"y ~ {term}", [copy.dropna() for copy in copies])
    assert_allclose(got, want, rtol=1e-7)


def test_an_outcome_and_strata_that_depend_on_other_rows():
    copies = holed_copies(draw(), ["y"])
    formula = "center(y.rank()) ~ x0 + x1"
    assert_allclose(prosgpv(formula, copies).params, pooled_by_statsmodels(formula, copies))
    copies = holed_copies(draw("cox"), ["x2"])
    got = fit(copies, "cox", "x0 + x1 + strata(x2.rank() > 100)")
    fits = [
        smf.phreg("time ~ x0 + x1", c, c["status"], strata=c["x2"].rank() > 100, ties="efron").fit()
        for c in copies
    ]
    assert_allclose(got.params, np.mean([one.params for one in fits], axis=0), rtol=1e-6)


def test_classes_whose_labels_differ_between_copies():
    with pytest.raises(ValueError, match="depends on other rows.*labels=False"):
        fit(holed_copies(draw(), ["x0"]), terms="pd.qcut(x0, 3)")


def with_a_rare_level(order, lacking):
    """Four copies, of which all but one have the level "r" in two of the first five rows."""
    copies = [with_factor() for _ in range(4)]
    for k, copy in enumerate(copies):
        copy.loc[[k, k + 1], "g"] = "a" if k == lacking else "r"
    return [copy.astype({"g": pd.CategoricalDtype(list(order))}) for copy in copies]


@pytest.mark.parametrize("order", ["abcr", "rabc", "crba"])
@pytest.mark.parametrize("lacking", [0, 2])
@pytest.mark.parametrize(
    ("terms", "options"),
    [("x0 + g", {"keep": "g"}), ("x0 + g", {"select": "joint"}), ("x0 * g", {"keep": "x0 * g"})],
)
def test_a_level_that_one_copy_lacks(order, lacking, terms, options):
    copies = with_a_rare_level(order, lacking)
    rare = np.any([copy["g"] == "r" for copy in copies], axis=0)
    with pytest.warns(ProSGPVWarning, match=f"Dropped the {rare.sum()} of 300 rows.*'g = r'"):
        results = fit(copies, terms=terms, **options)
    others = [copy[~rare].astype({"g": str}) for copy in copies]
    want = [smf.ols(f"y ~ {terms}", copy).fit().predict(others[0]) for copy in others]
    assert results.nobs == 300 - rare.sum()
    assert_allclose(results.predict(copies[0])[~rare], np.mean(want, axis=0))


@pytest.mark.parametrize("order", ["abc", "cba"])
def test_a_cell_that_one_copy_lacks(order):
    data = with_factor().astype({"g": pd.CategoricalDtype(list(order))})
    data["h"] = (data["x2"] > 0) & (data["g"] != "c")
    row = data.index[data["g"] == "c"][0]
    copies = [data, data.assign(h=data["h"] | (data.index == row))]
    with pytest.warns(ProSGPVWarning) as caught:
        results = fit(copies, terms="g * h", keep="g * h")
    assert "'g = c with h = True'" in " ".join(str(warning.message) for warning in caught)
    others = data.drop(row)
    means = others.groupby(["g", "h"], observed=True)["y"].transform("mean")
    assert_allclose(results.predict(others), means)


@pytest.mark.parametrize("order", ["ab", "ba"])
@pytest.mark.parametrize("terms", ["x0 + x1 + g", "x1 + x0 * g"])
def test_a_factor_that_is_constant_in_one_copy(order, terms):
    data, kind = draw(), pd.CategoricalDtype(list(order))
    labels = [np.where(data.index < count, "b", "a") for count in (3, 0)]
    with pytest.warns(ProSGPVWarning, match="constant in an imputed copy.*'g"):
        results = fit([data.assign(g=pd.Series(g, dtype=kind)) for g in labels], terms=terms)
    assert_allclose(results.params.sort_index(), smf.ols("y ~ x0 + x1", data).fit().params)


def test_too_many_rows_with_a_level_that_one_copy_lacks():
    data = with_factor()
    with pytest.raises(ValueError, match="Cannot pool.*'g = c', 'g = d'.*too many"):
        fit([data, data.assign(g=data["g"].replace("c", "d"))])
