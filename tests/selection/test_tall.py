"""The shortcut for tall likelihood models gives the answer of glmnet's whole path."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from prosgpv import ProSGPV, load
from prosgpv.selection.lasso import tall

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
FAMILIES = ["binomial", "poisson", "negative_binomial", "cox"]
KINDS = ["sparse", "correlated", "dense", "faint", "none", "masked", "steep", "rare", "skewed"]
KINDS += ["separated", "duplicate"]


def problem(kind, family, seed, n=8000, p=12):
    rng = np.random.default_rng(seed)
    X, beta = rng.standard_normal((n, p)), np.zeros(p)
    beta[:4] = {"none": 0, "steep": 2.0 if family in ("binomial", "cox") else 0.8}.get(kind, 0.3)
    beta[1] *= -1
    if kind == "correlated":
        X += 1.5 * rng.standard_normal((n, 1))
    elif kind == "dense":
        beta = rng.normal(0, 0.2, p)
    elif kind == "faint":  # near ties of the criterion
        beta = rng.normal(0, 3 / np.sqrt(n), p)
    elif kind == "masked":  # a second minimum
        X[:, 1] = 0.99 * X[:, 0] + 0.14 * X[:, 1]
        beta[:2] = 1.5, -1.5
    elif kind == "skewed":  # a poor quadratic approximation
        X[:, 2:6] = np.exp(X[:, 2:6]).clip(0, 12)
    elif kind == "duplicate":
        X[:, 5] = X[:, 0] + 1e-3 * X[:, 5]
    eta = X @ beta - 4.5 * (kind == "rare")
    if family == "cox":
        time, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, n)
        y = np.column_stack([np.minimum(time, censoring).round(1 + seed % 2 * 8), time < censoring])
    elif family == "binomial":
        y = 1.0 * (rng.random(n) < special.expit(eta))
    else:
        y = rng.poisson(np.exp(eta) * (1 if family == "poisson" else rng.gamma(2, 0.5, n)))
    if kind == "separated":
        X[:, 7] = (y.reshape(n, -1)[:, -1] == 0) & (rng.random(n) < 0.05)
    return y, X


def both(monkeypatch, model, **options):
    got = model.fit(**options)
    with monkeypatch.context() as patch:
        patch.setattr(tall, "shortcut", lambda *_: None)
        return got, model.fit(**options)


def assert_same_choice(got, want):
    assert (got.candidates, got.selected) == (want.candidates, want.selected)
    assert_allclose(got.lambda_, want.lambda_, rtol=1e-4)
    if want.converged:
        assert_allclose(got.params, want.params, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_same_answer(monkeypatch, family, kind, seed):
    assert_same_choice(*both(monkeypatch, ProSGPV(*problem(kind, family, seed), family=family)))


@pytest.mark.parametrize(
    ("kind", "family", "seed"), [("rare", "binomial", 20), ("masked", "cox", 13)]
)
def test_a_minimum_beside_the_likely_points(monkeypatch, kind, family, seed):
    model = ProSGPV(*problem(kind, family, seed, 10_000, 20), family=family)
    assert_same_choice(*both(monkeypatch, model))


@pytest.mark.parametrize(
    "options",
    [
        {"keep": ["x2", "x9"]},
        {"weights": np.linspace(0.1, 3, 8000), "offset": np.linspace(2, 3, 8000)},
        *({"criterion": name} for name in ("aic", "bic", "ebic", "fan_tang")),
        {"refine": True, "cov_type": "HC0"},
    ],
    ids=lambda options: str(options)[:22],
)
@pytest.mark.parametrize("family", FAMILIES)
def test_options(monkeypatch, family, options):
    model = ProSGPV(*problem("correlated", family, 0), family=family)
    assert_same_choice(*both(monkeypatch, model, **options))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_path_is_completed_on_request(monkeypatch, tmp_path, family):
    got, want = both(monkeypatch, ProSGPV(*problem("sparse", family, 1), family=family))
    assert got._record.path.partial
    got.save(tmp_path / "fit", remove_data=True)
    for results in (got, load(tmp_path / "fit")):
        assert_allclose(results.path, want.path, rtol=1e-4)
        assert len(results.plot_criterion().lines[0].get_xdata()) == len(want.path)
        assert results.plot_path("lasso").lines


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_a_close_call_goes_back_to_glmnet(monkeypatch, family, seed):
    monkeypatch.setattr(tall, "is_certain", lambda *_: False)
    assert_same_choice(*both(monkeypatch, ProSGPV(*problem("sparse", family, seed), family=family)))


def test_strata_entry_times_and_columns_far_from_zero(monkeypatch):
    y, X = problem("sparse", "cox", 1)
    data = (
        pd.DataFrame(X + 1e9 * np.eye(1, 12)).add_prefix("x").assign(time=y[:, 0] + 1, dead=y[:, 1])
    )
    data = data.assign(start=data["time"] * np.resize([0, 0.9], 8000), g=np.arange(8000) % 7)
    data.loc[:9, "x5"] = np.nan
    data = pd.concat([data, data[:10].fillna(0)], ignore_index=True)
    got, want = both(
        monkeypatch, ProSGPV.from_formula("Surv(start, time, dead) ~ . + strata(g)", data)
    )
    assert got._record.path.partial
    assert_same_choice(got, want)
