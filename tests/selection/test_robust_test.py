"""Tests of a term under robust or clustered errors: noise does not become significant."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import draw, fit, holed_copies, partitioned, real, with_factor
from numpy.testing import assert_allclose
from scipy import linalg, stats

from prosgpv import ProSGPVWarning, load, prosgpv
from prosgpv.variance import hotelling
from prosgpv.variance.unit_sums import distinct_units

BY_SITE = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


def slow_pvalue(robust, model, columns, units, correction):
    """The rule, with a hat matrix and a loop over the clusters, from statsmodels' two fits."""
    X = model.model.exog * np.sqrt(getattr(model.model, "weights", 1.0))[:, None]
    k, bread = len(columns), np.linalg.inv(X.T @ X)
    U = (X @ bread)[:, columns] @ np.linalg.inv(linalg.sqrtm(bread[np.ix_(columns, columns)]))
    residual_maker = np.eye(len(X)) - X @ bread @ X.T
    total = shrinkage = 0
    for unit in np.unique(units):
        at = np.flatnonzero(units == unit)
        A = U[at].T @ U[at]
        total += np.trace(A @ A) + np.trace(A) ** 2
        shrinkage += np.trace(U[at].T @ residual_maker[np.ix_(at, at)] @ U[at]) / k * correction
    eta, hypothesis = k * (k + 1) / total, np.eye(X.shape[1])[columns]
    Q = robust.wald_test(hypothesis, use_f=False, scalar=True).statistic * min(shrinkage, 1)
    own = model.wald_test(hypothesis, scalar=True).pvalue
    return max(stats.f.sf(Q * (eta - k + 1) / (eta * k), k, eta - k + 1), own)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "cluster"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("form", ["memory", "dask", "batches"])
def test_the_rule_against_a_loop(family, cov_type, form, monkeypatch):
    data = with_factor(family, n=150).assign(site=np.arange(150) % 14)
    data["h"] = np.array(list("pqrs"))[data["site"] % 4]
    terms, options = "g + h + x0", BY_SITE if cov_type == "cluster" else {"cov_type": cov_type}
    if form == "batches":
        monkeypatch.setattr(hotelling, "_MOST_CELLS", 200)
    given = partitioned(data, [0, 40, 150]) if form == "dask" else data
    got = fit(given, family, terms, keep=terms, **options).term_tests()["pvalue"]

    def theirs(**options):
        if family == "gaussian":
            return smf.wls(f"y ~ {terms}", data, weights=np.ones(150)).fit(**options)
        from statsmodels.genmod.families import Poisson

        return smf.glm(f"y ~ {terms}", data, family=Poisson()).fit(tol=1e-13, **options)

    keywords = {"cov_kwds": {"groups": data["site"]}} if cov_type == "cluster" else {}
    robust, model = theirs(cov_type=cov_type, **keywords), theirs()
    units = data["site"].to_numpy() if cov_type == "cluster" else np.arange(150)
    correction = {"HC0": 1, "HC1": 150 / 143 if family == "gaussian" else 1}
    correction["cluster"] = 14 / 13 * 149 / 143
    tested = {"g": [1, 2], "h": [3, 4, 5]} | ({"x0": [6]} if cov_type == "cluster" else {})
    for term, columns in tested.items():
        want = slow_pvalue(robust, model, columns, units, correction[cov_type])
        assert got[term] == pytest.approx(want, rel=1e-4)


def noise_factor(family, seed, clusters=None):
    """A noise factor g: with levels that are seen once, or constant within correlated clusters."""
    rng, n = np.random.default_rng(seed), 300
    shares, site = 1 / np.arange(1, 21) ** 2, np.arange(n) % (clusters or n)
    level = site % 10 if clusters else rng.choice(20, n, p=shares / shares.sum())
    data = pd.DataFrame({"x": rng.normal(size=n), "g": [f"L{k:02}" for k in level], "site": site})
    eta = 0.5 * data["x"] + (0.7 * rng.normal(size=clusters)[site] if clusters else 0)
    return data.assign(
        y={
            "binomial": rng.random(n) < 1 / (1 + np.exp(-eta)),
            "gaussian": eta + rng.normal(size=n),
        }.get(family, rng.poisson(np.exp(eta))),
        time=rng.exponential(np.exp(-eta)),
        status=rng.random(n) < 0.6,
    )


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("clusters", [None, 30])
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.sampled
def test_noise_stays_out(family, clusters, refine):
    options = BY_SITE if clusters else {"cov_type": "HC0"}
    fits = (
        fit(data, family, "x + g", select="joint", refine=refine, **options)
        for data in (noise_factor(family, seed, clusters) for seed in range(12))
    )
    assert sum("g" in results.selected_terms for results in fits) <= 2


