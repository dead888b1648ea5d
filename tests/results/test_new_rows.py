"""A prediction is right or refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import draw, fit, with_factor
from numpy.testing import assert_allclose

from prosgpv import ProSGPV, prosgpv

YEARS = draw().assign(year=np.repeat(np.arange(2018, 2023), 60), g=np.repeat(list("abc"), 100))
YEARS["y"] += YEARS["year"] - 2018
ON_OTHER_ROWS = [
    "I(year - year.min())",
    "I(year / year.max())",
    "I(year - np.min(year))",
    "I(year > np.median(year))",
    "I(year.rank())",
    "I(year.cumsum())",
    "I(g.astype('category').cat.codes)",
    "I(pd.factorize(g)[0])",
    "pd.qcut(x0, 3, labels=False)",
]


@pytest.mark.parametrize("term", ON_OTHER_ROWS)
def test_a_term_that_depends_on_other_rows(term):
    results = fit(YEARS, terms=term, keep=term)
    assert_allclose(results.predict(YEARS), results.fittedvalues)
    for new in (YEARS[-60:], YEARS[:1]):
        with pytest.raises(ValueError, match="depends on other rows"):
            results.predict(new)
    with pytest.raises(ValueError, match="depends on other rows"):
        fit(dd.from_pandas(YEARS, 5), terms=term)


@pytest.mark.parametrize("term", ["I(year.isin([2019, 2022]))", "I(g.str.upper())", "I(year % 2)"])
def test_code_that_goes_row_by_row_is_not_refused(term):
    results = fit(YEARS, terms=term, keep=term)
    assert_allclose(results.predict(YEARS[-7:]), results.fittedvalues[-7:])


def test_a_column_of_another_type():
    data = draw().assign(stage=np.resize(["1", "2", "3a"], 300))
    results = fit(data, terms="I(stage == '2')", keep="I(stage == '2')")
    with pytest.raises(ValueError, match="'stage' held text at the fit, and now holds numbers"):
        results.predict({"stage": [2]})


def test_other_categories_than_at_the_fit():
    data = with_factor().astype({"g": pd.CategoricalDtype(list("abc"), ordered=True)})
    results = fit(data, terms="I(g > 'a') + x0")
    new = data[:9].astype({"g": object}).astype({"g": pd.CategoricalDtype(list("cba"), True)})
    assert len(results.selected) == 2
    assert_allclose(results.predict(new), results.fittedvalues[:9])


def test_a_fit_on_an_array_given_a_frame():
    X = draw()
    results = ProSGPV(X.pop("y").to_numpy(), X.to_numpy()).fit()
    with pytest.raises(ValueError, match="to_numpy"):
        results.predict(X)
    assert_allclose(results.predict(X.set_axis(list("abcdef"), axis=1)), results.fittedvalues)


@pytest.mark.parametrize(("column", "value"), [("g", "only here"), ("x0", -9.0), ("x0", np.inf)])
def test_the_training_frame_is_always_predicted(family, column, value):
    data = with_factor(family)
    data.loc[0, column], data.loc[0, "x5"] = value, np.nan
    results = fit(data, family, "np.log(x0 + 5) + g + x5")
    predicted = results.predict(data)
    assert np.isnan(predicted[0])
    assert_allclose(predicted[1:], results.fittedvalues)


def with_offsets(family):
    rng = np.random.RandomState(1)
    return draw(family).assign(**{name: rng.uniform(1, 1.2, 300) for name in ("a", "b", "o", "e")})


@pytest.mark.parametrize("in_formula", [[], ["a"], ["a", "b"]])
@pytest.mark.parametrize("offset", [None, "name", "array"])
@pytest.mark.parametrize("exposure", [None, "name", "array"])
@pytest.mark.sampled
def test_every_offset_counts(in_formula, offset, exposure):
    data = with_offsets("poisson")
    given = {"offset": (offset, "o"), "exposure": (exposure, "e")}
    names = {role: name for role, (form, name) in given.items() if form}
    arrays = {role: data[name] for role, (form, name) in given.items() if form == "array"}
    terms = " + ".join(["x0 + x1", *(f"offset(log({name}))" for name in in_formula)])
    results = fit(data, "poisson", terms, keep=["x0", "x1"], **names | arrays)
    total = np.log(data[in_formula]).sum(axis=1) + bool(offset) * data["o"]
    total += bool(exposure) * np.log(data["e"])
    want = smf.poisson("y ~ x0 + x1", data, offset=total).fit(disp=0).predict()
    assert_allclose(results.predict(data, **arrays), want, rtol=1e-6)
    assert_allclose(results.get_prediction(data, **names).predicted_mean, want, rtol=1e-6)
    assert_allclose(results.predict(dd.from_pandas(data, 3), **names).compute(), want, rtol=1e-6)


def test_a_given_offset_leaves_the_formulas_in_place(family):
    data = with_offsets(family)
    results = fit(data, family, "x0 + x1 + offset(a)", offset="o")
    zero, own = (results.predict(data.assign(a=a), offset=0, which="linear") for a in (0, data.a))
    assert_allclose(own - zero, data["a"])
    assert_allclose(results.predict(data, which="linear") - own, data["o"])
    with pytest.raises(ValueError, match="lacks 'a'"):
        results.predict(data.drop(columns="a"), offset=0)


def test_both_offsets_in_survival_curves():
    data = with_offsets("cox")
    both = fit(data, "cox", "x0 + x1 + offset(a)", offset=data["o"])
    total = fit(data, "cox", "x0 + x1 + offset(a + o)")
    got = both.predict_survival(data, [0.5], offset=data["o"])
    assert_allclose(got, total.predict_survival(data, [0.5]))


def test_an_array_of_offsets_is_not_recycled_over_partitions():
    data = with_offsets("gaussian")
    results = fit(data, terms="x0 + x1", offset=data["o"])
    with pytest.raises(TypeError, match="offset must be the name of a column or one number"):
        results.predict(dd.from_pandas(data, 3), offset=np.ones(100))


SCORES = {"a": 1.0, "b": 2.0, "c": 4.0}


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("term", ["g", "C(g, Sum)", "x2:g", "g.map(SCORES)", "g.str.upper()"])
@pytest.mark.sampled
def test_an_unseen_level_can_give_nan(family, term, dtype):
    data, outcome = with_factor(family), "Surv(time, status)" if family == "cox" else "y"
    formula = f"{outcome} ~ x0 + {term}"
    results = prosgpv(formula, data.astype({"g": dtype}), family=family, keep=term)
    new = data[:8].assign(g=["a", "z", "b", None, "c", "y", "z", "a"]).astype({"g": dtype})
    known = new["g"].isin(SCORES)
    with pytest.raises(ValueError, match="unseen='nan'|undefined"):
        results.predict(new)
    want = results.predict(new[known]).reindex(new.index)
    assert_allclose(results.predict(new, unseen="nan"), want)
    assert_allclose(results.get_prediction(new, unseen="nan").predicted_mean, want)
    assert_allclose(results.predict(dd.from_pandas(new, 3), unseen="nan").compute(), want)


def test_an_unseen_stratum_can_give_nan():
    data = with_factor("cox").assign(h=lambda d: np.where(d["g"] == "a", "u", "v"))
    results = fit(data, "cox", "x0 + strata(g, h)")
    new = pd.DataFrame({"x0": 0.0, "g": ["a", "z", "a"], "h": ["u", "u", "v"]})
    curves = results.predict_survival(new, [0.2], unseen="nan")
    assert curves[0.2].isna().tolist() == [False, True, True]
    assert_allclose(curves[:1], results.predict_survival(new[:1], [0.2]))
    assert len(results.plot_survival(new, unseen="nan").lines) == 3


def test_unseen_excuses_only_levels():
    results = fit(draw(), terms="log(x0 + 9)")
    with pytest.raises(ValueError, match="undefined"):
        results.predict({"x0": [-10.0]}, unseen="nan")
    with pytest.raises(ValueError, match="unseen='drop' is not known"):
        results.predict(unseen="drop")
