"""The warnings of confounding, of a treatment with no overlap, and of too many controls."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import FAMILIES, confounded, draw, fit, notes, partitioned, real

from prosgpv import prosgpv

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")


def said(results, code):
    return " ".join(results.cautions["text"][results.cautions["code"] == code])


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_kept_treatment_that_lost_its_confounder(on_dask):
    data = real("MatchIt", "lalonde")
    given = partitioned(data, [0, 200, 614]) if on_dask else data
    options = {"select": "joint", "refine": True, "inference": "selective"}
    results = prosgpv("re78 ~ .", given, keep="treat", **options)
    text = said(results, "confounding")
    assert re.search("'treat'.*adding 'race' would move it.*treatment=", text)
    larger = smf.ols(f"{results.formula} + race", data).fit()
    move = (larger.params["treat"] - results.params["treat"]) / results.bse["treat"]
    assert float(re.search(r"about (\S+) standard", text)[1]) == pytest.approx(move, abs=0.051)
    assert "does not allow for confounding" in notes(results)


@pytest.mark.parametrize("family", FAMILIES)
def test_confounding_in_every_family(family):
    data = draw(family, 300, slopes=(1.0, 0.5))
    data["d"] = data["x1"] + np.random.RandomState(1).standard_normal(300) / 2
    results = fit(data, family, keep="d", null_bound=9.0)  # which drops everything
    assert re.search("of 'd'.*adding 'x1'", said(results, "confounding"))


def test_a_kept_variables_own_terms_are_no_confounders():
    data = draw().assign(x0=lambda t: t["x0"] + 9)
    results = fit(data, terms="x0 + I(x0**2) + x0:x2 + x1", keep="x0", null_bound=9.0)
    assert not said(results, "confounding")


def test_a_randomized_treatment_is_seldom_warned_of():
    warned = 0
    for seed in range(40):
        data = draw(n=50, p=100, seed=seed).assign(d=np.arange(50) % 2)
        warned += bool(said(fit(data, keep="d"), "confounding"))
    assert warned <= 3


@pytest.mark.parametrize(
    ("treatment", "words"),
    [
        (lambda t, e: t["x3"] + e / 20, "99.*% of its variance.*chiefly 'x3'"),
        (lambda t, e: 1 * (t["x3"] > 0), "of its deviance.*chiefly 'x3'"),
        (lambda t, e: 1 * (np.exp(t["x3"]) + e / 50 > 5), "of its deviance"),
        (lambda t, e: np.where(t["x3"] + t["x4"] > 1, "new", "old"), "of its deviance"),
        (lambda t, e: 1 + (t["x3"] > 0), "of its deviance"),
        (lambda t, e: np.where(t["x3"] > 0.5, "a", np.where(e > 0, "b", "c")), "chiefly 'x3'"),
        (lambda t, e: t["x3"] + e / 2, "^$"),
        (lambda t, e: 1 * (t["x3"] + e / 2 > 0), "^$"),
    ],
)
@pytest.mark.parametrize("n", [400, 5000])
def test_overlap(treatment, words, n):
    data = draw(n=n)
    data["d"] = treatment(data, np.random.RandomState(1).standard_normal(n))
    assert re.search(words, said(fit(data, treatment="d"), "no_overlap"))


def test_a_difference_in_differences_has_overlap_enough():
    formula = "ldurat ~ afchnge * highearn + male + age + hosp"
    results = prosgpv(formula, real("wooldridge", "injury"), treatment="afchnge:highearn")
    assert results.cautions.empty
    assert "main effect" not in notes(results)


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox", "ordinal", "negative_binomial"])
def test_too_few_events(family):
    data = confounded(family)
    assert not said(fit(data, family, treatment="d"), "many_controls")
    name = "status" if family == "cox" else "y"
    data[name] = 1 * (np.arange(400) % 40 == 0)
    assert re.search("there are 10 ", said(fit(data, family, treatment="d"), "many_controls"))


@pytest.mark.parametrize(("count", "warns"), [(15, True), (150, False)])
def test_too_few_clusters(count, warns):
    data = confounded(n=600).assign(c=np.arange(600) % count)
    shared = ["d", "x2", "x3", "x4", "x5"]
    data[shared] = data[shared].to_numpy()[data["c"]]
    results = fit(data, treatment="d", cov_type="cluster", cov_kwds={"groups": "c"})
    assert bool(said(results, "many_controls")) == warns
