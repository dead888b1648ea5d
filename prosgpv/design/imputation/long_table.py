"""Recognizing one long table of stacked imputations, as mice, SAS, SPSS and Stata export them.

Fitted as one table, m copies would count each observation m times, and the standard errors would be
about sqrt(m) times too small. So we refuse, and give the line of code that splits the table.

Two signs are needed. A column, the *counter*, must be named like the number of an imputation, as
`.imp` is. And the rows under its two highest values must be the same observations. The lowest value
is not compared, since it often holds the original, incomplete data.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables import columns
from prosgpv.design.tables.table import Table

# As mice, SAS, SUDAAN, SPSS and Stata write it. R's read.csv puts an X before an underscore.
_BY_SOFTWARE = re.compile(r"x?(\.imp|_imputation_|_mult_|_mi_m|_mj)|imputation_", re.IGNORECASE)
_BY_HAND = re.compile(
    r"[._]?(imp|imputation|imputed|implicate|mi_m)[._ ]?(n|no|nr|num|number|id|index|set)?_?",
    re.IGNORECASE,
)
_ROW_ID = re.compile(r"x?(\.id|_mi_id|_mi)", re.IGNORECASE)
# Stata's mark of an incomplete row. It is missing in the imputed copies, and would cost their rows.
_MARKER = re.compile(r"x?_mi_miss", re.IGNORECASE)
_MOST_COLUMNS = 50


@dataclass(frozen=True)
class SampledCopies:
    """The rows under a counter's lowest value and under its two highest, keyed by that value.

    `hashes` has a hash for each cell, `sizes` counts the rows, and `missing` the missing values.
    `is_column` is False if the counter is a level of the index.
    """

    hashes: dict[float, pd.DataFrame]
    sizes: dict[float, int]
    missing: dict[float, int]
    is_column: bool


def possible_counters(table: Table, spec: ModelSpec) -> list[str]:
    """Name the columns, or levels of the index, that may number the imputations."""
    names = [*table.names, *(name for name in table.index.names if isinstance(name, str))]
    if not re.search("imp|_m", " ".join(names).lower()):  # spares a wide table the loop
        return []
    # A column that the user asks for is a variable of the study, unless software named it.
    formula = spec.formula
    asked = {
        *formula.written,
        *spec.non_predictors,
        *(v for e in formula.expressions for v in e.variables),
    }
    return [
        name
        for name in names
        if _BY_SOFTWARE.fullmatch(name) or (_BY_HAND.fullmatch(name) and name not in asked)
    ]


def check(table: Table, spec: ModelSpec) -> list[str]:
    """Raise if a table in memory holds stacked imputations; return any cautions."""
    found = []
    for counter in possible_counters(table, spec):
        found += refuse_if_stacked(counter, spec, sample_copies(counter, spec, None, table))
    return found


def to_compare(table: Table, spec: ModelSpec) -> list[str]:
    """Name the columns in which copies are compared."""
    outcome = spec.formula.outcome_variables
    special = [name for name in table.names if _ROW_ID.fullmatch(name) or _MARKER.fullmatch(name)]
    return list(dict.fromkeys([*outcome, *special, *table.names[:_MOST_COLUMNS]]))


def sample_copies(
    counter: str, spec: ModelSpec, most_rows: int | None, table: Table
) -> SampledCopies:
    """Take the first rows of the copies that will be compared."""
    given = table.series(counter) if counter in table else table.index.get_level_values(counter)
    numbers = _numbers(pd.Series(given))
    names = [name for name in to_compare(table, spec) if name != counter]
    found = SampledCopies({}, {}, {}, counter in table)
    for number in _lowest_and_top_two(numbers[np.isfinite(numbers)]):
        rows = np.flatnonzero(numbers == number)
        series = {name: table.series(name).iloc[rows] for name in names}
        hashes = {name: columns.row_hashes([s.iloc[:most_rows]]) for name, s in series.items()}
        found.hashes[number], found.sizes[number] = pd.DataFrame(hashes), len(rows)
        data = (s for name, s in series.items() if not _MARKER.fullmatch(name))
        found.missing[number] = sum(int(columns.is_missing(s).sum()) for s in data)
    return found


def _numbers(counter: pd.Series) -> Array:
    """Read a counter, whose values may be labels such as "2" or "imp2"."""
    if columns.kind_of(counter) == "number":
        return columns.floats(counter)
    return columns.floats(counter.astype(str).str.extract(r"(\d+)")[0].astype(float))


def merge(most_rows: int, parts: Sequence[SampledCopies]) -> SampledCopies:
    """Combine what was taken from successive partitions."""
    found = SampledCopies({}, {}, {}, parts[0].is_column)
    for number in _lowest_and_top_two(
        np.array([number for part in parts for number in part.sizes])
    ):
        having = [part for part in parts if number in part.sizes]
        found.hashes[number] = pd.concat([part.hashes[number] for part in having]).head(most_rows)
        found.sizes[number] = sum(part.sizes[number] for part in having)
        found.missing[number] = sum(part.missing[number] for part in having)
    return found


def _lowest_and_top_two(numbers: Array) -> list[float]:
    distinct = np.unique(numbers).tolist()
    return sorted({*distinct[:1], *distinct[-2:]})


def refuse_if_stacked(counter: str, spec: ModelSpec, copies: SampledCopies) -> list[str]:
    """Raise if the last two copies hold the same observations; return any cautions."""
    if len(copies.sizes) < 2:
        return []
    *_, before, last = sorted(copies.sizes)
    a, b = copies.hashes[before], copies.hashes[last]
    outcome = spec.formula.outcome_variables
    # The copies may have their rows in the same order, or a key column by which to match them.
    in_order = copies.sizes[before] == copies.sizes[last] and _same_row_by_row(a, b, outcome)
    key = None if in_order else next((name for name in a if _is_key(a[name], b[name])), None)
    if _BY_SOFTWARE.fullmatch(counter):  # with such a name, one repeated column is proof enough
        stacked = in_order or key is not None or any(_same_values(a[name], b[name]) for name in a)
    elif key is not None:
        a, b = a[a[key].isin(b[key])].sort_values(key), b[b[key].isin(a[key])].sort_values(key)
        stacked = len(a) == len(b) and _same_row_by_row(a, b, outcome)
    else:
        stacked = in_order
    if not stacked:
        return []
    message = (
        f"The table seems to hold several imputed copies of the same rows, numbered by "
        f"{counter!r}. As one table, each row would count many times and the standard errors "
        f"would be too small. {_remedy(counter, copies, key)} If they are not imputations, rename "
        f"{counter!r}."
    )
    if counter.lower() == "imp":  # only warn: it is also short for implant, impact or importance
        return [message]
    raise ValueError(message)


def _same_row_by_row(a: pd.DataFrame, b: pd.DataFrame, outcome: list[str]) -> bool:
    """Tell whether the outcome and most columns agree, row by row, far more often than by chance.

    The outcome tells imputations from a balanced experiment, which repeats only its predictors.
    """
    agrees = {}
    for name in a:
        shares = a[name].value_counts(normalize=True) * b[name].value_counts(normalize=True)
        chance = shares.sum()  # of agreement between two rows taken at random
        if chance < 1:
            excess = np.mean(a[name].to_numpy() == b[name].to_numpy()) - chance
            std_err = np.sqrt(chance * (1 - chance) / len(a))
            # Cohen's kappa passes 0.2, and the excess passes four standard errors.
            agrees[name] = excess > max(0.2 * (1 - chance), 4 * std_err)
    return 2 * sum(agrees.values()) > len(agrees) and all(agrees.get(y, True) for y in outcome)


def _is_key(a: pd.Series, b: pd.Series) -> bool:
    """Tell whether a column identifies the same rows in both copies, however they are sorted."""
    distinct = a.is_unique and b.is_unique and len(b) >= 10
    return bool((distinct or _ROW_ID.fullmatch(str(a.name))) and b.isin(a).mean() >= 0.8)


def _same_values(a: pd.Series, b: pd.Series) -> bool:
    """Tell whether a column of many values has each as often in one copy as in the other."""
    return a.nunique() >= 10 and np.array_equal(np.sort(a), np.sort(b))


def _remedy(counter: str, copies: SampledCopies, key: str | None) -> str:
    """Give the line that splits the table, and puts the rows of each copy in order of any `key`."""
    first, last = min(copies.sizes), max(copies.sizes)
    names = list(copies.hashes[last])
    identifier = next(filter(_ROW_ID.fullmatch, names), None)
    unwanted = [counter] if copies.is_column else []
    unwanted += filter(_MARKER.fullmatch, names)
    copy = f"copy.drop(columns={unwanted})" if unwanted else "copy"
    if identifier:
        copy += f".set_index({identifier!r}).sort_index()"
    else:
        copy += (f".sort_values({key!r})" if key else "") + ".reset_index(drop=True)"
    has_original = first == 0 and copies.missing[first] > copies.missing[last]
    only = " if int(m) > 0" if has_original else ""
    start = "Pass a list of the copies instead. From a pandas frame, that is"
    # Stata's mlong style repeats only the incomplete rows, so its copies are not whole.
    if has_original and counter.lower().endswith("_mi_m") and copies.sizes[0] > copies.sizes[last]:
        start = (
            f"Export it again after Stata's `mi convert flong`, which repeats every row. {start}"
        )
    return f"{start} [{copy} for m, copy in data.groupby({counter!r}){only}]."
