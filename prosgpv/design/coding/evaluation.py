"""The values of one source on some rows: either finite numbers, or labels.

As in patsy, text, categoricals, booleans that code computes and anything within `C()` are labels,
and will be coded by contrasts. Unlike patsy, we do not drop a row where a transform gives NaN, as
`np.log(x)` does for a negative `x`. That is more likely a mistake than a missing value, so it is an
error that names the row.
"""

from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import C

from prosgpv._errors import CodingError
from prosgpv._types import Array
from prosgpv.design.formula import lookups
from prosgpv.design.formula.expression import Expression, Source, label_of, variables_of
from prosgpv.design.formula.transforms import State
from prosgpv.design.tables import byte_labels, columns, text_checks
from prosgpv.design.tables.table import Table

_CategoricalBox = type(C(()))  # what patsy's C() returns: `data`, `contrast` and `levels`

Memory = list[State]  # what each stateful transform of an expression has learnt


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
    """Return a matrix of finite numbers or a Series of labels, and the result of `C()` or None.

    Stateful transforms use `memory`, or fill it if it is empty. If the `types` that the columns had
    at the fit are given, the columns are first converted to them.
    """
    name, given = label_of(source), inputs(source, table, rows)
    index = table.index if rows is None else table.index[rows]
    if isinstance(source, str):
        if columns.kind_of(given[0]) == "number":
            return _require_finite(columns.floats(given[0])[:, None], name, index), None
        return given[0], None

    if not source.follows_current_rules:
        given = list(map(columns.as_earlier_releases_read, given))
    if types:
        given = list(map(columns.conform, given, types, source.variables))
    memory_before = list(memory)
    value = _run(source, given, memory, keep_integers=True)
    box = None
    if isinstance(value, _CategoricalBox):
        box, value = value, value.data
    if np.ndim(value) not in (1, 2) or len(value) != len(index):
        raise CodingError(
            f"{name!r} must give one value for each of the {len(index):,} rows used, but has "
            f"shape {np.shape(value)}. Make it a column of the data."
        )

    if np.ndim(value) == 1:
        series = columns.normalize(pd.Series(value))
        perhaps_scores = box is None and lookups.has_numeric_categories(series)
        if perhaps_scores and _gives_numbers_for_text(source, given, memory_before):
            series = columns.normalize(series.astype(object))
        kind = columns.kind_of(series)
        if box is not None or kind in ("category", "text") or series.dtype.kind == "b":
            # A missing label is refused as an undefined number is.
            _require_finite(np.where(series.isna(), np.nan, 0)[:, None], name, index)
            return series, box
        if kind != "number":
            raise CodingError(f"{name!r} gives {series.dtype} values; turn them into numbers.")
        value = columns.floats(series)
    elif box is not None:
        raise CodingError(f"{name!r} has several columns, and C() takes one. Remove the C().")

    # Integers may have overflowed in a function that `arithmetic` does not reach. The values are
    # now known to be numbers and not labels, so they can be computed again from floats.
    has_integers = any(series.dtype.kind in "iu" for series in given)
    if has_integers and not (source.is_exact and source.is_elementwise):
        try:
            value = _run(source, given, memory_before, keep_integers=False)
            memory[:] = memory_before  # now with what the second run learnt
        except CodingError:  # the code needs integers, as indexing does
            pass
    matrix = np.asarray(value, dtype=float).reshape(len(index), -1)
    return _require_finite(matrix, name, index), None


def _run(source: Expression, given: list[pd.Series], memory: Memory, keep_integers: bool) -> Any:
    """Run the code. If it fails on a column of numbers stored as text, report that as the cause."""
    copies = [columns.for_expressions(series, keep_integers) for series in given]
    if any(series.dtype.kind == "O" for series in given) and source.expects_bytes:
        copies = list(map(byte_labels.as_stored, copies))
    try:
        return source.evaluate(copies, memory)
    except CodingError:
        for variable, series in zip(source.variables, given, strict=True):
            if columns.kind_of(series) == "text" and not source.code.startswith("C("):
                text_checks.refuse_numbers(variable, series.unique(), len(series))
        raise


def _gives_numbers_for_text(source: Expression, given: list[pd.Series], memory: Memory) -> bool:
    """Tell whether code gives plain numbers once its categorical labels are turned into text.

    If so, its result is a score and not a factor: it was categorical only because its input was.
    `lookups` handles `g.map()` in the formula itself, and this handles the caller's functions.
    """
    is_labels = [
        columns.kind_of(s) == "category" and not lookups.has_numeric_categories(s) for s in given
    ]
    if not (source.follows_current_rules and any(is_labels)):
        return False
    as_text = [s.astype(object) if yes else s for s, yes in zip(given, is_labels, strict=True)]
    try:
        value = _run(source, as_text, list(memory), keep_integers=True)
    except CodingError:
        return False
    return np.ndim(value) == 1 and columns.kind_of(pd.Series(value)) == "number"


def _require_finite(values: Array, name: str, index: pd.Index) -> Array:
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
