"""The caller's functions work as they do outside a formula, and values stay as at the fit."""

import datetime
import pickle
import zipfile
from collections import Counter, defaultdict
from dataclasses import replace
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import draw, run_python
from numpy.testing import assert_allclose

from prosgpv import ProSGPVWarning, load, prosgpv
from prosgpv.design.formula.expression import Expression

DAYS = np.arange(300) % 200
DATA = draw().assign(
    b=np.resize([0, 1.0, 2, 4], 300),
    g=np.resize(list("abc"), 300),
    k=np.resize([1, 2, 3], 300),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D"),
)
DATA["paris"] = DATA["day"].dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
SCORES = np.resize([1.0, 5, 2], 300)
RATIO = np.where(DATA["b"] == 0, 3.25, DATA["x0"] / DATA["b"].replace(0, 1))


def assert_fits(results, column, data=DATA):
    slope, intercept = np.polyfit(np.asarray(column, dtype=float), DATA["y"], 1)
    assert_allclose(results.params, [intercept, slope])
    assert_allclose(results.predict(data[:40]), (intercept + slope * np.asarray(column))[:40])


def ratio(a, b):
    return np.divide(a, b, out=np.full(len(a), 3.25), where=b != 0)


def ratio_in_place(a, b):
    out = np.full(len(a), 3.25)
    np.divide(a, b, out=out, where=np.asarray(b != 0))
    return out


@pytest.mark.parametrize(
    "term",
    [
        "ratio(x0, b)",
        "ratio_in_place(x0, b=b)",
        "x0.pipe(ratio_in_place, b)",
        "np.divide(x0, b, out=np.full(len(b), 3.25), where=b != 0)",
    ],
)
def test_out_and_where(term):
    assert_fits(prosgpv(f"y ~ {term}", DATA, keep=term), RATIO)


@pytest.mark.parametrize(
    "term",
    [
        "note(x0)",
        "note(column=2 * x0 / 2)",
        "tools.note(x0)",
        "by_name['note'](np.negative(-x0))",
        "first([x0, x1])",
        "x0.pipe(note)",
        "x0.groupby(g).transform(note)",
    ],
)
def test_a_function_gets_plain_series(term):
    seen = set()

    def note(column):
        seen.add(type(column))
        return column

    def first(columns):
        return note(columns[0])

    tools, by_name = SimpleNamespace(note=note), {"note": note}  # noqa: F841
    assert_fits(prosgpv(f"y ~ {term}", DATA), DATA["x0"])
    assert seen == {pd.Series}


def test_a_function_of_booleans_gives_what_it_does_outside_or_what_it_was_saved_with():
    u, v = pd.Series([True, True, False]), pd.Series([True, False, False])
    code = Expression("f", "f(_column_0, _column_1)", ("u", "v"), {"f": lambda a, b: a + b})
    assert code.evaluate([u, v], []).tolist() == [True, True, False]
    assert replace(code, rules_of="0.2").evaluate([u, v], []).tolist() == [2, 1, 0]  # as in 0.2.0


def overwrite(value):
    """Change all of a value that can be changed in place."""
    if isinstance(value, pd.Series | pd.DataFrame):
        value.iloc[:] = value.iloc[::-1].to_numpy()
    elif isinstance(value, dict | SimpleNamespace):
        items = value if isinstance(value, dict) else vars(value)
        for item in items.values():
            overwrite(item)
        items.clear()


LOOKUP = {"a": 1.0, "b": 5.0, "c": 2.0}
BINS = pd.IntervalIndex.from_breaks([0.5, 1.5, 2.5, np.inf])
VALUES = [
    ("(day - v).dt.days", lambda: pd.Timestamp("2020-01-01"), DAYS),
    ("(paris - v).dt.days", lambda: pd.Timestamp("2020-01-01 01:00", tz="Europe/Paris"), DAYS),
    ("(day - v).dt.days", lambda: datetime.datetime(2020, 1, 1), DAYS),
    ("(day - v).dt.days", lambda: np.datetime64("2020-01-01"), DAYS),
    ("1 * (day.dt.date > v)", lambda: datetime.date(2020, 1, 11), DAYS > 10),
    ("1 * (day.dt.to_period('M') > v)", lambda: pd.Period("2020-01"), DAYS > 30),
    ("(day - v[0]) / v[1]", lambda: (pd.Timestamp("2020"), pd.Timedelta("7D")), DAYS / 7),
    ("(day + v).dt.day_of_year", lambda: datetime.timedelta(2), DAYS + 3),
    ("g.map(v)", lambda: pd.Series(LOOKUP), SCORES),
    ("g.map(v).astype(float)", lambda: pd.Series(LOOKUP, dtype="Float64"), SCORES),
    ("g.map(v).astype(float)", lambda: pd.Series(LOOKUP, dtype="category"), SCORES),
    ("g.map(v).astype(float)", lambda: {k: Decimal(x) for k, x in LOOKUP.items()}, SCORES),
    ("g.map(v)", lambda: defaultdict(lambda: 2.0, a=1.0, b=5.0), SCORES),
    ("g.map(v)", lambda: Counter("abbbbbcc"), SCORES),
    ("g.map(v['score'])", lambda: {"score": dict(LOOKUP)}, SCORES),
    ("g.map(v.score)", lambda: pd.DataFrame({"score": LOOKUP}), SCORES),
    ("v.loc[g, 'score'].to_numpy()", lambda: pd.DataFrame({"score": LOOKUP}), SCORES),
    ("k.map(v)", lambda: pd.Series([1.0, 5, 2], BINS), SCORES),
    ("day.dt.date.map(v)", lambda: pd.Series(range(200), DATA["day"].dt.date[:200]), DAYS),
    ("paris.map(v)", lambda: pd.Series(range(200), DATA["paris"][:200]), DAYS),
    ("pd.cut(k, v).cat.codes", lambda: BINS, DATA["k"] - 1),
    ("1 * k.isin(v)", lambda: range(2, 4), DATA["k"] > 1),
    ("1 * g.isin(v)", lambda: frozenset("bc"), DATA["k"] > 1),
    ("x0.clip(*v)", lambda: [0, np.inf], DATA["x0"].clip(0)),
    ("1 * (x0 > v.cut)", lambda: SimpleNamespace(cut=0.5), DATA["x0"] > 0.5),
    ("x0 - v['x0'].mean()", DATA[["x0"]].copy, DATA["x0"] - DATA["x0"].mean()),
]


