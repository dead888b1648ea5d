"""The order of categories counts only where a user can have stated it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import draw, partitioned
from numpy.testing import assert_allclose

from prosgpv import ProSGPV, ProSGPVWarning, prosgpv

# In each column of labels, the one that sorts last comes first.
DATA = draw("binomial", 400, 2, slopes=[1.0]).sort_values("y", ascending=False, ignore_index=True)
DATA = pd.DataFrame(
    {"x": DATA["x0"], "ill": np.where(DATA["y"], "yes", "no"), "g": np.resize(list("cab"), 400)}
)
APPEARANCE = {"ill": ["yes", "no"], "g": ["c", "a", "b"]}
CATEGORICAL = DATA.astype({name: pd.CategoricalDtype(order) for name, order in APPEARANCE.items()})


def encoded(data=DATA, ordered=False):
    """An Arrow table whose labels are numbered in order of appearance."""
    columns = {name: pa.array(data[name].tolist()) for name in data}
    for name in data.select_dtypes(exclude="number"):
        column = columns[name].dictionary_encode()
        columns[name] = pa.DictionaryArray.from_arrays(
            column.indices, column.dictionary, ordered=ordered
        )
    return pa.table(columns)


def parquet(table, path):
    pq.write_table(table, path / "table.parquet")
    return path / "table.parquet"


def csv(path):
    DATA.to_csv(path / "table.csv", index=False)
    types = dict.fromkeys(APPEARANCE, "category")
    return dd.read_csv(path / "table.csv", dtype=types, blocksize=3000)


def as_known(frame):
    return frame.assign(ill=frame["ill"].cat.as_known(), g=frame["g"].cat.as_known())


def polars(types):
    return pl.from_pandas(DATA).cast(types)


def unknown():
    return dd.from_pandas(DATA, 4).astype({"ill": "category", "g": "category"})


ACCIDENTAL = {
    "polars": lambda path: polars(dict.fromkeys(APPEARANCE, pl.Categorical)),
    "polars columns": lambda path: polars(dict.fromkeys(APPEARANCE, pl.Categorical)).to_dict(),
    "Arrow": lambda path: encoded(),
    "Arrow in chunks": lambda path: pa.concat_tables([encoded(DATA[:9]), encoded(DATA[9:])]),
    "Arrow batch": lambda path: encoded().to_batches()[0],
    "Arrow columns": lambda path: {name: encoded()[name] for name in DATA},
    "Arrow in pandas": lambda path: encoded().to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow, encoded on reading": lambda path: pq.read_table(
        parquet(pa.Table.from_pandas(DATA), path), read_dictionary=list(APPEARANCE)
    ),
    "Dask": lambda path: unknown(),
    "Dask, joined": lambda path: unknown().repartition(npartitions=1),
    "Dask, CSV, joined": lambda path: csv(path).repartition(npartitions=1),
    "Dask, as_known": lambda path: as_known(unknown()),
    "Dask, categorize": lambda path: dd.from_pandas(DATA, 4).categorize(list(APPEARANCE)),
    "Dask, Parquet": lambda path: dd.read_parquet(parquet(encoded(), path)),
    "Dask, Arrow in pandas": lambda path: partitioned(
        encoded().to_pandas(types_mapper=pd.ArrowDtype), [0, 100, 400]
    ),
    "copies": lambda path: [encoded(), encoded()],
}
STATED = {
    "pandas": lambda path: CATEGORICAL,
    "polars": lambda path: polars({name: pl.Enum(order) for name, order in APPEARANCE.items()}),
    "Arrow": lambda path: encoded(ordered=True),
    "Arrow in pandas": lambda path: encoded(ordered=True).to_pandas(types_mapper=pd.ArrowDtype),
    "Arrow from pandas": lambda path: pa.Table.from_pandas(CATEGORICAL),
    "Dask": lambda path: dd.from_pandas(CATEGORICAL, 4),
    "Dask, astype": lambda path: dd.from_pandas(DATA, 4).astype(CATEGORICAL.dtypes.to_dict()),
    "Dask, astype again": lambda path: dd.from_pandas(CATEGORICAL, 4).astype({"ill": "category"}),
    "Dask, set_categories": lambda path: (frame := unknown()).assign(
        **{name: frame[name].cat.set_categories(order) for name, order in APPEARANCE.items()}
    ),
    "Dask, Parquet": lambda path: dd.read_parquet(parquet(pa.Table.from_pandas(CATEGORICAL), path)),
    "copies": lambda path: [CATEGORICAL, CATEGORICAL],
}


def check(data, event, plain):
    """Compare with statsmodels, whose estimates differ a little from Firth's."""
    got = prosgpv("ill ~ x + g", data, family="binomial", keep=["x", "g"]).params
    want = smf.logit("y ~ x + g", plain.assign(y=1 * (DATA["ill"] == event))).fit(disp=0).params
    assert set(got.index) == set(want.index)
    assert_allclose(got[want.index], want, atol=0.04)


@pytest.mark.parametrize("form", ACCIDENTAL)
@pytest.mark.sampled
def test_the_order_of_appearance_decides_nothing(form, tmp_path):
    check(ACCIDENTAL[form](tmp_path), "yes", DATA)


@pytest.mark.parametrize("form", STATED)
def test_a_stated_order_gives_the_event_and_the_reference(form, tmp_path):
    check(STATED[form](tmp_path), "no", CATEGORICAL)


@pytest.mark.parametrize("change", [as_known, lambda frame: frame.repartition(npartitions=1)])
def test_an_order_of_unknown_origin_is_warned_of(change):
    with pytest.warns(ProSGPVWarning, match="event is taken to be ill = 'no'.*as_known"):
        prosgpv("ill ~ x", change(unknown()).persist(), family="binomial")


def test_copies_that_disagree_on_the_order_are_warned_of():
    copies = [CATEGORICAL, DATA.astype({"ill": "category"})]
    with pytest.warns(ProSGPVWarning, match="event is taken to be ill = 'yes'.*other order"):
        prosgpv("ill ~ x", copies, family="binomial")


def test_a_status_of_labels_needs_a_stated_order():
    data = draw("cox", p=2).sort_values("status", ascending=False)
    data["status"] = np.where(data["status"], "dead", "alive")
    with pytest.raises(ValueError, match="Name the event"):
        prosgpv("Surv(time, status) ~ .", encoded(data))
    with pytest.raises(ValueError, match="Name the event"):
        ProSGPV(encoded(data[["time", "status"]]), data[["x0", "x1"]], family="cox").fit()
    stated = pl.from_pandas(data).cast({"status": pl.Enum(["alive", "dead"])})
    want = sm.PHReg(data["time"], data[["x0", "x1"]], data["status"] == "dead", ties="efron").fit()
    assert_allclose(prosgpv("Surv(time, status) ~ .", stated).params, want.params, rtol=1e-6)
    arrays = ProSGPV(stated["time", "status"], stated["x0", "x1"], family="cox").fit()
    assert_allclose(arrays.params, want.params, rtol=1e-6)
