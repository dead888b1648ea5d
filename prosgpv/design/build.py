"""From the caller's formula and data, or arrays, to a checked design."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import listing, suggest
from prosgpv._types import Array, no_columns
from prosgpv.design import factors, limits
from prosgpv.design.formula import Formula, parse, read_terms
from prosgpv.design.layout import Layout, lay_out
from prosgpv.design.outcome import learn_part
from prosgpv.design.recipe import Fingerprint, Recipe, digest
from prosgpv.design.spec import Spec, assign_roles, choose_family
from prosgpv.design.survey import (
    Survey,
    counts_rows,
    left_out_notes,
    unusable_by_content,
    unusable_by_type,
)
from prosgpv.design.table import Table, as_table, has_names
from prosgpv.options import Method, Roles
from prosgpv.sample.moments import Moments
from prosgpv.sample.problem import Problem, Rows, require_rows

# Dropping more than this share of the rows for missing values earns a warning.
_MANY_DROPPED = 0.1


@dataclass(frozen=True)
class Design:
    """The data of a fit, and the account of how it was read.

    `cautions` are issued as warnings; `notes` only appear in the summary. `by_position` names the
    columns of a bare matrix, for a model that was given no formula. A design in memory has its
    `table` and the `rows` used; on Dask, `counters` names the columns that look like row numbers.
    """

    spec: Spec
    layout: Layout
    data: Rows | Moments
    keep: Array
    index: pd.Index | None
    event: str | None
    dropped: int
    cautions: list[str]
    notes: list[str]
    offset_column: str | None
    table: Table | None = None
    rows: Array | None = None
    by_position: list[str] | None = None
    counters: frozenset[str] = frozenset()

    def problem(self, method: Method) -> Problem:
        """Return what the selection needs of the design."""
        hierarchy = self.layout.hierarchy() if method.select == "terms" else None
        return Problem(self.data, self.keep, hierarchy)

    def recipe(self, columns: Array) -> Recipe:
        """Return the recipe for some columns, which excuses the values in dropped rows."""
        recipe = self.layout.recipe(columns)
        if self.table is None or self.rows is None:
            return recipe
        dropped = np.delete(np.arange(len(self.table)), self.rows)
        excusing = {
            label: replace(factor, excused=factor.unusable(self.table, dropped))
            for label, factor in recipe.factors.items()
        }
        return replace(recipe, factors=excusing)

    def fingerprint(self, recipe: Recipe) -> Fingerprint | None:
        """Return what tells the training table again, if the recipe cannot be built from it."""
        if self.table is None or recipe.can_build(self.table):
            return None
        names = [n for n in (*recipe.variables, *self.spec.others) if n in self.table.position]
        return Fingerprint(names, digest(self.table, names), self.rows) if names else None

    def row_numbers(self, columns: Array) -> list[str]:
        """Return those of some columns that came in under `.` and only count the rows."""
        formula, table = self.spec.formula, self.table
        plain = [self.layout.names[j] for j in columns if j not in self.layout.built]
        dotted = [name for name in plain if formula.dotted and name not in formula.written]
        if table is None:
            return [name for name in dotted if name in self.counters]
        return [name for name in dotted if counts_rows(name, table)]


def from_formula(text: str, data: Any, scope: Mapping[str, Any], roles: Roles) -> Design:
    """Build the design of a formula on data in memory."""
    if not has_names(data):
        hint = "Read the file first, as with pd.read_csv." if isinstance(data, str) else ""
        raise TypeError(
            "A formula needs data with named columns (a DataFrame, an Arrow table or a dict), "
            f"not {type(data).__name__}. {hint or 'For arrays, use ProSGPV(y, X).fit().'}"
        )
    table = as_table(data)
    return _build(table, specify(text, table, scope, roles), scope, roles, None)


def specify(text: str, table: Table, scope: Mapping[str, Any], roles: Roles) -> Spec:
    """Read a formula against a table's columns."""
    assigned = assign_roles(table, roles)
    formula = parse(text, table, scope, assigned.values())
    return Spec(formula, choose_family(roles.family, formula), assigned)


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
        parts = [given.series(n) if given.labelled else given.series(n).to_numpy() for n in names]
        if len(names) == 2 and parts[0].dtype.kind == "b":  # scikit-survival's (event, time)
            names, parts = names[::-1], parts[::-1]
    elif roles.family == "cox" and np.ndim(endog) == 2:
        names, parts = ["time", "status"], list(np.asarray(endog).T)
    else:
        name = getattr(endog, "name", None)
        names, parts = ["y" if name in (None, "") else str(name)], [endog]
    if len(parts) > 2:
        raise ValueError("A survival endog has two columns, time and status.")
    outcome = tuple(table.add(name, part) for name, part in zip(names, parts, strict=True))
    assigned = assign_roles(table, roles)
    predictors = [name for name in table.names if name not in assigned.values()]
    label = names[0] if len(names) == 1 else f"Surv({names[0]}, {names[1]})"
    formula = Formula(label, outcome, list(zip(predictors)))
    spec = Spec(formula, choose_family(roles.family, formula), assigned)
    return _build(table, spec, {}, roles, table.names)


