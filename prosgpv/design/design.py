"""The design matrix and the outcome, with a record of how they were read from the data."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.coding.column_builder import ColumnBuilder, Fingerprint, digest
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.layout import Layout
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.coding.outcome import OutcomePart, OutcomeReader
from prosgpv.design.coding.random_terms import RandomTerm
from prosgpv.design.column_profile import ColumnProfile
from prosgpv.design.distributions import Distributions, summarize, tally
from prosgpv.design.imputation.missing_levels import DroppedRows
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables.label_patterns import has_text
from prosgpv.design.tables.table import Table
from prosgpv.design.variables import Variable, copy_variables
from prosgpv.families.base import Family, Response
from prosgpv.families.data import Outcome
from prosgpv.options import Method
from prosgpv.sample.matrix import Matrix
from prosgpv.sample.partitions import Partitions
from prosgpv.sample.problem import SelectionInput, Treatment, UnscaledRows
from prosgpv.sample.resampling import Subsample

_MOST_STATUSES = 20
BY_COLUMN = ""  # the key of `sum_columns` among the factors' counts


@dataclass(frozen=True)
class Design:
    """The data of a fit, and how it was read.

    Attributes
    ----------
    spec, layout
        What the model asks for, and the design columns that this gives.
    data
        The design matrix and the outcome, or on Dask their moments.
    keep, treatment
        The positions of the columns that are always in the model, and of any treatment's.
    parts, response
        How each column of the outcome was read, and how the family coded them.
    sides, random
        The offsets and strata; the random terms.
    profile, schema
        What was seen in the columns, and a table with their names and types as given.
    index, table, rows
        In memory only: the index of the rows used, the table, and their positions in it.
    by_position
        For a model given arrays and no formula, the names of the columns in order.
    counts
        On Dask only: `count_levels` of each factor.
    perhaps_stacked, rare
        Why the table may hold stacked imputations; the rows dropped for a level that a copy lacks.
    orders, unclear_orders
        Each order of a column's categories among the partitions or imputed copies; the columns of
        a Dask frame for which nothing shows who chose that order.
    """

    spec: ModelSpec
    layout: Layout
    data: UnscaledRows | Partitions
    keep: Array
    treatment: Treatment | None
    parts: list[OutcomePart]
    response: Response
    sides: OffsetsAndStrata
    profile: ColumnProfile
    schema: Table
    perhaps_stacked: list[str]
    index: pd.Index | None = None
    table: Table | None = None
    rows: Array | None = None
    by_position: list[str] | None = None
    counts: dict[str, Array] = field(default_factory=dict)
    rare: DroppedRows | None = None
    orders: Mapping[str, Collection[Any]] = field(default_factory=dict)
    unclear_orders: Collection[str] = ()
    random: list[RandomTerm] = field(default_factory=list)

    @cached_property
    def labels(self) -> dict[str, Collection[Any]]:
        """The distinct values of each column of labels that is in use."""
        if not self.profile.values:  # spare a wide table of numbers the list of its variables
            return {}
        numbered, in_use = self.spec.label_columns, set(self.spec.variables)
        return {
            name: values if self.table is None else self.table.coded(name).distinct
            for name, values in self.profile.values.items()
            if name in in_use and (name in numbered or has_text(values))
        }

    def problem(self, method: Method) -> SelectionInput:
        """Return what the selection needs of the design."""
        hierarchy = None
        if method.select != "columns":
            hierarchy = self.layout.hierarchy(joint=method.select == "joint")
        return SelectionInput(self.data, self.keep, hierarchy, self.treatment)

    @property
    def event(self) -> str | None:
        """The event, in words."""
        return None if self.response.event is None else self.parts[-1].event(self.response.event)

    def for_new_rows(self, columns: Array) -> tuple[ColumnBuilder, OffsetsAndStrata]:
        """Return how to build some columns, the offsets and the strata when predicting."""
        builder, table = self.layout.builder(columns), self.table
        if table is None or self.rows is None:
            return builder, self.sides
        # Values seen only in the dropped rows must not be errors later; see `Factor.excused`.
        dropped = np.delete(np.arange(len(table)), self.rows)
        excusing = partial(Factor.excusing, table=table, rows=dropped)
        return builder.map(excusing), self.sides.map(excusing)

    def level_counts(self, label: str, part: Subsample | None) -> Array:
        """Return `count_levels` of a factor, in a `part` of the rows."""
        if self.table is None or not isinstance(self.data, UnscaledRows):
            return self.counts[label]
        factor, outcome = self.layout.factors[label], self.data.outcome
        codes = factor.values(self.table, self.rows)
        if part is not None:
            codes, outcome = codes[part.rows], part.outcome(outcome)
        return count_levels(len(factor.levels or ()), codes, outcome, self.spec.family)

    def counts_at_one(self, columns: Array, part: Subsample | None) -> Array:
        """Return `count_levels` at 1 of some columns in a `part` of the rows; NaN unless 0/1."""
        if not isinstance(self.data, UnscaledRows):
            return self.counts[BY_COLUMN][:, columns]
        values, outcome = self.data.X.columns(columns), self.data.outcome
        if part is not None:
            values, outcome = values[part.rows], part.outcome(outcome)
        found = np.full((2, len(columns)), np.nan)
        for k in np.flatnonzero(np.isin(values, (0, 1)).all(axis=0)):
            codes = values[:, k].astype(np.intp)
            found[:, k] = count_levels(2, codes, outcome, self.spec.family)[:, 1]
        return found

    def outcome_reader(self) -> OutcomeReader:
        """Return how to read the outcome of new rows."""
        arrays = [] if self.table is None else list(self.table.extras)
        reader = OutcomeReader.of(self.spec.formula.form, self.parts, self.response, arrays)
        return replace(reader, others=self._taken_for_censoring())

    def _taken_for_censoring(self) -> list[Any]:
        """Return the values of a status that `status == 2` makes censored, if there are several."""
        source, table, data = self.parts[-1].factor.source, self.table, self.data
        kind = self.spec.family.kind
        if not kind.is_survival or kind.competing_events or isinstance(source, str):
            return []
        if table is None or not isinstance(data, UnscaledRows):
            return []
        failed = data.outcome.status == 1
        for name in source.variables:
            status = table.coded(name).take(self.rows)
            events = status.take(np.flatnonzero(failed))
            censored = status.take(np.flatnonzero(~failed))
            # Of several variables, as in (status == 2) & (time < 10), the status has one event.
            if len(source.variables) > 1 and len(events.distinct) > 1:
                continue
            if len(censored.distinct) <= _MOST_STATUSES:
                others = [value for value in censored.levels() if value not in events.distinct]
                if len(others) > 1:
                    return others
        return []

    def distributions(self, builder: ColumnBuilder) -> Distributions | None:
        """Summarize the variables of some columns, but not those that can wait until needed."""
        if self.table is None or not isinstance(self.data, UnscaledRows):
            return None
        table, later = self.table, set(builder.plain_columns)
        if table.has_booleans:  # the design has them as numbers
            later = {name for name in later if table.series(name).dtype.kind != "b"}
        return summarize(tally(builder, table, self.rows, self.data.outcome.size, later))

    def variables(self) -> dict[str, Variable]:
        """Return the values of the variables that the design matrix does not hold."""
        if self.table is None:
            return {}
        return copy_variables(
            self.layout, [*self.sides.strata, *self.sides.absorbed], self.table, self.rows
        )

    def fingerprint(self, builder: ColumnBuilder) -> Fingerprint | None:
        """Return a fingerprint of the training table, if the builder could not predict for it."""
        if self.table is None or builder.can_build(self.table):
            return None
        names = [
            n for n in (*builder.variables, *self.spec.non_predictors) if n in self.table.position
        ]
        return Fingerprint(names, digest(self.table, names), self.rows) if names else None


def count_levels(size: int, codes: Array, outcome: Outcome, family: Family) -> Array:
    """Count the observations at each of `size` levels and, in a second row, the events, or NaN.

    A subject counts once at every level that it ever has.
    """
    counts = outcome.counts
    events = np.full(size, np.nan)
    if family.kind.has_events:
        in_row = outcome.events * (1.0 if counts is None else counts)
        events = np.bincount(codes, in_row, size)
    if outcome.share is not None:  # a subject has several rows: keep one for each copy and level
        copy = np.zeros_like(codes) if outcome.copy is None else outcome.copy
        _, rows = np.unique(np.array([outcome.subject, copy, codes]), axis=1, return_index=True)
        codes, counts = codes[rows], None if counts is None else counts[rows]
    return np.array([np.bincount(codes, counts, size), events])


def sum_columns(X: Matrix, outcome: Outcome, family: Family) -> Array:
    """Sum each column over the observations and over the events, which counts one of 0 and 1."""
    counts = np.ones(len(outcome.y)) if outcome.counts is None else outcome.counts
    events = outcome.events if family.kind.has_events else np.nan
    return X.products(np.array([counts, counts * events]))
