"""Each shortcut gives what glmstar's own estimators give on the full data and the full path."""

import sys
import tracemalloc
import warnings

import glmnet
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import tall_inputs
from helpers import draw, run_python
from numpy.testing import assert_allclose
from scipy import sparse, special

from prosgpv import ProSGPV
from prosgpv.sample import moments
from prosgpv.sample.matrix import DenseMatrix
from prosgpv.selection.lasso import glmnet_solver, tuning
from prosgpv.selection.lasso import path as lasso
from prosgpv.study import simulate

pytestmark = pytest.mark.filterwarnings("ignore:Nearly perfect fit")

ESTIMATORS = {"gaussian": "GaussNet", "binomial": "LogNet", "poisson": "FishNet", "cox": "CoxNet"}
KINDS = ["independent", "correlated", "dense", "ill-conditioned", "masked"]


def problem(kind, n, p, seed, family="gaussian"):
    rng = np.random.default_rng(seed)
    X, beta, noise = rng.standard_normal((n, p)), np.zeros(p), 1.0
    beta[:3] = 1, -0.7, 0.5
    if kind == "correlated":
        X += 1.5 * rng.standard_normal((n, 1))
    elif kind == "dense":
        beta[: min(p, n // 7)], noise = rng.choice([-1, 1], min(p, n // 7)), 0.05
    elif kind == "ill-conditioned":
        X[:, 3:6] = X[:, :3] + 1e-5 * X[:, 3:6]
    elif kind == "masked":
        X[:, 1] = 0.95 * X[:, 0] + np.sqrt(1 - 0.95**2) * X[:, 1]
        beta[:3], noise = (1, -1, 0), 0.01
    eta = X @ beta
    if family == "gaussian":
        return X, eta + noise * rng.standard_normal(n)
    eta /= eta.std()
    if family == "cox":
        return X, np.column_stack([rng.exponential(np.exp(-eta)), rng.random(n) < 0.8])
    return X, rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (
        rng.random(n) < special.expit(2 * eta)
    )


def plain_path(X, y, family, weights=None, offset=None, kept=()):
    """Return the candidates and lambda from the public estimator, with no shortcut."""
    (n, p), w = X.shape, np.ones(len(X)) if weights is None else weights
    table = pd.DataFrame(y, columns=["event", "status"] if family == "cox" else ["y"])
    table = table.assign(w=w, o=0.0 if offset is None else offset)
    penalties = np.where(np.isin(np.arange(p), kept), 0.0, 1.0)
    # Cox's full path takes seconds, so it ends well past the largest model that may be chosen.
    limit = {"df_max": int(0.7 * n), "pmax": p} if family == "cox" else {"response_id": "y"}
    net = getattr(glmnet, ESTIMATORS[family])(
        weight_id="w", offset_id="o", penalty_factor=penalties, **limit
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net.fit(X - np.average(X, axis=0, weights=w), table)
    df, left = np.count_nonzero(net.coefs_, axis=1), 1 - net.coef_path_.fracdev.ravel()
    misfit = n * np.log(left) if family == "gaussian" else left * net._fit["nulldev"]
    k = df + {"gaussian": 2, "cox": 0}.get(family, 1)
    gic = np.where(
        (k > 0) & (df <= n / 2), misfit + np.log(np.log(n)) * special.xlogy(k, k), np.inf
    )
    return [f"x{j + 1}" for j in np.flatnonzero(net.coefs_[gic.argmin()])], gic.argmin(), gic


def assert_same_path(results, want):
    candidates, best, gic = want
    assert results.candidates == candidates
    assert results.path["criterion"].idxmin() == best
    ours = results.path["criterion"][1 : best + 1]
    assert_allclose(ours - ours.iloc[-1:].sum(), gic[1 : best + 1] - gic[best], atol=0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "p"), [(2500, 30), (100, 110), (100, 700)])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.sampled
def test_linear(kind, n, p, seed):
    X, y = problem(kind, n, p, seed)
    results = ProSGPV(y, X).fit()
    assert_same_path(results, plain_path(X, y, "gaussian"))
    Z = pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(p)])[results.candidates]
    ols = sm.OLS(y, sm.add_constant((Z - Z.mean()) / Z.std())).fit()
    estimate, se = ols.params.iloc[1:], ols.bse.iloc[1:]
    assert_allclose(results.screening["estimate"] * y.std(ddof=1), estimate, rtol=1e-7)
    assert results.selected == list(se.index[estimate.abs() > 1.96 * se + se.mean()])


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
@pytest.mark.parametrize("seed", range(2))
def test_other_families(kind, family, seed):
    X, y = problem(kind, 100, 600, seed, family)
    assert_same_path(ProSGPV(y, X, family=family).fit(), plain_path(X, y, family))


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize(("n", "p"), [(400, 12), (100, 600)])
@pytest.mark.parametrize("family", ESTIMATORS)
def test_weights_offset_and_keep(family, n, p):
    X, y = problem("independent", n, p, 0, family)
    extras = {"weights": np.linspace(0.5, 3, n), "offset": 0.3 * X[:, 7]}
    results = ProSGPV(y, X, family=family, keep=["x2", "x9"], **extras).fit()
    assert_same_path(results, plain_path(X, y, family, kept=[1, 8], **extras))


