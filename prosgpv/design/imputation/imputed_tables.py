"""Reading a list of imputed copies, and checking that they match.

Pooling assumes that row i is the same observation in every copy. So the copies must have the same
columns, rows, remaining missing values, clusters and subjects. Only imputed values may differ.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.coding import factors
from prosgpv.design.coding.outcome import OutcomePart
from prosgpv.design.formula.expression import Source, variables_of
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables import category_order, columns
from prosgpv.design.tables.table import Table, as_table, has_names, is_dask
from prosgpv.families.data import Outcome


def is_copies(data: Any) -> bool:
    """Tell a list of tables from a list of records."""
    if not (isinstance(data, list | tuple) and data):
        return False
    first = data[0]
    if isinstance(first, Mapping):
        return bool(first) and all(np.ndim(values) == 1 for values in first.values())
    return is_dask(first) or has_names(first)


def refuse_other_collections(data: Any) -> None:
    """Raise if several tables came in a dict, or paired with their keys as `groupby` gives them."""

    def is_table(item: Any) -> bool:
        return not isinstance(item, Mapping) and has_names(item) and np.shape(item)[1:] > (1,)

    first = data[0] if isinstance(data, list | tuple) and data else None
    if isinstance(data, Mapping) and data and all(map(is_table, data.values())):
        remedy = "list(data.values())"
    elif isinstance(data, DataFrameGroupBy) or (
        isinstance(first, tuple) and any(map(is_table, first))
    ):
        remedy = "[table for _, table in data]"
    else:
        return
    raise TypeError(
        "The data holds several tables with their keys. If they are imputed copies, pass "
        f"{remedy}. If they are groups of rows, fit each by itself."
    )


def read_copies(data: Sequence[Any]) -> list[Table]:
    """Read the copies, and raise if they differ in their rows or columns."""
    if len(data) < 2:
        raise ValueError(
            "A list of tables stands for imputed copies, and pooling needs at least two. For one "
            "table, pass it without the list."
        )
    for k, item in enumerate(data):
        if is_dask(item) or not has_names(item):
            raise TypeError(
                f"Imputed copies must be tables in memory, and data[{k}] is a "
                f"{'Dask DataFrame' if is_dask(item) else type(item).__name__}."
            )
    first, *others = copies = [as_table(item) for item in data]
    for k, copy in enumerate(others, 1):
        if odd := sorted(first.position.keys() ^ copy.position.keys()):
            raise _differ(k, f"only one has the columns {listing(odd)}", "Give all the same ones")
        if len(copy) != len(first):
            how = f"they have {len(first):,} and {len(copy):,} rows"
            raise _differ(k, how, "Give all the same rows")
        if first.labelled and copy.labelled and not copy.index.equals(first.index):
            fix = "If their rows do match in order, use .reset_index(drop=True)"
            raise _differ(k, "their rows have another index", fix)
    return copies


def _differ(k: int, how: str, remedy: str) -> ValueError:
    return ValueError(f"The imputed copies data[0] and data[{k}] differ: {how}. {remedy}.")


def check_copies(copies: list[Table], spec: ModelSpec, rows: Array | None) -> None:
    """Raise if the copies differ in types, missing values or clusters."""
    first, names = copies[0], spec.variables
    for k, copy in enumerate(copies[1:], 1):
        for name in names:
            a, b = first.series(name), copy.series(name)
            if (columns.kind_of(a) == "number") != (columns.kind_of(b) == "number"):
                raise _differ(k, f"{name!r} holds numbers in one only", "Give it one type")
            if (columns.is_missing(a) != columns.is_missing(b)).any():
                how = f"{name!r} is missing in other rows"
                raise _differ(k, how, "Impute it in every copy, or drop those rows from all")
        if "domain" in spec.roles and not _agree([first, copy], [spec.roles["domain"]]):
            raise _differ(k, "the domain has other rows", "Define it by columns that are complete")
        if not np.array_equal(spec.profile(copy)[1], rows):  # type: ignore[arg-type]
            raise _differ(k, "other rows have a weight of 0 or no trials", "Drop them from all")
        for name in spec.unit_columns:
            if not _agree([first, copy], [name]):
                how = f"{name!r} has other values"
                raise _differ(k, how, "Do not impute clusters or subjects; keep them as observed")


def seem_misaligned(copies: list[Table], names: list[str]) -> bool:
    """Tell whether the copies' rows seem to be in different orders."""
    # Observed values are the same in every copy. So if the rows are in the same order, some column
    # is nearly the same throughout, or else a fair share of all the values are.
    if len(names) < 3 or any(np.mean(_same_by_row(copies[:2], name)) > 0.9 for name in names):
        return False
    return bool(np.mean([_same_by_row(copies[:2], name) for name in names]) <= 0.4)


def _same_by_row(pair: Sequence[Table], name: str) -> Array:
    first, second = (columns.row_hashes([table.series(name)]) for table in pair)
    return first == second


def _agree(copies: Sequence[Table], names: Iterable[str]) -> bool:
    """Tell whether some columns are the same in every copy."""
    return all(_same_by_row([copies[0], copy], name).all() for name in names for copy in copies[1:])


def learn(
    source: Source, table: Table, rows: Array | None, **options: Any
) -> tuple[factors.Factor, Any]:
    """Learn a factor from all the copies, or from the first if its columns were not imputed.

    A spline of a fully observed column then gets the same knots as it would in a single table.
    """
    copies = table.by_copy(rows)
    if _agree([copy for copy, _ in copies], variables_of(source)):
        table, rows = copies[0]
    return factors.learn(source, table, rows, **options)


def category_orders(copies: list[Table], spec: ModelSpec) -> dict[str, list[list[Any]]]:
    """Return the order that each copy gives to the categories of the outcome's last column."""
    orders = {}
    for name in variables_of(spec.formula.outcome[-1]):
        dtypes = [copy.series(name).dtype for copy in copies]
        orders[name] = [list(d.categories) for d in dtypes if isinstance(d, pd.CategoricalDtype)]
    return orders


def require_one_ranking(copies: list[Table], outcome: OutcomePart) -> None:
    """Raise if only some copies rank an ordinal outcome's classes, or they do so differently."""
    if outcome.is_ordered or (name := outcome.plain_variable) is None:
        return
    by_value = category_order.sorted_labels(outcome.factor.levels or [])
    for k, copy in enumerate(copies):
        dtype = copy.series(name).dtype
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            ranks = list(map(columns.plain_label, dtype.categories))
            # With no common order, text is refused and numbers are ranked by value.
            if isinstance(ranks[0], str) or not category_order.agrees(by_value, ranks):
                raise ValueError(
                    f"The imputed copies disagree on the order of the classes of {name!r}: only "
                    f"some, such as data[{k}], rank them as {listing(ranks)}. Give it the same "
                    "ordered Categorical in every copy, or write factor(y, levels=[...])."
                )


def require_every_class(outcomes: Sequence[Outcome], classes: Sequence[Any], name: str) -> None:
    """Raise if the copies of an ordinal outcome would have different thresholds."""
    for k, outcome in enumerate(outcomes):
        if len(absent := np.setdiff1d(np.arange(len(classes)), outcome.y)):
            raise ValueError(
                f"The imputed copy data[{k}] lacks a class of the outcome {name!r}: "
                f"{listing([classes[j] for j in absent])}. Impute it with its own classes, not as "
                "a continuous number, and merge any rare ones."
            )
