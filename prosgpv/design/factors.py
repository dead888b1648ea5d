"""A factor of a term, with what it learnt from the training rows: levels, knots, centres."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import C

from prosgpv._types import Array
from prosgpv.design import columns, text
from prosgpv.design.expression import Expression, Source, label_of, variables_of
from prosgpv.design.table import Table

_Marked = type(C(()))
_TRIAL_ROWS = 25


@dataclass(frozen=True)
class Factor:
    """A column or an expression: `width` columns of numbers, or labels with these `levels`.

    `rowwise` is False when a row's value depends on the other rows, as in `x - x.mean()`.
    """

    source: Source
    levels: list[Any] | None = None
    width: int = 1
    memory: list[dict[str, Any]] = field(default_factory=list)
    rowwise: bool = True

    def values(self, table: Table, rows: Array | None) -> Array:
        """Return the numbers, as a matrix, or each row's position among the levels."""
        name = label_of(self.source)
        value = _evaluate(self.source, table, rows, self.memory)[0]
        if self.levels is not None:
            labels = value if isinstance(value, pd.Series) else pd.Series(value[:, 0])
            return columns.level_codes(labels, self.levels, name)
        if isinstance(value, pd.Series):
            text.refuse_numbers(name, value.unique(), len(value))
            raise ValueError(f"{name!r} must hold numbers, but has {value.iloc[0]!r}.")
        return value


def learn(source: Source, table: Table, rows: Array | None) -> tuple[Factor, Any]:
    """Learn a factor from the training rows; also return the contrast given to `C()`, if any."""
    memory: list[dict[str, Any]] = []
    value, marked = _evaluate(source, table, rows, memory)
    rowwise = isinstance(source, str) or _agrees_in_parts(source, table, rows, memory, value)
    if not isinstance(value, pd.Series):
        return Factor(source, None, value.shape[1], memory, rowwise), None
    name, levels = label_of(source), columns.levels_of(value)
    if marked is None and isinstance(source, Expression) and columns.kind_of(value) == "text":
        text.refuse_numbers(name, levels, len(value), "wrap it in C()")
    if marked is not None and marked.levels is not None:
        declared = [columns.plain_label(level) for level in marked.levels]
        levels = [declared[k] for k in np.unique(columns.level_codes(value, declared, name))]
    if len(levels) > text.MOST_LEVELS:
        raise ValueError(
            f"The design is too large: {name!r} has more than {text.MOST_LEVELS:,} levels. "
            "Merge levels, or leave it out."
        )
    return Factor(source, levels, 1, memory, rowwise), marked and marked.contrast


def is_rowwise(factor: Factor, table: Table, rows: Array | None) -> bool:
    """Tell whether a factor gives these rows the same values whatever rows come with them."""
    if isinstance(factor.source, str):
        return True
    value = _evaluate(factor.source, table, rows, factor.memory)[0]
    return _agrees_in_parts(factor.source, table, rows, factor.memory, value)


def labels(source: Source, table: Table, rows: Array | None) -> pd.Series | None:
    """Return a source's values if they are labels, and None if they are numbers."""
    value = _evaluate(source, table, rows, [])[0]
    return value if isinstance(value, pd.Series) else None


def _agrees_in_parts(
    source: Expression, table: Table, rows: Array | None, memory: list[Any], whole: Any
) -> bool:
    everything = np.arange(len(table)) if rows is None else rows
    size = max(1, min(_TRIAL_ROWS, len(everything) // 3))
    for part in (slice(size), slice(-size, None), slice(size, size + 1)):
        if not len(everything[part]):
            continue
        try:
            alone = _evaluate(source, table, everything[part], memory)[0]
        except ValueError:
            return False
        if isinstance(whole, pd.Series):
            same = list(alone) == list(whole.iloc[part])
        else:
            slack = 1e-9 * np.abs(whole[part] - whole.mean(axis=0)).max()
            same = alone.shape == whole[part].shape and np.allclose(
                alone, whole[part], 1e-14, slack
            )
        if not same:
            return False
    return True


def _evaluate(
    source: Source, table: Table, rows: Array | None, memory: list[dict[str, Any]]
) -> tuple[Any, Any]:
    """Return a matrix of finite numbers or a Series of labels, and what `C()` made, if it did."""
    name = label_of(source)
    given = [table.series(variable) for variable in variables_of(source)]
    given = given if rows is None else [series.iloc[rows] for series in given]
    index = table.index if rows is None else table.index[rows]
    if isinstance(source, str):
        numeric = columns.kind_of(given[0]) == "number"
        return (
            _finite(columns.floats(given[0])[:, None], name, index) if numeric else given[0]
        ), None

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
        kind = columns.kind_of(series)
        if marked is not None or kind in ("category", "text") or series.dtype.kind == "b":
            _finite(np.where(series.isna(), np.nan, 0)[:, None], name, index)
            return series, marked
        if kind != "number":
            raise ValueError(f"{name!r} gives {series.dtype} values; turn them into numbers.")
        value = columns.floats(series)
    elif marked is not None:
        raise ValueError(f"{name!r} has several columns, and C() takes one.")
    if any(series.dtype.kind in "iu" for series in given):
        value = _without_overflow(source, given, memory, value)
    return _finite(np.array(value, dtype=float).reshape(len(index), -1), name, index), None


def _run(source: Expression, given: list[pd.Series], memory: list[Any], whole_numbers: bool) -> Any:
    try:
        return source.evaluate([columns.for_expressions(s, whole_numbers) for s in given], memory)
    except ValueError:
        for variable, series in zip(source.variables, given, strict=True):
            if columns.kind_of(series) == "text" and not source.label.startswith("C("):
                text.refuse_numbers(variable, series.unique(), len(series))
        raise


def _without_overflow(
    source: Expression, given: list[pd.Series], memory: list[Any], value: Any
) -> Any:
    """Redo arithmetic on integers in floats, since integers wrap around silently."""
    try:
        return _run(source, given, memory, whole_numbers=False)
    except ValueError:  # the code needs integers, as indexing does
        return value


def _finite(values: Array, name: str, index: pd.Index) -> Array:
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        what = "infinite" if np.isinf(values).any() else "undefined (NaN)"
        raise ValueError(
            f"{name!r} is {what} in {bad.sum():,} of the rows, first in row "
            f"{columns.plain_label(index[bad.argmax()])!r}. Correct those values, change the "
            "transform, or set them to NaN in the data to drop the rows."
        )
    return values
