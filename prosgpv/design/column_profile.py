"""A first look at the columns in use: which rows are complete, and which columns cannot be used.

`y ~ .` takes in whatever a file holds: a saved row index, dates, patient identifiers, empty
columns. R would make a factor of the identifiers, with a level for each row, and would drop every
row for the empty column. We leave such columns out, with a warning. Dates or identifiers held as
text are an error if the formula names the column itself, since the user then wants it in the model.

`unusable_by_type` needs only names and types. `unusable_by_content` needs a `ColumnProfile`, which
`profile_rows` collects from the rows.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.formula.expression import Source, variables_of
from prosgpv.design.formula.parse import Formula
from prosgpv.design.tables import columns, label_patterns, text_checks
from prosgpv.design.tables.table import Table

# What a saved index is called by read_csv, by Parquet, and by R's write.csv: the empty name.
_SAVED_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|__index_level_\d+__|")
# What reset_index() calls it. A real variable may have these names too, so the values decide.
_PERHAPS_INDEX = ("index", "level_0")


@dataclass
class ColumnProfile:
    """What was seen in some rows of the columns in use. Profiles of separate partitions add up."""

    nrows: int = 0
    longest: int = 0  # the most rows in one partition
    incomplete: int = 0  # rows with a missing value
    zero_weight: int = 0  # complete rows with a weight of 0, or with no trials
    rare: int = 0  # rows with a level that some imputed copy lacks
    outside: int = 0  # rows outside a survey's domain
    trials: int = 0  # for grouped counts
    missing: Counter[str] = field(default_factory=Counter)  # by column
    # For a column of labels, all of them up to a limit. For numbers, the least and the greatest.
    values: dict[str, set[Any]] = field(default_factory=dict)
    not_an_index: set[str] = field(default_factory=set)  # of those in `_PERHAPS_INDEX`
    # A value from each column of Python objects, whose real type Dask does not know.
    examples: dict[str, Any] = field(default_factory=dict)
    # For each categorical column of the outcome, the order of its categories in each partition.
    orders: dict[str, set[tuple[Any, ...]]] = field(default_factory=dict)

    @property
    def offered(self) -> int:
        """How many rows the fit was meant to use."""
        return self.nrows - self.outside

    @property
    def dropped(self) -> int:
        """How many rows are not used."""
        return self.incomplete + self.zero_weight + self.rare + self.outside

    @property
    def most_missing(self) -> str:
        """The columns with the most missing values, each with its count."""
        worst = ", ".join(f"{name!r} ({count:,})" for name, count in self.missing.most_common(10))
        return worst + (f" and {len(self.missing) - 10:,} more" if len(self.missing) > 10 else "")

    def __add__(self, other: "ColumnProfile") -> "ColumnProfile":
        values = {}
        for name in self.values | other.values:
            both = self.values.get(name, set()) | other.values.get(name, set())
            values[name] = set(islice(both, text_checks.MOST_LEVELS + 1))
        orders = {
            name: self.orders.get(name, set()) | other.orders.get(name, set())
            for name in self.orders | other.orders
        }
        return ColumnProfile(
            self.nrows + other.nrows,
            max(self.longest, other.longest),
            self.incomplete + other.incomplete,
            self.zero_weight + other.zero_weight,
            self.rare + other.rare,
            self.outside + other.outside,
            self.trials + other.trials,
            self.missing + other.missing,
            values,
            self.not_an_index | other.not_an_index,
            other.examples | self.examples,
            orders,
        )


def profile_rows(
    table: Table,
    formula: Formula,
    non_predictors: Sequence[str],
    labelled: Sequence[str],
    weights: str | None,
    is_partition: bool,
    outside: Array | None = None,
) -> tuple[ColumnProfile, Array | None]:
    """Profile the columns in use, and find the rows to use (None for all).

    The `labelled` columns, such as that of clusters, hold labels even if they are numbers. The
    rows that are marked as `outside` are not used, whatever they lack.
    """
    profile = ColumnProfile(nrows=len(table), longest=len(table))
    drop = np.zeros(len(table), dtype=bool)
    # A column that is complete in one partition may not be in the next, so there all are looked at.
    predictors = formula.variables if is_partition else _worth_a_look(table, formula.variables)
    dtypes = table.frame.dtypes.tolist() if is_partition else []
    for name in dict.fromkeys([*non_predictors, *predictors]):
        series = table.series(name)
        missing = columns.is_missing(series)
        if (lost := missing if outside is None else missing & ~outside).any():
            profile.missing[name] = int(lost.sum())
            drop |= lost
        kind = columns.kind_of(series)
        if is_partition and dtypes[table.position[name]] == "O" and not missing.all():
            profile.examples[name] = series.iloc[missing.argmin()]
        if kind in ("text", "category") or (kind == "number" and name in labelled):
            profile.values[name] = set(table.coded(name).distinct[: text_checks.MOST_LEVELS + 1])
        elif kind == "number" and (is_partition or missing.any()) and not missing.all():
            numbers = columns.floats(series)[~missing]
            profile.values[name] = {numbers.min(), numbers.max()}
    if is_partition:
        for name in variables_of(formula.outcome[-1]):
            if isinstance(dtype := table.series(name).dtype, pd.CategoricalDtype):
                profile.orders[name] = {tuple(dtype.categories[: text_checks.MOST_LEVELS])}
    for name in _PERHAPS_INDEX:
        if name in table.position and len(table):
            series = table.series(name)
            if not (series.dtype.kind in "iu" and series.is_unique):
                profile.not_an_index.add(name)
    profile.incomplete = int(drop.sum())
    if outside is not None:
        profile.outside, drop = int(outside.sum()), drop | outside
    if weights is not None and columns.kind_of(table.series(weights)) == "number":
        zero_weight = (columns.floats(table.series(weights)) == 0) & ~drop
        profile.zero_weight = int(zero_weight.sum())
        drop |= zero_weight
    return profile, np.flatnonzero(~drop) if drop.any() else None


def _worth_a_look(table: Table, names: list[str]) -> list[str]:
    """Return the columns that are not plain, and then those with a missing or infinite value."""
    plain, found = names, []
    if not table.not_plain.isdisjoint(names):
        plain = [name for name in names if name not in table.not_plain]
        found = [name for name in names if name in table.not_plain]
    if plain:  # one matrix product checks them all
        found += [plain[j] for j in np.flatnonzero(~np.isfinite(table.matrix(plain).checksum))]
    return found


def unusable_by_type(table: Table, formula: Formula) -> dict[Source, str]:
    """Return the columns that their type or name rules out, each with the reason."""
    found: dict[Source, str] = {}
    # The first test is a quick one, which spares a wide table the loop.
    if "Unnamed: " in "".join(table.names) or "" in table or "__index_level_0__" in table:
        for name in filter(_SAVED_INDEX.fullmatch, table.names):
            if name not in formula.written and (name,) in formula.terms:
                found[name] = "a saved row index, or unnamed"
    for name in formula.columns_among(table.not_plain):
        kind = columns.kind_of(table.series(name))
        if kind == "date":
            found[name] = _unless_written(name, formula, "dates or times")
        elif kind == "other":
            values = table.series(name).dropna()
            odd = (value for value in values if not isinstance(value, str | Real))
            raise columns.neither_numbers_nor_labels(name, next(odd))
    return found


def unusable_by_content(
    table: Table, formula: Formula, profile: ColumnProfile
) -> dict[Source, str]:
    """Return the sources that their values rule out, each with the reason.

    A complete numeric column that is constant is not found here, but when it is standardized.
    """
    found: dict[Source, str] = {}
    suspects = {*profile.missing, *profile.values, *(n for n in _PERHAPS_INDEX if n in table)}
    for name in formula.columns_among(suspects):
        count, values = profile.offered - profile.missing[name], profile.values.get(name, set())
        kind = columns.kind_of(table.series(name))
        if not count:
            found[name] = "empty"
        elif len(values) == 1 and (kind != "number" or profile.missing[name]):
            found[name] = "constant"
        elif kind == "number":
            is_index = name in _PERHAPS_INDEX and name not in profile.not_an_index
            if is_index and name not in formula.written:
                found[name] = "a saved row index"
        elif reason := _why_not_a_factor(name, kind, values, max(count, profile.trials), formula):
            found[name] = reason
    for expression in formula.expressions:
        if any(profile.missing[name] == profile.offered for name in variables_of(expression)):
            found[expression] = "empty"
    return found


def _why_not_a_factor(name: str, kind: str, values: set[Any], count: int, formula: Formula) -> str:
    """Return the reason to leave out a column with these labels in `count` rows, or ""."""
    if not values:
        return ""
    identifier = text_checks.is_identifier(values, count)
    if kind == "category":
        if not identifier or name in formula.written:
            return ""
        words = label_patterns.labels_among_numbers(values)
        return f"numbers mixed with labels, such as {words[0]!r}" if words else "identifiers"
    if name not in formula.written and any(
        e.variables == (name,) and e.code.startswith("C(_column_0") for e in formula.expressions
    ):
        return "already in the formula under C()"
    if text_checks.is_dates(values):
        return _unless_written(name, formula, "dates or times")
    quoted = name if name.isidentifier() else f"Q({name!r})"
    text_checks.refuse_numbers(name, values, count, f"write C({quoted}) in the formula")
    return _unless_written(name, formula, "identifiers") if identifier else ""


def _unless_written(name: str, formula: Formula, reason: str) -> str:
    """Return the reason to leave a column out, or raise if the formula asks for it by name."""
    if name in formula.written:
        raise ValueError(
            f"{name!r} holds {reason}, which cannot be a predictor as they are. Derive a number "
            f"from it, or write C({formula.written[name]}) to make each value a level."
        )
    return reason
