import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from helpers import draw, fit, real
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from prosgpv import ProSGPVWarning, SelectionWarning
from prosgpv.sklearn import ProSGPVClassifier, ProSGPVRegressor, ProSGPVSelector

ESTIMATORS = [ProSGPVRegressor(), ProSGPVClassifier(), ProSGPVSelector()]


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(ESTIMATORS)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:.* selected no feature")  # its data is noise
@pytest.mark.filterwarnings("ignore:No features were selected")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_feature_name_checks(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_regressor(family):
    data = draw(family)
    X = data.drop(columns="y")
    model = ProSGPVRegressor(family=family, keep=["x3", 4]).fit(X, data["y"])
    assert model.results_.selected == ["x0", "x1", "x3", "x4"]
    assert_allclose(model.predict(X), fit(data, family, keep=["x3", "x4"]).fittedvalues)


def test_columns_that_are_left_out_get_no_coefficient():
    data = draw()
    X = data.drop(columns="y").assign(Intercept=1.0, index=np.arange(300), **{"Unnamed: 0": 0})
    with pytest.warns(ProSGPVWarning, match="Left out"):
        model = ProSGPVRegressor().fit(X, data["y"])
    assert_allclose(model.predict(X), fit(data).fittedvalues)


def test_classifier():
    data = draw("binomial")
    X, y = data.drop(columns="y"), np.where(data["y"], "yes", "no")
    search = GridSearchCV(ProSGPVClassifier(), {"stage": [1, 2]}, cv=3).fit(X, y)
    assert_allclose(search.predict_proba(X)[:, 1], fit(data, "binomial").fittedvalues)
    assert set(search.predict(X)) == {"yes", "no"}


def test_selector_in_a_pipeline_and_a_grid_search():
    data = draw()
    steps = StandardScaler(), ProSGPVSelector(), LinearRegression()
    pipeline = make_pipeline(*steps).set_output(transform="pandas")
    search = GridSearchCV(pipeline, {"prosgpvselector__criterion": ["gic", "bic"]}, cv=3)
    best = search.fit(data.drop(columns="y"), data["y"]).best_estimator_
    assert list(best[:-1].get_feature_names_out()) == best[1].results_.selected == ["x0", "x1"]


def test_selector_for_survival():
    data = draw("cox")
    selector = ProSGPVSelector(family="cox").fit(data.iloc[:, :6], data[["time", "status"]])
    assert list(selector.get_feature_names_out()) == ["x0", "x1"]


def test_keep_as_a_mask():
    X = draw(p=4)
    y = X.pop("y")
    assert list(ProSGPVRegressor(keep=[False, False, False, True]).fit(X, y).support_) == [
        1,
        1,
        0,
        1,
    ]
    with pytest.raises(ValueError, match="mask of 2, for 4 columns"):
        ProSGPVRegressor(keep=[True, False]).fit(X, y)


def test_an_estimator_outlives_its_training_array():
    data = draw(n=3000, p=100)
    y, X = data.pop("y"), data.to_numpy().copy()
    model = ProSGPVRegressor().fit(X, y)
    X -= 1
    assert_allclose(pickle.loads(pickle.dumps(model)).coef_, model.coef_)


@pytest.mark.parametrize(
    "store",
    [
        lambda y: y,
        lambda y: y.array,
        lambda y: y.to_frame(),
        lambda y: pl.Series(y.tolist(), dtype=pl.Enum(list(y.cat.categories))),
        lambda y: pa.array(y),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
def test_the_selector_keeps_the_order_of_the_classes(store):
    data = draw("ordinal")
    y = pd.Series(pd.Categorical.from_codes(data["y"], list("bdac"), ordered=True), name="y")
    found = ProSGPVSelector(family="ordinal").fit(data.drop(columns="y"), store(y)).results_
    assert_allclose(found.params, fit(data, "ordinal").params, atol=1e-9)


@pytest.mark.parametrize("estimator", [ProSGPVRegressor, ProSGPVSelector])
def test_a_target_is_tagged_positive_if_negative_ones_are_refused(estimator):
    data = draw("quasibinomial")
    X, y = data.drop(columns="y"), data["y"] - 0.5
    for family in ("gamma", "poisson", "quasipoisson", "negative_binomial", "quasibinomial"):
        assert get_tags(estimator(family=family)).target_tags.positive_only
        with pytest.raises(ValueError, match="cannot be used"):
            estimator(family=family).fit(X, y)
    assert get_tags(estimator(family=sm.families.Poisson())).target_tags.positive_only
    for family in ("gaussian", "misspelt"):
        assert not get_tags(estimator(family=family)).target_tags.positive_only


@pytest.mark.filterwarnings("ignore:Screening dropped", "ignore:Separation")
@pytest.mark.parametrize(
    ("estimator", "effect"),
    [
        (ProSGPVClassifier(), "the same for every row"),
        (ProSGPVSelector(family="binomial"), "0 feature"),
    ],
)
def test_an_empty_selection_says_why_and_what_helps(estimator, effect):
    genes = real("dslabs", "tissue_gene_expression")
    is_colon = genes.pop("y") == "colon"
    with pytest.warns(SelectionWarning, match=f"{effect}.*separate the classes.*Set refine=True"):
        estimator.fit(genes, is_colon)
    assert list(genes.columns[estimator.set_params(refine=True).fit(genes, is_colon).support_]) == [
        "x.GPA33"
    ]


def test_an_empty_selection_of_noise_does_not_advise_refinement_again():
    X = draw(slopes=())
    with pytest.warns(SelectionWarning, match="no feature.*Refinement found none either"):
        ProSGPVRegressor(refine=True).fit(X.drop(columns="y"), X["y"])