def _build(
    table: Table, spec: Spec, scope: Mapping[str, Any], roles: Roles, by_position: list[str] | None
) -> Design:
    require_rows(len(table))
    spec = spec.without(unusable_by_type(table, spec.formula))
    survey, rows = spec.survey(table)
    unusable, doubts = unusable_by_content(table, spec.formula, survey)
    if unusable:
        spec = spec.without(unusable)
        survey, rows = spec.survey(table)
    check_rows(survey, roles.missing)
    limits.check_splines(spec.formula, len(table))
    learnt = {source: factors.learn(source, table, rows) for source in spec.to_learn(table)}
    layout = lay_out(spec.formula, learnt, spec.booleans(table), len(table))
    check_names(layout)
    outcome = [learn_part(source, table, rows) for source in spec.formula.outcome]
    data, event = spec.read(table, rows, layout, outcome)
    if _ends_with_total(data.outcome.y):
        doubts.append(
            "In the last row the outcome is the sum of all the others. If that is a row of totals, "
            "drop it."
        )
    index = table.index if rows is None else table.index[rows]
    keep = find_kept(roles.keep, spec, layout, table, scope)
    design = assemble(spec, layout, data, keep, survey, doubts, table, event)
    return replace(design, index=index, table=table, rows=rows, by_position=by_position)


def _ends_with_total(y: Array) -> bool:
    return bool(abs(y[-1] - y[:-1].sum()) < 1e-6 * abs(y[-1]) and len(np.unique(y)) > 10)


def assemble(
    spec: Spec,
    layout: Layout,
    data: Rows | Moments,
    keep: Array,
    survey: Survey,
    doubts: list[str],
    table: Table,
    event: str | None = None,
) -> Design:
    """Put a design together with the account of what was dropped."""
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
        notes.append(f"Dropped {survey.weightless:,} rows with a weight of 0.")
    dropped = survey.incomplete + survey.weightless
    offset = spec.roles.get("offset")
    offset = offset if offset in table.position else None
    return Design(spec, layout, data, keep, None, event, dropped, cautions, notes, offset)


def _gaps(survey: Survey) -> str:
    worst = ", ".join(f"{name!r} ({count:,})" for name, count in survey.missing.most_common(10))
    return worst + (f" and {len(survey.missing) - 10:,} more" if len(survey.missing) > 10 else "")


def check_rows(survey: Survey, missing: str) -> None:
    """Raise if there are missing values that may not be dropped, or too few rows without them."""
    if survey.incomplete and missing == "raise":
        raise ValueError(
            f"There are missing values in {_gaps(survey)}. Fill them in, or use missing='drop'."
        )
    left = survey.nrows - survey.incomplete - survey.weightless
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
    keep: tuple[str, ...], spec: Spec, layout: Layout, table: Table, scope: Mapping[str, Any]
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
            known = list(map(formula.term_label, formula.terms))
            raise ValueError(
                f"keep has {name!r}, which is not a term of the model.{suggest(name, known)}"
            )
        found |= np.isin(layout.term_of, [position[frozenset(term)] for term in wanted])
    return np.flatnonzero(found)
