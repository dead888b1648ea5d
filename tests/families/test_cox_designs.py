"""Strata, entry times and subjects. Their agreement with R is in test_r_designs.py."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, draw, fit, holed_copies
from numpy.testing import assert_allclose

from prosgpv import ProSGPVWarning, prosgpv
from prosgpv.families import FAMILIES
from prosgpv.sample import resampling
from prosgpv.variance import MODEL_BASED

FORMULA = "Surv(start, time, status) ~ . + strata(g)"


def cohort(n=300, p=6, seed=0):
    data = draw("cox", n, p, seed, slopes=(1, -0.8, 0.2))
    return data.assign(start=0.0, id=np.arange(n), g=np.resize(list("abc"), n))


def cut(data, seed=0):
    """Cut about half of the rows in two, and shuffle."""
    rng = np.random.RandomState(seed)
    which = rng.uniform(size=len(data)) < 0.5
    middle = data["start"] + (data["time"] - data["start"]) * rng.uniform(0.1, 0.9, len(data))
    early = data.assign(time=middle, status=0)[which]
    late = data.assign(start=middle.where(which, data["start"]))
    return pd.concat([early, late], ignore_index=True).sample(frac=1, random_state=seed)


@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.parametrize(("n", "p"), [(300, 6), (80, 100)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"criterion": "cv"},
        {"criterion": "bic"},
        {"screen": "sis"},
        {"refine": True},
        {"cov_type": "HC0"},
        {"inference": "split"},
    ],
    ids=str,
)
def test_cutting_follow_up_changes_nothing(n, p, options):
    data = cohort(n, p)
    got = prosgpv(FORMULA, cut(cut(data), 1), subject="id", **options)
    assert_same(got, prosgpv(FORMULA, data, subject="id", **options), 1e-6)
    if "inference" not in options and options.get("criterion") != "cv":
        assert_same(got, fit(data, "cox", ". - start - id + strata(g)", **options), 1e-6)


def test_cutting_a_time_varying_covariate_further():
    data = cut(cohort())
    data["x3"] = np.random.RandomState(0).standard_normal(len(data))
    got, want = (prosgpv(FORMULA, d, subject="id") for d in (cut(data, 1), data))
    assert_same(got, want, 1e-6)
    assert_allclose(got.ph_test(), want.ph_test(), rtol=1e-6)
    assert got.stability(5, progress=False).columns.equals(
        want.stability(5, progress=False).columns
    )


def test_folds_and_resamples_keep_a_subject_whole():
    rows = prosgpv(FORMULA, cut(cohort()), subject="id")._data.problem_with_rows("")[1]
    outcome, rng = rows.outcome, np.random.default_rng(0)
    folds = pd.Series(resampling.folds(outcome, FAMILIES["cox"], MODEL_BASED, 10, rng))
    assert (folds.groupby(outcome.subject).nunique() == 1).all()
    for share in (None, 0.6):
        drawn = resampling.draw(rows, FAMILIES["cox"], MODEL_BASED, share, rng).outcome
        assert_allclose(pd.Series(drawn.share).groupby(drawn.subject).sum(), 1)


def test_a_stratum_with_no_event():
    data = cohort().drop(columns="id")
    data.loc[:19, ["g", "status"]] = "quiet", 0
    got, want = prosgpv(FORMULA, data), prosgpv(FORMULA, data[20:])
    assert_allclose(got.params, want.params)
    assert_allclose(got.bse, want.bse)
    assert_allclose(got.predict_survival(data[:2], [0.02], which="lower"), 1)


def test_a_column_that_the_strata_explain():
    data = cohort().assign(id=lambda d: d["g"] == "a")
    with pytest.warns(ProSGPVWarning, match="of the strata.*'id'"):
        prosgpv(FORMULA, data)


def test_errors():
    data = cohort()
    with pytest.raises(ValueError, match="start is not before its stop in 300"):
        prosgpv(FORMULA, data.assign(start=data["time"]))
    with pytest.raises(ValueError, match="subject 'id' = 7 has rows that overlap"):
        prosgpv(FORMULA, pd.concat([data, data[7:8]]), subject="id")
    with pytest.raises(ValueError, match="no baseline hazard for that stratum.*'z'"):
        prosgpv(FORMULA, data, subject="id").predict_survival(data.assign(g="z"))


def test_imputed_copies_and_saving():
    copies = holed_copies(cut(cohort()), ["x3"])
    results = prosgpv(FORMULA, copies, subject="id", keep="x2")
    single = prosgpv(FORMULA, copies[0], subject="id", keep="x2")
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.nobs == 300
    for which in ("mean", "lower", "upper"):
        got, want = (
            r.predict_survival(copies[0][:4], [0.3], which=which) for r in (loaded, single)
        )
        assert_allclose(got, want, rtol=1e-6)


def test_predictors_that_differ_by_rounding_are_tied_in_the_concordance():
    data = draw("cox").round({"x0": 0})
    noisy = data.assign(x0=data["x0"] * (1 + 2e-16 * (data.index % 3)))
    got, want = (fit(table, "cox", "x0").concordance for table in (noisy, data))
    assert got == pytest.approx(want, abs=1e-12)
