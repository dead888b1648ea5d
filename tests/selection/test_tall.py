"""The shortcut for tall likelihood models gives the answer of glmnet's whole path."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tall_inputs import KINDS, problem

from prosgpv import ProSGPV, load
from prosgpv.selection.lasso import tall

pytestmark = pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
FAMILIES = ["binomial", "poisson", "negative_binomial", "cox"]


def both(monkeypatch, model, **options):
    got = model.fit(**options)
    with monkeypatch.context() as patch:
        patch.setattr(tall, "shortcut", lambda *_: None)
        return got, model.fit(**options)


def assert_same_choice(got, want):
    assert (got.candidates, got.selected) == (want.candidates, want.selected)
    assert_allclose(got.lambda_, want.lambda_, rtol=1e-4)
    if want.converged:
        assert_allclose(got.params, want.params, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_same_answer(monkeypatch, family, kind, seed):
    assert_same_choice(*both(monkeypatch, ProSGPV(*problem(kind, family, seed), family=family)))


@pytest.mark.parametrize(
    ("kind", "family", "seed"), [("rare", "binomial", 20), ("masked", "cox", 13)]
)
def test_a_minimum_beside_the_likely_points(monkeypatch, kind, family, seed):
    model = ProSGPV(*problem(kind, family, seed, 10_000, 20), family=family)
    assert_same_choice(*both(monkeypatch, model))


@pytest.mark.parametrize(
    ("kind", "family", "seed"),
    [
        ("rare", "negative_binomial", 3),  # two columns enter a step after the approximation's
        ("rare", "binomial", 99),  # the minimum lies in a gap between the likely points
        ("correlated", "binomial", 101),  # the order of entry decides a slope near zero
        ("correlated", "binomial", 105),
        ("steep", "cox", 73),  # one sweep fewer stops the path
    ],
)
def test_close_calls(monkeypatch, kind, family, seed):
    assert_same_choice(*both(monkeypatch, ProSGPV(*problem(kind, family, seed), family=family)))


@pytest.mark.parametrize("family", FAMILIES)
def test_clear_cases_need_no_path_on_the_rows(monkeypatch, family):
    paths, solve = [], tall.solve
    monkeypatch.setattr(tall, "solve", lambda *given: paths.append(1) or solve(*given))
    for seed in range(8):
        kind = ("sparse", "dense", "rare", "steep")[seed // 2]
        assert ProSGPV(*problem(kind, family, seed), family=family).fit()._record.path.partial
    assert len(paths) <= 3


@pytest.mark.parametrize(
    "options",
    [
        {"keep": ["x2", "x9"]},
        {"weights": np.linspace(0.1, 3, 8000), "offset": np.linspace(2, 3, 8000)},
        *({"criterion": name} for name in ("aic", "bic", "ebic", "fan_tang")),
        {"refine": True, "cov_type": "HC0"},
    ],
    ids=lambda options: str(options)[:22],
)
@pytest.mark.parametrize("family", FAMILIES)
def test_options(monkeypatch, family, options):
    model = ProSGPV(*problem("correlated", family, 0), family=family)
    assert_same_choice(*both(monkeypatch, model, **options))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_path_is_completed_on_request(monkeypatch, tmp_path, family):
    got, want = both(monkeypatch, ProSGPV(*problem("sparse", family, 1), family=family))
    assert got._record.path.partial
    got.save(tmp_path / "fit", remove_data=True)
    for results in (got, load(tmp_path / "fit")):
        assert_allclose(results.path, want.path, rtol=1e-4)
        assert len(results.plot_criterion().lines[0].get_xdata()) == len(want.path)
        assert results.plot_path("lasso").lines


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_a_close_call_goes_back_to_glmnet(monkeypatch, family, seed):
    monkeypatch.setattr(tall, "is_certain", lambda *_: False)
    assert_same_choice(*both(monkeypatch, ProSGPV(*problem("sparse", family, seed), family=family)))


def test_strata_entry_times_and_columns_far_from_zero(monkeypatch):
    y, X = problem("sparse", "cox", 1)
    data = (
        pd.DataFrame(X + 1e9 * np.eye(1, 12)).add_prefix("x").assign(time=y[:, 0] + 1, dead=y[:, 1])
    )
    data = data.assign(start=data["time"] * np.resize([0, 0.9], 8000), g=np.arange(8000) % 7)
    data.loc[:9, "x5"] = np.nan
    data = pd.concat([data, data[:10].fillna(0)], ignore_index=True)
    got, want = both(
        monkeypatch, ProSGPV.from_formula("Surv(start, time, dead) ~ . + strata(g)", data)
    )
    assert got._record.path.partial
    assert_same_choice(got, want)
