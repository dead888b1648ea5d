"""The table and figures for a paper."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from helpers import draw, fit, holed_copies, partitioned, with_factor
from numpy.testing import assert_allclose

COLUMNS = ["term", "level", "estimate", "lower", "upper", "pvalue", "sgpv", "reference", "n"]


def columns(family):
    return COLUMNS if family == "gaussian" else [*COLUMNS, "events"]


@pytest.mark.parametrize("pooled", [False, True])
def test_table(family, pooled):
    data = with_factor(family)
    given = holed_copies(data, ["x3"]) if pooled else data
    results = pickle.loads(pickle.dumps(fit(given, family, "x0 + C(g) + x3", select="joint")))
    table, scale = results.table(0.1), np.asarray if family == "gaussian" else np.exp
    assert type(table) is pd.DataFrame
    assert list(table.columns) == columns(family)
    assert list(table["term"] + table["level"]) == ["x0", "ga", "gb", "gc"]
    assert list(table["reference"]) == [False, True, False, False]
    assert list(table["n"][1:]) == list(data["g"].value_counts().sort_index())
    assert table["estimate"][1] == scale(0)
    want = scale(pd.concat([results.params, results.conf_int(0.1)], axis=1).loc[results.selected])
    assert_allclose(table.drop(1)[["estimate", "lower", "upper"]], want)
    assert_allclose(table.drop(1)["pvalue"], results.pvalues[results.selected])
    assert "take the selection as given" in table.attrs["note"]

    ax = results.plot_forest(alpha=0.1)
    ax.figure.canvas.draw()
    assert ax.get_xscale() == ("linear" if family == "gaussian" else "log")
    assert_allclose([line.get_xdata()[0] for line in ax.lines[1:]], table["estimate"])
    texts = [text.get_text() for text in ax.texts]
    assert "reference" in texts
    assert table.attrs["note"] in texts


def test_merged_levels_and_another_reference():
    data = draw().assign(site=np.resize(["Aalen", "Bonn", "Celle"], 300))
    data["y"] += 3 * (data["site"] == "Aalen")
    table = fit(data, terms="relevel(site, 'Bonn') + log(x0 + 9) + I(x1**3)").table()
    assert list(table["term"]) == ["site"] * 3 + ["log(x0 + 9)", "x1^3"]
    assert list(table["level"][:3]) == ["Bonn", "Aalen", "Celle"]
    assert list(table["level"][table["reference"]]) == ["Bonn", "Celle"]


def test_an_empty_model(family):
    results = fit(draw(family, slopes=(0,)), family)
    assert list(results.table().columns) == columns(family)
    assert results.table().empty
    assert results.term_tests().empty
    assert results.selected_terms == []
    assert "No variable was selected" in [text.get_text() for text in results.plot_forest().texts]
    assert "No variable was selected" in results._repr_html_()


def test_many_rows_say_what_is_left_out():
    results = fit(draw(n=900, p=60, slopes=[1] * 55))
    assert (
        "40 of 55, from the terms with the smallest p-values" in results.plot_forest().get_title()
    )
    assert "25 more rows are left out" in results._repr_html_()


def test_names_are_text_in_a_notebook():
    results = fit(draw().rename(columns={"x0": "<b>$a&"}))
    page = ElementTree.fromstring(f"<div>{results._repr_html_()}</div>")
    assert "<b>$a&" in {"".join(cell.itertext()) for cell in page.iter("th")}
    assert "take the selection as given" in "".join(page.itertext())


def test_survival_plot():
    results = fit(with_factor("cox"), "cox", "x0 + strata(g)")
    new = pd.DataFrame({"x0": 0.5, "g": ["a", "c"]})
    ax = results.plot_survival(new)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["g = a", "g = c"]
    assert_allclose([line.get_ydata()[1:] for line in ax.lines], results.predict_survival(new))
    assert len({line.get_linestyle() for line in ax.lines}) == len(ax.collections) == 2
    with pytest.raises(ValueError, match="need a Cox model"):
        fit(draw()).plot_survival(new)


def test_forced_columns_have_their_own_mark():
    marks = {line.get_label(): line for line in fit(draw(), keep="x4").plot().lines}
    assert len(marks["kept (forced)"].get_xdata()) == 1
    assert len(marks["selected"].get_xdata()) == 2
    assert marks["kept (forced)"].get_marker() != marks["selected"].get_marker()


@pytest.mark.parametrize(
    "store",
    [lambda d: d, lambda d: [d, d], lambda d: partitioned(d, [0, 9, 300])],
)
@pytest.mark.parametrize("dtype", [int, bool])
def test_a_zero_one_column_is_counted(store, dtype):
    data = draw("poisson").assign(d=lambda d: (d["x2"] > 0.5).astype(dtype))
    data["w"] = np.resize([0.9, 1.1], 300)
    table = fit(store(data), "poisson", keep="d", weights="w").table().set_index("term")
    ones = data[data["d"] == 1]
    assert list(table.loc["d", ["n", "events"]]) == [len(ones), ones["y"].sum()]
    assert table.loc["x0", ["n", "events"]].isna().all()


def test_a_column_with_the_variance_of_zeros_and_ones_is_not_counted():
    data = draw()
    data["x0"] = 0.5 + (data["x0"] - data["x0"].mean()) / data["x0"].std(ddof=0) / 2
    assert fit(data).table()["n"].isna().all()
