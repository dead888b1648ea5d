"""A design from a Dask DataFrame, reduced a partition at a time.

A formula of numbers takes one pass. Labels, stateful transforms and the caller's own functions
take a pass before it. A pass is repeated if it finds that a column must be left out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design import build, examples, factors, limits
from prosgpv.design.expression import Source, label_of, variables_of
from prosgpv.design.layout import Layout, lay_out
from prosgpv.design.outcome import OutcomePart, learn_part
from prosgpv.design.passes import run_pass
from prosgpv.design.spec import Spec
from prosgpv.design.survey import Survey, unusable_by_content, unusable_by_type
from prosgpv.design.table import Table
from prosgpv.options import Method, Roles
from prosgpv.sample.moments import Moments, merge, reduce_rows


@dataclass(frozen=True)
class _Reduced:
    """The moments of some partitions, and each factor's unusable values in their dropped rows."""

    moments: Moments | None
    excused: dict[str, Array]


def from_dask(
    formula: str, data: Any, scope: Mapping[str, Any], roles: Roles, method: Method
) -> build.Design:
    """Build the design of a formula on a Dask DataFrame."""
    from dask.dataframe.utils import meta_nonempty

    _refuse_what_needs_rows(roles, method)
    frame = meta_nonempty(data._meta)
    for position in np.flatnonzero(frame.dtypes == "O"):  # text, until the values say otherwise
        frame.isetitem(position, pd.Series(["a", "b"], frame.index, dtype=object))
    schema = Table(frame)
    spec = build.specify(formula, schema, scope, roles)
    if not spec.family.least_squares:
        raise ValueError(
            f"family={spec.family.name!r} cannot be fitted on a Dask DataFrame: only linear "
            "models reduce to summaries. Call .compute(), or take a sample."
        )
    spec = spec.without(unusable_by_type(schema, spec.formula))
    limits.check_splines(spec.formula, 1)
    while True:
        spec, schema, learnt, longest = _learn(data, spec, schema, roles)
        outcome = [learnt.pop(source) for source in spec.formula.outcome]
        layout = lay_out(spec.formula, learnt, spec.booleans(schema), longest, tall=True)
        build.check_names(layout)
        survey, reduced = run_pass(data, spec, partial(_reduce, layout, outcome), _merge)
        unusable, doubts = unusable_by_content(schema, spec.formula, survey)
        if not unusable:
            break
        spec = spec.without(unusable)
    build.check_rows(survey, roles.missing)
    if reduced.moments.nobs <= len(layout.names):
        raise ValueError(
            f"The Dask DataFrame has {reduced.moments.nobs:,} usable rows for "
            f"{len(layout.names):,} columns. Data so wide must be in memory: call .compute()."
        )
    excusing = {k: replace(f, excused=reduced.excused[k]) for k, f in layout.factors.items()}
    layout = replace(layout, factors=excusing)
    keep = build.find_kept(roles.keep, spec, layout, schema, scope)
    design = build.assemble(spec, layout, reduced.moments, keep, survey, doubts, schema)
    return replace(design, counters=_counters(survey))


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


def _learn(
    data: Any, spec: Spec, schema: Table, roles: Roles
) -> tuple[Spec, Table, dict[Source, Any], int]:
    """Return the usable spec, the true schema, what was learnt, and the longest partition."""
    while (learnt := _learn_from_schema(spec, schema)) is None:
        pick = partial(examples.pick, [*spec.to_learn(schema), *spec.formula.outcome])
        finish = partial(examples.learn, spec.formula.outcome)
        survey, found = run_pass(data, spec, pick, examples.gather, finish)
        frame = schema.frame.copy()
        for name, value in survey.examples.items():
            frame.isetitem(schema.position[name], [value, value])
        schema = Table(frame)
        unusable = unusable_by_type(schema, spec.formula)
        unusable |= unusable_by_content(schema, spec.formula, survey)[0]
        spec = spec.without(unusable)
        if any(survey.missing[name] for source in unusable for name in variables_of(source)):
            continue
        build.check_rows(survey, roles.missing)
        learnt = {s: found[s] for s in [*spec.to_learn(schema), *spec.formula.outcome]}
        for answer in learnt.values():
            if isinstance(answer, ValueError):
                raise answer
        return spec, schema, learnt, survey.longest
    return spec, schema, learnt, 1


def _learn_from_schema(spec: Spec, schema: Table) -> dict[Source, Any] | None:
    """Learn the factors from the column types alone, or return None if one needs the data."""
    learnt: dict[Source, Any] = {}
    for source in [*spec.to_learn(schema), *spec.formula.outcome]:
        if not isinstance(source, str) and (source.is_stateful or not source.is_elementwise):
            return None
        try:
            factor, _ = factors.learn(source, schema, np.array([0]))
        except ValueError:
            return None
        numbers = all(schema.series(name).dtype.kind in "fiub" for name in variables_of(source))
        if factor.levels is not None or not numbers:
            return None
        is_outcome = source in spec.formula.outcome
        learnt[source] = learn_part(source, schema, np.array([0])) if is_outcome else (factor, None)
    return learnt


def _reduce(
    layout: Layout, outcome: list[OutcomePart], spec: Spec, table: Table, rows: Any
) -> _Reduced:
    dropped = np.delete(np.arange(len(table)), slice(None) if rows is None else rows)
    excused = {label: factor.unusable(table, dropped) for label, factor in layout.factors.items()}
    if len(dropped) == len(table):
        return _Reduced(None, excused)
    limits.check_cells(len(layout.built), len(table))
    for factor in [*layout.factors.values(), *(part.factor for part in outcome)]:
        if not factor.is_rowwise(table, rows):
            raise ValueError(
                f"The value of {label_of(factor.source)!r} in one row depends on other rows, so "
                "it would differ between partitions. Use center() or standardize(), or compute "
                "it as a column first."
            )
    data, _ = spec.read(table, rows, layout, outcome)
    y, offset = data.outcome.y, data.outcome.offset
    moments = reduce_rows(data.X, y if offset is None else y - offset, data.outcome.weights)
    return _Reduced(moments, excused)


def _merge(parts: Sequence[_Reduced]) -> _Reduced:
    moments = [part.moments for part in parts if part.moments is not None]
    excused = {
        k: np.unique(np.concatenate([p.excused[k] for p in parts])) for k in parts[0].excused
    }
    return _Reduced(merge(moments) if moments else None, excused)


def _counters(survey: Survey) -> frozenset[str]:
    """Name the columns that run from 0 or 1 to the number of rows."""
    ends = {(0, survey.nrows - 1), (1, survey.nrows)}
    numbers = {k: v for k, v in survey.values.items() if all(isinstance(x, float) for x in v)}
    return frozenset(k for k, v in numbers.items() if v and (min(v), max(v)) in ends)