def test_the_minimum_can_come_after_a_long_climb():
    X, y = problem("masked", 200, 600, 6)
    results = ProSGPV(y, X).fit()
    before = results.path["criterion"][: results.path["criterion"].idxmin()]
    assert (before - before.cummin()).max() > 100
    assert results.selected == ["x1", "x2"]


def test_wide_data_is_solved_on_a_working_set(monkeypatch):
    widths, run = [], lasso.run_glmnet
    monkeypatch.setattr(lasso, "run_glmnet", lambda *a: widths.append(a[1].shape[1]) or run(*a))
    X, y = problem("independent", 100, 5000, 0)
    ProSGPV(y, X).fit()
    assert max(widths) < 600


@pytest.mark.parametrize(("gap", "by_qr"), [(1, False), (1e-6, True)])
def test_ill_conditioned_rows_are_reduced_by_qr(monkeypatch, gap, by_qr):
    calls, triangle = [], moments._triangle
    monkeypatch.setattr(moments, "_triangle", lambda rows: calls.append(1) or triangle(rows))
    X, y = problem("independent", 3000, 4, 0)
    X[:, 1] = X[:, 0] + gap * X[:, 1]
    factor = moments.reduce_rows(DenseMatrix([X]), y, None).factor
    want = np.linalg.qr(np.column_stack([np.ones(3000), X, y]), mode="r")
    assert_allclose(np.abs(np.diag(factor)), np.abs(np.diag(want)), rtol=1e-9)
    assert bool(calls) == by_qr


@pytest.mark.parametrize(
    ("n", "p", "family"),
    [(200, 50_000, "gaussian"), (100_000, 100, "gaussian"), (100_000, 100, "poisson")],
)
def test_sparse_data_is_never_densified_whole(n, p, family):
    rng = np.random.default_rng(0)
    X = sparse.random_array((n, p), density=0.01, format="csc", random_state=rng)
    X = sparse.hstack([rng.standard_normal((n, 1)), X], format="csr")
    y = rng.poisson(np.exp(1 + X[:, [0]].toarray()[:, 0] / 2))
    tracemalloc.start()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert "x1" in ProSGPV(y, X, family=family).fit().selected
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * n * p * 8


def test_import_is_light():
    loaded = run_python("import sys, prosgpv; print(*sys.modules)").split()
    assert not {"matplotlib", "dask", "prosgpv.study", "sklearn", "glmnet", "pooch"} & set(loaded)


