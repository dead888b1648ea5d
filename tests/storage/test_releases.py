"""What earlier releases saved opens whole. `fixtures/write.py` made the files."""

import dataclasses
import json
import pickle
import pickletools

import joblib
import numpy as np
import pytest
from fixtures.write import cases, numbers, others
from helpers import FIXTURES, draw
from numpy.testing import assert_allclose
from printed import assert_prints_alike

import prosgpv
from prosgpv.storage.format import RECORDS, attributes

pytestmark = [
    pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]

RELEASES = sorted(path.parent for path in FIXTURES.glob("*/expected.json"))
READERS = {
    ".pickle": lambda path: pickle.loads(path.read_bytes()),
    ".joblib": joblib.load,
    ".prosgpv": prosgpv.load,
    "-no-data.prosgpv": prosgpv.load,
}


@pytest.fixture(scope="module")
def fresh():
    return others()


@pytest.fixture(scope="module")
def tables():
    return {name: data for name, data, _ in cases()}


# The formats between releases hold nearly the same cases as the next release.
BETWEEN = {path: pytest.mark.exhaustive for path in RELEASES if path.name.startswith("format")}


@pytest.mark.parametrize(
    "release", [pytest.param(path, id=path.name, marks=BETWEEN.get(path, ())) for path in RELEASES]
)
@pytest.mark.parametrize("ending", READERS)
@pytest.mark.sampled
def test_results(release, ending, tables):
    for name, expected in json.loads((release / "expected.json").read_text()).items():
        loaded = READERS[ending](release / f"{name}{ending}")
        got = numbers(loaded, tables[name])
        for key, want in expected.items():
            assert_allclose(got[key], want, rtol=1e-10, atol=1e-12, err_msg=f"{name} {key}")
        again = pickle.loads(pickle.dumps(loaded))
        assert_prints_alike(again.summary(), loaded.summary())
        assert_allclose(numbers(again, tables[name])["predict"], expected["predict"], atol=1e-12)
        if "no-data" not in ending:
            assert loaded.stability(2, progress=False).n_resamples == 2
            if "average" in expected:
                average = loaded.average_effect("x0", by="g").iloc[:, -4:]
                assert_allclose(average, expected["average"], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.parametrize("ending", [".pickle", ".joblib"])
def test_other_objects(release, ending, fresh):
    paths = {name: release / f"{name}{ending}" for name in fresh}
    if release.name in ("0.1.0", "0.2.0", "format-3"):
        del paths["validation"]
    old = {name: READERS[ending](path) for name, path in paths.items()}
    if "validation" in old:
        assert_allclose(
            old["validation"].metrics, fresh["validation"].metrics, rtol=1e-6, atol=1e-12
        )
        assert "calibration_slope" in str(old["validation"])
        assert old["validation"].plot().get_title()
        if old["validation"].band is not None:
            assert_allclose(old["validation"].band, fresh["validation"].band, atol=1e-6)
    X = draw(n=60).drop(columns="y")
    for read in (
        lambda o: o["regressor"].predict(X),
        lambda o: o["regressor"].results_.bse,
        lambda o: o["classifier"].predict_proba(X.to_numpy()),
        lambda o: o["selector"].transform(X),
        lambda o: o["unfitted"].fit(X, X["x0"] + X["x1"] ** 3 > 0).coef_,
        lambda o: o["model"].fit().screening["upper"],
        lambda o: o["prediction"].summary_frame(),
        lambda o: o["stability"].columns,
        lambda o: o["simulation"].data,
        lambda o: o["estimate"].coef,
        lambda o: o["function"](0, 1, -0.5, 0.5),
    ):
        assert_allclose(read(old), read(fresh), rtol=1e-6, atol=1e-12)
    assert old["classifier"].get_params() == fresh["classifier"].get_params()
    assert_prints_alike(old["summary_table"].as_text(), fresh["summary_table"].as_text())
    assert old["summary_table"].as_csv() in old["summary"].as_csv()
    assert old["description"] == fresh["description"]
    assert isinstance(old["warning"], prosgpv.ProSGPVWarning)


def test_new_pickles_name_only_public_paths(fresh):
    for value in fresh.values():
        stream = pickle.dumps(value)
        words = {word for _, word, _ in pickletools.genops(stream) if isinstance(word, str)}
        modules = {word for word in words if word.startswith("prosgpv")}
        assert modules <= {"prosgpv", "prosgpv.sklearn", "prosgpv.study"}
    summary = pickle.loads(pickle.dumps(fresh["summary"]))
    assert summary.as_csv() == fresh["summary"].as_csv()
    model = pickle.loads(pickle.dumps(fresh["model"]))
    assert np.array_equal(model.fit().params, fresh["model"].fit().params)


@pytest.mark.parametrize("tag", RECORDS)
def test_the_format_lists_every_field(tag):
    fields = {field.name for field in dataclasses.fields(RECORDS[tag][0])}
    assert set(attributes(tag).values()) == fields
