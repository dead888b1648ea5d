"""From the caller's formula and data, or arrays, to a checked design."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import listing, suggest
from prosgpv._types import Array, no_columns
from prosgpv.design import similar_labels
from prosgpv.design.coding import factors, limits
from prosgpv.design.coding.export import readable
from prosgpv.design.coding.layout import Layout, Learnt, lay_out
from prosgpv.design.coding.outcome import event_cautions, learn_part
from prosgpv.design.column_profile import (
    ColumnProfile,
    left_out_notes,
    unusable_by_content,
    unusable_by_type,
)
from prosgpv.design.design import Design
from prosgpv.design.formula.expression import variables_of
from prosgpv.design.formula.parse import Formula, Term, parse, read_terms
from prosgpv.design.imputation import imputed_tables, long_table, missing_levels
from prosgpv.design.spec import ModelSpec, assign_roles, choose_family
from prosgpv.design.tables.table import Table, as_table, has_names
from prosgpv.families.data import stack
from prosgpv.options import Roles
from prosgpv.sample.problem import UnscaledRows, require_rows

# Dropping more than this share of the rows for missing values earns a warning.
_MANY_DROPPED = 0.1


def from_formula(
    text: str, data: Any, scope: Mapping[str, Any], roles: Roles, joint: bool = False
) -> Design:
    """Build the design of a formula on data in memory, with cells if selection is `joint`."""
    imputed_tables.refuse_other_collections(data)
    if imputed_tables.is_copies(data):
        copies = imputed_tables.read_copies(data)
        specs = [specify(text, copy, scope, roles) for copy in copies]
        return _build(copies, specs[0], scope, roles, joint)
    if not has_names(data):
        hint = "Read the file first, as with pd.read_csv." if isinstance(data, str) else ""
        raise TypeError(
            "A formula needs data with named columns (a DataFrame, an Arrow table or a dict), "
            f"not {type(data).__name__}. {hint or 'For arrays, use ProSGPV(y, X).fit().'}"
        )
    table = as_table(data)
    return _build([table], specify(text, table, scope, roles), scope, roles, joint)


def specify(text: str, table: Table, scope: Mapping[str, Any], roles: Roles) -> ModelSpec:
    """Read a formula against a table's columns."""
    assigned = assign_roles(table, roles)
    formula = parse(text, table, scope, assigned.values())
    return ModelSpec(formula, choose_family(roles.family, formula, assigned), assigned)


def from_arrays(endog: Any, exog: Any, roles: Roles) -> Design:
    """Build the design of an outcome and a matrix of predictors."""
    if isinstance(endog, str):
        raise TypeError("For a formula, use prosgpv(formula, data) or ProSGPV.from_formula.")
    table = as_table(exog)
    indexed = isinstance(endog, pd.Series | pd.DataFrame) and len(endog) == len(table)
    if indexed and not table.labelled:
        table.index, table.labelled = endog.index, True
    if roles.family == "cox" and has_names(endog):
        given = as_table(endog)
        names = given.names
        parts = [given.series(n) if given.labelled else given.series(n).array for n in names]
        if len(names) == 2 and parts[0].dtype.kind == "b":  # scikit-survival's (event, time)
            names, parts = names[::-1], parts[::-1]
    elif roles.family == "cox" and np.ndim(endog) == 2:
        parts = list(np.asarray(endog).T)
        names = ["start", "stop", "status"] if len(parts) == 3 else ["time", "status"][: len(parts)]
    elif roles.family == "binomial" and np.shape(endog)[1:] == (2,):
        names, parts = ["successes", "failures"], list(np.asarray(endog).T)
    else:
        name = getattr(endog, "name", None)
        names, parts = ["y" if name in (None, "") else str(name)], [endog]
    if len(parts) > 3:
        raise ValueError(
            "A survival endog has two columns, time and status, or start, stop and status."
        )
    outcome = tuple(table.add(name, part) for name, part in zip(names, parts, strict=True))
    assigned = assign_roles(table, roles)
    predictors = [name for name in table.names if name not in assigned.values()]
    form = "" if len(names) == 1 else "Surv" if roles.family == "cox" else "cbind"
    label = f"{form}({', '.join(names)})" if form else names[0]
    formula = Formula(label, outcome, list(zip(predictors)), form=form)
    spec = ModelSpec(formula, choose_family(roles.family, formula, assigned), assigned)
    return replace(_build([table], spec, {}, roles, False), by_position=table.names)


