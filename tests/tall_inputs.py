"""Inputs on which a shortcut to the lasso's minimum could go wrong."""

import numpy as np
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
