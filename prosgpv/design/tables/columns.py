"""One column: what it holds, whichever of pandas' many types it came in.

Numbers may be stored as NumPy's, nullable, Arrow's, sparse, or Python objects such as `Decimal`.
patsy goes by the storage, and so makes a factor of numbers held as objects. We go by the values:
`kind_of` classifies a column, and the other functions treat equal values alike in any storage.

A recurring concern is that a float holds integers exactly only up to 2 ** 53, about 16 digits.
Longer identifiers would merge, so integers that may be labels never pass through floats.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from prosgpv._errors import CodingError
from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.tables import byte_labels, category_order, precision

Kind = Literal["number", "category", "text", "date", "other"]

# The kind for each answer of pandas' `infer_dtype`.
_INFERRED: dict[str, Kind] = {
    **dict.fromkeys(("integer", "floating", "mixed-integer-float"), "number"),
    **dict.fromkeys(("decimal", "boolean", "empty"), "number"),
    **dict.fromkeys(("string", "bytes", "interval"), "text"),
    **dict.fromkeys(("date", "datetime", "datetime64", "time", "period"), "date"),
    **dict.fromkeys(("timedelta", "timedelta64"), "date"),
}


class BadRows(CodingError):
    """Some rows cannot be used; `rows` marks them."""

    def __init__(self, message: str, rows: Array | None = None):
        super().__init__(message)
        self.rows = rows


class UnseenLevel(BadRows):
    """Some rows have a level that the fit did not."""


def is_plain(dtype: Any) -> bool:
    """Tell whether a dtype holds real numbers, nullable or not, which can be read in bulk."""
    return dtype.kind in "fiub"


def normalize(series: pd.Series) -> pd.Series:
    """Turn Arrow dictionaries into categoricals, bytes into text, and objects into numbers."""
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary"):
        categorical = series.array.__arrow_array__().to_pandas().set_axis(series.index)
        series = category_order.sort_unless_ordered(categorical)
    if isinstance(series.dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    if series.dtype.kind not in "OS":
        return series
    if kind_of(series) == "number":
        return _objects_as_numbers(series.astype(object))
    return byte_labels.decode(series)


def _objects_as_numbers(values: pd.Series) -> pd.Series:
    """Convert Python's numbers to booleans, to integers where that is exact, or else to floats."""
    inferred = pd.api.types.infer_dtype(values.dropna())
    if inferred == "boolean":
        return values.astype("boolean")
    numbers = values.where(values.notna(), np.nan).astype(float)
    largest = numbers.abs().max()
    wants_integers = inferred == "integer" or largest >= 2**53
    if not (wants_integers and largest <= 2.0**64):
        return numbers
    filled = values.where(values.notna(), 0).tolist()
    whole = list(map(int, filled))
    low, high = min(whole), max(whole)
    dtype = np.int64 if high < 2**63 else np.uint64
    if whole != filled or low < np.iinfo(dtype).min or high > np.iinfo(dtype).max:
        return numbers
    array = pd.arrays.IntegerArray(np.array(whole, dtype), values.isna().to_numpy(copy=True))
    return pd.Series(array, values.index, name=values.name)


def kind_of(series: pd.Series) -> Kind:
    """Classify a column."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if dtype.kind in "fiub":
        return "number"
    if dtype.kind in "mM":
        return "date"
    if isinstance(dtype, pd.StringDtype) or pd.api.types.infer_dtype(series) == "string":
        return "text"
    values = series.astype(object).dropna()
    inferred = pd.api.types.infer_dtype(values)
    if inferred in _INFERRED:
        return _INFERRED[inferred]
    types = set(map(type, values))
    if all(issubclass(t, Real | Decimal | np.bool_) for t in types):
        return "number"
    return "text" if all(issubclass(t, str | Real | Decimal) for t in types) else "other"


def floats(series: pd.Series) -> Array:
    """Return a copy of numbers as floats, with NaN where they are missing."""
    if isinstance(dtype := series.dtype, np.dtype) and is_plain(dtype):
        return np.array(series.to_numpy(), dtype=float)
    return series.array.to_numpy(dtype=float, na_value=np.nan, copy=True)


def is_missing(series: pd.Series) -> Array:
    """Mark the missing values; Arrow's floats can hold both a null and a NaN."""
    return np.isnan(floats(series)) if series.dtype.kind == "f" else np.asarray(series.array.isna())


def for_expressions(series: pd.Series, keep_integers: bool) -> pd.Series:
    """Copy a column with no missing values into the types that NumPy and patsy expect."""
    kind = series.dtype.kind
    if kind == "b":
        return series.astype(bool).copy()
    if kind in "iu" and keep_integers:
        return series.astype(np.uint64 if _exceeds_int64(series) else np.int64).copy()
    if kind in "fiu":
        return series.astype(precision.narrow_type(series) or float).copy()
    return series.astype(object).copy() if kind_of(series) == "text" else series.copy()


