"""What to read from a table, and the steps that are the same for one table and for a partition."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import suggest
from prosgpv._types import Array
from prosgpv.design import columns, factors, text
from prosgpv.design.expression import Source, label_of, variables_of
from prosgpv.design.factors import Factor
from prosgpv.design.formula import Formula
from prosgpv.design.layout import Layout
from prosgpv.design.survey import Survey, survey_rows
from prosgpv.design.table import Table
from prosgpv.families import FAMILIES, Family
from prosgpv.families.base import Outcome
from prosgpv.options import Roles
from prosgpv.sample.problem import Rows


@dataclass(frozen=True)
class Spec:
    """A formula, a family, and the columns that hold the weights, the offset and the clusters."""

    formula: Formula
    family: Family
    roles: dict[str, str]
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def others(self) -> list[str]:
        """The columns in use that are not predictors."""
        outcome = [name for source in self.formula.outcome for name in variables_of(source)]
        return [*outcome, *self.roles.values()]

    def without(self, reasons: Mapping[Source, str]) -> "Spec":
        """Leave some sources out."""
        if not reasons and self.formula.terms:
            return self
        left_out = self.left_out | {self.formula.label(s): why for s, why in reasons.items()}
        formula = self.formula.without(reasons)
        if not formula.terms:
            why = "".join(f" Left out ({why}): {name!r}." for name, why in left_out.items())
            raise ValueError(f"There are no predictors to select from.{why[:400]}")
        return replace(self, formula=formula, left_out=left_out)

    def survey(self, table: Table, partial: bool = False) -> tuple[Survey, Array | None]:
        """Survey the variables in use, and find the complete rows."""
        return survey_rows(table, self.formula, self.others, self.roles.get("weights"), partial)

    def to_learn(self, table: Table) -> list[Source]:
        """Return the sources that are not plain numeric columns."""
        if not self.formula.has_code and table.not_plain.isdisjoint(self.formula.sources):
            return []
        return [s for s in self.formula.sources if not isinstance(s, str) or s in table.not_plain]

    def learn_outcome(self, table: Table, rows: Array | None) -> list[Factor]:
        """Learn how to read the outcome."""
        return [factors.learn(source, table, rows)[0] for source in self.formula.outcome]

    def read(
        self, table: Table, rows: Array | None, layout: Layout, outcome: list[Factor]
    ) -> tuple[Rows, str | None]:
        """Return the checked observations, and the label of the event if there is one."""
        X = layout.matrix(table, rows)
        for j in np.flatnonzero(~np.isfinite(X.checksum))[:1]:
            layout.recipe([j]).build(table, rows, 0.0)  # names the factor and the row
            raise ValueError(f"{layout.names[j]!r} has values too large to use; rescale it.")
        values, levels = self._outcome_columns(table, rows, outcome)
        try:
            response = self.family.read(values, levels)
        except ValueError as error:
            raise outcome_error(self.formula.outcome_name, error) from None
        found = {}
        for role, name in self.roles.items():
            if role == "groups":
                labels = table.series(name) if rows is None else table.series(name).iloc[rows]
                found[role] = pd.factorize(labels)[0]
            else:
                found[role] = Factor(name).values(table, rows)[:, 0]
        if "weights" in found and found["weights"].min() < 0:
            raise ValueError(
                f"The weights ({self.roles['weights']!r}) have negative values, such as "
                f"{found['weights'].min():g}. Weights must be 0 or more."
            )
        weights, offset, groups = (found.get(role) for role in ("weights", "offset", "groups"))
        made = Outcome(response.y, len(response.y), response.status, weights, offset, groups)
        return Rows(X, made), response.event and self._event(table, outcome[-1], response.event)

    def _event(self, table: Table, factor: Factor, value: str) -> str:
        source = factor.source
        boolean = table.series(source).dtype.kind == "b" if isinstance(source, str) else False
        if boolean or (factor.levels and isinstance(factor.levels[0], bool)):
            return f"{label_of(source)} is True"
        return f"{label_of(source)} = {value}"

    def _outcome_columns(
        self, table: Table, rows: Array | None, outcome: list[Factor]
    ) -> tuple[list[Array], list[Any] | None]:
        values, labels = [], None
        for factor in outcome:
            value, levels = factor.values(table, rows), factor.levels
            if factor.width > 1:
                raise ValueError(f"The outcome {self.formula.outcome_name!r} has several columns.")
            if levels is None:
                value = value[:, 0]
            elif not any(isinstance(level, str) for level in levels):
                value = np.array(levels, dtype=float)[value]
            else:
                if len(levels) > 2:
                    text.refuse_numbers(self.formula.label(factor.source), levels, len(value))
                labels = levels
            values.append(value)
        return values, labels


def outcome_error(name: str, error: Exception) -> ValueError:
    """Put the outcome's name before a family's complaint about it."""
    return ValueError(f"The outcome {name!r} cannot be used: {error}")


def assign_roles(table: Table, roles: Roles) -> dict[str, str]:
    """Return the column for each role, adding to the table those given as arrays."""
    found = {}
    for role in ("weights", "offset", "groups"):
        given = getattr(roles, role)
        if isinstance(given, str | int):
            if str(given) not in table:
                raise ValueError(
                    f"{role}={given!r} is not a column of the data.{suggest(given, table.names)}"
                )
            found[role] = str(given)
        elif given is not None:
            found[role] = table.add(role, given)
    for role in found.keys() - {"groups"}:
        if columns.kind_of(table.series(found[role])) == "date":
            raise TypeError(f"{role} must be numbers, but {found[role]!r} holds dates or times.")
    return found


def choose_family(name: str, formula: Formula) -> Family:
    """Return the family: Cox for a survival outcome, and for nothing else."""
    survival = len(formula.outcome) == 2
    if survival and name in ("gaussian", "cox"):
        return FAMILIES["cox"]
    if survival:
        raise ValueError(f"A survival outcome needs family='cox', not {name!r}.")
    if name == "cox":
        raise ValueError(
            "family='cox' needs a time and a status: 'Surv(time, status) ~ .', or two columns "
            "in endog."
        )
    return FAMILIES[name]