def test_another_package_named_glmnet_is_explained(monkeypatch, tmp_path):
    (tmp_path / "glmnet").mkdir()
    (tmp_path / "glmnet" / "__init__.py").write_text("class ElasticNet: ...")
    monkeypatch.syspath_prepend(tmp_path)
    for name in [name for name in sys.modules if name.partition(".")[0] == "glmnet"]:
        monkeypatch.delitem(sys.modules, name)
    glmnet_solver._import_routine.cache_clear()
    with pytest.raises(ImportError, match="pip uninstall python-glmnet"):
        ProSGPV.from_formula("y ~ .", draw()).fit()


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("criterion", ["gic", "ebic", "aic"])
@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_a_shortened_path_chooses_as_the_whole_one(monkeypatch, family, criterion):
    shortened = 0
    for seed, kind in enumerate(tall_inputs.KINDS):
        y, X = tall_inputs.problem(kind, family, seed, 500, 20)
        model = ProSGPV(y, X, family=family, criterion=criterion)
        got = model.fit()
        shortened += got._record.path.partial
        with monkeypatch.context() as patch:
            patch.setattr(tuning, "short_path", lambda *_: None)
            want = model.fit()
        assert (got.candidates, got.lambda_) == (want.candidates, want.lambda_)
        assert got.path.equals(want.path)
        assert_allclose(got.params, want.params, rtol=1e-6)
    assert shortened >= (1 if criterion == "aic" else 3)


@pytest.mark.parametrize("family", ["binomial", "cox"])
@pytest.mark.parametrize("seed", range(3))
def test_strong_effects_and_early_censoring_still_shorten_the_path(family, seed):
    data = simulate(500, 30, 4, family=family, random_state=seed)
    assert ProSGPV(data.y, data.X, family=family).fit()._record.path.partial


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("aliased", [False, True])
def test_a_stratified_path_is_shortened_unless_columns_are_aliased_within_strata(
    monkeypatch, aliased
):
    data = simulate(600, 20, 4, family="cox", random_state=0).data.assign(g=np.arange(600) % 3)
    if aliased:
        data["shifted"] = data.iloc[:, 5] + data["g"]
    model = ProSGPV.from_formula("Surv(time, status) ~ . + strata(g)", data)
    got = model.fit()
    assert got._record.path.partial != aliased
    monkeypatch.setattr(tuning, "short_path", lambda *_: None)
    want = model.fit()
    assert (got.candidates, got.lambda_) == (want.candidates, want.lambda_)


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("kind", ["independent", "correlated", "dense", "masked"])
@pytest.mark.parametrize("rows", [0.8, 1.3, 4])
@pytest.mark.parametrize("family", [*ESTIMATORS, "quasipoisson", "gamma", "ordinal", "fine_gray"])
@pytest.mark.sampled
def test_a_path_of_many_columns_is_shortened_to_the_same_choice(monkeypatch, family, rows, kind):
    p, rng = 200 if family == "gaussian" else 80, np.random.default_rng(1)
    like = {"quasipoisson": "poisson", "fine_gray": "cox"}.get(family, family)
    X, y = problem(kind, int(rows * p), p, 0, like if like in ESTIMATORS else "gaussian")
    options = {"event": 1} if family == "fine_gray" else {}
    if family == "fine_gray":
        y[:, 1] *= rng.choice([1, 1, 1, 2], len(y))
    elif family in ("gamma", "ordinal"):
        y = np.exp(y / y.std()) if family == "gamma" else np.digitize(y / y.std(), [-1, 0, 1])
    model = ProSGPV(y, X, family=family, **options)
    got = model.fit()
    assert got._record.path.partial or rows != 1.3 or kind != "independent"
    if (family, rows) == ("fine_gray", 1.3):  # the whole path is slow, and ends in a perfect fit
        assert len(got.candidates) < 20
        return
    monkeypatch.setattr(tuning, "short_path", lambda *_: None)
    want = model.fit()
    assert got.candidates == want.candidates
    assert got.lambda_ == pytest.approx(want.lambda_, rel=1e-9, abs=1e-12)
