"""The design of a Dask DataFrame: the steps of `design.build`, as passes over the partitions.

A formula of numeric columns takes one pass. Labels, stateful transforms and the caller's own
functions need another before it, since every partition must be coded with the same levels and
knots. A pass is repeated if it finds that a column must be left out.

The formula is parsed against a *schema*: two made-up rows with the frame's names and types.
"""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._errors import CodingError
from prosgpv.design import build
from prosgpv.design.coding import factors, limits
from prosgpv.design.coding.layout import Layout
from prosgpv.design.coding.outcome import learn_part
from prosgpv.design.column_profile import unusable_by_content, unusable_by_type
from prosgpv.design.dask import learn_levels
from prosgpv.design.dask.map_reduce import run, run_with_profile
from prosgpv.design.dask.partition_reader import PartitionReader, merge_summaries
from prosgpv.design.design import Design
from prosgpv.design.formula.expression import Source, variables_of
from prosgpv.design.imputation import long_table
from prosgpv.design.named_terms import forced_columns
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables import category_order
from prosgpv.design.tables.table import Table
from prosgpv.options import Method, Roles
from prosgpv.sample.partitions import Partitions

# Past this many columns, counting the rows costs little beside their cross-products.
_WIDE = 2000
# In a frame that may hold stacked imputations, this many rows of each are compared.
_ROWS_COMPARED = 20_000


def from_dask(
    formula: str, data: Any, scope: Mapping[str, Any], roles: Roles, method: Method
) -> Design:
    """Build the design of a formula on a Dask DataFrame."""
    _refuse_what_needs_rows(roles, method)
    schema = _schema(data)
    spec, joint = build.specify(formula, schema, scope, roles), method.select == "joint"
    spec.family.solver.require_dask(spec.family.name, joint)
    if spec.formula.random:
        raise ValueError(
            "Random effects need each group's rows together, and a Dask DataFrame is reduced to "
            "summaries. Call .compute(), or use cov_type='cluster'."
        )
    spec = spec.without(unusable_by_type(schema, spec.formula))
    limits.check_splines(spec.formula, 1)
    perhaps_stacked = _check_for_imputations(data, spec, schema)
    accidental, unclear = _doubtful_orders(data, spec)

    while True:  # until the main pass finds no column to leave out
        spec, schema, learnt, longest = _learn(data, spec, schema, roles, accidental)
        parts = [learnt.pop(source) for source in spec.formula.outcome]
        offsets = {source: learnt[source][0] for source in spec.formula.offsets}
        sides = spec.offsets_and_strata(offsets.__getitem__, schema)
        predictors = {source: learnt[source] for source in spec.sources_to_learn(schema)}
        layout = build.checked_layout(spec, predictors, schema, longest, joint, on_dask=True)
        _refuse_wide(data, spec, layout)
        reader = PartitionReader(spec, layout, parts, sides)
        profile, main_pass = run_with_profile(data, spec, reader.summarize, merge_summaries)
        if not (unusable := unusable_by_content(schema, spec.formula, profile)):
            break
        spec = spec.without(unusable)

    build.check_rows(profile, roles.missing)
    summary, excused = main_pass
    reader, moments = reader.excusing(excused), summary.moments
    if moments.nobs <= len(layout.names):
        raise _too_wide(f"{moments.nobs:,} usable rows", len(layout.names))
    # The constant offset that gives the same total exposure: the log of the mean of exp(offset).
    offset = summary.log_exposure - np.log(moments.total_weight) if sides.factors else None
    visit = partial(reader.visit, data, not profile.dropped)
    distributions = partial(reader.distributions, data, not profile.dropped)
    variables = partial(reader.visit_variables, data, not profile.dropped)
    keep, treatment = forced_columns(roles, spec, layout, schema, scope)
    return Design(
        spec=spec,
        layout=reader.layout,
        data=Partitions(moments, summary.extremes, offset, visit, distributions, variables),
        keep=keep,
        treatment=treatment,
        parts=parts,
        response=summary.response,
        sides=reader.sides,
        profile=profile,
        schema=schema,
        perhaps_stacked=perhaps_stacked,
        counts=summary.level_counts,
        orders={name: found for name, found in profile.orders.items() if name not in accidental},
        unclear_orders=unclear,
    )