def _build(
    copies: list[Table], spec: ModelSpec, scope: Mapping[str, Any], roles: Roles, joint: bool
) -> Design:
    """Build the design of one table, or of its imputed copies one below the other."""
    first = copies[0]
    require_rows(len(first) + 2 * bool(spec.formula.form == "cbind" and len(first)))
    spec = spec.without(unusable_by_type(first, spec.formula))
    stacked = long_table.check(first, spec)
    survey, own_rows = spec.survey(first)
    unusable, doubts = unusable_by_content(first, spec.formula, survey)
    doubts += stacked
    if unusable:
        spec = spec.without(unusable)
        survey, own_rows = spec.survey(first)
    check_rows(survey, roles.missing)
    limits.check_splines(spec.formula, len(first) * len(copies))
    learnt: Learnt
    if len(copies) == 1:
        table, rows = first, own_rows
        learnt = {source: factors.learn(source, table, rows) for source in spec.to_learn(table)}
    else:
        doubts += imputed_tables.check_copies(copies, spec, own_rows)
        table = imputed_tables.stack_tables(copies, spec)
        spec, learnt, own_rows, rare = missing_levels.learn_without(spec, table, own_rows)
        rows = table.in_every_copy(own_rows)
        survey = replace(survey, rare=rare.rows)
        doubts += rare.warnings()
    labelled = (k for k, values in survey.values.items() if any(isinstance(v, str) for v in values))
    doubts += similar_labels.doubts(spec, {name: table.coded(name).distinct for name in labelled})

    booleans = spec.booleans(table)
    layout = lay_out(spec.formula, learnt, booleans, len(table))
    layout = layout.with_cells(len(table)) if joint else layout
    check_names(layout)
    X = layout.matrix(table, rows)
    parts = [learn_part(source, table, rows) for source in spec.formula.outcome]
    sides = spec.learn_sides(
        lambda s: imputed_tables.learn(s, table, rows, most_levels=np.inf)[0], table
    )
    sides = sides.with_combinations(table, rows)
    outcomes, responses = zip(
        *(spec.read(copy, own_rows, parts, sides) for copy in copies), strict=True
    )
    if len(copies) > 1 and responses[0].event is not None:
        doubts += event_cautions(parts[-1], imputed_tables.category_orders(copies, spec))
    if _ends_with_total(outcomes[0].y):
        doubts.append(
            "In the last row the outcome is the sum of all the others. If that is a row of totals, "
            "drop it."
        )
    data = UnscaledRows(X, outcomes[0] if len(copies) == 1 else stack(outcomes))
    keep = find_kept(roles.keep, spec, layout, table, scope)
    account = account_for(spec, layout, survey, doubts)
    design = Design(spec, layout, data, keep, parts, responses[0], sides, *account)
    index = first.index if own_rows is None else first.index[own_rows]
    return replace(design, index=index, table=table, rows=rows, labels=first.odd_labels)


def _ends_with_total(y: Array) -> bool:
    return bool(abs(y[-1] - y[:-1].sum()) < 1e-6 * abs(y[-1]) and len(np.unique(y)) > 10)


