"""The exact lasso is glmnet's path run to convergence, and meets the optimality conditions."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from tall_inputs import problem

from prosgpv import ProSGPV
from prosgpv.design.inputs import ArrayInput
from prosgpv.families import FAMILIES
from prosgpv.families.parts import Solver
from prosgpv.options import Method, read_options
from prosgpv.selection.algorithm import prepare
from prosgpv.selection.lasso.exact import quadratic_lasso
from prosgpv.selection.lasso.exact.follow import follow_path
from prosgpv.selection.lasso.exact.search import exact_choice
from prosgpv.selection.lasso.glmnet_solver import default_settings, path_length
from prosgpv.selection.lasso.path import predictor, solve
from prosgpv.selection.lasso.tuning import choose

LASSOS = ["binomial", "poisson", "cox"]
N = 600


def sample_of(y, X, name, **options):
    method, roles = read_options({"family": name, **options})
    design = ArrayInput(y, X).read(roles, method)
    return prepare(design.problem(method), FAMILIES[name], method), FAMILIES[name]


def by_search(sample, family):
    return exact_choice(sample, family, Method(), whole=True).lasso


def by_following(sample, family):
    factors = 1.0 - np.isin(sample.usable, sample.kept)
    return follow_path(sample, family, sample.usable, default_settings(sample), factors)


def tight_glmnet(sample, family):
    return solve(sample, family, sample.usable, replace(default_settings(sample), threshold=1e-16))


def all_slopes(path, sample):
    slopes = np.zeros((len(path.lambdas), len(sample.sd)))
    slopes[:, path.columns] = path.coefs
    return slopes


def residuals(name, eta, y, w):
    """The log-likelihood's derivative by each linear predictor, the slow and obvious way."""
    if name != "cox":
        return w * (y - (special.expit(eta) if name == "binomial" else np.exp(eta)))
    time, events = y[:, 0], w * y[:, 1]
    risks = (time >= time[:, None]) * w * np.exp(eta)
    return events - events @ (risks / risks.sum(axis=1, keepdims=True))


def assert_optimal(path, sample, family, y, w):
    """Each score equals the penalty where the slope is not zero, and is under it elsewhere."""
    Z, penalized = sample.working.columns(sample.usable), ~np.isin(sample.usable, sample.kept)
    eta, slopes = predictor(path, sample.working), all_slopes(path, sample)[:, sample.usable]
    for k in range(0, len(path.lambdas), 4):
        residual = residuals(family.name, eta[:, k], y, w)
        score = residual @ Z
        penalty = path.lambdas[k] * w.sum() * np.sqrt(1 - 1 / len(w)) * penalized
        active, error = slopes[k] != 0, 1e-3 * np.sqrt(len(w))  # a thousandth of the score's SD
        assert abs(residual.sum()) < error
        assert_allclose(score[active], (penalty * np.sign(slopes[k]))[active], atol=error)
        assert (np.abs(score) < penalty + error).all()


@pytest.mark.parametrize("exact", [by_search, by_following])
@pytest.mark.parametrize("kind", ["sparse", "correlated", "steep", "skewed"])
@pytest.mark.parametrize("name", LASSOS)
@pytest.mark.sampled
def test_it_is_glmnets_path_at_a_tight_tolerance(name, kind, exact):
    sample, family = sample_of(*problem(kind, name, 1, N), name, keep=["x5"] * (kind == "sparse"))
    got, want = exact(sample, family), tight_glmnet(sample, family)
    if exact is by_search:  # beside a kept column, the choice settles where the path ends
        want = choose(want, sample, family, Method()).lasso
    assert_allclose(got.lambdas, want.lambdas, rtol=1e-5)
    assert_allclose(all_slopes(got, sample), all_slopes(want, sample), atol=1e-4)
    assert_allclose(got.intercepts, want.intercepts, atol=1e-4)
    assert_allclose(got.explained, want.explained, atol=1e-5)


@pytest.mark.parametrize("exact", [by_search, by_following])
@pytest.mark.parametrize("kind", ["masked", "rare", "separated", "duplicate"])
@pytest.mark.parametrize("name", LASSOS)
@pytest.mark.sampled
def test_it_is_optimal_on_hard_inputs_with_weights_and_an_offset(name, kind, exact):
    y, X = problem(kind, name, 0, N)
    w, offset = np.linspace(0.2, 1.8, N), np.resize([0.0, 0.5, -1.0], N)
    sample, family = sample_of(y, X, name, weights=w, offset=offset, keep=["x9"])
    path = exact(sample, family)
    assert path.complete
    assert_optimal(path, sample, family, y, w)


@pytest.mark.parametrize("name", LASSOS)
def test_it_is_optimal_with_more_columns_than_rows(name):
    y, X = problem("steep", name, 1, 40, 120)
    sample, family = sample_of(y, X, name)
    path = by_following(sample, family)
    assert path.complete and path.df[-1] > 15
    assert_optimal(path, sample, family, y, np.ones(40))


@pytest.mark.parametrize("name", LASSOS)
def test_our_rule_ends_a_path_where_glmnet_does(name):
    for kind in ("sparse", "none", "steep", "dense"):
        sample, family = sample_of(*problem(kind, name, 2, N), name)
        explained = solve(sample, family, sample.usable, default_settings(sample)).explained
        assert path_length(family.solver.glmnet_routine, np.r_[explained, np.nan]) == len(explained)


@pytest.mark.filterwarnings("ignore:Screening dropped")
@pytest.mark.parametrize(("n", "p"), [(150, 8), (60, 200), (2500, 8)])
@pytest.mark.parametrize("criterion", ["gic", 0.12])
def test_a_family_with_no_glmnet_routine_fits_at_any_size(monkeypatch, n, p, criterion):
    model = ProSGPV(*problem("steep", "binomial", 3, n, p), family="binomial", criterion=criterion)
    want = model.fit()
    monkeypatch.setattr(type(FAMILIES["binomial"]), "solver", Solver())
    got = model.fit()
    assert_array_equal(got.candidates, want.candidates)
    assert_allclose(got.lambda_, want.lambda_)
    assert_allclose(got.params, want.params, rtol=1e-6)


@pytest.mark.parametrize("sweeps", [1, 40, 10_000])
def test_columns_with_a_common_factor_are_solved_whatever_the_sweeps(sweeps, monkeypatch):
    monkeypatch.setattr(quadratic_lasso, "_SWEEPS", sweeps)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 50)) + rng.normal(size=(600, 1))
    gram, products = X.T @ X, X.T @ (X[:, 0] + rng.normal(size=600))
    R, penalties = np.linalg.cholesky(gram).T, np.geomspace(500, 0.1, 12)
    y = np.linalg.solve(R.T, products)
    found = quadratic_lasso._least_squares_lasso(R, y, np.ones(50), penalties, np.zeros(50))
    for slopes, penalty in zip(found, penalties, strict=True):
        score, active = products - gram @ slopes, slopes != 0
        assert_allclose(score[active], penalty * np.sign(slopes[active]), atol=2e-3)
        assert (np.abs(score[~active]) <= penalty + 2e-3).all()
