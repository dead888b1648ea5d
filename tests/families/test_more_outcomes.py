"""The quasi, Gamma, ordinal and competing risks families: R's answers, and their own rules."""

import json
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from fixtures.oracle_outcomes import CASES, table
from helpers import FIXTURES, assert_same, draw, fit, notes, partitioned, real
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.duration.survfunc import CumIncidenceRight
from statsmodels.miscmodels.ordinal_model import OrderedModel

from prosgpv import ProSGPV, ProSGPVWarning, prosgpv
from prosgpv.sklearn import ProSGPVSelector

R = json.loads((FIXTURES / "oracle_outcomes.json").read_text())
ROWS = [0, 6, 19]
DISPERSED = ["quasipoisson", "quasibinomial", "gamma"]


def kept(name, **more):
    """Fit a case with every term in `keep`, and return the table too."""
    source, family, formula, options = CASES[name]
    terms = formula.partition("~")[2].partition("+ offset")[0]
    data = table(source)
    return prosgpv(formula, data, family=family, keep=terms, **options, **more), data


def cases(*families):
    return [name for name, case in CASES.items() if case[1] in families]


@pytest.mark.parametrize("name", cases(*DISPERSED))
def test_dispersion_families_are_rs_glm(name):
    (results, data), want = kept(name), R[name]
    for key in want.keys() - {"fitted", "HC0", "cluster"}:
        assert_allclose(getattr(results, key), want[key], rtol=1e-5, err_msg=key)
    assert results.nobs == len(data)
    assert_allclose(results.predict(data)[ROWS], want["fitted"], rtol=1e-5)
    assert_allclose(results.refit.conf_int(), results.conf_int(), rtol=1e-6)
    robust = kept(name, cov_type="HC0")[0]
    assert_allclose([robust.bse, robust.refit.bse], [want["HC0"]] * 2, rtol=1e-5)
    groups = {"groups": np.arange(1, len(data) + 1) % 15}
    assert_allclose(kept(name, cov_type="cluster", cov_kwds=groups)[0].bse, want["cluster"], 1e-5)


@pytest.mark.filterwarnings("ignore:The weights look like")
@pytest.mark.parametrize("name", cases("ordinal"))
def test_ordinal_is_rs_polr(name):
    (results, data), want = kept(name), R[name]
    for key in ("params", "bse", "thresholds", "aic", "deviance"):
        assert_allclose(getattr(results, key), want[key], atol=1e-4, rtol=0, err_msg=key)
    assert_allclose(results.bse, want["bse"], rtol=1e-6)
    assert_allclose(results.bse, want["polr_bse"], atol=1e-4)
    predicted = pickle.loads(pickle.dumps(results)).predict(data)
    assert list(predicted.columns) == sorted(set(data["y"]))
    assert_allclose(predicted.iloc[ROWS], want["fitted"], atol=1e-5)
    linear = results.predict(data, which="linear")
    assert_allclose(special.expit(results.thresholds.iloc[0] - linear), predicted[1])


def test_ordinal_robust_errors_are_statsmodels():
    data = draw("ordinal")
    want = OrderedModel(data["y"], data[["x0", "x1"]], distr="logit")
    want = want.fit(method="newton", cov_type="HC0", disp=False)
    assert_allclose(fit(data, "ordinal", cov_type="HC0").bse, want.bse[:2], rtol=1e-4)


@pytest.mark.parametrize("name", cases("fine_gray"))
def test_competing_risks_are_rs_crr(name):
    (results, data), want = kept(name), R[name]
    for key in ("params", "bse", "llf"):
        assert_allclose(getattr(results, key), want[key], rtol=1e-6, err_msg=key)
    results = pickle.loads(pickle.dumps(results))
    got = results.predict_incidence(data.iloc[ROWS], want["times"])
    assert_allclose(got, want["incidence"], rtol=1e-6)
    brier = results.validate(data, time=want["times"][1]).metrics["estimate"]["brier"]
    assert_allclose(brier, want["brier"], rtol=1e-6)
    ax = results.plot_incidence(data.iloc[ROWS])
    assert_allclose(ax.lines[1].get_ydata()[1:], results.predict_incidence(data).iloc[6])


