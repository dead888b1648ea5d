"""One pass over the partitions of a Dask DataFrame, with the answers merged on the workers."""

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

_FAN_IN = 8

Combine = Callable[[Sequence[Any]], Any]
Finish = Callable[[Any], Any] | None


def run(
    data: Any, names: Iterable[str], work: Callable[[Table], Any], combine: Combine, finish: Finish
) -> Any:
    """`work` on some columns of each partition, `combine` the answers in a tree, and `finish`."""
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
    return Portable(_join(combine, [answer.value for answer in found]))


def _last_step(finish: Portable, found: Portable) -> Portable:
    return Portable(_finish(finish.value, found.value))


def _join(combine: Combine, found: Sequence[Any]) -> Any:
    answers = [answer for answer in found if answer is not None]
    return combine(answers) if answers else None


def _finish(finish: Finish, found: Any) -> Any:
    return found if finish is None or found is None else finish(found)


def run_with_survey(
    data: Any,
    spec: ModelSpec,
    work: Callable[[Table, Any], Any],
    combine: Combine,
    finish: Finish = None,
) -> tuple[ColumnProfile, Any]:
    """Do the same on the complete rows of the columns in use, and survey them too."""

    def survey_and_work(table: Table) -> tuple[ColumnProfile, Any]:
        survey, rows = spec.survey(table, partial=True)
        return survey, work(table, rows)

    def combine_both(found: Sequence[tuple[ColumnProfile, Any]]) -> tuple[ColumnProfile, Any]:
        surveys, answers = zip(*found, strict=True)
        return reduce(add, surveys), _join(combine, answers)

    def finish_second(found: tuple[ColumnProfile, Any]) -> tuple[ColumnProfile, Any]:
        return found[0], _finish(finish, found[1])

    names = [*spec.formula.variables, *spec.others]
    return run(data, names, survey_and_work, combine_both, finish_second) or (ColumnProfile(), None)
