"""A linear model's design from a Dask DataFrame, reduced a partition at a time.

A formula of numbers takes one pass. Labels and stateful transforms take a pass before it, which
brings to the client a row for each level and the columns that the transforms learn from. A pass
is repeated if it finds that a column with missing values must be left out.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from prosgpv.design import build, factors, text
from prosgpv.design.expression import Source, label_of, variables_of
from prosgpv.design.factors import Factor
from prosgpv.design.layout import Layout, lay_out
from prosgpv.design.spec import Spec
from prosgpv.design.survey import Survey, unusable_by_content, unusable_by_type
from prosgpv.design.table import Table
from prosgpv.options import Method, Roles
from prosgpv.sample.moments import Moments, merge, reduce_rows

_FAN_IN = 8

Found = tuple[Survey, Any]


def from_dask(
    formula: str, data: Any, scope: Mapping[str, Any], roles: Roles, method: Method
) -> build.Design:
    """Build the design of a formula on a Dask DataFrame."""
    from dask.dataframe.utils import meta_nonempty

    _refuse_what_needs_rows(roles, method)
    schema = Table(meta_nonempty(data._meta))
    spec = build.specify(formula, schema, scope, roles)
    if not spec.family.least_squares:
        raise ValueError(
            f"family={spec.family.name!r} cannot be fitted on a Dask DataFrame: only linear "
            "models reduce to summaries. Call .compute(), or take a sample."
        )
    spec = spec.without(unusable_by_type(schema, spec.formula))
    while True:
        learnt = _learn_from_schema(spec, schema)
        if learnt is None:
            sources = [*spec.to_learn(schema), *spec.formula.outcome]
            survey, found = _run_pass(data, schema, spec, partial(_examples, sources), _gather)
            unusable, doubts = unusable_by_content(schema, spec.formula, survey)
            spec = spec.without(unusable)
            if any(survey.missing[name] for s in unusable for name in variables_of(s)):
                continue
            build.check_rows(survey, roles.missing)
            sources = [*spec.to_learn(schema), *spec.formula.outcome]
            learnt = {s: factors.learn(s, Table(found[s]), None) for s in sources}
        outcome = [learnt.pop(source)[0] for source in spec.formula.outcome]
        layout = lay_out(spec.formula, learnt, nrows=1)
        build.check_names(layout)
        survey, moments = _run_pass(data, schema, spec, partial(_moments, layout, outcome), merge)
        unusable, doubts = unusable_by_content(schema, spec.formula, survey)
        if not unusable:
            break
        spec = spec.without(unusable)
    build.check_rows(survey, roles.missing)
    if moments.nobs <= len(layout.names):
        raise ValueError(
            f"The Dask DataFrame has {moments.nobs:,} usable rows for {len(layout.names):,} "
            "columns. Data so wide must be in memory: call .compute()."
        )
    keep = build.find_kept(roles.keep, spec, layout, schema, scope)
    return build.assemble(spec, layout, moments, keep, survey, doubts, schema)


def _refuse_what_needs_rows(roles: Roles, method: Method) -> None:
    for option, asked in (
        (f"cov_type={method.cov_type!r}", method.cov_type != "nonrobust"),
        ("criterion='cv'", method.criterion == "cv"),
        ("inference='split'", method.inference == "split"),
    ):
        if asked:
            raise ValueError(
                f"{option} needs the rows, and a Dask DataFrame is reduced to summaries. "
                "Leave it out, or call .compute()."
            )
    for role in ("weights", "offset"):
        if not isinstance(getattr(roles, role), str | int | None):
            raise TypeError(f"With a Dask DataFrame, {role} must be the name of a column.")


def _learn_from_schema(spec: Spec, schema: Table) -> dict[Source, tuple[Factor, Any]] | None:
    """Learn the factors from the column types alone, or return None if one needs the data."""
    learnt = {}
    for source in [*spec.to_learn(schema), *spec.formula.outcome]:
        if not isinstance(source, str) and source.is_stateful:
            return None
        try:
            factor, _ = factors.learn(source, schema, np.array([0]))
        except ValueError:
            return None
        if factor.levels is not None:
            return None
        learnt[source] = Factor(source, width=factor.width), None
    return learnt


def _run_pass(
    data: Any, schema: Table, spec: Spec, work: Callable[..., Any], combine: Callable[..., Any]
) -> Found:
    """Survey and `work` on each partition, and `combine` the answers in a tree."""
    import dask

    used = dict.fromkeys([*spec.formula.variables, *spec.others])
    partitions = data[[data.columns[schema.position[name]] for name in used]].to_delayed()
    visit = dask.delayed(partial(_visit, spec, work), name="prosgpv-read")
    join = dask.delayed(partial(_join, combine), name="prosgpv-merge")
    found = [visit(partition) for partition in partitions]
    while len(found) > 1:
        found = [join(found[k : k + _FAN_IN]) for k in range(0, len(found), _FAN_IN)]
    return found[0].compute()


def _visit(spec: Spec, work: Callable[..., Any], partition: pd.DataFrame) -> Found:
    table = Table(partition)
    survey, rows = spec.survey(table, partial=True)
    empty = not len(table) or (rows is not None and not len(rows))
    return survey, None if empty else work(spec, table, rows)


def _join(combine: Callable[..., Any], found: list[Found]) -> Found:
    answers = [answer for _, answer in found if answer is not None]
    return reduce(add, (survey for survey, _ in found)), combine(answers) if answers else None


def _examples(
    sources: list[Source], spec: Spec, table: Table, rows: Any
) -> dict[Source, pd.DataFrame]:
    """Return, for each source, rows from which it learns what it would from all of them."""
    rows = np.arange(len(table)) if rows is None else rows
    found = {}
    for source in sources:
        chosen = rows
        if isinstance(source, str) or not source.is_stateful:
            labels = factors.labels(source, table, rows)
            chosen = rows[:1] if labels is None else rows[~labels.duplicated().to_numpy()]
            chosen = chosen[: text.MOST_LEVELS + 1]
        series = {name: table.series(name).iloc[chosen] for name in variables_of(source)}
        found[source] = pd.DataFrame({k: s.reset_index(drop=True) for k, s in series.items()})
    return found


def _gather(parts: list[dict[Source, pd.DataFrame]]) -> dict[Source, pd.DataFrame]:
    found = {}
    for source in parts[0]:
        frames = [part[source] for part in parts]
        whole = pd.concat(frames, ignore_index=True)
        for name in whole:
            if all(isinstance(frame[name].dtype, pd.CategoricalDtype) for frame in frames):
                whole[name] = union_categoricals([f[name] for f in frames], ignore_order=True)
        if isinstance(source, str):
            whole = whole.drop_duplicates().head(text.MOST_LEVELS + 1)
        found[source] = whole
    return found


def _moments(layout: Layout, outcome: list[Factor], spec: Spec, table: Table, rows: Any) -> Moments:
    for factor in [*layout.factors.values(), *outcome]:
        if not factors.is_rowwise(factor, table, rows):
            raise ValueError(
                f"The value of {label_of(factor.source)!r} in one row depends on other rows, so "
                "it would differ between partitions. Use center() or standardize(), or compute "
                "it as a column first."
            )
    data, _ = spec.read(table, rows, layout, outcome)
    y, offset = data.outcome.y, data.outcome.offset
    return reduce_rows(data.X, y if offset is None else y - offset, data.outcome.weights)
