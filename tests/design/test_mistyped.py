"""Labels that differ only in case or spacing, wherever the fit reads them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import draw, fit, notes

from prosgpv import ProSGPV, ProSGPVWarning, prosgpv

WARNING = "'site' has levels that differ only in case.*'S1 ', 's1'"
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


def mistyped(family="gaussian"):
    data = draw(family).assign(site=[f"s{k % 12}" for k in range(300)])
    data.loc[[241, 253, 265, 277, 289], "site"] = "S1 "
    return data


FORMS = {
    "text": lambda data: data,
    "categorical": lambda data: data.astype({"site": "category"}),
    "polars": lambda data: pl.from_pandas(data).cast({"site": pl.Categorical}),
    "Dask": lambda data: dd.from_pandas(data, 3),
    "a later copy": lambda data: [data.assign(site=data["site"].replace("S1 ", "s1")), data],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "term", ["site", "C(site)", "relevel(site, 's2')", "I(site == 's1')", "I((site == 's1') * x2)"]
)
def test_in_a_term(term, form):
    with pytest.warns(ProSGPVWarning) as caught:
        fit(FORMS[form](mistyped()), terms=f"x0 + x1 + {term}")
    assert sum("'S1 ', 's1'" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("family", "formula", "options"),
    [
        ("cox", "Surv(time, status) ~ x0 + x1 + strata(site)", {}),
        ("cox", "Surv(time, site == 's1') ~ x0 + x1", {}),
        ("binomial", "I(site == 's1') ~ x0 + x1", {}),
        ("poisson", "y ~ x0 + x1 + offset(0.1 * (site == 's1'))", {}),
        ("gaussian", "y ~ x0 + x1", CLUSTERS),
    ],
)
def test_outside_the_terms(family, formula, options):
    with pytest.warns(ProSGPVWarning, match=WARNING):
        prosgpv(formula, mistyped(family), family=family, **options)


def test_clusters_in_an_array_or_on_dask():
    data = mistyped()
    with pytest.warns(ProSGPVWarning, match=WARNING):
        fit(dd.from_pandas(data, 3), **CLUSTERS)
    with pytest.warns(ProSGPVWarning, match="'groups' has levels that differ only"):
        groups = {"groups": data["site"].to_numpy()}
        ProSGPV(data["y"], data[["x0", "x1"]], cov_type="cluster", cov_kwds=groups).fit()


def test_more_clusters_than_a_factor_may_have_levels():
    data = draw(n=6000).assign(site=[*(f"s{k}" for k in range(5999)), "S1 "])
    with pytest.warns(ProSGPVWarning, match=WARNING):
        fit(data, **CLUSTERS)


@pytest.mark.parametrize("form", ["text", "Dask"])
@pytest.mark.parametrize(
    "term",
    [
        "x2",
        "C(site.str.strip().str.lower())",
        "I(site.isin(['s1', 'S1 ']))",
        "I((site.str.strip().str.lower() == 's1') * x2)",
        f"C(site, levels={np.unique(mistyped()['site']).tolist()})",
    ],
)
def test_quiet_where_the_spelling_makes_no_difference_or_is_meant(term, form):
    assert "differ only" not in notes(fit(FORMS[form](mistyped()), terms=f"x0 + x1 + {term}"))


GRADED = draw().assign(g=np.resize(["low", "mid", "high"], 300))
GRADED["y"] += 3 * (GRADED["g"] == "high")
TOP = ["high"]


@pytest.mark.parametrize("label", ["High", "high "])
@pytest.mark.parametrize("term", ["I(g == 'high')", "g.isin(TOP)", "np.where(g != 'high', 0, x0)"])
def test_a_new_label_that_nearly_matches_the_formula(term, label):
    results = prosgpv(f"y ~ x1 + {term}", GRADED, keep=term)
    results.predict(GRADED[:3].assign(g=["high", "low", "other"]))
    with pytest.warns(ProSGPVWarning, match=f"'g' has the label '{label}', .* the 'high' in"):
        results.predict(GRADED[:1].assign(g=label))


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, FORMS["Dask"]])
def test_a_string_in_the_formula_that_nearly_matches_a_label(form):
    with pytest.warns(ProSGPVWarning, match="'g' has the label 'high', .* the 'High' in"):
        prosgpv("y ~ x0 + g.isin(['High', 'mid'])", form(GRADED))


@pytest.mark.parametrize(
    "term",
    [
        "I(g.str.upper() == 'HIGH')",
        "np.where(g == 'high', 'High', 'Low')",
        "g.replace({'high': 'High'})",
    ],
)
def test_code_that_means_its_spelling_is_quiet(term):
    prosgpv(f"y ~ x0 + {term}", GRADED).predict(GRADED[:3])


def test_numbers_that_the_code_turns_into_text_are_quiet():
    data = dd.from_pandas(GRADED.assign(k=np.arange(300) % 2), 2)
    prosgpv("y ~ x0 + I(k.astype(str) == '1')", data)


@pytest.mark.parametrize(("family", "terms"), [("gaussian", "x0"), ("cox", "x0 + strata(site)")])
def test_a_label_as_a_number_and_as_text(family, terms):
    site = pd.Series([k % 15 if k % 2 else str(k % 15) for k in range(300)], dtype=object)
    options = CLUSTERS if family == "gaussian" else {}
    with pytest.warns(ProSGPVWarning, match="'site' holds the same label as a number and as text"):
        fit(draw(family).assign(site=site), family, terms, **options)
