"""Learning a formula's factors from a few rows of each partition.

Every partition must be coded alike, but none need hold all the levels. So each gives a few example
rows (`pick`), these are put together (`gather`), and the factors are learnt from them as from a
table in memory (`learn`).

For labels, one row of each level is enough. `center` and `standardize` pass on their sums. Only
splines, whose knots are quantiles, and transforms of transforms need their whole column, which is
gathered on one worker.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._errors import CodingError
from prosgpv._types import Array
from prosgpv.design.coding import factors
from prosgpv.design.coding.evaluation import Memory, evaluate
from prosgpv.design.coding.outcome import learn_part
from prosgpv.design.coding.rowwise import rows_to_test
from prosgpv.design.formula import transforms
from prosgpv.design.formula.expression import Source, variables_of
from prosgpv.design.tables import category_order, columns, text_checks
from prosgpv.design.tables.table import Table


@dataclass(frozen=True)
class Examples:
    """A few rows that, with the transforms' `memory`, give the same factor as all the rows do."""

    frame: pd.DataFrame
    memory: Memory


def pick(sources: list[Source], table: Table, rows: Any) -> Any:
    """Return each source's examples from one partition."""
    rows = np.arange(len(table)) if rows is None else rows
    return {source: _pick(source, table, rows) for source in sources} if len(rows) else None


def _pick(source: Source, table: Table, rows: Array) -> Examples:
    memory: Memory = []
    stateful = not isinstance(source, str) and source.is_stateful
    if isinstance(source, str) or source.has_mergeable_state:
        try:
            value = evaluate(source, table, rows, memory)[0]
        except CodingError:
            if not memory:
                raise
            value = np.zeros((len(rows), 1))  # a column may be constant in one partition
        chosen = rows_to_test(source, table, rows, value)
        if not isinstance(value, pd.Series):
            rows = rows[chosen]
        elif not stateful:  # the labels of `center(x) > 0` are not known yet, so it keeps all rows
            one_per_level = np.flatnonzero(~value.duplicated().to_numpy())
            rows = rows[np.union1d(chosen, one_per_level[: text_checks.MOST_LEVELS + 1])]
    series = {name: table.series(name).iloc[rows] for name in variables_of(source)}
    return Examples(pd.DataFrame({k: s.reset_index(drop=True) for k, s in series.items()}), memory)


def gather(parts: Sequence[dict[Source, Examples]]) -> dict[Source, Examples]:
    """Put the examples of several partitions together."""
    found = {}
    for source in parts[0]:
        frames = [part[source].frame for part in parts]
        whole = pd.DataFrame({k: columns.concat([frame[k] for frame in frames]) for k in frames[0]})
        if isinstance(source, str):
            whole = whole.drop_duplicates().head(text_checks.MOST_LEVELS + 1)
        states = zip(*(part[source].memory for part in parts), strict=True)
        found[source] = Examples(whole, list(map(transforms.merge, states)))
    return found


def learn(
    outcome: Sequence[Source],
    is_binary: bool,
    accidental: Collection[str],
    found: dict[Source, Examples],
) -> dict[Source, Any]:
    """Learn each source. An error is returned, since the source may yet be left out.

    The categories of the `accidental` columns are in an order that nobody chose, and are sorted.
    """
    learnt: dict[Source, Any] = {}
    for source, examples in found.items():
        frame = examples.frame.copy(deep=False)
        for name in frame.select_dtypes("category"):
            if name in accidental:
                frame[name] = category_order.sort_unless_ordered(frame[name])
        try:
            if source in outcome:
                learnt[source] = learn_part(source, Table(frame), None, examples.memory, is_binary)
            else:
                learnt[source] = factors.learn(source, Table(frame), None, examples.memory)
        except CodingError as error:
            learnt[source] = error
    return learnt