def test_the_incidence_of_an_empty_model_is_near_aalen_and_johansens():
    data = table("survival/mgus2")
    results = prosgpv("Surv(time, status) ~ id", data, family="fine_gray", event=1, null_bound=9)
    with np.errstate(divide="ignore", invalid="ignore"):  # in its variance
        want = CumIncidenceRight(data["time"], data["status"])
    early = want.times < 300  # later, single events are large steps, which exp(-H) rounds off
    got = results.predict_incidence(data[:1], want.times[early])
    assert_allclose(got.iloc[0], want.cinc[0][early], atol=1e-3)


def test_whole_weights_of_competing_risks_repeat_rows():
    data, w = draw("fine_gray"), np.resize([1, 2], 300)
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300).repeat(w)}}
    with pytest.warns(ProSGPVWarning, match="sandwich takes each row for one subject"):
        got = fit(data, "fine_gray", "x0 + x1", weights=w)
    want = fit(data.loc[data.index.repeat(w)], "fine_gray", "x0 + x1", **groups)
    assert_allclose([got.params, got.bse], [want.params, want.bse], rtol=1e-7)


@pytest.mark.parametrize("family", DISPERSED)
@pytest.mark.parametrize(("n", "p"), [(300, 6), (100, 40), (3000, 6)])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_dispersion_takes_up_any_unit(family, n, p, factor):
    data = draw(family, n, p)
    want = fit(data, family)
    assert_same(fit(data, family, weights=np.full(n, factor)), want, 1e-6)
    if family != "quasibinomial":
        got = fit(data.assign(y=data["y"] * factor), family)
        assert got.candidates == want.candidates
        assert_allclose([got.params[1:], got.bse[1:]], [want.params[1:], want.bse[1:]], rtol=1e-6)


@pytest.mark.parametrize("family", DISPERSED)
@pytest.mark.parametrize("n", [50, 300, 3000])
def test_dask_gives_the_same_answer(family, n):
    data = draw(family, n).assign(o=np.linspace(0, 0.3, n))
    got = fit(partitioned(data, [0, 20, n]), family, offset="o")
    assert_same(got, want := fit(data, family, offset="o"), 1e-6)
    assert_allclose(got.scale, want.scale)


@pytest.mark.parametrize("family", ["gamma", "quasipoisson"])
@pytest.mark.parametrize("seed", [4, 25, 28])
@pytest.mark.exhaustive
def test_strong_effects_do_not_hide_in_the_dispersion(family, seed):
    rng = np.random.default_rng(seed)
    X, offset = rng.normal(size=(600, 20)), rng.uniform(size=600)
    mean = 3 * np.exp(offset + 0.75 * X[:, :10].sum(axis=1))
    y = rng.gamma(3, mean / 3) if family == "gamma" else rng.poisson(mean)
    data = pd.DataFrame(X).add_prefix("x").assign(o=offset, y=y)
    for stored in (data, partitioned(data, [0, 200, 600])):
        results = prosgpv("y ~ .", stored, family=family, offset="o")
        assert set(results.selected) >= {f"x{j}" for j in range(10)}


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_noise_is_not_selected_to_fit_one_far_count():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(600, 60)), np.r_[9999, rng.poisson(3, 599)]
    assert ProSGPV(y, X, family="quasipoisson").fit().candidates == []


def test_overdispersed_noise_is_not_selected():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 20)), rng.poisson(rng.gamma(1, 20, 300))
    with pytest.warns(ProSGPVWarning, match="overdispersed.*'quasipoisson'"):
        assert len(ProSGPV(y, X, family="poisson").fit().selected) > 3
    assert ProSGPV(y, X, family="quasipoisson").fit().selected == []


def test_a_quasi_model_has_no_likelihood():
    with pytest.raises(AttributeError, match="no true likelihood"):
        _ = fit(draw("quasipoisson"), "quasipoisson").aic


