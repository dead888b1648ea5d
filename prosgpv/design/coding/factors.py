"""A factor of a term, with what it learnt from the training rows.

New rows must be coded as the training rows were: `C(g)` with the same levels in the same order,
`bs(x, df=4)` with the same knots, `center(x)` with the same mean. `learn` finds these once, and
`Factor.values` applies them to any rows. R keeps the same in a model's `xlevels` and `predvars`.

Only the levels that occur in the rows used count, as in R's `lm`. patsy would give an unused
category a column of zeros.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import Sum, Treatment

from prosgpv._errors import CodingError
from prosgpv._messages import listing
from prosgpv._types import Array, no_columns
from prosgpv.design.coding import rowwise
from prosgpv.design.coding.evaluation import Memory, evaluate, inputs
from prosgpv.design.formula.expression import Expression, Source, label_of, variables_of
from prosgpv.design.tables import columns, text_checks
from prosgpv.design.tables.table import Table


@dataclass(frozen=True)
class Factor:
    """A numeric or categorical factor, ready to be evaluated on any rows.

    Attributes
    ----------
    source
        The column or the expression.
    levels
        A categorical factor's levels, in order. None for a numeric factor.
    width
        How many columns a numeric factor has: more than one for a spline.
    memory
        What its stateful transforms learnt.
    rowwise
        False if a row's value depends on the other rows, as in `x - x.mean()`.
    types
        The type that each of an expression's columns had at the fit; see `columns.type_of`.
    excused
        Hashes of the values that cannot be coded but occurred in rows that the fit dropped, as a
        level seen only where the outcome is missing. They are predicted as NaN, and are no error,
        so that the training table can be passed to `predict` as it is.
    """

    source: Source
    levels: list[Any] | None = None
    width: int = 1
    memory: Memory = field(default_factory=list)
    rowwise: bool = True
    types: list[list[Any]] | None = None
    excused: Array = field(default_factory=no_columns)

    def values(self, table: Table, rows: Array | None) -> Array:
        """Return the numbers, as a matrix, or each row's position among the levels."""
        name = label_of(self.source)
        if self.rowwise:
            value = evaluate(self.source, table, rows, self.memory, self.types)[0]
        else:
            value = _within_copies(self.source, table, rows, self.types)[0]
        if self.levels is not None:
            return _coded(self.source, value, table, rows).positions_in(self.levels, name)
        if isinstance(value, pd.Series):
            if columns.kind_of(value) == "category" and value.cat.categories.dtype.kind in "fiub":
                return value.to_numpy(dtype=float)[:, None]
            variables, labels = variables_of(self.source), columns.factorize(value)[1]
            text_checks.refuse_numbers(name, labels, len(value), variables=variables)
            raise CodingError(
                f"{name!r} must hold numbers, but has {value.iloc[0]!r}. Convert it to numbers."
            )
        return value

    def is_rowwise(self, table: Table, rows: Array | None) -> bool:
        """Tell whether it worked row by row at the fit, and also does on these rows."""
        return self.rowwise and rowwise.is_rowwise(
            self.source, table, rows, self.memory, self.types
        )

    def missing_or_excused(self, table: Table) -> Array:
        """Mark the rows whose values are missing or excused."""
        given, marks = inputs(self.source, table, None), np.zeros(len(table), dtype=bool)
        for series in given:
            marks |= columns.is_missing(series)
        if len(self.excused):
            marks |= np.isin(columns.row_hashes(given), self.excused)
        return marks

    def uncodable(self, table: Table, rows: Array) -> Array:
        """Return the hashes of the values in these rows that are present but cannot be coded."""
        rows = rows[~self.missing_or_excused(table)[rows]]
        if not (len(rows) and self.rowwise):
            return np.empty(0, np.uint64)
        hashes = columns.row_hashes(inputs(self.source, table, rows))
        hashes, first = np.unique(hashes, return_index=True)
        rows = rows[first]  # one row for each distinct value
        failed = np.zeros(len(rows), dtype=bool)
        batches = [np.arange(len(rows))]
        while batches:
            batch = batches.pop()
            if not len(batch):
                continue
            try:
                self.values(table, rows[batch])
            except columns.BadRows as error:  # it names its rows; the rest may have other faults
                failed[batch[error.rows]] = True
                batches.append(batch[~failed[batch]])
            except CodingError:  # it names no row, so bisect
                if len(batch) == 1:
                    failed[batch] = True
                else:
                    batches += np.array_split(batch, 2)
        return hashes[failed]

    def excusing(self, table: Table, rows: Array) -> "Factor":
        """Return the factor with the uncodable values of these dropped rows excused."""
        return replace(self, excused=self.uncodable(table, rows))

    def excusing_unseen(self, table: Table) -> "Factor":
        """Return the factor with the levels of these new rows that the fit never saw excused."""
        if not (self.rowwise and all(name in table for name in variables_of(self.source))):
            return self  # building the columns will say what is wrong
        given = inputs(self.source, table, None)
        if self.levels is None and any(columns.kind_of(series) == "number" for series in given):
            return self  # a number that cannot be coded, as in log(-1), stays an error
        present = rows = np.flatnonzero(~self.missing_or_excused(table))
        while len(rows):
            try:
                self.values(table, rows)
                break
            except columns.BadRows as error:  # the other rows may fail at a later step
                rows = rows[~np.asarray(error.rows)]
        unseen = columns.row_hashes(given)[np.setdiff1d(present, rows)]
        return replace(self, excused=np.union1d(self.excused.astype(np.uint64), unseen))


