"""A tall fit solves a few points of the exact lasso path, and chooses as the whole path would."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from tall_inputs import KINDS, awkward, problem

from prosgpv import ProSGPV, ProSGPVWarning, load, prosgpv
from prosgpv.selection.lasso import tuning

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
FAMILIES = ["binomial", "poisson", "negative_binomial", "cox"]
N = 2000
WHOLE = partial(tuning.exact_choice, whole=True)


def searched_and_whole(monkeypatch, model, **options):
    got = model.fit(**options)
    with monkeypatch.context() as patch:
        patch.setattr(tuning, "exact_choice", lambda *given: WHOLE(*given[:3]))
        want = model.fit(**options)
    assert got._record.path.partial and not want._record.path.partial
    return got, want


def assert_same_choice(got, want):
    assert (got.candidates, got.selected) == (want.candidates, want.selected)
    assert_allclose(got.lambda_, want.lambda_, rtol=1e-4)
    if want.converged:
        assert_allclose(got.params, want.params, rtol=1e-6)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.sampled
def test_same_choice(monkeypatch, family, kind, seed):
    model = ProSGPV(*problem(kind, family, seed, N), family=family)
    assert_same_choice(*searched_and_whole(monkeypatch, model))


@pytest.mark.parametrize(
    ("kind", "family", "seed", "n", "p"),
    [
        ("rare", "binomial", 20, 10_000, 20),  # the minimum lies beside the forecast one
        ("masked", "cox", 13, 10_000, 20),
        ("rare", "negative_binomial", 3, 8000, 12),  # two columns enter a step after the forecast
        ("rare", "binomial", 99, 8000, 12),  # the minimum lies between two likely points
        ("faint", "poisson", 8, 2000, 40),  # a slope is forecast just off zero, and is zero
        ("rare", "binomial", 1008, 12_000, 25),  # the intercept's error moves such a slope
        ("separated", "negative_binomial", 1013, 12_000, 25),  # a gain that the forecast misses
    ],
)
def test_close_calls(monkeypatch, kind, family, seed, n, p):
    model = ProSGPV(*problem(kind, family, seed, n, p), family=family)
    assert_same_choice(*searched_and_whole(monkeypatch, model))


@pytest.mark.parametrize("seed", [19, 193, 201, 376, 444])
def test_outliers_that_mislead_the_forecasts(monkeypatch, seed):
    formula, data, options = awkward(seed)
    model = ProSGPV.from_formula(formula, data, **options)
    assert_same_choice(*searched_and_whole(monkeypatch, model))


@pytest.mark.parametrize("seed", [342, 414])
def test_a_refit_recovers_from_a_start_that_overflows(seed):
    formula, data, options = awkward(seed)
    got = prosgpv(formula, data, **options)
    alone = prosgpv(
        formula, data[["y", *got.candidates]], **options | {"stage": 1, "criterion": "gic"}
    )
    assert got.selected == alone.selected
    assert_allclose(got.params, alone.params, rtol=1e-5)


def test_a_small_cox_path_that_glmnet_cannot_start():
    formula, data, _ = awkward(3)  # x15 is very skewed, and its z is over 10
    fit = prosgpv(formula, data)
    assert fit.selected == ["x4", "x15"]
    assert fit.lambda_ == fit.path["lambda"][fit.path["criterion"].idxmin()]


def test_a_small_cox_path_that_glmnet_starts_from_a_wild_slope():
    formula, data, options = awkward(2447)  # the kept x0 is 1 in three rows, with far values of x1
    fit = prosgpv(formula, data[:1999], **options)
    assert fit.selected == ["x0", "x1"]
    assert fit.tvalues["x1"] > 10


def test_the_path_is_not_completed_from_files_that_changed(tmp_path):
    y, X = problem("sparse", "binomial", 0, N)
    data = pd.DataFrame(X).add_prefix("x")
    data.assign(y=y).to_parquet(file := tmp_path / "rows.parquet")
    fit = prosgpv("y ~ .", dd.read_parquet(file), family="binomial")
    data.assign(y=y[::-1]).to_parquet(file)
    with pytest.warns(ProSGPVWarning, match="has changed since the fit"):
        assert fit.lambda_ in fit.path["lambda"].to_numpy()


@pytest.mark.parametrize("family", FAMILIES)
def test_glmnet_never_sees_the_rows(monkeypatch, family):
    monkeypatch.delattr(tuning, "lasso_path")
    fit = ProSGPV(*problem("sparse", family, 0), family=family).fit()
    assert fit.selected == ["x1", "x2", "x3", "x4"]
    assert len(fit._record.path.criterion) < 20


@pytest.mark.parametrize(
    "options",
    [
        {"keep": ["x2", "x9"]},
        {"weights": np.linspace(0.1, 3, N), "offset": np.linspace(2, 3, N)},
        *({"criterion": name} for name in ("aic", "bic", "ebic", "fan_tang", 0.02)),
        {"refine": True, "cov_type": "HC0"},
    ],
    ids=lambda options: str(options)[:22],
)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.sampled
def test_options(monkeypatch, family, options):
    model = ProSGPV(*problem("correlated", family, 0, N), family=family)
    assert_same_choice(*searched_and_whole(monkeypatch, model, **options))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_path_is_completed_on_request(monkeypatch, tmp_path, family):
    model = ProSGPV(*problem("sparse", family, 1, N), family=family)
    got, want = searched_and_whole(monkeypatch, model)
    got.save(tmp_path / "fit", remove_data=True)
    for results in (got, load(tmp_path / "fit")):
        assert_allclose(results.path, want.path, rtol=1e-4)
        assert len(results.plot_criterion().lines[0].get_xdata()) == len(want.path)
        assert results.plot_path("lasso").lines


def test_strata_entry_times_and_columns_far_from_zero(monkeypatch):
    y, X = problem("sparse", "cox", 1)
    data = (
        pd.DataFrame(X + 1e9 * np.eye(1, 12)).add_prefix("x").assign(time=y[:, 0] + 1, dead=y[:, 1])
    )
    data = data.assign(start=data["time"] * np.resize([0, 0.9], 8000), g=np.arange(8000) % 7)
    data.loc[:9, "x5"] = np.nan
    data = pd.concat([data, data[:10].fillna(0)], ignore_index=True)
    model = ProSGPV.from_formula("Surv(start, time, dead) ~ . + strata(g)", data)
    got, want = searched_and_whole(monkeypatch, model)
    assert_same_choice(got, want)
    monkeypatch.setattr("prosgpv.sample.lazy_columns._COPIED_CELLS", 0)
    assert_same_choice(model.fit(), want)


@pytest.mark.parametrize("family", FAMILIES)
def test_sparse_columns_have_the_same_path(family):
    y, X = problem("faint", family, 0, N)
    X = X * (X > 0.5) + 1e6 * np.eye(1, 12, 3)
    dense, got = (ProSGPV(y, form, family=family).fit() for form in (X, sparse.csc_array(X)))
    assert_same_choice(got, dense)
    assert_allclose(got.path, dense.path, rtol=1e-5)


@pytest.mark.parametrize("n", [300, N])
@pytest.mark.parametrize("family", FAMILIES[:3])
@pytest.mark.sampled
def test_dask_has_the_same_path_whether_tall_or_not(family, n):
    y, X = problem("correlated", family, 4, n)
    data = pd.DataFrame(X).add_prefix("x").assign(y=y, w=np.linspace(1, 9, n), same=1.0)
    options = {"family": family, "weights": "w", "keep": "x7"}
    want = prosgpv("y ~ same + .", data, **options)
    got = prosgpv("y ~ same + .", dd.from_pandas(data, npartitions=3), **options)
    assert_same_choice(got, want)
    assert_allclose(got.path, want.path, rtol=1e-5)