def as_earlier_releases_read(series: pd.Series) -> pd.Series:
    """Return a column as 0.1.0 and 0.2.0 gave it to code: float32 and huge integers as doubles."""
    return series.astype(float) if _exceeds_int64(series) else precision.as_double(series)


def _exceeds_int64(series: pd.Series) -> bool:
    return series.dtype.kind == "u" and bool((series.to_numpy(np.uint64) >= 2**63).any())


def _as_written(series: pd.Series) -> pd.Series:
    """Widen narrow floats to the decimals that a column of doubles would hold in their place."""
    if not (narrow := precision.narrow_type(series)):
        return series
    return pd.Series(precision.as_written(floats(series).astype(narrow)), series.index)


def type_of(series: pd.Series) -> list[Any]:
    """Describe a column's type, as a list that can be saved and given to `conform`.

    It is ["category", categories, ordered], or ["date", dtype], or ["number", "f", "float32"] for
    narrow floats. Any other is the kind with NumPy's letter for the type, as in ["number", "i"].
    """
    kind = kind_of(series)
    if kind == "category":
        return [kind, list(map(plain_label, series.cat.categories)), bool(series.cat.ordered)]
    if narrow := precision.narrow_type(series):
        return [kind, "f", narrow]
    return [kind, str(series.dtype) if kind == "date" else series.dtype.kind]


def conform(series: pd.Series, wanted: list[Any], name: str) -> pd.Series:
    """Give a column with no missing values the type that it had at the fit, or raise.

    Code such as `g.cat.codes` or `~smoker` would otherwise mean something else for new rows.
    """
    if type_of(series) == wanted:
        return series
    kind, *details = wanted
    if kind == "category":
        categories, ordered = details
        coded = Coded.of(series)
        codes = coded.positions_in(categories, name)
        # Keep the column's own labels, which know if they were bytes.
        own = {plain_label(label): label for label in coded.labels if hasattr(label, "stored")}
        if own:
            categories = pd.Index([own.get(level, level) for level in categories], dtype=object)
        return pd.Series(pd.Categorical.from_codes(codes, categories, ordered), series.index)
    if kind_of(series) == "category":
        series = normalize(series.astype(series.cat.categories.dtype))
    if kind_of(series) != kind:
        words = {"number": "numbers", "text": "text", "date": "dates or times", "other": "objects"}
        raise CodingError(
            f"{name!r} held {words[kind]} at the fit, and now holds "
            f"{words[kind_of(series)]}, such as {plain_label(series.iloc[0])!r}. Convert it."
        )
    if kind == "number":
        return _conform_numbers(series, name, *details)
    if kind != "date":
        return series
    try:
        return series.astype(details[0])
    except (TypeError, ValueError):
        raise CodingError(
            f"{name!r} was {details[0]} at the fit, and is now {series.dtype}. Convert it."
        ) from None


def _conform_numbers(
    series: pd.Series, name: str, letter: str, narrow: str | None = None
) -> pd.Series:
    if letter in "iu" and series.dtype.kind in "iu":
        return series
    if narrow:
        return series.astype(narrow)
    series = _as_written(series)
    values = floats(series)
    if letter == "b":
        if not np.isin(values, (0, 1)).all():
            raise CodingError(
                f"{name!r} was True or False at the fit, and now has other values. Recode it as "
                "True and False, or as 1 and 0."
            )
        return series.astype(bool)
    # A column of integers at the fit may now hold fractions, which must not be cut off.
    as_integers = letter != "f" and (np.abs(values) < 2**62).all() and not (values % 1).any()
    return series.astype(np.int64 if as_integers else float)


def row_hashes(given: Sequence[pd.Series]) -> Array:
    """Return a hash for each row of some columns, the same whichever types hold their values."""
    plain = [floats(s) if kind_of(s) == "number" else s.astype(str).to_numpy(object) for s in given]
    frame = pd.DataFrame(dict(enumerate(plain)))
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def concat(parts: Sequence[pd.Series]) -> pd.Series:
    """Put columns one below the other. Categories that differ are united, not lost."""
    if not all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        if len({part.dtype for part in parts}) > 1:  # pandas may then widen narrow floats
            parts = list(map(_as_written, parts))
        if {part.dtype.kind for part in parts} == {"i", "u"}:  # pandas would unite them as floats
            parts = [part.astype(object) for part in parts]
        return normalize(pd.concat(parts, ignore_index=True))
    orders = [part.cat.categories.tolist() for part in parts]
    same = all(order == orders[0] for order in orders)
    categories = parts[0].cat.categories if same else pd.Index(category_order.united(orders))
    codes = [part.cat.set_categories(categories).cat.codes for part in parts]
    ordered = all(part.cat.ordered for part in parts) and all(
        category_order.agrees(categories.tolist(), order) for order in orders
    )
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), categories, ordered))


def factorize(series: pd.Series, sort: bool = False) -> tuple[Array, Any]:
    """Return each row's position among the distinct labels, and those. Raise if it has none."""
    try:
        return pd.factorize(series, sort=True) if sort else series.array.factorize()
    except TypeError:
        odd = [value for value in series if not isinstance(value, Hashable)]
        if not odd:
            raise
        raise neither_numbers_nor_labels(str(series.name), odd[0]) from None


