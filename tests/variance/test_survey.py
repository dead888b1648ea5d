"""Design-based errors against R's survey package."""

import pickle

import numpy as np
import pandas as pd
import pytest
from designs import R, districts, numbers
from helpers import assert_same, draw, fit, holed_copies, notes
from numpy.testing import assert_allclose

from prosgpv import DataWarning, InferenceWarning, prosgpv

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* missing", "ignore:The robust standard")
TERMS, ROWS = "english + lunch + income", np.arange(300)
NESTED, CLUSTERED = {"groups": "county", "strata": "band"}, {"groups": "county", "fpc": "counties"}


def schools(outcome="read", family="gaussian", **design):
    data = districts()
    if "domain" in design:
        design["domain"] = data.eval(design["domain"])
    options = {"family": family, "weights": "students", "cov_type": "survey", "cov_kwds": design}
    return prosgpv(f"{outcome} ~ {TERMS}", data, keep=TERMS, **options)


CASES = {
    "stratified": {"strata": "band", "fpc": "size"},
    "clustered": CLUSTERED,
    "nested": NESTED,
    "domain": NESTED | {"domain": "math > 650"},
    "cluster_domain": CLUSTERED | {"domain": "english > 10"},
    "weights_only": {},
    "binomial": NESTED | {"outcome": "I(read > 650)", "family": "binomial"},
    "poisson": NESTED | {"outcome": "computer", "family": "poisson"},
    "gamma": NESTED | {"outcome": "expenditure", "family": "gamma"},
}


@pytest.mark.parametrize("case", CASES)
def test_svyglm(case):
    got = numbers(schools(**CASES[case]), "pvalues")
    assert_allclose(got, R["survey"][case], rtol=1e-5, atol=1e-9)


def test_svycoxph_and_svyolr():
    cox = schools("Surv(computer + 1, grades == 'KK-08')", domain="math > 630", **NESTED)
    assert_allclose(numbers(cox), R["survey_cox"], rtol=1e-5, atol=1e-9)
    ordinal = schools("I(1 * (read > 640) + (read > 660))", family="ordinal", **NESTED)
    assert_allclose(numbers(ordinal), R["survey_ordinal"], rtol=1e-3, atol=1e-7)


def test_nhanes(outside_file):
    data, terms = pd.read_csv(outside_file("nhanes.csv")), "factor(race) + agecat"
    design = {"groups": "SDMVPSU", "strata": "SDMVSTRA", "domain": data["RIAGENDR"] == 2}
    options = {"weights": "WTMEC2YR", "cov_type": "survey", "cov_kwds": design}
    results = prosgpv(f"HI_CHOL ~ {terms}", data, family="binomial", keep=terms, **options)
    assert_allclose(numbers(results, "pvalues"), R["nhanes"]["table"], rtol=1e-5, atol=1e-9)
    assert_allclose(results.term_tests()["pvalue"][:1], R["nhanes"]["race"], rtol=1e-5, atol=1e-9)