@pytest.mark.parametrize(("code", "make", "column"), VALUES)
def test_a_value_is_kept_as_it_was(code, make, column, tmp_path):
    v = make()
    results = prosgpv(f"y ~ I({code})", DATA, keep=f"I({code})")
    overwrite(v)
    results.save(tmp_path / "fit", remove_data=True)
    for kept in (results, pickle.loads(pickle.dumps(results)), load(tmp_path / "fit")):
        assert_fits(kept, column)


@pytest.mark.parametrize("term", ["id.map(by_id)", "by_id[id].values", "by_id.loc[id].values"])
def test_a_lookup_as_long_as_the_data_is_no_column(term):
    ids = np.random.RandomState(0).permutation(300)
    by_id = pd.Series(DATA["x0"].to_numpy(), ids)  # noqa: F841
    results = prosgpv(f"y ~ {term}", {"y": DATA["y"].to_numpy(), "id": ids})
    assert_fits(results, DATA["x0"], pd.DataFrame({"id": ids}))


def test_a_file_holds_only_what_the_formula_reads_of_a_frame(tmp_path):
    train = DATA.assign(name="a private name")  # noqa: F841
    prosgpv("y ~ I(x0 - np.mean(train.x0))", DATA).save(tmp_path / "fit")
    assert b"a private name" not in zipfile.ZipFile(tmp_path / "fit").read("results.json")


def scaled(x, frame):
    return x / frame["x0"].std()


def test_remove_data_leaves_out_a_frame_of_rows(tmp_path):
    prosgpv("y ~ scaled(x0, DATA)", DATA).save(tmp_path / "fit", remove_data=True)
    with pytest.raises(ValueError, match="'DATA' is not stored"):
        load(tmp_path / "fit").predict(DATA)
    assert_fits(load(tmp_path / "fit", {"DATA": DATA}), scaled(DATA["x0"], DATA))


class Shift:
    def __init__(self, by):
        self.by = by

    def apply(self, x):
        return x + self.by


def test_any_other_object_is_copied_and_is_saved_by_name(tmp_path):
    shift = Shift(3)
    results = prosgpv("y ~ shift.apply(x0)", DATA)
    shift.by = 100
    assert_fits(results, DATA["x0"] + 3)
    with pytest.warns(ProSGPVWarning, match="'shift' in the formula cannot be imported"):
        results.save(tmp_path / "fit")
    run_python("""
import pickle, warnings
import numpy as np
from sklearn.preprocessing import StandardScaler
from prosgpv import datasets, prosgpv
warnings.simplefilter("error")
data = datasets.load_diabetes()
scaler = StandardScaler().fit(data[["bmi"]].to_numpy())
results = prosgpv("target ~ scaler.transform(bmi.values[:, None])", data)
assert np.allclose(pickle.loads(pickle.dumps(results)).predict(data), results.fittedvalues)
scaler.mean_ += 1
try:
    pickle.dumps(results)
except UserWarning:
    pass
else:
    raise AssertionError("A changed object was saved by its name.")
""")


@pytest.mark.parametrize(
    "term", ["bs(x=x0, df=4)", "cr(df=4, x=x0, constraints='center')", "patsy.bs(x0, df=4)"]
)
def test_other_ways_to_call_a_transform(term):
    results = prosgpv(f"y ~ {term}", DATA, keep=term)
    X = np.asarray(patsy.dmatrix(term, DATA))
    want = X @ np.linalg.lstsq(X, DATA["y"], rcond=None)[0]
    assert_allclose(results.predict(DATA[:20]), want[:20])


@pytest.mark.parametrize("term", ["center(x=x0.rank())", "C(data=x0 > x0.mean())"])
def test_data_given_by_keyword_may_depend_on_other_rows(term):
    with pytest.raises(ValueError, match="depends on other rows"):
        prosgpv(f"y ~ {term}", DATA).predict(DATA[:20])


@pytest.mark.parametrize("take", [lambda curve: curve, lambda curve: curve.__call__])
def test_a_callable_object_is_kept_as_it_was(take):
    polynomial = np.poly1d([1.0, 2, 3])
    curve = take(polynomial)  # noqa: F841
    results = prosgpv("y ~ curve(x0)", DATA)
    polynomial[2] = 5.0
    assert_fits(results, DATA["x0"] ** 2 + 2 * DATA["x0"] + 3)


def test_saving_warns_only_once_a_callable_object_has_changed(monkeypatch, tmp_path):
    curve = np.poly1d([1.0, 2, 3])
    monkeypatch.setattr("__main__.curve", curve, raising=False)
    results = prosgpv("y ~ curve(x0)", DATA)
    results.save(tmp_path / "fit")
    assert_fits(load(tmp_path / "fit"), DATA["x0"] ** 2 + 2 * DATA["x0"] + 3)
    curve[2] = 5.0
    with pytest.warns(ProSGPVWarning, match="'curve' .* has changed since the fit"):
        results.save(tmp_path / "fit")
