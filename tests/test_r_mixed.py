"""Mixed models against lme4 and lmerTest, on real tables."""

import json
import sys

import numpy as np
import pytest
from helpers import FIXTURES
from numpy.testing import assert_allclose

from prosgpv import prosgpv

sys.path.insert(0, str(FIXTURES))
from oracle_mixed import CASES, table

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
ANSWERS = json.loads((FIXTURES / "oracle_mixed.json").read_text())


def whole_model(name):
    source, formula, options = CASES[name]
    data = table(source)
    return prosgpv(formula, data, stage=1, null_bound=0, alpha=1 - 1e-9, **options), data


def in_rs_order(results, want):
    """patsy and R order the terms differently, so match the coefficients by their values."""
    return [np.abs(results.params - value).argmin() for value in want["params"]]


@pytest.mark.parametrize("name", CASES)
def test_the_final_model_is_lme4s(name):
    (got, data), want = whole_model(name), ANSWERS[name]
    order, bse = in_rs_order(got, want), np.array(want["bse"])
    assert got.converged
    assert sorted(order) == list(range(len(got.params)))
    assert len(got.resid) == want["nobs"]
    assert_allclose(got.params.iloc[order] / bse, want["params"] / bse, rtol=0, atol=1e-3)
    assert_allclose(got.bse.iloc[order], bse, rtol=1e-3, atol=1e-9)
    variances = np.sort(got.variance_components["variance"])
    assert_allclose(variances, want["variances"], rtol=1e-3, atol=1e-9)
    rows = got.fittedvalues.index[[0, 6, 19]]
    assert_allclose(got.fittedvalues[rows], want["fitted"], rtol=1e-3, atol=1e-5)
    assert_allclose(got.predict(data, conditional=True)[rows], got.fittedvalues[rows], atol=1e-9)
    printed = [cell for row in got.summary().tables[-1].body for cell in row[3:] if cell]
    assert_allclose(sorted(cell.value for cell in printed), want["correlations"], atol=1e-3)
    if got.family != "gaussian":
        return
    assert_allclose(got.df_inference.iloc[order], want["df"], rtol=1e-3, atol=1e-6)
    assert_allclose([got.llf, got.aic], [want["llf"], want["aic"]], rtol=0, atol=1e-3)
    every_slope = np.r_[0, np.ones(len(order) - 1)][None]
    assert_allclose(got._final.df(every_slope), want["sum_df"], rtol=1e-3, atol=1e-6)
    tests, theirs = got.term_tests().sort_values("statistic"), np.array(sorted(want["tests"]))
    assert_allclose(tests["statistic"], theirs[:, 0], rtol=2e-3, atol=1e-6)
    assert_allclose(
        np.log(tests["pvalue"] + 1e-200), np.log(theirs[:, 1] + 1e-200), rtol=2e-3, atol=1e-4
    )