def test_statsmodels_gamma_needs_the_log_link():
    data = draw("gamma")
    assert fit(data, sm.families.Gamma(sm.families.links.Log())).family == "gamma"
    for family in (sm.families.Gamma, sm.families.Gamma()):
        with pytest.raises(ValueError, match="log link only"):
            fit(data, family)


NAMES = ["poor", "fair", "good", "best"]


@pytest.mark.filterwarnings("ignore:The outcome's categories are listed as 30, 0")
def test_every_way_of_ordering_the_classes():
    import polars as pl

    data = draw("ordinal")
    want, labels = fit(data, "ordinal"), np.array(NAMES)[data["y"]]
    ordered = data.assign(y=pd.Categorical(labels, NAMES, ordered=True))
    enum = pl.from_pandas(data).with_columns(y=pl.Series(labels, dtype=pl.Enum(NAMES)))
    for got in (
        fit(ordered, "ordinal"),
        fit(enum, "ordinal"),
        fit(data.assign(y=pd.Categorical(data["y"] * 10, [30, 0, 20, 10])), "ordinal"),
        prosgpv("C(y, levels=NAMES) ~ .", data.assign(y=labels), family="ordinal"),
        prosgpv("pd.cut(y, [-1, 0, 1, 2, 3]) ~ .", data, family="ordinal"),
        ProSGPV(ordered["y"], data.drop(columns="y"), family="ordinal").fit(),
    ):
        assert_same(got, want)
        assert_allclose(got.predict(data), want.predict(data))
    got = fit(ordered, "ordinal")
    assert list(got.thresholds.index) == ["poor|fair", "fair|good", "good|best"]
    assert "threshold fair|good" in str(got.summary())
    some = data["y"] != 1  # new rows keep the fit's order, whatever their type and classes
    scores = got.validate(data.assign(y=labels)[some]), want.validate(data[some])
    assert_allclose(*(score.metrics for score in scores))
    lazy = got.predict(partitioned(data, [0, 99, 300]))
    pd.testing.assert_frame_equal(lazy.compute(), got.predict(data))


def test_two_classes_are_a_logistic_model():
    data = draw("binomial")
    want = sm.Logit(data["y"], sm.add_constant(data[["x0", "x1"]])).fit(disp=False)
    got = fit(data, "ordinal")
    assert_allclose([*-got.thresholds, *got.params], want.params)
    assert_allclose(got.bse, want.bse[1:])


def test_empty_and_rare_classes_are_named():
    data = draw("ordinal")
    data.loc[0, "y"] = 4
    with pytest.warns(ProSGPVWarning, match="3 rows or fewer: 4"):
        results = fit(data, "ordinal")
    assert results.validate(folds=3, repeats=1, progress=False).n_failed == 0
    for seed in range(2):  # in one of these, the estimation half lacks that class
        with pytest.warns(ProSGPVWarning):
            split = fit(data, "ordinal", inference="split", random_state=seed)
        assert_allclose(split.predict(data).sum(axis=1), 1)
    declared = pd.Categorical(draw("ordinal")["y"], range(-1, 4), ordered=True)
    with pytest.warns(ProSGPVWarning, match="have no rows.*: -1"):
        assert fit(data.assign(y=declared), "ordinal").predict(data).shape == (300, 4)


@pytest.mark.parametrize("family", ["quasibinomial", "ordinal"])
def test_separation_is_named(family):
    data = draw(family)
    data["top"] = (data["y"] == data["y"].max()) & (data["x2"] > 0)
    with pytest.warns(ProSGPVWarning, match="did not converge: the estimates of 'top'"):
        assert not fit(data, family, keep="top").converged


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("options", [{}, {"select": "joint", "refine": True}])
@pytest.mark.exhaustive
def test_few_events_do_not_let_noise_in(options):
    found = []
    for seed in range(25):
        status = np.random.default_rng(seed).permutation([1] * 8 + [2] * 96 + [0] * 96)
        data = draw("fine_gray", 200, 15, seed, slopes=(0,)).assign(status=status)
        found.append(bool(fit(data, "fine_gray", **options).selected))
    assert sum(found) <= 2


