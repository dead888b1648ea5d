"""refine=True outside plain linear models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import draw, fit, with_factor
from scipy import sparse, stats

from prosgpv import ProSGPV, prosgpv

pytestmark = pytest.mark.filterwarnings("ignore:Screening dropped")


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("seed", range(4))
def test_no_single_move_pays(seed):
    data = draw("poisson", 200, 10, seed, slopes=(0.6, -0.4, 0.3, 0.2))
    y = data.pop("y")
    X = data + 0.8 * data.shift(1, axis=1).fillna(0)

    def cost(columns):
        exog = np.column_stack([np.ones(200), X[list(columns)]])
        deviance = sm.GLM(y, exog, sm.families.Poisson()).fit().deviance
        return deviance + len(columns) * stats.norm.isf(0.005) ** 2

    found = set(ProSGPV(y, X, family="poisson", refine=True).fit().selected)
    swaps = [found ^ {a, b} for a in found for b in set(X) - found]
    assert cost(found) < min(map(cost, [*swaps, *(found ^ {name} for name in X)]))


def test_pbc(outside_file):
    data = pd.read_csv(outside_file("pbc.csv"))
    data = data.assign(status=data["status"] == data["status"].max())
    default, refined = (prosgpv("Surv(time, status) ~ .", data, refine=r) for r in (False, True))
    assert refined.bic < default.bic


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize(
    "options",
    [
        {"weights": np.linspace(0.5, 1.5, 400), "offset": np.linspace(0, 0.3, 400)},
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) // 4}},
    ],
    ids=["weights", "robust", "cluster"],
)
def test_it_finds_what_a_large_lambda_left_out(family, options, form):
    values = draw(family, 400, 80, seed=1, slopes=(0.8, -0.6)).to_numpy()
    model = ProSGPV(values[:, 80:], form(values[:, :80]), family=family, **options)
    assert model.fit(criterion=10, keep="x9").selected == ["x9"]
    selected = model.fit(criterion=10, keep="x9", refine=True).selected
    assert selected[:3] == ["x1", "x2", "x9"]
    assert len(selected) <= 6  # of 77 noise columns


def test_clustered_errors_judge_the_moves():
    rng, groups = np.random.RandomState(3), np.arange(1000) // 25
    data = draw(n=1000).assign(**{f"c{j}": rng.standard_normal(40)[groups] for j in range(6)})
    data["y"] += rng.standard_normal(40)[groups]
    assert len(fit(data, refine=True).selected) > 2
    clustered = fit(data, refine=True, cov_type="cluster", cov_kwds={"groups": groups})
    assert clustered.selected == ["x0", "x1"]


@pytest.mark.parametrize("select", ["terms", "joint"])
def test_whole_terms_move(family, select):
    results = fit(with_factor(family, 500), family, criterion=10, refine=True, select=select)
    assert results.selected == ["x0", "g[T.b]", "g[T.c]"]
