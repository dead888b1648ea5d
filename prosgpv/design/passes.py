"""One pass over the partitions of a Dask DataFrame, with the answers merged on the workers."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import pandas as pd

from prosgpv.design.spec import Spec
from prosgpv.design.survey import Survey
from prosgpv.design.table import Table

_FAN_IN = 8

Found = tuple[Survey, Any]


def run_pass(
    data: Any,
    spec: Spec,
    work: Callable[[Spec, Table, Any], Any],
    combine: Callable[[Sequence[Any]], Any],
    finish: Callable[[Any], Any] | None = None,
) -> Found:
    """Survey and `work` on each partition, `combine` the answers in a tree, and `finish` them."""
    import dask

    labels = dict(zip(map(str, data.columns), data.columns, strict=True))
    used = dict.fromkeys([*spec.formula.variables, *spec.others])
    partitions = data[[labels[name] for name in used]].to_delayed()
    visit = dask.delayed(partial(_visit, spec, work), name="prosgpv-read")
    join = dask.delayed(partial(_join, combine), name="prosgpv-merge")
    found = [visit(partition) for partition in partitions]
    while len(found) > 1:
        found = [join(found[k : k + _FAN_IN]) for k in range(0, len(found), _FAN_IN)]
    return dask.delayed(partial(_finish, finish), name="prosgpv-finish")(found[0]).compute()


def _visit(spec: Spec, work: Callable[..., Any], partition: pd.DataFrame) -> Found:
    table = Table(partition)
    survey, rows = spec.survey(table, partial=True)
    return survey, work(spec, table, rows) if len(table) else None


def _join(combine: Callable[..., Any], found: list[Found]) -> Found:
    answers = [answer for _, answer in found if answer is not None]
    return reduce(add, (survey for survey, _ in found)), combine(answers) if answers else None


def _finish(finish: Callable[[Any], Any] | None, found: Found) -> Found:
    return found if finish is None or found[1] is None else (found[0], finish(found[1]))
