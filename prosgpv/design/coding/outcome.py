"""Reading the outcome's columns, for the family to code.

Of two levels the second is the event, as in R's `glm`, so their order matters. The user can choose
it, as with `pd.Categorical(y, ["well", "ill"])` or `relevel(y, "well")`; otherwise they are sorted.
A Cox model takes labels as its status only in a chosen order, so we record which case it is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from prosgpv._errors import CodingError, OutcomeError
from prosgpv._types import Array
from prosgpv.design.coding import factors
from prosgpv.design.coding.evaluation import evaluate
from prosgpv.design.coding.factors import Factor
from prosgpv.design.formula.expression import Source, label_of, variables_of
from prosgpv.design.formula.parse import Formula
from prosgpv.design.tables import category_order, columns, text_checks
from prosgpv.design.tables.table import Table
from prosgpv.families.base import Family, Response
from prosgpv.families.data import Column


@dataclass(frozen=True)
class OutcomePart:
    """One column of the outcome. `Surv()` and `cbind()` have several.

    `order_is_stated` tells whether the user chose the order of its levels, and `is_ordered` whether
    as one of rank. `unused` holds the ranks that have no rows.
    """

    factor: Factor
    order_is_stated: bool
    is_boolean: bool
    is_ordered: bool = False
    unused: list[Any] = field(default_factory=list)

    @property
    def plain_variable(self) -> str | None:
        """The data's column, if this is `y` or `C(y)` and so takes its order from the data."""
        source = self.factor.source
        is_plain = isinstance(source, str) or source.code == "C(_column_0)"
        return variables_of(source)[0] if is_plain else None

    def column(self, table: Table, rows: Array | None) -> Column:
        """Return its values."""
        values, levels = self.factor.values(table, rows), self.factor.levels
        if levels is None:
            return Column(values[:, 0])
        if (
            len(levels) > 2
            and not self.is_ordered
            and any(isinstance(level, str) for level in levels)
        ):
            name, variables = label_of(self.factor.source), variables_of(self.factor.source)
            text_checks.refuse_numbers(
                name, levels, len(values), allow_bins=False, variables=variables
            )
        return Column(values, levels, self.order_is_stated, self.is_ordered)

    def event(self, value: Any) -> str:
        """Describe the event, as in "status = dead"."""
        name = label_of(self.factor.source)
        if self.is_boolean:
            return f"{name} is {bool(value)}"
        return f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"


@dataclass(frozen=True)
class OutcomeReader:
    """How to read the outcome of new rows as the fit's was read. It is saved with the results.

    `form` is as in `Formula`. `arrays` names the columns that were not part of the fit's table, as
    when the weights were given as an array.
    `others` has the values that a status such as `status == 2` takes for censoring, if several.
    """

    form: str
    parts: list[OutcomePart]
    arrays: list[str]
    others: list[Any] = field(default_factory=list)

    @classmethod
    def of(
        cls, form: str, parts: list[OutcomePart], response: Response, arrays: list[str]
    ) -> "OutcomeReader":
        """Fix the classes and their order, since new rows may hold only some of them."""
        if response.levels is not None:
            *times, last = parts
            factor = replace(last.factor, levels=response.levels)
            parts = [*times, replace(last, factor=factor, order_is_stated=True)]
        return cls(form, parts, arrays)

    def map(self, change: Callable[[Factor], Factor]) -> "OutcomeReader":
        """Change each factor."""
        return replace(self, parts=[replace(p, factor=change(p.factor)) for p in self.parts])

    def without_code(self) -> "OutcomeReader":
        """Keep the classes, but read `f(y)` from a column of that name, not by running it."""
        return self.map(lambda factor: Factor(label_of(factor.source), factor.levels))


def learn_part(
    source: Source,
    table: Table,
    rows: Array | None,
    memory: Any = None,
    as_ranks: bool = False,
) -> OutcomePart:
    """Learn how to read one column of the outcome. `as_ranks` says that it has ordered classes."""
    factor, contrast = factors.learn(source, table, rows, memory, has_reference=not as_ranks)
    if factor.width > 1:
        raise CodingError(
            f"The outcome {label_of(source)!r} has several columns. Give one, or write "
            "cbind(successes, failures) or Surv(time, status)."
        )
    column = table.series(source) if isinstance(source, str) else None
    if factor.levels is None:
        if as_ranks:
            factor = replace(factor, levels=_as_classes(factor, table, rows))
        is_boolean = column is not None and column.dtype.kind == "b"
        return OutcomePart(factor, order_is_stated=False, is_boolean=is_boolean)

    # Ranks have no reference level, and one that is named must not reorder them.
    levels, reference = factor.levels, None if as_ranks else getattr(contrast, "reference", None)
    if reference is not None:  # it comes first, and the others keep their order
        levels = sorted(levels, key=lambda level: level != reference)
    if column is None:
        stated = reference is not None or "levels=" in getattr(source, "code", "")
    elif columns.kind_of(column) == "category":
        # astype("category") sorts the labels, so a sorted order shows no choice.
        stated = column.cat.ordered or levels != category_order.sorted_labels(levels)
    else:
        stated = False
    ranks = _ranks(factor, table, rows)
    unused = [level for level in ranks or () if level not in levels]
    factor, is_boolean = replace(factor, levels=levels), isinstance(levels[0], bool)
    return OutcomePart(factor, stated, is_boolean, ranks is not None, unused)


def _as_classes(factor: Factor, table: Table, rows: Array | None) -> list[Any]:
    """Return the distinct numbers: for a column, as it holds them, which 64-bit floats may not."""
    if isinstance(factor.source, str) and table.series(factor.source).dtype.kind in "iuf":
        return table.coded(factor.source).take(rows).levels()
    return np.unique(factor.values(table, rows)).tolist()


def _ranks(factor: Factor, table: Table, rows: Array | None) -> list[Any] | None:
    """Return the levels of an ordered Categorical or of `C(y, levels=...)`, unused ones too."""
    if not factor.rowwise:  # such as pd.qcut(y, 4), which is worked out in each imputed copy
        table, rows = table.by_copy(rows)[0]
    value, box = evaluate(factor.source, table, rows, list(factor.memory), factor.types)
    if box is not None and box.levels is not None:
        return list(map(columns.plain_label, box.levels))
    if columns.kind_of(value) == "category" and value.cat.ordered:
        return list(map(columns.plain_label, value.cat.categories))
    return None


def read_response(
    formula: Formula,
    family: Family,
    parts: Sequence[OutcomePart],
    table: Table,
    rows: Array | None,
) -> Response:
    """Return the family's reading of the outcome."""
    given = [part.column(table, rows) for part in parts]
    try:
        return family.read(given)
    except OutcomeError as error:
        raise outcome_error(formula.outcome_name, error) from None


def outcome_error(name: str, error: Exception) -> ValueError:
    """Put the outcome's name before a family's complaint about it."""
    return ValueError(f"The outcome {name!r} cannot be used: {error}")
