import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import draw, fit
from numpy.testing import assert_allclose

from prosgpv import ProSGPVWarning, Stability
from prosgpv.families import FAMILIES
from prosgpv.families.data import Outcome
from prosgpv.sample import resampling
from prosgpv.variance.clustered import Clustered


@pytest.mark.parametrize("method", ["subsample", "bootstrap"])
def test_stability(family, method, capsys):
    stability = fit(draw(family), family).stability(20, method=method)
    assert "20/20" in capsys.readouterr().err
    assert list(stability.columns[:2]) == [1, 1]
    assert stability.columns[2:].max() < 0.5
    assert stability.models["model"][0] == ("x0", "x1")
    assert_allclose(stability.models["frequency"].sum(), 1)
    assert_allclose(
        stability.models["size"] @ stability.models["frequency"], stability.columns.sum()
    )
    assert stability.plot().patches[0].get_width() == 1
    assert "1.000 * x0" in repr(stability)


def test_workers_do_not_change_stability():
    results = fit(draw(slopes=(1, 0.18, 0.15)))
    one, two = (results.stability(30, n_jobs=k, progress=False) for k in (1, 2))
    pd.testing.assert_frame_equal(one.models, two.models)
    assert len(one.models) > 1
    assert not one.columns.equals(results.stability(30, random_state=1, progress=False).columns)


@pytest.mark.filterwarnings("ignore:Separation")
def test_failed_resamples_are_counted():
    data = draw("binomial", 40).assign(y=np.eye(40)[0])
    with pytest.warns(ProSGPVWarning, match="could not be fitted.*only one class"):
        stability = fit(data, "binomial").stability(20, progress=False)
    assert stability.n_resamples + stability.n_failed == 20


def test_resamples_keep_clusters_whole():
    groups, rng = np.arange(200) % 40, np.random.default_rng(0)
    outcome = Outcome(np.zeros(200), 200, groups=groups)
    rows = resampling.subsample(outcome, FAMILIES["gaussian"], Clustered(), 0.632, rng)
    assert set(np.bincount(groups[rows])) == {0, 5}
    assert len(rows) in (125, 130)
    rows, labels = resampling.bootstrap(outcome, Clustered(), rng)
    assert list(np.bincount(labels)) == [5] * 40
    assert len(set(zip(labels, groups[rows], strict=True))) == 40


def test_split_selects_and_estimates_on_separate_rows():
    data = draw(slopes=(1, 0.3))
    results = fit(data, inference="split", random_state=2)
    held_out = results.resid.index
    assert len(held_out) == results.nobs == 150
    pd.testing.assert_frame_equal(results.screening, fit(data.drop(held_out)).screening)
    want = smf.ols("y ~ " + " + ".join(results.selected), data.loc[held_out]).fit()
    assert_allclose(results.conf_int(), want.conf_int())
    assert "remain valid after selection" in results.summary().extra_txt


def test_split_keeps_clusters_whole():
    groups = np.arange(300) % 50
    results = fit(draw(), inference="split", cov_type="cluster", cov_kwds={"groups": groups})
    assert set(np.bincount(groups[results.resid.index])) == {0, 6}


@pytest.mark.exhaustive
def test_split_intervals_cover_weak_effects_and_naive_ones_do_not():
    # With independent columns, each selected column's target is its true slope.
    truth = pd.Series([0.1] * 5 + [0.0] * 15, [f"x{j}" for j in range(20)])
    covered = {"naive": [], "split": []}
    for seed in range(300):
        data = draw(n=200, p=20, seed=seed, slopes=truth[:5])
        for inference, found in covered.items():
            ends = fit(data, inference=inference, stage=1, null_bound=0).conf_int().iloc[1:]
            found.extend(truth[ends.index].between(ends[0], ends[1]))
    assert abs(np.mean(covered["split"]) - 0.95) < 3 * np.sqrt(0.0475 / len(covered["split"]))
    assert np.mean(covered["naive"]) < 0.8


def test_stability_shows_the_selected_columns_and_not_the_kept_ones():
    data = draw().assign(site=np.arange(300) % 30)
    found = fit(data, terms="C(site) + x0 + x1", keep="C(site)").stability(4, progress=False)
    assert str(found).splitlines()[1:3] == ["  1.000 * x0", "  1.000 * x1"]
    assert "Kept in every model: 'C(site)[T.1]'" in str(found)

    frequency = pd.Series(np.linspace(1, 0, 50)).add_prefix("v")
    rare = Stability(frequency, found.models, ["v48", "v49"], 4, 0)
    assert "0.020 * v48\n  0.000 * v49\n  ... and 30 more" in str(rare)
    ticks = rare.plot(max_rows=3).get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["v0", "v48", "v49"]