def learn(
    source: Source,
    table: Table,
    rows: Array | None,
    memory: Memory | None = None,
    most_levels: float = text_checks.MOST_LEVELS,
    has_reference: bool = True,
) -> tuple[Factor, Any]:
    """Learn a factor from the training rows; also return the contrast given to `C()`, if any."""
    memory, types = memory or [], None
    if isinstance(source, Expression):
        types = [columns.type_of(series) for series in inputs(source, table, None)]
    (first_copy, first_rows), *other_copies = table.by_copy(rows)
    # Code that depends on other rows may not even run on stacked imputations, so try one first.
    is_rowwise = not other_copies or rowwise.is_rowwise(source, first_copy, first_rows, [], types)
    if is_rowwise:
        value, box = evaluate(source, table, rows, memory)
        is_rowwise = rowwise.is_rowwise(source, table, rows, memory)
    if other_copies and not is_rowwise:
        value, box = _within_copies(source, table, rows, types)
    if not isinstance(value, pd.Series):
        return Factor(source, None, value.shape[1], memory, is_rowwise, types), None

    coded = _coded(source, value, table, rows)
    name, levels, contrast = label_of(source), coded.levels(), None
    if box is not None:  # the user wrote C(), perhaps with a contrast or an order of levels
        contrast = _with_checked_level(box.contrast, levels, name)
        if box.levels is not None:
            declared = [columns.plain_label(level) for level in box.levels]
            places = coded.positions_in(declared, name, "those that levels= lists")
            levels = [declared[k] for k in np.unique(places)]
            if contrast is None and has_reference:  # the first is meant as that, so it must occur
                _require_level(declared[0], levels, name)
    elif isinstance(source, Expression) and columns.kind_of(value) == "text":
        text_checks.refuse_numbers(
            name, levels, len(value), "wrap it in C()", variables=source.variables
        )
    if len(levels) > most_levels:
        raise CodingError(
            f"The design is too large: {name!r} has more than {text_checks.MOST_LEVELS:,} levels. "
            "Merge levels or leave it out. For a panel's units, use absorb=."
        )
    return Factor(source, levels, 1, memory, is_rowwise, types), contrast


def _within_copies(
    source: Source, table: Table, rows: Array | None, types: list[list[Any]] | None
) -> tuple[Any, Any]:
    """Evaluate code that depends on other rows in each imputed copy, as if it were the only one."""
    found = [evaluate(source, copy, own, [], types) for copy, own in table.by_copy(rows)]
    values, box = [value for value, _ in found], found[0][1]
    if len(values) == 1:
        return found[0]
    if any(_columns_of(value) != _columns_of(values[0]) for value in values):
        raise CodingError(
            f"The value of {label_of(source)!r} in one row depends on other rows, and its levels "
            "or columns differ between the imputed copies. Give them the same labels in each, as "
            "in C(pd.qcut(x, 4, labels=False)), or use fixed cut points."
        )
    stack = columns.concat if isinstance(values[0], pd.Series) else np.vstack
    return stack(values), box


def _columns_of(value: Any) -> int | set[Any]:
    """Return the number of columns of a matrix, or the possible levels of some labels."""
    return set(columns.Coded.of(value).labels) if isinstance(value, pd.Series) else value.shape[1]


def _coded(source: Source, value: Any, table: Table, rows: Array | None) -> columns.Coded:
    if isinstance(source, str):  # from the column itself, since floats would merge long numbers
        return table.coded(source).take(rows)
    return columns.Coded.of(value if isinstance(value, pd.Series) else pd.Series(value[:, 0]))


def _with_checked_level(contrast: Any, levels: list[Any], name: str) -> Any:
    """Check the level that a contrast names, which patsy would otherwise take for a position."""
    if type(contrast) is Treatment and contrast.reference is not None:
        return Treatment(_require_level(contrast.reference, levels, name))
    if type(contrast) is Sum and contrast.omit is not None:
        return Sum(_require_level(contrast.omit, levels, name))
    return contrast


def _require_level(level: Any, levels: list[Any], name: str) -> Any:
    level = columns.plain_label(level)
    if level in levels:
        return level
    for known in levels:  # R's factors have "2" for 2
        if isinstance(known, int | float) and level in (f"{known:g}", str(known)):
            return known
    raise CodingError(
        f"Cannot use the contrast of {name!r}: its reference level {level!r} is not in the rows "
        f"used. Name one of {listing(levels)}."
    )
