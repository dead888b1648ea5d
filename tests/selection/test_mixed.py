"""Selecting within a mixed model. `test_r_mixed.py` has the final models against lme4."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, fit, holed_copies, in_groups, notes, real
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from prosgpv import InferenceWarning, SelectionWarning, prosgpv
from prosgpv.sample import lazy_columns, resampling
from prosgpv.variance import MODEL_BASED

FAMILIES, TRUE, TERMS = ["gaussian", "binomial", "poisson"], ["x0", "x1", "z0"], ". + (1 | g)"
DATA = in_groups()
NESTED = DATA.assign(top=DATA["g"] // 4, inner=DATA["g"] % 4)
RECOMMENDED = {"select": "joint", "refine": True}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("options", [{}, RECOMMENDED, {"stage": 1}])
def test_it_finds_the_true_model(family, options):
    assert fit(in_groups(family, 60), family, TERMS, **options).selected == TRUE


def test_a_group_level_column_is_screened_by_its_own_error():
    results = fit(DATA, terms=TERMS, stage=1, standardize=False)
    whole = smf.mixedlm("y ~ x0 + x1 + x2 + x3 + z0 + z1 + z2", DATA, groups="g").fit()
    errors = results.screening["std_err"]
    assert_allclose(errors, whole.bse_fe[errors.index], rtol=0.05, atol=0)
    assert errors["z1"] > 2 * errors["x2"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("noise", [0, 12])
def test_few_groups_do_not_hide_a_strong_effect(family, noise):
    """A variance that is fitted without z0 would hold its z under sqrt(7)."""
    data = in_groups(family, 7, 40, sd=0.1)
    more = np.random.RandomState(0).normal(size=(7, noise))[data["g"]]
    data = pd.concat([data, pd.DataFrame(more).add_prefix("n")], axis=1)
    warned = pytest.warns(InferenceWarning, match="intervals of 'z0' are too narrow")
    with warned if family == "poisson" else nullcontext():
        assert fit(data, family, TERMS).selected == TRUE


def test_a_random_slope_does_not_hide_its_mean():
    data = in_groups(groups=6, size=20)
    noise = pd.DataFrame(np.random.RandomState(1).normal(size=(len(data), 200))).add_prefix("n")
    assert "x0" in fit(pd.concat([data, noise], axis=1), terms=". + (1 + x0 | g)").selected


@pytest.mark.parametrize("family", FAMILIES)
def test_more_columns_than_rows(family):
    data = in_groups(family, 60, 6, sd=0.4)
    noise = pd.DataFrame(np.random.RandomState(1).normal(size=(len(data), 400))).add_prefix("n")
    assert fit(pd.concat([data, noise], axis=1), family, TERMS, refine=True).selected == TRUE


@pytest.mark.parametrize(
    ("family", "random"),
    [*((family, "(1 | g)") for family in FAMILIES), ("gaussian", "(1 + x0 | g)")],
)
def test_units_order_and_labels_do_not_matter(family, random):
    data = in_groups(family, seed=2)
    other = data.sample(frac=1, random_state=0)
    other = other.assign(g="s" + (other["g"] * 7 % 41).astype(str), x0=other["x0"] * 1e6 + 1e8)
    want, got = (fit(own, family, f". + {random}") for own in (data, other))
    assert (got.candidates, got.selected) == (want.candidates, want.selected)
    assert_allclose(got.tvalues[1:], want.tvalues[1:], rtol=1e-5, atol=1e-7)
    assert_allclose(got.screening["lower"], want.screening["lower"], rtol=1e-5, atol=1e-7)
    assert_allclose(got.fittedvalues.sort_index(), want.fittedvalues, rtol=1e-5, atol=1e-6)


def test_ways_to_write_nested_groups():
    terms = "x0 + x1 + z0 + z1 + "
    want = fit(NESTED, terms=terms + "(1 | top/inner)")
    for random in ("(1|top) + (1|g)", "(1 | top:inner)+(1 | C(top))", "(1 | `top`/g)"):
        assert_same(fit(NESTED, terms=terms + random), want, rtol=1e-5)
    assert list(want.variance_components["group"]) == ["inner:top", "top", "Residual"]
    assert_allclose(prosgpv(want.formula, NESTED).params, want.params, atol=1e-6)


def test_trials_may_be_rows_or_counts():
    data = in_groups("binomial", 60).assign(x0=lambda d: np.sign(d["x0"]))
    cells = data.groupby(["g", "x0", "z0", "z1"], as_index=False)["y"].agg(["sum", "size"])
    got = prosgpv("cbind(sum, size - sum) ~ x0 + z0 + z1 + (1 | g)", cells)
    assert_same(got, fit(data, "binomial", "x0 + z0 + z1 + (1 | g)"), rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_variance_of_zero_gives_the_plain_fit(family):
    same = in_groups(family, sd=0).query("abs(z0) < 0.4")
    data = pd.concat([same.assign(g=k) for k in range(5)], ignore_index=True)
    results = fit(data, family, "x0 + x1 + (1 | g)", keep="x0 + x1")
    assert results.variance_components["variance"][0] == results.icc == 0
    assert "estimated as zero" in notes(results)
    plain = fit(data, family, "x0 + x1", keep="x0 + x1", cov_type="survey")  # with no prior
    assert_allclose(results.params, plain.params, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_imputed_copies_are_pooled_by_rubins_rules(family):
    copies = holed_copies(in_groups(family, 60), ["x2", "x1"], 3)
    pooled = fit(copies, family, TERMS)
    each = [fit(copy, family, "x0 + x1 + z0 + (1 | g)", keep=TRUE) for copy in copies]
    params, variances = np.array([r.params for r in each]), np.array([r.bse**2 for r in each])
    assert pooled.selected == TRUE
    assert_allclose(pooled.params, params.mean(axis=0), atol=1e-6)
    total = variances.mean(axis=0) + 4 / 3 * params.var(axis=0, ddof=1)
    assert_allclose(pooled.bse**2, total, rtol=1e-4, atol=1e-9)
    components = np.mean([r.variance_components["variance"] for r in each], axis=0)
    assert_allclose(pooled.variance_components["variance"], components, atol=1e-5)
    assert pooled.df_inference["z0"] < (60 if family == "gaussian" else np.inf)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")  # in the unadjusted model
@pytest.mark.parametrize("confounder", ["x2", "z1"])
def test_a_treatment_of_rows_or_of_groups(family, confounder):
    data = in_groups(family, 60)
    unit = data["g"] if confounder == "z1" else data.index
    data["d"] = 1 * (data[confounder] + np.random.RandomState(0).normal(size=len(data))[unit] > 0)
    results = fit(data, family, TERMS, treatment="d")
    assert results.controls.loc[confounder, "predicts_treatment"]
    assert results.controls["predicts_treatment"].sum() <= 2
    crude = fit(data, family, "d + (1 | g)", keep="d").conf_int().loc["d"]
    shown = results.table().iloc[0][["unadjusted_lower", "unadjusted_upper"]].astype(float)
    assert_allclose(shown, crude if family == "gaussian" else np.exp(crude), atol=1e-5)


def test_selective_intervals_hold_the_usual_ones():
    naive, selective = (fit(DATA, terms=TERMS, inference=way) for way in ("naive", "selective"))
    assert_same(selective, naive)
    ratios = np.diff(selective.conf_int()) / np.diff(naive.conf_int())
    assert ((ratios >= 1 - 1e-9) & (ratios < 1.5)).all()


def test_folds_and_resamples_keep_the_outermost_groups_whole():
    results = fit(NESTED, terms="x0 + x1 + (1 | top/inner)")
    rows, rng = results._data.problem_with_rows("")[1], np.random.default_rng(0)
    family = results._family
    for fold in resampling.held_out_sets(rows, family, MODEL_BASED, 5, rng):
        assert NESTED["top"].isin(NESTED["top"][fold.rows]).sum() == len(fold.rows)
    drawn = resampling.draw(rows, family, MODEL_BASED, None, rng).outcome.random_groups
    assert [len(np.unique(own)) for own in drawn.T] == [40, 10]  # one drawn twice is two


def test_predictions_for_known_new_and_missing_groups():
    results = fit(NESTED, terms="x0 + x1 + (1 + x0 | top) + (1 | top:inner)")
    new = pd.DataFrame({"x0": 2.0, "x1": 0.0, "top": [3, 3, 99, np.nan], "inner": [1, 99, 1, 1]})
    effects, fixed = results.random_effects, results.params @ [1, 2, 0]
    outer, inner = effects["top"].loc[3] @ [1, 2], effects["top:inner"].loc[(3, 1), "Intercept"]
    assert_allclose(results.predict(new[["x0", "x1"]]), fixed, atol=1e-9)
    want = fixed + np.array([outer + inner, outer, 0, np.nan])
    assert_allclose(results.predict(new, conditional=True), want, atol=1e-9)
    with pytest.raises(ValueError, match="lacks 'top'"):
        results.predict(new[["x0", "x1", "inner"]], conditional=True)
    with pytest.raises(ValueError, match="labelled like 0 in the fit, and like '1'"):
        results.predict(new.astype({"inner": str}), conditional=True)
    with pytest.raises(ValueError, match="this model has none"):
        fit(DATA, terms="x0").predict(new, conditional=True)


def test_a_prediction_interval_is_for_a_new_group():
    results = fit(DATA, terms=TERMS)
    row = results.get_prediction(DATA[:1]).summary_frame().iloc[0]
    ratio = (row["obs_ci_upper"] - row["mean"]) / (row["mean_ci_upper"] - row["mean"])
    total = results.variance_components["variance"].sum()
    assert ratio**2 == pytest.approx(1 + total / row["mean_se"] ** 2, rel=1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("source", "fixed", "random", "options"),
    [
        (
            "lme4/sleepstudy",
            "Reaction ~ Days",
            "(Days | Subject)",
            {"groups": "Subject", "re_formula": "Days"},
        ),
        (
            "MASS/oats",
            "Y ~ N",
            "(1 | B/V)",
            {"groups": "B", "re_formula": "1", "vc_formula": {"V": "0 + V"}},
        ),
    ],
)
def test_refit_is_what_statsmodels_fits(source, fixed, random, options):
    data = real(*source.split("/"))
    results, want = prosgpv(f"{fixed} + {random}", data), smf.mixedlm(fixed, data, **options).fit()
    got = pickle.loads(pickle.dumps(results.refit))
    assert_allclose(got.params, want.params, rtol=2e-3, atol=1e-4)
    assert_allclose(got.bse, want.bse, rtol=5e-3, atol=1e-4)
    assert_allclose([got.llf, results.llf], want.llf, atol=1e-4)
    assert_allclose(got.resid, results.resid, atol=1e-7)
    assert_allclose(got.predict(data), results.predict(data), atol=1e-7)
    assert "REML" in str(got.summary())


@pytest.mark.parametrize(
    ("terms", "family", "words"),
    [
        ("(1 | row)", "gaussian", "Each group of 'row' has one row"),
        ("(1 | row)", "binomial", "Each group of 'row' has one row"),
        ("(1 | one)", "gaussian", "'one' has a single group"),
        ("(1 | g) + (1 | crossing)", "gaussian", "are crossed.*cov_type='cluster'"),
        ("(1 | g) + (1 | g)", "gaussian", "cannot be told apart"),
        ("(1 + x0 | pair)", "gaussian", "2 random effects each"),
        ("(1 + one | g)", "gaussian", "random slope of 'g' is constant"),
        ("(1 + x0 | g)", "poisson", "one random intercept"),
        ("(1 | g)", "gamma", "Random effects are for linear.*'groups': 'g'"),
        ("(0 + C(crossing) | g)", "gaussian", "need an intercept"),
        ("(0 | g)", "gaussian", "Cannot read the random term"),
        ("(1 | log(g))", "gaussian", "Cannot read the random term"),
        ("(1 | )", "gaussian", "Cannot read the random term"),
        ("(y | g)", "gaussian", "in the outcome and in a random term"),
        ("(1 | absent)", "gaussian", "'absent'"),
    ],
)
def test_refusals(terms, family, words):
    data = in_groups("binomial" if family == "binomial" else "poisson")
    data = data.assign(row=data.index, one=1, crossing=data.index % 3, pair=data.index // 2)
    with pytest.raises(ValueError, match=words):
        fit(data, family, f"x0 + {terms}")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_an_outcome_that_is_constant_in_each_group(family):
    with pytest.raises(ValueError, match="Keep one row of each group"):
        fit(DATA.assign(y=DATA["g"] % 2), family, TERMS)


def test_missing_labels_are_dropped_and_counted():
    data = DATA.assign(g=DATA["g"].mask(DATA.index % 50 == 0))
    results = fit(data, terms=TERMS)
    assert_same(results, fit(data.dropna(), terms=TERMS))
    assert "missing values in 'g'" in notes(results)
    with pytest.raises(ValueError, match="missing values in 'g'"):
        fit(data, terms=TERMS, missing="raise")


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("share", [1, 0.1])
def test_separation_is_named(share):
    data = in_groups("binomial", 60)
    data["leak"] = data["y"] * (np.arange(len(data)) < share * len(data))
    cautions = fit(data, "binomial", TERMS).cautions.set_index("code")["text"]
    assert "by 'leak'. A mixed model has no Firth's prior" in cautions["separation"]


def test_columns_that_use_up_the_groups():
    with pytest.warns(InferenceWarning, match="use up all the groups of 'g'"):
        results = fit(in_groups(groups=5, size=30), terms="x0 + C(g) + (1 | g)", keep="C(g) + x0")
    assert results.pvalues["x0"] < 1e-6
    assert (results.pvalues.drop("x0") > 0.5).all()


def test_what_the_reports_say():
    results = fit(in_groups("binomial", 60), "binomial", TERMS)
    assert ("Groups:", "g (60)") in [row[2:] for row in results.summary().tables[0].body]
    for text in (
        notes(results),
        results.table().attrs["note"],
        results.effect("x0").attrs["note"],
    ):
        assert "conditional on the group" in text
    assert "population's effect" in results.average_effect("x0").attrs["note"]
    variance = results.variance_components["variance"][0]
    assert results.icc == pytest.approx(variance / (variance + np.pi**2 / 3), abs=1e-12)
    slopes = fit(DATA, terms="x0 + x2 + (1 + x2 | g)")
    assert "a random one and no fixed one: 'x2'" in notes(slopes)
    with pytest.raises(AttributeError, match="no random slopes"):
        _ = slopes.icc


def test_large_data_is_read_in_place(monkeypatch):
    data = in_groups("poisson")
    want = fit(data, "poisson", TERMS)
    monkeypatch.setattr(lazy_columns, "_COPIED_CELLS", 0)
    assert_same(fit(data, "poisson", TERMS), want, rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_split_estimates_on_half_of_the_groups(family):
    data = in_groups(family, 120)
    results = fit(data, family, TERMS, inference="split")
    half = data[data["g"].isin(data["g"][results.resid.index])]
    want = fit(half, family, "x0 + x1 + z0 + (1 | g)", keep=TRUE)
    assert half["g"].nunique() == 60
    assert_allclose([results.params, results.bse], [want.params, want.bse], atol=1e-6)
    assert_allclose(results.resid, want.resid, atol=1e-5)
    if family == "gaussian":
        assert_allclose(results.refit.resid, want.resid, atol=1e-5)


@pytest.mark.parametrize(
    ("groups", "size", "columns", "signals"), [(20, 20, 25, 4), (100, 3, 70, 20), (100, 3, 120, 10)]
)
@pytest.mark.parametrize("within", [0, 0.02])
def test_equal_group_level_effects_do_not_hide_each_other(groups, size, columns, signals, within):
    rng, g = np.random.RandomState(0), np.repeat(np.arange(groups), size)
    Z = rng.normal(size=(groups, columns))[g] + within * rng.normal(size=(len(g), columns))
    y = rng.normal(3 * Z[:, :signals].sum(axis=1) + rng.normal(size=groups)[g])
    selected = fit(pd.DataFrame(Z).add_prefix("z").assign(y=y, g=g), terms=TERMS).selected
    assert selected[:signals] == [f"z{j}" for j in range(signals)]


def test_a_whole_group_of_far_outcomes_is_warned_of():
    with pytest.warns(SelectionWarning, match="far values .* of the outcome"):
        fit(DATA.assign(y=DATA["y"].mask(DATA["g"] == 3, 9999)), terms=TERMS)


def test_the_weights_scale_does_not_matter():
    w = 1 + DATA.index % 3
    want, got = (fit(DATA, terms=TERMS, weights=own) for own in (w, w * 100))
    assert_same(got, want, rtol=1e-6)
    assert got.icc == pytest.approx(want.icc, abs=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("options", [{}, {"select": "joint"}, {"criterion": "aic"}])
def test_an_overwhelming_effect_within_groups_does_not_hide_one_between_them(family, options):
    rng, g = np.random.RandomState(0), np.repeat(np.arange(40), 20)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=800), "z": rng.normal(size=40)[g]})
    data["f"] = rng.choice(list("abc"), 800)
    eta = data["x"] + data["z"] + rng.normal(size=40)[g]
    data["y"] = rng.poisson(np.exp(9 + eta)) if family == "poisson" else rng.normal(eta, 0.01)
    results = fit(data, family, TERMS, **options)
    assert results.selected == ["x", "z"]
    assert results.path["df"].iloc[0] == 1
    assert fit(data, family, "x + (1 | g)").path is not None


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("select", ["columns", "joint"])
def test_a_given_null_bound_is_per_ordinary_sd(family, select):
    data = in_groups(family, 100, 20)
    results = fit(data, family, "x0 + x1 + z0 + (1 | g)", null_bound=0.1, select=select)
    want = (
        results.params[TRUE] * data[TRUE].std() / (data["y"].std() if family == "gaussian" else 1)
    )
    assert_allclose(results.screening["estimate"], want, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_an_average_effect_is_the_populations(family):
    data = in_groups(family, 50, sd=1.5).assign(x0=lambda d: 10 + 3 * d["x0"])
    results = fit(data, family, "x0 + (1 | g)")
    masses = stats.norm.pdf(nodes := np.linspace(-9, 9, 901))
    masses, y = masses / masses.sum(), data["y"].to_numpy()[:, None]
    inverse = special.expit if family == "binomial" else np.exp

    def means(params, x):
        return inverse(params[0] + params[1] * np.reshape(x, (-1, 1)) + params[2] * nodes)

    def effect(params):
        return np.diff(means(params, [9, 12]) @ masses)[0]

    def log_likelihood(params):
        mean = means(params, data["x0"].to_numpy())
        rows = stats.bernoulli.logpmf(y, mean) if family == "binomial" else y * np.log(mean) - mean
        return special.logsumexp(pd.DataFrame(rows).groupby(data["g"]).sum(), 1, masses).sum()

    params = np.r_[results.params, results.variance_components["variance"] ** 0.5]
    gradient = approx_fprime(params, effect, centered=True)
    std_err = np.sqrt(gradient @ np.linalg.solve(-approx_hess(params, log_likelihood), gradient))
    got = results.average_effect("x0", 12, reference=9).iloc[0]
    assert got["estimate"] == pytest.approx(effect(params), rel=1e-7, abs=1e-9)
    assert (got["upper"] - got["lower"]) / 3.919928 == pytest.approx(std_err, rel=2e-3, abs=1e-9)


def test_counts_that_gather_in_one_group_are_warned_of():
    data = DATA.assign(y=np.r_[50, 60, 70, 40, np.zeros(len(DATA) - 4)])
    with pytest.warns(InferenceWarning, match="random intercepts have an SD of"):
        fit(data, "poisson", "z0 + (1 | g)")


def test_many_group_level_columns_make_few_groups_of_thirty():
    data = in_groups("poisson", 30)
    assert fit(data, "poisson", "x0 + x1 + z0 + (1 | g)").cautions.empty
    with pytest.warns(InferenceWarning, match="'z2' are too narrow"):
        fit(data, "poisson", TERMS, keep="z0 + z1 + z2")
