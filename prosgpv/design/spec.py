"""What to read from a table, and the steps that are the same for one table and for a partition."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from prosgpv._messages import suggest
from prosgpv._types import Array
from prosgpv.design import columns
from prosgpv.design.expression import Source, variables_of
from prosgpv.design.factors import Factor
from prosgpv.design.formula import Formula
from prosgpv.design.layout import Layout
from prosgpv.design.outcome import OutcomePart, read_response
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

    def booleans(self, table: Table) -> set[Source]:
        """Return the boolean columns that stand in an interaction."""
        if len(self.formula.terms[-1]) == 1:
            return set()
        crossed = {source for term in self.formula.terms if len(term) > 1 for source in term}
        return {s for s in crossed if isinstance(s, str) and table.series(s).dtype.kind == "b"}

    def read(
        self, table: Table, rows: Array | None, layout: Layout, outcome: list[OutcomePart]
    ) -> tuple[Rows, str | None]:
        """Return the checked observations, and the label of the event if there is one."""
        X = layout.matrix(table, rows)
        for j in np.flatnonzero(~np.isfinite(X.checksum))[:1]:
            layout.recipe([j]).build(table, rows, 0.0)  # names the factor and the row
            raise ValueError(f"{layout.names[j]!r} has values too large to use; rescale it.")
        response = read_response(self.formula, self.family, outcome, table, rows)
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
        if "offset" in found and not self.family.least_squares:
            _check_offset(found["offset"], self.roles["offset"])
        weights, offset, groups = (found.get(role) for role in ("weights", "offset", "groups"))
        made = Outcome(response.y, len(response.y), response.status, weights, offset, groups)
        return Rows(X, made), None if response.event is None else outcome[-1].event(response.event)


def _check_offset(offset: Array, name: str) -> None:
    low, high = offset.min(), offset.max()
    if high - low > (50 if low >= 0 else 700):
        raise ValueError(
            f"The offset {name!r} runs from {low:g} to {high:g}, too widely for the log scale on "
            "which it enters the model. If it is an exposure, give its log as the offset."
        )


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
