"""A frozen record of how to build design columns, for the training rows and for new ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import listing, suggest
from prosgpv._types import Array
from prosgpv.design import columns
from prosgpv.design.expression import variables_of
from prosgpv.design.factors import Factor
from prosgpv.design.table import Table, as_table, default_names, has_names, is_dask

# A factor's label, with the position of one of its columns or with a value for each level.
Part = tuple[str, int | Array]


@dataclass(frozen=True)
class Recipe:
    """Design columns, each the product of its parts."""

    factors: dict[str, Factor]
    products: list[tuple[Part, ...]]

    @property
    def variables(self) -> list[str]:
        """The columns of the data that are needed."""
        needed = (name for factor in self.factors.values() for name in variables_of(factor.source))
        return list(dict.fromkeys(needed))

    def build(self, table: Table, rows: Array | None, fill: float) -> Array:
        """Return the columns for every row of the table, with `fill` outside `rows`."""
        out = np.full((len(table), len(self.products)), fill, order="F")
        if rows is not None and not len(rows):
            return out
        values = {label: factor.values(table, rows) for label, factor in self.factors.items()}
        with np.errstate(over="ignore"):
            for j, parts in enumerate(self.products):
                product: Any = 1.0
                for label, pick in parts:
                    value = values[label]
                    product = product * (value[:, pick] if isinstance(pick, int) else pick[value])
                out[slice(None) if rows is None else rows, j] = product
        return out

    def for_new(self, table: Table) -> Array:
        """Build the columns for new rows; a row with a missing value is NaN."""
        for label, factor in self.factors.items():
            if not factor.rowwise:
                raise ValueError(
                    f"Cannot predict: the value of {label!r} in one row depends on other rows, so "
                    "new data would be coded differently. Refit with center(), standardize() or "
                    "fixed numbers, or make it a column of the data."
                )
        require_columns(table, self.variables)
        missing = np.zeros(len(table), dtype=bool)
        for name in self.variables:
            missing |= columns.is_missing(table.series(name))
        return self.build(table, np.flatnonzero(~missing), np.nan)


def require_columns(table: Table, names: Sequence[str]) -> None:
    """Raise unless new data has these columns."""
    if absent := [name for name in names if name not in table]:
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
        if by_position is None or not table.position.keys().isdisjoint(by_position):
            return table
        if list(by_position) != default_names(len(table.names)):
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