def neither_numbers_nor_labels(name: str, example: Any) -> TypeError:
    """Return the error for a column of other objects, such as Stata's codes for missing values."""
    return TypeError(
        f"{name!r} holds values such as {example!r}, which are neither real numbers nor labels. "
        "If they mark missing values, replace them with NaN. Otherwise convert it, or leave it out."
    )


def label_hashes(series: pd.Series) -> Array:
    """Return a hash for each label, by which clusters are matched across Dask's partitions.

    It depends on the label's value alone: not on the column's type, which may be integers in one
    partition and floats in the next, nor on how the column would be printed.
    """
    if is_plain(series.dtype):
        return _number_hashes(series)
    codes, found = factorize(series)
    labels = np.asarray(found, dtype=object)
    if pd.api.types.infer_dtype(labels) == "string":
        return pd.util.hash_array(labels, categorize=False)[codes]
    texts = np.array([_exact_text(label) for label in labels], dtype=object)
    hashes = pd.util.hash_array(texts, categorize=False)
    numeric = np.array([isinstance(label, Real | Decimal) for label in labels], dtype=bool)
    if numeric.any():
        hashes[numeric] = _number_hashes(normalize(pd.Series(labels[numeric])))
    return hashes[codes]


def _number_hashes(series: pd.Series) -> Array:
    hashes = pd.util.hash_array(floats(series) + 0.0)  # adding 0 turns -0.0 into 0.0
    if series.dtype.kind not in "iu":
        return hashes
    values = series.to_numpy(dtype=f"{series.dtype.kind}8")  # floats would merge long numbers
    return np.where(np.abs(values) > 2**53, values.view(np.uint64), hashes)


def _exact_text(label: Any) -> str:
    """Write a label so that equal times read the same, whatever their unit or time zone."""
    if isinstance(label, datetime | np.datetime64):
        time = pd.Timestamp(label)
        return (time if time.tz is None else time.tz_convert("UTC")).isoformat()
    if isinstance(label, timedelta | np.timedelta64):
        return pd.Timedelta(label).isoformat()
    return str(label)


def plain_label(value: Any) -> Any:
    """Return a factor level as a Python string, number or boolean."""
    if isinstance(value, np.float32 | np.float16):
        return precision.as_written(np.array([value])).item()
    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        return value.item()
    if isinstance(value, bytes):
        return str(byte_labels.Decoded.of(value))
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    return value if type(value) in (str, int, float, bool) else str(value)


@dataclass(frozen=True)
class Coded:
    """A column as R stores a factor: integer `codes` into some `labels`, with -1 for missing.

    Not every label need occur.
    """

    codes: Array
    labels: list[Any]
    is_categorical: bool

    @classmethod
    def of(cls, series: pd.Series) -> "Coded":
        """Code a column."""
        if isinstance(array := series.array, pd.Categorical):
            codes, labels = array.codes, array.categories
        else:
            codes, labels = factorize(series)
        if precision.narrow_type(labels):
            labels = precision.as_written(labels)
        return cls(codes, labels.tolist(), isinstance(array, pd.Categorical))

    def take(self, rows: Array | None) -> "Coded":
        """Return some of the rows."""
        return self if rows is None else replace(self, codes=self.codes[rows])

    @cached_property
    def distinct(self) -> list[Any]:
        """The values that occur, with a categorical's in its own order."""
        counts = np.bincount(self.codes[self.codes >= 0])
        return [self.labels[k] for k in counts.nonzero()[0].tolist()]

    def levels(self) -> list[Any]:
        """Return the levels that occur: in a categorical's own order, otherwise sorted."""
        found = self.distinct
        if not self.is_categorical:
            found = category_order.sorted_labels(found)
        return list(map(plain_label, found))

    def positions_in(self, levels: list[Any], name: str, whose: str = "those of the fit") -> Array:
        """Return each value's position among some levels, or raise if it is not one of them."""
        position = {level: k for k, level in enumerate(levels)}
        known = [position.get(plain_label(label), -1) for label in self.labels]
        if -1 in known:  # releases up to 0.3.0 named the level of the bytes b"a" so: "b'a'"
            stored = (str(getattr(label, "stored", "")) or None for label in self.labels)
            known = [position.get(s, k) for k, s in zip(known, stored, strict=True)]
        if -1 in known:  # one side may hold 0.2, and the other its float32, widened
            position = {precision.float32_as_written(level): k for k, level in enumerate(levels)}
            known = [
                k if k >= 0 else position.get(precision.float32_as_written(label), -1)
                for k, label in zip(known, self.labels, strict=True)
            ]
        places = np.array(known, dtype=np.intp).take(self.codes)
        if (places < 0).any():
            odd = plain_label(self.labels[self.codes[places.argmin()]])
            raise UnseenLevel(
                f"{name!r} has the level {odd!r}, which is not among {whose}: "
                f"{listing(levels)}. Recode or drop those rows.",
                places < 0,
            )
        return places
