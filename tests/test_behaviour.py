"""One suite of behaviour for every family."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import SURVIVAL, assert_same, draw, fit, options_of, with_factor
from numpy.testing import assert_allclose
from printed import assert_prints_alike
from scipy import sparse

from prosgpv import ProSGPV, ProSGPVWarning

SHAPES = [(300, 6), (100, 520)]
OPTIONS = [
    {"stage": 1},
    {"screen": "sis"},
    {"standardize": False},
    {"inference": "split"},
    {"select": "terms"},
    {"select": "joint"},
    {"refine": True},
    {"refine": True, "cov_type": "HC0"},
    *({"criterion": name} for name in ("gic", "fan_tang", "aic", "bic", "ebic", "cv", 0.05)),
    *({"null_bound": name} for name in ("gvif", "inflated", "deflated", 0.1)),
    *({"cov_type": name} for name in ("HC0", "HC3")),
    {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(600) // 4}},
    {"weights": np.linspace(0.5, 1.5, 600)},
]


@pytest.fixture
def family(any_family):
    return any_family


def exercise(results, data):
    """Use everything that results offer."""
    assert max(map(len, str(results.summary()).splitlines())) <= 80
    assert_allclose(results.predict(data).iloc[results.fittedvalues.index], results.fittedvalues)
    if results.family != "ordinal":
        assert np.isfinite(results.get_prediction(data).summary_frame()).all(axis=None)
    assert len(results.resid) == results.nobs
    assert results.conf_int().shape == (len(results.params), 2)
    assert_prints_alike(pickle.loads(pickle.dumps(results)).summary(), results.summary())
    assert results.plot().get_title().startswith("Screening")
    if results.lambda_ is not None:
        assert results.plot_path().get_xlabel() == "Lambda"


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: str(options)[:30])
@pytest.mark.sampled
def test_every_option_finds_strong_signals(family, options):
    data = draw(family, 600)
    results = fit(data, family, **options)
    assert results.selected == ["x0", "x1"]
    exercise(results, data)


@pytest.mark.parametrize("options", [{}, {"screen": "sis"}, {"criterion": "cv"}, {"keep": "x9"}])
@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.sampled
def test_more_columns_than_rows(family, options):
    data = draw(family, 120, 500, slopes=(1.5, -1.5))
    results = fit(data, family, **options)
    assert {"x0", "x1"} <= set(results.candidates)
    exercise(results, data)


def test_one_predictor(family):
    data = draw(family, p=1, slopes=(1,))
    results = fit(data, family)
    assert results.selected == ["x0"]
    exercise(results, data)


@pytest.mark.parametrize("options", [{}, {"criterion": 10}, {"stage": 1, "cov_type": "HC1"}])
def test_an_empty_selection(family, options):
    data = draw(family, slopes=(0,))
    results = fit(data, family, **options)
    assert results.selected == []
    assert list(results.params.index) == ([] if family in (*SURVIVAL, "ordinal") else ["Intercept"])
    assert len(results.predict(data[[]]).drop_duplicates()) == 1
    assert "No variable was selected" in str(results.summary())
    exercise(results, data)


@pytest.mark.parametrize(("n", "p"), SHAPES)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled
def test_row_and_column_order(family, n, p, seed):
    data = draw(family, n, p, seed)
    want = fit(data, family)
    shuffled = data.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    got = fit(shuffled, family)
    assert set(got.candidates) == set(want.candidates)
    assert_allclose(got.params[want.params.index], want.params, rtol=1e-6)


@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_units_and_origin(family, n, p):
    data = draw(family, n, p, slopes=(1.5, -1.5, 1))
    # On this grid the move to 1.7e9 is exact.
    data["x0"] = np.round(data["x0"] * 1024) / 1024
    moved = data.assign(x0=1.7e9 + data["x0"] / 8, x1=data["x1"] * 1e-12, x2=data["x2"] * -1e12)
    got, want = fit(moved, family), fit(data, family)
    assert {"x0", "x1"} <= set(want.selected)
    assert (got.candidates, got.selected) == (want.candidates, want.selected)
    assert_allclose(got.params["x1"] * 1e-12, want.params["x1"], rtol=1e-6)
    assert_allclose(got.fittedvalues, want.fittedvalues, rtol=1e-5, atol=1e-5)
    assert_allclose(got.predict(moved), want.fittedvalues, rtol=1e-5, atol=1e-5)
    if family not in ("ordinal", "fine_gray"):  # statsmodels has no such results
        assert_allclose(got.refit.bse, got.bse, rtol=1e-4)


@pytest.mark.parametrize(("factor", "shift"), [(1e-12, 0), (1e12, 0), (1, 1.7e9)])
def test_the_outcomes_units(factor, shift):
    data = draw()
    got, want = fit(data.assign(y=data["y"] * factor + shift)), fit(data)
    assert_allclose(got.screening["estimate"], want.screening["estimate"], rtol=1e-5)
    assert_allclose((got.fittedvalues - shift) / factor, want.fittedvalues, atol=1e-5)


def test_keep(family):
    data = with_factor(family)
    results = fit(data, family, keep=["x4", "g"])
    assert results.selected == ["x0", "x4", "g[T.b]", "g[T.c]"]
    screened = results.screening.drop(["x4", "g[T.b]", "g[T.c]"])
    assert_allclose(results.null_bound, screened["std_err"].mean())
    assert results.path["df"].min() == 3
    assert np.isnan(results.sgpv["x4"])
    exercise(results, data)


def test_a_kept_column_outlives_its_alias(family):
    data = draw(family)
    with pytest.warns(ProSGPVWarning, match="aliased.*'x0'"):
        assert fit(data.assign(z=data["x0"]), family, keep="z").selected == ["x1", "z"]


def test_terms_stay_whole_and_bring_their_main_effects(family):
    data = draw(family, 800, slopes=(1, 1))
    data["g"] = np.where(data["x0"] > 0.5, "c", np.resize(["a", "b"], 800))
    data["x2"] = data["x1"] / np.resize([-1, 1], 800)
    data["x3"] = np.resize([-1.0, 1.0], 800)
    options = {"terms": "g + x2 * x3 + x4", "cov_type": "HC0"}
    assert fit(data, family, **options).selected == ["g[T.c]", "x2:x3"]
    whole = fit(data, family, select="terms", **options)
    assert whole.selected == ["g[T.b]", "g[T.c]", "x2", "x3", "x2:x3"]


def test_rows_with_no_weight_are_dropped(family):
    data, weights = draw(family), np.r_[np.zeros(20), np.ones(280)]
    results = fit(data, family, weights=weights)
    assert_same(results, fit(data.iloc[20:], family))
    assert "Dropped 20 rows with a weight of 0" in str(results.summary())


def test_linear_options_are_refused_with_the_reason(family):
    options = {"null_bound": "sigma"}
    if family == "gaussian":
        assert fit(draw(), **options).selected == ["x0", "x1"]
    else:
        with pytest.raises(ValueError, match=f"residual.*{family}|{family}.*residual"):
            fit(draw(family), family, **options)


@pytest.mark.parametrize(("n", "p"), SHAPES)
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.sampled
def test_sparse_matrices(family, n, p, form):
    data = draw(family, n, p, slopes=(1.5, -1.5))
    X, y = data.to_numpy()[:, :p], data.to_numpy()[:, p:]
    X = np.where(np.abs(X) > 0.8, X, 0) + np.eye(1, p, 1) * 1e4
    options = {"family": family, "weights": np.linspace(1, 2, n), "cov_type": "HC0"}
    options |= options_of(family)
    got, want = ProSGPV(y, form(X), **options).fit(), ProSGPV(y, X, **options).fit()
    assert_same(got, want, 1e-6)
    assert_allclose(got.predict(form(X)), want.fittedvalues, rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(got)).resid, want.resid, atol=1e-6)


def test_arrays_keep_the_outcomes_index(family):
    data = draw(family).set_axis(pd.RangeIndex(100, 400))
    endog = data[["time", "status"]] if family in SURVIVAL else data["y"]
    results = ProSGPV(endog, data.to_numpy()[:, :6], family=family, **options_of(family)).fit()
    assert results.fittedvalues.index.equals(data.index)
    assert_allclose(results.fittedvalues, fit(data, family).fittedvalues)
    with pytest.raises(ValueError, match="index"):
        ProSGPV(endog, data.iloc[::-1, :6], family=family, **options_of(family)).fit()