def account_for(
    spec: ModelSpec, layout: Layout, survey: ColumnProfile, doubts: list[str]
) -> tuple[int, int, list[str], list[str]]:
    """Return how many rows were used and dropped, and the cautions and notes on what was."""
    single = {x: "constant" for x, f in layout.factors.items() if f.levels and len(f.levels) == 1}
    cautions = left_out_notes(spec.left_out | single) + doubts
    notes: list[str] = []
    if survey.incomplete:
        many = survey.incomplete > _MANY_DROPPED * survey.nrows
        (cautions if many else notes).append(
            f"Dropped {survey.incomplete:,} of {survey.nrows:,} rows for missing values in "
            f"{_gaps(survey)}."
        )
    if survey.weightless:
        why = "a weight of 0" + " or no trials" * (spec.formula.form == "cbind")
        notes.append(f"Dropped {survey.weightless:,} rows with {why}.")
    dropped = survey.incomplete + survey.weightless + survey.rare
    return survey.nrows - dropped, dropped, cautions, notes


def _gaps(survey: ColumnProfile) -> str:
    worst = ", ".join(f"{name!r} ({count:,})" for name, count in survey.missing.most_common(10))
    return worst + (f" and {len(survey.missing) - 10:,} more" if len(survey.missing) > 10 else "")


def check_rows(survey: ColumnProfile, missing: str) -> None:
    """Raise if there are missing values that may not be dropped, or too few rows without them."""
    if survey.incomplete and missing == "raise":
        raise ValueError(
            f"There are missing values in {_gaps(survey)}. Fill them in, or use missing='drop'."
        )
    left = max(survey.nrows - survey.incomplete - survey.weightless, survey.trials)
    if left < 3 and left < survey.nrows:
        cause = f"missing values in {_gaps(survey)}" if survey.incomplete else "weights of 0"
        raise ValueError(
            f"Too few rows: {left} of {survey.nrows:,} are left after dropping those with {cause}. "
            "A fit needs at least 3."
        )
    require_rows(left)


def check_names(layout: Layout) -> None:
    """Raise if there are no design columns, or two that results could not tell apart."""
    if not layout.names:
        raise ValueError("Every predictor is constant in the rows used, so none can be selected.")
    if layout.built and len(set(layout.names)) < len(layout.names):
        twice = [name for name, count in Counter(layout.names).items() if count > 1]
        raise ValueError(f"Two design columns would be named {listing(twice)}. Rename one.")


def find_kept(
    keep: tuple[str, ...], spec: ModelSpec, layout: Layout, table: Table, scope: Mapping[str, Any]
) -> Array:
    """Return the design columns that `keep` names: terms, or single columns."""
    if not keep:
        return no_columns()
    formula = spec.formula
    position = {frozenset(term): k for k, term in enumerate(formula.terms)}
    found = np.zeros(len(layout.names), dtype=bool)
    for name in keep:
        if name in spec.left_out:
            raise ValueError(f"keep has {name!r}, which was left out ({spec.left_out[name]}).")
        if name in layout.names:
            found[layout.names.index(name)] = True
            continue
        try:
            wanted = [(name,)] if name in table else read_terms(name, table, scope)
        except ValueError:
            wanted = []
        if not wanted or any(frozenset(term) not in position for term in wanted):
            wanted = [_term_shown_as(name, formula)]
        found |= np.isin(layout.term_of, [position[frozenset(term)] for term in wanted])
    return np.flatnonzero(found)


def _term_shown_as(name: str, formula: Formula) -> Term:
    """Return the one term that `table()` shows under this name, as `g` for `relevel(g, "b")`."""
    parts = {part.strip() for part in re.split("[:\u00d7]", name)}
    matches = [term for term in formula.terms if set(map(readable, term)) in (parts, {name})]
    if len(matches) == 1:
        return matches[0]
    using = [term for term in formula.terms if any(name in variables_of(s) for s in term)]
    if related := list(map(formula.term_label, matches or using)):
        hint = f" Name it as the formula does: {listing(related)}."
    else:
        hint = suggest(name, list(map(formula.term_label, formula.terms)))
    raise ValueError(f"keep has {name!r}, which is not a term of the model.{hint}")
