"""How a column is stored does not change the answer."""

import pickle
from dataclasses import replace
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, draw
from numpy.testing import assert_allclose

from prosgpv import prosgpv
from prosgpv.design.coding.factors import Factor
from prosgpv.design.formula.expression import Expression
from prosgpv.design.tables.table import Table

EVERY_TERM = {"stage": 1, "null_bound": 0, "alpha": 0.999}
DOUBLE = draw().assign(h=np.resize([5.5, 5.6, 5.7, 5.8, 5.9], 300))
DOUBLE["y"] += 2 * (DOUBLE["h"] >= 5.7)
SINGLE = DOUBLE.astype({"h": "float32"})
MEDIAN, WIDE_CUT = float(SINGLE["h"].median()), np.float64(5.7)


def high(values):
    return values >= 5.7


SINGLES = {
    "pandas": SINGLE,
    "nullable": SINGLE.astype({"h": "Float32"}),
    "Arrow type": SINGLE.astype({"h": "float32[pyarrow]"}),
    "polars": pl.from_pandas(SINGLE),
    "Dask": dd.from_pandas(SINGLE, 2),
}


@pytest.mark.parametrize("form", SINGLES)
@pytest.mark.parametrize(
    "term",
    [
        "I(h >= 5.7)",
        "I(h == 5.7)",
        "I(h * 10 >= 57)",
        "I(h > MEDIAN)",
        "I(h >= WIDE_CUT)",
        "I((h >= 5.7) * x0)",
        "np.where(h >= 5.7, h, 0)",
        "np.floor(h * 10)",
        "h.between(5.7, 5.8)",
        "high(h)",
    ],
)
@pytest.mark.sampled
def test_a_float32_is_compared_as_pandas_compares_it(term, form):
    want = smf.ols(f"y ~ {term}", SINGLE).fit()
    got = prosgpv(f"y ~ {term}", SINGLES[form], **EVERY_TERM)
    assert_allclose(got.params, want.params)
    assert_allclose(pickle.loads(pickle.dumps(got)).predict(SINGLE[:9]), want.fittedvalues[:9])


@pytest.mark.parametrize("term", ["I(h**3)", "np.exp(h)", "I(-np.log(h) / 3)", "center(h * h)"])
def test_arithmetic_on_a_float32_loses_no_digits(term):
    want = smf.ols(f"y ~ {term}", SINGLE.astype(float)).fit()
    assert_allclose(prosgpv(f"y ~ {term}", SINGLE).params, want.params, rtol=1e-11)


@pytest.mark.parametrize(
    "term", ["C(h)", "relevel(h, 5.7)", "C(h, levels=[5.9, 5.8, 5.7, 5.6, 5.5])"]
)
@pytest.mark.parametrize("data", [*SINGLES.values(), SINGLE.astype({"h": "category"})])
def test_float32_levels_read_as_they_print(term, data):
    got = prosgpv(f"y ~ {term}", data, **EVERY_TERM)
    assert any(name.endswith("[T.5.6]") for name in got.params.index)
    for new in (SINGLE, DOUBLE):
        assert_allclose(got.predict(new[:5]), DOUBLE.groupby("h")["y"].mean())


@pytest.mark.parametrize("term", ["I(h >= 5.7)", "high(h)", "h.isin([5.7, 5.8, 5.9])"])
def test_a_fit_to_doubles_predicts_a_float32_at_the_cut(term):
    want = DOUBLE.groupby(DOUBLE["h"] >= 5.7)["y"].transform("mean")
    assert_allclose(prosgpv(f"y ~ {term}", DOUBLE).predict(SINGLE[:5]), want[:5])


def test_copies_may_differ_in_precision():
    want = smf.ols("y ~ I(h >= 5.7)", DOUBLE).fit()
    assert_allclose(prosgpv("y ~ I(h >= 5.7)", [SINGLE, DOUBLE]).params, want.params)


@pytest.mark.parametrize(("release", "types"), [("0.1", None), ("0.2", [["number", "f"]])])
def test_earlier_releases_still_widen_first(release, types):
    source = replace(Expression("cut", "_column_0 >= 5.7", ("h",), {}), rules_of=release)
    factor = Factor(source, [False, True], types=types)
    assert factor.values(Table(SINGLE[:5]), None).tolist() == [0, 0, 0, 1, 1]