def sample(family="gaussian"):
    return draw(family).assign(psu=ROWS // 5 % 3, s=ROWS // 15, w=1 + np.sin(ROWS) / 2)


def surveyed(data, family="gaussian", design=(), **options):
    design = {"groups": "psu", "strata": "s"} | dict(design)
    return fit(data, family, weights="w", cov_type="survey", cov_kwds=design, **options)


@pytest.mark.parametrize(
    "options", [{}, {"select": "joint", "refine": True}, {"treatment": "x0"}], ids=str
)
@pytest.mark.sampled
def test_the_weights_scale_and_the_psus_labels_change_nothing(any_family, options):
    data = sample(any_family)
    want = surveyed(data, any_family, **options)
    assert {"x0", "x1"} <= set(want.selected)
    for factor in (1e-4, 1e5):
        other = data.assign(w=data["w"] * factor, psu=ROWS // 5).iloc[::-1]
        assert_same(surveyed(other, any_family, **options), want, 1e-5)


def test_there_is_no_likelihood_and_no_prior():
    results = pickle.loads(pickle.dumps(surveyed(sample("binomial"), "binomial")))
    text = str(results.summary())
    assert not any(word in text for word in ("AIC", "BIC", "Firth", "likelihood"))
    assert "inference=" not in notes(results)  # neither remedy for the selection applies
    assert "on 38 degrees of freedom" in notes(results)  # 60 PSUs, 20 strata and 2 slopes
    with pytest.raises(AttributeError, match="no true likelihood"):
        _ = results.aic
    assert_same(results, surveyed(sample("binomial"), "binomial"))
    assert_allclose(results.refit.conf_int(), results.conf_int(), atol=1e-9)
    assert_allclose(results.term_tests()["pvalue"], results.pvalues[1:], atol=1e-14)


def test_a_domain_is_not_a_subset_and_its_outside_is_not_missing():
    data = sample().assign(inside=5 + 10 * (ROWS > 150) > ROWS % 15)
    data.loc[~data["inside"], "x5"] = np.nan
    results = surveyed(data, design={"domain": "inside"})
    assert "missing" not in notes(results)
    for gone in ({"w": data["w"] * data["inside"], "x5": data["x5"].fillna(0)}, {}):
        assert_same(surveyed(data.assign(**gone).drop(columns="inside")), results)
    with pytest.raises(ValueError, match="strata of 's' have a single PSU.*domain"):
        surveyed(data[data["inside"]])
    assert results.validate(data).metrics["estimate"].iloc[0] > 0.4


def test_a_psu_that_was_certain_to_be_drawn_adds_no_variance():
    data = sample().assign(psu=lambda t: t["psu"] * (t["s"] > 0), f=lambda t: 1.0 * (t["s"] == 0))
    got = surveyed(data, design={"fpc": "f"}, keep="x0 + x1", terms="x0 + x1")
    split = surveyed(
        data.assign(psu=ROWS // 5), design={"fpc": "f"}, keep="x0 + x1", terms="x0 + x1"
    )
    assert_allclose(got.bse, split.bse, atol=1e-12)


def test_resamples_and_copies():
    results = surveyed(sample())
    assert results.validate(folds=60, repeats=1, progress=False).n_folds == 60
    for method in ("subsample", "bootstrap"):
        assert results.stability(5, method=method, progress=False).columns["x0"] == 1
    pooled = surveyed(holed_copies(sample(), ["x5"], 2), terms="x0 + x1")
    assert_allclose(pooled.bse, results.bse, atol=1e-10)
    assert (pooled.df_inference < 38).all()


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ({"psu": "psu"}, "key='psu' is not known"),
        ({"groups": ["psu", "s"]}, "takes one column"),
        ({"domain": "x5"}, "must be True for the rows"),
        ({"domain": ROWS < 0}, "True in no row"),
        ({"fpc": 0 * ROWS + 2}, "at least the number in the sample"),
        ({"fpc": ROWS + 9}, "varies within a stratum"),
        ({"fpc": 0 * ROWS + 3}, "whole population"),
        ({"strata": None, "groups": 0 * ROWS}, "single PSU"),
    ],
)
def test_bad_designs(design, words):
    with pytest.raises(ValueError, match=words):
        surveyed(sample(), design=design)


def paired(data, **design):
    """Fit a design of 15 strata, with two PSUs in each."""
    design = {"groups": ROWS % 30, "strata": ROWS % 15} | design
    options = {"weights": data.get("w"), "cov_type": "survey", "cov_kwds": design}
    return fit(data, terms="x0 + x1 + C(k)", select="joint", **options)


def test_a_subsample_keeps_its_share_of_the_degrees_of_freedom():
    data = draw("gaussian").assign(k=ROWS // 75)
    results = paired(data.assign(y=data["y"] + 0.8 * data["k"]))
    assert results.stability(20, random_state=0).columns["C(k)[T.3]"] >= 0.9


def test_a_domain_within_one_psu_is_refused():
    with pytest.raises(ValueError, match="lie in one PSU"):
        paired(draw("gaussian").assign(k=ROWS // 75), domain=ROWS % 30 == 4)


def test_one_row_with_nearly_all_the_weight_is_warned_of():
    with pytest.warns(InferenceWarning, match="300 rows count for 1.0"):
        paired(draw("gaussian").assign(k=ROWS // 75, w=np.where(ROWS == 3, 1e6, 1)))


def test_new_rows_without_the_domain_are_warned_of():
    data = draw("gaussian").assign(k=ROWS // 75, psu=ROWS % 30, band=ROWS % 15)
    results = paired(data, groups="psu", strata="band", domain=ROWS > 50)
    with pytest.warns(DataWarning, match="no column 'domain' for the domain"):
        results.validate(data)


def test_a_missing_fpc_does_not_drop_its_stratum():
    with pytest.raises(ValueError, match="fpc .* has missing values"):
        paired(draw("gaussian").assign(k=ROWS // 75), fpc=np.where(ROWS % 15, 50, np.nan))
