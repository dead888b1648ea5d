"""The real panel and survey of fixtures/oracle_designs.R, and R's answers for them."""

import json

import numpy as np
from helpers import FIXTURES, real

from prosgpv import prosgpv

R = json.loads((FIXTURES / "oracle_designs.json").read_text())
TERMS = "log(wage) + log(capital) + log(output)"
MODELS = {
    "linear": ("log(emp)", {}),
    "weighted": ("log(emp)", {"weights": "w"}),
    "poisson": ("jobs", {"family": "poisson"}),
    "quasipoisson": ("emp", {"family": "quasipoisson", "weights": "w"}),
    "gamma": ("emp", {"family": "gamma"}),
}


def firms():
    data = real("plm", "EmplUK")
    row = np.arange(1, len(data) + 1)
    return data.assign(
        w=1 + row % 4, wage=data["wage"].mask(row % 37 == 0), jobs=data["emp"].round()
    )


def districts():
    data = real("AER", "CASchools")
    row = np.arange(1, len(data) + 1)
    design = {"band": row % 3, "size": 500 + 100 * (row % 3), "counties": 58}
    return data.assign(lunch=data["lunch"].mask(row % 9 == 0), **design)


def fit_firms(model, terms=TERMS, **options):
    outcome, own = MODELS[model]
    return prosgpv(f"{outcome} ~ {terms}", firms(), keep=terms, **own, **options)


def numbers(results, *names):
    return np.column_stack([getattr(results, name) for name in ("params", "bse", *names)])
