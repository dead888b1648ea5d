"""Coverage of naive and split intervals: python benchmarks/intervals.py.

Samples are drawn from a large finite population. The target of an interval is the coefficient
that the selected model has in that population.
"""

import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from _common import describe_machine, show
from joblib import Parallel, delayed

from prosgpv import ProSGPV, study

RUNS, POPULATION, ROWS = 2000, 40_000, 400
DESIGNS: list[tuple[str, str, dict[str, Any]]] = [
    ("cox", "weak", {"effects": (0.05, 0.25)}),
    ("cox", "strong", {}),
    ("binomial", "weak", {"effects": (0.1, 0.5)}),
    ("binomial", "strong", {"effects": (0.8, 1.5)}),
    ("poisson", "weak", {"effects": (0.03, 0.12)}),
    ("poisson", "strong", {"effects": (0.15, 0.4)}),
    ("gaussian", "weak", {"snr": 0.1}),
    ("gaussian", "strong", {"snr": 2, "effects": (3, 5)}),
    ("gaussian", "weak, p = 500", {"snr": 0.25, "p": 500}),
]


def coverage(family: str, signal: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the share of the selected slopes' 95% intervals that hold their target."""
    warnings.simplefilter("ignore")
    settings = {"p": 20, "s": 4, "rho": 0.35, **settings}
    everyone = study.simulate(POPULATION, family=family, random_state=1, **settings)
    X = everyone.data.iloc[:, : settings["p"]]

    @cache
    def target(model: tuple[str, ...]) -> pd.Series:
        return ProSGPV(everyone.y, X[list(model)], family=family, keep=model).fit().params

    row: dict[str, Any] = {"family": family, "signal": signal}
    for inference in ("naive", "split"):
        rng, hits, counts = np.random.default_rng(2), np.zeros(RUNS), np.zeros(RUNS)
        for run in range(RUNS):
            rows = rng.integers(POPULATION, size=ROWS)
            model = ProSGPV(everyone.y[rows], everyone.X[rows], family=family)
            results = model.fit(inference=inference, random_state=run)
            if selected := results.selected:
                ends, truth = results.conf_int().loc[selected], target(tuple(selected))[selected]
                hits[run], counts[run] = truth.between(ends[0], ends[1]).sum(), len(selected)
        share = hits.sum() / counts.sum()
        # Intervals from one run are dependent, so the error is that of a ratio over runs.
        error = np.sqrt(np.sum((hits - share * counts) ** 2)) / counts.sum()
        row |= {inference: share, f"{inference} error": error, f"{inference} size": counts.mean()}
    return row


if __name__ == "__main__":
    describe_machine("glmstar")
    rows = Parallel(n_jobs=-1)(delayed(coverage)(*design) for design in DESIGNS)
    show("Coverage of 95% intervals", pd.DataFrame(rows))
