"""Whether the order of a column's categories is the user's own, or an accident of storage.

The order decides the reference level and, in an outcome, the event. A user can state it in a
pandas Categorical, a polars Enum or an ordered Arrow dictionary. Elsewhere polars, Arrow and Dask
number the labels as they meet them, so that shuffling the rows would change the reference level.
We sort such categories, as the labels of a column of text are sorted.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

Origin = Literal["stated", "accidental", "unclear"]


def sorted_labels(labels: Collection[Any]) -> list[Any]:
    """Sort labels by value or, if they are of mixed types, by their text."""
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def sort_unless_ordered(series: pd.Series) -> pd.Series:
    """Sort the categories of a categorical column, unless it is marked as ordered."""
    if series.cat.ordered:
        return series
    return series.cat.reorder_categories(sorted_labels(series.cat.categories.tolist()))


def united(orders: Sequence[list[Any]]) -> list[Any]:
    """Return all the categories of several partitions or copies, in an order that suits each.

    Where there is no such order, they are sorted.
    """
    fullest_first = sorted(orders, key=len, reverse=True)
    as_given = list(dict.fromkeys(chain.from_iterable(fullest_first)))
    by_value = sorted_labels(as_given)
    for order in (by_value, as_given):
        if all(agrees(order, own) for own in orders):
            return order
    return by_value


def agrees(order: Sequence[Any], other: Iterable[Any]) -> bool:
    """Tell whether the labels that two orders share come in the same sequence in both."""
    position = {label: k for k, label in enumerate(order)}
    places = [position[label] for label in other if label in position]
    return places == sorted(places)


def stated_in(table: Any) -> set[str]:
    """Name a polars frame's Enums, or the columns of an Arrow table that were Categoricals."""
    if isinstance(table.schema, Mapping):  # older polars does not export an Enum as ordered
        return {name for name, dtype in table.schema.items() if type(dtype).__name__ == "Enum"}
    metadata = getattr(table.schema, "pandas_metadata", None) or {}
    # A Categorical has integer codes. pandas calls an ArrowDtype dictionary "categorical" too.
    return {
        str(column["name"])
        for column in metadata.get("columns", ())
        if column["pandas_type"] == "categorical" and column["numpy_type"].startswith("int")
    }


def origin_on_dask(series: Any) -> Origin:
    """Tell where the order of a categorical Dask column came from, without reading the data.

    Dask keeps no record of it, so it is read from the steps by which the column is computed.
    """
    if series.dtype.ordered:
        return "stated"
    if not series.cat.known:
        return _origin_of_unknown(series)
    categories = series.dtype.categories.tolist()
    if not categories:  # how read_parquet shows a dictionary that pandas did not write
        return "accidental"
    if categories == sorted_labels(categories):
        return "stated"

    # The order is known and not sorted. Either the user set it, or cat.as_known() listed the labels
    # as it met them.
    steps = list(series.expr.simplify().walk())
    reorderings = [step for step in steps if _reorders(step)]
    to_this_order = [s for s in reorderings if s._meta.cat.categories.tolist() == categories]
    if to_this_order:
        return "accidental" if all(map(_is_as_known, to_this_order)) else "stated"
    # persist() forgets how a frame was made, and as_known()'s labels may have been renamed since.
    if _has_step(steps, "FromGraph") or any(map(_is_as_known, reorderings)):
        return "unclear"
    return "stated"


def _origin_of_unknown(series: Any) -> Origin:
    """Do the same for a column whose partitions each have categories of their own.

    Those that Dask makes are sorted at first, but joining partitions appends them to one another.
    """
    steps = list(series.expr.simplify().walk())
    if any(_makes_categories(step, series.name) for step in steps):
        # The user's own function may have put them in order since.
        return "unclear" if _has_step(steps, "MapPartitions") else "accidental"
    return (
        "unclear" if _has_step(steps, "FromGraph") else "stated"
    )  # FromGraph comes from persist()


def _has_step(steps: Iterable[Any], kind: str) -> bool:
    return any(type(step).__name__ == kind for step in steps)


def _makes_categories(step: Any, name: Any) -> bool:
    """Tell whether a step is `read_csv()`, or `astype("category")` on a column of plain labels."""
    from dask.dataframe.utils import has_known_categories

    if type(step).__name__ == "FromMapProjectable":
        function = getattr(step.operand("func"), "func", None)
        return getattr(function, "__name__", "") == "_read_csv"
    if type(step).__name__ != "AsType":
        return False
    metas = step.operand("frame")._meta, step._meta
    before, after = (meta.get(name) if meta.ndim == 2 else meta for meta in metas)
    if after is None or before.dtype == "category" or after.dtype != "category":
        return False
    return not has_known_categories(after)


def _reorders(step: Any) -> bool:
    """Tell whether a step of a Dask expression gives categories an order."""
    if type(step).__name__ != "FunctionMap":
        return False
    return step.operand("attr") in ("set_categories", "reorder_categories")


def _is_as_known(step: Any) -> bool:
    """Tell `cat.as_known()` from the user's own call of `cat.set_categories()`.

    The first hands a column with unknown categories the `.values` of the labels that it found.
    A user writes them out: as a list, an Index or a NumPy array of text.
    """
    from dask.dataframe.utils import has_known_categories

    if has_known_categories(step.operand("frame")._meta) or not step.operand("args"):
        return False
    labels = step.operand("args")[0]
    if isinstance(labels, np.ndarray):
        return labels.dtype.kind != "U"
    return isinstance(labels, pd.api.extensions.ExtensionArray)
