"""The rows that an effect is averaged over: those of the fit, or the argument `data`."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._errors import NotAvailable
from prosgpv._messages import listing, suggest
from prosgpv._types import Array
from prosgpv.design.coding.column_builder import new_table, usable_rows
from prosgpv.design.coding.offsets_strata import per_row
from prosgpv.design.dask import map_reduce
from prosgpv.design.formula.expression import variables_of
from prosgpv.design.imputation import imputed_tables
from prosgpv.design.tables.columns import UnseenLevel
from prosgpv.design.tables.table import Table, is_dask
from prosgpv.families.data import Outcome, add_up, unstack
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard
from prosgpv.sample.moments import Moments
from prosgpv.sample.partitions import Partitions

PURPOSE = "average_effect() with no data="
Sums = dict[Any, Any]  # by subgroup


@dataclass(frozen=True)
class Rows:
    """Some rows' selected columns, and what else a prediction or a subgroup needs.

    NaN in `X`, `offset` or `weights`, or a stratum of -1, marks a row that cannot be used.
    """

    X: Array
    offset: Array
    strata: Array
    weights: Array
    variables: dict[str, pd.Series]

    def take(self, rows: Array) -> "Rows":
        """Return some of the rows."""
        variables = {name: values.iloc[rows] for name, values in self.variables.items()}
        return Rows(
            self.X[rows], self.offset[rows], self.strata[rows], self.weights[rows], variables
        )


# Adds up a function of `Rows` over a table, or over a Dask frame's partitions.
Total = Callable[[Callable[[Rows], Sums]], Sums]


def merge(parts: Sequence[Sums]) -> Sums:
    """Add up the sums of partitions, which need not have the same subgroups."""
    by_key = defaultdict(list)
    for part in parts:
        for key, sums in part.items():
            by_key[key].append(sums)
    return {key: add_up(sums) for key, sums in by_key.items()}


def _of_outcome(X: Array, outcome: Outcome, variables: dict[str, pd.Series]) -> Rows:
    strata = np.zeros(len(X), int) if outcome.strata is None else outcome.strata
    return Rows(X, outcome.shift(np.zeros(len(X))), strata, outcome.w, variables)


def _in_memory(rows: Rows) -> Total:
    return lambda work: work(rows)


def training_rows(record: FitRecord, data: TrainingDataGuard, names: list[str]) -> list[Total]:
    """Return the final model's rows with the variables in `names`, for each imputed copy."""
    source = data.whole(PURPOSE).problem.data
    if isinstance(source, Partitions):
        return [partial(_on_the_fits_partitions, source, record.final.columns, names)]
    if isinstance(source, Moments):
        raise NotAvailable(f"{PURPOSE} needs the Dask DataFrame, which is not saved. Pass it.")
    X, outcome, _ = data.final(PURPOSE, stacked=True)
    variables = {}
    for name in names:
        if (values := data.variable(name, record.names, PURPOSE)) is None:
            hint = suggest(name, [*record.recipe.variables, *record.names])
            raise NotAvailable(
                f"These results do not hold the values of {name!r}: no fixed term uses it, or "
                f"an earlier release saved them. Pass the table as data=.{hint}"
            )
        variables[name] = values
    rows = _of_outcome(X, outcome, variables)
    copies = [(np.arange(len(X)), outcome)] if outcome.copy is None else unstack(outcome)
    return [_in_memory(rows.take(at[_first_rows(own)])) for at, own in copies]


def _on_the_fits_partitions(
    source: Partitions, columns: Array, names: list[str], work: Callable[[Rows], Sums]
) -> Sums:
    """Read the frame again. Raise if its means are no longer the fit's, as when a file changed."""

    def with_totals(X: Array, outcome: Outcome, variables: dict[str, pd.Series]) -> Sums:
        totals = np.r_[outcome.w.sum(), outcome.w @ (X - source.moments.mean[columns])]
        return work(_of_outcome(X, outcome, variables)) | {"totals": totals}

    found = source.visit_variables(columns, names, with_totals, merge) or {}
    totals, moments = found.pop("totals", np.zeros(1 + len(columns))), source.moments
    spread = np.linalg.norm(moments.factor[1:, 1 + columns], axis=0) * moments.total_weight**0.5
    allowed = 1e-6 * (spread + 1e-6 * moments.total_weight * np.abs(moments.mean[columns]))
    if not np.isclose(totals[0], moments.total_weight) or (np.abs(totals[1:]) > allowed).any():
        raise NotAvailable(
            "The Dask DataFrame's data has changed since the fit. Fit again or, to average over "
            "the new rows, pass them as data=."
        )
    return found


def _first_rows(outcome: Outcome) -> Array:
    """Return one row for each subject: with start-stop times, the first."""
    if outcome.start is None:
        return np.arange(len(outcome.y))
    if outcome.subject is None:
        raise NotAvailable(
            "With start-stop times, an average over the rows would count a subject several times. "
            "Fit with subject=, or pass one row for each subject as data=."
        )
    return _earliest(outcome.subject, outcome.start)


