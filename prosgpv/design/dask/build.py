"""A design from a Dask DataFrame, reduced a partition at a time.

A formula of numbers takes one pass. Labels, stateful transforms and the caller's own functions
take a pass before it. A pass is repeated if it finds that a column must be left out.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prosgpv.design import build, similar_labels
from prosgpv.design.coding import factors, limits
from prosgpv.design.coding.layout import Layout, lay_out
from prosgpv.design.coding.outcome import event_cautions, learn_part
from prosgpv.design.column_profile import ColumnProfile, unusable_by_content, unusable_by_type
from prosgpv.design.dask import learn_levels
from prosgpv.design.dask.map_reduce import run, run_with_survey
from prosgpv.design.dask.partition_reader import Reader, merge_first
from prosgpv.design.design import Design
from prosgpv.design.formula.expression import Source, variables_of
from prosgpv.design.imputation import long_table
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables import category_order
from prosgpv.design.tables.table import Table
from prosgpv.families.base import Family
from prosgpv.options import Method, Roles
from prosgpv.sample.partitions import Partitions

# Past this many columns, counting the rows costs little beside their cross-products.
_WIDE = 2000
# So many rows of each supposed imputation are compared.
_ROWS_COMPARED = 20_000


def from_dask(
    formula: str, data: Any, scope: Mapping[str, Any], roles: Roles, method: Method
) -> Design:
    """Build the design of a formula on a Dask DataFrame."""
    from dask.dataframe.utils import meta_nonempty

    _refuse_what_needs_rows(roles, method)
    frame = meta_nonempty(data._meta)
    for position in np.flatnonzero(frame.dtypes == "O"):  # text, until the values say otherwise
        frame.isetitem(position, pd.Series(["a", "b"], frame.index, dtype=object))
    schema = Table(frame)
    spec = build.specify(formula, schema, scope, roles)
    _refuse_for_family(spec.family, method)
    spec = spec.without(unusable_by_type(schema, spec.formula))
    limits.check_splines(spec.formula, 1)
    stacked = _check_for_imputations(data, spec, schema)
    unstated, unclear = _doubtful_orders(data, spec)
    while True:
        spec, schema, learnt, longest = _learn(data, spec, schema, roles, unstated)
        parts = [learnt.pop(source) for source in spec.formula.outcome]
        sides = spec.learn_sides(
            {s: learnt[s][0] for s in spec.formula.offsets}.__getitem__, schema
        )
        learnt, booleans = {s: learnt[s] for s in spec.to_learn(schema)}, spec.booleans(schema)
        layout = lay_out(spec.formula, learnt, booleans, longest, on_dask=True)
        layout = layout.with_cells(longest) if method.select == "joint" else layout
        build.check_names(layout)
        _refuse_wide(data, spec, layout)
        reader = Reader(spec, layout, parts, sides)
        survey, first = run_with_survey(data, spec, reader.reduce, merge_first)
        unusable, doubts = unusable_by_content(schema, spec.formula, survey)
        if not unusable:
            break
        spec = spec.without(unusable)
    build.check_rows(survey, roles.missing)
    reduced, reader = first[0], reader.excusing(first[1])
    if reduced.moments.nobs <= len(layout.names):
        raise _too_wide(f"{reduced.moments.nobs:,} usable rows", len(layout.names))
    doubts += stacked + similar_labels.doubts(spec, survey.values)
    if reduced.response.event is not None:
        orders = {name: found for name, found in survey.orders.items() if name not in unstated}
        doubts += event_cautions(parts[-1], orders, unclear)
    visit = partial(reader.visit, data, not (survey.incomplete or survey.weightless))
    offset = reduced.offset - np.log(reduced.moments.total_weight) if sides.factors else None
    rows = Partitions(reduced.moments, reduced.ends, offset, visit)
    keep = build.find_kept(roles.keep, spec, layout, schema, scope)
    account = build.account_for(spec, layout, survey, doubts)
    design = Design(
        spec, reader.layout, rows, keep, parts, reduced.response, reader.sides, *account
    )
    return replace(
        design, counters=_counters(survey), counts=reduced.counts, labels=schema.odd_labels
    )


def _check_for_imputations(data: Any, spec: ModelSpec, schema: Table) -> list[str]:
    """Raise if the frame holds stacked imputations. Only a suspect name costs a pass."""
    doubts: list[str] = []
    for counter in long_table.counters(schema, spec):
        names = [n for n in (counter, *long_table.to_compare(schema, spec)) if n in schema]
        take = partial(long_table.take, counter, spec, _ROWS_COMPARED)
        merge = partial(long_table.merge, _ROWS_COMPARED)
        doubts += run(data, names, take, merge, partial(long_table.judge, counter, spec)) or []
    return doubts


def _doubtful_orders(data: Any, spec: ModelSpec) -> tuple[set[str], set[str]]:
    """Name the columns whose order of categories is an accident, and those where it may be."""
    used = {*spec.formula.variables, *spec.others}
    origins = {
        str(label): category_order.origin_on_dask(data[label])
        for label, dtype in data.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and str(label) in used
    }
    accidental = {name for name, origin in origins.items() if origin == "accidental"}
    return accidental, {name for name, origin in origins.items() if origin == "unclear"}


def _refuse_wide(data: Any, spec: ModelSpec, layout: Layout) -> None:
    """Raise before the cross-products of many columns are formed, if they could not be used."""
    width = len(layout.names)
    if width**2 > limits.MOST_CELLS:
        raise ValueError(
            f"The design is too large: a Dask DataFrame is reduced to the cross-products of its "
            f"columns, and those of {width:,} columns pass the limit of {limits.MOST_CELLS:,} "
            "cells. Data so wide must be in memory: call .compute(), or use fewer columns."
        )
    # With cbind the observations are trials, which may be many more than the rows.
    if width > _WIDE and spec.formula.form != "cbind" and (nrows := len(data)) <= width:
        raise _too_wide(f"{nrows:,} rows", width)


def _too_wide(rows: str, width: int) -> ValueError:
    return ValueError(
        f"The Dask DataFrame has {rows} for {width:,} columns. Data so wide must be in memory: "
        "call .compute()."
    )


def _refuse_for_family(family: Family, method: Method) -> None:
    if not family.sums_over_rows:
        raise ValueError(
            f"family={family.name!r} cannot be fitted on a Dask DataFrame: its risk sets need all "
            "the rows sorted by time. Call .compute(), or take a sample."
        )
    if method.select == "joint" and not family.least_squares:
        raise ValueError(
            "On a Dask DataFrame, select='joint' is for linear models only: its lasso has no "
            "unique solution, so it needs glmnet on the rows. Use select='terms', or .compute()."
        )


def _sources(spec: ModelSpec, schema: Table) -> list[Source]:
    return [*spec.to_learn(schema), *spec.formula.offsets, *spec.formula.outcome]


def _has_classes(spec: ModelSpec) -> bool:
    """Tell whether the event must be chosen from values that a partition may not both have."""
    return "cbind" in spec.family.outcome_forms and not spec.formula.form


def _refuse_what_needs_rows(roles: Roles, method: Method) -> None:
    for option, asked in (
        ("criterion='cv'", method.criterion == "cv"),
        ("inference='split'", method.inference == "split"),
    ):
        if asked:
            raise ValueError(
                f"{option} needs the rows, and a Dask DataFrame is reduced to summaries. "
                "Leave it out, or call .compute()."
            )
    for role in ("weights", "offset", "exposure", "groups"):
        if not isinstance(getattr(roles, role), str | int | None):
            raise TypeError(f"With a Dask DataFrame, {role} must be the name of a column.")


def _learn(
    data: Any, spec: ModelSpec, schema: Table, roles: Roles, unstated: Collection[str]
) -> tuple[ModelSpec, Table, dict[Source, Any], int]:
    """Return the usable spec, the true schema, what was learnt, and the longest partition."""
    while (learnt := _learn_from_schema(spec, schema)) is None:
        pick = partial(learn_levels.pick, _sources(spec, schema))
        finish = partial(learn_levels.learn, spec.formula.outcome, _has_classes(spec), unstated)
        survey, found = run_with_survey(data, spec, pick, learn_levels.gather, finish)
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
        learnt = {s: found[s] for s in _sources(spec, schema)}
        for answer in learnt.values():
            if isinstance(answer, ValueError):
                raise answer
        return spec, schema, learnt, survey.longest
    return spec, schema, learnt, 1


def _learn_from_schema(spec: ModelSpec, schema: Table) -> dict[Source, Any] | None:
    """Learn the factors from the column types alone, or return None if one needs the data."""
    if _has_classes(spec):
        return None
    learnt: dict[Source, Any] = {}
    for source in _sources(spec, schema):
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


def _counters(survey: ColumnProfile) -> frozenset[str]:
    """Name the columns that run from 0 or 1 to the number of rows."""
    ends = {(0, survey.nrows - 1), (1, survey.nrows)}
    numbers = {k: v for k, v in survey.values.items() if all(isinstance(x, float) for x in v)}
    return frozenset(k for k, v in numbers.items() if v and (min(v), max(v)) in ends)
