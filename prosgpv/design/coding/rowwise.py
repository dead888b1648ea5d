"""Telling whether a row's value depends on the other rows, as in `x - x.min()`.

Arithmetic, NumPy's elementwise functions and patsy's transforms are known to work row by row. Any
other code is tried on single rows, where every summary of a column is the row's own value.
"""

from typing import Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.coding.evaluation import Memory, evaluate, inputs
from prosgpv.design.formula.expression import Source
from prosgpv.design.tables.table import Table

_SPREAD = 5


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
    everything = np.arange(len(table)) if rows is None else rows
    telling = telling_rows(source, table, rows, whole)
    for part in (*telling[:, None], telling[::-1]):
        try:
            alone = evaluate(source, table, everything[part], memory, types)[0]
        except ValueError:
            return False
        if not _agree(alone, whole, part):
            return False
    return True


def telling_rows(source: Source, table: Table, rows: Array | None, value: Any) -> Array:
    """Pick, among `rows`, the ends of each input and of the value, and the rarest of each."""
    outputs = [value] if isinstance(value, pd.Series) else list(value.T[:3])
    picked = [np.array([0, len(value) - 1])]
    for column in (*inputs(source, table, rows)[:10], *outputs):
        try:
            codes = pd.factorize(column, sort=True)[0]
        except TypeError:  # values that cannot be sorted or hashed
            continue
        _, first, counts = np.unique(codes, return_index=True, return_counts=True)
        spread = np.linspace(0, len(first) - 1, _SPREAD).round().astype(int)
        picked.append(first[[*spread, counts.argmin(), counts.argmax()]])
    return np.unique(np.concatenate(picked))


def _agree(alone: Any, whole: Any, part: Array) -> bool:
    if isinstance(whole, pd.Series) or isinstance(alone, pd.Series):
        return type(alone) is type(whole) and list(alone) == list(whole.iloc[part])
    slack = 1e-9 * np.abs(whole[part] - whole.mean(axis=0)).max()
    return alone.shape == whole[part].shape and np.allclose(alone, whole[part], 1e-14, slack)
