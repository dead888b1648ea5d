"""`validate()`: the metrics, the folds, and new data."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    FIXTURES,
    SURVIVAL,
    draw,
    fit,
    holed_copies,
    options_of,
    partitioned,
    real,
    with_factor,
)
from numpy.testing import assert_allclose
from scipy import sparse, special, stats
from sklearn import metrics as sk

from prosgpv import ProSGPV, ProSGPVWarning, load, prosgpv
from prosgpv.families.concordance import concordance
from prosgpv.results import validation

R = json.loads((FIXTURES / "oracle_effects.json").read_text())
QUICK = {"folds": 4, "repeats": 2, "progress": False}


@pytest.fixture
def family(any_family):
    return any_family


def std_err(row, nobs, scale=np.asarray, derivative=1.0):
    """Undo the interval: it has Student's t, and the factor n / (n - 1) in its variance."""
    half = (scale(row["upper"]) - scale(row["lower"])) / 2 / derivative
    return half / stats.t.ppf(0.975, nobs - 1) * np.sqrt((nobs - 1) / nobs)


def slope(y, signal, family, w, offset):
    X = sm.add_constant(np.asarray(signal))
    return sm.GLM(y, X, family, offset=offset, var_weights=w).fit(tol=1e-12).params.iloc[1]


@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_metrics_are_scikit_learns(family, extras, tmp_path):
    w, o = (np.resize([0.5, 1, 1.5], 300), np.linspace(0, 0.4, 300)) if extras else (1.0, 0.0)
    data, new = (with_factor(family, seed=seed).round(1).assign(w=w, o=o) for seed in (0, 1))
    options = {"weights": "w", "offset": "o"} if extras else {}
    results = fit(data, family, "x0 + g + x2", **options)
    results.save(tmp_path / "fit", remove_data=True)

    def expected(rows):
        y, w, mean = rows["y"], rows["w"], results.predict(rows)
        eta = results.predict(rows, which="linear")
        link = getattr(sm.families, family.capitalize())()
        found = {"calibration_slope": slope(y, eta - rows["o"], link, w, rows["o"])}
        if family == "gaussian":
            rmse = sk.root_mean_squared_error(y, mean, sample_weight=w)
            return {"r2": sk.r2_score(y, mean, sample_weight=w), "rmse": rmse} | found
        if family == "poisson":
            e = np.exp(rows["o"])
            d2 = sk.d2_tweedie_score(y / e, mean / e, sample_weight=w * e, power=1)
            return {"deviance_explained": d2} | found
        level = sm.GLM(y, np.ones(300), link, offset=eta, var_weights=w).fit(tol=1e-12)
        return {
            "auc": sk.roc_auc_score(y, mean.round(12), sample_weight=w),
            "brier": sk.brier_score_loss(y, mean, sample_weight=w),
            "calibration_intercept": level.params.iloc[0],
        } | found

    got = results.validate(new).metrics
    assert list(got.columns) == ["apparent", "estimate", "lower", "upper"]
    assert list(got.index) == list(expected(new))
    assert_allclose(got["estimate"], list(expected(new).values()), atol=1e-8)
    assert_allclose(got["apparent"], list(expected(data).values()), atol=1e-8)
    assert ((got["lower"] < got["estimate"]) & (got["estimate"] < got["upper"])).all()
    loaded = load(tmp_path / "fit").validate(new)
    assert_allclose(loaded.metrics.iloc[:, 1:], got.iloc[:, 1:])
    assert "no apparent values" in str(loaded)


def test_a_negative_binomial_model_is_judged_by_its_own_deviance():
    data = draw("negative_binomial").assign(e=np.linspace(1, 2, 300))
    results = fit(data, "negative_binomial", exposure="e")
    got = results.validate(data).metrics["estimate"]
    assert_allclose(got, [1 - results.deviance / results.null_deviance, 1], rtol=1e-6)


