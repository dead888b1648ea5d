"""A formula means what a statistician reads in it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, draw, fit, notes
from numpy.testing import assert_allclose

from prosgpv import ProSGPVWarning, prosgpv

RNG = np.random.RandomState(0)
DATA = draw().assign(
    **{name: RNG.uniform(size=300) < 0.5 for name in "uvw"},
    g=RNG.choice(list("abc"), 300),
    k=RNG.choice([1, 3, 4], 300),
)
U, V, W = (DATA[name].to_numpy() * 1.0 for name in "uvw")


def assert_column(term, data, values):
    data = data.assign(y=DATA["y"] + (values - values.mean()) / values.std())
    results = fit(data, terms=term, keep=term)
    assert_allclose(results.params, np.polyfit(values, data["y"], 1)[::-1], rtol=1e-7)
    assert_allclose(results.predict(data[:3]), results.fittedvalues[:3])


@pytest.mark.parametrize("dtype", ["bool", "boolean", "bool[pyarrow]", "object"])
@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(u + v + w)", U + V + W),
        ("I(u - v)", U - V),
        ("I(-u)", -U),
        ("np.add(u, v)", U + V),
        ("center(u)", U - U.mean()),
        ("I((x0 > 0) + (x1 > 0))", 1.0 * (DATA["x0"] > 0) + (DATA["x1"] > 0)),
        ("I(~u + (v & w) + (v | w))", 1 - U + V + W),
        ("I(np.isfinite(x0) + u)", 1 + U),
    ],
)
def test_booleans_are_zero_and_one(term, values, dtype):
    assert_column(term, DATA.astype(dict.fromkeys("uvw", dtype)), np.asarray(values))


def test_booleans_add_up_in_the_outcome():
    got = prosgpv("I(u + v + (x0 > 0)) ~ x0 + x1", DATA, family="poisson")
    assert_same(got, fit(DATA.assign(y=U + V + (DATA["x0"] > 0)), "poisson", "x0 + x1"))


@pytest.mark.parametrize("terms", ["u/x0", "u:v", "u:x0", "u*v", "u:g", "x0 + u:x0", "u/g/x0"])
def test_a_boolean_in_an_interaction_spans_what_patsys_factor_does(terms):
    got = fit(DATA, terms=terms, keep=terms)
    assert_allclose(got.fittedvalues, smf.ols(f"y ~ {terms}", DATA).fit().fittedvalues)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32", "uint64", "int64", "Int16"])
def test_integers_never_overflow(dtype):
    top = min(np.iinfo(dtype.lower()).max, 9 * 10**9)
    data = DATA.assign(j=np.linspace(top // 9, top, 300).astype(np.int64)).astype({"j": dtype})
    j = data["j"].to_numpy(dtype=float)
    assert_column("standardize(j**2)", data, (j**2 - np.mean(j**2)) / np.std(j**2))
    assert_column("center(j * j * j)", data, j**3 - np.mean(j**3))
    assert_column("I(k - j)", data.astype({"k": dtype}), data["k"].to_numpy() - j)
    assert_column("np.square(j)", data, j**2)


@pytest.mark.parametrize("terms", ["x0 + 1|k", "x0 | k", "x0:(x1 | g)", "x0 - (1 || k)"])
def test_a_bar_is_refused_with_what_to_use(terms):
    with pytest.raises(ValueError, match="random or fixed effect.*absorb=.*cluster"):
        fit(DATA, terms=terms)


@pytest.mark.parametrize(
    "term",
    ["C(k, Treatment(2))", "C(g, Treatment(0))", "C(k, Sum(omit=0))", "relevel(g, 'z')"],
)
def test_a_reference_is_a_level_and_never_a_position(term):
    with pytest.raises(ValueError, match="reference level .* is not in the rows"):
        fit(DATA, terms=term)


@pytest.mark.parametrize("name", ["Sum", "C", "I", "Q", "center", "log", "np", "Treatment"])
def test_a_column_named_like_a_helper(name):
    terms = "{} + C(g, Sum) + center(x1) + I(np.exp(x2)) + C(k, Treatment(3))"
    got = fit(DATA.rename(columns={"x0": name}), terms=terms.format(name), stage=1)
    assert_allclose(got.params, fit(DATA, terms=terms.format("x0"), stage=1).params)


@pytest.mark.parametrize(
    ("outcome", "event"),
    [
        ("cat", "cat = 1"),
        ("C(code, levels=[2, 1])", "= 1"),
        ("factor(code, levels=c(2, 1))", "= 1"),
        ("C(arm, Treatment('control'))", "= case"),
        ("relevel(arm, 'control')", "= case"),
    ],
)
def test_the_stated_order_decides_the_event(outcome, event):
    data = draw("binomial")
    want, code = fit(data, "binomial", "x0"), 2 - data["y"]
    arm = np.where(code == 1, "case", "control")
    data = data.assign(code=code, cat=pd.Categorical(code, [2, 1]), arm=arm)
    got = prosgpv(f"{outcome} ~ x0", data, family="binomial")
    assert_same(got, want)
    assert got.summary().tables[0].body[1][1].endswith(event)


def test_times_that_differ_by_rounding_are_tied():
    data = draw("cox").assign(born=RNG.uniform(40, 70, 300))
    data["end"] = data["born"] + data["time"] / 12
    assert (data["end"] - data["born"]).nunique() > data["time"].nunique()
    assert_same(prosgpv("Surv(end - born, status) ~ x0 + x1", data), fit(data, "cox", "x0 + x1"))


@pytest.mark.parametrize(
    "labels",
    [
        ["<=20", "20-50", ">50"],
        ["0", "1", "2", "3+"],
        ["<=60", ">60"],
        ["(0, 10]", "(10, 20]"],
        ["1", "2", "3a"],
        ["1 and 2", "3", "4"],
        ["0-9g/day", "10-19", "20-29", "30+"],
    ],
)
def test_bins_are_labels(labels):
    results = fit(DATA.assign(size=np.resize(labels, 300)), terms="x0 + size")
    assert len(results.params_full) == len(labels) + 1


def test_numbers_with_a_stray_limit_are_refused():
    with pytest.raises(ValueError, match="'dose' holds numbers as text, such as '<0.01'"):
        fit(DATA.assign(dose=np.resize(["<0.01", "0.5", "1", "2"], 300)))


@pytest.mark.parametrize("form", ["%Y-%m", "%m/%Y", "%b %Y"])
def test_months_are_dates(form):
    months = pd.date_range("2023", periods=300, freq="2D").strftime(form)
    with pytest.warns(ProSGPVWarning, match="dates or times.*'when'"):
        assert "when" in notes(fit(DATA.assign(when=months)))


def test_the_users_own_function_comes_before_rs():
    def log(x):
        return x**3

    got = prosgpv("y ~ log(x0)", DATA)
    assert_allclose(got.params, np.polyfit(log(DATA["x0"]), DATA["y"], 1)[::-1])


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("poly(x0, 2)", "I\\(x\\*\\*2\\)"),
        ("ns(x0, 3)", "cr\\("),
        ("s(x0)", "cr\\("),
        ("cluster(g)", "cov_type='cluster'"),
        ("x0:offset(x1)", "a term of its own"),
    ],
)
def test_other_r_calls_name_their_equivalent(term, advice):
    with pytest.raises(ValueError, match=advice):
        fit(DATA, terms=f"x1 + {term}")


@pytest.mark.parametrize(
    "name", ["PM2.5", "x.1", "x.01.b", "dose.2nd", "in.ward", "a.class", ".id", "X1.", "µg.3"]
)
def test_any_name_of_r(name):
    data, x = DATA.rename(columns={"x0": name}), DATA["x0"].to_numpy()
    assert fit(data, terms=f"{name} + x1").selected == [name, "x1"]
    assert fit(data, terms=f".-{name}").params_full.get(name) is None
    assert_column(f"exp({name})", data, np.exp(x))
    assert_column(f"I({name}.clip(0.5) * 1.0)", data, x.clip(0.5))
    cox = draw("cox")
    got = prosgpv(f"Surv({name}, status) ~ x0 + x1", cox.rename(columns={"time": name}))
    assert_same(got, fit(cox, "cox", "x0 + x1"))


def test_dots_in_a_string_are_left_alone():
    data = DATA.assign(g=DATA["g"] + ".1")
    assert_column("I(1 * (g == 'a.1'))", data, 1.0 * (DATA["g"] == "a").to_numpy())


def test_a_sum_of_outcomes_points_to_cbind():
    with pytest.raises(ValueError, match=r"write cbind\(k, u\)"):
        prosgpv("k + u ~ x0", DATA, family="binomial")
