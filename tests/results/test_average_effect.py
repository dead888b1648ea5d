"""Average effects against R, statsmodels, and the mean of predict() with the variable set."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FAMILIES, FIXTURES, SURVIVAL, confounded, fit, holed_copies, partitioned, real
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse, stats

from prosgpv import DataWarning, InferenceWarning, ProSGPV, ProSGPVWarning, load, prosgpv

R = json.loads((FIXTURES / "oracle_average.json").read_text())
NUMBERS = ["estimate", "lower", "upper", "pvalue"]
TERMS = "d * g + d:x0 + x1 + I(d * x3**2)"
Z = stats.norm.ppf(0.975)


def study(family, n=300):
    data = confounded(family, n)
    return data.assign(g=np.array(list("cab"))[np.arange(n) % 3], w=1 + np.arange(n) % 2)


def whole(data, family="gaussian", terms=TERMS, **options):
    return fit(data, family, terms, keep=terms, **options)


def when(family):
    return {"time": 0.5} if family in SURVIVAL else {}


def mean_prediction(results, data, weights=None):
    if results.family == "cox":
        found = 1 - results.predict_survival(data, [0.5])
    elif results.family == "fine_gray":
        found = results.predict_incidence(data, [0.5])
    else:
        found = pd.DataFrame(results.predict(data))
    return np.average(found, axis=0, weights=weights)


def std_err(table, df=np.inf, ratio=False):
    ends = np.log(table[["lower", "upper"]]) if ratio else table
    return (ends["upper"] - ends["lower"]) / (2 * stats.t.ppf(0.975, df))


pytestmark = pytest.mark.filterwarnings("ignore:The .* are overdispersed")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_it_is_the_mean_prediction_with_the_variable_set(family, scale):
    data = study(family).assign(o=np.linspace(0, 0.5, 300), w=np.linspace(0.7, 1.3, 300))
    results = whole(data, family, weights="w", offset="o")
    table = results.average_effect("d", scale=scale, by="g", **when(family))
    means = [
        [mean_prediction(results, rows.assign(d=d), rows["w"]) for d in (1, 0)]
        for _, rows in data.groupby("g")
    ]
    treated, untreated = np.concatenate(means, axis=1)
    want = treated / untreated if scale == "ratio" else treated - untreated
    assert_allclose(table["estimate"], want, atol=1e-10)
    assert_allclose(table.attrs["means"], np.column_stack([treated, untreated]), atol=1e-10)
    assert list(table["g"].unique()) == ["a", "b", "c"]
    extra = ["class"] * (family == "ordinal")
    assert list(table) == ["value", "reference", "g", *extra, *NUMBERS]
    again = pickle.loads(pickle.dumps(results))
    for given in (None, data.iloc[::-1].drop(columns="d")):
        got = again.average_effect("d", scale=scale, by="g", data=given, **when(family))
        assert_frame_equal(got, table, atol=1e-10)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_statsmodels_margins(cov_type):
    data = real("MASS", "birthwt")
    terms = "smoke + age + lwt + C(race)"
    results = prosgpv(f"ftv ~ {terms}", data, family="poisson", keep=terms, cov_type=cov_type)
    other = smf.poisson(f"ftv ~ {terms}", data).fit(disp=0, cov_type=cov_type, tol=1e-12)
    want = other.get_margeff(dummy=True).summary_frame().loc["smoke"].to_numpy()
    assert_allclose(results.average_effect("smoke").loc[0, NUMBERS], want[[0, 4, 5, 3]], atol=1e-6)
    # The logistic fit is Firth's, so statsmodels is given the same coefficients.
    results = prosgpv(f"low ~ {terms}", data, family="binomial", keep=terms, cov_type=cov_type)
    want = results.refit.get_margeff(dummy=True).summary_frame().loc["smoke"].to_numpy()
    assert_allclose(results.average_effect("smoke").loc[0, NUMBERS], want[[0, 4, 5, 3]], atol=1e-6)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_emmeans_counterfactuals(scale):
    terms, ratio = "Age * Sex + Eth + Lrn", scale == "ratio"
    results = prosgpv(f"Days ~ {terms}", real("MASS", "quine"), family="quasipoisson", keep=terms)
    table = results.average_effect("Age", scale=scale)
    estimate = np.log(table["estimate"]) if ratio else table["estimate"]
    got = np.column_stack([estimate, std_err(table, results.df_resid, ratio)])
    assert_allclose(got, R["quasipoisson_ratio" if ratio else "quasipoisson"], rtol=1e-5, atol=1e-7)


@pytest.mark.filterwarnings("ignore:Separation", "ignore:The final model did not converge")
def test_emmeans_classes():
    terms = "temp * contact"
    results = prosgpv(f"rating ~ {terms}", real("ordinal", "wine"), family="ordinal", keep=terms)
    table = results.average_effect("temp")
    assert list(table["class"]) == [1, 2, 3, 4, 5]
    assert_allclose(np.column_stack([table["estimate"], std_err(table)]), R["ordinal"], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "terms", "strata"),
    [
        ("cox", "hormon + age + size + pgr", ""),
        ("stratified", "hormon + size + pgr", "+strata(meno)"),
    ],
)
def test_riskregressions_ate(name, terms, strata):
    formula, data = f"Surv(rfstime, status) ~ {terms} {strata}", real("survival", "gbsg")
    data["rfstime"] = data["rfstime"] + np.arange(1, 687) / 1000
    results = prosgpv(formula, data, keep=terms, cov_type="HC0")
    difference = results.average_effect("hormon", time=1500)
    assert_allclose(difference.attrs["means"], [R[name]["means"]], atol=1e-6)
    ratio = results.average_effect("hormon", time=1500, scale="ratio")
    errors = std_err(difference), std_err(ratio, ratio=True)
    assert_allclose(np.ravel(errors), R[name]["errors"], rtol=1e-3, atol=1e-6)


def test_cmprsks_incidence():
    data = real("MASS", "Melanoma")
    terms, options = "ulcer + age + thickness", {"family": "fine_gray", "event": 1, "censored": 2}
    results = prosgpv(f"Surv(time, status) ~ {terms}", data, keep=terms, **options)
    means = results.average_effect("ulcer", time=2000).attrs["means"]
    assert_allclose(means, [R["fine_gray"]], atol=1e-6)


@pytest.mark.parametrize(
    ("family", "terms"),
    [("cox", "d + x0 + strata(g)"), ("ordinal", "d + x0"), ("fine_gray", "d + x0")],
)
@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_a_sandwich_is_the_sum_of_each_clusters_squared_influence(family, terms):
    data = study(family, 240).assign(c=np.arange(240) // 12, w=np.linspace(0.5, 1.5, 240))
    options = {"keep": "d + x0", "weights": "w", "cov_type": "cluster"}
    options["cov_kwds"] = {"groups": "c", "use_correction": False}

    def effect(rows):
        return fit(rows, family, terms, **options).average_effect("d", data=data, **when(family))

    table = effect(data)
    nudged = (data.assign(w=data["w"] * (1 + 1e-4 * (data["c"] == c))) for c in range(20))
    influence = [(effect(rows)["estimate"] - table["estimate"]) / 1e-4 for rows in nudged]
    # Fine and Gray's baseline takes the weights of censoring as known.
    rtol = 0.01 if family == "fine_gray" else 1e-3
    assert_allclose(std_err(table), np.linalg.norm(influence, axis=0), rtol=rtol, atol=1e-6)


def test_a_cox_models_own_errors_are_those_of_its_bands():
    data = study("cox")
    results, row = whole(data, "cox", "d + x0"), data[:1]
    table = results.average_effect(
        "x0", 0.3, reference=-60, time=0.5, data=row
    )  # a risk of 0 there
    survival, lower = (
        results.predict_survival(row.assign(x0=0.3), [0.5], which=which).iloc[0, 0]
        for which in ("mean", "lower")
    )
    assert_allclose(std_err(table), survival * np.log(survival / lower) / Z, atol=1e-8)


@pytest.mark.parametrize("inference", ["naive", "selective", "split"])
@pytest.mark.parametrize(("family", "scale"), [("gaussian", "difference"), ("poisson", "ratio")])
def test_with_no_interaction_it_is_the_effect(inference, family, scale):
    results = fit(study(family), family, "x0 + x1 + x2 + x3", inference=inference)
    got = results.average_effect("x0", scale=scale)
    assert_frame_equal(got, results.effect("x0"), atol=1e-10)
    assert got.attrs["note"].startswith(results.effect("x0").attrs["note"])


def test_subgroups():
    data = study("gaussian").assign(young=lambda t: t["x5"] < 0)
    results = fit(data, terms="d * x0 + x1 + young", keep="d * x0")
    slope, change = results.params[["d", "d:x0"]]
    for name in ("d", "young"):  # the first gives the effect on the treated
        want = slope + change * data.groupby(name)["x0"].mean()
        assert_allclose(results.average_effect("d", by=name)["estimate"], want, atol=1e-10)
    for by in ("x0", {"x0": [-1, 2]}):
        assert_frame_equal(
            results.average_effect("d", by=by), results.effect("d", by=by), atol=1e-9
        )


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox", "ordinal"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.sampled
def test_imputed_copies_by_rubins_rules(family, cov_type):
    copies, terms = holed_copies(study(family), ["x0", "g"], 4), "d * x0 + g"
    pooled = whole(copies, family, terms, cov_type=cov_type)
    got = pooled.average_effect("d", **when(family))
    alone = [whole(copy, family, terms, cov_type=cov_type) for copy in copies]
    tables = [one.average_effect("d", **when(family)) for one in alone]
    estimates = np.array([table["estimate"] for table in tables])
    within = np.mean([std_err(t, alone[0].df_inference.iloc[0]) ** 2 for t in tables], axis=0)
    total = np.sqrt(within + 1.25 * estimates.var(axis=0, ddof=1))
    assert_allclose(got["estimate"], estimates.mean(axis=0), atol=1e-7)
    assert np.all((total < std_err(got)) & (std_err(got) < 1.15 * total))  # by Student's t
    assert_frame_equal(pooled.average_effect("d", data=copies, **when(family)), got, atol=1e-10)


def test_the_way_a_study_is_stored_changes_nothing():
    data = study("binomial").assign(x7=lambda t: t["x7"].mask(t.index < 5))
    rows = data.loc[data.index.repeat(data["w"])]
    want = whole(rows, "binomial", f"{TERMS} + x7").average_effect("d", by="g")
    terms, frame = f"{TERMS} + x7", partitioned(data, [0, 2, 100, 300])
    fits = [
        whole(data, "binomial", terms, weights="w"),
        whole(frame, "binomial", terms, weights="w"),
        whole(data.assign(g=data["g"].astype("category")), "binomial", terms, weights="w"),
        prosgpv(f"cbind(y * w, w - y * w) ~ {terms}", data, keep=terms),
    ]
    for results in fits:
        assert_frame_equal(results.average_effect("d", by="g"), want, atol=1e-6)
        for given in (data, frame):
            with pytest.warns(DataWarning, match="Left out 5 rows for missing values"):
                assert_frame_equal(results.average_effect("d", by="g", data=given), want, atol=1e-6)


def test_arrays_and_sparse_matrices():
    data = confounded("binomial")
    want, X = fit(data, "binomial", treatment="d").average_effect("d"), data.drop(columns="y")
    for given in (X.to_numpy(), sparse.csc_array(X)):
        results = ProSGPV(data["y"], given, family="binomial", treatment="x9").fit()
        for rows in (None, given):
            assert_frame_equal(results.average_effect("x9", data=rows), want, atol=1e-8)


def test_follow_up_that_is_cut_counts_each_subject_once():
    data = study("cox").assign(id=range(300), start=0.0)
    early = data.assign(time=data["time"] / 2, status=0)
    cut = pd.concat([data.assign(start=data["time"] / 2), early[:100]])
    cut.iloc[100:300, cut.columns.get_loc("start")] = 0.0
    formula = "Surv(start, time, status) ~ d + x0"
    results = prosgpv(formula, cut, keep="d + x0", subject="id")
    want = whole(data, "cox", "d + x0").average_effect("d", time=0.5)
    later = cut.assign(x0=cut["x0"] + 9 * (cut["start"] > 0))  # only the first rows count
    for given in (None, later, data):
        assert_frame_equal(results.average_effect("d", time=0.5, data=given), want, atol=1e-7)
    with pytest.raises(ValueError, match="subject=, or pass one row for each subject"):
        prosgpv(formula, cut, keep="d + x0").average_effect("d", time=0.5)


@pytest.mark.filterwarnings("ignore:Left out")
def test_an_empty_cell_has_no_estimate():
    data = study("gaussian").assign(d=lambda t: t["d"].mask(t["g"] == "b", 0))
    results = whole(data, terms="d * g")
    assert results.average_effect("d")["estimate"].isna().all()
    assert list(results.average_effect("d", by="g")["estimate"].isna()) == [False, True, False]
    assert np.isfinite(results.average_effect("d", by="d")["estimate"][1])


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("option", ["keep", "treatment"])
@pytest.mark.parametrize("arm", [0, 1])
@pytest.mark.parametrize("terms", ["d * s", "C(d) * C(s)"])
def test_an_empty_cell_that_leaves_the_interaction_no_column(option, arm, terms):
    data = study("gaussian").assign(s=np.arange(300) % 2, d=lambda t: t["d"].mask(t["s"] == 1, arm))
    forced = {"keep": terms} if option == "keep" else {"treatment": "d"}
    results = fit(data, terms=f"{terms} + x0 + x1", **forced)
    for table in (results.average_effect("d", by="s"), results.effect("d", by="s")):
        assert list(table["estimate"].isna()) == [False, True]
    assert results.average_effect("d")["estimate"].isna().all()


def test_quoted_names():
    data = study("binomial")
    want = fit(data, "binomial", "d * x0 + x1", treatment="d").average_effect("d", by="d")
    data = data.rename(columns={"d": "the d", "x0": "x 0"})
    results = fit(data, "binomial", "`the d` * Q('x 0') + x1", treatment="the d")
    assert_allclose(results.average_effect("the d", by="the d"), want, atol=1e-10)


def test_a_dask_frame_that_has_changed_or_is_gone():
    data = study("binomial")
    results = whole(partitioned(data, [0, 100, 300]), "binomial", "d + x0")
    results.average_effect("d")
    with pytest.raises(ValueError, match="which is not saved. Pass it"):
        pickle.loads(pickle.dumps(results)).average_effect("d")
    data["x0"] += 0.01
    with pytest.raises(ValueError, match="has changed since the fit"):
        results.average_effect("d")


def test_a_variable_that_is_in_the_offset_too():
    results = fit(study("poisson"), "poisson", "x0 + x1 + offset(x0 / 3)")
    with pytest.warns(ProSGPVWarning, match="offset or strata is left out"):
        results.average_effect("x0")


def test_results_without_their_rows(tmp_path):
    data = study("cox")
    for cov_type in ("nonrobust", "HC0"):
        results = whole(data, "cox", cov_type=cov_type)
        results.save(tmp_path / cov_type, remove_data=True)
        loaded, want = load(tmp_path / cov_type), results.average_effect("d", time=0.5)
        with pytest.raises(ValueError, match="no data= needs the data"):
            loaded.average_effect("d", time=0.5)
    with pytest.warns(InferenceWarning, match="only the slopes robust"):
        assert_frame_equal(loaded.average_effect("d", time=0.5, data=data), want, atol=0.01)


def test_later_edits_of_the_table_change_nothing():
    data = study("binomial")
    results = whole(data, "binomial")
    want = results.average_effect("d")
    data.loc[:, "g"], data.loc[:, "x3"] = "a", 0.0
    assert_frame_equal(results.average_effect("d"), want, atol=1e-12)


@pytest.mark.parametrize(
    ("family", "arguments", "words"),
    [
        ("cox", {}, "risks by a given time"),
        ("cox", {"time": 1e3}, "follow-up ends at"),
        ("cox", {"time": 1e-6}, "No event happened by time"),
        ("gaussian", {"time": 1}, "time= is for survival models"),
        ("gaussian", {"scale": "odds"}, "scale='odds' is not known"),
        ("gaussian", {"values": -1e3, "scale": "ratio"}, "positive mean predictions"),
        ("gaussian", {"values": "yes"}, "holds numbers"),
        ("gaussian", {"variable": "g", "values": "z"}, "effect of 'g'.*'z'"),
        ("gaussian", {"variable": "x7"}, "not a predictor"),
        ("gaussian", {"by": "w"}, "do not hold the values of 'w'.*data="),
        ("gaussian", {"by": "x7", "data": study("gaussian")}, "too many for subgroups"),
        ("gaussian", {"by": "k", "data": study("gaussian")}, "data lacks 'k'"),
        ("gaussian", {"data": study("gaussian")[:0]}, "no rows to average over"),
        ("gaussian", {"data": study("gaussian").assign(g="z")}, "coded as the fit's was"),
    ],
)
def test_bad_arguments(family, arguments, words):
    results = whole(study(family), family, "d * g + x0")
    arguments = {"variable": "x0"} | arguments
    with pytest.raises(ValueError, match=words):
        results.average_effect(**arguments)


@pytest.mark.parametrize("family", ["poisson", "ordinal", "cox", "fine_gray"])
@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_a_level_with_no_events_has_no_interval(family):
    data = confounded(family, 300).assign(g=["rare"] * 5 + ["a", "b"] * 147 + ["a"])
    data.loc[:4, "y" if "y" in data else "status"] = 0
    results = fit(data, family, "x0 + g", keep="g")
    table = results.average_effect("g", time=None if "y" in data else 0.5)
    assert (table["lower"].isna() == (table["value"] == "rare")).all()
    assert "runs to infinity" in table.attrs["note"]
