"""Absorbed effects against R's models with dummies, and against the same columns demeaned."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import R, firms, fit_firms, numbers
from helpers import FAMILIES, assert_same, draw, fit, notes
from numpy.testing import assert_allclose

from prosgpv import DataWarning, InferenceWarning, ProSGPV
from prosgpv.families import fixed_effects
from prosgpv.families.fixed_effects import FixedEffects

pytestmark = pytest.mark.filterwarnings(
    "ignore:The counts are overdispersed", "ignore:There are only 9 clusters", "ignore:.*fewer than"
)
BOTH, COUNTS = ["firm", "year"], ["poisson", "quasipoisson"]


def panel(family="gaussian", n=600, seed=0):
    """An unbalanced panel in which x2 follows the units' effects, and matters only through them."""
    data, rng = draw(family, n, seed=seed), np.random.RandomState([seed, 3])
    unit, year = rng.randint(n // 6, size=n), rng.randint(7, size=n)
    effect = rng.standard_normal(n // 6)[unit] + year / 7
    y = data["y"] + 3 * effect if family == "gaussian" else data["y"] * np.ceil(np.exp(effect / 2))
    return data.assign(y=y, x2=data["x2"] + 3 * effect, unit=unit, year=year)


def absorbed(data, family="gaussian", **options):
    return fit(data, family, **{"absorb": ["unit", "year"]} | options)


@pytest.mark.parametrize("model", R["absorbed"])
def test_the_model_with_dummies(model):
    want, results = R["absorbed"][model], fit_firms(model, absorb=BOTH)
    assert_allclose(numbers(results), want["own"], rtol=1e-6, atol=1e-9)
    assert_allclose(results.deviance, want["deviance"], rtol=1e-6)
    for predicted in (results.predict(), results.predict(firms())):
        assert_allclose(predicted[:3], want["fitted"], rtol=1e-6, atol=1e-9)
    plain = {"cov_type": "cluster", "cov_kwds": {"groups": "sector", "use_correction": False}}
    assert_allclose(numbers(fit_firms(model, absorb=BOTH, **plain)), want["cluster"], rtol=1e-6)
    if model != "poisson":  # whose firms with no jobs are dropped
        assert [results.df_resid] == want["df"]
        got = fit_firms(model, absorb=BOTH, cov_type="CR2", cov_kwds={"groups": "sector"})
        count = 4 if model == "linear" else 2  # for the others' degrees of freedom, see below
        got, want = numbers(got, "df_inference", "pvalues"), np.array(R["absorbed_CR2"][model])
        assert_allclose(got[:, :count], want[:, :count], rtol=1e-5, atol=1e-9)


def test_cr2s_degrees_of_freedom_beside_weighted_dummies_by_their_definition():
    # clubSandwich 0.5.8 has the same errors here, but degrees of freedom that are not these.
    data, terms = firms().dropna(), "np.log(wage) + np.log(capital) + np.log(output)"
    X = smf.ols(f"emp ~ C(firm) + C(year) + {terms}", data).exog
    weighted = data[["w"]].to_numpy() * X
    solver = weighted @ np.linalg.inv(X.T @ weighted)
    residual_maker, influence = np.eye(len(X)) - X @ solver.T, []
    for rows in data.groupby("sector").indices.values():
        values, vectors = np.linalg.eigh(residual_maker[rows] @ residual_maker[rows].T)
        adjustment = vectors * (values > 1e-10) / np.sqrt(values.clip(1e-10)) @ vectors.T
        influence.append(residual_maker[rows].T @ adjustment @ solver[rows, -3:])
    products = np.einsum("gik,hik->kgh", influence, influence)
    want = [np.trace(own) ** 2 / np.sum(own**2) for own in products]
    got = fit_firms("weighted", absorb=BOTH, cov_type="CR2", cov_kwds={"groups": "sector"})
    assert_allclose(got.df_inference, want, atol=1e-6)


def test_a_linear_models_statistics():
    results = fit_firms("weighted", absorb=BOTH)
    got = results.rsquared, results.rsquared_adj, results.sigma, results.llf
    assert_allclose(got, R["absorbed_statistics"], rtol=1e-8)
    data = firms().dropna()
    effects = smf.wls("np.log(emp) ~ C(firm) + C(year)", data, weights=data["w"]).fit()
    assert results.rsquared_within == pytest.approx(1 - results.ssr / effects.ssr, abs=1e-10)
    robust = fit_firms("weighted", absorb=BOTH, cov_type="HC1")
    assert_allclose(numbers(robust), R["absorbed"]["weighted"]["HC1"], rtol=1e-6)


@pytest.mark.parametrize(
    ("absorb", "groups", "want"),
    [  # from pyfixest's feols(..., vcov={"CRV1": groups})
        (BOTH, "firm", [0.1310010575, 0.0511363064, 0.152535768]),
        (BOTH, "sector", [0.126731435, 0.0633710267, 0.2272578231]),
        (BOTH, "year", [0.1333268593, 0.0339735906, 0.0758748294]),
        ("year", "firm", [0.2198067692, 0.0333286583, 0.3962613949]),
        ("firm", "firm", [0.1192088572, 0.0495584821, 0.1031674862]),
    ],
)
def test_nested_effects_count_as_in_fixest(absorb, groups, want):
    results = fit_firms("linear", absorb=absorb, cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(results.bse, want, atol=1e-9)


@pytest.mark.parametrize("direct", [0, 500])
@pytest.mark.parametrize("sizes", [(30,), (30, 9), (12, 40, 7), (150, 150), (5, 5, 5, 60)], ids=str)
def test_residuals_and_rank_are_those_of_the_indicators(monkeypatch, direct, sizes):
    monkeypatch.setattr(fixed_effects, "_DIRECT", direct)
    rng = np.random.RandomState(0)
    codes = np.column_stack([rng.randint(size, size=200) for size in sizes])
    codes[:, 0] = codes[:, -1] // 3 if len(sizes) == 4 else codes[:, 0]  # nested in the last
    w, y = rng.uniform(0.1, 5, 200), rng.standard_normal(200)
    D = np.hstack([np.eye(own.max() + 1)[own] for own in codes.T])
    slopes, _, rank, _ = np.linalg.lstsq(D * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=1e-10)
    groups = FixedEffects(codes, w)
    assert_allclose(groups.within(y), y - D @ slopes, atol=1e-8)
    assert groups.rank == rank


@pytest.mark.parametrize("family", ["gaussian", *COUNTS])
@pytest.mark.parametrize(
    "options", [{}, {"select": "joint", "refine": True}, {"criterion": "cv"}], ids=str
)
@pytest.mark.sampled
def test_the_selection_is_within_the_groups(family, options):
    data = panel(family)
    want = absorbed(data, family, **options)
    assert "x2" in fit(data, family, ". - unit - year").selected
    assert want.selected == list(want.params.index) == ["x0", "x1"]
    # A group's constant in a column, its units, and the order and labels of groups change nothing.
    other = data.assign(
        x0=data["x0"] + 1e3 * np.sin(data["unit"]) + data["year"], x3=data["x3"] * 1e6
    )
    if "criterion" not in options:  # whose folds follow the labels
        other = other.assign(unit="u" + other["unit"].astype(str)).iloc[::-1]
    assert_same(absorbed(other, family, absorb=["year", "unit"], **options), want, 1e-5)


def test_two_periods_select_as_their_differences_do():
    found = []
    for seed in range(30):
        data = draw(n=400, p=30, seed=seed).assign(unit=np.arange(400) // 2)
        found.append(len(fit(data, absorb="unit").selected) - 2)
    assert np.mean(found) < 0.3


@pytest.mark.parametrize("family", ["gaussian", *COUNTS])
def test_the_effects_and_the_slopes_add_up_to_the_prediction(family):
    data = panel(family).assign(o=np.linspace(0, 1, 600))
    results = pickle.loads(pickle.dumps(absorbed(data, family, offset="o")))
    unit, year = results.absorbed.values()
    eta = data[results.selected] @ results.params + data["o"]
    eta += data["unit"].map(unit) + data["year"].map(year)
    assert year.iloc[0] == 0
    assert_allclose(results.predict(data, which="linear"), eta, atol=1e-9)
    assert_allclose(results.resid, data["y"] - results.predict(data), atol=1e-8)
    assert_allclose(results.resid.groupby(data["unit"]).sum(), 0, atol=1e-6)
    new = data[:2].assign(unit=[data["unit"][0], 999])
    with pytest.raises(ValueError, match="no absorbed effect.*unseen='nan'"):
        results.predict(new)
    assert list(results.predict(new, unseen="nan").isna()) == [False, True]


@pytest.mark.parametrize("family", COUNTS)
def test_groups_of_zeros_and_singletons(family):
    data = panel(family)
    data.loc[data["unit"] < 10, "y"] = 0
    data["unit"] = data["unit"].mask(data.index < 2, 200 + np.arange(len(data))) * 2
    results, rest = absorbed(data, family), data[data.groupby("unit")["y"].transform("sum") > 0]
    assert_same(results, absorbed(rest, family), 1e-7)
    assert (results.predict(data)[data["unit"] < 20] == 0).all()
    assert f"with {len(data) - len(rest)} rows" in notes(results)
    singletons = (data["unit"].value_counts() == 1).sum()
    assert f"of one row, in 'unit': {singletons} of" in notes(results)
    assert results.validate(repeats=1, progress=False).metrics.iloc[0, 1] > 0.3
    assert np.isfinite(results.average_effect("x0", scale="ratio").iloc[0]).all()


def test_counts_whose_groups_are_barely_linked():
    rng, worker = np.random.RandomState(0), np.arange(600) // 4
    firm = worker // 5 + (np.arange(600) % 20 == 19)  # a chain, with one mover between neighbours
    data = draw("poisson", 600).assign(worker=worker, firm=firm)
    data["y"] = 1 + rng.poisson(np.exp(1 + data["x0"] / 2 + np.sin(firm)))
    got = fit(data, "poisson", "x0", keep="x0", absorb=["worker", "firm"])
    want = smf.poisson("y ~ x0 + C(worker) + C(firm)", data[data["firm"] >= 0]).fit(disp=0)
    assert_allclose(numbers(got), [[want.params["x0"], want.bse["x0"]]], atol=1e-7)


def test_absorbed_columns_are_named():
    data = panel().assign(sex=lambda t: t["unit"] % 2, age=lambda t: t["unit"] / 7 + t["year"])
    with pytest.warns(
        DataWarning, match=r"absorbed by the effects of 'unit', 'year'\): 'sex', 'age'"
    ):
        assert absorbed(data).selected == ["x0", "x1"]
    with pytest.raises(ValueError, match=r"\('sex'\) is constant in each absorbed group"):
        absorbed(data, treatment="sex")
    with pytest.raises(ValueError, match="Every predictor is constant within the absorbed"):
        absorbed(data, terms="sex + age")
    with pytest.raises(ValueError, match="does not vary within the absorbed groups"):
        absorbed(data.assign(y=data["age"]))
    with pytest.raises(ValueError, match="leaves nothing to compare"):
        absorbed(data, absorb=np.arange(600))
    with pytest.raises(ValueError, match="absorb='unit'"):
        fit(data, terms="x0 | unit")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_treatments_controls_are_chosen_within_the_groups(family):
    data, rng = panel(family), np.random.RandomState(9)
    data["d"] = data["x4"] + rng.standard_normal(600)
    data["x4"] += 50 * data["unit"]
    results = absorbed(data, family, treatment="d")
    assert results.controls.loc["x4", "predicts_treatment"]
    crude = absorbed(data, family, terms="d", keep="d").table()
    assert_allclose(results.table()["unadjusted_upper"], crude["upper"], atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}])
def test_selective_intervals(options):
    data = panel().assign(y=lambda t: t["y"] + 0.17 * t["x3"])
    naive, got = (absorbed(data, inference=way, **options) for way in ("naive", "selective"))
    assert got.selected == ["x0", "x1", "x3"]
    widths = (got.conf_int()[1] - got.conf_int()[0]) / (naive.conf_int()[1] - naive.conf_int()[0])
    assert (widths[:2].between(1 - 1e-9, 1.25)).all()
    assert widths["x3"] > widths[:2].max()


def test_resamples_keep_the_units_whole():
    data = panel()
    results, count = absorbed(data), data["unit"].nunique()
    with pytest.warns(UserWarning, match=f"only {count} clusters"):
        found = results.validate(folds=200, repeats=1, progress=False)
    assert found.metrics.loc["r2", "apparent"] == pytest.approx(results.rsquared_within, abs=1e-9)
    assert (
        results.validate(panel(seed=1).assign(unit=lambda t: t["unit"] + 999)).metrics.iloc[0, 1]
        > 0.5
    )
    for method in ("subsample", "bootstrap"):
        assert results.stability(5, method=method, progress=False).columns["x0"] == 1


def test_arrays():
    data = panel()
    got = ProSGPV(data["y"], data.iloc[:, :6], absorb=[data["unit"], data["year"].to_numpy()]).fit()
    assert_same(got, absorbed(data))
    pd.testing.assert_series_equal(got.predict(), absorbed(data).predict(), atol=1e-10)


@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"gaussian", *COUNTS}))
def test_other_families_are_told_what_to_do(family):
    with pytest.raises(ValueError, match=r"absorb= is for linear.*add C\(group\)"):
        fit(draw(family).assign(unit=np.arange(300) // 5), family, absorb="unit")


@pytest.mark.parametrize("family", COUNTS)
@pytest.mark.parametrize("share", [0.1, 0.3, 0.6])
def test_a_treatment_with_no_counts_does_not_converge(family, share):
    data = panel(family)
    treated = (data["unit"] < 100 * share) & (data["year"] > 3)
    data = data.assign(d=treated * 1.0, y=data["y"].mask(treated, 0))
    with pytest.warns(InferenceWarning, match="estimates of 'd' keep growing"):
        assert not absorbed(data, family, terms="d + x0", treatment="d").converged


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("terms", ["x0 * z", "x0 + x0:z", "x0 + z", "x0 + age + I(age**2)"])
def test_an_absorbed_variable_has_no_effect_to_report(terms):
    data = panel().assign(z=lambda d: d["unit"] % 5, age=lambda d: d["unit"] % 9 + d["year"])
    results = absorbed(data.assign(y=data.eval("y + x0 * z + age**2 / 5")), terms=terms)
    for effect in (results.effect, results.average_effect):
        with pytest.raises(ValueError, match="cannot be told from the absorbed"):
            effect("age" if "age" in terms else "z")
        assert effect("x0")["estimate"].notna().all()


def test_levels_that_no_rows_connect_have_no_prediction():
    data = panel().assign(year=lambda d: d["year"] + 100 * (d["unit"] < 50))
    results = absorbed(data)
    new = data.iloc[[0, 0]].assign(unit=[1, 60], year=3)
    with pytest.warns(DataWarning, match="1 rows pair levels"):
        assert list(np.isnan(results.predict(new))) == [True, False]
    assert_allclose(results.predict(data), results.fittedvalues, atol=1e-9)


def test_the_validated_error_allows_for_the_effects_fitted_in_each_fold():
    data = draw("gaussian", 400).assign(unit=np.arange(400) // 20, year=np.arange(400) % 20)
    results = absorbed(data)
    rmse = results.validate(random_state=0).metrics.loc["rmse"]
    assert_allclose(rmse[["apparent", "estimate"]], np.sqrt(results.scale), rtol=0.1)


def test_groups_that_are_no_column_get_advice():
    with pytest.raises(ValueError, match="level of the index.*reset_index"):
        absorbed(panel().set_index(["unit", "year"]))
    with pytest.raises(ValueError, match="no formula code"):
        absorbed(panel(), absorb="unit + year")
    with pytest.raises(ValueError, match="lacks 'absorb'.*as an array"):
        absorbed(panel(), terms="x0", absorb=panel()["unit"]).predict(panel())
