"""What R's coxph, cox.zph, survfit, glm.nb, glmnet and mice::pool answered on real tables."""

import json

import numpy as np
import pytest
from fixtures.oracle import CASES, PATHS, tables
from helpers import FIXTURES
from numpy.testing import assert_allclose

from prosgpv import prosgpv

ANSWERS = json.loads((FIXTURES / "oracle.json").read_text())
pytestmark = pytest.mark.filterwarnings(
    "ignore:The counts are overdispersed",
    "ignore:The robust standard errors of 'steroids'",  # three patients took them
)


def everything_kept(name):
    source, family, formula, options = CASES[name]
    data, more = tables(source, options), {"weights": options.get("weights")}
    if "groups" in options:
        more |= {"cov_type": "cluster", "cov_kwds": {"groups": options["groups"]}}
    terms = formula.partition(" ~ ")[2].split(" + ")
    keep = [term for term in terms if not term.startswith(("strata", "offset"))]
    given = data if len(data) > 1 else data[0]
    return prosgpv(formula, given, family=family, keep=keep, **more), data[0]


@pytest.mark.parametrize("name", CASES)
def test_estimates(name):
    (got, data), want = everything_kept(name), ANSWERS["fits"][name]
    names = {"df": "df_inference"}
    for key in want.keys() & {"params", "bse", "df", "fmi", "theta", "llf", "aic"}:
        assert_allclose(getattr(got, names.get(key, key)), want[key], rtol=1e-5, err_msg=key)
    if "fitted" in want:
        assert_allclose(got.predict(data[:5]), want["fitted"], rtol=1e-5)


@pytest.mark.parametrize("name", [k for k, answer in ANSWERS["fits"].items() if "zph" in answer])
def test_proportional_hazards_and_bands(name):
    (got, data), want = everything_kept(name), ANSWERS["fits"][name]
    assert_allclose(got.ph_test(), want["zph"], rtol=1e-5)
    assert list(got.ph_test().index) == [*got.selected_terms, "GLOBAL"]
    for which, key in (("mean", "surv"), ("lower", "lower"), ("upper", "upper")):
        curves = got.predict_survival(data.iloc[[0, 39, 89]], want["times"], which=which)
        assert_allclose(curves, want[key], rtol=1e-5, err_msg=which)


@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.parametrize("name", PATHS)
def test_the_lasso_has_the_strata_and_entry_times(name):
    source, y, x, strata = PATHS[name]
    formula = f"Surv({', '.join(y.split())}) ~ {' + '.join(x.split())}"
    formula += f" + strata({strata})" if strata else ""
    lasso, want = prosgpv(formula, tables(source, {})[0])._record.path.lasso, ANSWERS["paths"][name]
    assert_allclose(lasso.lambdas[0], want["largest"], rtol=1e-5)  # from coxph's score
    if name == "recurrent":  # here R's glmnet 4.1-6 disagrees with coxph, by a tenth
        assert want["lambda"][0] < 0.95 * want["largest"]
        return
    points, coefs = [0, 4, 9, 19], np.zeros((4, len(x.split())))
    coefs[:, lasso.columns] = lasso.coefs[points]
    assert_allclose(lasso.lambdas[points], want["lambda"], rtol=1e-5)
    assert_allclose(coefs, want["coefs"], atol=2e-3)  # glmnet's own tolerance
