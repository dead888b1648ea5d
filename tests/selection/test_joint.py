"""select="joint" knows nothing of how a factor is coded."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, draw, fit, real
from numpy.testing import assert_allclose
from scipy import stats

from prosgpv import prosgpv

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")


def with_factors(family, seed, n=300):
    data = draw(family, n, 7, seed, slopes=(0.5, 0.3, 0.2))
    codes = {"g": ("x1", 4), "h": ("x2", 3), "k": ("x3", 5)}
    return data.assign(
        **{k: pd.qcut(data.pop(x), m, list("abcde")[:m]) for k, (x, m) in codes.items()}
    )


def assert_same_terms(got, want):
    assert len(got.sgpv) == len(want.sgpv)
    assert list(got.screening["selected"]) == list(want.screening["selected"])
    assert_allclose(got.sgpv, want.sgpv, atol=1e-5)
    assert_allclose([got.llf, got.null_bound], [want.llf, want.null_bound], rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize(
    "terms", ["x0 + x4 + {g} + {h} + {k}", "{g} * {h} + x0 * {k} + bs(x4, df=4)"]
)
@pytest.mark.sampled
def test_any_order_of_levels_and_any_contrast(family, terms, refine, seed):
    data, rng = with_factors(family, seed), np.random.RandomState(seed)
    options, plain = {"select": "joint", "refine": refine}, terms.format(g="g", h="h", k="k")
    want = fit(data, family, plain, **options)
    orders = {
        k: data[k].cat.reorder_categories(rng.permutation(data[k].cat.categories)) for k in "ghk"
    }
    got = fit(data.assign(**orders), family, plain, **options)
    assert got.selected_terms == want.selected_terms
    assert_same_terms(got, want)
    coded = terms.format(g="C(g, Sum)", h="C(h, Helmert)", k="C(k, Poly)")
    assert_same_terms(fit(data, family, coded, **options), want)


@pytest.mark.parametrize(
    ("source", "formula", "family"),
    [
        (
            "MASS/Cars93",
            "Price ~ Type + AirBags + DriveTrain + C(Cylinders) + Horsepower",
            "gaussian",
        ),
        ("MASS/quine", "Days ~ Eth * Age + Sex + Lrn * Age", "negative_binomial"),
        ("datasets/esoph", "cbind(ncases, ncontrols) ~ agegp + alcgp * tobgp", "binomial"),
        ("survival/veteran", "Surv(time, status) ~ celltype * trt + karno + age", "cox"),
    ],
)
def test_real_tables_with_rare_levels_and_empty_cells(source, formula, family):
    data = real(*source.split("/")).fillna({"AirBags": "none"})
    labels = [name for name in data if not pd.api.types.is_numeric_dtype(data[name])]
    turned = {k: pd.Categorical(data[k], sorted(data[k].dropna().unique())[::-1]) for k in labels}
    want = prosgpv(formula, data, family=family, select="joint")
    assert want.selected_terms
    assert_same_terms(prosgpv(formula, data.assign(**turned), family=family, select="joint"), want)


@pytest.mark.parametrize(("n", "p"), [(300, 8), (80, 120)])
@pytest.mark.parametrize("options", [{}, {"null_bound": "gvif"}, {"refine": True}, {"keep": "x5"}])
def test_plain_numbers_give_the_default(family, n, p, options):
    data = draw(family, n, p, slopes=(1, -0.8, 0.2))
    got, want = fit(data, family, select="joint", **options), fit(data, family, **options)
    assert_same(got, want)
    assert_allclose(got.screening.astype(float), want.screening.astype(float), rtol=1e-7)


def test_a_terms_interval_is_that_of_its_wald_test():
    data, terms = with_factors("gaussian", 0), "x0 + g + h + bs(x4, df=4)"
    results = fit(data, terms=terms, select="joint", stage=1)
    tests = smf.ols(f"y ~ {terms}", data).fit(use_t=False).wald_test_terms(scalar=True).table
    table = results.screening
    assert list(table.index) == terms.split(" + ")
    z = stats.norm.isf(tests["pvalue"][table.index].astype(float) / 2)
    assert_allclose(table["estimate"].abs() / table["std_err"], z)
    assert [row[0] for row in results.summary().tables[1].body] == list(table.index)
    assert {tick.get_text() for tick in results.plot().get_yticklabels()} == set(table.index)


def test_a_candidate_interaction_brings_its_main_effects():
    data = with_factors("gaussian", 0, 600)
    data["y"] = data["x5"] + data["x4"] * (data["k"].cat.codes - 2)
    results = fit(data, terms="x4 * k + g", select="joint")
    assert results.selected_terms == ["x4", "k", "x4:k"]


def test_refinement_beside_terms_that_have_no_columns():
    data = real("medicaldata", "indo_rct")  # in its complete rows, four factors have one level
    cleaned = data.dropna().drop(columns=["pneudil", "brush", "pbmal", "status"])
    options = {"family": "binomial", "select": "joint", "refine": True}
    assert_same(*(prosgpv("outcome ~ .", rows, **options) for rows in (data, cleaned)))