@pytest.mark.parametrize("case", R["scores"])
def test_survival_metrics_are_rs(case):
    data = real("survival", "veteran").assign(w=1 + np.arange(1, 138) % 3)
    extra = {"strata": "+ strata(celltype)", "offset": "+ offset(age / 100)"}.get(case, "")
    options = {"keep": "karno + diagtime", "weights": "w" if case == "weights" else None}
    results = prosgpv(f"Surv(time, status) ~ karno + diagtime {extra}", data[::2], **options)
    got, want = results.validate(data[1::2], time=100).metrics[:3], R["scores"][case]
    assert_allclose(got["estimate"], [want[name][0] for name in got.index], rtol=1e-6)
    assert_allclose(got["apparent"]["concordance"], results.concordance)
    c, brier = got["estimate"][["concordance", "brier"]]
    errors = [
        std_err(got.loc["concordance"], 68, special.logit, 1 / (c * (1 - c))),
        std_err(got.loc["calibration_slope"], 68),
        std_err(got.loc["brier"], 68, special.logit, 1 / (brier * (1 - brier))) * np.sqrt(68 / 67),
    ]
    assert_allclose(errors[:2], [want[name][1] for name in got.index[:2]], rtol=1e-5)
    if case != "weights":  # Score was given repeated rows for weights
        # It takes the large-sample form of the derivative that the next test checks exactly.
        assert_allclose(errors[2], want["brier"][1], rtol=2e-3, atol=1e-12)


def test_start_stop_rows_are_summed_by_subject():
    data, terms = real("survival", "heart"), "age + surgery"
    results = prosgpv(f"Surv(start, stop, event) ~ {terms}", data, keep=terms, subject="id")
    row = results.validate(data).metrics.loc["concordance"]
    c = row["estimate"]
    assert_allclose([c, std_err(row, 103, special.logit, 1 / (c * (1 - c)))], R["start_stop"])


@pytest.mark.parametrize("seed", range(5))
def test_concordance_counts_every_pair(seed):
    rng = np.random.default_rng(seed)
    score, w = rng.integers(8, size=60) / 7, rng.uniform(size=60)
    first, end = np.sort(rng.integers(20, size=(2, 60)), axis=0)
    time = np.where(rng.uniform(size=60) < 0.6, end, -1)

    def by_pairs(w):
        pairs = np.outer(w, w) * (first <= time[:, None]) * (time[:, None] < end)
        return np.sum(pairs * (1 + np.sign(score[:, None] - score)) / 2) / pairs.sum()

    value, influence = concordance(score, w, time, first, end)
    assert_allclose(value, by_pairs(w))
    steps = [(by_pairs(w * (1 + 1e-7 * e)) - by_pairs(w)) / 1e-7 for e in np.eye(60)]
    assert_allclose(influence, steps, atol=1e-7)


@pytest.fixture
def held_out(monkeypatch):
    """The repeat and the rows of each fold that `validate` makes."""
    jobs, one_fold = [], validation._one_fold

    def watched(*arguments):
        jobs.append((arguments[-1][0], arguments[-1][1].rows))
        return one_fold(*arguments)

    monkeypatch.setattr(validation, "_one_fold", watched)
    return jobs


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"select": "joint", "refine": True, "inference": "selective"},
        {"keep": "x5", "criterion": "aic", "null_bound": 0},
        {"inference": "split", "random_state": 3},
        {"criterion": "cv", "cov_type": "HC0"},
    ],
)
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.filterwarnings("ignore:Screening dropped")
def test_each_fold_repeats_the_whole_fit(family, options, held_out):
    data = draw(family, 200, slopes=(0.7, 0.3, 0.2)).assign(g=np.resize(list("abc"), 200))
    got = fit(data, family, **options).validate(**QUICK).metrics["estimate"]
    assert sorted(np.concatenate([rows for _, rows in held_out])) == sorted([*range(200)] * 2)
    folds = [
        (data["y"][rows], fit(data.drop(rows), family, **options).predict(data.loc[rows]))
        for _, rows in held_out
    ]
    y, predicted = map(np.concatenate, zip(*folds, strict=True))
    if family == "gaussian":
        assert_allclose(got["r2"], sk.r2_score(y, predicted))
    else:
        pairs = [y.sum() * (1 - y).sum() for y, _ in folds]
        assert_allclose(got["auc"], np.average([sk.roc_auc_score(*f) for f in folds], 0, pairs))
        assert_allclose(got["brier"], sk.brier_score_loss(y, predicted))


