"""Reading new rows together with their outcome, for `validate(data)`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prosgpv._messages import DataWarning, InferenceWarning, listing, warn
from prosgpv._types import Array, no_columns
from prosgpv.design.coding import factors
from prosgpv.design.coding.column_builder import usable_rows
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.coding.outcome import OutcomeReader
from prosgpv.design.formula.expression import label_of
from prosgpv.design.formula.parse import Formula, Term
from prosgpv.design.imputation import imputed_tables, long_table
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables.columns import UnseenLevel, is_missing
from prosgpv.design.tables.table import Table, as_table, has_names, is_dask
from prosgpv.families.data import Outcome, stack
from prosgpv.options import ABSORB, NUMERIC_ROLES
from prosgpv.record.record import FitRecord
from prosgpv.record.training import TrainingDataGuard
from prosgpv.results.prediction import design_columns


@dataclass(frozen=True)
class NewRows:
    """The selected columns and the outcome of the rows that can be scored; notes on the rest."""

    X: Array
    outcome: Outcome
    notes: list[str]


def read_new_rows(
    record: FitRecord, data: TrainingDataGuard, given: Any, needs_baseline: bool
) -> NewRows:
    """Read a table, or imputed copies of one. Unless `needs_baseline`, its strata may be new."""
    reader = record.outcome_reader
    if reader is None:
        raise ValueError(
            "These results do not say how to read the outcome of new rows, as when an earlier "
            "release saved them. Fit again, or use validate() with no data."
        )
    tables = _tables(given)
    spec = _spec(record, reader, tables[0])
    for caution in long_table.check(tables[0], _with_predictors(spec, record, tables[0])):
        warn(caution, DataWarning)
    copies = [design_columns(record, data, table, unseen="nan") for table in tables]

    # A row is scored only if it can be in every copy.
    rows = np.flatnonzero(~np.isnan(np.hstack(copies)).any(axis=1))
    for table in tables:
        # This refuses an outcome such as y - y.mean().
        usable_rows([part.factor for part in reader.parts], table, "validate on new rows")
        if (complete := spec.profile(table)[1]) is not None:
            rows = np.intersect1d(rows, complete)
        if needs_baseline:
            rows = rows[record.sides.new_stratum(table, "nan")[rows] >= 0]
    notes = _left_out(record, spec, tables[0], len(rows), needs_baseline)

    outcomes = []
    for table in tables:
        sides = record.sides if needs_baseline else _with_own_strata(record.sides, table, rows)
        try:
            outcomes.append(spec.read_outcome(table, rows, reader.parts, sides)[0])
        except UnseenLevel as error:
            raise ValueError(f"The new data must be coded as the fit's was. {error}") from None
    if record.random:  # their groups were read as clusters
        outcomes = [
            replace(own, random_groups=None if own.groups is None else own.groups[:, None])
            for own in outcomes
        ]
    outcome = stack(outcomes) if len(outcomes) > 1 else outcomes[0]
    return NewRows(np.vstack([X[rows] for X in copies]), outcome, notes)


def _tables(given: Any) -> list[Table]:
    if imputed_tables.is_copies(given):
        return imputed_tables.read_copies(given)
    if is_dask(given):
        raise TypeError("validate() ranks the rows, so it needs them in memory: call .compute().")
    if not has_names(given):
        raise TypeError(
            "validate() takes a table that has the outcome and the selected variables as named "
            f"columns, not {type(given).__name__}. To cross-validate, give none: validate(folds=5)."
        )
    return [as_table(given)]


def _spec(record: FitRecord, reader: OutcomeReader, table: Table) -> ModelSpec:
    """Return the model without its predictors, after checking that the table has its columns."""
    roles = {role: name for role, name in record.roles.items() if role != "fpc"}
    if "domain" in roles and roles["domain"] not in table:
        warn(
            f"The new data has no column {roles.pop('domain')!r} for the domain, so all its rows "
            "are taken to lie in it.",
            DataWarning,
        )
    if record.random:  # the outermost groups are the units of the intervals
        roles["groups"] = record.random[-1].columns[0]
    for role in list(roles):
        if not (role in NUMERIC_ROLES or role.startswith(ABSORB) or roles[role] in table):
            what = "subjects" if role == "subject" else "clusters"
            warn(
                f"The new data has no column {roles.pop(role)!r} for the {what}, so the intervals "
                "take its rows as independent.",
                InferenceWarning,
            )
    sides = record.sides
    formula = Formula(
        record.outcome_name,
        tuple(part.factor.source for part in reader.parts),
        terms=[],
        form=reader.form,
        offsets=tuple(factor.source for factor in sides.offsets),
        strata=tuple(factor.source for factor in sides.strata),  # type: ignore[misc]
    )
    is_survey = record.method.variance.is_design_based
    spec = ModelSpec(formula, record.fitted_family, roles, is_survey=is_survey)
    if absent := [name for name in dict.fromkeys(spec.non_predictors) if name not in table]:
        advice = ""
        if arrays := [name for name in absent if name in reader.arrays]:
            advice = f" The fit was given {listing(arrays)} as an array; add it as such a column."
        if roles.get("weights") in absent:
            advice += " For equal weights, fill the column with 1."
        raise ValueError(f"The new data lacks {listing(absent)}, which validate() needs.{advice}")
    return spec


def _with_predictors(spec: ModelSpec, record: FitRecord, table: Table) -> ModelSpec:
    terms: list[Term] = [(name,) for name in record.recipe.variables if name in table]
    return replace(spec, formula=replace(spec.formula, terms=terms))


def _with_own_strata(sides: OffsetsAndStrata, table: Table, rows: Array) -> OffsetsAndStrata:
    """Learn the strata and absorbed groups from the new rows, such as other centres or units."""
    sides = sides.absorbing([str(factor.source) for factor in sides.absorbed], table, rows)
    strata = [factors.learn(f.source, table, rows, list(f.memory), np.inf)[0] for f in sides.strata]
    return replace(sides, strata=strata).with_combinations(table, rows)


def _left_out(
    record: FitRecord, spec: ModelSpec, table: Table, count: int, needs_baseline: bool
) -> list[str]:
    """Warn of the rows that cannot be scored, with the columns at fault. Raise if few are left."""
    reasons = []
    total = spec.profile(table)[0].offered if "domain" in spec.roles else len(table)
    if count < total:
        names = dict.fromkeys([*spec.non_predictors, *record.recipe.variables])
        if missing := [n for n in names if n in table and is_missing(table.series(n)).any()]:
            reasons.append(f"missing values in {listing(missing)}")
        used = [*record.recipe.factors.values(), *(record.sides.strata if needs_baseline else [])]
        if unseen := [label_of(f.source) for f in used if _has_unseen_levels(f, table)]:
            reasons.append(f"levels of {listing(unseen)} that the fit never saw")
        if spec.profile(table)[0].zero_weight:
            reasons.append("a weight of 0 or no trials")
    why = " or ".join(reasons) or "a stratum that the fit never saw"
    notes = [f"Left out {total - count:,} of {total:,} rows, for {why}."]
    notes = notes if count < total else []
    if count < (1 if spec.formula.form == "cbind" else 3):
        raise ValueError(" ".join([f"Too few rows to validate on: {count}.", *notes]))
    for note in notes:
        warn(note, DataWarning)
    return notes


def _has_unseen_levels(factor: Factor, table: Table) -> bool:
    return len(replace(factor, excused=no_columns()).excusing_unseen(table).excused) > 0
