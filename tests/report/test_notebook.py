"""The summary as a notebook shows it."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import draw, fit, notes
from numpy.testing import assert_allclose

from prosgpv import prosgpv

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
SPLINE = "bs(x0, df=4)"


@pytest.mark.parametrize(
    "options", [{"select": "joint"}, {"treatment": SPLINE}, {"keep": SPLINE, "cov_type": "HC0"}]
)
@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
@pytest.mark.sampled
def test_a_spline_has_a_test_and_no_ratios(family, options):
    results = fit(draw(family, slopes=(0.8, 1)), family, f"x1 + {SPLINE}", **options)
    table = results.summary().tables[1 if "treatment" in options else 2]
    (name, *test), *basis = (row for row in table.body if row[0].startswith(SPLINE))
    assert name == f"{SPLINE}: test on 4 df"
    (place,) = np.flatnonzero(test)
    assert table.head[1 + place].startswith("P>")
    assert_allclose(test[place].value, results.term_tests()["pvalue"][SPLINE], atol=1e-300)
    assert_allclose([row[1].value for row in basis], results.params.filter(like=SPLINE), atol=1e-12)
    assert not any(cell for row in basis for cell in row[3:])
    assert "plot_effect('x0')" in notes(results)


def cells(table):
    """Return each cell of the HTML as an element, by row."""
    return [list(row) for row in ElementTree.fromstring(table.as_html()).iter("tr")]


def test_selected_rows_stand_out():
    results = fit(draw(p=30), stage=1)
    assert 0 < len(results.selected) < len(results.candidates)
    summary = pickle.loads(pickle.dumps(results.summary()))
    for row in cells(summary.tables[1])[1:]:
        is_selected = "".join(row[0].itertext()) in results.selected
        assert all((cell.find("b") is not None) == is_selected for cell in row)
        assert all(("background" in cell.get("style")) == is_selected for cell in row)


def test_the_header_has_arrows_and_does_not_wrap():
    header = prosgpv("Q('a -> b') ~ .", draw().rename(columns={"y": "a -> b"})).summary().tables[0]
    assert "candidates -> 2 selected" in header.as_text()  # any terminal can print it
    assert "candidates → 2 selected" in header.as_html()
    assert r"candidates $\rightarrow$ 2 selected" in header.as_latex_tabular()
    assert "a -&gt; b" in header.as_html()
    assert header.as_html().count("nowrap") == 4 * len(header.body)


def test_a_main_effect_beside_a_crossed_spline_is_explained():
    results = fit(draw(), terms=f"{SPLINE} * x1", keep=f"{SPLINE} * x1")
    assert "The interaction of 'x0', 'x1' holds a spline" in notes(results)
