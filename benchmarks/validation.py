"""How near validate() comes to the truth, and its cost: python benchmarks/validation.py [RUNS].

The truth is the fitted model's own performance: on 20,000 new rows of a simulation, or on the whole
of a real table from which the sample was drawn with replacement.
"""

import sys
import time
import warnings
from functools import cache
from multiprocessing import Pool
from typing import Any

import numpy as np
import pandas as pd
from _common import describe_machine, draw_columns, draw_outcome, show
from populations import Population, read

from prosgpv import prosgpv

RUNS = 100
FAMILIES = ("gaussian", "binomial", "poisson", "cox")
# Rows, columns, and the slope of the four that matter. A logistic slope is twice that, and a
# count's is half.
DESIGNS = {
    "strong": (300, 15, 0.5),
    "weak": (200, 20, 0.2),
    "none": (200, 20, 0.0),
    "wide": (80, 150, 0.7),
    "wide, none": (80, 150, 0.0),
}
REAL = {
    "gaussian": [
        Population("ISLR/Wage", "wage", "logwage"),
        Population("Ecdat/Computers", "price"),
        Population("mlmRev/Exam", "normexam", "student type", "school"),
    ],
    "binomial": [
        Population("AER/HMDA", "deny", rows=600),
        Population("modeldata/credit_data", "Status", rows=400),
    ],
    "negative_binomial": [
        Population("AER/NMES1988", "visits", "nvisits ovisits novisits emergency", rows=400),
        Population("AER/DoctorVisits", "visits", rows=600),
    ],
    "cox": [
        Population("survival/rotterdam", "Surv(dtime, death)", "pid rtime recur", rows=400),
        Population("survival/nwtco", "Surv(edrel, rel)", "seqno in_subcohort", rows=600),
    ],
}
CLUSTERS = 15


def simulated(family: str, n: int, p: int, slope: float, seed: int) -> pd.DataFrame:
    """Draw a table whose four signals are spread among columns with correlation 0.35."""
    rng = np.random.default_rng(seed)
    X = draw_columns(n, p, 0.35, rng)
    eta = X[:, [0, 4, 8, 12]] @ np.array([1, -1, 1, -1]) * slope
    y = draw_outcome(eta * {"binomial": 2, "poisson": 0.5}.get(family, 1), family, rng)
    outcome = {"time": y[:, 0], "status": y[:, 1]} if family == "cox" else {"y": y}
    return pd.DataFrame(X).add_prefix("x").assign(**outcome)


new_rows = cache(simulated)


def formula_of(family: str) -> str:
    """Return the formula of a simulated table."""
    return "Surv(time, status) ~ ." if family == "cox" else "y ~ ."


def one_run(family: str, design: str | Population, seed: int) -> pd.DataFrame:
    """Return the metrics of one sample beside their true values."""
    warnings.simplefilter("ignore")
    options: dict[str, Any] = {"family": family}
    if isinstance(design, str):
        n, p, slope = DESIGNS[design]
        sample, formula = simulated(family, n, p, slope, seed + 1), formula_of(family)
        everyone, at = new_rows(family, 20_000, p, slope, 0), 0.7
    else:
        everyone, formula = read(design), f"{design.outcome} ~ ."
        sample, at = everyone.sample(design.rows, replace=True, random_state=seed), 1000
        if name := design.cluster:
            clusters = [rows for _, rows in everyone.groupby(name)]
            drawn = np.random.default_rng(seed).integers(len(clusters), size=CLUSTERS)
            sample = pd.concat(clusters[k].assign(**{name: j}) for j, k in enumerate(drawn))
            options |= {"cov_type": "cluster", "cov_kwds": {"groups": name}}
    results, when = prosgpv(formula, sample, **options), at if family == "cox" else None
    found = results.validate(time=when, progress=False).metrics
    found["true"] = results.validate(everyone, time=when).metrics["estimate"]
    name = design if isinstance(design, str) else "real tables"
    return found.rename_axis("metric").reset_index().assign(family=family, design=name)


def accuracy(runs: int) -> pd.DataFrame:
    """Return the metrics of every run."""
    seeds = range(1000, 1000 + runs)  # the intervals' rule was chosen on others
    cases: list[Any] = [(family, design) for family in FAMILIES for design in DESIGNS]
    jobs = [(*case, seed) for case in cases for seed in seeds]
    for family, tables in REAL.items():
        jobs += [(family, tables[seed % len(tables)], seed) for seed in seeds]
    with Pool() as pool:
        return pd.concat(pool.starmap(one_run, jobs, chunksize=10), ignore_index=True)


def summarize(found: pd.DataFrame) -> None:
    """Print the bias and the coverage, where both the truth and the interval exist."""
    found = found.dropna(subset=["true", "estimate"])
    covered = (found["lower"] <= found["true"]) & (found["true"] <= found["upper"])
    found = found.assign(
        optimism=found["apparent"] - found["true"],
        bias=found["estimate"] - found["true"],
        coverage=covered.astype(float).where(found["lower"].notna()),
    )
    groups = found.groupby(["family", "design", "metric"], sort=False)
    table = groups[["true", "optimism", "bias"]].median()
    table = table.assign(coverage=groups["coverage"].mean(), intervals=groups["coverage"].count())
    show("Medians, and the coverage of 95% intervals", table.reset_index())


def cost() -> None:
    """Print the time of validate() over that of 50 fits to nine tenths of the rows."""
    rows = []
    for n, p in ((200, 15), (500, 30), (5000, 50), (100, 1000)):
        row: dict[str, Any] = {"rows x columns": f"{n:,} x {p:,}"}
        for family in FAMILIES:
            data, formula = simulated(family, n, p, 0.5, 0), formula_of(family)
            parts = [data.sample(frac=0.9, random_state=k) for k in range(50)]
            results, times = prosgpv(formula, data, family=family), []
            for _ in range(3):
                start = time.perf_counter()
                for part in parts:
                    prosgpv(formula, part, family=family)
                middle = time.perf_counter()
                results.validate(time=0.7 if family == "cox" else None, progress=False)
                times.append([middle - start, time.perf_counter() - middle])
            fits, validation = np.min(times, axis=0)
            row[family] = validation / fits
        rows.append(row)
    show("Time of validate() over that of its 50 fits", pd.DataFrame(rows), 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine("glmstar")
    summarize(accuracy(int(sys.argv[1]) if len(sys.argv) > 1 else RUNS))
    cost()
