"""Building design columns from factors, for the training rows and for new ones.

Each design column is a product, with one column from every factor of its term. The column
`age:g[T.b]` is column 0 of `age` times the dummy variable of level "b", and is written

    (("age", 0), ("g", [0, 1, 0]))

A `ColumnBuilder` does the job of patsy's `DesignInfo`, but can be saved. It also builds only the
columns asked for, so new data needs only the variables that were selected.
"""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._errors import CodingError
from prosgpv._messages import listing, suggest
from prosgpv._types import Array
from prosgpv.design.coding.factors import Factor
from prosgpv.design.formula.expression import label_of, variables_of
from prosgpv.design.tables import columns
from prosgpv.design.tables.table import Table, as_table, default_names, has_names, is_dask

# A factor's label, and one column of it. For a numeric factor that is the column's position. For a
# categorical one it is a column of the contrast matrix: a value for each level.
FactorColumn = tuple[str, int | Array]
Product = tuple[FactorColumn, ...]  # one design column

_AS_LEVELS = re.compile(r"(C\()+_column_0[,)]")


@dataclass(frozen=True)
class ColumnBuilder:
    """Some design columns as `products`, and the `factors` that they use, by label."""

    factors: dict[str, Factor]
    products: list[Product]

    @property
    def variables(self) -> list[str]:
        """The columns of the data that are needed."""
        needed = (name for factor in self.factors.values() for name in variables_of(factor.source))
        return list(dict.fromkeys(needed))

    @property
    def plain_columns(self) -> dict[str, int]:
        """The variables that are design columns as they stand, each with its position."""
        single = ((k, *product[0]) for k, product in enumerate(self.products) if len(product) == 1)
        return {
            label: k
            for k, label, pick in single
            if isinstance(pick, int) and isinstance(self.factors[label].source, str)
        }

    def factor_of(self, variable: str) -> Factor | None:
        """Return the factor whose levels are a variable's own values, as in `g` and `C(g)`."""
        for factor in self.factors.values():
            source = factor.source
            as_it_is = isinstance(source, str) or _AS_LEVELS.match(source.code)
            if as_it_is and factor.levels is not None and variables_of(source) == (variable,):
                return factor
        return None

    def map(self, change: Callable[[Factor], Factor]) -> "ColumnBuilder":
        """Change each factor."""
        return ColumnBuilder({k: change(f) for k, f in self.factors.items()}, self.products)

    def build(self, table: Table, rows: Array | None, fill: float) -> Array:
        """Return the columns for every row of the table, with `fill` outside `rows`."""
        shape = len(table), len(self.products)
        out = np.empty(shape, order="F") if rows is None else np.full(shape, fill, order="F")
        if rows is not None and not len(rows):
            return out
        values = {label: factor.values(table, rows) for label, factor in self.factors.items()}
        with np.errstate(over="ignore"):  # `Layout.matrix` reports an overflow, by column
            for j, product in enumerate(self.products):
                parts = (_factor_column(values[label], which) for label, which in product)
                out[slice(None) if rows is None else rows, j] = reduce(np.multiply, parts)
        return out

    def can_build(self, table: Table) -> bool:
        """Tell whether new rows could be coded from the table's columns as the fit's were."""
        rowwise = all(factor.rowwise for factor in self.factors.values())
        return rowwise and all(name in table.position for name in self.variables)

    def for_new(self, table: Table) -> Array:
        """Build the columns for new rows; a row with a missing value is NaN."""
        return self.build(table, usable_rows(list(self.factors.values()), table), np.nan)


def _factor_column(values: Array, which: int | Array) -> Array:
    """Return one column of a factor, from the result of `Factor.values`."""
    if isinstance(which, int):
        return values[:, which]
    if values.ndim == 1:  # each row's level
        return which.take(values)
    if_false, if_true = which  # a boolean column, which is read as the numbers 0 and 1
    return if_false + (if_true - if_false) * values[:, 0]


def usable_rows(factors: Sequence[Factor], table: Table, purpose: str = "predict") -> Array:
    """Return the new rows with no missing value. Raise if a factor depends on other rows."""
    require_columns(table, [name for factor in factors for name in variables_of(factor.source)])
    incomplete = np.zeros(len(table), dtype=bool)
    for factor in factors:
        incomplete |= factor.missing_or_excused(table)
    rows = np.flatnonzero(~incomplete)
    for factor in factors:
        if len(rows) and not factor.is_rowwise(table, rows):
            raise CodingError(
                f"Cannot {purpose}: the value of {label_of(factor.source)!r} in one row depends on "
                "other rows, so new data would be coded differently. Refit with center(), "
                "standardize() or fixed numbers, or make it a column of the data."
            )
    return rows


@dataclass(frozen=True)
class Fingerprint:
    """Recognizes the training table: a `digest` of some of its `columns`, and the `rows` used.

    A model with a factor such as `x - x.mean()` cannot code new rows, but it can still predict when
    it is given the very table that it was fitted on.
    """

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
        raise CodingError(
            f"The new data lacks {listing(absent)}, which the selected model needs."
            f"{suggest(absent[0], set(table.names) - set(names))}"
        )


def new_table(data: Any, by_position: Sequence[str] | None) -> Table:
    """Read the data to predict for.

    `by_position` names the columns of a model that was fitted on arrays, and is None for a formula.
    A bare matrix must have all those columns, in order.
    """
    if is_dask(data):
        raise TypeError("Only predict() takes a Dask DataFrame; call .compute() first.")
    if isinstance(data, pd.Series) and (by_position is None or len(by_position) > 1):
        # A Series may be one row, as from data.iloc[0], or one column.
        is_row = data.index.inferred_type == "string" or by_position is not None
        return Table(data.to_frame().T if is_row else data.to_frame())
    if has_names(data):
        table = as_table(data)
        if by_position is None or list(by_position) != default_names(len(by_position)):
            return table
        # The fit had no names but our x1, x2, ... Match by name if the new data uses those, and
        # otherwise by position. With x0, x1, ... its names would be off by one.
        shared = table.position.keys() & set(by_position)
        same_width = len(table.names) == len(by_position)
        if shared and ("x0" in table or (same_width and len(shared) < len(by_position))):
            raise ValueError(
                "The model was fitted on a bare matrix, whose columns it calls x1, x2, ..., and "
                f"the new data's are {listing(table.names, 5)}. To match them by position, pass "
                "data.to_numpy()."
            )
        if shared or not same_width:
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
