import logging
import os
import pickle
import uuid
from decimal import Decimal
from functools import partial

import dask
import helpers
import joblib
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from distributed import Client, LocalCluster
from helpers import Reads, assert_same, assert_same_summary, draw, fit, with_factor
from numpy.testing import assert_allclose

from prosgpv import ProSGPVWarning, prosgpv, study
from prosgpv.design.dask import partition_reader

DATA = with_factor(n=900).sort_values("g", ascending=False).reset_index(drop=True)
DATA = DATA.assign(w=np.linspace(0, 2, 900), k=np.arange(900) // 300)
DATA.loc[100:109, "x2"] = DATA.loc[[5, 700], "y"] = np.nan
DATA.loc[[400], "g"] = None
EDGES = [0, 0, 3, 100, 110, 110, 500, 900]  # empty, tiny and wholly incomplete partitions


partitioned = partial(helpers.partitioned, edges=EDGES)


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
@pytest.mark.sampled
def test_same_as_in_memory(terms, options, passes):
    reads = Reads()
    got = fit(partitioned(DATA, visit=reads.append), terms=terms, **options)
    want = fit(DATA, terms=terms, **options)
    assert reads.count(5) == passes
    assert_same(got, want)
    assert_same_summary(got, want)
    assert_allclose(got.predict(partitioned(DATA)).compute(), want.predict(DATA))


@pytest.mark.parametrize("known", [True, False])
def test_categories(known):
    data = DATA.assign(g=pd.Categorical(DATA["g"], ["unused", "c", "a", "b"]))
    frame = partitioned(data) if known else partitioned(DATA).astype({"g": "category"})
    assert_same(fit(frame), fit(data if known else DATA))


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
    assert sorted(map(tuple, got.cautions.values)) == sorted(map(tuple, want.cautions.values))
    assert_same_summary(got, want)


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
        with pytest.raises(ValueError, match="needs the individual rows"):
            getattr(results, name)


# The first partition has only whole days, which print without a time of day.
HOURS = np.r_[np.arange(300) % 15 * 24, np.arange(300) % 30 * 12]
TIMES = pd.Series(pd.Timestamp("2020") + pd.to_timedelta(HOURS, "h"))
CLUSTERS = {
    "times": TIMES,
    "zoned times": TIMES.dt.tz_localize("Asia/Tokyo"),
    "times as objects": TIMES.astype(object),
    "times as categories": TIMES.astype("category"),
    "Arrow times": TIMES.astype("timestamp[us][pyarrow]"),
    "nanoseconds": pd.Timestamp("2020") + pd.to_timedelta(HOURS, "ns"),
    "dates": TIMES.dt.date,
    "durations": pd.to_timedelta(HOURS, "h"),
    "periods": TIMES.dt.to_period("h"),
    "intervals": pd.cut(HOURS, 20),
    "long integers": 2**60 + HOURS,
    "long integers as objects": (2**60 + HOURS).astype(object),
    "long integers as categories": pd.Categorical(2**60 + HOURS),
    "decimals": [Decimal(int(hours)) / 10 for hours in HOURS],
    "signed zeros": np.where(np.arange(600) < 300, 1, -1) * (HOURS - 48.0),
    "numbers among text": pd.Series([*HOURS[:-1].tolist(), "other"]),
    "tuples": pd.Series([(hours // 48, hours % 48) for hours in HOURS.tolist()]),
}


@pytest.mark.parametrize("kind", CLUSTERS)
@pytest.mark.filterwarnings("ignore:'k' holds numbers and also 'other'")
def test_clusters_of_any_type(kind):
    data = draw(n=600).assign(k=CLUSTERS[kind])
    groups = {"groups": pd.factorize(data["k"])[0]}
    want = smf.ols("y ~ x0 + x1", data).fit(cov_type="cluster", cov_kwds=groups)
    with dask.config.set({"dataframe.convert-string": False}):
        for form in (data, partitioned(data, edges=[0, 300, 600])):
            got = fit(form, cov_type="cluster", cov_kwds={"groups": "k"})
            assert_allclose(got.bse, want.bse)


CONTRASTS = ["relevel(g, 'b')", "C(g, Sum)", "C(g, Poly())", "C(g, Helmert):x2", "C(g, own)"]


def check_contrast(term):
    own = patsy.ContrastMatrix([[1, 0], [1, 1], [0, 3]], ["[u]", "[v]"])  # noqa: F841
    data, formula = with_factor("poisson", 900), f"y ~ x0 + {term}"
    got = prosgpv(formula, partitioned(data), family="poisson", keep=term)
    want = smf.poisson(formula.replace("relevel(g, 'b')", "C(g, Treatment('b'))"), data).fit(disp=0)
    assert_allclose(got.params.sort_values(), want.params.sort_values(), rtol=1e-6)
    assert_allclose(got.predict(partitioned(data)).compute(), want.predict(), rtol=1e-6)


@pytest.mark.parametrize("term", CONTRASTS)
def test_contrasts(term):
    check_contrast(term)


def test_the_scheduler_of_these_tests_serializes():
    with pytest.raises(NotImplementedError, match="pickling"):
        dask.delayed(patsy.Treatment)("b").compute()


@pytest.mark.parametrize(
    ("width", "message"), [(2500, "50 rows for 2,499 columns"), (23_000, "design is too large")]
)
def test_a_wide_frame_is_refused_before_its_cross_products(monkeypatch, width, message):
    monkeypatch.delattr(partition_reader, "reduce_partition")
    data = pd.DataFrame(np.random.RandomState(0).standard_normal((50, width))).add_prefix("x")
    with pytest.raises(ValueError, match=message):
        prosgpv("x0 ~ .", partitioned(data, edges=[0, 50]), progress=False)


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("family", "visit"),
    [("gaussian", 1), pytest.param("binomial", 6, marks=pytest.mark.exhaustive)],
)
@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
def test_contrasts_on_a_cluster(client):
    with dask.config.set(scheduler=client):
        check_contrast("relevel(g, 'b')")
        check_contrast("C(g, own)")


@pytest.mark.exhaustive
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
