"""What the table, the notes and `formula` say is true of the model that was fitted."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import draw, fit, notes, partitioned, real, with_factor
from numpy.testing import assert_allclose

from prosgpv import ProSGPVWarning, prosgpv


@pytest.mark.parametrize("select", ["columns", "terms", "joint"])
def test_an_aliased_level_has_no_estimate(family, select):
    data = with_factor(family)
    data["arm"] = np.where(data["g"] == "c", "none", np.resize(["full", "part"], 300))
    with pytest.warns(ProSGPVWarning, match="aliased"):
        results = fit(data, family, "x0 + arm + g", keep=["arm", "g"], select=select)
    rows = results.table().query("term == 'g'").set_index("level")
    assert rows["reference"].tolist() == [True, False, False]
    assert rows["estimate"].isna().tolist() == [False, False, True]  # R gives NA
    assert "taken together" not in notes(results)
    assert "cannot be estimated" in [text.get_text() for text in results.plot_forest().texts]
    assert "cannot be estimated" in results._repr_html_()


@pytest.mark.parametrize("contrast", ["[[0, 0], [1, 0], [1, 1]]", "Diff", "Helmert", "Sum"])
def test_a_contrast_is_not_labelled_as_a_level(contrast):
    levels = fit(with_factor(), terms=f"C(g, {contrast})", select="joint").table()["level"]
    assert levels.str.startswith("contrast").all()


@pytest.mark.parametrize("levels", [pd.date_range("2020", periods=3), [0.1, 0.25, 1e22]])
def test_levels_that_are_not_text(levels):
    data = with_factor()
    data["g"] = pd.Series(levels)[data["g"].map({"a": 0, "b": 1, "c": 2})].to_numpy()
    means = data.groupby("g")["y"].mean()
    assert_allclose(
        fit(data, terms="C(g)", select="joint").table()["estimate"], means - means.iloc[0]
    )


def test_a_level_with_its_own_slope_is_not_called_merged():
    data = draw(n=900).assign(g=np.resize(list("abcd"), 900))
    data["y"] += 2 * (data["g"] == "d") + 2 * data["x2"] * (data["g"] == "c")
    results = fit(data, terms="x0 + x1 + x2 * g")
    rows = results.table().query("term == 'g'")
    assert rows["reference"].tolist() == [True, True, False, False]
    assert "compared with 'a', 'b' taken together" in notes(results)
    assert "no main effect" in results._repr_html_()


def test_the_summary_accounts_for_every_merged_factor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(list("abc"), (900, 13))).add_prefix("g")
    results = fit(data.assign(y=(data == "c").sum(axis=1) + rng.normal(size=900) / 2))
    assert all(f"'{name}'" in notes(results) for name in data)


def test_a_part_of_a_spline_is_noted():
    formula = "Surv(rfstime, status) ~ bs(nodes, df=4) + pgr + hormon"
    results = prosgpv(formula, real("survival", "gbsg"))
    count = sum("nodes" in name for name in results.selected)
    assert f"nodes (spline) ({count} of 4)" in notes(results)
    assert "Only some" not in notes(prosgpv(formula, real("survival", "gbsg"), select="terms"))


@pytest.mark.parametrize("dask", [False, True])
@pytest.mark.parametrize("terms", ["k * sex", "x0 * k", "x0 * flag", "g", "bs(x0, df=5)"])
def test_formula_gives_the_same_model_or_warns(terms, dask):
    rng = np.random.default_rng(0)
    data = with_factor(n=400).assign(k=rng.choice(["a", "b"], 400), sex=rng.choice(["F", "M"], 400))
    data["flag"] = data["k"] == "b"
    effect = {
        "k * sex": data["flag"] & (data["sex"] == "M"),
        "g": data["g"] == "c",
        "bs(x0, df=5)": np.maximum(data["x0"], 0) ** 2,
    }.get(terms, data["x0"] * data["flag"])
    data["y"] = 1.5 * effect + rng.normal(size=400)
    given = partitioned(data, [0, 150, 400]) if dask and "bs" not in terms else data
    results = fit(given, terms=terms)
    with pytest.warns(ProSGPVWarning, match="`formula` gives another model"):
        assert len(smf.ols(results.formula, data).fit().params) > len(results.params)
    whole = fit(given, terms=terms, select="terms")
    assert_allclose(smf.ols(whole.formula, data).fit().fittedvalues, whole.predict(data))


@pytest.mark.filterwarnings("ignore:'g' has '' as a level")
def test_the_forest_names_the_levels_when_the_reference_is_blank():
    data = with_factor().replace({"g": {"a": ""}})
    labels = [tick.get_text() for tick in fit(data).plot_forest().get_yticklabels()]
    assert [label.split(" (n")[0] for label in labels] == ["x0", "g", "(blank)", "b", "c"]


def test_nested_levels_are_not_said_to_be_compared_with_the_reference():
    data = draw().assign(sub=np.resize(["a1", "a2", "b1", "b2"], 300))
    data["g"] = data["sub"].str[0]
    note = r"'g\[T.b\]', 'sub\[T.b1\]' also hold the effect.*not comparisons with the reference"
    with pytest.warns(ProSGPVWarning, match=note):
        results = fit(data, terms="g + sub", keep="g + sub")
    assert "'g (b)', 'sub (b1)' also hold the effect" in results.table().attrs["note"]
    assert any("also hold" in text.get_text() for text in results.plot_forest().texts)


def test_the_forest_has_one_row_for_merged_levels():
    data = draw(n=900).assign(g=np.resize(list("abcdef"), 900))
    data["y"] += 2 * (data["g"] == "f")
    labels = [tick.get_text() for tick in fit(data).plot_forest(max_rows=4).get_yticklabels()]
    assert labels[-2:] == ["a, b, c, d, e (n = 750)", "f (n = 150)"]


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_the_footnote_names_a_term_that_cannot_be_tested():
    options = {"keep": "C(ptl)", "cov_type": "cluster", "cov_kwds": {"groups": "ftv"}}
    res = prosgpv("bwt ~ ui + C(ptl)", real("MASS", "birthwt"), **options)
    assert np.isnan(res.term_tests()["pvalue"]["C(ptl)"])
    assert "'ptl' rest on few" in res.table().attrs["note"]
