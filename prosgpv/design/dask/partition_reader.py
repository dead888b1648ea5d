"""Reading partitions once the design is known: their moments, and any later sum over rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.design.coding import limits
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.layout import Layout
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.coding.outcome import OutcomePart
from prosgpv.design.dask import map_reduce
from prosgpv.design.design import count_levels
from prosgpv.design.formula.expression import label_of
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables.table import Table
from prosgpv.families.base import Response
from prosgpv.families.data import Work, add_up
from prosgpv.sample.moments import Moments, merge, reduce_rows


@dataclass(frozen=True)
class Reduced:
    """What the first reading keeps. `offset` is the log of the weighted sum of exp(offset)."""

    moments: Moments
    ends: Array
    offset: float
    counts: dict[str, Array]
    response: Response


# The rows, if any were complete, and each factor's unusable values among the others.
First = tuple[Reduced | None, dict[str, Array]]


@dataclass(frozen=True)
class Reader:
    """All that a worker needs to turn a partition into numbers."""

    spec: ModelSpec
    layout: Layout
    parts: list[OutcomePart]
    sides: OffsetsAndStrata

    @property
    def _factors(self) -> list[Factor]:
        return [*self.layout.factors.values(), *self.sides.factors]

    def reduce(self, table: Table, rows: Array | None) -> First:
        """Check a partition, and reduce it."""
        dropped = np.delete(np.arange(len(table)), slice(None) if rows is None else rows)
        excused = {label_of(f.source): f.uncodable(table, dropped) for f in self._factors}
        if len(dropped) == len(table):
            return None, excused
        limits.check_cells(len(self.layout.built), len(table))
        for factor in [*self._factors, *(part.factor for part in self.parts)]:
            if not factor.is_rowwise(table, rows):
                raise ValueError(
                    f"The value of {label_of(factor.source)!r} in one row depends on other rows, "
                    "so it would differ between partitions. Use center() or standardize(), or "
                    "compute it as a column first."
                )
        X = self.layout.matrix(table, rows)
        outcome, response = self.spec.read(table, rows, self.parts, self.sides, partial=True)
        offset, linear = outcome.shift(np.zeros(len(outcome.y))), self.spec.family.least_squares
        moments = reduce_rows(X, outcome.y - offset * linear, outcome.mass)
        ends = np.zeros((2, X.shape[1]))
        for which, values in () if linear else X.blocks():
            ends[:, which] = values.min(axis=0), values.max(axis=0)
        labels = {k: f for k, f in self.layout.factors.items() if f.levels}
        counts = {k: count_levels(f, f.values(table, rows), outcome) for k, f in labels.items()}
        moments, response = replace(moments, nobs=outcome.nobs), replace(response, fields={})
        exposure = (top := offset.max()) + np.log(outcome.w @ np.exp(offset - top))
        return Reduced(moments, ends, exposure, counts, response), excused

    def excusing(self, excused: dict[str, Array]) -> "Reader":
        """Return the reader with these values excused."""

        def change(factor: Factor) -> Factor:
            return replace(factor, excused=excused[label_of(factor.source)])

        factors = {label: change(factor) for label, factor in self.layout.factors.items()}
        return replace(
            self, layout=replace(self.layout, factors=factors), sides=self.sides.map(change)
        )

    def visit(self, data: Any, complete: bool, columns: Array, work: Work, finish: Any) -> Any:
        """Add up work on some design columns. If all rows are `complete`, read only those."""
        spec, recipe = self.spec, self.layout.builder(columns)

        def on_partition(table: Table) -> Any:
            rows = None if complete else spec.survey(table)[1]
            if rows is not None and not len(rows):
                return None
            X = recipe.build(table, rows, 0.0)
            outcome = spec.read(table, rows, self.parts, self.sides, partial=True)[0]
            return work(X if rows is None else X[rows], outcome)

        names = [*(recipe.variables if complete else spec.formula.variables), *spec.others]
        return map_reduce.run(data, names, on_partition, add_up, finish)


def merge_first(found: Sequence[First]) -> First:
    """Combine the first readings of separate partitions."""
    excused = {k: np.unique(np.concatenate([own[k] for _, own in found])) for k in found[0][1]}
    if not (parts := [part for part, _ in found if part is not None]):
        return None, excused
    ends = np.array([part.ends for part in parts])
    reduced = Reduced(
        merge([part.moments for part in parts]),
        np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)]),
        np.logaddexp.reduce([part.offset for part in parts]),
        add_up([part.counts for part in parts]),
        parts[0].response,
    )
    return reduced, excused
