"""The values of a column or an expression on some rows, checked."""

from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import C

from prosgpv._types import Array
from prosgpv.design.formula import lookups
from prosgpv.design.formula.expression import Expression, Source, label_of, variables_of
from prosgpv.design.tables import columns, text_checks
from prosgpv.design.tables.table import Table

_Marked = type(C(()))

Memory = list[dict[str, Any]]


def inputs(source: Source, table: Table, rows: Array | None) -> list[pd.Series]:
    """Return some rows of the columns that a source reads."""
    given = [table.series(variable) for variable in variables_of(source)]
    return given if rows is None else [series.iloc[rows] for series in given]


def evaluate(
    source: Source,
    table: Table,
    rows: Array | None,
    memory: Memory,
    types: list[list[Any]] | None = None,
) -> tuple[Any, Any]:
    """Return a matrix of finite numbers or a Series of labels, and what `C()` made, if it did."""
    name, given = label_of(source), inputs(source, table, rows)
    index = table.index if rows is None else table.index[rows]
    if isinstance(source, str):
        if columns.kind_of(given[0]) == "number":
            return _finite(columns.floats(given[0])[:, None], name, index), None
        return given[0], None

    if not source.follows_current_rules:
        given = list(map(columns.as_earlier_releases_read, given))
    if types:
        given = list(map(columns.conform, given, types, source.variables))
    known = list(memory)
    value = _run(source, given, memory, whole_numbers=True)
    marked = value if isinstance(value, _Marked) else None
    value = value if marked is None else marked.data
    if np.ndim(value) not in (1, 2) or len(value) != len(index):
        raise ValueError(
            f"{name!r} must give one value for each of the {len(index):,} rows used, but has "
            f"shape {np.shape(value)}. Make it a column of the data."
        )
    if np.ndim(value) == 1:
        series = columns.normalize(pd.Series(value))
        if (
            marked is None
            and lookups.has_numeric_categories(series)
            and _is_trend(source, given, known)
        ):
            series = columns.normalize(series.astype(object))
        kind = columns.kind_of(series)
        if marked is not None or kind in ("category", "text") or series.dtype.kind == "b":
            _finite(np.where(series.isna(), np.nan, 0)[:, None], name, index)
            return series, marked
        if kind != "number":
            raise ValueError(f"{name!r} gives {series.dtype} values; turn them into numbers.")
        value = columns.floats(series)
    elif marked is not None:
        raise ValueError(f"{name!r} has several columns, and C() takes one.")
    if any(s.dtype.kind in "iu" for s in given) and not (source.exact and source.is_elementwise):
        # A function may take its integers out of the column, where they wrap around silently.
        try:
            value, memory[:] = _run(source, given, known, whole_numbers=False), known
        except ValueError:  # the code needs integers, as indexing does
            pass
    return _finite(np.asarray(value, dtype=float).reshape(len(index), -1), name, index), None


def _run(source: Expression, given: list[pd.Series], memory: Memory, whole_numbers: bool) -> Any:
    try:
        return source.evaluate([columns.for_expressions(s, whole_numbers) for s in given], memory)
    except ValueError:
        for variable, series in zip(source.variables, given, strict=True):
            if columns.kind_of(series) == "text" and not source.code.startswith("C("):
                text_checks.refuse_numbers(variable, series.unique(), len(series))
        raise


def _is_trend(source: Expression, given: list[pd.Series], memory: Memory) -> bool:
    """Tell whether code that gave categorical numbers did so only because its labels were so.

    That is so if it gives plain numbers for the same labels as text, as a function of the caller's
    that looks up scores does.
    """
    is_labels = [
        columns.kind_of(s) == "category" and not lookups.has_numeric_categories(s) for s in given
    ]
    if not (source.follows_current_rules and any(is_labels)):
        return False
    as_text = [s.astype(object) if mark else s for s, mark in zip(given, is_labels, strict=True)]
    try:
        value = _run(source, as_text, list(memory), whole_numbers=True)
    except ValueError:
        return False
    return np.ndim(value) == 1 and columns.kind_of(pd.Series(value)) == "number"


def _finite(values: Array, name: str, index: pd.Index) -> Array:
    bad: Any = ~np.isfinite(values).all(axis=1)
    if bad.any():
        what = "infinite" if np.isinf(values).any() else "undefined (NaN)"
        raise columns.BadRows(
            f"{name!r} is {what} in {bad.sum():,} of the rows, first in row "
            f"{columns.plain_label(index[bad.argmax()])!r}. Correct those values, change the "
            "transform, or set them to NaN in the data to drop the rows.",
            bad,
        )
    return values
