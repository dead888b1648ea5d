"""Labels that are bytes, as `pd.read_sas` and HDF5 files give them. They are read as text."""

from typing import Any

import numpy as np
import pandas as pd


class Decoded(str):
    """Text that was stored as bytes, and still equals them.

    So a formula may hold `g == "a"`, or else `g.str.decode("ascii")`, as pandas would need.
    """

    stored: bytes

    @classmethod
    def of(cls, stored: bytes) -> "Decoded":
        """Read bytes as UTF-8 or, failing that, as Latin-1, in which any bytes are valid."""
        try:
            text = cls(stored.decode())
        except UnicodeDecodeError:
            text = cls(stored.decode("latin-1"))
        text.stored = bytes(stored)
        return text

    def __eq__(self, other: object) -> bool:
        return self.stored == other if isinstance(other, bytes) else str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return self.stored != other if isinstance(other, bytes) else str.__ne__(self, other)

    __hash__ = str.__hash__  # for ASCII, that of the bytes too

    def decode(self, *args: Any, **options: Any) -> str:
        """Decode the stored bytes."""
        return self.stored.decode(*args, **options)


def decode(series: pd.Series) -> pd.Series:
    """Return a column of objects or categories with any bytes as text."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        if not _has_bytes(series.cat.categories):
            return series
        codes, labels = _as_text(series.cat.categories).factorize()  # b"a" and "a" become one
        categories = pd.CategoricalDtype(pd.Index(labels, dtype=object), series.cat.ordered)
        values = pd.Categorical.from_codes(np.append(codes, -1)[series.cat.codes], dtype=categories)
        return pd.Series(values, series.index, name=series.name)
    if not _has_bytes(series):
        return series
    values = _as_text(series.astype(object))
    return pd.Series(values, series.index, name=series.name, dtype=object)


def _has_bytes(values: pd.Series | pd.Index) -> bool:
    if isinstance(values.dtype, pd.StringDtype):
        return False
    inferred = pd.api.types.infer_dtype(values)
    is_mixed = inferred.startswith("mixed")
    return inferred == "bytes" or (is_mixed and any(isinstance(value, bytes) for value in values))


def _as_text(values: pd.Series | pd.Index) -> pd.Index:
    text = {value: Decoded.of(value) for value in {v for v in values if isinstance(v, bytes)}}
    return pd.Index([text[v] if isinstance(v, bytes) else v for v in values], dtype=object)


def as_stored(series: pd.Series) -> pd.Series:
    """Undo `decode`, for code that was written for the bytes."""

    def stored(values: pd.Series | pd.Index) -> list[Any]:
        return [value.stored if isinstance(value, Decoded) else value for value in values]

    if isinstance(series.dtype, pd.CategoricalDtype) and series.cat.categories.dtype == object:
        return series.cat.rename_categories(stored(series.cat.categories))
    if series.dtype == object:
        return pd.Series(stored(series), series.index, name=series.name, dtype=object)
    return series
