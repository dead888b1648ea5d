"""Where the selected variables' values lie, as R's `rms::datadist` records it.

An effect compares two values of a variable, such as its quartiles, and holds others at typical
values. These are saved with the results, so that effects need no rows.

A row counts by the observations that it stands for (`Outcome.size`), and not by its weight. So the
answer is the same for grouped trials as for single ones, and however follow-up is cut into rows.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from prosgpv._types import Array
from prosgpv.design.coding.column_builder import ColumnBuilder
from prosgpv.design.tables import category_order, columns
from prosgpv.design.tables.table import Table

_PROBABILITIES = (0, 0.01, 0.25, 0.5, 0.75, 0.99, 1)
# Text that only code reads, as in `name.str.len()`, may identify people. It is kept up to here.
_MOST_LABELS = 50
# Dask's workers pass on at most about this many distinct numbers of a column.
_MOST_NUMBERS = 100_000


@dataclass(frozen=True)
class Distribution:
    """A summary of one variable.

    `typical` is the commonest of its `levels` if it has any, and otherwise its median. A number
    with only two values has levels too. Only numbers have `quantiles` and an `sd`.
    """

    typical: Any
    levels: list[Any] | None = None
    quantiles: Array | None = None
    sd: float | None = None

    def quantile(self, probability: float) -> float:
        """Return the quantile for one of `_PROBABILITIES`."""
        assert self.quantiles is not None
        return float(self.quantiles[_PROBABILITIES.index(probability)])

    @property
    def has_iqr(self) -> bool:
        """Whether the lower and upper quartile differ."""
        return self.quantile(0.25) < self.quantile(0.75)

    @property
    def quartiles(self) -> tuple[float, float]:
        """The lower and upper quartile or, as in rms, the extremes if those are equal."""
        tail = 0.25 if self.has_iqr else 0
        return self.quantile(tail), self.quantile(1 - tail)


Distributions = Mapping[str, Distribution]
# The observations at each value: a Counter of labels, or sorted numbers and their counts.
Tally = Counter[Any] | tuple[Array, Array]


def tally(
    builder: ColumnBuilder,
    table: Table,
    rows: Array | None,
    size: Array | None,
    skip: Collection[str] = (),
) -> dict[str, Tally]:
    """Tally the variables of some design columns, and transforms such as `log(x)` by label."""
    found: dict[str, Tally] = {}
    for name in builder.variables:
        if name in skip:
            continue
        kind = columns.kind_of(series := table.series(name))
        is_factor = builder.factor_of(name) is not None
        if kind == "number" and not is_factor and series.dtype.kind != "b":
            values = columns.floats(series)
            found[name] = count(values if rows is None else values[rows], size)
        elif is_factor or kind != "date":
            coded = table.coded(name).take(rows)
            counts = np.bincount(coded.codes, size)
            if is_factor or np.count_nonzero(counts) <= _MOST_LABELS:
                labels = (columns.plain_label(coded.labels[k]) for k in np.flatnonzero(counts))
                found[name] = Counter(dict(zip(labels, counts[counts > 0].tolist(), strict=True)))
    for label, factor in builder.factors.items():
        if factor.levels is None and factor.width == 1 and not isinstance(factor.source, str):
            found[label] = count(factor.values(table, rows)[:, 0], size)
    return found


def count(values: Array, size: Array | None) -> tuple[Array, Array]:
    """Tally some numbers."""
    if size is None:
        return np.unique(values, return_counts=True)
    distinct, position = np.unique(values, return_inverse=True)
    return distinct, np.bincount(position, size)


def merge(parts: Sequence[Mapping[str, Any]]) -> dict[str, Tally]:
    """Add up the tallies of Dask's partitions."""
    found: dict[str, Tally] = {}
    for name in set(parts[0]).intersection(*parts):
        tallies = [part[name] for part in parts]
        if isinstance(tallies[0], Counter):
            found[name] = sum(tallies, Counter())
        else:
            found[name] = _shortened(*count(*map(np.concatenate, zip(*tallies, strict=True))))
    return found


def _shortened(values: Array, counts: Array) -> tuple[Array, Array]:
    """Replace runs of neighbouring values by their means, if there are too many to pass on."""
    if len(values) <= _MOST_NUMBERS:
        return values, counts
    run = (np.cumsum(counts) / counts.sum() * _MOST_NUMBERS).astype(int)
    run[0], run[-1] = -1, _MOST_NUMBERS + 1  # the extremes stay as they are
    sizes, totals = count(run, counts)[1], count(run, counts * values)[1]
    return totals / sizes, sizes


def summarize(tallies: Mapping[str, Tally]) -> dict[str, Distribution]:
    """Turn tallies into distributions."""
    return {
        name: _of_labels(found) if isinstance(found, Counter) else _of_numbers(*found)
        for name, found in tallies.items()
    }


def _of_labels(counts: Counter[Any]) -> Distribution:
    levels = category_order.sorted_labels(list(counts))
    return Distribution(max(levels, key=lambda level: round(counts[level], 6)), levels)


def _of_numbers(values: Array, counts: Array) -> Distribution:
    # R's and NumPy's default quantile lies between the two observations around rank (n - 1) p.
    cumulative = np.cumsum(counts)
    n = float(cumulative[-1])
    below, fraction = np.divmod(max(round(n) - 1, 0) * np.array(_PROBABILITIES), 1)
    at = np.searchsorted(cumulative, [below + 0.4999, below + 1.4999])
    low, high = values[np.minimum(at, len(values) - 1)]
    quantiles = low + fraction * (high - low)
    quantiles[[0, -1]] = values[[0, -1]]
    with np.errstate(over="ignore", invalid="ignore"):  # a transform may tame huge values
        sd = float(np.sqrt(counts @ (values - counts @ values / n) ** 2 / max(n - 1, 1)))
    if len(values) <= 2:
        levels = [int(v) if v in (0, 1, 2) else v for v in values.tolist()]  # codes read 1, not 1.0
        return Distribution(levels[counts.round(6).argmax()], levels, quantiles, sd)
    return Distribution(float(quantiles[_PROBABILITIES.index(0.5)]), None, quantiles, sd)
