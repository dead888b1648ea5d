"""The mixed models' arithmetic, against dense matrices and numerical integrals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from prosgpv.families import FAMILIES
from prosgpv.families.data import Outcome
from prosgpv.families.mixed.groups import Groups
from prosgpv.families.mixed.quadrature import Posterior
from prosgpv.families.mixed.reml import Likelihood
from prosgpv.families.mixed.whitening import Term, Whitening

RNG = np.random.RandomState(0)
INNER = RNG.randint(14, size=60)
Z = np.column_stack([np.ones(60), RNG.normal(3, 2, 60)]) * RNG.uniform(0.5, 2, (60, 1))
TERMS = [Term(Groups(INNER), Z), Term(Groups(INNER // 3), Z[:, :1])]
X, Y = np.column_stack([Z, RNG.normal(size=60)]), RNG.normal(size=60)


def dense(factors):
    parts = (
        (term.groups.codes[:, None] == term.groups.codes) * (term.Z @ L @ L.T @ term.Z.T)
        for term, L in zip(TERMS, factors, strict=True)
    )
    return np.eye(60) + sum(parts)


@pytest.mark.parametrize("slope", [0.0, 0.7, 300.0])
def test_whitened_rows_are_independent(slope):
    factors = [np.array([[1.2, 0], [-0.4, slope]]), np.array([[0.9]])]
    whitening, V = Whitening(TERMS, factors), dense(factors)
    T = whitening.apply(np.eye(60))
    assert_allclose(T @ V @ T.T, np.eye(60), atol=1e-7)
    assert_allclose(whitening.solve(V), np.eye(60), atol=1e-7)
    assert whitening.log_det == pytest.approx(np.linalg.slogdet(V)[1], abs=1e-6)


def test_the_reduced_likelihood_is_the_rows():
    likelihood, theta = Likelihood(TERMS, X, Y), np.array([0.5, -0.3, 0.8, 1.1])
    inverse = np.linalg.inv(V := dense(likelihood.factors(theta)))
    information = X.T @ inverse @ X
    params = np.linalg.solve(information, X.T @ inverse @ Y)
    rss = (Y - X @ params) @ inverse @ (Y - X @ params)
    logs = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    want = logs + 57 * (1 + np.log(2 * np.pi * rss / 57))
    assert likelihood.deviance(theta) == pytest.approx(want, abs=1e-8)
    assert_allclose(likelihood.estimates(theta)[0], params, atol=1e-9)


def posterior(name, params):
    y = 1.0 * (Y > 0.5) if name == "binomial" else np.round(np.exp(Y))
    outcome = Outcome(y, 60, random_groups=INNER[:, None])
    return Posterior(FAMILIES[name], X / 4 @ params[:-1], params[-1], outcome), outcome


def gradient(name, params):
    by_eta, by_sd = posterior(name, params)[0].score()
    return np.append(by_eta @ X / 4, by_sd)


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_the_quadrature_is_the_integral(name):
    params, family, total = np.array([-1, 0.4, 1, 0.7]), FAMILIES[name], 0
    found, outcome = posterior(name, params)
    for group in np.unique(INNER):
        eta, y = found.eta[group == INNER], outcome.y[group == INNER]

        def density(u, eta=eta, y=y):
            return np.exp(family.kernel(eta + 0.7 * u, y).sum()) * stats.norm.pdf(u)

        total += np.log(integrate.quad(density, -9, 9, epsabs=0)[0])
    assert found.deviance == pytest.approx(2 * (family.saturated_kernel(outcome) - total), abs=1e-6)
    rows = [gradient(name, params - h) - gradient(name, params + h) for h in 1e-5 * np.eye(4)]
    assert_allclose(found.information(X / 4), np.array(rows) / 2e-5, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["binomial", "poisson"])
@pytest.mark.parametrize("sd", [0.0, 0.7, 6.0])
def test_the_score_allows_for_the_moving_nodes(name, sd):
    params = np.array([-3, 0.4, 1, sd])
    falls = [
        posterior(name, params - h)[0].deviance - posterior(name, params + h)[0].deviance
        for h in 1e-5 * np.eye(4)
    ]
    assert_allclose(gradient(name, params), np.array(falls) / 4e-5, atol=1e-6)
