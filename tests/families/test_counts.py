"""Overdispersed counts, exposures and grouped binomial outcomes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same, draw, fit
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from prosgpv import ProSGPV, ProSGPVWarning, prosgpv

COUNTS = ["poisson", "negative_binomial"]


def test_no_overdispersion_gives_poissons_fit():
    data = draw("poisson")
    data["y"] = np.random.RandomState(0).binomial(8, special.expit(data["x0"] / 2 - 1))
    got = fit(data, "negative_binomial")
    assert got.theta == np.inf
    assert_allclose(got.params, fit(data, "poisson").params)
    assert_allclose(got.bse, fit(data, "poisson").bse)


def test_overdispersed_poisson_recommends_it():
    with pytest.warns(ProSGPVWarning, match="family='negative_binomial'"):
        fit(draw("negative_binomial"), "poisson")


def test_the_criterion_has_theta_at_its_best_on_poissons_path():
    data = draw("negative_binomial")
    results, Z = fit(data, "negative_binomial"), (data - data.mean()) / data.std()
    lasso, want = results._record.path.lasso, []
    for intercept, slopes, df in zip(lasso.intercepts, lasso.coefs, lasso.df, strict=True):
        mean = np.exp(intercept + Z.to_numpy()[:, lasso.columns] @ slopes)
        best = optimize.minimize_scalar(
            lambda t, mean=mean: -2 * stats.nbinom.logpmf(data["y"], t, t / (t + mean)).sum(),
            bounds=(0.1, 50),
        )
        want.append(best.fun + (df + 2) * np.log(np.log(300)) * np.log(df + 2))
    assert_allclose(np.diff(results.path["criterion"]), np.diff(want), atol=1e-3)


@pytest.mark.parametrize("family", COUNTS)
def test_three_ways_to_give_an_exposure(family):
    data = draw("poisson").assign(t=np.linspace(0.9, 1.1, 300))
    want, new = fit(data, family, ". - t", offset=np.log(data["t"])), data[:3].assign(t=10.0)
    for got in (fit(data, family, exposure="t"), fit(data, family, ". + offset(log(t))")):
        assert_same(got, want)
        assert_allclose(got.predict(new), 10 * want.predict(new, offset=0))
    for wrong in (0, -1):
        with pytest.raises(ValueError, match="exposure 't' must be positive"):
            fit(data.assign(t=np.r_[wrong, data["t"][1:]]), family, exposure="t")


def grouped(n, p):
    data, rng = draw(n=n, p=p).drop(columns="y"), np.random.RandomState(1)
    trials = rng.randint(0, 12, n)
    events = rng.binomial(trials, special.expit(data["x0"] - data["x1"] / 2 + data["x2"] / 6))
    data = data.assign(g=np.resize(list("abc"), n), w=rng.uniform(0.5, 2, n), c=np.arange(n) // 2)
    long = data.loc[data.index.repeat(trials)]
    long = long.assign(y=long.groupby(level=0).cumcount().to_numpy() < events[long.index])
    return data.assign(s=events, f=trials - events), long


@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.parametrize(("n", "p"), [(80, 6), (60, 20)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w"},
        {"offset": "w", "keep": "x4"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "c"}},
        {"refine": True},
        {"select": "joint"},
        {"criterion": "bic", "null_bound": "inflated"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The coefficient of .x4. depends on what was dropped")
def test_grouped_counts_are_their_rows(n, p, options):
    counts, rows = grouped(n, p)
    got, want = prosgpv("cbind(s, f) ~ .", counts, **options), fit(rows, "binomial", **options)
    assert_same(got, want, 1e-6)
    assert_allclose([got.lambda_, got.aic], [want.lambda_, want.aic])
    assert_allclose(got.table()["n"], want.table()["n"])


def overdispersed_groups():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 4)), columns=list("abcd"))
    data["s"] = rng.binomial(200, rng.beta(2, 2, 60))
    return data.assign(f=200 - data["s"])


def test_robust_errors_of_grouped_counts_take_rows_as_the_units():
    data = overdispersed_groups()
    model = sm.GLM(data[["s", "f"]], sm.add_constant(data[["a", "b"]]), sm.families.Binomial())
    got = prosgpv("cbind(s, f) ~ a + b", data, keep=["a", "b"], cov_type="HC0")
    assert_allclose(got.bse, model.fit(cov_type="HC0").bse, rtol=1e-3)  # but for Firth's prior


def test_grouped_counts_are_never_expanded():
    x = np.linspace(-1, 1, 9)
    events = np.round(1e12 * special.expit(0.3 + x))
    results = ProSGPV(np.c_[events, 1e12 - events], pd.DataFrame({"x": x}), family="binomial").fit()
    assert_allclose(results.params, [0.3, 1])
    assert results.nobs == 9e12
    assert results.stability(2, progress=False).columns["x"] == 1


@pytest.mark.parametrize("wrong", [-1, 0.5])
def test_counts_must_be_whole(wrong):
    with pytest.raises(ValueError, match="failures must be whole numbers"):
        prosgpv("cbind(s, f) ~ x0", grouped(30, 3)[0].assign(f=wrong, s=3))
