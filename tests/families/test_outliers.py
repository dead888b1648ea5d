"""Far rows and skewed columns: the estimate is the maximum, and sums keep their digits."""

import numpy as np
import pandas as pd
import pytest
import slow
import statsmodels.api as sm
from awkward import Study, awkward_study
from helpers import draw, fit, real
from numpy.testing import assert_allclose
from scipy import special

from prosgpv import ProSGPV, ProSGPVWarning, prosgpv
from prosgpv.families import FAMILIES
from prosgpv.families.base import Fit
from prosgpv.families.data import InMemoryData, Outcome


def with_a_far_row(value, n=2000):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 5))
    y = 1.0 * (rng.random(n) < special.expit(0.5 * X[:, 0]))
    X[3, 0], y[3] = value, value > 0
    return X, y


@pytest.mark.parametrize("value", [999, -9999, 1e6])
def test_a_far_row_does_not_flatten_a_logistic_slope(value):
    X, y = with_a_far_row(value)
    others = sm.Logit(np.delete(y, 3), sm.add_constant(np.delete(X[:, 0], 3))).fit(disp=0)
    results = ProSGPV(y, X[:, :1], family="binomial", keep="x1").fit()
    assert_allclose(results.params, others.params, atol=0.002)  # Firth's prior is worth 1 / n


def test_firths_estimate_does_not_depend_on_the_start():
    X, y = with_a_far_row(999, n=300)
    data = InMemoryData(sm.add_constant(X[:, :2] / X[:, :2].std(axis=0)), Outcome(y, len(y)))
    starts = [Fit(np.array([0, slope, 0.0]), np.eye(3), 0) for slope in (-1, 0, 0.1, 30, 200)]
    found = [FAMILIES["binomial"].fit(data, start).params for start in starts]
    assert_allclose(found, [found[0]] * len(found), rtol=1e-5)


def test_ph_test_with_strata_and_a_skewed_covariate():
    rng, n = np.random.default_rng(0), 300
    data = pd.DataFrame({"x": np.exp(rng.normal(0, 1.4, n)).round(2)})
    data = data.assign(z=rng.normal(size=n).round(2), s=rng.integers(0, 2, n))
    data["t"] = pd.Series(rng.exponential(np.exp(-0.5 * data["x"] - 0.4 * data["z"]))).rank()
    data["event"] = (rng.random(n) < 0.8).astype(int)
    results = prosgpv("Surv(t, event) ~ x + z + strata(s)", data, keep=["x", "z"])
    assert_allclose(results.params, [0.4882372, 0.4390932], rtol=1e-5)  # R's coxph and cox.zph
    assert_allclose(results.ph_test()["chi2"], [1.550575, 0.2299953, 2.056073], rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_survival_curves_with_entry_times_and_a_far_row(seed):
    data = draw("cox", n=80, p=2, seed=seed).assign(g="a", start=lambda d: d["time"] / np.pi)
    first = data["time"].idxmin()
    data.loc[first, ["x0", "status", "time", "start"]] = 90.0, 1, 0.001, 0.0
    study = Study(data, "cox", "Surv(start, time, status)", "x0 + x1", None, {"keep": "x0 + x1"})
    results = study.fit()
    eta = data[["x0", "x1"]].to_numpy() @ results.params.to_numpy()
    row, steps = data.index[data.index != first][0], list(slow.efron_steps(study, eta))
    hazard = sum(np.exp(eta[row] - log) for k, _, _, log in steps if data["time"][k] <= 1)
    assert results.predict_survival(data.loc[[row]], [1.0]).iloc[0, 0] == pytest.approx(
        np.exp(-hazard)
    )


def test_curves_do_not_depend_on_a_constant_in_the_offset():
    data = draw("cox").assign(o=lambda d: d["x2"] / 3)
    far = data.assign(o=data["o"] + 900)
    near, moved = (
        fit(d, "cox", "x0 + offset(o)").predict_survival(d[:2], [0.5]) for d in (data, far)
    )
    assert_allclose(moved, near)


@pytest.mark.parametrize("select", ["columns", "terms", "joint"])
def test_a_column_that_depends_on_time_alone_is_aliased(select):
    data = draw("cox", p=2).assign(time=lambda d: d["time"] + 0.001)
    early = data.assign(time=data["time"].clip(upper=0.5), start=0.0, period="early")
    early["status"] *= data["time"] <= 0.5
    data = pd.concat([early, data[data["time"] > 0.5].assign(start=0.5, period="late")])
    X = data[["x0", "x1"]].assign(late=data["x0"] * (data["period"] == "late"))
    want = sm.PHReg(data["time"], X, data["status"], data["start"] + 1e-9, ties="efron").fit()
    terms = "x0 * period + x1"
    with pytest.warns(ProSGPVWarning, match="constant within every risk set.*period"):
        got = prosgpv(f"Surv(start, time, status) ~ {terms}", data, keep=terms, select=select)
    assert_allclose(got.params, want.params, rtol=1e-5)
    assert_allclose(got.bse, want.bse, rtol=1e-5)


def test_joint_does_not_bring_back_the_main_effect_of_the_strata():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=600), "z": rng.normal(size=600)})
    data["s"] = rng.choice(list("pqr"), 600)
    data["t"] = rng.exponential(np.exp(-data["x"] * (0.3 + (data["s"] == "r"))))
    data["event"] = (rng.random(600) < 0.8).astype(int)
    with pytest.warns(ProSGPVWarning, match="of the strata"):
        results = prosgpv("Surv(t, event) ~ x * s + z + strata(s)", data, select="joint")
    assert results.selected == ["x", "x:s[T.q]", "x:s[T.r]"]
    assert results.aic == pytest.approx(3989.449, abs=1e-3)  # R: coxph(~ x * strata(s))