@pytest.mark.parametrize("design", ["clusters", "subjects", "matched", "imputed"])
def test_folds_keep_units_together(design, held_out):
    data = draw("cox", 240).assign(unit=np.arange(240) // 4)
    unit, terms = data["unit"].to_numpy(), "x0 + x1"
    if design == "clusters":
        results = fit(data, "cox", terms, cov_type="cluster", cov_kwds={"groups": "unit"})
    elif design == "subjects":
        data = data.assign(start=np.arange(240) % 4, stop=np.arange(240) % 4 + data["time"] / 99)
        results = prosgpv(f"Surv(start, stop, status) ~ {terms}", data, subject="unit")
    elif design == "matched":
        results = fit(data, "cox", f"{terms} + strata(unit)")
    else:
        results, unit = fit(holed_copies(data, ["x2"], 3), "cox"), np.tile(np.arange(240), 3)
    assert results.validate(**QUICK).metrics["estimate"]["concordance"] > 0.6
    for _, rows in held_out:
        assert not set(unit[rows]) & set(np.delete(unit, rows))


@pytest.mark.exhaustive
def test_workers_and_storage_do_not_change_the_answer(family, capsys):
    data, time = draw(family), 0.5 if family in SURVIVAL else None
    want = fit(data, family).validate(**QUICK, time=time)
    assert not capsys.readouterr().err
    again = pickle.loads(pickle.dumps(fit(data, family)))
    got = again.validate(folds=4, repeats=2, time=time, n_jobs=2)
    assert "Folds: 100%" in capsys.readouterr().err
    assert_allclose(got.metrics, want.metrics, rtol=1e-9, atol=1e-12)
    assert str(pickle.loads(pickle.dumps(got))) == str(want)
    assert not again.validate(**QUICK, time=time, random_state=1).metrics.equals(want.metrics)
    X = data.filter(like="x")
    for given in (X * 1e6 + 1e8, sparse.csc_array(X)):
        y = data.drop(columns=X.columns).squeeze()
        results = ProSGPV(y, given, family=family, **options_of(family)).fit()
        assert_allclose(results.validate(**QUICK, time=time).metrics, want.metrics, atol=1e-6)


def test_identical_copies_and_grouped_trials_score_as_single_rows():
    data = draw("binomial", 900, 2).round(0)
    results = fit(data, "binomial")
    want = results.validate(data)
    assert_allclose(results.validate([data] * 3).metrics, want.metrics, atol=1e-9)
    cells = data.groupby(["x0", "x1"])["y"].agg(["sum", "size"]).reset_index()
    grouped = prosgpv("cbind(sum, size - sum) ~ x0 + x1", cells)
    assert_allclose(grouped.validate(cells).metrics, want.metrics, atol=1e-7)
    crossed = [each.validate(**QUICK).metrics[:2] for each in (grouped, results)]
    assert_allclose(*crossed, atol=0.01)


@pytest.mark.filterwarnings("ignore:The weights look like")
def test_a_frequency_table_is_validated_as_its_observations():
    cells = real("datasets", "Titanic").query("Freq > 0")
    people, terms = cells.loc[cells.index.repeat(cells["Freq"])], "Class + Sex + Age"
    options = {"family": "binomial", "keep": terms}
    table = prosgpv(f"Survived ~ {terms}", cells, weights="Freq", **options)
    single = prosgpv(f"Survived ~ {terms}", people, **options)
    assert_allclose(table.validate(cells).metrics, single.validate(people).metrics, atol=1e-8)
    got = table.validate(progress=False, repeats=2)
    assert_allclose(got.metrics, single.validate(progress=False, repeats=2).metrics, atol=0.02)
    assert "count of identical observations" in got.notes[-1]
    individuals = fit(draw("binomial"), "binomial", weights=np.resize([1, 2], 300))
    assert "identical" not in str(individuals.validate(**QUICK))


def test_imputed_copies_are_pooled_by_rubins_rules():
    results = fit(draw("binomial"), "binomial")
    copies = holed_copies(draw("binomial", seed=1), ["x0"], 5)
    losses = np.array([(copy["y"] - results.predict(copy)) ** 2 for copy in copies])
    brier, added = losses.mean(), 1.2 * losses.mean(axis=1).var(ddof=1)
    variance = np.sum((losses - brier) ** 2) / (5 * 300 * 299) + added
    half = stats.t.ppf(0.975, min(299, 4 * (variance / added) ** 2)) * np.sqrt(variance)
    ends = special.expit(special.logit(brier) + np.array([-half, half]) / (brier * (1 - brier)))
    assert_allclose(results.validate(copies).metrics.loc["brier"][1:], [brier, *ends], atol=1e-10)


@pytest.mark.parametrize("family", ["binomial", "ordinal", "cox"])
def test_every_pooled_interval_is_near_that_of_the_copies_scored_apart(family):
    results, new = fit(draw(family), family), draw(family, 1000, seed=1)
    noise, time = np.random.default_rng(0).standard_normal(1000), 0.5 if family == "cox" else None
    copies = [new.assign(x0=new["x0"] + sd * noise) for sd in np.linspace(0, 0.54, 10)]
    apart = np.array([results.validate(copy, time=time).metrics.iloc[:, 1:] for copy in copies])
    within = np.mean((apart[..., 2] - apart[..., 1]) ** 2, axis=0) / (2 * 1.96) ** 2
    added = 1.1 * apart[..., 0].var(axis=0, ddof=1)
    want = 2 * stats.t.ppf(0.975, 9 * (1 + within / added) ** 2) * np.sqrt(within + added)
    got = results.validate(copies, time=time).metrics
    assert_allclose(got["upper"] - got["lower"], want, rtol=0.05)  # ours are to first order


def test_stacked_imputations_are_refused():
    data = draw()
    copies = [copy.assign(**{".imp": k + 1}) for k, copy in enumerate(holed_copies(data, ["x0"]))]
    with pytest.raises(ValueError, match="imput"):
        fit(data).validate(pd.concat(copies))


def test_few_events_are_noted():
    data = draw("binomial")
    assert f"only {data['y'][:9].value_counts().min()} times" in str(
        fit(data, "binomial").validate(data[:9])
    )


def test_the_time_may_be_the_end_of_follow_up():
    data = draw("cox")
    cut = data.assign(time=data["time"].clip(upper=0.51), status=data.eval("status * (time < .51)"))
    results = fit(data, "cox")
    briers = [results.validate(rows, time=0.51).metrics[2:] for rows in (cut, data)]
    assert_allclose(*briers, atol=1e-12)


def test_folds_that_select_nothing_count(family):
    results = fit(draw(family, slopes=(0,)), family, null_bound=5)
    got = results.validate(**QUICK)
    assert (got.n_folds, got.n_empty, got.n_failed) == (8, 8, 0)
    assert "8 of 8 folds selected nothing" in str(got)
    first = got.metrics["estimate"].iloc[0]
    assert first == 0.5 if got.metrics.index[0] in ("auc", "concordance") else -0.03 < first < 0
    assert np.isnan(got.metrics["estimate"]["calibration_slope"])


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_a_fold_that_fails_is_reported():
    data = draw("poisson", 40).assign(y=[3] + [0] * 39)
    with pytest.warns(ProSGPVWarning, match="2 of 8 folds could not be fitted.*is constant"):
        got = fit(data, "poisson", "x0", null_bound=99).validate(**QUICK)
    assert (got.n_folds, got.n_failed) == (6, 2)
    assert "2 of 8 folds could not be fitted" in str(got)


@pytest.mark.parametrize("codes", [(1, 2), ("no", "yes"), (False, True)])
def test_new_rows_of_one_class_keep_the_fits_event(codes):
    data = draw("binomial").assign(y=lambda d: np.array(codes)[d["y"]])
    results, new = fit(data, "binomial"), data[data["y"] == codes[0]]
    got = results.validate(new).metrics["estimate"]
    assert_allclose(got["brier"], np.mean(results.predict(new) ** 2))
    assert got.drop("brier").isna().all()
    with pytest.raises(ValueError, match="must be coded as the fit's was"):
        results.validate(data.assign(y=7))


def test_censored_rows_coded_1_are_not_events():
    data = draw("cox").assign(status=lambda d: d["status"] + 1)
    assert fit(data, "cox").validate(data[data["status"] == 1]).metrics["estimate"].isna().all()


def test_rows_that_cannot_be_scored_are_named(family):
    data = with_factor(family)
    results, new = fit(data, family, keep="g"), data.copy()
    new.loc[:4, "x0"], new.loc[5:6, "g"] = np.nan, "z"
    message = "7 of 300 rows, for missing values in 'x0' or levels of 'g' that the fit never saw"
    with pytest.warns(ProSGPVWarning, match=message):
        got = results.validate(new)
    assert_allclose(got.metrics, results.validate(data[7:]).metrics, rtol=1e-9, atol=1e-12)


def test_new_strata_need_no_baseline():
    data = with_factor("cox")
    results, new = fit(data, "cox", "x0 + strata(g)"), data.assign(g=data["g"].str.upper())
    assert_allclose(results.validate(new).metrics["estimate"], [results.concordance, 1])
    with pytest.raises(ValueError, match="Too few rows.*never saw"):
        results.validate(new, time=0.1)


def test_a_dask_fit_scores_new_rows():
    data, new = draw(), draw(seed=1)
    got = fit(partitioned(data, [0, 99, 300])).validate(new).metrics
    assert_allclose(got["estimate"], fit(data).validate(new).metrics["estimate"])


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gaussian", {"time": 1}, "time= is for survival models"),
        ("gaussian", {"folds": 1}, "folds=1 must be"),
        ("gaussian", {"repeats": 0}, "repeats=0 must be"),
        ("gaussian", {"data": 5}, "named columns, not int"),
        ("gaussian", {"data": draw().drop(columns="y")}, "lacks 'y', 'weights'.*as an array"),
        ("cox", {"time": [1, 2]}, "one positive number"),
        ("cox", {"time": 999}, "time=999"),
    ],
)
def test_bad_input(family, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(draw(family), family, weights=np.ones(300)).validate(**options)


def test_results_of_an_earlier_release_are_cross_validated():
    results = load(FIXTURES / "0.1.0" / "binomial.prosgpv")
    assert results.validate(**QUICK).metrics["estimate"]["auc"] > 0.6
    with pytest.raises(ValueError, match="earlier release"):
        results.validate(with_factor("binomial"))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "ordinal", *SURVIVAL])
