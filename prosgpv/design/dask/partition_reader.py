"""Turning partitions into numbers, once the design's columns are known.

The main pass (`summarize`) reduces each partition to its means and cross-products, from which a
linear model can be fitted. The other families, and robust standard errors, need sums over the rows
that depend on the coefficients. Each such sum is a later pass (`visit`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design import distributions
from prosgpv.design.coding import limits
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.layout import Layout
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.coding.outcome import OutcomePart
from prosgpv.design.dask import map_reduce
from prosgpv.design.design import BY_COLUMN, count_levels, sum_columns
from prosgpv.design.formula.expression import label_of
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables.table import Table
from prosgpv.families.base import Response
from prosgpv.families.data import Outcome, Work, add_up
from prosgpv.sample.moments import Moments, merge
from prosgpv.sample.standardize import reduce_partition


@dataclass(frozen=True)
class Summary:
    """What the main pass keeps of some rows."""

    moments: Moments
    extremes: Array  # each column's least and greatest value; zeros for a linear model
    log_exposure: float  # the log of the weighted sum of exp(offset)
    level_counts: dict[str, Array]
    response: Response  # which value is the event, without the rows


# A summary of the rows used, if any, and each factor's `excused` values from the dropped rows.
MainPass = tuple[Summary | None, dict[str, Array]]


@dataclass(frozen=True)
class PartitionReader:
    """All that a worker needs to turn a partition into numbers."""

    spec: ModelSpec
    layout: Layout
    parts: list[OutcomePart]
    sides: OffsetsAndStrata

    @property
    def _factors(self) -> list[Factor]:
        return [*self.layout.factors.values(), *self.sides.factors]

    def summarize(self, table: Table, rows: Array | None) -> MainPass:
        """Check a partition, and summarize its `rows`."""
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
        outcome, response = self.spec.read_outcome(
            table, rows, self.parts, self.sides, is_partition=True
        )
        offset = outcome.shift(np.zeros(len(outcome.y)))
        family = self.spec.family
        moments, extremes = reduce_partition(X, outcome, family)
        counts = {
            label: count_levels(len(factor.levels), factor.values(table, rows), outcome, family)
            for label, factor in self.layout.factors.items()
            if factor.levels
        }
        counts[BY_COLUMN] = sum_columns(X, outcome, family)
        largest = offset.max()  # taken out so that exp() cannot overflow
        log_exposure = largest + np.log(outcome.w @ np.exp(offset - largest))
        summary = Summary(moments, extremes, log_exposure, counts, replace(response, fields={}))
        return summary, excused

    def excusing(self, excused: dict[str, Array]) -> "PartitionReader":
        """Return the reader with these values excused."""

        def change(factor: Factor) -> Factor:
            return replace(factor, excused=excused[label_of(factor.source)])

        factors = {label: change(factor) for label, factor in self.layout.factors.items()}
        return replace(
            self, layout=replace(self.layout, factors=factors), sides=self.sides.map(change)
        )

    def visit(self, data: Any, complete: bool, columns: Array, work: Work, finish: Any) -> Any:
        """Apply `work` to some design columns and the outcome in each partition, and add up."""
        builder = self.layout.builder(columns)

        def on_rows(table: Table, rows: Array | None, outcome: Outcome) -> Any:
            X = builder.build(table, rows, 0.0)
            return work(X if rows is None else X[rows], outcome)

        return self._later_pass(data, complete, builder.variables, on_rows, add_up, finish)

    def visit_variables(
        self, data: Any, complete: bool, columns: Array, names: list[str], work: Any, combine: Any
    ) -> Any:
        """Combine `work(X, outcome, variables)` over the partitions. The last is a dict by name."""
        builder = self.layout.builder(columns)
        if absent := set(names) - set(map(str, data.columns)):
            raise ValueError(f"{listing(sorted(absent))} is not a column of the Dask DataFrame.")

        def on_rows(table: Table, rows: Array | None, outcome: Outcome) -> Any:
            used = slice(None) if rows is None else rows
            variables = {name: table.series(name).iloc[used] for name in names}
            return work(builder.build(table, rows, 0.0)[used], outcome, variables)

        return self._later_pass(data, complete, builder.variables, on_rows, combine, None, names)

    def distributions(self, data: Any, complete: bool, columns: Array) -> Any:
        """Summarize the variables of some design columns."""
        builder = self.layout.builder(columns)

        def on_rows(table: Table, rows: Array | None, outcome: Outcome) -> Any:
            return distributions.tally(builder, table, rows, outcome.size)

        merge, summarize = distributions.merge, distributions.summarize
        return self._later_pass(data, complete, builder.variables, on_rows, merge, summarize)

    def _later_pass(
        self,
        data: Any,
        complete: bool,
        variables: list[str],
        on_rows: Callable[[Table, Array | None, Outcome], Any],
        combine: map_reduce.Combine,
        finish: map_reduce.Finish,
        others: Sequence[str] = (),
    ) -> Any:
        """Work on the rows that the fit uses.

        If the rows are all `complete`, only the predictors in `variables` are read. Otherwise all
        are, to find the same rows to drop. Any `others` are read too.
        """
        spec = self.spec

        def on_partition(table: Table) -> Any:
            rows = None if complete else spec.profile(table)[1]
            if rows is not None and not len(rows):
                return None
            outcome = spec.read_outcome(table, rows, self.parts, self.sides, is_partition=True)[0]
            return on_rows(table, rows, outcome)

        names = [*(variables if complete else spec.formula.variables), *spec.non_predictors]
        return map_reduce.run(data, [*names, *others], on_partition, combine, finish)


def merge_summaries(found: Sequence[MainPass]) -> MainPass:
    """Combine what the main pass found in separate partitions."""
    summaries, hashes = zip(*found, strict=True)
    excused = {label: np.unique(np.concatenate([h[label] for h in hashes])) for label in hashes[0]}
    parts = [summary for summary in summaries if summary is not None]
    if not parts:
        return None, excused
    extremes = np.array([part.extremes for part in parts])
    merged = Summary(
        merge([part.moments for part in parts]),
        np.array([extremes[:, 0].min(axis=0), extremes[:, 1].max(axis=0)]),
        np.logaddexp.reduce([part.log_exposure for part in parts]),
        add_up([part.level_counts for part in parts]),
        parts[0].response,
    )
    return merged, excused
