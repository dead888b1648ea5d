"""Telling whether a row's value depends on the other rows, as in `x - x.min()`.

Such a factor can be fitted. But new rows, or each Dask partition, would be coded with a minimum of
their own, and the predictions would be wrong. patsy and R let that pass; we refuse to predict.

Arithmetic, NumPy's elementwise functions and patsy's transforms are known to work row by row. Any
other code is tested: it is run on a few rows, one at a time, and must give each the value that it
had among all the rows. That is a test and not a proof.
"""

from typing import Any

import numpy as np
import pandas as pd

from prosgpv._errors import CodingError
from prosgpv._types import Array
from prosgpv.design.coding.evaluation import Memory, evaluate, inputs
from prosgpv.design.formula.expression import Source
from prosgpv.design.tables.table import Table

_VALUES_TRIED = 5  # of each column, evenly spaced from its lowest distinct value to its highest


def is_rowwise(
    source: Source,
    table: Table,
    rows: Array | None,
    memory: Memory,
    types: list[list[Any]] | None = None,
) -> bool:
    """Tell whether a source gives these rows the same values whatever rows come with them."""
    if isinstance(source, str) or source.is_elementwise:
        return True
    if source.uses_column_summary or not source.variables:
        return False
    whole = evaluate(source, table, rows, memory, types)[0]
    positions = np.arange(len(table)) if rows is None else rows
    tested = rows_to_test(source, table, rows, whole)
    # Each row alone, and then all of them in reverse, to catch code that depends on their order.
    for part in (*tested[:, None], tested[::-1]):
        try:
            alone = evaluate(source, table, positions[part], memory, types)[0]
        except CodingError:
            return False
        if not _agree(alone, whole, part):
            return False
    return True


def rows_to_test(source: Source, table: Table, rows: Array | None, value: Any) -> Array:
    """Return the positions, among `rows`, of those most likely to show a dependence on others.

    They are the first and the last row. For each input column and for the source's `value`, they
    also have a spread of its values, its rarest and its commonest.
    """
    outputs = [value] if isinstance(value, pd.Series) else list(value.T[:3])
    picked = [np.array([0, len(value) - 1])]
    for column in (*inputs(source, table, rows)[:10], *outputs):
        try:
            codes = pd.factorize(column, sort=True)[0]
        except TypeError:  # values that cannot be sorted or hashed
            continue
        _, first, counts = np.unique(codes, return_index=True, return_counts=True)
        spread = np.linspace(0, len(first) - 1, _VALUES_TRIED).round().astype(int)
        picked.append(first[[*spread, counts.argmin(), counts.argmax()]])
    return np.unique(np.concatenate(picked))


def _agree(alone: Any, whole: Any, part: Array) -> bool:
    if isinstance(whole, pd.Series) or isinstance(alone, pd.Series):
        return type(alone) is type(whole) and list(alone) == list(whole.iloc[part])
    # Rounding is judged against the spread of the values, which may be tiny beside their size.
    expected = whole[part]
    tolerance = 1e-9 * np.abs(expected - whole.mean(axis=0)).max()
    if alone.shape != expected.shape:
        return False
    return np.allclose(alone, expected, rtol=1e-14, atol=tolerance)
