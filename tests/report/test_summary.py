import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import draw, fit
from numpy.testing import assert_allclose
from printed import assert_prints_alike
from statsmodels.iolib.summary import Summary

from prosgpv import prosgpv

NAMES = ["<script>&x", "=1+2", "[50%_of $a$ #{~^\\}", 'a,"b"\nc']
ODD = draw(slopes=(1, 1, 1, 1)).rename(
    columns=dict(zip(["x0", "x1", "x2", "x3"], NAMES, strict=True))
)


def test_what_it_says():
    data = draw()
    data.loc[:1, "x3"] = np.nan
    results, want = fit(data), smf.ols("y ~ x0 + x1", data.dropna()).fit()
    assert isinstance(results.summary(), Summary)
    text = " ".join(repr(results.summary()).split())
    for part in ("Outcome: y", "Rows used: 298", "Rows dropped: 2", "6 -> ", "-> 2 selected"):
        assert part in text
    for name, value in (("R-squared:", want.rsquared), ("Intercept", want.params["Intercept"])):
        assert_prints_alike(re.search(rf"{name} (\S+)", text)[1], f"{value:.4f}")
    assert "take the selection as given" in text
    assert "2 selected: 'x0', 'x1'" in repr(results)


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1, 1e6, 1e12])
@pytest.mark.parametrize("name", ["x", "a_rather_long_name_" * 2, "very long " * 20, "価格" * 30])
@pytest.mark.sampled
def test_eighty_columns(family, scale, name):
    data = draw(family)
    data = data.assign(x0=data["x0"] * scale, x1=data["x1"] + 1.7e9).rename(columns={"x0": name})
    results = fit(data, family, weights=np.ones(300), keep="x4")
    summary = results.summary()
    assert max(len(line) + line.count("価") * 2 for line in str(summary).splitlines()) <= 80
    assert name.replace(" ", "") in "".join(str(summary).split())
    shown = [float(row[1]) for row in summary.tables[2].body]
    assert_allclose(shown, results.params, rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "ratio"),
    [("binomial", "odds ratio"), ("poisson", "rate ratio"), ("cox", "hazard ratio")],
)
def test_ratios(family, ratio):
    results = fit(draw(family), family)
    table = results.summary(alpha=0.1).tables[2]
    assert table.head[-3:] == [ratio, "[0.05", "0.95]"]
    want = np.exp([results.params["x1"], *results.conf_int(0.1).loc["x1"]])
    assert_allclose([float(cell) for cell in table.body[-1][-3:]], want, rtol=1e-4)


def test_names_are_text_in_html():
    page = ElementTree.fromstring(f"<div>{fit(ODD).summary()._repr_html_()}</div>")
    assert set(NAMES) <= {"".join(cell.itertext()) for cell in page.iter("th")}


def test_csv_has_full_numbers_and_no_formulas():
    results = fit(ODD)
    rows = {row[0]: row for row in csv.reader(io.StringIO(results.summary().as_csv())) if row}
    assert float(rows["'=1+2"][1]) == results.params["=1+2"]
    assert float(rows[NAMES[3]][4]) == results.pvalues[NAMES[3]]
    assert not any(cell.startswith("=") for row in rows.values() for cell in row)


def test_names_are_text_in_latex():
    escaped = r"{[}50\%\_of \$a\$ \#\{\textasciitilde{}\textasciicircum{}\textbackslash{}\}"
    assert escaped in fit(ODD).summary().as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(tmp_path):
    body = fit(ODD).summary().as_latex()
    (tmp_path / "s.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "s.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("name", ["a\r=1+1", "a;=1", " +1", "\t@x", "a\n-1"])
def test_no_name_becomes_a_spreadsheet_formula(name):
    text = fit(draw().rename(columns={"x0": name})).summary().as_csv()
    cells = [cell for row in csv.reader(io.StringIO(text, newline="")) for cell in row]
    pieces = [p.strip() for cell in cells if name[-2:] in cell for p in re.split("[;\t\n]", cell)]
    assert pieces
    assert not [p for p in pieces if re.match("[=+@]|-1$", p)]


def test_hundreds_of_candidates():
    results = fit(draw(n=900, p=300), stage=1)
    summary = results.summary()
    assert len(str(summary).splitlines()) < 90
    assert "leaves out the 250 candidates" in summary.extra_txt
    csv_text = summary.as_csv()
    assert all(name in csv_text for name in results.candidates)


@pytest.mark.parametrize(("p", "outcome"), [(134, "y"), (1200, "y"), (6, "a long name " * 8)])
@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
def test_the_header_keeps_its_two_columns(p, outcome):
    data = draw(p=p, slopes=[1] * min(p, 12)).rename(columns={"y": outcome})
    header = prosgpv(f"`{outcome}` ~ .", data).summary().tables[0]
    lines = header.as_text().splitlines()
    assert max(map(len, lines)) <= 80
    for label in filter(None, (row[2] for row in header.body)):
        assert any(line[46:].startswith(label) for line in lines)


def test_a_name_with_a_zero_width_non_joiner():
    name = "\u0642\u06cc\u0645\u062a\u200c\u0647\u0627"
    results = fit(draw().rename(columns={"x0": name}))
    assert name in repr(results)
    assert name in results.summary().as_latex()
    lines = [line for line in results.summary().as_text().splitlines() if line.startswith(name)]
    assert [len(line) for line in lines] == [81, 81]  # the non-joiner takes no room


@pytest.mark.parametrize(("inference", "count"), [("naive", "(38)"), ("split", "(19 fitted)")])
def test_the_number_of_clusters(inference, count):
    data, options = draw(n=380).assign(site=np.arange(380) % 38), {"groups": "site"}
    results = fit(data, cov_type="cluster", cov_kwds=options, inference=inference)
    assert f"site {count}" in str(results.summary())


@pytest.mark.parametrize("family", ["gaussian", "cox"])
def test_a_selective_p_value_has_its_own_heading(family):
    head = fit(draw(family), family, inference="selective").summary().tables[-1].head
    assert "sel. p" in head
    assert not any(cell.startswith("P>") for cell in head)