def test_the_calibration_curve_finds_the_truth(family):
    time = 0.5 if family in SURVIVAL else None
    results, new = fit(draw(family, 5000), family), draw(family, 20_000, seed=1)
    got = results.validate(new, time=time)
    predicted, observed = got.curve[5:25].to_numpy().T
    assert_allclose(observed, predicted, atol=0.04 * np.ptp(got.curve["predicted"]))
    curve = results.validate(new.assign(x0=0.0, x1=-new["x1"]), time=time).curve
    assert curve["observed"].is_monotonic_decreasing  # those predictions point the wrong way
    ax = got.plot()
    ax.figure.canvas.draw()
    diagonal, smooth = ax.lines
    assert_allclose(*diagonal.get_data())
    assert_allclose(smooth.get_xydata(), got.curve)
    assert len(ax.collections) == 2  # the band and the histogram


def test_a_model_of_one_factor_has_a_point_for_each_level():
    data = real("MASS", "birthwt")
    curve = prosgpv("low ~ ui", data, family="binomial", keep="ui").validate(**QUICK).curve
    assert_allclose(curve["observed"], data.groupby("ui")["low"].mean())
    assert_allclose(curve["predicted"], curve["observed"], atol=0.01)


def test_the_calibration_of_survival_needs_a_time():
    with pytest.raises(ValueError, match=r"validate\(time=5\)"):
        fit(draw("cox"), "cox").validate(**QUICK).plot()


def test_the_callers_data_is_not_changed(family):
    data = with_factor(family)
    before = data.copy()
    fit(data, family).validate(data)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("select", ["columns", "joint"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_held_out_clusters_whose_effects_are_in_the_model(family, select):
    data = draw(family).assign(site=np.arange(300) % 12)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}, "select": select}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ProSGPVWarning)
        results = fit(data, family, "x0 + C(site)", keep="C(site)", **options)
    with pytest.warns(ProSGPVWarning, match=r"100.0% of the held-out rows .* level of 'C\(site\)'"):
        assert "prediction for new levels" in results.validate(**QUICK).notes[-1]


def test_a_rare_level_that_a_fold_lacks_gets_a_note():
    data = draw().assign(g=["rare", *np.resize(["a", "b"], 299)])
    notes = fit(data, terms="x0 + g", keep="g").validate(**QUICK).notes
    assert notes[-1].startswith("0.3% of the held-out rows have a level of 'g'")
