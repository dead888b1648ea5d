"""With a treatment, the reports show its effect, and no coefficient of a control."""

import pytest
import statsmodels.formula.api as smf
from helpers import confounded, fit, notes, real
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from prosgpv import prosgpv


@pytest.fixture(scope="module")
def lalonde():
    data = real("MatchIt", "lalonde")
    return data, prosgpv("re78 ~ .", data, treatment="treat", select="terms", keep="age")


def test_the_summary_leads_with_the_effect(lalonde):
    data, results = lalonde
    _, effect, controls = results.summary().tables
    crude = smf.ols("re78 ~ treat", data).fit()
    assert [row[0].strip() for row in effect.body] == ["treat", "unadjusted"]
    want = [[one.params["treat"], one.bse["treat"]] for one in (results, crude)]
    assert_allclose([[row[1].value, row[2].value] for row in effect.body], want, atol=1e-6)
    why = dict(controls.body)
    assert list(why) == list(results.controls.index)
    assert why["age"] == "kept (forced)"
    assert why["race"] == "chosen for the treatment"
    assert why["educ"] == "chosen for the outcome"
    assert "coefficients are not effects" in notes(results)
    assert "selection as given" not in notes(results)


def test_the_table_has_the_treatment_and_names_the_controls(lalonde):
    table = lalonde[1].table()
    assert list(table["term"]) == ["treat"]
    assert all(name in table.attrs["note"] for name in lalonde[1].controls.index)
    assert "unadjusted" in lalonde[1]._repr_html_()
    assert "adjusted for 'age', 'educ', 'race'" in repr(lalonde[1])


def test_the_forest_has_both_estimates_of_each_level():
    data = confounded("binomial").assign(d=lambda t: t["d"].map({0: "old", 1: "new"}))
    results = fit(data, "binomial", treatment="d")
    ax, row = results.plot_forest(Figure().subplots()), results.table().iloc[1]
    labels = [label.get_text().partition(" (")[0] for label in ax.get_yticklabels()]
    assert labels == ["d", "new", "old", "old, unadjusted"]
    points = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "s"]
    assert_allclose(points, [1, row["estimate"], row["unadjusted"]], atol=1e-12)


def test_a_controls_effect_says_that_it_is_none(lalonde):
    assert "'educ' is a control" in lalonde[1].effect("educ").attrs["note"]
    assert "allow for the selection" in lalonde[1].effect("treat").attrs["note"]


def test_only_a_treatment_has_controls():
    with pytest.raises(AttributeError, match="needs a fit with treatment="):
        _ = fit(confounded()).controls


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("d * x5", "interacts with 'x5'"),
        ("d + x5 + I(d * x5)", "interacts with 'x5'"),
        ("d + d:x5", "no term for 'x5' alone"),
        ("d + I(d**2)", "no one row is its whole effect"),
    ],
)
def test_a_coefficient_that_is_not_the_whole_effect(terms, words):
    data = confounded().assign(d=lambda t: t["d"] + t["x7"])
    assert words in notes(fit(data, terms=f"{terms} + x0 + x1", treatment="d"))
