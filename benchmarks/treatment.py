"""Coverage of a treatment's effect: python benchmarks/treatment.py [--runs 400] [PART ...].

Each design is fitted with `treatment=`, with `keep=`, and with all the controls. The parts are
"method", "real", "hard", "average" and "speed".
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from _common import describe_machine, options_of, show
from _confounded import EFFECT, HARD, METHOD, REAL, Design, draw_study
from joblib import Parallel, delayed
from scipy import special

from prosgpv import ProSGPV

CODES = ["confounding", "no_overlap", "many_controls"]
WAYS: dict[str, dict[str, Any]] = {
    "`treatment`": {"treatment": "d"},
    "with `refine`": {"treatment": "d", "refine": True},
    "`keep`": {"keep": "d", "refine": True},
    "all controls": {},
}


def one_run(design: Design, run: int) -> list[dict[str, Any]]:
    """Fit one study in each way."""
    warnings.simplefilter("ignore")
    y, X, _, groups = draw_study(design, np.random.default_rng([31, run]))
    common = options_of(design.family) | {"progress": False}
    if groups is not None:
        common |= {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    found = []
    for way, options in WAYS.items():
        if options or X.shape[1] < len(X):
            results = ProSGPV(y, X, **common, **(options or {"keep": list(X)})).fit()
            lower, upper = results.conf_int().loc["d"]
            warns = results.cautions["code"].isin(CODES).any()
            row = {"covers": lower <= EFFECT <= upper, "length": upper - lower, "warns": warns}
            found.append({"way": way, **row})
    return found


def coverage(title: str, designs: list[Design], runs: int) -> None:
    """Print each way's coverage and median length, and how often it warns."""
    table = []
    for design in designs:
        answers = Parallel(n_jobs=-1)(delayed(one_run)(design, run) for run in range(runs))
        by_way = dict(list(pd.DataFrame([row for own in answers for row in own]).groupby("way")))
        row = {"design": design.name, "family": design.family, "R²": "{}, {}".format(*design.r2)}
        row |= dict.fromkeys(WAYS, "")
        for way, own in by_way.items():
            row[way] = f"{own['covers'].mean():.3f} ({own['length'].median():.2f})"
        warns = (by_way[way]["warns"].mean() for way in ("`treatment`", "`keep`"))
        table.append(row | {"warned": "{:.2f}, {:.2f}".format(*warns)})
    show(title, pd.DataFrame(table))


def true_mean(eta: np.ndarray, family: str) -> float:
    """Return the mean outcome, the risk by time 0.5, or the highest class's probability."""
    means = {
        "binomial": special.expit(eta),
        "poisson": np.exp(1 + eta),
        "cox": 1 - np.exp(-0.5 * np.exp(eta)),
        "fine_gray": 1 - (1 - 0.6 * (1 - np.exp(-0.5))) ** np.exp(eta),
        "ordinal": special.expit(eta - 1.5),
    }
    return float(means[family].mean())


def average_covers(design: Design, run: int) -> list[bool]:
    """Tell whether the intervals of the average difference, and ratio, hold those of the rows."""
    warnings.simplefilter("ignore")
    y, X, controls, _ = draw_study(design, np.random.default_rng([31, run]))
    results = ProSGPV(y, X, treatment="d", progress=False, **options_of(design.family)).fit()
    treated, untreated = (true_mean(controls + effect, design.family) for effect in (EFFECT, 0))
    when, found = {"time": 0.5} if design.family in ("cox", "fine_gray") else {}, []
    for scale, truth in (("difference", treated - untreated), ("ratio", treated / untreated)):
        row = results.average_effect("d", scale=scale, **when).iloc[-1]
        found.append(row["lower"] <= truth <= row["upper"])
    return found


def average(runs: int) -> None:
    """Print the coverage of average_effect() after double selection."""
    table = []
    for family in ("binomial", "poisson", "cox", "fine_gray", "ordinal"):
        design = Design("", 600, "MASS/Boston", "five", (0.5, 0.15), family, treated=0.4)
        found = Parallel(n_jobs=-1)(delayed(average_covers)(design, run) for run in range(runs))
        table.append((family, *np.mean(found, axis=0)))
    show("Average effects", pd.DataFrame(table, columns=["family", "difference", "ratio"]))


def speed() -> None:
    """Print the time of a fit with a 0/1 treatment over that of a plain one, timed in turns."""
    warnings.simplefilter("ignore")
    shapes, table = [(300, 10), (300, 40), (200, 5000), (5000, 500), (200_000, 30)], []
    for family in ("gaussian", "binomial", "poisson", "cox"):
        row: dict[str, Any] = {"family": family}
        for n, p in shapes:
            design = Design("", n, p, "five", (0.5, 0.5), family, treated=0.5)
            y, X, _, _ = draw_study(design, np.random.default_rng(31))
            model, times = ProSGPV(y, X, family=family, progress=False), []
            for options in [{}, {"treatment": "d"}] * (21 if n * p < 1e5 else 4):
                start = time.perf_counter()
                model.fit(**options)
                times.append(time.perf_counter() - start)
            plain, double = np.median(np.reshape(times, (-1, 2))[1:], axis=0)
            row[f"{n:,} x {p:,}"] = double / plain
        table.append(row)
    show("Time over a plain fit's", pd.DataFrame(table), digits=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["method", "real", "hard", "average", "speed"])
    parser.add_argument("--runs", type=int, default=400)
    given = parser.parse_args()
    describe_machine()
    for part, designs in {"method": METHOD, "real": REAL, "hard": HARD}.items():
        if part in given.parts:
            coverage(f"Coverage: {part}", designs, given.runs)
    if "average" in given.parts:
        average(given.runs)
    if "speed" in given.parts:
        speed()
