"""The values of a formula's variables, where no design column holds them as they are.

An average effect builds each row's columns again with one variable changed, and groups the rows by
another. A plain numeric column can be read back from the design matrix, but `g` in `d:g`, or `x` in
`log(x)`, cannot.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.layout import Layout
from prosgpv.design.formula.expression import variables_of
from prosgpv.design.tables.table import Table


@dataclass(frozen=True)
class Variable:
    """A pandas array of `values`. If there are `codes`, row i has the value `values[codes[i]]`."""

    values: Any
    codes: Array | None

    def series(self) -> pd.Series:
        """Return a value for each row."""
        values = self.values if self.codes is None else self.values.take(self.codes.astype(np.intp))
        return pd.Series(values, dtype=values.dtype)


def copy_variables(
    layout: Layout, others: list[Factor], table: Table, rows: Array | None
) -> dict[str, Variable]:
    """Copy some rows of each variable that is not a design column, or is also used otherwise."""
    factors = [*layout.factors.values(), *others]
    names = dict.fromkeys(name for factor in factors for name in variables_of(factor.source))
    if layout.formula.has_interactions:
        alone = {term[0] for term in layout.formula.terms if len(term) == 1}
        names |= dict.fromkeys(name for name in layout.formula.variables if name not in alone)
    if layout.formula.written:  # the design column of Q("x") is not named x
        plain = (source for source in layout.formula.sources if isinstance(source, str))
        names |= dict.fromkeys(name for name in plain if layout.formula.label(name) != name)
    labels = {f.source for f in factors if f.levels is not None and isinstance(f.source, str)}
    if not names:
        return {}
    rows, found = np.arange(len(table)) if rows is None else rows, {}
    for name in names:
        values = table.series(name).array
        if name in labels:  # one value for each level takes less time and room
            coded = table.coded(name).take(rows)
            first = np.full(len(coded.labels), rows[0])  # a dropped row's value is not kept
            first[coded.codes] = rows
            codes = coded.codes.astype(np.min_scalar_type(len(first)))
            found[name] = Variable(values.take(first), codes)
        else:
            found[name] = Variable(values.take(rows), None)
    return found
