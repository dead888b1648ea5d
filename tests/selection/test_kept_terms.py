"""Kept terms that explain nearly everything must hide no other effect."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import draw, fit, partitioned, real
from numpy.testing import assert_allclose
from scipy import sparse

from prosgpv import ProSGPV, ProSGPVWarning, prosgpv
from prosgpv.selection.lasso import glmnet_solver, path

PANEL = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp + C(state) + C(year)"
EFFECTS = ["log(pcap)", "C(state)", "C(year)"]


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"select": "joint"}),
        ("gaussian", {"criterion": "cv"}),
        *((family, {}) for family in ("poisson", "quasipoisson", "negative_binomial", "gamma")),
    ],
    ids=str,
)
def test_employment_beside_states_and_years(family, options):
    formula = PANEL if family == "gaussian" else PANEL.replace("log(gsp)", "gsp")
    res = prosgpv(formula, real("plm", "Produc"), family=family, keep=EFFECTS, **options)
    assert "log(emp)" in res.selected
    assert abs(res.params["log(pcap)"]) < 0.1  # 0.51 without employment


@pytest.mark.parametrize("size", [30, 1e3, 1e5])
@pytest.mark.parametrize(("n", "p"), [(300, 8), (80, 600)])
def test_the_size_of_a_kept_effect_changes_no_other(size, n, p):
    data = draw(n=n, p=p)
    want = fit(data, keep="x5")
    larger = data.assign(y=data["y"] + size * data["x5"])
    X = larger.drop(columns="y")
    from_sparse = ProSGPV(larger["y"], sparse.csc_array(X), keep="x6").fit()
    assert from_sparse.selected == ["x1", "x2", "x6"]
    for table in [larger, partitioned(larger, [0, 50, n])][: 1 + (n > p)]:
        got = fit(table, keep="x5")
        assert (got.candidates, got.selected) == (want.candidates, ["x0", "x1", "x5"])
        assert_allclose(got.bse, want.bse, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("n", [400, 3000])
@pytest.mark.parametrize(
    "family", ["poisson", "quasipoisson", "gamma", "binomial", "quasibinomial"]
)
def test_a_small_effect_beside_a_huge_kept_one(family, n):
    data, rng = draw(n=n).drop(columns="y"), np.random.RandomState(1)
    eta = 1.5 * data["x5"] + 0.002 * data["x0"]
    if "binomial" in family:
        data["y"] = rng.binomial(2_000_000, 1 / (1 + np.exp(-eta)))
        formula = "cbind(y, 2000000 - y) ~ ."
    else:
        mean, formula = 1e6 * np.exp(eta), "y ~ ."
        data["y"] = mean * rng.gamma(1e6, 1e-6, n) if family == "gamma" else rng.poisson(mean)
    assert prosgpv(formula, data, family=family, keep="x5").selected == ["x0", "x5"]


def test_the_path_is_the_same_with_the_kept_fit_as_an_offset(monkeypatch, family):
    data = draw(family)
    want = fit(data, family, keep="x0").path
    monkeypatch.setattr(path, "MOST_KEPT_SHARE", 0.0)
    got = fit(data, family, keep="x0").path
    assert abs(len(got) - len(want)) <= 2
    assert_allclose(got[:40], want[:40], rtol=2e-3, atol=1e-9)


def test_dropped_signal_is_measured_against_the_kept_terms():
    rng = np.random.RandomState(0)
    data = pd.DataFrame(rng.normal(size=(200, 3)), columns=["k", "a", "e"])
    data["b"] = data["a"] + 0.02 * rng.normal(size=200)
    data["y"] = 100 * data["k"] + data["a"] + data.pop("e")
    without, with_it = (smf.ols(formula, data).fit().ssr for formula in ("y ~ k", "y ~ k + a"))
    share = f"{1 - with_it / without:.0%} of what the kept terms leave"
    with pytest.warns(ProSGPVWarning, match=f"Screening dropped.*{share}"):
        fit(data, keep="k", stage=1)


@pytest.mark.parametrize("n", [200, 2500])
@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_a_path_that_was_not_cut_short_ends_as_glmnets(monkeypatch, any_family, n):
    def fitted():
        return fit(draw(any_family, n), any_family, "x0 + x1", keep="x0")

    got = fitted()
    length = len(got.path)
    monkeypatch.setattr(glmnet_solver, "NOTHING_LEFT", np.inf)  # so no share is measured anew
    want = fitted()
    assert got.lambda_ == pytest.approx(want.lambda_, rel=1e-9, abs=1e-12)
    assert length == len(want.path)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "quasipoisson"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}], ids=str)
def test_a_column_that_the_kept_ones_nearly_explain_is_not_lost_in_silence(family, options):
    data = draw(family, 400, slopes=(1, 1))
    data["x1"] = data["x5"] + data["x1"] / 10_000
    with pytest.warns(ProSGPVWarning) as caught:
        assert "x1" not in fit(data, family, keep="x5", **options).candidates
    assert any(str(one.message).startswith("The lasso overlooked 'x1'") for one in caught)
    assert "x1" in fit(data, family, keep="x5", refine=True, **options).selected


def test_such_a_column_is_not_warned_of_if_it_has_no_effect():
    data = draw(n=400, slopes=(1,))
    with pytest.warns(ProSGPVWarning):
        results = fit(data.assign(x1=data["x5"] + data["x1"] / 1000), keep="x5")
    assert results.selected == ["x0", "x5"]
    assert list(results.cautions["code"]) == ["confounding"]  # the two cannot be told apart
