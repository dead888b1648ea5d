"""A frozen record of how to build design columns, for the training rows and for new ones."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import listing, suggest
from prosgpv._types import Array
from prosgpv.design.coding.factors import Factor
from prosgpv.design.formula.expression import label_of, variables_of
from prosgpv.design.tables import columns
from prosgpv.design.tables.table import Table, as_table, default_names, has_names, is_dask

# A factor's label, with the position of one of its columns or with a value for each level. A
# boolean column's levels are 0 and 1.
Subsample = tuple[str, int | Array]


@dataclass(frozen=True)
class ColumnBuilder:
    """Design columns, each the product of its parts."""

    factors: dict[str, Factor]
    products: list[tuple[Subsample, ...]]

    @property
    def variables(self) -> list[str]:
        """The columns of the data that are needed."""
        needed = (name for factor in self.factors.values() for name in variables_of(factor.source))
        return list(dict.fromkeys(needed))

    def build(self, table: Table, rows: Array | None, fill: float) -> Array:
        """Return the columns for every row of the table, with `fill` outside `rows`."""
        shape = len(table), len(self.products)
        out = np.empty(shape, order="F") if rows is None else np.full(shape, fill, order="F")
        if rows is not None and not len(rows):
            return out
        values = {label: factor.values(table, rows) for label, factor in self.factors.items()}
        with np.errstate(over="ignore"):
            for j, parts in enumerate(self.products):
                product = reduce(np.multiply, (_part(values[label], pick) for label, pick in parts))
                out[slice(None) if rows is None else rows, j] = product
        return out

    def can_build(self, table: Table) -> bool:
        """Tell whether new rows could be coded from the table's columns as the fit's were."""
        rowwise = all(factor.rowwise for factor in self.factors.values())
        return rowwise and all(name in table.position for name in self.variables)

    def for_new(self, table: Table) -> Array:
        """Build the columns for new rows; a row with a missing value is NaN."""
        return self.build(table, usable_rows(list(self.factors.values()), table), np.nan)


def _part(value: Array, pick: int | Array) -> Array:
    if isinstance(pick, int):
        return value[:, pick]
    return pick.take(value) if value.ndim == 1 else pick[0] + (pick[1] - pick[0]) * value[:, 0]


def usable_rows(factors: Sequence[Factor], table: Table) -> Array:
    """Return the new rows that these factors can code, or raise if they cannot be trusted to."""
    require_columns(table, [name for factor in factors for name in variables_of(factor.source)])
    lacking = np.zeros(len(table), dtype=bool)
    for factor in factors:
        lacking |= factor.lacking(table)
    rows = np.flatnonzero(~lacking)
    for factor in factors:
        if len(rows) and not factor.is_rowwise(table, rows):
            raise ValueError(
                f"Cannot predict: the value of {label_of(factor.source)!r} in one row depends on "
                "other rows, so new data would be coded differently. Refit with center(), "
                "standardize() or fixed numbers, or make it a column of the data."
            )
    return rows


@dataclass(frozen=True)
class Fingerprint:
    """What tells the training table again: a `digest` of some `columns`, and the `rows` used."""

    columns: list[str]
    digest: str
    rows: Array | None

    def matches(self, table: Table) -> bool:
        """Tell whether a table has the same values in the same order."""
        present = all(name in table.position for name in self.columns)
        return present and digest(table, self.columns) == self.digest


def digest(table: Table, names: Sequence[str]) -> str:
    """Hash some columns."""
    hashes = columns.row_hashes([table.series(name) for name in names])
    return hashlib.sha256(hashes.tobytes()).hexdigest()


def require_columns(table: Table, names: Sequence[str]) -> None:
    """Raise unless new data has these columns."""
    if absent := [name for name in dict.fromkeys(names) if name not in table]:
        raise ValueError(
            f"The new data lacks {listing(absent)}, which the selected model needs."
            f"{suggest(absent[0], set(table.names) - set(names))}"
        )


def new_table(data: Any, by_position: Sequence[str] | None) -> Table:
    """Read data to predict for. A bare matrix must have the columns `by_position`, in order."""
    if is_dask(data):
        raise TypeError("Only predict() takes a Dask DataFrame; call .compute() first.")
    if isinstance(data, pd.Series) and (by_position is None or len(by_position) > 1):
        is_row = data.index.inferred_type == "string" or by_position is not None
        return Table(data.to_frame().T if is_row else data.to_frame())
    if has_names(data):
        table = as_table(data)
        if by_position is None or list(by_position) != default_names(len(by_position)):
            return table
        ours = table.position.keys() & set(by_position)
        same_width = len(table.names) == len(by_position)
        if ours and ("x0" in table or (same_width and len(ours) < len(by_position))):
            raise ValueError(
                "The model was fitted on a bare matrix, whose columns it calls x1, x2, ..., and "
                f"the new data's are {listing(table.names, 5)}. To match them by position, pass "
                "data.to_numpy()."
            )
        if ours or not same_width:
            return table
        data = table.frame
    if by_position is None:
        raise TypeError(
            "The model was fitted with a formula, so new data needs named columns: a DataFrame "
            f"or a dict, not {type(data).__name__}."
        )
    one_row = np.ndim(data) == 1 and len(by_position) > 1
    table = as_table(np.asarray(data)[None, :] if one_row else data)
    if len(table.names) != len(by_position):
        raise ValueError(
            f"The new data has {len(table.names)} columns, and the model was fitted on "
            f"{len(by_position)}. Pass all of them, in order and with no intercept."
        )
    table.rename(list(by_position))
    return table
