import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import assert_same, draw, fit, with_factor
from numpy.testing import assert_allclose

from prosgpv import ProSGPV, ProSGPVWarning, prosgpv
from prosgpv.design.build import from_formula
from prosgpv.options import Roles

DATA = with_factor().assign(h=np.resize(["u", "v"], 300), k=np.arange(300) // 7 % 4)


def matrix(terms, data=DATA):
    design = from_formula(f"y ~ {terms}", data, {}, Roles())
    values = design.data.X.columns(np.arange(len(design.layout.names)))
    return pd.DataFrame(values, columns=design.layout.names)


@pytest.mark.parametrize(
    "terms",
    [
        "x0 + g + x2",
        "x0 * g",
        "g:x0",
        "g * h * x0",
        "g:h",
        "g + g:h + x0:h + x0:g",
        "g / x0",
        "(g + h) / x0",
        "(x0 + x2 + g)**2",
        "(x0 + x2:x3 + h + g)**3 - x0:h",
        "C(k) + np.exp(x0) + I(x2**2) + I(x3 > 0)",
        "C(g, Treatment('b')) + C(k, Poly) + C(h, Sum):x0",
        "C(g, levels=['c', 'a', 'b']) + C(k, [[1, 0], [0, 2], [3, 3], [0, 1]])",
        "bs(x0, df=4) * h + cr(x2, df=3, constraints='center')",
        "center(x0) + standardize(center(x2) ** 2) + te(cr(x3, df=3), cc(x4, df=3))",
        "1 + Q('x0') + x2 - 0 + (x3 - x4)",
    ],
)
def test_columns_are_those_of_patsy(terms):
    want = patsy.dmatrix(terms, DATA, return_type="dataframe").drop(columns="Intercept")
    got = matrix(terms)
    assert sorted(got) == sorted(want)
    assert_allclose(got, want[got.columns], atol=1e-12)


@pytest.mark.parametrize(
    ("dotted", "written"),
    [
        (".", "x0 + x2 + g"),
        (". - x2", "x0 + g"),
        (". - Q('x2') - `g`", "x0"),
        ("(.)**2", "x0 + x2 + g + x0:x2 + x0:g + x2:g"),
        ("(. - g)**2 + g", "x0 + x2 + g + x0:x2"),
        (". + x0:.", "x0 + x2 + g + x0:x2 + x0:g"),
        (". + I(x0 * 0.5 + 1.)", "x0 + x2 + g + I(x0 * 0.5 + 1.)"),
    ],
)
def test_dot(dotted, written):
    data = DATA[["x0", "y", "x2", "g"]]
    pd.testing.assert_frame_equal(matrix(dotted, data), matrix(written, data))


def test_dot_skips_what_the_outcome_and_the_options_use():
    data = draw().assign(w=2.0, o=0.1, c=np.arange(300) // 3)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}, "weights": "w", "offset": "o"}
    results = prosgpv("I(y - x5) ~ .", data, stage=1, **options)
    assert results.candidates == ["x0", "x1", "x2", "x3", "x4"]


def test_the_callers_functions_and_values():
    def cube(x, by):
        return by * x**3

    factor, C, extra = 2.0, 1.0, DATA["x2"].to_numpy()  # noqa: F841
    formula = "y ~ cube(x0, factor) + C(g) + extra"
    want = fit(DATA.assign(a=2 * DATA["x0"] ** 3), terms="a + g + x2", stage=1)
    assert_allclose(prosgpv(formula, DATA, stage=1).params, want.params)
    assert_allclose(ProSGPV.from_formula(formula, DATA, stage=1).fit().params, want.params)


NAMES = ["a b", "a.b", 'say "hi"', "it's", "größe", "µg", "lambda", "C", "I", "Q", "np", "a:b", 7]


@pytest.mark.parametrize("name", [*NAMES, "1/0", "__import__('os').abort()", "back\\slash\n"])
def test_odd_names(name):
    data = draw().rename(columns={"x0": name})
    want = fit(draw())
    results = fit(data)
    assert results.selected == [str(name), "x1"]
    assert_allclose(results.predict(data), want.fittedvalues)
    assert f"{name}:x1" in fit(data, terms="(.)**2", stage=1).candidates
    assert_allclose(fit(data, terms=f"I(Q({str(name)!r})) + x1").params, want.params)
    assert fit(data, terms=f". - Q({str(name)!r})", stage=1).candidates[0] == "x1"


@pytest.mark.parametrize("name", ["a.b", "C", "I", "np", "µg", "größe"])
def test_odd_names_inside_code(name):
    data = draw().rename(columns={"x0": name})
    results = fit(data, terms=f"I(np.negative({name})) + x1")
    assert_allclose(results.params * [1, -1, 1], fit(draw()).params)


def test_integer_arithmetic_does_not_wrap_around():
    data = DATA.assign(small=np.resize(np.int8([3, 100]), 300), big=2_000_000_000 + DATA["k"])
    got = matrix("I(small**2) + I(big**3)", data)
    assert_allclose(got, np.column_stack([data["small"] * 1.0, data["big"] * 1.0]) ** [2, 3])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ . - 1", "always has an intercept"),
        ("y ~ 0 + x0", "always has an intercept"),
        ("y ~ -1 + x0", "always has an intercept"),
        ("y ~ x00", "Did you mean 'x0'"),
        ("y ~ . - x00", "Did you mean 'x0'"),
        ("y ~ np.exp(x00)", "Did you mean 'x0'"),
        ("yy ~ x0", "Did you mean 'y'"),
        ("y ~ min", "not a column"),
        ("x0 + x2", "needs an outcome"),
        ("y + x0 ~ x2", "one outcome"),
        ("y ~ y + x0", "both sides"),
        ("y ~ 1", "no predictors"),
        ("y ~ x0 +", "Cannot read the formula"),
        ("y ~ (x0", "Cannot read the formula"),
        ("y ~ Q('x0)", "Cannot read the formula"),
        ("y ~ x0 x2", "neither a column nor Python code"),
        ("y ~ (x0 + x2)^2", r"written \*\*"),
        ("y ~ I(k^2)", "exclusive or"),
        ("y ~ x0**2", r"Write I\(x0\*\*2\)"),
        ("y ~ 2 * x0", "cannot be a term"),
        ("y ~ poly(k, 2)", r"I\(x\*\*2\)"),
        ("y ~ x0 + I(offset(k))", "a term of its own"),
        ("y ~ np.log(k)", r"'np.log\(k\)' is infinite"),
        ("np.log(k) ~ x0", r"'np.log\(k\)' is infinite"),
        ("y ~ np.sqrt(x0)", r"'np.sqrt\(x0\)' is undefined"),
        ("y ~ x0.mean()", "one value for each"),
        ("y ~ C(g, Treatment('z'))", "contrast"),
        ("y ~ C(g, levels=['a', 'b'])", "level 'c'"),
        ("g ~ x0", "needs numbers"),
        ("Surv(x0, x2, k) ~ .", "status takes the values"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        prosgpv(formula, DATA)


def test_twenty_thousand_written_terms():
    data = draw(n=60, p=20_000, slopes=(3, -3))
    assert_same(fit(data, terms=" + ".join(data.columns[:-1])), fit(data))


@pytest.mark.parametrize(
    ("n", "p", "terms"), [(20, 2000, "(.)**3"), (20, 2000, ".:."), (20_000, 300, "(.)**2")]
)
def test_a_huge_design_is_refused_before_it_is_built(n, p, terms):
    data = draw(n=n, p=p)
    tracemalloc.start()
    with pytest.raises(ValueError, match="too large.*limit"):
        fit(data, terms=terms)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_text_under_c_and_dot():
    data = DATA.assign(k=DATA["k"].astype(str))
    with pytest.warns(ProSGPVWarning, match=r"under C\(\).*'k'"):
        assert "C(k)[T.1]" in fit(data, terms=". + C(k)", stage=1).candidates
