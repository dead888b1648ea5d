import logging
import os
import pickle
import uuid
from functools import partial

import dask
import helpers
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import assert_same, draw, fit, with_factor
from numpy.testing import assert_allclose

from prosgpv import ProSGPVWarning, prosgpv, study

DATA = with_factor(n=900).sort_values("g", ascending=False).reset_index(drop=True)
DATA = DATA.assign(w=np.linspace(0, 2, 900), k=np.arange(900) // 300)
DATA.loc[100:109, "x2"] = DATA.loc[[5, 700], "y"] = np.nan
DATA.loc[[400], "g"] = None
EDGES = [0, 0, 3, 100, 110, 110, 500, 900]  # empty, tiny and wholly incomplete partitions


partitioned = partial(helpers.partitioned, edges=EDGES)


@pytest.fixture(autouse=True)
def in_this_process():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize(
    ("terms", "options", "passes"),
    [
        (". - g", {}, 1),
        (". - g", {"weights": "w", "offset": "k", "stage": 1}, 1),
        ("x0 * x2 + np.exp(x3)", {"keep": "x2", "refine": True}, 1),
        (". - g", {"screen": "sis", "null_bound": "gvif"}, 1),
        (".", {"select": "terms"}, 2),
        ("C(k) + g:x0 + I(x3 > 0)", {"stage": 1}, 2),
        ("center(x0) + bs(x2, df=5) + standardize(center(x3)**2) + g", {"stage": 1}, 2),
    ],
)
def test_same_as_in_memory(terms, options, passes):
    reads = []
    got = fit(partitioned(DATA, visit=reads.append), terms=terms, **options)
    want = fit(DATA, terms=terms, **options)
    assert reads.count(5) == passes
    assert_same(got, want)
    assert str(got.summary()) == str(want.summary())
    assert_allclose(got.predict(partitioned(DATA)).compute(), want.predict(DATA))


@pytest.mark.parametrize("known", [True, False])
def test_categories(known):
    data = DATA.assign(g=pd.Categorical(DATA["g"], ["unused", "c", "a", "b"]))
    frame = partitioned(data) if known else partitioned(DATA).astype({"g": "category"})
    assert_same(fit(frame), fit(frame.compute()))


def test_values_from_the_callers_scope():
    knots = [-0.5, 0.5]  # noqa: F841
    formula = "y ~ bs(x0, knots=knots) + x3"
    assert_same(prosgpv(formula, partitioned(DATA)), prosgpv(formula, DATA))


def test_scale_and_conditioning():
    data = draw(n=900)
    data = data.assign(
        x0=1.7e9 + data["x0"] / 100, x1=data["x1"] * 1e-12, x3=data["x2"] + 1e-5 * data["x3"]
    )
    assert_same(
        fit(partitioned(data), stage=1, null_bound=0), fit(data, stage=1, null_bound=0), 1e-7
    )


@pytest.mark.parametrize("terms", [".", ". - g"])
def test_the_same_columns_are_left_out(terms):
    data = DATA.assign(
        empty=np.nan, flat=np.resize([1, np.nan], 900), copy=DATA["x0"], index=range(900)
    )
    data = data.assign(day=pd.date_range("2020", periods=900))
    if terms == ".":
        data["who"] = [None, *(f"id{k}" for k in range(899))]
    with pytest.warns(ProSGPVWarning):
        got, want = fit(partitioned(data), terms=terms), fit(data, terms=terms)
    assert_same(got, want)
    assert sorted(got.summary().extra_txt.splitlines()) == sorted(
        want.summary().extra_txt.splitlines()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "negative values"),
        ({"criterion": "cv"}, "needs the rows"),
        ({"inference": "split"}, "needs the rows"),
        ({"weights": np.ones(900)}, "name of a column"),
        ({"terms": "I(x0 - x0.mean())"}, "differ between partitions"),
        ({"terms": "np.log(w)"}, "infinite"),
        ({"missing": "raise"}, "'x2' \\(10\\)"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(partitioned(DATA), **options)


def test_numbers_as_text():
    with pytest.raises(ValueError, match="'x0' holds numbers as text"):
        fit(partitioned(DATA.astype({"x0": str})))


def test_results_have_no_rows_but_save_and_plot():
    results = pickle.loads(pickle.dumps(fit(partitioned(DATA))))
    assert_same(results, fit(DATA))
    assert results.plot_path().lines
    with pytest.raises(TypeError, match="Only predict"):
        results.get_prediction(partitioned(DATA))
    for name in ("resid", "fittedvalues", "refit"):
        with pytest.raises(ValueError, match="needs the rows"):
            getattr(results, name)


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(("family", "visit"), [("gaussian", 1), ("binomial", 6)])
def test_a_worker_is_lost_midway(client, tmp_path, family, visit):
    def die_once(k):
        if k == 5 and not (tmp_path / "died").exists():
            (tmp_path / uuid.uuid4().hex).touch()
            if len(list(tmp_path.iterdir())) == visit:
                (tmp_path / "died").write_text(str(os.getpid()))
                os._exit(1)

    data = DATA if family == "gaussian" else with_factor(family, 900)
    before, terms = set(client.run(os.getpid).values()), ". + center(x0):x3"
    with dask.config.set(scheduler=client):
        got = fit(partitioned(data, edges=range(0, 901, 75), visit=die_once), family, terms)
    assert int((tmp_path / "died").read_text()) in before
    assert_same(got, fit(data, family, terms))


def test_compare_runs_on_a_cluster(client):
    def where(X, y):
        return 0.0, np.full(X.shape[1], float(os.getpid()))

    arguments = {"n": 60, "p": 5, "s": 0}, {"prosgpv": "prosgpv", "where": where}, 30
    with joblib.parallel_config("dask"):
        got = study.compare(*arguments, summarize=False, n_jobs=2, progress=False)
    want = study.compare(*arguments, summarize=False, progress=False)
    ours = got["method"] == "prosgpv"
    pd.testing.assert_frame_equal(got[ours].drop(columns="time"), want[ours].drop(columns="time"))
    assert set(got["mae"][~ours]) <= set(client.run(os.getpid).values())
