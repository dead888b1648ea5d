"""How often a tall fit's answer is another than glmnet's: python benchmarks/agreement.py [SEEDS].

A tall fit chooses on the exact lasso path, and solves only part of it. This counts how often that
part misses the whole exact path's minimum, and how often glmnet's own path, which R and
release 0.2.0 follow, gives another lambda, other candidates or another selection.
"""

import sys
import warnings
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from _common import describe_machine, show

from prosgpv import ProSGPV
from prosgpv.selection.lasso import tuning

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from tall_inputs import KINDS, awkward, problem

FAMILIES = ("binomial", "poisson", "negative_binomial", "cox")
SIZES = ((2000, 20), (5000, 50), (8000, 12), (12_000, 25), (25_000, 16))
FIRST_SEED = 2000  # the search's margins were set on lower ones


def compare(kind: str, family: str, seed: int) -> dict[str, Any]:
    """Return the ways in which one input's answers differ."""
    warnings.simplefilter("ignore")
    if kind == "awkward":
        formula, data, options = awkward(seed)
        model = ProSGPV.from_formula(formula, data, progress=False, **options)
    else:
        inputs = problem(kind, family, seed, *SIZES[seed % len(SIZES)])
        model = ProSGPV(*inputs, family=family, progress=False)
    exact = model.fit()
    minimum = exact.path["lambda"][exact.path["criterion"].idxmin()]
    with mock.patch.object(tuning, "is_tall", return_value=False):
        glmnet = model.fit()
    return {
        "data": kind,
        "inputs": 1,
        "missed the minimum": not np.isclose(exact.lambda_, minimum, 1e-4, 0),
        "another lambda": not np.isclose(exact.lambda_, glmnet.lambda_, 1e-4, 0),
        "other candidates": exact.candidates != glmnet.candidates,
        "another selection": exact.selected != glmnet.selected,
    }


if __name__ == "__main__":
    describe_machine("glmstar")
    count = int(sys.argv[1] if sys.argv[1:] else 20)
    inputs = [*product(KINDS, FAMILIES, range(FIRST_SEED, FIRST_SEED + count))]
    seeds = range(FIRST_SEED, FIRST_SEED + 25 * count)  # an awkward input's seed sets its family
    inputs += [("awkward", "", seed) for seed in seeds if len(awkward(seed)[1]) >= 2000]
    jobs = (joblib.delayed(compare)(*one) for one in inputs)
    table = pd.DataFrame(joblib.Parallel(-1)(jobs)).groupby("data", sort=False).sum().astype(int)
    table.loc["all"] = table.sum()
    show("Tall fits, against the whole exact path and against glmnet's own", table.reset_index())
