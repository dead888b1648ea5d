"""Naive, split and selective intervals: python benchmarks/intervals.py [sigma | FAMILY ...].

Samples are drawn until the default fit has selected 600 slopes, or 300 with no signal. An
interval's target is the coefficient that the selected model has in the population, whether or not
that model is true.
"""

import sys
import warnings
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from _common import describe_machine, draw_columns, draw_outcome, options_of, show
from joblib import Parallel, delayed

from prosgpv import ProSGPV

INTERVALS, POPULATION = 600, 100_000
WEAK, STRONG = np.linspace(0.08, 0.16, 5), np.linspace(0.4, 0.8, 5)
SHARED: dict[str, dict[str, Any]] = {
    "strong": {"slopes": STRONG},
    "weak": {},
    "weak, rho = 0.7": {"rho": 0.7, "slopes": 1.5 * WEAK},
    "no signal": {"slopes": []},
}
LINEAR = {
    "p = 500": {"n": 400, "p": 500, "slopes": 1.5 * WEAK},
    "weak, t(3) noise": {"noise": "t"},
    "weak, 40 x 8": {"n": 40, "p": 8, "slopes": 2.5 * WEAK[::2]},
}
# What gives each family's slopes about the linear model's t statistics.
SCALE = {
    "gaussian": 1.0,
    "binomial": 2.0,
    "poisson": 0.6,
    "cox": 1.15,
    "ordinal": 1.75,
    "fine_gray": 1.4,
}
DESIGNS = [
    *(("gaussian", name, design) for name, design in (LINEAR | SHARED).items()),
    *((family, name, design) for family in list(SCALE)[1:] for name, design in SHARED.items()),
]


def measure(family: str, name: str, design: dict[str, Any]) -> dict[str, Any]:
    """Return each kind of interval's coverage and length, and the variables that it finds."""
    warnings.simplefilter("ignore")
    design = {"n": 300, "p": 15, "rho": 0.0, "slopes": WEAK, "noise": "normal"} | design
    n, p, rho, rng = design["n"], design["p"], design["rho"], np.random.default_rng(2026)
    beta, count = np.zeros(p), len(design["slopes"])
    beta[: 3 * count : 3] = SCALE[family] * np.resize([1, -1], count) * design["slopes"]
    correlation = rho ** np.abs(np.subtract.outer(range(p), range(p)))

    def draw(rows: int) -> tuple[np.ndarray, np.ndarray]:
        X = draw_columns(rows, p, rho, rng)
        if design["noise"] == "t":
            return X @ beta + rng.standard_t(3, rows) / np.sqrt(3), X
        return draw_outcome(X @ beta, family, rng), X

    everyone = draw(POPULATION) if family != "gaussian" else ()

    @cache
    def target(model: tuple[int, ...]) -> np.ndarray:
        at = list(model)
        if not everyone:
            return np.linalg.solve(correlation[np.ix_(at, at)], correlation[at] @ beta)
        fit = ProSGPV(
            everyone[0], everyone[1][:, at], stage=1, progress=False, **options_of(family)
        )
        return fit.fit(keep=[f"x{k + 1}" for k in range(len(at))]).params.to_numpy()[-len(at) :]

    found: dict[str, list[tuple[int, bool, float]]] = {"naive": [], "split": [], "selective": []}
    runs = 0
    while len(found["naive"]) < (INTERVALS if count else INTERVALS / 2):
        model, runs = ProSGPV(*draw(n), progress=False, **options_of(family)), runs + 1
        for inference, rows in found.items():
            if inference == "selective" and len(rows) == len(found["naive"]):
                continue  # nothing was selected
            results = model.fit(inference=inference, random_state=runs)
            if selected := results.selected:
                lower, upper = results.conf_int().loc[selected].to_numpy().T
                truth = target(tuple(int(column[1:]) - 1 for column in selected))
                hits = (lower <= truth) & (truth <= upper)
                rows += zip([runs] * len(hits), hits, upper - lower, strict=True)

    row: dict[str, Any] = {"family": family, "design": name, "runs": runs}
    naive = np.array(found["naive"])[:, 2]
    for inference, rows in found.items():
        run, hit, length = np.array(rows).T
        # Intervals from one run are dependent, so the error is that of a ratio over runs.
        error = np.linalg.norm(np.bincount(run.astype(int), hit - hit.mean())) / len(hit)
        row |= {inference: hit.mean(), f"{inference} error": error}
        row[f"{inference} found"] = len(hit) / runs
    row["split length"] = np.median(np.array(found["split"])[:, 2]) / np.median(naive)
    row |= {"selective length": np.median(length / naive), "longest": np.max(length / naive)}
    print(row, file=sys.stderr, flush=True)
    return row


def sigmas() -> None:
    """Compare estimates of a noise SD of 1, with 500 columns."""
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(2026), []
    for n, (name, slopes) in product((100, 400), {"weak": 1.5 * WEAK, "strong": STRONG}.items()):
        for _ in range(200):
            X = draw_columns(n, 500, 0.0, rng)
            y = draw_outcome(X[:, :5] @ slopes, "gaussian", rng)
            results = ProSGPV(y, X).fit()
            point = results.path.set_index("lambda").loc[results.lambda_]
            k = point["df"] + 2
            misfit = point["criterion"] - k * np.log(np.log(n)) * np.log(k)
            lasso = np.sqrt(y.var(ddof=1) * np.exp(misfit / n) / (n + 1 - k))
            refit = ProSGPV(y, X, keep=results.candidates, criterion=10).fit().sigma
            rows.append({"n": n, "signal": name, "candidates' refit": refit, "lasso": lasso})
    table = pd.DataFrame(rows).groupby(["n", "signal"], sort=False).quantile([0.05, 0.5, 0.95])
    show("Quantiles of the estimates", table.reset_index(), 2)


if __name__ == "__main__":
    describe_machine("glmstar")
    wanted = tuple(sys.argv[1:]) or ""
    chosen = [design for design in DESIGNS if f"{design[0]}:{design[1]}".startswith(wanted)]
    if "sigma".startswith(wanted):
        sigmas()
    if rows := Parallel(n_jobs=-1)(delayed(measure)(*design) for design in chosen):
        show("95% intervals: coverage, slopes found, and length over the naive", pd.DataFrame(rows))
