"""Recognizing one long table of stacked imputations, whose rows would count many times over.

A name alone proves nothing. A column must be named like the number of an imputation, and the rows
under one of its values must repeat those under another.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.formula.expression import variables_of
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
class Copies:
    """The rows under the lowest value of a counter and under its two highest, as hashes.

    `sizes` counts their rows, and `gaps` their missing values. The counter `is_column`, or else a
    level of the index.
    """

    hashes: dict[float, pd.DataFrame]
    sizes: dict[float, int]
    gaps: dict[float, int]
    is_column: bool


def counters(table: Table, spec: ModelSpec) -> list[str]:
    """Name the columns, or levels of the index, that may number the imputations."""
    names = [*table.names, *(name for name in table.index.names if isinstance(name, str))]
    if not re.search("imp|_m", " ".join(names).lower()):  # spares a wide table the loop
        return []
    # A column that the user asks for is a variable of the study, unless software named it.
    formula = spec.formula
    asked = {*formula.written, *spec.others, *(v for e in formula.expressions for v in e.variables)}
    return [
        name
        for name in names
        if _BY_SOFTWARE.fullmatch(name) or (_BY_HAND.fullmatch(name) and name not in asked)
    ]


def check(table: Table, spec: ModelSpec) -> list[str]:
    """Raise if a table in memory holds stacked imputations; return any doubts."""
    found = []
    for counter in counters(table, spec):
        found += judge(counter, spec, take(counter, spec, None, table))
    return found


def to_compare(table: Table, spec: ModelSpec) -> list[str]:
    """Name the columns in which copies are compared."""
    outcome = [name for source in spec.formula.outcome for name in variables_of(source)]
    special = [name for name in table.names if _ROW_ID.fullmatch(name) or _MARKER.fullmatch(name)]
    return list(dict.fromkeys([*outcome, *special, *table.names[:_MOST_COLUMNS]]))


def take(counter: str, spec: ModelSpec, most_rows: int | None, table: Table) -> Copies:
    """Take the first rows of the copies that will be compared."""
    given = table.series(counter) if counter in table else table.index.get_level_values(counter)
    numbers = _numbers(pd.Series(given))
    names = [name for name in to_compare(table, spec) if name != counter]
    found = Copies({}, {}, {}, counter in table)
    for number in _ends(numbers[np.isfinite(numbers)]):
        rows = np.flatnonzero(numbers == number)
        series = {name: table.series(name).iloc[rows] for name in names}
        hashes = {name: columns.row_hashes([s.iloc[:most_rows]]) for name, s in series.items()}
        found.hashes[number], found.sizes[number] = pd.DataFrame(hashes), len(rows)
        data = (s for name, s in series.items() if not _MARKER.fullmatch(name))
        found.gaps[number] = sum(int(columns.is_missing(s).sum()) for s in data)
    return found


def _numbers(counter: pd.Series) -> Array:
    """Read a counter, whose values may be labels such as "2" or "imp2"."""
    if columns.kind_of(counter) == "number":
        return columns.floats(counter)
    return columns.floats(counter.astype(str).str.extract(r"(\d+)")[0].astype(float))


def merge(most_rows: int, parts: Sequence[Copies]) -> Copies:
    """Combine what was taken from successive partitions."""
    found = Copies({}, {}, {}, parts[0].is_column)
    for number in _ends(np.array([number for part in parts for number in part.sizes])):
        having = [part for part in parts if number in part.sizes]
        found.hashes[number] = pd.concat([part.hashes[number] for part in having]).head(most_rows)
        found.sizes[number] = sum(part.sizes[number] for part in having)
        found.gaps[number] = sum(part.gaps[number] for part in having)
    return found


def _ends(numbers: Array) -> list[float]:
    distinct = np.unique(numbers).tolist()
    return sorted({*distinct[:1], *distinct[-2:]})


def judge(counter: str, spec: ModelSpec, copies: Copies) -> list[str]:
    """Raise if the last two copies hold the same observations; return any doubts."""
    if len(copies.sizes) < 2:
        return []
    *_, before, last = sorted(copies.sizes)
    a, b = copies.hashes[before], copies.hashes[last]
    outcome = [name for source in spec.formula.outcome for name in variables_of(source)]
    in_order = copies.sizes[before] == copies.sizes[last] and _same_row_by_row(a, b, outcome)
    key = None if in_order else next((name for name in a if _is_key(a[name], b[name])), None)
    if _BY_SOFTWARE.fullmatch(counter):  # with such a name, one repeated column is proof enough
        stacked = in_order or key is not None or any(_same_values(a[name], b[name]) for name in a)
    elif key is not None:
        a, b = (one[one[key].isin(other[key])].sort_values(key) for one, other in ((a, b), (b, a)))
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
    if counter.lower() == "imp":  # also short for implant, impact or importance
        return [message]
    raise ValueError(message)


def _same_row_by_row(a: pd.DataFrame, b: pd.DataFrame, outcome: list[str]) -> bool:
    """Tell whether the outcome and most columns agree, row by row, far more often than by chance.

    The outcome tells imputations from a balanced experiment, which repeats only its predictors.
    """
    agrees = {}
    for name in a:
        shares = a[name].value_counts(normalize=True) * b[name].value_counts(normalize=True)
        if (chance := shares.sum()) < 1:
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


def _remedy(counter: str, copies: Copies, key: str | None) -> str:
    """Give the line that splits the table, and puts the rows of each copy in order of any `key`."""
    first, last = min(copies.sizes), max(copies.sizes)
    names = list(copies.hashes[last])
    identifier = next(filter(_ROW_ID.fullmatch, names), None)
    unwanted = [counter] * copies.is_column + list(filter(_MARKER.fullmatch, names))
    copy = f"copy.drop(columns={unwanted})" if unwanted else "copy"
    if identifier:
        copy += f".set_index({identifier!r}).sort_index()"
    else:
        copy += (f".sort_values({key!r})" if key else "") + ".reset_index(drop=True)"
    has_original = first == 0 and copies.gaps[first] > copies.gaps[last]
    only = " if int(m) > 0" if has_original else ""
    start = "Pass a list of the copies instead. From a pandas frame, that is"
    if has_original and counter.lower().endswith("_mi_m") and copies.sizes[0] > copies.sizes[last]:
        start = (
            f"Export it again after Stata's `mi convert flong`, which repeats every row. {start}"
        )
    return f"{start} [{copy} for m, copy in data.groupby({counter!r}){only}]."
