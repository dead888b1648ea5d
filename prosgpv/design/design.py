"""A checked design: the data of a fit, and the account of how it was read."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.coding.column_builder import ColumnBuilder, Fingerprint, digest
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.layout import Layout
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.coding.outcome import OutcomePart
from prosgpv.design.column_profile import counts_rows
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables.table import Table
from prosgpv.families.base import Response
from prosgpv.families.data import Outcome
from prosgpv.options import Method
from prosgpv.sample.partitions import Partitions
from prosgpv.sample.problem import SelectionInput, UnscaledRows
from prosgpv.sample.resampling import Subsample


@dataclass(frozen=True)
class Design:
    """The data of a fit, and the account of how it was read.

    `cautions` are issued as warnings; `notes` only appear in the summary. `by_position` names the
    columns of a bare matrix, for a model that was given no formula. A design in memory has its
    `table` and the `rows` used; on Dask, `counters` names the columns that look like row numbers,
    and `counts` has the size of each factor's levels.
    """

    spec: ModelSpec
    layout: Layout
    data: UnscaledRows | Partitions
    keep: Array
    parts: list[OutcomePart]
    response: Response
    sides: OffsetsAndStrata
    nrows: int
    dropped: int
    cautions: list[str]
    notes: list[str]
    index: pd.Index | None = None
    table: Table | None = None
    rows: Array | None = None
    by_position: list[str] | None = None
    counters: frozenset[str] = frozenset()
    counts: dict[str, Array] = field(default_factory=dict)
    labels: dict[str, Any] = field(default_factory=dict)  # of the columns not named by strings

    def problem(self, method: Method) -> SelectionInput:
        """Return what the selection needs of the design."""
        hierarchy = (
            None if method.select == "columns" else self.layout.hierarchy(method.select == "joint")
        )
        return SelectionInput(self.data, self.keep, hierarchy)

    @property
    def event(self) -> str | None:
        """The event, in words."""
        return None if self.response.event is None else self.parts[-1].event(self.response.event)

    def for_new_rows(self, columns: Array) -> tuple[ColumnBuilder, OffsetsAndStrata]:
        """Return how to build some columns and the sides, excusing the values in dropped rows."""
        recipe, table = self.layout.builder(columns), self.table
        if table is None or self.rows is None:
            return recipe, self.sides
        dropped = np.delete(np.arange(len(table)), self.rows)
        factors = {label: f.excusing(table, dropped) for label, f in recipe.factors.items()}
        return replace(recipe, factors=factors), self.sides.map(
            lambda f: f.excusing(table, dropped)
        )

    def level_counts(self, label: str, part: Subsample | None) -> Array:
        """Return how many observations each level of a factor has, in a `part` of the rows."""
        if self.table is None or not isinstance(self.data, UnscaledRows):
            return self.counts[label]
        factor, outcome = self.layout.factors[label], self.data.outcome
        codes = factor.values(self.table, self.rows)
        if part is not None:
            codes, outcome = codes[part.rows], part.outcome(outcome)
        return count_levels(factor, codes, outcome)

    def fingerprint(self, recipe: ColumnBuilder) -> Fingerprint | None:
        """Return what tells the training table again, if the recipe cannot be built from it."""
        if self.table is None or recipe.can_build(self.table):
            return None
        names = [n for n in (*recipe.variables, *self.spec.others) if n in self.table.position]
        return Fingerprint(names, digest(self.table, names), self.rows) if names else None

    def row_numbers(self, columns: Array) -> list[str]:
        """Return those of some columns that came in under `.` and only count the rows."""
        formula, table = self.spec.formula, self.table
        if not formula.has_dot:
            return []
        if isinstance(self.data, UnscaledRows):  # most are ruled out by their first value
            first = np.zeros((1, self.data.X.shape[1]))
            self.data.X.fill(first, 0, first[0].copy())
            columns = columns[first[0, columns] % 1 == 0]
        plain = [self.layout.names[j] for j in columns if j not in self.layout.built]
        dotted = [name for name in plain if name not in formula.written]
        if table is None:
            return [name for name in dotted if name in self.counters]
        return [name for name in dotted if counts_rows(name, table)]


def count_levels(factor: Factor, codes: Array, outcome: Outcome) -> Array:
    """Count the observations at each level. A subject counts once at every level it ever has."""
    counts = outcome.counts
    if outcome.share is not None:
        copy = 0 * codes if outcome.copy is None else outcome.copy
        rows = np.unique(np.array([outcome.subject, copy, codes]), axis=1, return_index=True)[1]
        codes, counts = codes[rows], None if counts is None else counts[rows]
    return np.bincount(codes, counts, len(factor.levels or ())).astype(float)
