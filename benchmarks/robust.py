"""How often a noise factor is significant under robust errors: python benchmarks/robust.py."""

import warnings

import numpy as np
import pandas as pd
from _common import describe_machine, draw_outcome, show
from joblib import Parallel, delayed
from scipy import stats

from prosgpv import prosgpv

RUNS, LEVEL = 400, 0.003
FAMILIES = {"Linear": "gaussian", "Logistic": "binomial", "Poisson": "poisson", "Cox": "cox"}
# Rows, clusters, and the share of each level.
DESIGNS = {
    "12 clusters, 4 levels": (300, 12, np.ones(4)),
    "30 clusters, 10 levels": (750, 30, np.ones(10)),
    "200 clusters, 5 levels": (800, 200, np.ones(5)),
    "No clusters; 20 levels, some seen once": (300, None, 1 / np.arange(1, 21) ** 2),
    "No clusters; 5 even levels": (300, None, np.ones(5)),
}


def pvalues(family: str, n: int, clusters: int | None, shares: np.ndarray, seed: int) -> tuple:
    """Return the noise factor's p-value by the sandwich's chi-square test, and by ours."""
    warnings.simplefilter("ignore")
    rng, site = np.random.default_rng(seed), np.arange(n) % (clusters or n)
    level = site % len(shares) if clusters else rng.choice(len(shares), n, p=shares / shares.sum())
    data = pd.DataFrame({"x": rng.standard_normal(n), "g": level, "site": site})
    effects = 0.55 * rng.standard_normal(clusters)[site] if clusters else 0
    y = draw_outcome(0.5 * data["x"].to_numpy() + effects, family, rng)
    data[["y", "status"] if family == "cox" else "y"] = y
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    formula = f"{'Surv(y, status)' if family == 'cox' else 'y'} ~ x + C(g)"
    options = options if clusters else {"cov_type": "HC0"}
    results = prosgpv(formula, data, family=family, keep="x + C(g)", **options)
    slopes = results.params.filter(like="C(g)")
    cov = results.cov_params().loc[slopes.index, slopes.index]
    chi_square = slopes @ np.linalg.pinv(cov) @ slopes
    return stats.chi2.sf(chi_square, len(slopes)), results.term_tests()["pvalue"]["C(g)"]


if __name__ == "__main__":
    describe_machine()
    rows = []
    for name, design in DESIGNS.items():
        rows.append({"Design": name})
        for title, family in FAMILIES.items():
            found = Parallel(-1)(delayed(pvalues)(family, *design, seed) for seed in range(RUNS))
            rows[-1][title] = "{1:.3f} ({0:.3f})".format(*np.mean(np.array(found) < LEVEL, axis=0))
    show(f"Share with p < {LEVEL}: ours (chi-square)", pd.DataFrame(rows))
