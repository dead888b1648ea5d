"""A prediction is right or refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import draw, fit, with_factor
from numpy.testing import assert_allclose

from prosgpv import ProSGPV

YEARS = draw().assign(year=np.repeat(np.arange(2018, 2023), 60), g=np.repeat(list("abc"), 100))
YEARS["y"] += YEARS["year"] - 2018
ON_OTHER_ROWS = [
    "I(year - year.min())",
    "I(year / year.max())",
    "I(year - np.min(year))",
    "I(year > np.median(year))",
    "I(year.rank())",
    "I(year.cumsum())",
    "I(g.astype('category').cat.codes)",
    "I(pd.factorize(g)[0])",
    "pd.qcut(x0, 3, labels=False)",
]


@pytest.mark.parametrize("term", ON_OTHER_ROWS)
def test_a_term_that_depends_on_other_rows(term):
    results = fit(YEARS, terms=term, keep=term)
    assert_allclose(results.predict(YEARS), results.fittedvalues)
    for new in (YEARS[-60:], YEARS[:1]):
        with pytest.raises(ValueError, match="depends on other rows"):
            results.predict(new)
    with pytest.raises(ValueError, match="depends on other rows"):
        fit(dd.from_pandas(YEARS, 5), terms=term)


@pytest.mark.parametrize("term", ["I(year.isin([2019, 2022]))", "I(g.str.upper())", "I(year % 2)"])
def test_code_that_goes_row_by_row_is_not_refused(term):
    results = fit(YEARS, terms=term, keep=term)
    assert_allclose(results.predict(YEARS[-7:]), results.fittedvalues[-7:])


def test_a_column_of_another_type():
    data = draw().assign(stage=np.resize(["1", "2", "3a"], 300))
    results = fit(data, terms="I(stage == '2')", keep="I(stage == '2')")
    with pytest.raises(ValueError, match="'stage' held text at the fit, and now holds numbers"):
        results.predict({"stage": [2]})


def test_other_categories_than_at_the_fit():
    data = with_factor().astype({"g": pd.CategoricalDtype(list("abc"), ordered=True)})
    results = fit(data, terms="I(g > 'a') + x0")
    new = data[:9].astype({"g": object}).astype({"g": pd.CategoricalDtype(list("cba"), True)})
    assert len(results.selected) == 2
    assert_allclose(results.predict(new), results.fittedvalues[:9])


def test_a_fit_on_an_array_given_a_frame():
    X = draw()
    results = ProSGPV(X.pop("y").to_numpy(), X.to_numpy()).fit()
    with pytest.raises(ValueError, match="to_numpy"):
        results.predict(X)
    assert_allclose(results.predict(X.set_axis(list("abcdef"), axis=1)), results.fittedvalues)


@pytest.mark.parametrize(("column", "value"), [("g", "only here"), ("x0", -9.0), ("x0", np.inf)])
def test_the_training_frame_is_always_predicted(family, column, value):
    data = with_factor(family)
    data.loc[0, column], data.loc[0, "x5"] = value, np.nan
    results = fit(data, family, "np.log(x0 + 5) + g + x5")
    predicted = results.predict(data)
    assert np.isnan(predicted[0])
    assert_allclose(predicted[1:], results.fittedvalues)