def _schema(data: Any) -> Table:
    from dask.dataframe.utils import meta_nonempty

    frame = meta_nonempty(data._meta)
    for position in np.flatnonzero(frame.dtypes == "O"):  # text, until the values say otherwise
        frame.isetitem(position, pd.Series(["a", "b"], frame.index, dtype=object))
    return Table(frame)


def _check_for_imputations(data: Any, spec: ModelSpec, schema: Table) -> list[str]:
    """Raise if the frame holds stacked imputations. Only a suspect name costs a pass."""
    cautions: list[str] = []
    for counter in long_table.possible_counters(schema, spec):
        names = [n for n in (counter, *long_table.to_compare(schema, spec)) if n in schema]
        take = partial(long_table.sample_copies, counter, spec, _ROWS_COMPARED)
        merge = partial(long_table.merge, _ROWS_COMPARED)
        judge = partial(long_table.refuse_if_stacked, counter, spec)
        cautions += run(data, names, take, merge, judge) or []
    return cautions


def _doubtful_orders(data: Any, spec: ModelSpec) -> tuple[set[str], set[str]]:
    """Name the columns whose order of categories is an accident, and those where it may be."""
    used = set(spec.variables)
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


def _sources(spec: ModelSpec, schema: Table) -> list[Source]:
    return [*spec.sources_to_learn(schema), *spec.formula.offsets, *spec.formula.outcome]


def _is_binary(spec: ModelSpec) -> bool:
    """Tell whether the outcome is one binomial column.

    Its two values must then be learnt beforehand, since a partition may hold only one of them.
    """
    return spec.family.kind.two_classes and not spec.formula.form


def _refuse_what_needs_rows(roles: Roles, method: Method) -> None:
    method.variance.require("Dask", "a Dask DataFrame")
    for option, asked in (
        ("criterion='cv'", method.criterion == "cv"),
        ("inference='split'", method.inference == "split"),
        ("absorb=", bool(roles.absorb)),
    ):
        if asked:
            raise ValueError(
                f"{option} needs the rows, and a Dask DataFrame is reduced to summaries. "
                "Leave it out, or call .compute()."
            )
    for role, given in roles.by_row.items():
        if role != "subject" and not isinstance(given, str | int):  # no such family has subjects
            raise TypeError(f"With a Dask DataFrame, {role} must be the name of a column.")


def _learn(
    data: Any, spec: ModelSpec, schema: Table, roles: Roles, accidental: Collection[str]
) -> tuple[ModelSpec, Table, dict[Source, Any], int]:
    """Learn the factors and the outcome, with a pass over the data if that is needed.

    Return the spec without its unusable columns, the schema with the real types of its columns of
    objects, what each source learnt, and the number of rows in the longest partition.
    """
    while (learnt := _learn_from_schema(spec, schema)) is None:
        pick = partial(learn_levels.pick, _sources(spec, schema))
        finish = partial(learn_levels.learn, spec.formula.outcome, _is_binary(spec), accidental)
        profile, found = run_with_profile(data, spec, pick, learn_levels.gather, finish)
        frame = schema.frame.copy()
        for name, value in profile.examples.items():
            frame.isetitem(schema.position[name], [value, value])
        schema = Table(frame)
        unusable = unusable_by_type(schema, spec.formula)
        unusable |= unusable_by_content(schema, spec.formula, profile)
        spec = spec.without(unusable)
        if any(profile.missing[name] for source in unusable for name in variables_of(source)):
            continue  # the rows dropped for that column come back, and may hold other levels
        build.check_rows(profile, roles.missing)
        learnt = {s: found[s] for s in _sources(spec, schema)}
        for answer in learnt.values():
            if isinstance(answer, CodingError):
                raise answer
        return spec, schema, learnt, profile.longest
    return spec, schema, learnt, 1


def _learn_from_schema(spec: ModelSpec, schema: Table) -> dict[Source, Any] | None:
    """Learn the factors from the column types alone, or return None if one needs the data."""
    if _is_binary(spec):
        return None
    learnt: dict[Source, Any] = {}
    for source in _sources(spec, schema):
        if not isinstance(source, str) and (source.is_stateful or not source.is_elementwise):
            return None
        try:
            factor, _ = factors.learn(source, schema, np.array([0]))
        except CodingError:
            return None
        numbers = all(schema.series(name).dtype.kind in "fiub" for name in variables_of(source))
        if factor.levels is not None or not numbers:
            return None
        if source in spec.formula.outcome:
            learnt[source] = learn_part(source, schema, np.array([0]))
        else:
            learnt[source] = factor, None
    return learnt
