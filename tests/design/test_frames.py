"""Each form of a table gives the clean table's answer, or an error that names the cause."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from helpers import assert_same, draw, fit, with_factor
from numpy.testing import assert_allclose

from prosgpv import ProSGPV, ProSGPVWarning, prosgpv

CLEAN = with_factor().round(6).assign(b=np.resize([0, 1, 1], 300), k=np.arange(300) % 7)
CLEAN["y"] += 2 * CLEAN["b"]


def decimals(data):
    return data.assign(x0=[Decimal(str(v)) for v in data["x0"]], y=data["y"].map(Decimal))


def arrow_backed(table):
    return table.to_pandas(types_mapper=pd.ArrowDtype)


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: arrow_backed(pa.table(d.astype({"g": "category"}))),
    "arrow decimal": lambda d: arrow_backed(pa.table(decimals(d).assign(y=d["y"]))),
    "objects": lambda d: d.astype(object),
    "decimals": decimals,
    "boolean": lambda d: d.astype({"b": bool}),
    "nullable boolean": lambda d: d.astype({"b": "boolean"}),
    "object boolean": lambda d: d.astype({"b": bool}).astype({"b": object}),
    "small integers": lambda d: d.astype({"b": "uint8", "k": "int8"}),
    "pandas sparse": lambda d: d.astype({"b": "Sparse[int]"}),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d["g"], ["0", "a", "b", "z", "c"])),
    "repeated index": lambda d: d.set_axis(np.arange(len(d))[::-1] // 3),
    "multi-index": lambda d: d.set_index([d["k"].to_numpy(), d["g"].to_numpy()]),
    "polars": pl.from_pandas,
    "arrow table": lambda d: pa.Table.from_pandas(d, preserve_index=False),
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "records": lambda d: d.to_dict("records"),
    "record array": lambda d: d.to_records(index=False),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gaps", [False, True])
def test_forms(form, gaps):
    clean = CLEAN.copy()
    if gaps:
        clean.loc[[3, 50], "x2"] = np.nan
        clean.loc[[7], "g"] = None
    data, terms = FORMS[form](clean), ". - x2 + x0:g + center(x2) * b + I(k**2)"
    got, want = fit(data, terms=terms), fit(clean.dropna(), terms=terms)
    assert_same(got, want)
    assert_allclose(got.predict(data), want.predict(clean))


@pytest.mark.parametrize("order", ["one block", "blocks", "shuffled", "reversed", "gaps"])
def test_tall_frames_are_read_in_place(order):
    data = draw(n=25_000, p=8)
    if order == "one block":
        data = pd.DataFrame(np.ascontiguousarray(data), columns=data.columns, copy=False)
    elif order == "blocks":
        data = pd.concat([data[[name]].copy() for name in data], axis=1).astype({"x3": "float32"})
    elif order == "reversed":
        data = data.iloc[::-1, ::-1]
    elif order == "shuffled":
        data = data[["x3", "x0", "y", "x7", "x1", "x5"]]
    else:
        data.loc[::1000, "x4"] = np.nan
    results, clean = fit(data, stage=1, null_bound=0, alpha=0.999), data.dropna()
    want = sm.OLS(clean["y"], sm.add_constant(clean.drop(columns="y").astype(float))).fit()
    assert_allclose(results.params, want.params)
    assert_allclose(results.resid, want.resid, atol=1e-10)


def test_the_callers_data_is_never_changed(family):
    def spoil(x):
        x *= 2
        return x

    data = draw(family).assign(w=np.linspace(1, 2, 300), o=np.linspace(0, 0.1, 300))
    before = data.copy()
    outcome = "Surv(time, status)" if family == "cox" else "y"
    formula = f"{outcome} ~ . - x0 + spoil(x0)"
    results = prosgpv(formula, data, family=family, weights="w", offset="o", cov_type="HC0")
    results.predict(data)
    pd.testing.assert_frame_equal(data, before)


def test_later_edits_never_change_results():
    for n in (300, 30_000):
        data = draw(n=n, p=12)
        X, y = data.to_numpy()[:, :-1].copy(), data["y"].to_numpy().copy()
        results = ProSGPV(y, X).fit()
        want = ProSGPV(y.copy(), X.copy()).fit().resid
        X[:], y[:] = X[::-1].copy(), 0
        assert_allclose(results.resid, want)
    with pytest.raises(ValueError, match="changed in place"):
        results.stability(2)


def test_rows_are_dropped_by_the_variables_in_use():
    data = CLEAN.copy()
    data.loc[:3, "x0"] = data.loc[2:5, "y"] = data.loc[:200, "x5"] = np.nan
    results = fit(data, terms=". - x5")
    assert_same(results, fit(CLEAN.iloc[6:], terms=". - x5"))
    assert list(results.resid.index) == list(range(6, 300))
    assert "Dropped 6 of 300 rows" in str(results.summary())
    with pytest.warns(ProSGPVWarning, match=r"Dropped 201 of 300 rows .* 'x5' \(201\)"):
        fit(data)
    with pytest.raises(ValueError, match=r"missing values in .*'x0' \(4\)"):
        fit(data, missing="raise")


def test_masked_arrays_are_missing():
    data = draw()
    X = np.ma.masked_array(data.to_numpy()[:, :-1], np.eye(300, 6, dtype=bool))
    assert ProSGPV(data["y"], X).fit().nobs == 294


@pytest.mark.parametrize("column", ["x2", "y"])
def test_infinities(column):
    data = CLEAN.copy()
    data.loc[5, column] = -np.inf
    with pytest.raises(
        ValueError, match=f"'{column}' is infinite in 1 of the rows, first in row 5"
    ):
        fit(data)


DAYS = pd.date_range("2020-01-01", periods=300)


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("z", 0.1, "constant"),
        ("z", np.resize([0.3, 0.1 + 0.2], 300), "constant"),
        ("z", np.resize([1, np.nan], 300), "constant"),
        ("z", "same", "constant"),
        ("Intercept", 1.0, "constant"),
        ("z", np.nan, "empty"),
        ("z", None, "empty"),
        ("z", CLEAN["x0"], "aliased"),
        ("z", 3 - CLEAN["x0"] + 2 * CLEAN["x2"], "aliased"),
        ("z", DAYS, "dates"),
        ("z", DAYS.date, "dates"),
        ("z", DAYS.to_period("M"), "dates"),
        ("z", np.resize(DAYS[:5].strftime("%d.%m.%Y"), 300), "dates"),
        ("z", [None, *(f"id{k}" for k in range(299))], "identifiers"),
        ("z", [f"{k:06}" for k in range(300)], "identifiers"),
        ("z", pd.Categorical([f"id{k}" for k in range(300)]), "identifiers"),
        ("Unnamed: 0", np.arange(300), "a saved row index"),
        ("index", np.arange(300), "a saved row index"),
    ],
)
def test_left_out_with_a_warning(name, values, reason):
    with pytest.warns(ProSGPVWarning, match=f"Left out \\({reason}.*'{name}'") as caught:
        results = fit(CLEAN.assign(**{name: values}), criterion="fan_tang")
    assert caught[0].filename.endswith("helpers.py")
    assert_same(results, fit(CLEAN, criterion="fan_tang"))
    assert repr(name) in str(results.summary())
    assert results.params_full["Intercept"] == results.params["Intercept"]


def test_a_measurement_named_index_stays():
    assert fit(draw().rename(columns={"x0": "index"})).selected == ["index", "x1"]


def test_duplicates_in_wide_data():
    data = draw(n=40, p=600, slopes=(3, -3))
    with pytest.warns(ProSGPVWarning) as caught:
        results = fit(data.assign(copy=data["x0"], flipped=5 - 2 * data["x1"], flat=1.0))
    assert "'flat'" in str(caught[0].message)
    assert "'copy', 'flipped'" in str(caught[1].message)
    assert_same(results, fit(data))


def test_aliased_candidates_in_wide_data():
    data = draw(n=40, p=60, slopes=(3, 3))
    with pytest.warns(ProSGPVWarning, match="aliased.*'total'"):
        results = fit(data.assign(total=data["x0"] + data["x1"]), screen="sis")
    assert results.selected[:2] == ["x0", "x1"]


@pytest.mark.parametrize(
    ("spoil", "shown", "remedy"),
    [
        (lambda x: [f"{v:.2f}".replace(".", ",") for v in x], ",", "decimal=','"),
        (lambda x: [f"{v:.0%}" for v in x], "%", "str.replace"),
        (lambda x: [f"${v:.2f}" for v in x], r"\$", "str.replace"),
        (lambda x: [f"{v:.2f} kg" for v in x], "kg", "str.replace"),
        (lambda x: ["n/a", *x[1:]], "n/a", "na_values"),
        (lambda x: ["n/a", *(str(int(v > 0)) for v in x[1:])], "n/a", "na_values"),
        (lambda x: ["<0.1", *map(str, x[1:])], "<0.1", "str.replace"),
        (lambda x: list(map(str, x)), "", "pd.to_numeric"),
    ],
)
@pytest.mark.parametrize(("column", "terms"), [("x0", "."), ("x0", "np.exp(x0)"), ("y", ".")])
def test_numbers_as_text(spoil, shown, remedy, column, terms):
    data = CLEAN.assign(**{column: spoil(list(CLEAN["x0"]))})
    with pytest.raises(ValueError, match=f"'{column}' holds numbers as text.*{shown}.*{remedy}"):
        fit(data, terms=terms)


@pytest.mark.parametrize(
    ("label", "message"),
    [("a ", "case, spacing"), ("a\u200b", "encoding"), ("n/a", "missing value")],
)
def test_doubtful_labels(label, message):
    with pytest.warns(ProSGPVWarning, match=f"'g' has .*{message}"):
        fit(CLEAN.assign(g=[label, *CLEAN["g"][1:]]))


def test_a_row_of_totals():
    data = draw()
    totals, far = (pytest.warns(ProSGPVWarning, match=m) for m in ("row of totals", "far values"))
    with totals, far:
        fit(pd.concat([data, data.sum().to_frame().T]))


def test_a_csv_read_with_the_wrong_separator():
    with pytest.raises(ValueError, match="wrong sep="):
        fit(pd.read_csv(io.StringIO(CLEAN.to_csv(sep=";"))))


def test_a_csv_with_its_index():
    with pytest.warns(ProSGPVWarning, match="Unnamed: 0"):
        assert_same(fit(pd.read_csv(io.StringIO(CLEAN.to_csv()))), fit(CLEAN))


@pytest.mark.parametrize(
    ("data", "terms", "message"),
    [
        (CLEAN.rename(columns={"x2": "x0"}), ".", "more than one column named 'x0'"),
        (CLEAN.rename(columns={"x2": 1, "x3": "1"}), ".", "more than one column named '1'"),
        (CLEAN.rename(columns={"x0": "Intercept"}), ".", "'Intercept'.*Rename"),
        (CLEAN.assign(d=DAYS), "x0 + d", "'d' holds dates"),
        (CLEAN.assign(d=[f"id{k}" for k in range(300)]), "x0 + d", "'d' holds identifiers"),
        (CLEAN.assign(d=1j), ".", "'d' holds values"),
        (CLEAN.assign(d=[[1]] * 300), ".", "'d' holds values"),
        (CLEAN.assign(y=DAYS), ".", "'y'"),
        (CLEAN.assign(y=3.3), ".", "outcome 'y'.*constant"),
        (CLEAN.assign(y=np.nan), ".", "Too few rows.*'y'"),
        (CLEAN.assign(x0=1.0), "x0", "Every predictor is constant"),
        (CLEAN.assign(x0=CLEAN["x0"] * 1e200), ".", "too large"),
        (CLEAN.head(2), ".", "Too few rows"),
        (CLEAN.head(0), ".", "Too few rows"),
        ({"y": [1, 2, 3, 4], "x": [1, 2]}, ".", "'y' has 4 values and 'x' has 2"),
        (np.ones((5, 2)), ".", "named columns"),
        ("file.csv", ".", "read_csv"),
        (pl.from_pandas(CLEAN).lazy(), ".", r"collect\(\)"),
    ],
)
def test_bad_data(data, terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(data, terms=terms)


@pytest.mark.parametrize("options", [{}, {"stage": 1}, {"cov_type": "HC3"}, {"refine": True}])
def test_a_perfect_fit(options):
    with pytest.warns(ProSGPVWarning, match="Perfect fit.*'x0', 'x2'"):
        results = fit(CLEAN.assign(y=1 + 2 * CLEAN["x0"] - CLEAN["x2"]), **options)
    assert_allclose(results.params, [1, 2, -1])


def test_an_effect_that_hides_the_others():
    data = draw()
    data["y"] += 1000 * data["x2"]
    with pytest.warns(ProSGPVWarning, match="Nearly perfect fit.*stage=1"):
        assert fit(data).selected == ["x2"]
    assert fit(data, stage=1).selected == ["x0", "x1", "x2"]


def test_longley_certified_values():
    """NIST's Statistical Reference Datasets give these to 15 digits."""
    data = sm.datasets.longley.load_pandas().data
    results = prosgpv("TOTEMP ~ .", data, keep=list(data.columns[1:]))
    params = [-3482258.63459582, 15.0618722713733, -0.358191792925910e-01, -2.02022980381683]
    params += [-1.03322686717359, -0.511041056535807e-01, 1829.15146461355]
    bse = [890420.383607373, 84.9149257747669, 0.334910077722432e-01, 0.488399681651699]
    bse += [0.214274163161675, 0.226073200069370, 455.478499142212]
    for model in (results, results.refit):
        assert_allclose(model.params, params, rtol=1e-10)
        assert_allclose(model.bse, bse, rtol=1e-10)
        assert_allclose(model.rsquared, 0.995479004577296, rtol=1e-12)