def test_a_level_with_no_events_of_the_cause_is_not_precise():
    data = draw("fine_gray")
    data["rare"] = (data["status"] != 1) & (data.index < 20)
    with pytest.warns(ProSGPVWarning):
        assert "rare" not in fit(data, "fine_gray", stage=1).selected
    with pytest.warns(ProSGPVWarning, match="did not converge|rest on fewer"):
        assert fit(data, "fine_gray", keep="rare").pvalues["rare"] > 0.9


@pytest.mark.filterwarnings("ignore:Screening dropped")
def test_an_outcome_that_carries_the_dispersion():
    data = real("AER", "HousePrices")
    data.loc[100, "price"] = 9_999_999
    with pytest.warns(ProSGPVWarning, match="One row's outcome makes up most of the dispersion"):
        prosgpv("price ~ .", data, family="gamma")


@pytest.mark.filterwarnings("ignore:A few far values")
@pytest.mark.parametrize(("family", "far"), [("quasibinomial", 220), ("quasipoisson", -140)])
def test_a_far_predictor_that_inflates_the_dispersion(family, far):
    rng = np.random.default_rng(6)
    X = rng.standard_normal((2500, 6))
    eta = X[:, :2] @ [0.8, -0.5]
    y = rng.binomial(10, special.expit(eta)) / 10 if far > 0 else rng.poisson(np.exp(eta))
    X[0, 0], y[0] = far, 0.5 if far > 0 else 1
    with pytest.warns(ProSGPVWarning, match="The candidates' dispersion is .* check 'x1', 'x2'"):
        results = ProSGPV(y, X, family=family).fit()
    assert results.selected == []
    # Pearson's dispersion is as wild at statsmodels' estimate, so that nothing is significant.
    plain = (sm.Logit if far > 0 else sm.Poisson)(y, sm.add_constant(X[:, :2])).fit(disp=0)
    mu = plain.predict()
    variance = mu * special.expit(-plain.fittedvalues) if far > 0 else mu
    dispersion = np.sum((y - mu) ** 2 / variance) / plain.df_resid
    assert np.abs(plain.tvalues / np.sqrt(dispersion)).max() < 2


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize(("family", "outcome"), [("ordinal", "y"), ("binomial", "I(y > 1)")])
def test_a_frequency_table_is_split_and_resampled_by_its_observations(family, outcome):
    data, terms = table("MASS/housing"), "Infl + Type + Cont"
    model = ProSGPV.from_formula(f"{outcome} ~ {terms}", data, family=family, weights="Freq")
    whole = model.fit(keep=terms)
    for seed in range(5):
        half = pickle.loads(
            pickle.dumps(model.fit(keep=terms, inference="split", random_state=seed))
        )
        assert (abs(half.params - whole.params) < 2.5 * half.bse).all()
        assert_allclose(half.bse, np.sqrt(2) * whole.bse, rtol=0.15)
    assert "Cells (select + fit)" in str(half.summary())
    for scheme in ("subsample", "bootstrap"):
        often = model.fit().stability(10, method=scheme, progress=False).columns
        assert often["Infl[T.Low]"] == 1
    assert "Infl[T.Low]" in model.fit(criterion="cv").selected


def test_a_status_of_labels():
    data = draw("fine_gray")
    labels = data.assign(status=np.array(["alive", "relapse", "death"])[data["status"]])
    got = fit(labels, "fine_gray", event="relapse", censored="alive")
    assert_same(got, want := fit(data, "fine_gray"))
    assert "status = relapse" in str(got.summary())
    some = data["status"] != 0
    assert_allclose(got.validate(labels[some]).metrics, want.validate(data[some]).metrics)


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda s: s % 2, "no competing events"), (lambda s: s.replace(0, 3), "No status is 0")],
)
def test_a_status_that_may_be_mistaken(change, message):
    data = draw("fine_gray")
    with pytest.warns(ProSGPVWarning, match=message):
        fit(data.assign(status=change(data["status"])), "fine_gray")


