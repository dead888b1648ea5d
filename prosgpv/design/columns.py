"""What one column holds, whichever of pandas' many types it came in."""

from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from prosgpv._messages import listing
from prosgpv._types import Array

Kind = Literal["number", "category", "text", "date", "other"]

_INFERRED: dict[str, Kind] = {
    **dict.fromkeys(("integer", "floating", "mixed-integer-float"), "number"),
    **dict.fromkeys(("decimal", "boolean", "empty"), "number"),
    **dict.fromkeys(("string", "bytes", "interval"), "text"),
    **dict.fromkeys(("date", "datetime", "datetime64", "time", "period"), "date"),
    **dict.fromkeys(("timedelta", "timedelta64"), "date"),
}


def is_plain(dtype: Any) -> bool:
    """Tell whether a dtype is NumPy's own for real numbers, which can be read in bulk."""
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def normalize(series: pd.Series) -> pd.Series:
    """Turn Arrow dictionaries into categoricals, and objects that are all numbers into numbers."""
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary"):
        return series.array.__arrow_array__().to_pandas().set_axis(series.index)
    if isinstance(series.dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    if series.dtype.kind != "O" or kind_of(series) != "number":
        return series
    values = series.astype(object)
    inferred = pd.api.types.infer_dtype(values.dropna())
    if inferred == "boolean":
        return values.astype("boolean")
    numbers = values.where(values.notna(), np.nan).astype(float)
    whole = inferred == "integer" and numbers.abs().max() < 2**53
    return numbers.astype("Int64") if whole else numbers


def kind_of(series: pd.Series) -> Kind:
    """Classify a column."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if dtype.kind in "fiub":
        return "number"
    if dtype.kind in "mM":
        return "date"
    if isinstance(dtype, pd.StringDtype):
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
    if is_plain(series.dtype):
        return np.array(series.to_numpy(), dtype=float)
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True)


def is_missing(series: pd.Series) -> Array:
    """Mark the missing values; Arrow's floats can hold both a null and a NaN."""
    return np.isnan(floats(series)) if series.dtype.kind == "f" else series.isna().to_numpy()


def for_expressions(series: pd.Series, whole_numbers: bool) -> pd.Series:
    """Copy a column with no missing values into the types that NumPy and patsy expect."""
    kind = series.dtype.kind
    if kind == "b":
        return series.astype(bool).copy()
    if kind in "fiu":
        return series.astype(np.int64 if whole_numbers and kind != "f" else float).copy()
    return series.astype(object).copy() if kind_of(series) == "text" else series.copy()


def plain_label(value: Any) -> Any:
    """Return a factor level as a Python string, number or boolean."""
    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        return value.item()
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    return value if type(value) in (str, int, float, bool) else str(value)


def levels_of(series: pd.Series) -> list[Any]:
    """Return the levels that occur: in a categorical's own order, otherwise sorted."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return [plain_label(v) for v in series.cat.remove_unused_categories().cat.categories]
    found = list(series.unique())
    try:
        found.sort()
    except TypeError:
        found.sort(key=str)
    return [plain_label(value) for value in found]


def level_codes(series: pd.Series, levels: list[Any], name: str) -> Array:
    """Return each value's position among the levels."""
    codes, found = pd.factorize(series)
    position = {level: k for k, level in enumerate(levels)}
    labels = [plain_label(value) for value in found]
    for label in labels:
        if label not in position:
            raise ValueError(
                f"{name!r} has the level {label!r}, which is not among those of the fit: "
                f"{listing(levels)}. Recode or drop those rows."
            )
    return np.array([position[label] for label in labels], dtype=np.intp)[codes]
