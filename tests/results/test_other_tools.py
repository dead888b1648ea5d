"""Carrying a selected model into statsmodels. The guide's examples test the other tools."""

import pickle

import docx
import maketables
import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import ROOT, draw, fit, with_factor
from numpy.testing import assert_allclose
from pages import BLOCK
from statsmodels.iolib.summary2 import summary_col

from prosgpv import ProSGPVWarning, prosgpv

DATA = with_factor().assign(u=lambda d: d["x2"] > 0, v=lambda d: d["x3"] > 0)
DATA = DATA.assign(j=np.arange(300).astype("uint8"), k=np.resize([1, 2, 5], 300))
ODD = {"a b": "x4", "class": "x5", 'it\'s "x"': "x2", "ph.ecog": "x3", "2": "g"}
DATA = DATA.assign(**{name: DATA[source] for name, source in ODD.items()})


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x0 * g + bs(x2, df=4)",
        "log(y + 9) ~ `a b` + Q('class') + ph.ecog + Q('2')",
        "y ~ Q('it\\'s \"x\"') + sqrt(x0 + 9) + factor(k) + relevel(g, 'b')",
        "y ~ as.factor(k):x0 + log(j + 1, 2)",
        "y ~ I(u + v) + I(j * j) + u/x0",
        "I(u + v) ~ x2 + C(g, Sum)",
        "y ~ x0 + offset(x2 / 2)",
    ],
)
def test_statsmodels_fits_the_formula(formula):
    keep = formula.partition("~")[2].replace(" + offset(x2 / 2)", "")
    results = pickle.loads(pickle.dumps(prosgpv(formula, DATA, keep=keep)))
    assert_allclose(smf.ols(results.formula, DATA).fit().resid, results.resid, atol=1e-8)
    again = prosgpv(results.formula, DATA, keep=results.formula.partition("~")[2])
    assert_allclose(again.llf, results.llf)


def test_the_formula_keeps_the_event():
    data = draw("binomial", 2000)
    data["y"] = np.where(data["y"], "yes", "no")
    results = fit(data, "binomial")
    want = smf.glm(results.formula, data, family=sm.families.Binomial()).fit()
    assert_allclose(results.params[1:], want.params[1:], rtol=0.01)  # Firth's shrinks a little


def test_the_formula_of_other_designs():
    data = with_factor("cox").assign(start=0)
    results = prosgpv("Surv(start, time, status) ~ . + strata(g)", data)
    assert results.formula == "Surv(start, time, status) ~ x0 + strata(g)"
    assert fit(draw(slopes=(0,))).formula == "y ~ 1"
    with pytest.warns(ProSGPVWarning, match="leaves out 'offset"):
        assert fit(draw("poisson"), "poisson", ". + offset(x5 / 99)").formula == "y ~ x0 + x1"


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_term_tests(family, cov_type):
    data, terms = with_factor(family), "x0 * g + bs(x2, df=4)"
    results = fit(data, family, terms, keep=terms, cov_type=cov_type)
    model = smf.ols if family == "gaussian" else smf.poisson
    want = model(results.formula, data).fit(cov_type=cov_type).wald_test_terms(scalar=True).table
    got = results.term_tests()
    assert list(got.index) == results.selected_terms == ["x0", "g", "bs(x2, df=4)", "x0:g"]
    want = want.loc[got.index, ["statistic", "df_constraint", "pvalue"]]
    if cov_type != "nonrobust":  # test_robust_test.py has the p-values of several columns
        assert (got["pvalue"][1:] > want["pvalue"][1:]).all()
        want.loc[got["df"] > 1, "pvalue"] = got["pvalue"]
    assert_allclose(got, want.astype(float), rtol=1e-5)


def test_summary_col(family):
    data = with_factor(family)
    fits = [fit(data, family), fit([data, data], family), fit(data, family, refine=True)]
    text = str(summary_col(fits, stars=True, info_dict={"N": lambda r: r.nobs}))
    assert f"{fits[0].params['x0']:.4f}***" in text
    assert f"({fits[0].bse['g[T.c]']:.4f})" in text


def test_the_manuals_recipes_keep_text_as_text(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "reference" / "reports.md").read_text(encoding="utf-8")
    recipes = next(code for code, _ in BLOCK.findall(page) if "import docx" in code)
    odd = "=1+<b>&_$"
    monkeypatch.chdir(tmp_path)
    exec(recipes, {"pd": pd, "table": fit(draw().rename(columns={"x0": odd})).table()})
    assert "=1+&lt;b&gt;&amp;_$" in (tmp_path / "table.html").read_text()
    assert r"\&\_\$" in (tmp_path / "table.tex").read_text()
    cell = openpyxl.load_workbook("table.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == (odd, "s")
    assert docx.Document("table.docx").tables[0].cell(1, 0).text == odd


def test_maketables(family):
    data = with_factor(family)
    fits = [fit(data, family), fit([data, data], family)]
    assert f"{fits[0].params['x0']:.3f}" in maketables.ETable(fits).make("tex")