@pytest.mark.parametrize(
    ("family", "change", "options", "message"),
    [
        ("gamma", {"y": np.arange(300)}, {}, "not positive in 1 of the rows.*quasipoisson"),
        ("gamma", {"y": 2}, {}, "constant"),
        ("quasibinomial", {"y": np.arange(300) / 3}, {}, "proportions from 0 to 1"),
        ("quasipoisson", {"y": np.arange(300) - 1}, {}, "negative values"),
        ("ordinal", {"y": np.resize(NAMES, 300)}, {}, "no stated order"),
        ("ordinal", {"y": pd.Categorical(np.resize(NAMES, 300), NAMES)}, {}, "no stated order"),
        ("ordinal", {"y": np.arange(300)}, {}, "300 distinct values"),
        ("ordinal", {"y": np.resize([0.1, 0.3, 3 * 0.1], 300)}, {}, "only by rounding"),
        ("ordinal", {"y": 1}, {}, "only one class"),
        ("ordinal", {}, {"event": 1}, "event= and censored= are for family='fine_gray'"),
        ("fine_gray", {}, {"event": None}, "needs event="),
        ("fine_gray", {}, {"event": 3}, "event=3 does not occur.*0, 1, 2"),
        ("fine_gray", {}, {"event": 0}, "both its event and its censoring"),
        ("fine_gray", {}, {"censored": 7}, "censored=7 does not occur"),
        ("fine_gray", {"status": np.resize(NAMES, 300)}, {"event": "poor"}, "with censored="),
    ],
)
def test_bad_input(family, change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(draw(family).assign(**change), family, **options)


def test_survival_and_incidence_are_not_confused():
    data = real("survival", "pbc")
    cox = prosgpv("Surv(time, status == 2) ~ age + bili", data)
    for use in (cox.predict_survival, cox.plot_survival):
        with pytest.warns(ProSGPVWarning, match="each of 0, 1 for censoring.*not the cumulative"):
            use(data[:2])
    prosgpv("Surv(time, status > 0) ~ age + bili", data).predict_survival(data[:2])
    early = "Surv(np.minimum(time, 2000), (time <= 2000) & (status {})) ~ age + bili"
    with pytest.warns(ProSGPVWarning, match="each of 0, 1 for censoring"):
        prosgpv(early.format("== 2"), data).predict_survival(data[:2])
    prosgpv(early.format("> 0"), data).predict_survival(data[:2])
    with pytest.raises(ValueError, match="needs family='fine_gray'"):
        cox.predict_incidence(data[:2])
    with pytest.raises(ValueError, match="use predict_incidence"):
        fit(draw("fine_gray"), "fine_gray").predict_survival()


class Thirds:
    """A stateful transform whose state cannot be saved."""

    def __init__(self):
        self.state = object()

    def memorize_chunk(self, y):
        self.cuts = np.quantile(y, [1 / 3, 2 / 3])

    def memorize_finish(self):
        pass

    def transform(self, y):
        return np.digitize(y, self.cuts)


def test_classes_are_saved_even_if_the_outcomes_code_is_not():
    data, thirds = draw("gaussian"), patsy.stateful_transform(Thirds)
    results = prosgpv("thirds(y) ~ .", data, family="ordinal")
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.thresholds.equals(results.thresholds)
    assert loaded.predict(data).equals(results.predict(data))
    with pytest.raises(ValueError, match=r"lacks 'thirds\(y\)'"):
        loaded.validate(data)
    supplied = loaded.validate(data.assign(**{"thirds(y)": thirds(data.y)}))
    assert_allclose(supplied.metrics, results.validate(data).metrics)


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_the_table_says_when_the_sandwich_overstates_the_evidence():
    data = real("survival", "pbc")[::2]
    options = {"family": "fine_gray", "keep": "age"}
    few = prosgpv("Surv(time, status) ~ age", data, event=1, **options)
    assert few.term_tests()["pvalue"]["age"] > 10 * few.pvalues["age"]
    for note in (few.table().attrs["note"], few.effect("age").attrs["note"], notes(few)):
        assert "errors of 'age' rest on few rows, events or clusters" in note
    many = prosgpv("Surv(time, status) ~ age", data, event=2, **options)
    assert "overstate the evidence" not in many.table().attrs["note"]


def test_an_ordinal_table_says_which_way_it_points():
    data = real("MASS", "housing")
    data["Sat"] = pd.Categorical(data["Sat"], ["Low", "Medium", "High"], ordered=True)
    results = prosgpv("Sat ~ Infl", data, family="ordinal", weights="Freq")
    for note in (results.table().attrs["note"], results.effect("Infl").attrs["note"]):
        assert "The classes rise from 'Low' to 'High'" in note
    assert "The sizes of levels ignore the weights" in results.table().attrs["note"]


@pytest.mark.parametrize("marker", ["", "NA"])
@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("Surv(time, status)", {"family": "fine_gray", "event": "relapse", "censored": "well"}),
        ("Surv(time, status == 'relapse')", {}),
        ("I(status == 'relapse')", {"family": "binomial"}),
    ],
)
def test_an_outcome_whose_label_marks_a_missing_value(outcome, options, marker):
    data = draw("fine_gray")
    data["status"] = data["status"].map({0: "well", 1: "relapse", 2: "died"})
    data.loc[:19, "status"] = marker
    with pytest.warns(ProSGPVWarning, match=f"'status' has '{marker}' as a level"):
        prosgpv(f"{outcome} ~ x0", data, **options)
    prosgpv(f"I(status == '{marker}') ~ x0", data, family="binomial")  # here it is meant
    prosgpv("I(status == marker) ~ x0", data, family="binomial")


