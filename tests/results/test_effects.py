"""`effect()`, and the rows of the table that rest on it."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, Reads, draw, fit, holed_copies, partitioned, real, with_factor
from numpy.testing import assert_allclose

from prosgpv import ProSGPV, ProSGPVWarning, load, prosgpv

R = json.loads((FIXTURES / "oracle_effects.json").read_text())
NUMBERS = ["estimate", "lower", "upper", "pvalue"]
SPLINE = "cr(age, knots=[45, 55], lower_bound=30, upper_bound=70, constraints='center')"
TERMS = f"{SPLINE} * hormon + log(nodes) * factor(grade)"


@pytest.fixture
def family(any_family):
    return any_family


def on_link_scale(table):
    values = table[NUMBERS].to_numpy(copy=True)
    if "ratio" in table.attrs["estimate"]:
        values[:, :3] = np.log(values[:, :3])
    return values


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("case", ["cox", "robust_cox", "linear"])
def test_effects_are_those_of_rms(case, saved, tmp_path):
    outcome = "size" if case == "linear" else "Surv(rfstime, status)"
    options = {"keep": TERMS, "cov_type": "HC0" if "robust" in case else "nonrobust"}
    results = prosgpv(f"{outcome} ~ {TERMS}", real("survival", "gbsg"), **options)
    if saved:
        results.save(tmp_path / "fit", remove_data=True)
        results = load(tmp_path / "fit")
    got = {
        "age": results.effect("age", [35, 60, 75], reference=50, at={"hormon": 1}),
        "quartiles": results.effect("age"),
        "hormon": results.effect("hormon", by="age"),
        "grade": results.effect("grade", 3, reference=2),
        "nodes": results.effect("nodes", by="grade"),
    }
    for name, want in R[case].items():
        assert_allclose(on_link_scale(got[name]), want, rtol=1e-5, atol=1e-9, err_msg=name)
    assert list(got["hormon"].columns) == ["value", "reference", "age", *NUMBERS]
    assert got["grade"].attrs["at"] == {"nodes": 3}
    assert "holds at nodes = 3 (its median)" in got["grade"].attrs["note"]
    assert "hormon = 0 (its commonest level)" in got["quartiles"].attrs["note"]

    table = results.table()
    assert not table["level"].str.contains("basis").any()
    assert table["level"][table["term"] == "age (spline)"].item() == (
        "61 vs 46 (quartiles), at hormon = 0"
    )
    spline = on_link_scale(table)[table["term"] == "age (spline)"]
    assert_allclose(spline, R[case]["quartiles"], rtol=1e-5)


def test_a_pooled_effect_follows_rubins_rules():
    data, row = real("MASS", "birthwt"), np.arange(1, 190)
    shifts = ((row % 3 == 0) * (row * k % 41 - 20) for k in range(1, 5))
    copies = [data.assign(lwt=data["lwt"] + shift) for shift in shifts]
    results = prosgpv("bwt ~ C(race) * lwt", copies, keep="C(race) * lwt")
    got = results.effect("race", 3, reference=2, at={"lwt": 150})
    assert_allclose(got[NUMBERS].iloc[0], R["pooled"], rtol=1e-7)


@pytest.mark.parametrize("terms", ["x0 + I(x0**2)", "bs(x0, df=4) * g", "x0 * x2 + I(x0 > 0)"])
@pytest.mark.filterwarnings("ignore:The robust standard errors")
def test_an_effect_is_a_difference_of_predictions(family, terms):
    results = fit(with_factor(family), family, terms, keep=terms)
    at = {name: value for name, value in {"g": "c", "x2": 0.7}.items() if name in terms}
    linear = results.predict(pd.DataFrame({"x0": [-1, 0.5, 1.5]} | at), which="linear")
    got = on_link_scale(results.effect("x0", [0.5, 1.5], reference=-1, at=at))
    assert_allclose(got[:, 0], linear[1:] - linear[0])


@pytest.mark.parametrize("inference", ["naive", "split", "selective"])
def test_one_coefficient_has_its_own_interval(family, inference):
    results = fit(draw(family, slopes=(0.8, -0.4)), family, inference=inference)
    got = results.effect("x0", -2, reference=1, alpha=0.1)
    lower, upper = -3 * results.conf_int(0.1).loc["x0"][::-1]
    want = [-3 * results.params["x0"], lower, upper, results.pvalues["x0"]]
    assert_allclose(on_link_scale(got)[0], want)
    assert got.attrs["note"] == results.table().attrs["note"]


def test_a_contrast_of_several_coefficients_is_not_called_selective():
    results = fit(with_factor(), select="joint", inference="selective")
    assert "they allow for the selection" in results.effect("g").attrs["note"]
    assert "take the selection as given" in results.effect("g", "c", reference="b").attrs["note"]
    curved = fit(draw(), terms="bs(x0, df=4) + x1", select="joint", inference="selective")
    assert "such as a spline's, take it as given" in curved.table().attrs["note"]


@pytest.mark.parametrize("term", ["g", "C(g, Sum)", "C(g, Poly)", "relevel(g, 'b')"])
def test_the_coding_of_a_factor_does_not_matter(term):
    data = with_factor()
    results, means = fit(data, terms=term, keep=term), data.groupby("g")["y"].mean()
    got = results.effect("g")
    assert set(got["reference"]) == {"b" if "relevel" in term else "a"}
    assert_allclose(got["estimate"], means[got["value"]] - means[got["reference"][0]])


@pytest.mark.parametrize(
    "values",
    [
        [False, True],
        [0, 1],
        pd.Categorical(["u", "v"]),
        pd.to_datetime(["2020-01-01", "2021-06-01"]),
        pd.to_datetime(["2020-01-01", "2021-06-01"]).date,
        pd.cut([1, 5], [0, 3, 6]),
        np.array([0.1, 0.2], "f4"),
        [2**60, 2**60 + 1],
    ],
)
def test_levels_of_any_type(values):
    data = draw()
    high = (data["x1"] > 0).astype(int)
    data["g"] = pd.Series(values).take(high).reset_index(drop=True)
    results = pickle.loads(pickle.dumps(fit(data, terms="C(g)")))
    assert_allclose(results.effect("g")["estimate"], data["y"].groupby(high).mean().diff()[1])


def test_merged_and_aliased_levels():
    data = draw(n=900).assign(g=np.resize(list("abc"), 900))
    data["y"] += 2 * (data["g"] == "c")
    merged = fit(data).effect("g").iloc[0]
    assert (merged["estimate"], np.isnan(merged["lower"])) == (0, True)
    data["arm"] = np.where(data["g"] == "c", "none", np.resize(["full", "part"], 900))
    with pytest.warns(ProSGPVWarning, match="aliased"):
        results = fit(data, terms="arm + g", keep="arm + g")
    assert results.effect("g")["estimate"].isna().tolist() == [False, True]
    assert results.effect("arm")["estimate"].isna().tolist() == [True, False]  # none is nested


def test_an_empty_cell_has_no_estimate():
    terms = "C(cyl) * C(gear)"
    data = real("datasets", "mtcars")
    with pytest.warns(ProSGPVWarning, match="Left out"):
        results = pickle.loads(pickle.dumps(prosgpv(f"mpg ~ {terms}", data, keep=terms)))
    got, means = results.effect("gear", by="cyl"), data.groupby(["cyl", "gear"])["mpg"].mean()
    want = means.unstack()[[4, 5]].sub(means.unstack()[3], axis=0)
    assert_allclose(got["estimate"], want.to_numpy().ravel(), atol=1e-12)
    assert got["estimate"].isna().sum() == 1
    assert "the data cannot make" in got.attrs["note"]


def test_strata_are_not_compared():
    results = fit(with_factor("cox"), "cox", "x0 + x0:g + strata(g)", keep="x0:g")
    assert results.effect("x0", by="g")["estimate"].nunique() == 3
    with pytest.raises(ValueError, match="no comparison between strata"):
        results.effect("g")


@pytest.mark.filterwarnings("ignore:Left out", "ignore:Screening dropped")
def test_notes_on_what_may_mislead():
    data = draw()
    whole = fit(data, terms="cr(x0, df=4)", keep="cr(x0, df=4)")  # one column is aliased
    assert whole.table().attrs["note"] == "Intervals and p-values take the selection as given."
    assert np.isfinite(whole.effect("x0")[NUMBERS]).all(axis=None)
    assert "This extrapolates" in whole.effect("x0", 9).attrs["note"]
    square = fit(data, terms="x0 + I(x0**2)", keep="x0 + I(x0**2)")
    assert square.table(per="iqr").equals(square.table())
    assert "'x0' is in several terms" in square.table().attrs["note"]
    hinge = fit(data.assign(y=(data["x0"] - 1).clip(0) + data["x2"] / 9), terms="bs(x0, df=8)")
    assert "Only some columns of 'x0 (spline)'" in hinge.table().attrs["note"]


def test_subgroups_with_no_interaction_say_so():
    got = fit(with_factor()).effect("x0", by="g")
    assert got["estimate"].nunique() == 1
    assert "no interaction of 'x0' with 'g'" in got.attrs["note"]


@pytest.mark.filterwarnings("ignore:The rows of cbind are overdispersed")
@pytest.mark.exhaustive
def test_the_way_a_study_is_stored_does_not_matter():
    terms = "bs(x0, df=4, knots=[0], lower_bound=-9, upper_bound=9) + x2 * g"
    data = with_factor("binomial").round(1)
    data["k"] = 1 + np.arange(300) % 3
    single = data.loc[data.index.repeat(data["k"])].sample(frac=1, random_state=0)
    want = fit(single, "binomial", terms, keep=terms)
    assert_allclose(want.effect("x0").iloc[0, :2], np.quantile(single["x0"], [0.75, 0.25]))
    grouped = f"cbind(k * y, k - k * y) ~ {terms}"
    for given in (data, partitioned(data, [0, 7, 120, 300])):
        got = prosgpv(grouped, given, keep=terms)
        pd.testing.assert_frame_equal(got.table(per="sd"), want.table(per="sd"), rtol=1e-5)
        pd.testing.assert_frame_equal(got.effect("g"), want.effect("g"), rtol=1e-5)


def test_dask_is_read_once_for_quartiles_and_only_when_needed():
    reads, data = Reads(), draw(n=150_000, p=2)
    results = fit(partitioned(data, [0, 70_000, 150_000], reads.append))
    reads.clear()
    results.table()
    assert not reads
    for loaded in (results, pickle.loads(pickle.dumps(results))):
        got = loaded.effect("x0")[["reference", "value"]].iloc[0]
        assert_allclose(got, np.quantile(data["x0"], [0.25, 0.75]), atol=1e-4)
    assert sorted(reads) == [0, 1]


def test_a_boolean_keeps_its_values():
    got = fit(draw().assign(x0=lambda d: d["x0"] > 0)).effect("x0")
    assert got["value"].dtype == got["reference"].dtype == bool


def test_arrays():
    data = draw()
    results = ProSGPV(data.pop("y").to_numpy(), data.to_numpy()).fit()
    assert_allclose(results.effect("x1", 2, reference=0)["estimate"], 2 * results.params["x1"])


def test_results_of_an_earlier_release_need_the_values():
    results = load(FIXTURES / "0.2.0" / "gaussian-no-data.prosgpv")
    assert_allclose(results.effect("x0", 1, reference=0)["estimate"], results.params["x0"])
    doubled = results.table(per={"x0": 2}).set_index("term")["estimate"]
    assert_allclose(doubled["x0"], 2 * results.params["x0"])
    with pytest.raises(ValueError, match="earlier release. Give values and reference"):
        results.effect("x0")


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("x3", {}, "'x3' was not selected.*keep="),
        ("x00", {}, "not a predictor of this model. Did you mean 'x0'"),
        ("g[T.b]", {}, "is a term.*Give 'g'"),
        ("g", {"values": "z"}, "has the level 'z'"),
        ("x0", {"values": [1, np.nan]}, "none missing"),
        ("x0", {"values": "high"}, "'x0' holds numbers, so give it a number"),
        ("x0", {"reference": [0, 1]}, "reference has 2 values"),
        ("x0", {"by": "x3"}, "by has 'x3', which is in no selected term"),
        ("x0", {"at": {"G": "a"}}, "at has 'G', which is not a predictor"),
        ("x0", {"at": {"x0": 1}}, "whose effect this is"),
        ("x0", {"at": {"g": ["a", "b"]}}, "add by='g'"),
        ("x0", {"alpha": 95}, "alpha"),
    ],
)
def test_bad_input(variable, options, message):
    results = fit(with_factor(), terms="x0 * g + x3", keep="x0 * g")
    with pytest.raises(ValueError, match=message):
        results.effect(variable, **options)


@pytest.mark.filterwarnings("ignore:The robust standard errors")
def test_plots_draw_the_effects(family):
    terms = "cr(x0, df=3, constraints='center') * g"
    results = fit(with_factor(family), family, terms, keep=terms)
    ax = results.plot_effect("x0", reference=0, by="g")
    ax.figure.canvas.draw()
    x, y = ax.lines[2].get_data()
    assert_allclose(y, results.effect("x0", x, reference=0, at={"g": "c"})["estimate"])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["g = a", "g = b", "g = c"]
    assert ax.get_yscale() == ("linear" if family == "gaussian" else "log")
    points = [line.get_xdata()[0] for line in results.plot_effect("g").lines[2:]]
    assert_allclose(points, results.effect("g")["estimate"])


# The table


def test_units(family):
    data = with_factor(family).assign(flag=lambda d: (d["x3"] > 0) * 1)
    terms = "x0 + I(x2 / 10) + log(x4 + 9) + flag + x0:flag"
    results = fit(data, family, terms, keep=terms)
    plain = on_link_scale(results.table())
    iqr, logs = np.ptp(np.quantile(data["x0"], [0.25, 0.75])), np.log(data["x4"] + 9)
    for per, sizes, first in (
        ({"x0": 5, "x2": 20, "log(x4 + 9)": 0.5}, [5, 2, 0.5, 1, 5], "per 5, at flag = 0"),
        ({"x0": "iqr"}, [iqr, 1, 1, 1, iqr], f"per IQR ({iqr:.3g}), at flag = 0"),
        (
            "sd",
            [data["x0"].std(), data["x2"].std() / 10, logs.std(), 1, data["x0"].std()],
            "per SD",
        ),
    ):
        table = results.table(per=per)
        assert_allclose(on_link_scale(table)[:, :3], plain[:, :3] * np.c_[sizes])
        assert_allclose(table["pvalue"], plain[:, 3])
        assert table["level"][0].startswith(first)
        drawn = [line.get_xdata()[0] for line in results.plot_forest(per=per).lines[1:]]
        assert_allclose(drawn, table["estimate"])


@pytest.mark.parametrize(
    ("per", "message"),
    [
        ({"x4": 2}, r"not be the same for every unit. Use effect\('x4'"),
        ({"x2": 2}, "not be the same for every unit"),
        ({"g": 2}, "not be the same for every unit"),
        ({"x9": 2}, "per has 'x9', which is not a predictor"),
        ({"x0": 0}, "must be a positive number"),
        (10, "per=10 is not known"),
    ],
)
def test_bad_units(per, message):
    terms = "x0 + bs(x2, df=4) + log(x4 + 9) + g"
    results = fit(with_factor(), terms=f"{terms} + x5", keep=terms)
    assert results.table(per={"x5": 10}).equals(results.table())  # it was not selected
    with pytest.raises(ValueError, match=message):
        results.table(per=per)


@pytest.mark.parametrize(
    "terms",
    ["x0 + I(x0**2) + bs(x0, df=5)", "te(cr(x0, df=3), cr(x1, df=3), constraints='center')"],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_a_curve_is_one_row_through_all_its_terms(terms):
    results = fit(draw(), terms=terms, keep=terms)
    table = results.table()
    assert len(table) == 1 + ("x1" in terms)
    assert_allclose(table[NUMBERS][:1], results.effect("x0")[NUMBERS])


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("x0 * g", "x0 at g = a; g at x0 = 0"),
        ("x0 * relevel(g, 'c')", "x0 at g = c"),
        ("x0 * C(g, Sum)", "x0 at the mean over g"),
        ("g * log(positive)", "g at positive = 1"),
        ("g * center(x0)", "g at center(x0) = 0"),
        ("g * flag", "g at flag = False; flag at g = a"),
        ("g * flag * x0", "x0 at g = a, flag = False"),
    ],
)
def test_a_main_effect_says_where_it_holds(terms, words):
    data = with_factor().assign(positive=lambda d: np.exp(d["x2"]), flag=lambda d: d["x3"] > 0)
    results = fit(data, terms=terms, keep=terms)
    assert words in results.table().attrs["note"]
    labels = " ".join(tick.get_text() for tick in results.plot_forest().get_yticklabels())
    assert words.split(";")[0].replace(" at ", ", at ") in labels


def test_levels_inside_an_interaction_keep_their_names():
    table = fit(with_factor(), terms="x0 * g", keep="x0 * g").table()
    assert table["level"].tolist() == ["at g = a", "a", "b", "c", "b", "c"]


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.filterwarnings("ignore:The weights are whole numbers, but Fine")
def test_events(family, pooled):
    data = with_factor(family).assign(w=np.resize([1, 3], 300))
    given = holed_copies(data, ["x3"]) if pooled else data
    table = fit(given, family, "g + x3", keep="g", weights="w").table().query("term == 'g'")
    if family in ("gaussian", "quasibinomial", "gamma", "ordinal"):
        assert "events" not in table
    else:
        want = (data["y"] if "y" in data else data["status"] == 1).groupby(data["g"]).sum()
        assert table["events"].tolist() == want.tolist()


def test_the_forest_clips_a_wild_interval_and_shares_decimals():
    data = with_factor("poisson")
    data.loc[data["g"] == "b", "y"] = 0
    with pytest.warns(ProSGPVWarning):
        ax = fit(data, "poisson", "x0 + g", keep="g").plot_forest()
    assert 1e-3 < ax.get_xlim()[0] < ax.get_xlim()[1] < 1e3
    arrows = [marks.get_offsets()[0, 0] for marks in ax.collections if not marks.get_clip_on()]
    assert_allclose(arrows, ax.get_xlim())
    data = draw(slopes=(1, 1)).assign(x1=lambda d: 10 * d["x1"])
    texts = [text.get_text() for text in fit(data).plot_forest().texts[:2]]
    assert [len(text.split()[0]) for text in texts] == [5, 5]


@pytest.mark.parametrize("term", ["I(x0 >= 1)", "I(x0 < -1)", "np.fmax(x0 - 1, 0)", "I(x0 > 2.3)"])
def test_the_default_effect_reaches_across_a_cut_point(term):
    results = fit(draw(), terms=f"x1 + {term}", keep=term)
    found = results.effect("x0")
    ends = pd.DataFrame({"x0": found.loc[0, ["reference", "value"]].astype(float), "x1": 0.0})
    assert abs(found["estimate"][0]) > 0.5
    assert_allclose(found["estimate"], np.diff(results.predict(ends)), atol=1e-10)
    assert "no difference between the quartiles" in found.attrs["note"]


@pytest.mark.parametrize("terms", ["x0 + g", "x0 * g", "x0 + I(g == 'a')", "x0 * I(g == 'a')"])
@pytest.mark.parametrize("options", [{"by": "g", "at": {"g": ["a", "zz"]}}, {"at": {"g": "zz"}}])
def test_a_subgroup_that_does_not_exist(terms, options):
    with pytest.raises(ValueError, match="'zz'.*'a', 'b', 'c'"):
        fit(with_factor(), terms=terms, keep=terms).effect("x0", **options)
