"""Splits, folds and resamples: trials are divided, matched sets and levels are not."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from prosgpv import prosgpv
from prosgpv.families import FAMILIES
from prosgpv.families.data import Outcome
from prosgpv.sample import resampling
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.sample.problem import UnscaledRows
from prosgpv.variance import MODEL_BASED

CELLS = pd.DataFrame({"arm": list("abab"), "sex": list("ffmm"), "s": [100, 200, 250, 350]})


def test_a_split_divides_the_trials():
    results = prosgpv("cbind(s, 500 - s) ~ arm + sex", CELLS, inference="split")
    assert results.selected == ["arm[T.b]", "sex[T.m]"]
    assert 900 < results.nobs < 1100
    assert f"{2000 - results.nobs:,} + {results.nobs:,}" in str(results.summary())
    assert results.table().groupby("term")["n"].sum().tolist() == [results.nobs] * 2
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.refit.model.var_weights.sum() == results.nobs
    assert_allclose(loaded.refit.model.fit().params, results.params, atol=0.01)  # but for Firth


def test_robust_errors_keep_rows_of_trials_whole():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=80), "s": rng.binomial(50, rng.beta(2, 2, 80))})
    results = prosgpv("cbind(s, 50 - s) ~ x", data, inference="split", cov_type="HC0")
    assert (len(results.resid), results.nobs) == (40, 40 * 50)


def matched(size=2, sets=200):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(sets, size))
    case = (1.5 * x + rng.gumbel(size=x.shape)).argmax(axis=1)[:, None] == np.arange(size)
    return pd.DataFrame({"x": x.ravel(), "case": case.ravel(), "set": np.arange(x.size) // size})


@pytest.mark.parametrize("size", [2, 5, 40])
def test_a_split_keeps_matched_sets_whole(size):
    data = matched(size).assign(t=1.0)
    results = prosgpv("Surv(t, case) ~ x + strata(set)", data, inference="split")
    assert data.loc[results.resid.index].groupby("set").size().tolist() == [size] * 100


@pytest.mark.parametrize("share", [0.632, None])
@pytest.mark.parametrize("clustered", [False, True])
def test_resamples_keep_matched_sets_whole_and_apart(share, clustered):
    data = matched(3, 60)
    status, strata = data["case"].to_numpy() * 1, data["set"].to_numpy()
    groups = strata // 2 if clustered else None
    outcome = Outcome(np.ones(180), 180, status, groups=groups, strata=strata)
    rows, rng = (
        UnscaledRows(DenseMatrix([data[["x"]].to_numpy()]), outcome),
        np.random.default_rng(0),
    )
    parts = [
        part for _, part in resampling.training_sets(rows, FAMILIES["cox"], MODEL_BASED, 10, rng)
    ]
    for part in [resampling.draw(rows, FAMILIES["cox"], MODEL_BASED, share, rng), *parts]:
        sets = pd.Series(part.outcome.status).groupby(part.outcome.strata)
        assert set(sets.size()) == {3}
        assert set(sets.sum()) == {1}


def with_a_rare_level(level):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=200), "g": rng.choice(list("bcd"), 200)})
    data.loc[:1, "g"] = level
    effect = data["g"].map({level: -3, "b": 0, "c": 2, "d": 4})
    return data.assign(y=data["x"] + effect + rng.normal(size=200))


@pytest.mark.filterwarnings("ignore:Left out")  # of the selection half
@pytest.mark.parametrize("options", [{"select": "joint"}, {"select": "terms"}, {"keep": "g"}])
@pytest.mark.parametrize("level", ["a", "z"])
def test_a_split_does_not_merge_a_level_that_one_half_lacks(level, options):
    data = with_a_rare_level(level)
    for seed in range(8):  # the level's two rows fall in either half, or in both
        results = prosgpv("y ~ x + g", data, inference="split", random_state=seed, **options)
        half = data.loc[results.resid.index]
        assert half["g"].nunique() == 4
        want = smf.ols("y ~ x + g", half).fit().params
        assert_allclose(results.params[want.index], want)
        assert results.table()["reference"].sum() == 1


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_a_level_that_cannot_be_moved_has_no_estimate():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=240), "site": np.resize(list("abcdefghijkl"), 240)})
    data["y"] = data["x"] + rng.normal(size=240)
    options = {"keep": "site", "cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    for seed in range(4):
        results = prosgpv("y ~ x + site", data, inference="split", random_state=seed, **options)
        table = results.table().query("term == 'site'")
        assert (table["estimate"].isna() == (table["n"] == 0)).all()
        assert table[table["reference"]]["n"].tolist() == [20]


@pytest.mark.parametrize("level", ["a", "z"])
def test_stability_counts_a_term_whole(level):
    found = prosgpv("y ~ x + g", with_a_rare_level(level), select="joint").stability(30)
    assert found.columns.tolist() == [1.0] * 4


def test_a_level_that_was_never_screened_is_estimated_and_said_to_be():
    data, brought = with_a_rare_level("z"), 0
    for seed in range(8):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = prosgpv("y ~ x + g", data, inference="split", random_state=seed)
        if (data.loc[results.resid.index, "g"] == "z").sum() == 2:
            brought += 1
            assert "g[T.z]" in results.selected
            assert "used to select lacked a level: 'g[T.z]'" in results.summary().extra_txt
            assert "Left out" not in results.summary().extra_txt
    assert brought