@pytest.mark.parametrize("code", [-9, 0.4, 99])
def test_a_status_whose_number_marks_a_missing_value(code):
    data = draw("fine_gray").astype({"status": float})
    assert "statuses that compete with the event are 2." in notes(fit(data, "fine_gray"))
    data.loc[:19, "status"] = code
    with pytest.warns(ProSGPVWarning, match=f"statuses {code} are taken for competing events"):
        fit(data, "fine_gray")


@pytest.mark.parametrize("family", ["cox", "fine_gray"])
def test_a_far_time_or_origin_ties_no_other_times(family):
    data = draw(family)
    data["time"] = data["time"].rank() / 64  # which stay exact beside a far origin
    want = fit(data, family, "x0 + x1")
    far = data["time"].mask(data["time"] == data["time"].max(), 1e12)
    for time, origin in ((far, 0), (data["time"] + 2**31, 2**31)):
        got = fit(data.assign(time=time), family, "x0 + x1")
        assert_allclose([got.params, got.bse], [want.params, want.bse], rtol=1e-9)
        name = "predict_survival" if family == "cox" else "predict_incidence"
        curves = getattr(got, name)(data[:2], np.array([1, 3]) + origin)
        assert_allclose(curves, getattr(want, name)(data[:2], [1, 3]), rtol=1e-9)


def test_nothing_reorders_ranked_classes():
    data = draw("ordinal")
    want = fit(data, "ordinal")
    data["y"] = pd.Categorical.from_codes(data["y"].astype(int), list("dbca"), ordered=True)
    for outcome in ("relevel(y, 'c')", "C(y, Treatment('a'))"):
        assert_allclose(prosgpv(f"{outcome} ~ .", data, family="ordinal").params, want.params)
    selector = ProSGPVSelector(family="ordinal").fit(data.drop(columns="y"), data["y"])
    assert_allclose(selector.results_.params, want.params)
    listed = pd.Categorical(data["y"].cat.codes, [3, 2, 1, 0])
    with pytest.warns(ProSGPVWarning, match="not ordered, so they are ranked as numbers"):
        assert_allclose(fit(data.assign(y=listed), "ordinal").params, want.params)
    with pytest.raises(ValueError, match="which ProSGPVSelector does not take"):
        ProSGPVSelector(family="fine_gray").fit(data[["x0"]], data[["x1", "x2"]])


