"""Dates, pandas objects and other values that JSON lacks, taken apart into simpler ones.

A formula can name any of them, so each must come back with the same type and value.
"""

import copy
import datetime
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import pandas as pd


def _time_zone(zone: Any) -> str | None:
    if zone is None:
        return None
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        raise TypeError(f"The time zone {zone!r} has no name to be saved by.") from None
    return str(zone)


def _timestamp_parts(value: Any) -> list[Any]:
    stamp = pd.Timestamp(value)
    return [stamp.asm8, _time_zone(stamp.tz)]  # asm8 is in UTC


def _timestamp(instant: np.datetime64, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(instant)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


def _column_parts(values: Any) -> list[Any]:
    """Take apart the values of a Series, an Index or a pandas array, for `_column`."""
    column = pd.Series(values, dtype=values.dtype)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [column.array, None]
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return [column.to_numpy(), None]
    parts = [column.tolist(), str(column.dtype)]
    try:
        _column(*parts)
    except (ValueError, NotImplementedError):
        raise TypeError(f"The type {column.dtype} has no name to be saved by.") from None
    return parts


def _column(values: Any, dtype: str | None) -> pd.Series:
    return pd.Series(values, dtype=dtype)


def _index_parts(index: pd.Index) -> list[Any]:
    unnamed = index.set_names([None] * index.nlevels)  # a name could pass for a position
    levels = [_column_parts(unnamed.get_level_values(k)) for k in range(index.nlevels)]
    return [levels, list(index.names)]


def _index(levels: list[Any], names: list[Any]) -> pd.Index:
    columns = [_column(*level) for level in levels]
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns, names=names)
    return pd.Index(columns[0], dtype=columns[0].dtype, name=names[0], tupleize_cols=False)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame({k: _column(*parts) for k, parts in enumerate(columns)}, range(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


def _scalar_parts(value: Any) -> list[Any]:
    return [int(value.view(np.int64)), str(value.dtype)]


def _text(value: Any) -> list[str]:
    return [str(value)]


# Each tag's type, what takes a value apart, and what puts the parts together. The first type that
# fits is used, so a subclass comes before its parent. A tag is its name in users' files.
_KINDS: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "float": (float, _text, float),  # "inf", "-inf" or "nan"
    "complex": (complex, _text, complex),
    "decimal": (Decimal, _text, Decimal),
    "fraction": (Fraction, _text, Fraction),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "range": (range, lambda v: [v.start, v.stop, v.step], range),
    "frozenset": (frozenset, lambda v: [list(v)], frozenset),
    "na": (type(pd.NA), lambda v: [], lambda: pd.NA),
    "nat": (type(pd.NaT), lambda v: [], lambda: pd.NaT),
    "numpy_time": (
        np.datetime64 | np.timedelta64,
        _scalar_parts,
        lambda count, dtype: np.int64(count).view(dtype),
    ),
    "timestamp": (pd.Timestamp, _timestamp_parts, _timestamp),
    "datetime": (datetime.datetime, _timestamp_parts, lambda *p: _timestamp(*p).to_pydatetime()),
    "date": (datetime.date, _text, datetime.date.fromisoformat),
    "time": (datetime.time, _text, datetime.time.fromisoformat),
    "duration": (pd.Timedelta, lambda v: [v.asm8], pd.Timedelta),
    "timedelta": (
        datetime.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        datetime.timedelta,
    ),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "categorical": (
        pd.Categorical,
        lambda v: [v.codes, v.categories, bool(v.ordered)],
        pd.Categorical.from_codes,
    ),
    "pandas_array": (
        pd.api.extensions.ExtensionArray,
        _column_parts,
        lambda *parts: _column(*parts).array,
    ),
    "pandas_index": (pd.Index, _index_parts, _index),
    "pandas_series": (
        pd.Series,
        lambda v: [_column_parts(v), v.index, v.name],
        lambda parts, index, name: _column(*parts).set_axis(index).rename(name),
    ),
    "pandas_frame": (
        pd.DataFrame,
        lambda v: [[_column_parts(column) for _, column in v.items()], v.index, v.columns],
        _frame,
    ),
    "defaultdict": (
        defaultdict | Counter,
        lambda v: [dict(v), copy.copy(v)[object()]],  # the second is what an unknown key gives
        lambda items, default: defaultdict(partial(copy.copy, default), items),
    ),
}


def is_json(value: Any) -> bool:
    """Tell whether strict JSON can hold a single value as it is."""
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or isinstance(value, str | int)


def take_apart(value: Any) -> tuple[str, list[Any]] | None:
    """Return a value's tag and parts, or None if it is of no type here."""
    if isinstance(value, defaultdict) and value.default_factory is None:
        return None
    for tag, (kind, parts_of, _) in _KINDS.items():
        if isinstance(value, kind):
            return tag, parts_of(value)
    return None


def put_together(tag: str, parts: list[Any]) -> Any:
    """Undo `take_apart`."""
    return _KINDS[tag][2](*parts)
