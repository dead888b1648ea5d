"""A first look at the variables: which rows are complete, and which columns cannot be used."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.formula.expression import Source, variables_of
from prosgpv.design.formula.parse import Formula
from prosgpv.design.tables import columns, text_checks
from prosgpv.design.tables.table import Table

_SAVED_INDEX = re.compile(r"Unnamed: \d+(\.\d+)?|__index_level_\d+__|")
_PERHAPS_INDEX = ("index", "level_0")
_NUMBERING = re.compile(
    r"(?i:(^|[\W_])(id|obs|no|nr|row|rownames|case|serial|record)$)|[a-z]I[Dd]$"
)


@dataclass
class ColumnProfile:
    """Counts over some rows. Surveys of separate partitions add up.

    `values` holds distinct values: for labels, all up to a limit; for numbers, the extremes.
    """

    nrows: int = 0
    longest: int = 0  # the most rows in one partition
    incomplete: int = 0
    weightless: int = 0
    rare: int = 0  # rows with a level that some imputed copy lacks
    trials: int = 0  # for grouped counts
    missing: Counter[str] = field(default_factory=Counter)
    values: dict[str, set[Any]] = field(default_factory=dict)
    unlike_index: set[str] = field(default_factory=set)
    examples: dict[str, Any] = field(default_factory=dict)  # a value of each column of objects
    # For each categorical column of the outcome, the order of its categories in each partition.
    orders: dict[str, set[tuple[Any, ...]]] = field(default_factory=dict)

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
            self.weightless + other.weightless,
            self.rare + other.rare,
            self.trials + other.trials,
            self.missing + other.missing,
            values,
            self.unlike_index | other.unlike_index,
            other.examples | self.examples,
            orders,
        )


def survey_rows(
    table: Table, formula: Formula, others: Sequence[str], weights: str | None, partial: bool
) -> tuple[ColumnProfile, Array | None]:
    """Survey the predictors and `others`, and find the rows to use (None for all).

    If the table is `partial`, a column that is complete here may have gaps elsewhere, so the
    extremes of every column are noted.
    """
    survey, incomplete = ColumnProfile(len(table), len(table)), np.zeros(len(table), dtype=bool)
    variables = formula.variables
    singly = list(variables) if partial else []
    if not partial:
        plain = variables
        if not table.not_plain.isdisjoint(variables):
            plain = [name for name in variables if name not in table.not_plain]
            singly = [name for name in variables if name in table.not_plain]
        if plain:
            singly += [plain[j] for j in np.flatnonzero(~np.isfinite(table.matrix(plain).checksum))]
    dtypes = table.frame.dtypes.tolist() if partial else []
    for name in dict.fromkeys([*others, *singly]):
        series = table.series(name)
        missing = columns.is_missing(series)
        if missing.any():
            survey.missing[name] = int(missing.sum())
            incomplete |= missing
        kind = columns.kind_of(series)
        if partial and dtypes[table.position[name]] == "O" and not missing.all():
            survey.examples[name] = series.iloc[missing.argmin()]
        if kind in ("text", "category"):
            survey.values[name] = set(table.coded(name).distinct[: text_checks.MOST_LEVELS + 1])
        elif kind == "number" and (partial or missing.any()) and not missing.all():
            numbers = columns.floats(series)[~missing]
            survey.values[name] = {numbers.min(), numbers.max()}
    for name in variables_of(formula.outcome[-1]) if partial else ():
        if isinstance(dtype := table.series(name).dtype, pd.CategoricalDtype):
            survey.orders[name] = {tuple(dtype.categories[: text_checks.MOST_LEVELS])}
    for name in _PERHAPS_INDEX:
        if name in table.position and len(table):
            series = table.series(name)
            if not (series.dtype.kind in "iu" and series.is_unique):
                survey.unlike_index.add(name)
    survey.incomplete = int(incomplete.sum())
    if weights is not None and columns.kind_of(table.series(weights)) == "number":
        weightless = (columns.floats(table.series(weights)) == 0) & ~incomplete
        survey.weightless = int(weightless.sum())
        incomplete |= weightless
    return survey, np.flatnonzero(~incomplete) if incomplete.any() else None


def counts_rows(name: str, table: Table) -> bool:
    """Tell a row number: 1, 2, ... in any order, or distinct whole numbers named like one."""
    values = columns.floats(table.series(name))
    if len(values) < 10 or not (values[:10] % 1 == 0).all():
        return False
    steps = np.diff(ordered := np.sort(values))
    if _NUMBERING.search(name):
        return bool((steps >= 1).all() and not (ordered % 1).any())
    return bool(ordered[0] in (0, 1) and (steps == 1).all())


def unusable_by_type(table: Table, formula: Formula) -> dict[Source, str]:
    """Return the columns that their type or name rules out, each with the reason."""
    found: dict[Source, str] = {}
    if "Unnamed: " in "".join(table.names) or "" in table or "__index_level_0__" in table:
        for name in filter(_SAVED_INDEX.fullmatch, table.names):
            if name not in formula.written and (name,) in formula.terms:
                found[name] = "a saved row index, or unnamed"
    for name in formula.columns_among(table.not_plain):
        kind = columns.kind_of(table.series(name))
        if kind == "date":
            found[name] = _unless_written(name, formula, "dates or times")
        elif kind == "other":
            raise TypeError(
                f"{name!r} holds values such as {table.series(name).dropna().iloc[0]!r}, which "
                "are neither real numbers nor labels. Convert it, or leave it out."
            )
    return found


def unusable_by_content(
    schema: Table, formula: Formula, survey: ColumnProfile
) -> tuple[dict[Source, str], list[str]]:
    """Return the sources that the survey rules out, each with the reason, and any doubts."""
    found: dict[Source, str] = {}
    doubts: list[str] = []
    suspects = {*survey.missing, *survey.values, *filter(schema.__contains__, _PERHAPS_INDEX)}
    for name in formula.columns_among(suspects):
        count, values = survey.nrows - survey.missing[name], survey.values.get(name)
        kind = columns.kind_of(schema.series(name))
        if not count:
            found[name] = "empty"
        elif values is not None and len(values) == 1 and (kind != "number" or survey.missing[name]):
            found[name] = "constant"
        elif kind == "number":
            if name in _PERHAPS_INDEX and name not in survey.unlike_index | set(formula.written):
                found[name] = "a saved row index"
        elif values and (
            reason := _judge_labels(name, kind, values, max(count, survey.trials), formula)
        ):
            found[name] = reason
        elif values and kind == "text":
            doubts += text_checks.doubts(name, values)
    for expression in formula.expressions:
        if any(survey.missing[name] == survey.nrows for name in variables_of(expression)):
            found[expression] = "empty"
    return found, doubts


def _judge_labels(name: str, kind: str, values: set[Any], count: int, formula: Formula) -> str:
    identifier = text_checks.is_identifier(values, count)
    if kind == "category":
        return "identifiers" if identifier and name not in formula.written else ""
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


def left_out_notes(reasons: dict[str, str]) -> list[str]:
    """Word the reasons for leaving columns out, one note for each reason."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        by_reason.setdefault(reason, []).append(name)
    return [f"Left out ({reason}): {listing(names, 20)}." for reason, names in by_reason.items()]
