"""refine=True against the default, fan_tang and abess: python benchmarks/refinement.py."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from _common import describe_machine, show

from prosgpv import study

SEED = 20261220  # the constants in selection/refine.py were tuned on other seeds
OPTIONS = {"summarize": False, "test_size": 0, "random_state": SEED, "n_jobs": -1}
KEYS, SCORES = ["n", "p", "snr", "rho"], ["exact_recovery", "false_positives"]
GRID = [
    {"n": [500, 1000, 2000], "p": 50, "s": 10, "snr": [0.7, 2], "rho": [0, 0.7]},
    {"n": 200, "p": [200, 1000], "s": 4, "snr": 2, "rho": [0, 0.7]},
]
METHODS = {
    "default": {},
    "refine": {"refine": True},
    "fan_tang": {"criterion": "fan_tang"},
    "abess": "abess",
}
OUTSIDE: dict[str, dict[str, Any]] = {
    "blocks of 10, correlation 0.7": {"n": 1000, "blocks": 0.7},
    "blocks, p = 500": {"n": 200, "p": 500, "s": 4, "snr": 4, "blocks": 0.7},
    "t(3) noise": {"n": 1000, "rho": 0.35, "tails": "noise"},
    "t(3) noise and predictors": {"n": 1000, "tails": "both"},
    "no signal": {"n": 500, "s": 0},
    "no signal, p = 1000": {"n": 200, "p": 1000, "s": 0},
    "strong signal (SNR 20)": {"n": 500, "snr": 20, "rho": 0.35},
    "strong signal, p = 1000": {"n": 200, "p": 1000, "s": 4, "snr": 20},
    "25 equal signals": {"n": 500, "s": 25, "snr": 1, "effects": (1, 1)},
    "effects from 1 to 30": {"n": 1000, "s": 5, "snr": 20, "effects": (1, 30)},
    "n = 40, p = 200": {"n": 40, "p": 200, "s": 3, "snr": 10, "effects": (1, 1)},
    "p = 8": {"n": 100, "p": 8, "s": 3, "rho": 0.5},
}


def outside(design: str, n_test: int, random_state: np.random.Generator) -> study.Simulation:
    """Simulate one of the designs outside the grid."""
    settings, rng = dict(OUTSIDE[design]), random_state
    blocks, tails = settings.pop("blocks", 0), settings.pop("tails", None)
    data = study.simulate(**settings, random_state=rng)
    if not (blocks or tails):
        return data
    X, (n, p) = data.X, data.X.shape
    if blocks:
        shared = np.repeat(rng.standard_normal((n, p // 10)), 10, axis=1)
        X = np.sqrt(1 - blocks) * X + np.sqrt(blocks) * shared
    if tails == "both":
        X = rng.standard_t(3, (n, p)) / np.sqrt(3)
    noise = rng.standard_t(3, n) / np.sqrt(3) if tails else rng.standard_normal(n)
    signal = X @ data.beta
    y = signal + noise * signal.std() / np.sqrt(settings.get("snr", 2))
    return study.Simulation(X, y, data.X_test, data.y_test, data.beta, "gaussian")


def by_design(runs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Return each method's recovery, and what refinement does to false positives."""
    means = runs.pivot_table(SCORES, keys, "method", sort=False)
    table = means["exact_recovery"].copy()
    for method in ("default", "refine"):
        table[f"FP {method}"] = means["false_positives", method]
    return table.reset_index()


def recovery() -> None:
    """Run the grid, then the designs outside it."""
    runs = study.compare(GRID, METHODS, 500, **OPTIONS)
    show("Exact recovery on the grid", by_design(runs, KEYS), 2)
    paired = runs.pivot(index=[*KEYS, "run"], columns="method", values="exact_recovery")
    lead = paired.rsub(paired["refine"], axis=0)
    overall = runs.groupby("method", sort=False)[SCORES].mean()
    overall = overall.assign(**{"refine's lead": lead.mean(), "its error": lead.sem()})
    show("Means over the grid", overall.reset_index())
    runs = study.compare({"design": list(OUTSIDE)}, METHODS, 500, simulator=outside, **OPTIONS)
    show("Exact recovery outside the grid", by_design(runs, ["design"]), 2)


def timing() -> None:
    """Time the two alone, since whatever runs after abess is slowed by it."""
    runs = study.compare(GRID, {"default": {}, "refine": {"refine": True}}, 100, **OPTIONS)
    times = runs.pivot_table("time", KEYS, "method")
    ratio = times["refine"] / times["default"]
    show("Time over the default's", pd.DataFrame([ratio.agg(["mean", "max"])]), 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine("glmstar", "abess")
    recovery()
    timing()
