"""The table of `substitutes()`."""

import re

import numpy as np
import pandas as pd

from prosgpv._errors import NotAvailable
from prosgpv.inference.substitutes import Substitute, find_substitutes
from prosgpv.options import check_level
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard

# What patsy adds to a variable's name for one of its columns, as in "g[T.b]" and "bs(x, 3)[0]".
_COLUMN_SUFFIX = re.compile(r"\[T\..*?\](?=:|$)|\[[^\[]*\](?=:|$)")


def substitutes_table(record: FitRecord, data: TrainingDataGuard, level: float) -> pd.DataFrame:
    """Return the answer of `ProSGPVResults.substitutes`."""
    level = check_level(level)
    if record.adjustment is not None:
        raise NotAvailable(
            "substitutes() is for selected variables. With treatment=, the treatment is not "
            "selected, and the controls are not meant to be read. Fit without it."
        )
    problem, _ = data.problem_with_rows("substitutes()")

    def label(unit: int) -> str:
        if problem.hierarchy is None:
            return record.names[unit]
        if record.joint is not None:
            return record.joint.labels[unit]
        first = int(np.argmax(problem.hierarchy.term_of == unit))
        return _COLUMN_SUFFIX.sub("", record.names[first])

    found = find_substitutes(
        problem, record.fitted_family, record.method, record.final.columns, level
    )
    rows = [(label(one.selected), label(one.substitute), *one[2:]) for one in found]
    types = dict(zip(Substitute._fields, (str, str, float, float), strict=True))
    table = pd.DataFrame(rows, columns=list(types)).astype(types)
    table.loc[table["weight"] < 1e-6, "weight"] = 0.0  # or all would print with exponents
    table.attrs["note"] = (
        f"Each set holds {100 * level:g}% of the weight, given the rest of the model. It holds a "
        "true variable less often than that, since one that was selected by chance stands for "
        "none. A kept term, or one within a selected interaction, is not replaced. An "
        "uncorrelated column with most of a set's weight is one that the model lacks: try "
        "refine=True. Among many columns only the best are tried, so a set of dozens is incomplete."
    )
    return table
