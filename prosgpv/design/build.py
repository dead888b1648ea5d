"""Building the design of data in memory, from a formula or from arrays.

Arrays are given the formula that they imply, so both take the steps of `_build`. As in R's
`na.omit`, a row is dropped if any variable in use is missing, and levels and knots are learnt from
the rows that are left. The public functions after `_build` serve `dask.build` too.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import listing
from prosgpv.design import survey
from prosgpv.design.coding import factors, limits, random_terms
from prosgpv.design.coding.layout import Layout, Learnt, lay_out
from prosgpv.design.coding.outcome import learn_part
from prosgpv.design.column_profile import (
    ColumnProfile,
    unusable_by_content,
    unusable_by_type,
)
from prosgpv.design.design import Design
from prosgpv.design.formula.parse import Formula, Term, parse
from prosgpv.design.imputation import imputed_tables, long_table, missing_levels
from prosgpv.design.named_terms import forced_columns
from prosgpv.design.spec import ModelSpec, assign_roles
from prosgpv.design.tables.table import StackedTable, Table, as_table, has_names
from prosgpv.families import FAMILIES, Family
from prosgpv.families.data import stack
from prosgpv.families.mixed import with_random_effects
from prosgpv.options import Roles, absorbed_columns
from prosgpv.sample.problem import UnscaledRows, require_rows


def from_formula(
    text: str, data: Any, scope: Mapping[str, Any], roles: Roles, joint: bool = False
) -> Design:
    """Build the design of a formula on one table or imputed copies. `joint` is select="joint"."""
    imputed_tables.refuse_other_collections(data)
    if imputed_tables.is_copies(data):
        copies = imputed_tables.read_copies(data)
        # Only the first is used, but `specify` also adds to each copy what was given as arrays.
        specs = [specify(text, copy, scope, roles) for copy in copies]
        return _build(copies, specs[0], scope, roles, joint)
    if not has_names(data):
        hint = "For arrays, use ProSGPV(y, X).fit()."
        if isinstance(data, str):
            hint = "Read the file first, as with pd.read_csv."
        raise TypeError(
            "A formula needs data with named columns (a DataFrame, an Arrow table or a dict), "
            f"not {type(data).__name__}. {hint}"
        )
    table = as_table(data)
    return _build([table], specify(text, table, scope, roles), scope, roles, joint)


def specify(text: str, table: Table, scope: Mapping[str, Any], roles: Roles) -> ModelSpec:
    """Read a formula against a table's columns."""
    assigned = assign_roles(table, roles)
    formula = parse(text, table, scope, assigned.values())
    return ModelSpec.of(formula, roles, assigned)


def from_arrays(endog: Any, exog: Any, roles: Roles) -> Design:
    """Build the design of an outcome and a matrix of predictors."""
    if isinstance(endog, str):
        raise TypeError("For a formula, use prosgpv(formula, data) or ProSGPV.from_formula.")
    table = as_table(exog)
    has_index = isinstance(endog, pd.Series | pd.DataFrame) and len(endog) == len(table)
    if has_index and not table.labelled:
        table.index, table.labelled = endog.index, True
    form, names, parts = _split_endog(endog, FAMILIES[roles.family])
    outcome = tuple(table.add(name, part) for name, part in zip(names, parts, strict=True))
    assigned = assign_roles(table, roles)
    terms: list[Term] = [(name,) for name in table.names if name not in assigned.values()]
    label = f"{form}({', '.join(names)})" if form else names[0]
    formula = Formula(label, outcome, terms, form=form)
    spec = ModelSpec.of(formula, roles, assigned)
    return replace(_build([table], spec, {}, roles, joint=False), by_position=table.names)


def _split_endog(endog: Any, family: Family) -> tuple[str, list[str], list[Any]]:
    """Return the outcome's form (see `Formula`), and the names and values of its columns."""
    if family.kind.is_survival and (has_names(endog) or np.ndim(endog) == 2):
        names, parts = _survival_columns(endog)
        return ("" if len(names) == 1 else "Surv"), names, parts
    if "cbind" in family.kind.forms and np.shape(endog)[1:] == (2,):
        return "cbind", ["successes", "failures"], list(np.asarray(endog).T)
    name = getattr(endog, "name", None)
    return "", ["y" if name in (None, "") else str(name)], [endog]


def _survival_columns(endog: Any) -> tuple[list[str], list[Any]]:
    if has_names(endog):
        given = as_table(endog)
        names = given.names
        # Without an index of the caller's own, the rows are matched by position.
        parts = [given.series(n) if given.labelled else given.series(n).array for n in names]
        if len(names) == 2 and parts[0].dtype.kind == "b":  # scikit-survival's (event, time)
            names, parts = names[::-1], parts[::-1]
    else:
        parts = list(np.asarray(endog).T)
        names = ["start", "stop", "status"] if len(parts) == 3 else ["time", "status"][: len(parts)]
    if len(parts) > 3:
        raise ValueError(
            f"endog has {len(parts)} columns. For a survival outcome, give two (time and status) "
            "or three (start, stop and status)."
        )
    return names, parts


