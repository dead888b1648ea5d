"""Selection with overdispersed, skewed, ordered and competing outcomes.

python benchmarks/outcomes.py [RUNS]. Columns i and j have the correlation 0.35 ** |i - j|. Four of
them matter, with slopes from 0.4 to 0.7 and alternating signs, times a factor for each family.
Ordered classes are also tried with three, and have twice the runs.
"""

import sys
import warnings
from itertools import product
from multiprocessing import Pool
from typing import Any

import numpy as np
import pandas as pd
from _common import describe_machine, draw_columns, draw_outcome, show

from prosgpv import ProSGPV

RUNS = 200
SHAPES = [(500, 30), (100, 30), (100, 300)]
# Each family that has a dispersion, its slopes' factor, and the plain family that it replaces.
DISPERSED = {
    "quasipoisson": (0.5, "poisson"),
    "quasibinomial": (0.6, "binomial"),
    "gamma": (0.6, "gaussian"),
}
CLASSES = {
    "even": [0.2] * 5,
    "skewed": [0.5, 0.25, 0.13, 0.08, 0.04],
    "very skewed": [0.6, 0.2, 0.1, 0.06, 0.04],
}


def draw(
    n: int, p: int, factor: float, seed: int, count: int = 4
) -> tuple[Any, np.ndarray, np.ndarray, set[str]]:
    """Return a generator, the columns, the linear predictor, and the names of those that matter."""
    rng = np.random.default_rng([n, p, seed])
    X, signals = draw_columns(n, p, 0.35, rng), rng.choice(p, count, replace=False)
    slopes = np.linspace(0.4, 0.7, count) * np.resize([1, -1], count)
    return rng, X, X[:, signals] @ slopes * factor, {f"x{j + 1}" for j in signals if factor}


def selected(y: np.ndarray, X: np.ndarray, family: str, **options: Any) -> set[str]:
    """Return the columns that the default method selects."""
    warnings.simplefilter("ignore")
    return set(ProSGPV(y, X, family=family, progress=False, **options).fit().selected)


def dispersed(n: int, p: int, seed: int) -> dict[Any, float]:
    """Count the false positives on noise, and tell whether a signal is recovered exactly."""
    rng, X, _, _ = draw(n, p, 0, seed)
    found: dict[Any, float] = {}
    found["gaussian", "false"] = len(selected(rng.standard_normal(n), X, "gaussian"))
    for family, (factor, plain) in DISPERSED.items():
        for measure, size in (("false", 0), ("exact", factor)):
            rng, X, eta, truth = draw(n, p, size, seed)
            y = draw_outcome(eta, family, rng)
            for name in (family, plain):
                chosen = selected(y, X, name)
                found[family, f"{'plain, ' * (name == plain)}{measure}"] = (
                    chosen == truth if size else len(chosen)
                )
    return found


def ordered(count: int, classes: str, seed: int) -> dict[str, bool]:
    """Tell which methods recover the signal of five ordered classes exactly."""
    from abess import OrdinalRegression

    rng, X, eta, truth = draw(500, 30, 1, seed, count)
    latent = eta + rng.logistic(size=len(eta))
    y = np.digitize(latent, np.quantile(latent, np.cumsum(CLASSES[classes])[:-1]))
    rival = OrdinalRegression().fit(X, y).coef_
    return {
        "ordinal": selected(y, X, "ordinal") == truth,
        "ordinal, refined": selected(y, X, "ordinal", refine=True) == truth,
        "abess": {f"x{j + 1}" for j in np.flatnonzero(rival)} == truth,
        "linear": selected(y, X, "gaussian") == truth,
        "dichotomized": selected(y > np.median(y), X, "binomial") == truth,
    }


def competing(n: int, p: int, seed: int) -> dict[str, float]:
    """Set Fine and Gray's recovery beside Cox's, on data that is censored to as many events."""
    rng, X, eta, truth = draw(n, p, 0.7 if n > 200 else 1.5, seed)
    y = draw_outcome(eta, "fine_gray", rng)
    events, time = int(np.sum(y[:, 1] == 1)), rng.exponential(np.exp(-eta))
    end = np.sort(time)[events - 1]
    return {
        "events": events,
        "fine_gray": selected(y, X, "fine_gray", event=1) == truth,
        "cox": selected(np.column_stack([np.minimum(time, end), time <= end]), X, "cox") == truth,
    }


def main(runs: int) -> None:
    """Print the three tables."""
    with Pool() as pool:

        def means(work: Any, *case: Any, runs: int = runs) -> pd.Series:
            found = pool.starmap(work, [(*case, seed) for seed in range(runs)])
            return pd.DataFrame(found).astype(float).mean()

        tables = {}
        for n, p in SHAPES:
            found = means(dispersed, n, p)
            tables[f"{n} x {p}"] = found.set_axis(pd.MultiIndex.from_tuples(found.index)).unstack()
        table = pd.concat(tables, names=["size", "family"]).reset_index()
        show("False positives on noise, and exact recovery", table, 2)
        designs = product((3, 4), CLASSES)
        table = pd.DataFrame({case: means(ordered, *case, runs=2 * runs) for case in designs}).T
        table = table.reset_index(names=["signals", "classes"])
        show("Exact recovery with five ordered classes", table, 2)
        table = pd.DataFrame({f"{n} x {p}": means(competing, n, p) for n, p in SHAPES}).T
        show("Exact recovery with competing risks", table.reset_index(names="size"), 2)


if __name__ == "__main__":
    describe_machine("glmstar", "abess")
    main(int(sys.argv[1]) if len(sys.argv) > 1 else RUNS)
