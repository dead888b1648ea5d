import copy
import io
import json
import pickle
import pickletools
import sys
import tracemalloc
import zipfile
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FIXTURES, draw, fit, run_python, with_factor
from numpy.testing import assert_allclose
from printed import assert_prints_alike

import prosgpv as package
from prosgpv import ProSGPV, ProSGPVResults, ProSGPVWarning, prosgpv

TERMS = "center(x0) + bs(x2, df=4) + C(g, Sum) + np.tanh(x3) + standardize(x4)"
TERMS += " + cr(x5, df=3, constraints='center')"
WRITERS = {
    "prosgpv.load(path)": ProSGPVResults.save,
    "joblib.load(path)": joblib.dump,
    "pickle.load(open(path, 'rb'))": lambda results, path: path.write_bytes(pickle.dumps(results)),
}


@pytest.mark.parametrize("reader", WRITERS)
def test_a_new_process_predicts_the_same(reader, tmp_path):
    data = with_factor()
    results = fit(data, terms=TERMS, keep=TERMS)
    WRITERS[reader](results, tmp_path / "results")
    code = f"""
import json, pickle, sys, joblib, prosgpv
path, new = sys.argv[1], json.loads(sys.argv[2])
print({reader}.predict(new).tolist())
"""
    printed = run_python(code, tmp_path / "results", json.dumps(data.head(3).to_dict("list")))
    assert_allclose(json.loads(printed), results.fittedvalues[:3], rtol=1e-12)


def assert_whole(loaded, results):
    assert_prints_alike(loaded.summary(), results.summary())
    for name in ("screening", "path", "params_full", "resid"):
        pd.testing.assert_frame_equal(
            pd.DataFrame(getattr(loaded, name)), pd.DataFrame(getattr(results, name))
        )
    if results.family not in ("ordinal", "fine_gray"):
        assert_allclose(loaded.refit.bse, results.bse)
    assert loaded.stability(3, progress=False).columns.equals(
        results.stability(3, progress=False).columns
    )
    assert loaded.plot_path().get_title() == results.plot_path().get_title()


def test_everything_survives(any_family, tmp_path):
    family = any_family
    data = with_factor(family).assign(o=0.01)
    data.loc[3, "x0"] = np.nan
    results = fit(data, family, select="terms", offset="o", inference="split", cov_type="HC0")
    results.save(tmp_path / "results")
    assert_whole(package.load(tmp_path / "results"), results)


DAYS = pd.date_range("2020-03-01", periods=300, tz="Europe/Paris", name="day")


@pytest.mark.parametrize(
    "index",
    [
        pd.DatetimeIndex(DAYS, freq=None),
        pd.period_range("2020", periods=300, freq="M"),
        pd.Index([f"r{k}" for k in range(300)]),
        pd.MultiIndex.from_product([["a", "b"], range(150)], names=["site", 0]),
    ],
)
def test_the_index_survives(index):
    loaded = pickle.loads(pickle.dumps(fit(draw().set_axis(index))))
    pd.testing.assert_index_equal(loaded.resid.index, index)


def test_the_pickle_holds_no_third_partys_object():
    results = fit(with_factor(), terms=TERMS)
    assert results.refit.nobs == 300
    words = [arg for _, arg, _ in pickletools.genops(pickle.dumps(results)) if isinstance(arg, str)]
    assert words == ["prosgpv", "ProSGPVResults", "format_version", "archive"]


def test_remove_data(tmp_path):
    data = draw("cox")
    results = fit(data, "cox")
    results.save(tmp_path / "results", remove_data=True)
    loaded = package.load(tmp_path / "results")
    assert_prints_alike(loaded.summary(), results.summary())
    assert_allclose(loaded.predict_survival(data), results.predict_survival(data))
    with pytest.raises(ValueError, match="remove_data=True"):
        loaded.resid  # noqa: B018


def doubled(x):
    return 2 * x