def _build(
    copies: list[Table], spec: ModelSpec, scope: Mapping[str, Any], roles: Roles, joint: bool
) -> Design:
    """Build the design of one table, or of its imputed copies one below the other."""
    first, is_imputed = copies[0], len(copies) > 1
    if is_imputed and roles.absorb:
        raise ValueError(
            "absorb= cannot be used with imputed copies: each copy would have effects of its own, "
            "and those are not pooled. Add C(group) to the formula and to keep=."
        )
    if spec.formula.form != "cbind" or not len(first):  # one row of counts can be many trials
        require_rows(len(first))

    # Leave out the columns that cannot be predictors, and find the complete rows.
    spec = spec.without(unusable_by_type(first, spec.formula))
    perhaps_stacked = long_table.check(first, spec)
    profile, copy_rows = spec.profile(first)
    if unusable := unusable_by_content(first, spec.formula, profile):
        # Their missing values should cost no rows, so look again.
        spec = spec.without(unusable)
        profile, copy_rows = spec.profile(first)
    check_rows(profile, roles.missing)
    limits.check_splines(spec.formula, len(first) * len(copies))

    # Learn levels and knots. `copy_rows` are the rows to use of each copy, `rows` those of `table`.
    table: Table
    learnt: Learnt
    rare: missing_levels.DroppedRows | None
    if is_imputed:
        imputed_tables.check_copies(copies, spec, copy_rows)
        table = StackedTable(copies, spec.variables)
        spec, learnt, copy_rows, rare = missing_levels.learn_shared_levels(spec, table, copy_rows)
        rows = table.in_every_copy(copy_rows)
        profile = replace(profile, rare=rare.rows)
    else:
        table, rows, rare = first, copy_rows, None
        learnt = {s: factors.learn(s, table, rows) for s in spec.sources_to_learn(table)}

    # Build the predictors.
    layout = checked_layout(spec, learnt, table, len(table), joint)
    X = layout.matrix(table, rows)

    # Read the outcome, with its weights, offsets and strata. Strata have no limit on their number.
    as_ranks = spec.family.kind.ordered_classes
    parts = [learn_part(source, table, rows, None, as_ranks) for source in spec.formula.outcome]
    if as_ranks and is_imputed:
        imputed_tables.require_one_ranking(copies, parts[0])
    sides = spec.offsets_and_strata(
        lambda source: imputed_tables.learn(source, table, rows, most_levels=np.inf)[0], table
    ).with_combinations(table, rows)
    sides = sides.absorbing(absorbed_columns(spec.roles), table, rows)
    outcomes, responses = zip(
        *(spec.read_outcome(copy, copy_rows, parts, sides) for copy in copies), strict=True
    )
    if random := random_terms.learn_terms(spec.formula.random, table, rows):
        pairs = zip(outcomes, copies, strict=True)
        outcomes = tuple(random_terms.with_terms(own, random, c, copy_rows) for own, c in pairs)
        random_terms.require_estimable(random, outcomes[0], spec.family)
        widths = tuple(len(term.names) for term in random)
        spec = replace(spec, family=with_random_effects(spec.family, widths))
    if (own := outcomes[0]).sampling is not None and own.groups is not None:
        survey.refuse_lonely_psus(spec.roles, first, own.groups, own.sampling)
    if as_ranks and is_imputed:
        classes = responses[0].levels or []
        imputed_tables.require_every_class(outcomes, classes, spec.formula.outcome_name)
    keep, treatment = forced_columns(roles, spec, layout, table, scope)
    return Design(
        spec=spec,
        layout=layout,
        data=UnscaledRows(X, stack(outcomes) if is_imputed else outcomes[0]),
        keep=keep,
        treatment=treatment,
        parts=parts,
        response=responses[0],
        sides=sides,
        random=random,
        profile=profile,
        schema=first,
        perhaps_stacked=perhaps_stacked,
        index=first.index if copy_rows is None else first.index[copy_rows],
        table=table,
        rows=rows,
        rare=rare,
        orders=imputed_tables.category_orders(copies, spec) if is_imputed else {},
    )


def check_rows(profile: ColumnProfile, missing: str) -> None:
    """Raise if there are missing values that may not be dropped, or too few rows without them."""
    if profile.incomplete and missing == "raise":
        raise ValueError(
            f"There are missing values in {profile.most_missing}. Fill them in, or use "
            "missing='drop'."
        )
    # With cbind the observations are the trials.
    left = max(profile.offered - profile.incomplete - profile.zero_weight, profile.trials)
    if left < 3 and left < profile.offered:
        cause = "weights of 0"
        if profile.incomplete:
            cause = f"missing values in {profile.most_missing}"
        raise ValueError(
            f"Too few rows: {left} of {profile.offered:,} are left after dropping those with "
            f"{cause}. A fit needs at least 3."
        )
    require_rows(left)


def checked_layout(
    spec: ModelSpec, learnt: Learnt, table: Table, nrows: int, joint: bool, on_dask: bool = False
) -> Layout:
    """Lay out the design columns. Raise if there are none, or two with one name."""
    layout = lay_out(spec.formula, learnt, spec.crossed_booleans(table), nrows, on_dask=on_dask)
    if joint:
        layout = layout.with_cells(nrows)
    if not layout.names:
        raise ValueError(
            "Every predictor is constant in the rows used, so none can be selected. Add predictors "
            "that vary, or check which rows were dropped for missing values."
        )
    if layout.built and len(set(layout.names)) < len(layout.names):
        twice = [name for name, count in Counter(layout.names).items() if count > 1]
        raise ValueError(f"Two design columns would be named {listing(twice)}. Rename one.")
    return layout