def _earliest(subject: Array, start: Array) -> Array:
    order = np.lexsort((start, subject))
    return order[np.unique(subject[order], return_index=True)[1]]


class NewRows:
    """Reads the argument `data`. It may lack the variables in `chosen`, which get that value."""

    def __init__(self, record: FitRecord, names: list[str], chosen: dict[str, Any]):
        self.record, self.names, self.chosen = record, names, chosen
        self.remarks: list[str] = []

    def read(self, given: Any) -> list[Total]:
        """Return the rows for each imputed copy's model. One table serves them all."""
        count = len(self.record.final.copies) or 1
        if is_dask(given):
            columns = list(map(str, given.columns))
            self._check(columns)
            if self._has_subjects(columns):
                raise TypeError("Finding each subject's first row needs data.compute().")
            return [partial(self._on_partitions, given, columns)] * count
        if not imputed_tables.is_copies(given):
            tables = [new_table(given, self.record.by_position)]
        elif len(tables := imputed_tables.read_copies(given)) != count:
            raise ValueError(
                f"data has {len(tables)} imputed copies, and the model was fitted to {count}. Pass "
                "as many, or one table."
            )
        self._check(tables[0].names)
        return [_in_memory(self._rows(table)) for table in tables] * (count // len(tables))

    def _on_partitions(self, frame: Any, columns: list[str], work: Callable[[Rows], Sums]) -> Sums:
        needed = {*self.record.recipe.variables, *self.names, *self.record.roles.values()}
        others = (*self.record.sides.factors, *self._trials())
        needed |= {name for factor in others for name in variables_of(factor.source)}
        names = [name for name in columns if name in needed]
        return map_reduce.run(frame, names, lambda t: work(self._rows(t)), merge, None) or {}

    def _trials(self) -> list[Any]:
        reader = self.record.outcome_reader
        return [part.factor for part in reader.parts] if reader and reader.form == "cbind" else []

    def _check(self, columns: list[str]) -> None:
        """Raise if a column is lacking, and note any weights or trials that are."""
        roles, present = self.record.roles, set(columns)
        arrays = [roles[role] for role in self.record.sides.arrays]
        if absent := [name for name in (*self.names, *arrays) if name not in present]:
            raise ValueError(
                f"data lacks {listing(absent)}, which this average needs. Add such a column."
                f"{suggest(absent[0], columns)}"
            )
        sizes = [name for factor in self._trials() for name in variables_of(factor.source)]
        sizes += [roles["weights"]] if "weights" in roles else []
        if absent := [name for name in dict.fromkeys(sizes) if name not in present]:
            self.remarks.append(
                f"data lacks {listing(absent)}, so its rows are not weighted by it."
            )

    def _rows(self, table: Table) -> Rows:
        record, roles = self.record, self.record.roles
        for name, value in self.chosen.items():
            if name not in table:
                table.add(name, [value] * len(table))
        try:
            X, strata = record.recipe.for_new(table), record.sides.new_stratum(table, "raise")
        except UnseenLevel as error:
            raise ValueError(f"data must be coded as the fit's was. {error}") from None
        offset, exposure = (
            roles[role] if role in record.sides.arrays else None for role in ("offset", "exposure")
        )
        whole = record.sides.new_offset(table, offset, exposure, "offset" in roles)
        variables = {name: table.series(name) for name in self.names}
        rows = Rows(X, whole, strata, self._weights(table), variables)
        return rows.take(self._one_for_each_subject(table)) if self._has_subjects(table) else rows

    def _has_subjects(self, columns: Any) -> bool:
        return self.record.roles.get("subject") in columns

    def _one_for_each_subject(self, table: Table) -> Array:
        """Return each subject's first row, by the start of the outcome's times."""
        name, reader = self.record.roles["subject"], self.record.outcome_reader
        subject = pd.factorize(table.series(name))[0]
        subject = np.where(subject < 0, -1 - np.arange(len(table)), subject)
        start = np.full(len(table), np.inf)
        if len(np.unique(subject)) < len(table):
            first = reader.parts[0].factor if reader and len(reader.parts) == 3 else None
            if first is None or not all(n in table for n in variables_of(first.source)):
                raise ValueError(
                    f"data has several rows for a subject of {name!r}, and no start times that "
                    "show which is first. Pass one row for each subject."
                )
            known = usable_rows([first], table)
            start[known] = first.values(table, known)[:, 0]
        return _earliest(subject, start)

    def _weights(self, table: Table) -> Array:
        """Return each row's weight times its trials, as far as the table has them."""
        name, parts = self.record.roles.get("weights"), self._trials()
        weights = per_row(table, name if name in table else 1.0, "weights")
        if parts and all(n in table for factor in parts for n in variables_of(factor.source)):
            trials, rows = np.full(len(table), np.nan), usable_rows(parts, table)
            trials[rows] = np.sum([factor.values(table, rows)[:, 0] for factor in parts], axis=0)
            weights = weights * trials
        if (weights < 0).any():
            raise ValueError("data has negative weights or counts. Correct or drop those rows.")
        return weights
