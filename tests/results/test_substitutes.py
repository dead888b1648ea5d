"""`substitutes()`, against a fit of every model."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FAMILIES, draw, fit, holed_copies, in_groups, real
from numpy.testing import assert_allclose
from scipy import sparse, stats

from prosgpv import ProSGPV

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")


def with_proxies(data, count=3, noise=0.12):
    """Add near copies of x0."""
    rng = np.random.RandomState(5)
    proxies = {f"p{k}": data["x0"] + noise * rng.normal(size=len(data)) for k in range(count)}
    return data.assign(**proxies)


def weights_of(table, selected):
    return table[table["selected"] == selected].set_index("substitute")["weight"]


def normalized(squares):
    weights = np.exp((pd.Series(squares) - max(squares.values())) / 2)
    return (weights / weights.sum()).sort_values(ascending=False)


def assert_is_the_set(got, want, selected, level=0.95):
    fewest = want.index[: np.searchsorted(want.cumsum(), level) + 1]
    assert list(got.index) == list(dict.fromkeys([*fewest, selected]))
    assert_allclose(got, want[got.index], atol=2e-6)


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "fine_gray"])
def test_the_weights_are_those_of_every_models_likelihood(family):
    data = with_proxies(draw(family))
    results, columns = fit(data, family, refine=True), data.filter(regex="^[xp]").columns
    table = results.substitutes()
    assert len(table) > len(results.selected) > 1
    for selected in results.selected:
        rest, squares = [name for name in results.selected if name != selected], {}
        for name in columns.difference(rest):
            own = fit(data, family, terms := " + ".join([*rest, name]), keep=terms)
            is_quasi = family.startswith(("quasi", "gamma"))
            squares[name] = -own.deviance / results.scale if is_quasi else 2 * own.llf
        assert_is_the_set(weights_of(table, selected), normalized(squares), selected)
    want = [
        data[a].corr(data[b]) for a, b in zip(table["selected"], table["substitute"], strict=True)
    ]
    assert_allclose(table["correlation"], want, atol=1e-9)


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_many_columns_against_statsmodels(level):
    data = with_proxies(draw(n=80, p=150), 70)  # more near copies than the shortlist of scores
    results = fit(data, refine=True)
    (selected,) = set(results.selected) - {"x1"}
    names = data.columns.drop(["y", "x1"])
    want = normalized({name: 2 * smf.ols(f"y ~ x1 + {name}", data).fit().llf for name in names})
    assert_is_the_set(weights_of(results.substitutes(level), selected), want, selected, level)


@pytest.mark.parametrize("select", ["terms", "joint"])
def test_whole_terms_are_weighed_by_their_tests(select):
    data = draw(n=120, seed=1, slopes=(0.45, -0.8))
    data["g"], data["h"] = pd.qcut(data["x0"], 4), pd.qcut(data["x0"], 3, labels=list("abc"))
    results = fit(data.drop(columns="x0"), select=select, refine=True)
    (selected,) = set(results.selected_terms) - {"x1"}
    squares, base = {}, smf.ols("y ~ x1", data).fit()
    for name in ["g", "h", "x2", "x3", "x4", "x5"]:
        _, pvalue, _ = smf.ols(f"y ~ x1 + {name}", data).fit().compare_lr_test(base)
        squares[name] = stats.norm.isf(pvalue / 2) ** 2
    table = results.substitutes(0.999)
    assert_is_the_set(weights_of(table, selected), normalized(squares), selected, 0.999)
    counts = pd.crosstab(data["g"], data["h"]).to_numpy()
    canonical = np.linalg.svd(counts / np.sqrt(np.outer(counts.sum(1), counts.sum(0))))[1][1]
    assert table["correlation"][table["substitute"].isin({"g", "h"} - {selected})].iloc[
        0
    ] == pytest.approx(canonical, abs=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("p", [6, 400])
def test_a_duplicate_shares_the_weight(family, p):
    data = draw(family, 200, p).assign(twin=lambda d: 3 - 2 * d["x0"])
    table = fit(data, family, refine=True).substitutes(0.4).query("selected == 'x0'")
    assert list(table["substitute"]) == ["x0", "twin"]
    assert_allclose(table[["weight", "correlation"]], [[0.5, 1], [0.5, -1]], atol=1e-3)


def test_units_order_and_storage_do_not_matter():
    data = with_proxies(draw("poisson"))
    want = (results := fit(data, "poisson", refine=True)).substitutes()
    changed = data.sample(frac=1, random_state=0).assign(p1=lambda d: 1e6 + 1e3 * d["p1"])
    for got in fit(changed, "poisson", refine=True), pickle.loads(pickle.dumps(results)):
        pd.testing.assert_frame_equal(got.substitutes(), want, atol=1e-6)
    X = sparse.csc_array(data.drop(columns="y").to_numpy())
    got = ProSGPV(data["y"], X, family="poisson", refine=True).fit().substitutes()
    assert_allclose(got["weight"], want["weight"], atol=1e-6)


def test_copies_of_rows_are_no_evidence_under_clustered_errors():
    data = with_proxies(draw()).assign(id=range(300))
    options = {"refine": True, "cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    want = fit(data, **options).substitutes()
    got = fit(pd.concat([data] * 5, ignore_index=True), **options).substitutes()
    pd.testing.assert_frame_equal(got, want, atol=0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_groups_and_imputed_copies(family):
    data = with_proxies(in_groups(family), 1, 0.01)
    for given, terms in (data, ". + (1 | g)"), (holed_copies(data, ["x2"], 2), ". - g"):
        table = fit(given, family, terms, refine=True).substitutes()
        pair = table[table["selected"].isin(["x0", "p0"])]
        assert set(pair["substitute"]) == {"x0", "p0"}
        assert pair["correlation"].min() == pytest.approx(data["x0"].corr(data["p0"]), abs=1e-9)


def test_kept_and_contained_terms_are_not_replaced():
    data = with_proxies(draw()).assign(y=lambda d: d["y"] + d["x1"] * d["x2"])
    table = fit(data, terms=". + x1:x2", keep="x0", select="joint", refine=True).substitutes()
    assert list(table["selected"]) == list(table["substitute"]) == ["x0", "x1", "x2", "x1:x2"]


def test_an_empty_selection_and_a_bad_level():
    results = fit(draw(slopes=()))
    assert results.substitutes().shape == (0, 4)
    with pytest.raises(ValueError, match="level=95 must lie between 0 and 1"):
        results.substitutes(95)


@pytest.mark.exhaustive
def test_the_best_substitute_is_found_where_the_classes_are_nearly_separated():
    tissues = real("dslabs", "tissue_gene_expression")
    genes = tissues.drop(columns="y").rename(columns=lambda name: name[2:])
    results = ProSGPV(tissues["y"] == "kidney", genes, family="binomial", refine=True).fit()
    # Of all 500 genes these fit best in R, with deviances of 3.55 and 3.73 against TLR3's 4.42.
    assert list(weights_of(results.substitutes(), "TLR3").index[:2]) == ["HSPBAP1", "POMGNT1"]