def test_a_real_factor_still_passes(family):
    data = with_factor(family).assign(site=np.arange(300) % 30)
    for options in (BY_SITE, {"cov_type": "HC0"}):
        assert fit(data, family, ". - site", select="joint", **options).selected_terms == [
            "x0",
            "g",
        ]


def test_levels_that_occur_once_give_the_models_own_p_value():
    data = draw().assign(g=["c", "d", *"ab" * 149])
    own = fit(data, terms="x0 + g", keep="g").term_tests()["pvalue"]["g"]
    with pytest.warns(ProSGPVWarning, match=r"'g\[T.c\]', 'g\[T.d\]' rest on fewer than five rows"):
        results = fit(data, terms="x0 + g", keep="g", cov_type="HC1")
    assert results.term_tests()["pvalue"]["g"] == pytest.approx(own)
    assert own > 0.05
    assert "'g' is that of the model's own variance" in results.term_tests().attrs["note"]
    want = smf.ols("y ~ x0 + g", data).fit(cov_type="HC1").bse
    assert_allclose(results.bse, want[results.bse.index])


@pytest.mark.parametrize("imputed", [False, True])
def test_the_clusters_own_factor_cannot_be_tested(family, imputed, tmp_path):
    data = draw(family).assign(site=np.resize(list("abcdefghijkl"), 300))
    given = holed_copies(data, ["x1"], 3) if imputed else data
    fit(given, family, "x0 + x1 + site", keep=["x1", "site"], **BY_SITE).save(
        tmp_path / "fit", True
    )
    with pytest.warns(ProSGPVWarning, match="'site' cannot be tested"):
        tests = load(tmp_path / "fit").term_tests()
    assert tests["pvalue"].isna().tolist() == [False, False, True]


def test_joint_says_which_candidates_it_cannot_test():
    data = draw().assign(site=np.resize(list("abcdefghijkl"), 300))
    data["y"] += 3 * (data["site"] == "c")
    with pytest.warns(ProSGPVWarning, match="'site' cannot be tested.*is not selected"):
        results = fit(data, select="joint", **BY_SITE, terms="x0 + x1 + site")
    assert results.selected == ["x0", "x1"]
    assert np.isnan(results.sgpv["site"])
    assert "dropped" in str(results.summary())
    assert len(results.plot().get_yticklabels()) == 3


@pytest.mark.parametrize("family", ["poisson", "cox"])
def test_a_level_with_no_events_does_not_lower_the_bar(family):
    data = draw(family).assign(g=np.resize(list("abc"), 300))
    data.loc[:1, "g"], data.loc[:1, "status" if family == "cox" else "y"] = "z", 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ProSGPVWarning)
        results = fit(data, family, "x0 + x1 + g", select="joint", stage=1)
    without = fit(data[2:], family, "x0 + x1 + g", select="joint", stage=1)
    assert not results.converged
    assert_allclose(results.screening["std_err"], without.screening["std_err"], rtol=0.05)
    assert results.null_bound == pytest.approx(without.null_bound, rel=0.05)


def test_refinement_says_what_it_removed_for_want_of_clusters():
    data, options = real("plm", "Grunfeld"), {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    with pytest.warns(ProSGPVWarning, match="'value'.* cannot be tested reliably"):
        assert (
            "value" not in prosgpv("inv ~ value + capital", data, refine=True, **options).selected
        )


@pytest.mark.parametrize("labels", [[3, 0, 3, 5, 0, 0], [7, 2, 7], [-1, 1, 1], [2**63, 1], []])
def test_units_are_found_alike_whether_counted_or_sorted(labels):
    labels = np.array(labels, dtype=np.uint64 if 2**63 in labels else np.intp)
    distinct, position = distinct_units(labels)
    assert distinct.tolist() == sorted(set(labels.tolist()))
    assert distinct[position].tolist() == labels.tolist()