@pytest.mark.parametrize("seed", range(4))
def test_complete_separation_of_ordered_classes(seed):
    data = draw(n=80, p=3, seed=seed)
    data["y"] = np.digitize(data["x0"], [-1, 0, 1])
    with pytest.warns(ProSGPVWarning) as caught:
        assert not fit(data, "ordinal").converged
    said = " ".join(str(warning.message) for warning in caught)
    assert "did not converge: the estimates of 'x0'" in said
    assert "correlated" not in said


def test_a_proportion_may_pass_1_by_rounding():
    data = draw("quasibinomial")
    data.loc[0, "y"] = 1
    assert_same(
        fit(data.assign(y=data["y"] * (1 + 3e-16)), "quasibinomial"), fit(data, "quasibinomial")
    )


def test_durations_as_times():
    data = draw("fine_gray")
    with pytest.raises(ValueError, match="convert a duration to a number"):
        fit(data.assign(time=pd.to_timedelta(data["time"].round(), "D")), "fine_gray")


def test_imputed_copies_that_rank_the_classes_differently():
    data = draw("ordinal")
    falling = data.assign(y=pd.Categorical(data["y"], [3, 2, 1, 0], ordered=True))
    data["y"] = pd.Categorical(data["y"], [0, 1, 2, 3], ordered=True)
    labelled = [data.assign(y=data["y"].cat.rename_categories(list("abcd")))] * 2
    labelled[0] = labelled[0].assign(y=labelled[0]["y"].cat.as_unordered())
    for outcome, copies in ("y", [data, falling]), ("C(y)", [data, falling]), ("y", labelled):
        with pytest.raises(ValueError, match=r"disagree on the order .* 'y'.* data\[1\]"):
            prosgpv(f"{outcome} ~ .", copies, family="ordinal")
    with pytest.raises(ValueError, match=r"data\[1\] lacks a class of the outcome 'y': 0"):
        prosgpv("y ~ .", [data, data.assign(y=data["y"].mask(data["y"] == 0, 1))], family="ordinal")
    stated = prosgpv("factor(y, levels=[3, 2, 1, 0]) ~ .", [data, falling], family="ordinal")
    assert_allclose(stated.params, -fit(data, "ordinal").params)


def test_errors_about_classes_name_what_can_be_changed():
    data = draw("ordinal").assign(text=lambda data: data["y"].astype(str))
    with pytest.raises(ValueError, match=r"pd.to_numeric\(data\['text'\]\)"):
        prosgpv("factor(text) ~ x0", data, family="ordinal")
    with pytest.raises(ValueError, match="level 3, which is not among those that levels= lists"):
        prosgpv("factor(y, levels=[0, 1, 2]) ~ x0", data, family="ordinal")
    results = prosgpv("pd.qcut(x1, 3) ~ x0", data, family="ordinal")
    with pytest.raises(ValueError, match="Cannot validate on new rows.*depends on other rows"):
        results.validate(data)


def test_float32_classes_are_named_as_written():
    data = draw("ordinal")
    data["y"] = (data["y"] + 1) / 10
    results = fit(data.astype({"y": "float32"}), "ordinal")
    assert list(results.thresholds.index) == ["0.1|0.2", "0.2|0.3", "0.3|0.4"]
    copies = [data.astype({"y": kind}) for kind in ("Float32", "float32[pyarrow]")]
    pooled = prosgpv("y ~ .", copies, family="ordinal")
    assert pooled.thresholds.index.equals(results.thresholds.index)
    assert_allclose(results.validate(data).metrics, fit(data, "ordinal").validate(data).metrics)


@pytest.mark.parametrize("unit", [1e-12, 1e10])
def test_the_scale_of_weights_does_not_change_a_proportions_calibration(unit):
    data, new = (draw("quasibinomial", seed=k).assign(w=np.resize([1, 2], 300)) for k in (0, 1))
    results = fit(data, "quasibinomial", weights="w")
    want = results.validate(new).metrics
    assert want.notna().all(axis=None)
    got = results.validate(new.assign(w=new["w"] * unit)).metrics
    assert_allclose(got, want, rtol=1e-6, atol=1e-12)
