"""Likelihood models and robust errors on Dask give the answers that they give in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dask.delayed import Delayed
from helpers import Reads, assert_same, assert_same_summary, draw, fit, partitioned, with_factor
from numpy.testing import assert_allclose
from tall_inputs import problem

from prosgpv import ProSGPVWarning, prosgpv

FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial"]
EDGES = [0, 0, 3, 100, 110, 110, 500, 1200]


def sorted_by_outcome(family, n=1200, seed=0):
    data = with_factor(family, n, seed).assign(w=np.linspace(0.9, 1.1, n), c=np.arange(n) % 50)
    data = data.sort_values("y", ignore_index=True)
    data.loc[100:109, "x2"] = np.nan
    return data


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "offset": "x5", "keep": "x4", "cov_type": "HC3"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "c"}},
        {"refine": True, "select": "terms"},
        {"screen": "sis"},
        {"criterion": 0.02, "terms": "center(x0) + standardize(x2) + g"},
    ],
    ids=lambda options: str(options)[:22],
)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.sampled
def test_same_as_in_memory(family, options):
    data = sorted_by_outcome(family)
    data["x5"] /= 50
    got, want = fit(partitioned(data, EDGES), family, **options), fit(data, family, **options)
    assert_same(got, want, 1e-6)
    assert_same_summary(got, want)
    assert_allclose(got.table()["n"], want.table()["n"])


@pytest.mark.parametrize(
    ("family", "offset", "most"),
    [("binomial", None, 14), ("poisson", None, 12), ("poisson", "w", 12), (FAMILIES[3], None, 19)],
)
def test_few_passes_and_no_rows_on_the_client(monkeypatch, family, offset, most):
    data, reads, sizes, compute = sorted_by_outcome(family, 40_000, 2), Reads(), [], Delayed.compute

    def watched(self):
        sizes.append(len(pickle.dumps(found := compute(self))))
        return found

    monkeypatch.setattr(Delayed, "compute", watched)
    frame = partitioned(data, [0, 15_000, 40_000], reads.append)
    terms = "center(x0) + standardize(x2) + x3 + g"
    got = fit(frame, family, terms, offset=offset)
    assert_same(got, fit(data, family, terms, offset=offset), 1e-6)
    assert 0 < reads.count(1) <= most
    assert max(sizes) < 20_000  # bytes


@pytest.mark.filterwarnings("ignore:The rows of cbind are overdispersed")  # their trials agree
def test_labels_trials_and_exposures():
    data = draw("binomial", 1200).sort_values("y").assign(t=np.resize([2, 3], 1200))
    for formula, options in (
        ("np.where(y, 'case', 'control') ~ x0 + x1 + x2", {"family": "binomial"}),
        ("cbind(y * t, 3 - y * t) ~ x0 + x1", {}),
        ("y ~ .", {"family": "poisson", "exposure": "t"}),
    ):
        got = prosgpv(formula, partitioned(data, EDGES), **options)
        assert_same_summary(got, prosgpv(formula, data, **options))


def test_separation_and_the_whole_path():
    data = draw("binomial", 1200).assign(rare=lambda d: d["y"] * (d.index < 40))
    with pytest.warns(ProSGPVWarning, match="Separation.*'rare'"):
        got, want = fit(partitioned(data, EDGES), "binomial"), fit(data, "binomial")
    assert_same(got, want, 1e-5)
    data = draw("poisson", 1200)
    got, want = fit(partitioned(data, EDGES), "poisson"), fit(data, "poisson")
    assert_allclose(got.path, want.path, rtol=1e-4)


def test_firths_refit_settles_when_only_the_prior_holds_a_slope():
    y, X = problem("separated", "binomial", 0, 2000)
    data, reads = pd.DataFrame(X).add_prefix("x").assign(y=y), Reads()
    with pytest.warns(ProSGPVWarning, match="Separation.*'x7'"):
        got = prosgpv("y ~ .", partitioned(data, [0, 700, 2000], reads.append), family="binomial")
        want = prosgpv("y ~ .", data, family="binomial")
    assert got.converged
    assert_same_summary(got, want)
    assert 0 < reads.count(1) <= 100


@pytest.mark.filterwarnings("ignore::prosgpv.ProSGPVWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["faint", "masked", "rare", "skewed", "duplicate"])
@pytest.mark.parametrize("family", FAMILIES[1:])
@pytest.mark.sampled
def test_glmnets_own_choice(family, kind, seed):
    y, X = problem(kind, family, seed, 1500, 10)
    data = pd.DataFrame(X).add_prefix("x").assign(y=y)
    got, want = (prosgpv("y ~ .", d, family=family) for d in (partitioned(data, [0, 1500]), data))
    assert_same(got, want, 1e-6)
    assert_allclose(got.lambda_, want.lambda_)


def test_a_slope_within_glmnets_tolerance_of_zero():
    # At one lambda the exact slope is 8e-7 and glmnet's is 0, which moves the criterion's minimum.
    data = sorted_by_outcome("negative_binomial")
    got, want = (fit(d, "negative_binomial") for d in (partitioned(data, EDGES), data))
    assert_same(got, want, 1e-6)
    assert_allclose(got.lambda_, want.lambda_)
