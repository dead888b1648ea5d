"""Inputs on which a shortcut to the lasso's minimum could go wrong."""

import numpy as np
import pandas as pd
from scipy import special

KINDS = ["sparse", "correlated", "dense", "faint", "none", "masked", "steep", "rare", "skewed"]
KINDS += ["separated", "duplicate"]


def problem(kind, family, seed, n=8000, p=12):
    rng = np.random.default_rng(seed)
    X, beta = rng.standard_normal((n, p)), np.zeros(p)
    beta[:4] = {"none": 0, "steep": 2.0 if family in ("binomial", "cox") else 0.8}.get(kind, 0.3)
    beta[1] *= -1
    if kind == "correlated":
        X += 1.5 * rng.standard_normal((n, 1))
    elif kind == "dense":
        beta = rng.normal(0, 0.2, p)
    elif kind == "faint":  # near ties of the criterion
        beta = rng.normal(0, 3 / np.sqrt(n), p)
    elif kind == "masked":  # a second minimum
        X[:, 1] = 0.99 * X[:, 0] + 0.14 * X[:, 1]
        beta[:2] = 1.5, -1.5
    elif kind == "skewed":  # a poor quadratic approximation
        X[:, 2:6] = np.exp(X[:, 2:6]).clip(0, 12)
    elif kind == "duplicate":
        X[:, 5] = X[:, 0] + 1e-3 * X[:, 5]
    eta = X @ beta - 4.5 * (kind == "rare")
    if family == "cox":
        time, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, n)
        y = np.column_stack([np.minimum(time, censoring).round(1 + seed % 2 * 8), time < censoring])
    elif family == "binomial":
        y = 1.0 * (rng.random(n) < special.expit(eta))
    else:
        y = rng.poisson(np.exp(eta) * (1 if family == "poisson" else rng.gamma(2, 0.5, n)))
    if kind == "separated":
        X[:, 7] = (y.reshape(n, -1)[:, -1] == 0) & (rng.random(n) < 0.05)
    return y, X


def awkward(seed):
    """Return a formula, a table and options, with skewed, rare, collinear or outlying columns."""
    rng = np.random.default_rng(seed)
    family = ["binomial", "poisson", "negative_binomial", "cox"][seed % 4]
    n, p = (800, 16) if rng.random() < 0.2 else (2000, int(rng.integers(2, 10)))
    rho = rng.choice([0, 0.6, 0.95, 0.999])
    X = np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, p))
    for j in range(p):
        if (kind := rng.random()) < 0.2:
            X[:, j] = np.exp(X[:, j] * rng.choice([1, 2]))
        elif kind < 0.45:
            X[:, j] = X[:, j] > rng.choice([0, 2, 2.7])
    beta = rng.normal(size=p) * (rng.random(p) < 0.6) * rng.choice([0.05, 0.3, 1, 4])
    eta = np.clip((X - X.mean(axis=0)) @ beta, -7, 7) + rng.choice([-4, -1, 1])
    if rng.random() < 0.3:
        X[rng.integers(n), rng.integers(p)] = rng.choice([50, 9999])

    options = {"family": family}
    if rng.random() < 0.3:
        options["offset"] = rng.normal(size=n) * rng.choice([0.3, 2])
        eta = eta + options["offset"] * rng.choice([0, 1])
    if rng.random() < 0.3:
        options["weights"] = rng.lognormal(0, 1, n)
    if rng.random() < 0.25:
        options["keep"] = ["x0"]

    data, formula = pd.DataFrame(X).add_prefix("x"), "y ~ ."
    if family == "binomial":
        data["y"] = 1 * (rng.random(n) < special.expit(eta))
    elif family == "cox":
        time, censoring = rng.exponential(size=n) / np.exp(eta), rng.exponential(size=n)
        data["y"], data["dead"] = np.minimum(time, censoring), time < censoring
        formula = "Surv(y, dead) ~ ."
        if rng.random() < 0.4:
            data["y"] = np.ceil(data["y"] * 5)
        if rng.random() < 0.3:
            data["g"], formula = rng.integers(0, 100, n), f"{formula} + strata(g)"
    else:
        overdispersed = family == "negative_binomial" or rng.random() < 0.3
        data["y"] = rng.poisson(np.exp(eta) * (rng.gamma(0.5, 2, n) if overdispersed else 1))
    return formula, data, options | {"criterion": str(rng.choice(["gic", "gic", "aic", "bic"]))}