def test_the_formulas_own_functions_and_values(tmp_path):
    def local(x):
        return 3 * x

    data, knots, path = draw(), [-0.5, 0.5], tmp_path / "results"
    results = prosgpv(
        "y ~ doubled(x0) + local(x1) + bs(x2, knots=knots)", data, keep="bs(x2, knots=knots)"
    )
    knots.clear()
    with pytest.warns(ProSGPVWarning, match="'local' in the formula cannot be imported"):
        results.save(path)
    assert_allclose(package.load(path, {"local": local}).predict(data), results.fittedvalues)
    assert_allclose(package.load(path).fittedvalues, results.fittedvalues)
    with pytest.raises(ValueError, match="'local' is not stored"):
        package.load(path).predict(data)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    results, path = fit(draw()), tmp_path / "results"
    results.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_bad_files(tmp_path):
    path = tmp_path / "results"
    fit(draw()).save(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        package.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("results.json", '{"format_version": 99}')
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        package.load(path)


@pytest.mark.parametrize("zipped", [False, True])
def test_a_large_wrong_file_is_not_read(zipped, tmp_path):
    path, content = tmp_path / "wrong", b"[" + b"0," * 10**7
    path.write_bytes(content)
    if zipped:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("results.json", content)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"not written by save\(\).$"):
            package.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_open_files_and_pickles(tmp_path):
    results, path = fit(draw()), tmp_path / "results"
    results.save(path)
    stream = SimpleNamespace(read=io.BytesIO(path.read_bytes()).read)  # it cannot seek
    assert package.load(stream).params.equals(results.params)
    with open(path) as text, pytest.raises(TypeError, match="'rb'"):
        package.load(text)
    with pytest.raises(ValueError, match="looks like a pickle"):
        package.load(io.BytesIO(pickle.dumps(results)))


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("def twice(x) return 2 * x", "SyntaxError"),
        ("import not_installed", "not_installed"),
        ("raise SystemExit(1)", "SystemExit"),
    ],
)
def test_a_broken_module_is_named(code, cause, tmp_path, monkeypatch):
    (module := tmp_path / "own_functions.py").write_text("def twice(x): return 2 * x")
    monkeypatch.syspath_prepend(tmp_path)
    from own_functions import twice  # noqa: F401

    results = prosgpv("y ~ twice(x0)", draw())
    results.save(tmp_path / "results")
    del sys.modules["own_functions"]
    module.write_text(code)
    loaded = package.load(tmp_path / "results")
    assert loaded.params.equals(results.params)
    with pytest.raises(ValueError, match=f"Importing own_functions gave .*{cause}"):
        loaded.predict(draw())


def test_the_document_is_strict_json(family, tmp_path):
    ends = [-np.inf, np.float32("inf"), np.nan]  # noqa: F841
    outcome = "Surv(time, status)" if family == "cox" else "y"
    data = draw(family)
    results = prosgpv(f"{outcome} ~ x1 + np.fmin(x0.clip(*ends[:2]), ends[2])", data, family=family)
    results.save(tmp_path / "results")
    json.loads(
        zipfile.ZipFile(tmp_path / "results").read("results.json"), parse_constant=pytest.fail
    )
    loaded = package.load(tmp_path / "results")
    assert len(loaded.selected) == 2
    assert loaded.df_inference.equals(results.df_inference)
    assert_allclose(loaded.predict(data), results.predict(data))


# The files named v1-* were written once, by format version 1. Never write them again.


@pytest.mark.parametrize("name", ["v1-linear.prosgpv", "v1-linear.pickle"])
def test_version_1_linear(name):
    path, data = FIXTURES / name, with_factor(n=80)
    loaded = pickle.loads(path.read_bytes()) if "pickle" in name else package.load(path)
    want = smf.ols(f"y ~ {TERMS}", data).fit()
    assert_allclose(loaded.params[want.params.index], want.params)
    assert_allclose(
        loaded.get_prediction(data[:3]).conf_int(obs=True),
        want.get_prediction(data[:3]).conf_int(obs=True),
    )
    assert_whole(loaded, fit(data, terms=TERMS, keep=TERMS.replace("center(x0) + ", "")))


def test_version_1_cox():
    data = with_factor("cox", n=120)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(120) // 2}}
    want = fit(data, "cox", select="terms", inference="split", **options)
    loaded = package.load(FIXTURES / "v1-cox.prosgpv")
    object.__setattr__(want._final.fit, "clusters", None)  # 0.1.0 did not save their number
    assert_whole(loaded, want)
    assert_allclose(loaded.predict_survival(data), want.predict_survival(data))


def test_remove_data_leaves_no_rows_of_an_array_in_the_formula(tmp_path):
    data = draw()
    M = data[["x0", "x1"]].to_numpy()
    prosgpv("y ~ M", data).save(tmp_path / "fit", remove_data=True)
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        arrays = [np.load(archive.open(name)) for name in archive.namelist()[1:]]
    assert not any(len(M) in array.shape for array in arrays)


def test_any_damage_is_an_error_or_harmless(tmp_path):
    results, file, refused = fit(draw(n=30)), tmp_path / "fit", 0
    results.save(file)
    content = file.read_bytes()
    for place in range(0, len(content), 41):
        file.write_bytes(content[:place] + bytes([content[place] ^ 0x86]) + content[place + 1 :])
        try:
            assert package.load(file).params.equals(results.params)
        except ValueError:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize("copier", [lambda model: pickle.loads(pickle.dumps(model)), copy.deepcopy])
def test_a_formula_model_is_pickled_with_the_variables_that_it_names(copier):
    from scipy import special

    data, cut, x2 = draw(), 0.5, (k for k in "a generator cannot be pickled")  # noqa: F841
    formula = "y ~ doubled(x0) + special.expit(x1) + I(1 * (x3 > cut)) + np.tanh(x2)"
    got = copier(ProSGPV.from_formula(formula, data, keep=formula[4:])).fit()
    built = [np.ones(300), 2 * data["x0"], special.expit(data["x1"]), data["x3"] > cut]
    X = np.column_stack([*built, np.tanh(data["x2"])])
    assert_allclose(got.params, np.linalg.lstsq(X, data["y"], rcond=None)[0])
