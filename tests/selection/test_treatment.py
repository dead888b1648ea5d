"""Double selection: its steps against plain fits, and its final model against statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FAMILIES, assert_same, confounded, draw, fit, holed_copies, partitioned, real
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

from prosgpv import ProSGPV, prosgpv

# Counts are overdispersed in a model that lacks their predictors.
pytestmark = pytest.mark.filterwarnings("ignore:The .* are overdispersed")

CONTROLS = " + ".join(f"x{j}" for j in range(8))


def chosen(results):
    return {*results.candidates, *results.selected}


def flagged(results, reason):
    return set(results.controls.index[results.controls[reason]])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"refine": True}, {"weights": "w"}], ids=str)
@pytest.mark.sampled
def test_the_controls_are_those_of_two_plain_fits(family, options):
    data = confounded(family).assign(w=np.linspace(0.8, 1.2, 400))
    results = fit(data, family, f"d + {CONTROLS}", treatment="d", **options)
    for_outcome = fit(data, family, CONTROLS, **options)
    for_treatment = prosgpv(f"d ~ {CONTROLS}", data, **options | {"refine": True})
    assert flagged(results, "predicts_outcome") == chosen(for_outcome) >= {"x0", "x1"}
    assert flagged(results, "predicts_treatment") == chosen(for_treatment) >= {"x0", "x2"}
    assert_allclose(results.screening["estimate"], for_outcome.screening["estimate"], atol=1e-9)

    terms = " + ".join(results.selected)
    whole, alone = (fit(data, family, own, keep=own, **options) for own in (terms, "d"))
    assert_allclose(results.conf_int(), whole.conf_int(), atol=1e-6)
    crude = results.table()[["unadjusted", "unadjusted_lower", "unadjusted_upper"]]
    assert_allclose(crude, alone.table()[["estimate", "lower", "upper"]], atol=1e-6)


def test_lalonde_is_adjusted_for_race():
    data = real("MatchIt", "lalonde")
    results = prosgpv("re78 ~ .", data, treatment="treat", select="joint", cov_type="HC3")
    assert results.controls.loc["race"].tolist() == [False, True]
    want = smf.ols(results.formula, data).fit(cov_type="HC3")
    assert_allclose(results.conf_int().loc["treat"], want.conf_int().loc["treat"], atol=1e-6)
    assert results.params["treat"] == pytest.approx(1548, abs=80)  # that of all the controls


def test_coverage_where_keep_fails():
    covers = []
    for seed in range(60):
        rng = np.random.RandomState(seed)
        X = pd.DataFrame(rng.standard_normal((80, 120))).add_prefix("x")
        X["d"] = 2 * X["x0"] + rng.standard_normal(80)
        y = X["d"] + 0.4 * X["x0"] + rng.standard_normal(80)
        lower, upper = ProSGPV(y, X, treatment="d").fit().conf_int().loc["d"]
        covers.append(lower < 1 < upper)
    assert np.mean(covers) >= 0.85


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_noise_does_not_take_the_effect_of_a_small_trial():
    found = []
    for seed in range(100):
        rng = np.random.RandomState(seed)
        X = pd.DataFrame(rng.standard_normal((30, 60))).add_prefix("x").assign(d=np.arange(30) % 2)
        results = ProSGPV(2 * X["d"] + rng.standard_normal(30), X, treatment="d").fit()
        found.append(results.params["d"])
    assert np.mean(found) == pytest.approx(2, abs=0.15)  # its standard error is 0.04
    assert "ebic" in results.plot_criterion(Figure().subplots()).get_ylabel().lower()


def test_weights_that_are_counts_are_observations_in_step_two():
    data = real("datasets", "UCBAdmissions")
    formula, options = "I(Admit == 'Admitted') ~ Gender + Dept", {"treatment": "Gender"}
    got = prosgpv(formula, data, family="binomial", weights="Freq", **options)
    want = prosgpv(formula, data.loc[data.index.repeat(data["Freq"])], family="binomial", **options)
    assert flagged(got, "predicts_treatment") == flagged(want, "predicts_treatment")
    assert_allclose(got.params, want.params, atol=1e-7)


def test_many_weak_predictors_of_the_treatment_are_taken_together():
    data = draw(n=400, p=60)
    noise = np.random.RandomState(5).standard_normal(400)
    data["d"] = data.iloc[:, :60].sum(axis=1) / 12 + noise
    plain = prosgpv("d ~ . - y", data, refine=True)
    by_aic = prosgpv("d ~ . - y", data, criterion="aic", refine=False, null_bound=0.0)
    assert len(chosen(plain)) < 25 < len(by_aic.candidates)
    assert flagged(fit(data, treatment="d"), "predicts_treatment") == chosen(plain) | chosen(by_aic)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_units_and_order_change_nothing(family):
    data = confounded(family)
    other = data.assign(d=5 - 1000 * data["d"], x2=data["x2"] / 1e4 + 3).iloc[::-1, ::-1]
    got, want = fit(other, family, treatment="d"), fit(data, family, treatment="d")
    assert_frame_equal(got.controls.sort_index(), want.controls)
    assert got.tvalues["d"] == pytest.approx(-want.tvalues["d"], abs=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "quasipoisson"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}])
@pytest.mark.sampled
def test_dask_is_as_memory(family, options):
    data = confounded(family).assign(c=np.arange(400) % 100, w=1 + np.arange(400) % 2)
    options = options | {"treatment": "d", "weights": "w"}
    got, want = (
        fit(d, family, ". - c", **options) for d in (partitioned(data, [0, 90, 400]), data)
    )
    assert_same(got, want, 1e-5)
    assert_frame_equal(got.controls, want.controls)
    assert_frame_equal(got.table(), want.table(), atol=1e-6)


def test_sparse_grouped_and_copied_rows_are_as_plain_ones():
    data = confounded("binomial")
    want = fit(pd.concat([data, data]), "binomial", treatment="d")
    grouped = prosgpv("cbind(2 * y, 2 - 2 * y) ~ .", data, treatment="d")
    assert_same(grouped, want, 1e-6)
    want, X = fit(data, "binomial", treatment="d"), sparse.csc_array(data.drop(columns="y"))
    got = ProSGPV(data["y"], X, family="binomial", treatment="x9").fit()
    assert_allclose(got.params, want.params, atol=1e-8)
    assert_frame_equal(fit([data, data], "binomial", treatment="d").controls, want.controls)


def test_imputed_copies_are_pooled_by_rubins_rules():
    copies = holed_copies(confounded(), ["x2", "d"], 4)
    results = fit(copies, treatment="d")
    assert "x2" in flagged(results, "predicts_treatment")
    fits = [smf.ols(results.formula, copy).fit() for copy in copies]
    slopes, errors = np.array([[one.params["d"], one.bse["d"]] for one in fits]).T
    want = slopes.mean(), np.sqrt(np.mean(errors**2) + 1.25 * slopes.var(ddof=1))
    assert_allclose([results.params["d"], results.bse["d"]], want, atol=1e-9)


def test_a_factors_controls_do_not_depend_on_its_reference_level():
    data, rng = draw(n=600), np.random.RandomState(1)
    utility = np.column_stack([data["x3"] / 2, data["x4"] / 2, 0 * data["x3"]])
    data["arm"] = np.array(list("abc"))[np.argmax(utility + rng.gumbel(size=(600, 3)), axis=1)]
    found = [
        fit(data, terms=f". - arm + relevel(arm, '{level}')", treatment="arm", select="joint")
        for level in "abc"
    ]
    assert flagged(found[0], "predicts_treatment") >= {"x3", "x4"}
    for other in found[1:]:
        assert_frame_equal(other.controls, found[0].controls)


@pytest.mark.parametrize(
    ("terms", "treatment", "own", "forced"),
    [
        ("d * x5", "d", ["d", "d:x5"], ["x5"]),
        ("d * x5", "d:x5", ["d:x5"], ["d", "x5"]),
        ("d + x5 + I(d * x5)", "d", ["d", "d * x5"], ["x5"]),
        ("x5 + I(x5**2)", "x5", ["x5", "x5^2"], []),
        ("bs(x5, df=3)", "x5", ["x5 (spline)"], []),
        ("bs(x5, df=3)", "bs(x5, df=3)", ["x5 (spline)"], []),
        ("d + x5", ["d", "x5"], ["d", "x5"], []),
        ("d + x5", "d + x5", ["d", "x5"], []),
        ("C(d)", "C(d)[T.1]", ["d", "d"], []),
    ],
)
def test_which_terms_stay(terms, treatment, own, forced):
    results = fit(confounded(), terms=f"{terms} + x0 + x1 + x6", treatment=treatment)
    assert list(results.table()["term"]) == [name.replace(":", " \u00d7 ") for name in own]
    assert list(results.controls.index[~results.controls.any(axis=1)]) == forced


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"refine": True, "select": "joint"}, {"stage": 1}])
@pytest.mark.sampled
def test_a_treatment_with_no_controls(family, options):
    results = fit(confounded(family), family, "d", treatment="d", **options)
    assert results.controls.empty
    assert_allclose(results.table()["estimate"], results.table()["unadjusted"], atol=1e-9)
    assert "chose no control" in str(results.summary())


def test_one_stage_is_the_full_model():
    data = confounded()
    want = smf.ols(f"y ~ {CONTROLS} + d", data).fit()
    assert_allclose(fit(data, treatment="d", stage=1).bse, want.bse, atol=1e-10)


def test_a_confounder_within_strata_is_found():
    data, rng = draw("cox", 600), np.random.RandomState(3)
    data["s"] = np.arange(600) % 6
    data["d"] = data["x4"] + rng.standard_normal(600)
    data["x4"] += 100 * data["s"]  # so that over all the rows it says nothing of d
    results = fit(data, "cox", ". - s + strata(s)", treatment="d")
    assert "x4" in flagged(results, "predicts_treatment")


def test_resamples_repeat_both_selections():
    results = fit(confounded(), treatment="d")
    frequency = results.stability(10, progress=False).columns
    assert (frequency[["d", "x0", "x1", "x2"]] == 1).all()
    assert frequency[["x5", "x6"]].mean() < 0.5
    fewest = results.validate(folds=3, repeats=1, progress=False).notes[1].split("and ")[1][0]
    assert int(fewest) >= 4
    loaded = pickle.loads(pickle.dumps(results))
    assert_frame_equal(loaded.controls, results.controls)
    assert_allclose(loaded.stability(10, progress=False).columns, frequency, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"d": 1}, {}, r"treatment \('d'\) is constant"),
        ({"d": "yes"}, {}, "'d'.*constant"),
        ({"d": np.nan}, {}, "treatment has 'd', which was left out"),
        ({}, {"treatment": "dd"}, "treatment has 'dd', which is not a term.*mean 'd'"),
        ({}, {"treatment": "y"}, "'y', which is the outcome"),
        ({}, {"terms": "x0"}, "'d', which is not in the formula"),
        ({}, {"weights": "d"}, "'d', which serves as weights"),
        ({}, {"treatment": []}, "takes the name of a term"),
        ({}, {"treatment": np.arange(400) % 2}, "must be a column of the data"),
        ({"e": lambda t: t["d"]}, {}, r"\('d'\) is an exact combination of 'e'"),
        ({"e": lambda t: t["d"]}, {"treatment": ["d", "e"]}, "exact combination of 'd'"),
        ({"e": lambda t: t["d"] - t["x3"]}, {}, "exact combination of 'x3', 'e'"),
        ({}, {"inference": "split"}, "not needed with treatment=: double selection"),
        ({}, {"inference": "selective"}, "not needed with treatment=: double selection"),
    ],
)
def test_bad_treatments(change, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(confounded().assign(**change), **{"treatment": "d"} | options)


@pytest.mark.parametrize("select", ["columns", "joint"])
def test_a_treatment_that_a_factor_determines_is_refused(select):
    data = draw().assign(site=np.arange(300) % 10, d=lambda t: t["site"] >= 5)
    with pytest.raises(ValueError, match=r"exact combination of 'C\(site\)"):
        fit(data, terms="d + x0 + C(site)", treatment="d", select=select)
    data = draw("cox").assign(site=data["site"], d=data["d"])
    with pytest.raises(ValueError, match="constant within every stratum"):
        fit(data, "cox", "d + x0 + strata(site)", treatment="d", select=select)