SMALL = [None, *(k % 20 for k in range(1, 300))]


def ids(start):
    return [None if k is None else start + k for k in SMALL]


LONG_IDS = {
    "polars": lambda data: pl.from_pandas(data).with_columns(id=pl.Series(ids(10**17))),
    "Arrow": lambda data: pa.table({**data, "id": pa.array(ids(10**17))}),
    "dict of polars": lambda data: {**data, "id": pl.Series(ids(10**17))},
    "dict of Arrow": lambda data: {**data, "id": pa.chunked_array([ids(10**17)])},
    "dict of lists": lambda data: {**data, "id": ids(10**17)},
    "uint64": lambda data: data.assign(id=pd.array(ids(2**63), "UInt64")),
    "objects": lambda data: data.assign(id=pd.Series(ids(2**63), dtype=object)),
    "decimals": lambda data: data.assign(id=[k and Decimal(k) for k in ids(10**17)]),
}


@pytest.mark.parametrize("form", LONG_IDS)
def test_long_identifiers_stay_distinct(form):
    data = draw().assign(time=np.exp(draw()["y"]), status=1)
    long, short = LONG_IDS[form](data), data.assign(id=SMALL)[1:]
    want = smf.phreg("time ~ x0", short, strata=short["id"].to_numpy()).fit()
    assert_allclose(prosgpv("Surv(time, status) ~ x0 + strata(id)", long).params, want.params, 1e-6)
    want = smf.ols("y ~ x0", short).fit(cov_type="cluster", cov_kwds={"groups": short["id"]})
    for groups in ("id", long["id"]):
        got = prosgpv("y ~ x0", long, cov_type="cluster", cov_kwds={"groups": groups})
        assert_allclose(got.bse, want.bse)


def test_integers_with_a_null_are_labelled_as_integers():
    data = draw().assign(k=pd.array(SMALL, "Int64") % 3)
    got = prosgpv("y ~ C(k)", pl.from_pandas(data), **EVERY_TERM)
    assert got.selected == ["C(k)[T.1]", "C(k)[T.2]"]
    assert_same(got, prosgpv("y ~ C(k)", data, **EVERY_TERM))


def test_long_numbers_are_matched_to_the_categories_of_the_fit():
    data = draw().assign(id=10**17 + np.arange(300) % 3)
    results = prosgpv("y ~ id", data.astype({"id": "category"}), **EVERY_TERM)
    assert_allclose(results.predict(data[:3]), data.groupby("id")["y"].mean())


SCORES, NAMES = {"low": 0, "mid": 1, "high": 3}, {"low": "a", "mid": "b", "high": "c"}
TEXT = draw().assign(g=np.resize(list(SCORES), 300))
DICTIONARIES = {
    "Categorical": TEXT.astype({"g": "category"}),
    "polars": pl.from_pandas(TEXT).cast({"g": pl.Categorical}),
    "Dask": dd.from_pandas(TEXT, 2).astype({"g": "category"}),
}


def score(labels):
    return labels.map(SCORES)


@pytest.mark.parametrize("form", DICTIONARIES)
@pytest.mark.parametrize(
    "term",
    ["g.map(SCORES)", "I(g.map(SCORES) * x0)", "score(g)", "C(g.map(SCORES))", "g.map(NAMES)"],
)
def test_looking_labels_up_gives_what_it_does_for_text(term, form):
    want = smf.ols(f"y ~ {term}", TEXT).fit()
    got = prosgpv(
        f"y ~ {term}", DICTIONARIES[form], keep=term if "x0" in term else None, **EVERY_TERM
    )
    assert_allclose(got.params, want.params)
    assert_allclose(got.predict(TEXT[:5]), want.fittedvalues[:5])


def test_new_labels_keep_a_stated_order():
    data = TEXT.assign(g=pd.Categorical(TEXT["g"], ["mid", "low", "high"]))
    got = prosgpv("y ~ g.map(NAMES)", data, **EVERY_TERM)
    assert got.selected == ["g.map(NAMES)[T.a]", "g.map(NAMES)[T.c]"]
