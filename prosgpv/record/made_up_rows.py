"""The selected design columns at chosen values of the variables.

An effect is the difference between two such rows. Only the columns that use the variable can
differ, so only they are built, and only their variables need values.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._errors import CodingError
from prosgpv._messages import suggest
from prosgpv._types import Array
from prosgpv.design.coding.column_builder import ColumnBuilder, Product
from prosgpv.design.formula.expression import variables_of
from prosgpv.design.tables.table import Table
from prosgpv.record.record import FitRecord


def variables_in(recipe: ColumnBuilder, product: Product) -> list[str]:
    """Return the columns of the data that a design column is made from."""
    sources = (recipe.factors[label].source for label, _ in product)
    return list(dict.fromkeys(name for source in sources for name in variables_of(source)))


def builder_of(recipe: ColumnBuilder, products: Iterable[Product]) -> ColumnBuilder:
    """Return the builder of some design columns, or of some parts of them."""
    products = list(products)
    labels = (label for product in products for label, _ in product)
    return ColumnBuilder({label: recipe.factors[label] for label in labels}, products)


def columns_at(builder: ColumnBuilder, values: Mapping[str, Any]) -> Array:
    """Build design columns from a list or a Series of values for each variable."""
    given = {name: values[name] for name in builder.variables}
    frame = pd.DataFrame(
        {
            n: v.reset_index(drop=True) if isinstance(v, pd.Series) else list(v)
            for n, v in given.items()
        }
    )
    for factor in builder.factors.values():
        for name, kind in zip(variables_of(factor.source), factor.types or (), strict=False):
            if kind[0] == "date":  # levels that are dates are kept as text
                frame[name] = _as_dates(frame[name], kind[1])
    return builder.for_new(Table(frame))


def _as_dates(values: pd.Series, dtype: str) -> pd.Series:
    try:
        return pd.to_datetime(values).dt.date if dtype == "object" else values.astype(dtype)
    except ValueError as error:  # pandas cannot read a value as a date
        raise CodingError(str(error)) from None


def difference(
    builder: ColumnBuilder,
    variable: str,
    values: Sequence[Any],
    reference: Any,
    held: Mapping[str, Any],
) -> Array:
    """Return the columns at each value less those at the reference, with other variables `held`."""
    both = [reference, *values]
    X = columns_at(builder, {name: [held[name]] * len(both) for name in held} | {variable: both})
    change = X[1:] - X[0]
    # What differs by rounding alone, as where a spline's basis is flat, does not differ.
    change[np.abs(change) <= 4 * np.finfo(float).eps * np.abs(X[0])] = 0.0
    return change


def require_offered(record: FitRecord, name: Any, option: str) -> None:
    """Raise unless a variable of this name was among the predictors, selected or not."""
    if not isinstance(name, str):
        raise TypeError(f"{option} takes the name of a column, not {name!r}.")
    if name in record.recipe.variables or name in record.names:
        return
    # Only the design columns' names are saved, such as "bs(age, df=4)[0]" and "g[T.b]".
    word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w(=])")
    without_levels = (re.sub(r"\[.*?\]", "", column) for column in record.names)
    if not (name and any(map(word.search, without_levels))):
        hint = suggest(name, [*record.recipe.variables, *record.names])
        raise ValueError(f"{option} has {name!r}, which is not a predictor of this model.{hint}")


def in_brief(value: Any, scale: float | None = None) -> str:
    """Write a value for a label. A number gets three digits of its `scale`, by default itself."""
    if not isinstance(value, float | np.floating):
        return str(value)
    number = float(value)
    size = abs(scale or number) or 1.0
    if not (1e-5 < size < 1e15 and abs(number) < 1e15):
        return f"{number:.4g}"
    places = max(2 - int(np.floor(np.log10(size))), 0)
    return np.format_float_positional(round(number, places) + 0.0, trim="-")
