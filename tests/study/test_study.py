import tracemalloc
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import draw
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LinearRegression

from prosgpv import ProSGPV, study


def test_the_papers_design():
    data = study.simulate(40_000, 12, 4, rho=0.7, snr=2, n_test=5, random_state=0)
    assert_allclose(np.sort(data.beta[data.beta != 0]), [-5, -11 / 3, 1, 7 / 3])
    lags = np.abs(np.subtract.outer(range(12), range(12)))
    assert_allclose(np.cov(data.X.T), 0.7**lags, atol=0.03)
    assert_allclose(
        np.var(data.y - data.X @ data.beta), data.beta @ 0.7**lags @ data.beta / 2, 0.03
    )
    assert data.X_test.shape == (5, 12)
    assert np.array_equal(study.simulate(40_000, 12, 4, rho=0.7, random_state=0).y, data.y)


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_the_other_families_have_their_truth(family):
    data = study.simulate(20_000, 6, 3, 0.35, family=family, random_state=0)
    results = ProSGPV(data.y, data.X, family=family).fit()
    assert results.selected == data.support
    assert_allclose(results.params_full[-6:], data.beta, atol=0.06)
    assert list(data.data)[6:] == (["time", "status"] if family == "cox" else ["y"])


def test_no_square_matrix():
    tracemalloc.start()
    study.simulate(10, 20_000, 4, 0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_metrics_by_hand():
    X, beta = np.random.default_rng(0).standard_normal((9, 5)), np.array([2.0, 1, 0, 0, 0])
    y = X @ beta + np.resize([0.1, -0.1], 9)
    truth = study.Simulation(X, y, np.eye(5)[:2], np.array([2.0, 4]), beta, "gaussian")
    got = study.metrics(study.Estimate(1.0, np.array([1.0, 0, 0.5, 0, 0])), truth)
    oracle = sm.OLS(y, sm.add_constant(X[:, :2])).fit().params
    want = {
        "exact_recovery": 0,
        "size": 2,
        "false_positives": 1,
        "power": 1 / 2,
        "type_i_error": 1 / 3,
    }
    want |= {"fdp": 1 / 2, "fnp": 1 / 3, "mae": 0.5, "rmse": np.sqrt(4.5)}
    want["relative_mae"] = 2.5 / np.abs(oracle[1:] - [2, 1]).sum()
    want["relative_rmse"] = 3 / np.linalg.norm(oracle[0] + oracle[1:] - [2, 4])
    assert got == pytest.approx(want)


DATA = study.simulate(300, 12, 3, rho=0.35, snr=8, random_state=1)
X, Y = DATA.X * np.arange(1, 13) + 5, DATA.y


def test_lasso_and_relaxed_lasso():
    value = ProSGPV(Y, X).fit().lambda_ * Y.std(ddof=1)
    want = Lasso(value, tol=1e-12).fit(X / X.std(axis=0), Y)
    assert_allclose(study.lasso(X, Y).coef * X.std(axis=0), want.coef_, atol=2e-3)
    relaxed, active = study.relaxed_lasso(X, Y), want.coef_ != 0
    ols = LinearRegression().fit(X[:, active], Y)
    assert_allclose(relaxed.intercept + X @ relaxed.coef, ols.predict(X[:, active]))


def test_adaptive_lasso_meets_its_optimality_conditions():
    lambdas = ProSGPV(Y, X).fit().path["lambda"]
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    first = Lasso(lambdas[len(lambdas) // 2 - 1] * Y.std(ddof=1), tol=1e-12).fit(Z, Y).coef_
    intercept, coef = study.adaptive_lasso(X, Y)
    scaled = np.abs((Y - intercept - X @ coef) @ Z * first)[coef != 0]
    assert_allclose(scaled, scaled.mean(), rtol=0.02)


@pytest.mark.parametrize("method", [study.scad, study.mcp, study.abess])
@pytest.mark.exhaustive
def test_nonconvex_rivals_leave_strong_effects_unshrunk(method):
    strong = DATA.beta != 0
    y = Y + DATA.X @ (2 * np.sign(DATA.beta))  # every effect is now far past gamma * lambda
    intercept, coef = method(X, y)
    ols = LinearRegression().fit(X[:, strong], y - X[:, ~strong] @ coef[~strong])
    assert np.count_nonzero(coef[~strong]) <= 2
    assert_allclose([intercept, *coef[strong]], [ols.intercept_, *ols.coef_], rtol=1e-3)


def test_scad_shrinks_an_effect_under_gamma_lambda_by_its_rule():
    intercept, coef = study.scad(X, Y)
    Z, sizes = (X - X.mean(axis=0)) / X.std(axis=0), np.abs(coef * X.std(axis=0))
    pull, weakest = np.abs((Y - intercept - X @ coef) @ Z) / len(Y), np.abs(DATA.beta) == 1
    grid = np.abs(Y @ Z).max() / len(Y) * np.geomspace(1, 0.001, 100)
    value = grid[grid >= pull[coef == 0].max()][-1]
    assert value < sizes[weakest] < 3.7 * value
    assert_allclose(pull[weakest], (3.7 * value - sizes[weakest]) / 2.7, atol=1e-4)


def test_compare(capsys):
    arguments = (
        {"n": [60, 120], "p": 8, "s": 2},
        {"a": {"stage": 1}, "b": "lasso", "c": LinearRegression()},
        12,
    )
    table = study.compare(*arguments, random_state=4)
    assert "24/24" in capsys.readouterr().err
    runs = study.compare(*arguments, random_state=4, summarize=False, n_jobs=2, progress=False)
    for row in table[table["metric"] != "time"].itertuples():
        values = runs[(runs["n"] == row.n) & (runs["method"] == row.method)][row.metric]
        assert_allclose(
            [row.mean, row.mc_error], [values.mean(), values.std() / np.sqrt(12)], 1e-12, 1e-15
        )
    ax = study.plot(table, "size")
    assert [line.get_label() for line in ax.lines] == ["a", "b", "c"]
    assert list(ax.lines[2].get_ydata()) == [8, 8]


def test_compare_on_your_own_data():
    table = study.compare(
        formula="y ~ .", data=draw(), methods=["prosgpv"], n_runs=20, progress=False
    )
    means = table.set_index("metric")["mean"]
    assert 2 <= means["size"] < 2.3
    assert 0.9 < means["rmse"] < 1.1
    assert len(study.plot(table, "rmse", statistic="median").get_xticks()) == 1


def test_compare_on_another_family():
    designs = pd.DataFrame({"n": [600], "p": [5], "s": [2], "family": ["cox"]})
    table = study.compare(designs, "prosgpv", 3, progress=False).set_index("metric")
    assert table["mean"]["power"] == 1
    with pytest.raises(ValueError, match="'lasso' is for linear models"):
        study.compare(designs, ["lasso"], 1, progress=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either designs"),
        ({"designs": {"roh": 0.5}}, "Did you mean 'rho'"),
        ({"designs": {"p": 5}}, "do not fit"),
        ({"designs": {"n": 50}, "methods": ["laso"]}, "Did you mean 'lasso'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        study.compare(**arguments, progress=False)


def test_threads_leave_the_warning_filters_alone():
    design = {"n": 60, "p": 5, "s": 2}
    study.compare(design, ["prosgpv"], 1, progress=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        with joblib.parallel_config("threading"):
            study.compare(design, ["prosgpv"], 60, n_jobs=2, progress=False)
        assert warnings.filters == filters
        warnings.warn("still shown", stacklevel=1)
    assert str(caught[-1].message) == "still shown"


def test_the_legend_shows_a_label_with_an_underscore():
    table = study.compare({"n": [40, 60], "p": 5, "s": 2}, {"_mine": "prosgpv"}, 2, progress=False)
    assert [t.get_text().strip() for t in study.plot(table).get_legend().get_texts()] == ["_mine"]
