"""Awkward studies against slow and obvious code. PROSGPV_STUDIES sets how many of each family."""

import os
from functools import partial

import numpy as np
import pytest
import slow
from awkward import awkward_study
from helpers import FAMILIES
from scipy import optimize

STUDIES = [(f, seed) for seed in range(int(os.environ.get("PROSGPV_STUDIES", 8))) for f in FAMILIES]
# Studies that are hard for the lasso's start or for Newton's steps.
HARD = [
    ("negative_binomial", 58),
    ("poisson", 9),
    *(("cox", seed) for seed in (218, 303, 354, 375)),
]
STUDIES = [
    pytest.param(study, marks=() if study[1] < 2 or study in HARD else pytest.mark.exhaustive)
    for study in dict.fromkeys(STUDIES + HARD)
]
assert_allclose = partial(np.testing.assert_allclose, equal_nan=False)


@pytest.fixture(scope="module", params=STUDIES, ids="{0[0]}-{0[1]}".format)
def case(request):
    study = awkward_study(*request.param)
    return study, study.fit()


def centred(study, results):
    """The selected columns about their medians, and the coefficients that go with them."""
    X, params = slow.columns(study, results.params.index), results.params.to_numpy().copy()
    centre = np.median(X, axis=0) * (results.params.index != "Intercept")
    if "Intercept" in results.params:
        params[0] += centre @ params
    return X - centre, params


def test_every_answer_is_a_number(case):
    study, results = case
    ends = results.conf_int()
    assert np.isfinite([results.params, results.bse, ends[0], ends[1]]).all()
    assert ((ends[0] < results.params) & (results.params < ends[1])).all()
    assert results.pvalues.between(0, 1).all()
    assert np.isfinite(results.predict(study.data, which="linear")).all()
    assert np.isfinite(results.screening[["estimate", "std_err"]]).all(axis=None) or (
        "untestable" in set(results.cautions["code"])
    )


def test_the_estimate_maximizes_its_objective(case):
    study, results = case
    X, params = centred(study, results)
    theta = getattr(results, "theta", None)
    if study.family == "ordinal":
        return check_ordinal(study, results)
    if not len(params):
        assert results.llf == pytest.approx(slow.objective(study, X, params))
        return
    scale = np.array([np.median(np.abs(column[column != 0])) for column in X.T])

    def loss(scaled):
        return np.nan_to_num(
            -slow.objective(study, X, scaled / scale, theta), nan=1e30, posinf=1e30
        )

    # Only Firth's objective can have a second maximum.
    starts = [params * scale, *[0 * params] * (study.family == "binomial")]
    with np.errstate(all="ignore"):
        best = min(optimize.minimize(loss, x, options={"maxiter": 60}).fun for x in starts)
    assert loss(params * scale) <= min(best + 1e-4 + 1e-9 * abs(best), 1e29)
    if study.family in ("poisson", "negative_binomial", "cox", "fine_gray"):
        assert results.llf == pytest.approx(-loss(params * scale), rel=1e-6, abs=1e-6)


def check_ordinal(study, results):
    X, params = slow.columns(study, results.params.index), results.params.to_numpy()
    centre, count = np.median(X, axis=0), len(params)
    scale = np.array([np.median(np.abs(column[column != 0])) for column in (X - centre).T])

    def loss(point):
        value = slow.objective(study, X - centre, point[:count] / scale, point[count:])
        return np.nan_to_num(-value, nan=1e30, posinf=1e30)

    start = np.r_[params * scale, results.thresholds - centre @ params]
    with np.errstate(all="ignore"):
        assert loss(start) <= optimize.minimize(loss, start, options={"maxiter": 60}).fun + 1e-4
    assert results.llf == pytest.approx(-loss(start), rel=1e-6)


def test_sums_equal_a_loop_over_the_rows_or_risk_sets(case):
    study, results = case
    X, params = centred(study, results)
    if study.family != "cox":
        eta, got = X @ params + study.column("offset", 0.0), results.predict(which="linear")
        level = 0 if "Intercept" in results.params else np.median(got - eta)
        assert_allclose(got, eta + level, rtol=1e-6, atol=1e-6)
        return
    information, residuals = slow.cox_sums(study, X, params)
    assert_allclose(results.resid, residuals, rtol=1e-6, atol=1e-6)
    if results.converged and results.cov_type == "nonrobust":
        size = np.sqrt(np.diag(information))
        inverse = np.linalg.inv(information / np.outer(size, size))
        assert_allclose(results.bse, np.sqrt(np.diag(inverse)) / size, rtol=1e-4)
    chi2 = results.ph_test()["chi2"]  # NaN where a term's effects at different times are aliased
    assert (chi2.dropna() >= 0).all()


def test_predicting_the_training_rows_gives_the_fitted_values(case):
    study, results = case
    assert_allclose(results.predict(study.data), results.fittedvalues, rtol=1e-8, atol=1e-9)


def test_each_row_of_the_table_is_a_difference_of_two_predictions(case):
    study, results = case
    table, data = results.table(), study.data.astype({"g": str})
    table = table[table["estimate"].notna()]  # an aliased level has none
    assert len(table) >= len(results.selected)
    # Where x is 0 and the other factors are at their references, no interaction adds anything.
    base = data.head(1).assign(x=0.0, h="f", **({"period": "early"} if "period" in data else {}))

    def linear(**values):
        return results.predict(base.assign(**values), which="linear").iloc[0]

    for row in table.itertuples():
        if row.term in ("x", "z", "u"):
            value, step = base[row.term].iloc[0], data[row.term].std()
            difference = (linear(**{row.term: value + step}) - linear()) / step
        elif row.term in data:
            first = table[(table["term"] == row.term) & table["reference"]]["level"].iloc[0]
            difference = linear(**{row.term: row.level}) - linear(**{row.term: first})
        else:  # x by a factor: the change in x's slope at that level
            factor = row.term.split()[-1]
            at_level = linear(x=1.0, **{factor: row.level}) - linear(**{factor: row.level})
            difference = at_level - (linear(x=1.0) - linear())
        with np.errstate(over="ignore"):
            want = difference if study.family == "gaussian" else np.exp(difference)
        assert row.estimate == pytest.approx(want, rel=1e-5, abs=1e-8), row


@pytest.mark.sampled
@pytest.mark.parametrize("container", ["shuffled", "polars", "arrow", "dask"])
def test_every_container_gives_the_answer_of_the_plain_frame(case, container):
    study, want = case
    data = study.data.astype({"g": str}).sample(frac=1, random_state=0).reset_index(drop=True)
    labels = ["g", "h", "city"]
    if container == "polars":
        import polars as pl

        data = pl.from_pandas(data).with_columns(pl.col(labels).cast(pl.Categorical))
    elif container == "arrow":
        import pyarrow as pa

        found = {name: pa.array(data[name].tolist()) for name in data}
        data = pa.table(found | {name: found[name].dictionary_encode() for name in labels})
    elif container == "dask":
        import dask.dataframe as dd

        data = dd.from_pandas(data, 2)
        joint = study.options["select"] == "joint" and study.family != "gaussian"
        if joint or study.family in ("cox", "fine_gray", "ordinal"):
            with pytest.raises((ValueError, TypeError), match="Dask"):
                study.fit(data)
            return
    got = study.fit(data)
    assert got.selected == want.selected
    if want.converged:
        assert_allclose(got.params / want.bse, want.params / want.bse, rtol=1e-5, atol=1e-3)
        assert_allclose(got.bse, want.bse, rtol=1e-3)
