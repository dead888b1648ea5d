"""A hint points the right way, or is not given."""

import inspect

import joblib
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same, draw, fit
from IPython.core import oinspect

import prosgpv as package
from prosgpv import ProSGPVWarning, study
from prosgpv._messages import suggest
from prosgpv.sklearn import ProSGPVRegressor

NAMES = ["age", "sbp", "week1", "weight", "cholesterol", "blood_pressure", "subject"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("Age", "age"),
        ("aeg", "age"),
        ("agee", "age"),
        ("wieght", "weight"),
        ("weigt", "weight"),
        ("colesterl", "cholesterol"),
        ("chol", "cholesterol"),
        ("Blood.Pressure", "blood_pressure"),
    ],
)
def test_a_misspelling_is_corrected(typed, meant):
    assert suggest(typed, NAMES) == f" Did you mean {meant!r}?"


@pytest.mark.parametrize("typed", ["dbp", "week2", "subset", "width", "sex", "a", ""])
def test_another_word_is_not_taken_for_a_misspelling(typed):
    assert suggest(typed, NAMES) == ""


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"cluster": "x0"}, "cov_type='cluster'"),
        ({"subset": [1]}, "Take the rows first"),
        ({"robust": True}, "cov_type='HC0'"),
        ({"id": "x0"}, "subject="),
        ({"na.action": "na.omit"}, "missing='drop'"),
        ({"na_action": "drop"}, "missing='drop'"),
        ({"freq_weights": "x0"}, "repeat the rows"),
        ({"seed": 1}, "random_state="),
        ({"family": "logistic"}, "Use family='binomial'"),
        ({"family": "polr"}, "Use family='ordinal'"),
        ({"family": "multinomial"}, "to each against a baseline class"),
        ({"family": "NB"}, "Use family='negative_binomial'"),
        ({"cov_type": "robust"}, "use cov_type='HC0'"),
    ],
)
def test_options_of_other_packages(options, advice):
    with pytest.raises((TypeError, ValueError), match=advice) as caught:
        fit(draw(), **options)
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("coef", ".params"),
        ("coef_", ".params"),
        ("coefficients", ".params"),
        ("se", ".bse"),
        ("pvalue", "Did you mean 'pvalues'"),
        ("confint", ".conf_int"),
        ("auc", "validate"),
    ],
)
def test_attributes_of_other_packages(name, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(fit(draw()), name)


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("centre(x0)", "Did you mean 'center'"),
        ("pmax(x0, 0)", "np.maximum"),
        ("mine(x0)", "not known. Define or import it"),
        ("I((x0 > 0) == TRUE)", "Write True"),
        ("C(x0 > 0, contr.sum)", "Sum"),
        ("I(x0 %in% c(1, 2))", "isin"),
    ],
)
def test_habits_in_a_formula(term, advice):
    with pytest.raises(ValueError, match=advice):
        fit(draw(), terms=term)


def test_statsmodels_negative_binomial():
    data, family = draw("negative_binomial"), sm.families.NegativeBinomial
    want = fit(data, "negative_binomial")
    assert_same(fit(data, family), want)
    with pytest.warns(ProSGPVWarning, match="holds alpha at 0.5, but here it is estimated"):
        assert_same(fit(data, family(alpha=0.5)), want)
    with pytest.raises(ValueError, match="log link only"):
        fit(data, family(sm.families.links.Sqrt(), alpha=1))
    regressor = ProSGPVRegressor(family=family).fit(data.drop(columns="y"), data["y"])
    assert_same(regressor.results_, want)


@pytest.mark.parametrize("public", [package.ProSGPVResults, package.ProSGPV, study.Estimate])
def test_the_source_of_a_public_class_is_found(public):
    assert f"class {public.__name__}" in oinspect.getsource(public)  # what `??` shows
    assert inspect.signature(public.__wrapped__) == inspect.signature(public, follow_wrapped=False)
    assert not hasattr(type("Own", (public,), {}), "__wrapped__")


@pytest.mark.parametrize(
    ("cov_kwds", "message"),
    [
        ({"groups": "x1", "use_correction": "False"}, "use_correction must be True or False"),
        ({"groups": ["x0", "x1", "x2"]}, "has 3 columns.*one way or two"),
    ],
)
def test_cluster_options_that_would_be_misread(cov_kwds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(draw(), cov_type="cluster", cov_kwds=cov_kwds)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: package.prosgpv(data, "y ~ ."), "The formula comes first"),
        (lambda data: fit({1: data, 2: data}), r"list\(data.values\(\)\)"),
        (lambda data: fit(data.groupby(data["x0"] > 0)), "for _, table in data"),
        (lambda data: fit(list(data.groupby(data["x0"] > 0))), "for _, table in data"),
        (lambda data: package.load(b"PK"), "io.BytesIO"),
        (lambda data: fit(data).predict(newdata=data), "no argument 'newdata'.*exog="),
        (lambda data: fit(data).predict(data, type="link"), "Use which="),
        (lambda data: fit(data).conf_int(level=0.9), "Use alpha="),
        (lambda data: fit(data).get_prediction().summary_frame(alhpa=0.1), "mean 'alpha'"),
        (lambda data: fit(data).conf_int(type="profile"), "It takes 'alpha'"),
        (lambda data: fit(data.assign(k=np.arange(300)), terms="C(k, Poly)"), "too many for poly"),
    ],
)
def test_a_slip_in_a_call_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(draw())


@pytest.mark.parametrize("compress", [1, 3, 6, 9, "gzip", "bz2", "xz", "lzma"])
def test_a_compressed_joblib_file_is_recognized(compress, tmp_path):
    joblib.dump(fit(draw()), tmp_path / "fit", compress=compress)
    with pytest.raises(ValueError, match="joblib.load"):
        package.load(tmp_path / "fit")
