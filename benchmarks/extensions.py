"""Recovery by the extensions, in simulation: python benchmarks/extensions.py [PART ...].

The parts are families (refine=True), counts, factors and imputation; by default all of them.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import abess
import numpy as np
import pandas as pd
from _common import describe_machine, draw_columns, draw_outcome, show
from joblib import Parallel, delayed

from prosgpv import ProSGPV, prosgpv

ABESS = {
    "binomial": abess.LogisticRegression,
    "poisson": abess.PoissonRegression,
    "negative_binomial": abess.PoissonRegression,
    "cox": abess.CoxPHSurvivalAnalysis,
}
EFFECTS = {
    "binomial": (0.4, 1.2),
    "poisson": (0.1, 0.4),
    "negative_binomial": (0.15, 0.5),
    "cox": (0.2, 0.7),
}
SHAPES = [  # rows, columns, signals, rho
    (200, 20, 4, 0.0),
    (200, 20, 4, 0.7),
    (600, 20, 4, 0.0),
    (600, 20, 4, 0.7),
    (1000, 50, 10, 0.35),
    (1000, 50, 10, 0.7),
    (200, 400, 4, 0.35),
    (400, 30, 0, 0.35),
]


def repeat(run: Callable[..., Any], runs: int, *design: Any) -> pd.DataFrame:
    """Return a row for each seeded run."""

    def quietly(seed: int) -> Any:
        warnings.simplefilter("ignore")
        return run(np.random.default_rng([2026, seed]), *design)

    return pd.DataFrame(Parallel(n_jobs=-1)(delayed(quietly)(seed) for seed in range(runs)))


def sparse_slopes(p: int, s: int, effects: tuple[float, float], rng: Any) -> np.ndarray:
    """Put slopes of alternating sign at random places."""
    beta = np.zeros(p)
    beta[rng.choice(p, s, replace=False)] = np.linspace(*effects, s) * np.resize([1, -1], s)
    return beta


def _recovers(results: Any, beta: np.ndarray) -> bool:
    return results.selected == [f"x{j + 1}" for j in np.flatnonzero(beta)]


def _refined(rng: Any, family: str, n: int, p: int, s: int, rho: float) -> dict[str, float]:
    X, beta = draw_columns(n, p, rho, rng), sparse_slopes(p, s, EFFECTS[family], rng)
    y, row = draw_outcome(X @ beta, family, rng), {}
    for name in rng.permutation(["default", "refined"]):
        start = time.process_time()
        results = ProSGPV(y, X, family=family, refine=name == "refined").fit()
        row |= {name: _recovers(results, beta), f"{name} time": time.process_time() - start}
    if family == "cox" and n >= 1000:  # abess takes many seconds a fit
        return row | {"abess": np.nan}
    best = ABESS[family](ic_type="gic", support_size=range(2 * s + 6)).fit(X, y)
    return row | {"abess": np.array_equal(best.coef_ != 0, beta != 0)}


def families() -> None:
    """Set refine=True beside the default and abess, outside linear models."""
    rows = []
    for family in EFFECTS:
        for n, p, s, rho in SHAPES:
            runs = repeat(_refined, 100, family, n, p, s, rho)
            row = {"family": family, "design": f"{n} x {p}, {s} signals, rho {rho}"}
            row |= runs[["default", "refined", "abess"]].mean().to_dict()
            rows.append(row | {"time": (runs["refined time"] / runs["default time"]).median()})
    table = pd.DataFrame(rows)
    show("Exact recovery, and refinement's time over the default's", table, 2)
    show("Means", table.groupby("family", sort=False).mean(numeric_only=True).reset_index())


def _counted(rng: Any, theta: float) -> dict[str, bool]:
    X, beta = draw_columns(500, 30, 0.35, rng), sparse_slopes(30, 4, (0.25, 0.5), rng)
    frailty = rng.gamma(theta, 1 / theta, 500) if np.isfinite(theta) else 1
    model = ProSGPV(rng.poisson(np.exp(1.5 + X @ beta) * frailty), X, family="poisson")
    methods = {"poisson": {}, "HC0": {"cov_type": "HC0"}, "NB": {"family": "negative_binomial"}}
    return {name: _recovers(model.fit(**options), beta) for name, options in methods.items()}


def counts() -> None:
    """Select from overdispersed counts."""
    rows = [{"theta": theta, **repeat(_counted, 500, theta).mean()} for theta in (np.inf, 3.0, 1.0)]
    show("Exact recovery at 500 x 30", pd.DataFrame(rows), 2)


def _with_factors(rng: Any, levels: int) -> dict[str, bool]:
    codes, X = rng.integers(levels, size=(4, 400)), draw_columns(400, 4, 0.35, rng)
    effects = rng.standard_normal((2, levels))
    effects *= 0.25 / effects.std(axis=1, keepdims=True)
    y = 0.3 * X[:, 0] + effects[0, codes[0]] + effects[1, codes[1]] + rng.standard_normal(400)
    data, row = pd.DataFrame(X).add_prefix("x").assign(y=y), {}
    codings = [
        data.assign(**{f"g{k}": pd.Categorical(c, order) for k, c in enumerate(codes)})
        for order in (range(levels), rng.permutation(levels))
    ]
    for select in ("terms", "joint"):
        first, second = (prosgpv("y ~ .", d, select=select).selected_terms for d in codings)
        row |= {select: first == ["x0", "g0", "g1"], f"{select} changed": first != second}
    return row


def factors() -> None:
    """Select among four factors and four numbers, and again with the levels in another order."""
    rows = [{"levels": k, **repeat(_with_factors, 500, k).mean()} for k in (3, 5, 8)]
    show("Exact recovery of the terms, and how often the order changed them", pd.DataFrame(rows), 2)


def impute(data: pd.DataFrame, rng: Any, copies: int = 10) -> list[pd.DataFrame]:
    """Draw the gaps from the posterior of a normal regression on the complete columns."""
    gappy, known = data.columns[data.isna().any()], data.notna().all(axis=1).to_numpy()
    A = np.column_stack([np.ones(len(data)), data.drop(columns=gappy)])
    Y, bread = data.loc[known, gappy].to_numpy(), np.linalg.inv(A[known].T @ A[known])
    slopes = bread @ A[known].T @ Y
    precision = np.linalg.inv((residual := Y - A[known] @ slopes).T @ residual)
    found = []
    for _ in range(copies):
        half = rng.multivariate_normal(np.zeros(len(gappy)), precision, len(Y) - A.shape[1])
        root = np.linalg.cholesky(np.linalg.inv(half.T @ half)).T
        drawn = slopes + np.linalg.cholesky(bread) @ rng.standard_normal(slopes.shape) @ root
        values = A @ drawn + rng.standard_normal((len(A), len(gappy))) @ root
        found.append(data.fillna(pd.DataFrame(values, columns=gappy)))
    return found


def _imputed(rng: Any, family: str, mechanism: str) -> dict[str, float]:
    scale = {"gaussian": 1, "binomial": 2, "poisson": 0.6, "cox": 1.15}[family]
    X, beta = draw_columns(400, 15, 0.35, rng), np.zeros(15)
    beta[[0, 4, 8, 12]] = scale * np.array([0.25, -0.2, 0.25, -0.3])
    y, whole = draw_outcome(X @ beta, family, rng), pd.DataFrame(X).add_prefix("x")
    if family == "cox":
        whole, formula = whole.assign(y=y[:, 0], status=y[:, 1]), "Surv(y, status) ~ ."
    else:
        whole, formula = whole.assign(y=y), "y ~ ."
    risk = rng.logistic(size=400) + (mechanism == "outcome") * 4 * whole["y"].rank(pct=True)
    gappy = whole.copy()
    gappy.loc[risk > np.quantile(risk, 0.7), ["x0", "x2", "x6"]] = np.nan
    truth, row = pd.Series(beta, whole.columns[:15])[beta != 0], {}
    for name, data in {"whole": whole, "complete": gappy, "imputed": impute(gappy, rng)}.items():
        results = prosgpv(formula, data, family=family)
        ends = results.conf_int().reindex(truth.index).dropna()
        row[name] = results.selected == list(truth.index)
        row[f"{name} hits"] = truth[ends.index].between(ends[0], ends[1]).sum()
        row[f"{name} found"] = len(ends)
    return row


def imputation() -> None:
    """Delete three columns, one a signal, from 30% of the rows: at random, or by the outcome."""
    rows = []
    for family in ("gaussian", "binomial", "poisson", "cox"):
        for mechanism in ("random", "outcome"):
            runs = repeat(_imputed, 200, family, mechanism).mean()
            names = ("whole", "complete", "imputed")
            coverage = {f"{k} coverage": runs[f"{k} hits"] / runs[f"{k} found"] for k in names}
            rows.append({"family": family, "gaps": mechanism, **runs[list(names)], **coverage})
    show("Exact recovery, and coverage of the true slopes that were found", pd.DataFrame(rows), 2)


if __name__ == "__main__":
    describe_machine("glmstar", "abess")
    everything = {part.__name__: part for part in (counts, factors, imputation, families)}
    for part in sys.argv[1:] or everything:
        everything[part]()
