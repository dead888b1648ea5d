"""How often tall shortcuts choose as glmnet's whole path: python benchmarks/agreement.py [SEEDS].

"Dask" is the answer with no fallback to glmnet on the rows. It leaves out the Cox inputs.
"""

import sys
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from _common import describe_machine, show

from prosgpv import ProSGPV
from prosgpv.selection.lasso import tall, tuning

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from tall_inputs import KINDS, problem

FAMILIES = ("binomial", "poisson", "negative_binomial", "cox")
SIZES = ((8000, 12), (12_000, 25), (25_000, 16))
FIRST_SEED = 1000  # the margins were set on lower ones


def compare(kind: str, family: str, seed: int) -> dict[str, Any]:
    """Return whether each way gives another lambda or other candidates than the whole path."""
    warnings.simplefilter("ignore")
    model = ProSGPV(*problem(kind, family, seed, *SIZES[seed % 3]), family=family, progress=False)
    with (
        mock.patch.object(tall, "solve", wraps=tall.solve) as part,
        mock.patch.object(tuning, "whole_path", wraps=tuning.whole_path) as whole,
    ):
        fits = {"shortcut": model.fit()}
    want = fits["shortcut"]
    if not whole.called:
        with mock.patch.object(tall, "shortcut", return_value=None):
            want = model.fit()
    if family != "cox":
        with mock.patch.object(tall, "shortcut", tall.by_sums):
            fits["Dask"] = model.fit()
    row = {"data": kind, "inputs": 1, "fell back": part.called or whole.called}
    for name, got in fits.items():
        row[f"{name}: lambda"] = not np.isclose(got.lambda_, want.lambda_, 1e-6, 0)
        row[f"{name}: candidates"] = got.candidates != want.candidates
        row[f"{name}: selection"] = got.selected != want.selected
    return row


if __name__ == "__main__":
    describe_machine("glmstar")
    seeds = range(FIRST_SEED, FIRST_SEED + int(sys.argv[1] if sys.argv[1:] else 20))
    jobs = (joblib.delayed(compare)(k, f, seed) for k in KINDS for f in FAMILIES for seed in seeds)
    table = pd.DataFrame(joblib.Parallel(-1)(jobs)).groupby("data", sort=False).sum().astype(int)
    table.loc["all"] = table.sum()
    show("Inputs with another answer than the whole path's", table.reset_index())
