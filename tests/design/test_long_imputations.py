"""One long table of imputations is refused, with a line that splits it."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same, draw, fit, holed_copies

from prosgpv import ProSGPV, ProSGPVWarning

COPIES = holed_copies(draw(n=120, p=3, slopes=(3, -3)), ["x2", "y"], 4)
ORIGINAL = COPIES[0].where((COPIES[0] == COPIES[1]) & (COPIES[0] == COPIES[2]))


def long(counter, identifier=None, original=False, start=1, copies=COPIES):
    tables = [ORIGINAL, *copies] if original else copies
    numbers = {identifier: range(1, len(copies[0]) + 1)} if identifier else {}
    parts = [t.assign(**{counter: m}, **numbers) for m, t in enumerate(tables, start - original)]
    return pd.concat(parts, ignore_index=True)


def stata():
    data = long("_mi_m", "_mi_id", original=True)
    return data.assign(_mi_miss=data.isna().any(axis=1).where(data["_mi_m"] == 0).astype(float))


TABLES = {
    "mice": long(".imp", ".id"),
    "mice, with the original": long(".imp", ".id", original=True),
    "mice, shuffled": long(".imp", ".id").sample(frac=1, random_state=0),
    "mice, as a factor": long(".imp", ".id", original=True).astype({".imp": str}),
    "SAS": long("_Imputation_"),
    "SAS, through R": long("X_IMPUTATION_"),
    "SPSS": long("Imputation_", original=True),
    "Stata": stata(),
    "by hand, from 0": long("imputation", start=0),
    "by hand, row by row": long("imp_num").iloc[np.arange(480).reshape(4, -1).T.ravel()],
    "by hand, shuffled": long("imputation").sample(frac=1, random_state=0),
    "by hand, as labels": long("imputation").replace(
        {"imputation": {m: f"imp{m}" for m in range(5)}}
    ),
    "in the index": pd.concat(dict(enumerate(COPIES, 1)), names=["imputation", None]),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_line_in_the_refusal_splits_the_table(name):
    with pytest.raises(ValueError, match="several imputed copies") as caught:
        fit(TABLES[name])
    line = re.search(r"\[copy.*\]", str(caught.value))[0]
    assert_same(fit(eval(line, {"data": TABLES[name]})), fit(COPIES))


@pytest.mark.parametrize("terms", [".", "x0 + x1"])
@pytest.mark.parametrize(
    "change",
    [
        pl.from_pandas,
        lambda data: dd.from_pandas(data, 11),
        lambda data: data[data["x0"] > -1],
        lambda data: data.drop(columns=".id").sample(frac=1, random_state=0),
    ],
)
def test_other_containers_and_some_of_the_rows(change, terms):
    with pytest.raises(ValueError, match=r"numbered by '\.imp'"):
        fit(change(TABLES["mice"]), terms=terms)


def test_arrays_and_columns_of_few_values():
    data = long("_Imputation_", copies=[(copy > 1) * 1 for copy in COPIES])
    with pytest.raises(ValueError, match="numbered by '_Imputation_'"):
        ProSGPV(data.pop("y"), data, family="binomial").fit()


def test_statas_short_form_must_be_converted():
    data = stata()
    incomplete = data["_mi_id"].isin(data["_mi_id"][data["_mi_miss"] == 1])
    with pytest.raises(ValueError, match="mi convert flong"):
        fit(data[(data["_mi_m"] == 0) | incomplete])


def test_an_ambiguous_name_earns_only_a_warning():
    with pytest.warns(ProSGPVWarning, match="several imputed copies.*'imp'"):
        assert fit(long("imp")).nobs == 480


@pytest.mark.parametrize("name", [".imp", "imputation", "imp"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("numbers", [np.arange(300) % 5 + 1, np.arange(300) // 150, np.ones(300)])
@pytest.mark.sampled
def test_a_sound_table_with_such_a_name(name, family, numbers):
    data = draw(family).sort_values("y").assign(**{name: numbers, ".id": range(300)})
    for form in (data, dd.from_pandas(data, 2, sort=False)):
        assert fit(form, family, "x0 + x1").nobs == 300


def test_an_experiment_that_repeats_its_predictors():
    data = long("imputation", copies=[draw(n=120, p=3)] * 4)
    data["y"] = data["x0"] + np.random.RandomState(0).standard_normal(480)
    assert fit(data).nobs == fit(data.sample(frac=1, random_state=0)).nobs == 480
