"""A table's footnote can be published as it is."""

import re

import numpy as np
import pytest
from helpers import confounded, draw, fit, notes, with_factor

from prosgpv import prosgpv

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
CODE = re.compile(r"\(\)|\w=|\[T\.|\]|\b(C|I|bs|np)[(.]|`|_")


def few_clusters():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300) % 4}}
    return fit(draw(slopes=(0.3, 0.2)), terms="x0 + x1", keep="x0 + x1", **options)


def nested():
    data = with_factor().assign(sub=lambda d: d["g"] + np.resize(["1", "2"], 300))
    return fit(data, terms="C(g) + sub", keep="C(g) + sub")


def controls(select):
    data = confounded().assign(g=lambda d: np.digitize(d["x2"], [-0.5, 0.5]))
    return fit(data, terms="d + bs(x0, df=4) + np.exp(x1) + C(g)", treatment="d", select=select)


CASES = {
    "clustered by g (CR2)": lambda: fit(with_factor(), cov_type="CR2", cov_kwds={"groups": "g"}),
    "robust (HC3)": lambda: fit(draw(), cov_type="HC3"),
    "the survey's design": lambda: fit(draw(), cov_type="survey"),
    "stratified by g": lambda: fit(with_factor("cox"), "cox", "x0 + strata(g)"),
    "over 2 imputed copies": lambda: fit([draw()] * 2),
    "overdispersed": lambda: fit(draw("negative_binomial"), "poisson"),
    "separates": lambda: fit(draw().assign(y=lambda d: d["x0"] > 0), "binomial"),
    "overstate the evidence": few_clusters,
    "is in several terms": lambda: fit(draw(), terms="x0 + I(x0**2)", keep="x0 + I(x0**2)"),
    "Only some columns": lambda: fit(draw(slopes=(0.5,)), terms="bs(x0, df=9)"),
    "'g (b)', ": nested,
    "g (2)": lambda: controls("columns"),
    "x0 (spline)": lambda: controls("joint"),
}


@pytest.mark.parametrize("words", CASES)
def test_they_hold_no_code(words):
    results = CASES[words]()
    drawn = " ".join(results.plot_forest().texts[-1].get_text().split())
    for note in (results.table().attrs["note"], drawn):
        assert words in note
        assert not CODE.search(note)


def test_the_corrected_p_value_is_given_in_place_of_the_call():
    results = few_clusters()
    shown = re.findall(r"p = (\S+) for '(\w+)'", results.table().attrs["note"])
    assert shown
    for pvalue, name in shown:
        assert float(pvalue) == pytest.approx(results.term_tests()["pvalue"][name], rel=0.05)
    assert "term_tests()" in notes(results)


def test_the_forests_title_holds_no_code():
    data = draw("binomial")
    assert (
        prosgpv("I(y == 1) ~ .", data, family="binomial")
        .plot_forest()
        .get_title()
        .endswith("y = 1")
    )
    assert fit(data, "binomial").plot_forest(labels={"y": "pain"}).get_title().endswith("for pain")