@pytest.mark.parametrize("seed", [19, 43, 123])
def test_the_cox_lasso_is_judged_by_true_deviances(seed):
    study = awkward_study("cox", seed)
    study.options.update(select="columns")
    results = study.fit()
    assert np.ptp(slow.columns(study, ["x"])) > 30
    # No lasso fit is more likely than the full model's, so the criterion has a floor.
    study.options.update(stage=1, null_bound=0.0, keep=study.terms)
    full = study.fit()
    path = results.path.dropna()
    fall = path["criterion"].iloc[0] - path["criterion"].min()
    assert 0 < fall < 2 * (full.llf - full.llnull)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_the_lasso_starts_with_a_skewed_kept_column(family):
    rng = np.random.default_rng(9)
    data = pd.DataFrame(rng.normal(size=(300, 4)), columns=list("xabc"))
    data.loc[0, "x"] = 30
    data["y"] = rng.poisson(np.exp(0.2 * data["x"] + 0.6 * data["a"]))
    results = fit(data, family, keep="x")
    want = sm.Poisson(data["y"], sm.add_constant(data[["x", "a"]]))
    assert_allclose(results.params, want.fit([0, 0.2, 0.6], disp=0).params, atol=0.01)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "cox"])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_a_level_with_no_events_never_passes_for_converged(family, seed):
    data = draw(family, n=60, seed=seed).assign(rare=lambda d: d.index < 2)
    data.loc[:1, "status" if family == "cox" else "y"] = 0
    with pytest.warns(ProSGPVWarning, match="did not converge: the estimates of 'rare'"):
        assert not fit(data, family, "x0 + x1 + rare", keep="x0 + x1 + rare").converged


@pytest.mark.parametrize("keep", [None, "education"])
def test_joint_says_that_it_left_out_a_matching_factor(keep):
    formula = "Surv(one, case) ~ education + spontaneous + induced + strata(stratum)"
    with pytest.warns(ProSGPVWarning, match="of the strata.*education"):
        prosgpv(formula, real("datasets", "infert").assign(one=1), select="joint", keep=keep)


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize(("seed", "slope"), [(229, 1.7221), (201, 3.4670), (148, 0.9449)])
def test_firth_with_far_values_in_several_columns(seed, slope):
    rng = np.random.default_rng(seed)
    n, k = rng.choice([40, 100, 400]), rng.integers(1, 4)
    X = rng.normal(size=(n, k))
    y = rng.random(n) < special.expit(1.5 * X[:, 0] - rng.choice([0, 2]))
    for _ in range(rng.integers(1, 4)):
        X[rng.integers(n), rng.integers(k)] = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 6)
    results = ProSGPV(y, X, family="binomial", keep=[f"x{j + 1}" for j in range(k)]).fit()
    assert results.params["x1"] == pytest.approx(slope, abs=1e-3)  # SciPy's, from many starts
