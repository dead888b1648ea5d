"""CR2 against clubSandwich, and its one correction in every report."""

import pickle

import numpy as np
import pytest
from designs import MODELS, TERMS, R, firms, fit_firms, numbers
from helpers import assert_same, draw, fit, holed_copies, notes
from numpy.testing import assert_allclose
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
ROWS = np.arange(300)


def cr2(groups):
    return {"cov_type": "CR2", "cov_kwds": {"groups": groups}}


@pytest.mark.parametrize("model", MODELS)
def test_clubsandwich(model):
    got = numbers(fit_firms(model, **cr2("sector")), "df_inference", "pvalues")
    assert_allclose(got, R["CR2"][model], rtol=1e-5, atol=1e-9)


def test_a_glms_large_clusters():
    got = numbers(fit_firms("poisson", **cr2(firms()["firm"] % 2)), "df_inference", "pvalues")
    assert_allclose(got, R["CR2_two_halves"], rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("model", R["CR2_terms"])
def test_a_term_by_hotellings_test(model):
    tests = fit_firms(model, f"factor(year % 3) + {TERMS}", **cr2("sector")).term_tests()
    assert_allclose(tests.iloc[0, [0, 2]], R["CR2_terms"][model], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial", "quasibinomial"])
@pytest.mark.parametrize("select", ["columns", "joint"])
def test_one_correction_throughout(family, select):
    data = draw(family).assign(c=np.sqrt(ROWS).astype(int))
    results = fit(data, family, "x0 + x1", select=select, **cr2("c"))
    results = pickle.loads(pickle.dumps(results))
    pvalues, df = results.pvalues[1:], results.df_inference[1:]
    assert results.selected == ["x0", "x1"]
    assert_allclose(pvalues, 2 * stats.t.sf(results.tvalues[1:].abs(), df), atol=1e-12)
    for other in (results.table(), results.term_tests()):
        assert_allclose(other["pvalue"], pvalues, rtol=1e-6, atol=1e-14)
    assert_allclose(results.effect("x0")["pvalue"], pvalues["x0"], atol=1e-14)
    screening = results.screening
    if select == "columns":
        ends = results.conf_int()[1:].div(results.params[1:], axis=0)
        assert_allclose(
            screening[["lower", "upper"]].div(screening["estimate"], axis=0), ends, atol=1e-9
        )
    else:
        score = (screening["estimate"] / screening["std_err"]).abs()
        assert_allclose(2 * stats.norm.sf(score), pvalues, rtol=1e-6, atol=1e-14)


def test_units_order_and_identical_copies_change_nothing():
    data = draw("poisson").assign(c=ROWS % 14, w=1 + ROWS % 3)
    want = fit(data, "poisson", weights="w", refine=True, **cr2("c"))
    other = data.iloc[::-1].assign(c=lambda t: "site " + t["c"].astype(str))
    assert_same(fit(other, "poisson", weights="w", refine=True, **cr2("c")), want, 1e-6)
    pooled = fit(holed_copies(data, ["x5"], 2), "poisson", "x0 + x1", **cr2("c"))
    alone = fit(data, "poisson", "x0 + x1", **cr2("c"))
    assert_allclose(pooled.bse, alone.bse, atol=1e-9)
    assert (pooled.df_inference < alone.df_inference).all()


def test_single_rows_as_clusters_give_hc2():
    data = draw()
    assert_allclose(fit(data, **cr2(ROWS)).bse, fit(data, cov_type="HC2").bse, atol=1e-10)


def test_few_clusters_point_to_it():
    options = {"cov_type": "cluster"}
    few, some = (fit(draw(), cov_kwds={"groups": ROWS % count}, **options) for count in (6, 12))
    assert "CR2" in few.cautions["text"].iloc[0]
    assert "CR2" in notes(some)
    assert fit(draw(), **cr2(ROWS % 6)).cautions.empty
    assert "fewer than 4 degrees" in notes(fit(draw(), keep="x0", **cr2(ROWS % 3)))


@pytest.mark.parametrize(
    ("cov_kwds", "words"),
    [
        ({}, "'CR2' needs cov_kwds"),
        ({"groups": ["x4", "x5"]}, "takes one column"),
        ({"groups": 0 * ROWS}, "one cluster"),
        ({"groups": "x5", "use_correction": False}, "itself the correction"),
    ],
)
def test_bad_options(cov_kwds, words):
    with pytest.raises(ValueError, match=words):
        fit(draw(), cov_type="CR2", cov_kwds=cov_kwds)


def one_treated(count=1):
    cluster, effect = ROWS % 20, np.random.RandomState(1).standard_normal(20)
    data = draw("gaussian").assign(g=cluster, d=(cluster < count) * 1.0)
    return data.assign(y=data["y"] + effect[cluster] + 4 * data["d"])


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"select": "joint"}])
def test_a_column_of_one_cluster_is_not_selected(options):
    results = fit(one_treated(), terms="d + x0 + x1", **cr2("g"), **options)
    assert results.selected == ["x0", "x1"]
    assert "'d' cannot be tested reliably" in notes(results)


@pytest.mark.parametrize("absorb", [None, "g"])
@pytest.mark.parametrize("count", [1, 3])
def test_one_treated_cluster_is_warned_of(count, absorb):
    data = one_treated(count)
    data["d"] *= (ROWS >= 150) | (absorb is None)
    options = {"terms": "d + x0 + x1", "treatment": "d", "absorb": absorb}
    said = notes(fit(data, **cr2("g"), **options))
    assert ("a single cluster" in said) == (count == 1)
    assert "for the controls" not in said
    plain = notes(fit(data, **cr2("g") | {"cov_type": "cluster"}, **options))
    assert ("So does cov_type='CR2'" in plain) == (count > 1)


def test_a_clear_effect_that_lacks_degrees_of_freedom_is_named():
    results = fit(one_treated(2), terms="d + x0 + x1", **cr2("g"))
    assert "d" not in results.selected
    assert "'d' cannot be tested reliably" in notes(results)


def test_the_note_of_an_empty_model_has_the_intercepts_degrees_of_freedom():
    results = fit(draw("gaussian"), terms="x3", **cr2(np.minimum(ROWS // 5, 20)))
    assert not results.selected
    assert f"freedom: {results.df_inference.iloc[0]:.1f}" in notes(results)
