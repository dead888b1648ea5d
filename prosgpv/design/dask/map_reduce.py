"""One pass over the partitions of a Dask DataFrame.

`work` turns each partition into a small answer, `combine` merges several answers into one, and
`finish` turns the last into the result. All three run on the workers, so that only the result
reaches the client. An empty partition answers None, which is skipped.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import pandas as pd

from prosgpv._progress import report
from prosgpv.design.column_profile import ColumnProfile
from prosgpv.design.dask.pickling import Portable
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables.table import Table

_FAN_IN = 8  # how many answers are merged in one task

Combine = Callable[[Sequence[Any]], Any]
Finish = Callable[[Any], Any] | None


def run(
    data: Any, names: Iterable[str], work: Callable[[Table], Any], combine: Combine, finish: Finish
) -> Any:
    """Make one pass over the named columns."""
    import dask

    report(f"reading {data.npartitions:,} partitions", long=True)
    labels = dict(zip(map(str, data.columns), data.columns, strict=True))
    partitions = data[[labels[name] for name in dict.fromkeys(names)]].to_delayed()
    # The functions and their answers may both hold a formula's contrasts.
    visit = dask.delayed(partial(_visit, Portable(work)), name="prosgpv-read")
    join = dask.delayed(partial(_merge, Portable(combine)), name="prosgpv-merge")
    last = dask.delayed(partial(_last_step, Portable(finish)), name="prosgpv-finish")
    found = [visit(partition) for partition in partitions]
    while len(found) > 1:
        found = [join(found[k : k + _FAN_IN]) for k in range(0, len(found), _FAN_IN)]
    return last(found[0]).compute().value


def _visit(work: Portable, partition: pd.DataFrame) -> Portable:
    return Portable(work(Table(partition)) if len(partition) else None)


def _merge(combine: Portable, found: Sequence[Portable]) -> Portable:
    return Portable(_combine_present(combine, [answer.value for answer in found]))


def _last_step(finish: Portable, found: Portable) -> Portable:
    return Portable(_finish(finish.value, found.value))


def _combine_present(combine: Combine, found: Sequence[Any]) -> Any:
    answers = [answer for answer in found if answer is not None]
    return combine(answers) if answers else None


def _finish(finish: Finish, found: Any) -> Any:
    return found if finish is None or found is None else finish(found)


def run_with_profile(
    data: Any,
    spec: ModelSpec,
    work: Callable[[Table, Any], Any],
    combine: Combine,
    finish: Finish = None,
) -> tuple[ColumnProfile, Any]:
    """Make one pass over the columns in use, and return their profile with the result.

    Here `work` takes a partition and the positions of its rows to use.
    """

    def profile_and_work(table: Table) -> tuple[ColumnProfile, Any]:
        profile, rows = spec.profile(table, is_partition=True)
        return profile, work(table, rows)

    def combine_both(found: Sequence[tuple[ColumnProfile, Any]]) -> tuple[ColumnProfile, Any]:
        profiles, answers = zip(*found, strict=True)
        return reduce(add, profiles), _combine_present(combine, answers)

    def finish_second(found: tuple[ColumnProfile, Any]) -> tuple[ColumnProfile, Any]:
        return found[0], _finish(finish, found[1])

    found = run(data, spec.variables, profile_and_work, combine_both, finish_second)
    return found or (ColumnProfile(), None)
