"""A table's footnote can be published as it is."""

import re

import numpy as np
import pytest
from helpers import confounded, draw, fit, notes, with_factor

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
