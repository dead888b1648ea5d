"""What to read from a table, and the steps that are the same for one table and for a partition."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._messages import listing, suggest
from prosgpv._types import Array
from prosgpv.design.coding.evaluation import inputs
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata, exposure_factor
from prosgpv.design.coding.outcome import OutcomePart, read_response
from prosgpv.design.column_profile import ColumnProfile, survey_rows
from prosgpv.design.formula.expression import Source, label_of, variables_of
from prosgpv.design.formula.parse import Formula
from prosgpv.design.tables import columns
from prosgpv.design.tables.table import Table
from prosgpv.families import FAMILIES, Family
from prosgpv.families.base import Response
from prosgpv.families.data import Outcome
from prosgpv.families.survival import follow_up_shares
from prosgpv.options import Roles

_INSTEAD = {
    "exposure": "Use offset= for a term with a slope of 1.",
    "strata": "To adjust for a factor, hold it in the model with keep=.",
    "subject": "For repeated measures, use cov_type='cluster'.",
}


@dataclass(frozen=True)
class ModelSpec:
    """A formula, a family, and the columns that hold the weights, clusters and other roles."""

    formula: Formula
    family: Family
    roles: dict[str, str]
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def others(self) -> list[str]:
        """The columns in use that are not predictors."""
        sources = (*self.formula.outcome, *self.formula.offsets, *self.formula.strata)
        return [
            *(name for source in sources for name in variables_of(source)),
            *self.roles.values(),
        ]

    def without(self, reasons: Mapping[Source, str]) -> "ModelSpec":
        """Leave some sources out."""
        if not reasons and self.formula.terms:
            return self
        left_out = self.left_out | {self.formula.label(s): why for s, why in reasons.items()}
        formula = self.formula.without(reasons)
        if not formula.terms:
            why = "".join(f" Left out ({why}): {name!r}." for name, why in left_out.items())
            raise ValueError(f"There are no predictors to select from.{why[:400]}")
        return replace(self, formula=formula, left_out=left_out)

    def survey(self, table: Table, partial: bool = False) -> tuple[ColumnProfile, Array | None]:
        """Survey the variables in use, and find the complete rows."""
        survey, rows = survey_rows(
            table, self.formula, self.others, self.roles.get("weights"), partial
        )
        complete = np.arange(len(table)) if rows is None else rows
        if self.formula.form != "cbind" or not len(complete):
            return survey, rows
        counts = [
            np.abs(Factor(source).values(table, rows)[:, 0]) for source in self.formula.outcome
        ]
        trials = np.sum(counts, axis=0)
        survey.trials, survey.weightless = (
            int(trials.sum()),
            survey.weightless + int(np.sum(trials == 0)),
        )
        return survey, rows if trials.all() else complete[trials > 0]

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

    def learn_sides(self, learn: Callable[[Source], Factor], table: Table) -> OffsetsAndStrata:
        """Put the offsets and strata together. `learn` gives the factor of a source."""
        offsets, exposure = list(map(learn, self.formula.offsets)), self.roles.get("exposure")
        offsets += [Factor(self.roles["offset"])] if "offset" in self.roles else []
        arrays = [r for r in ("offset", "exposure") if self.roles.get(r) in table.extras]
        strata = list(map(learn, self.formula.strata))
        return OffsetsAndStrata(
            offsets, exposure_factor(exposure) if exposure else None, strata, None, arrays
        )

    def read(
        self,
        table: Table,
        rows: Array | None,
        parts: list[OutcomePart],
        sides: OffsetsAndStrata,
        partial: bool = False,
    ) -> tuple[Outcome, Response]:
        """Return the checked outcome of some rows, which in a `partial` table are not all."""
        response = read_response(self.formula, self.family, parts, table, rows)
        found: dict[str, Any] = response.fields | {
            "offset": sides.offset(table, rows),
            "strata": sides.stratum(table, rows),
        }
        if "weights" in self.roles:
            found["weights"] = Factor(self.roles["weights"]).values(table, rows)[:, 0]
            if found["weights"].min() < 0:
                raise ValueError(
                    f"The weights ({self.roles['weights']!r}) have negative values, such as "
                    f"{found['weights'].min():g}. Weights must be 0 or more."
                )
        for role in self.roles.keys() & {"groups", "subject"}:
            (labels,) = inputs(self.roles[role], table, rows)
            found[role] = (
                columns.identify(labels)
                if partial
                else pd.factorize(labels, sort=role == "subject")[0]
            )
        if sides.offsets and not self.family.least_squares:
            _check_offset(
                OffsetsAndStrata(sides.offsets).offset(table, rows),
                label_of(sides.offsets[0].source),
            )
        outcome = Outcome(nobs=0, **found)
        if outcome.subject is not None:
            outcome = replace(outcome, share=self._shares(outcome, table, rows))
        return outcome.changed(), response

    def _shares(self, outcome: Outcome, table: Table, rows: Array | None) -> Array:
        name = self.roles["subject"]
        shares, overlapping = follow_up_shares(outcome)
        if len(overlapping):
            who = columns.plain_label(inputs(name, table, rows)[0].iloc[overlapping[0]])
            raise ValueError(
                f"The subject {name!r} = {who!r} has rows that overlap in time. Each must cover "
                "its own interval, as in Surv(start, stop, status). For correlated rows that do "
                "overlap, leave out subject= and use cov_type='cluster'."
            )
        if outcome.groups is not None and outcome.subject is not None:
            pairs = np.unique(np.column_stack([outcome.subject, outcome.groups]), axis=0)
            if len(np.unique(pairs[:, 0])) < len(pairs):
                raise ValueError(
                    f"A subject of {name!r} lies in more than one cluster of "
                    f"{self.roles['groups']!r}. Cluster by something that holds subjects whole."
                )
        return shares


def _check_offset(offset: Any, name: str) -> None:
    low, high = offset.min(), offset.max()
    if high - low > (50 if low >= 0 else 700):
        raise ValueError(
            f"The offset {name!r} runs from {low:g} to {high:g}, too widely for the log scale on "
            "which it enters the model. If it is an exposure, pass it as exposure=."
        )


def assign_roles(table: Table, roles: Roles) -> dict[str, str]:
    """Return the column for each role, adding to the table those given as arrays."""
    found = {}
    for role in ("weights", "offset", "exposure", "groups", "subject"):
        given = getattr(roles, role)
        if isinstance(given, str | int):
            if str(given) not in table:
                raise ValueError(
                    f"{role}={given!r} is not a column of the data.{suggest(given, table.names)}"
                )
            found[role] = str(given)
        elif given is not None:
            found[role] = table.add(role, given)
    for role in found.keys() - {"groups", "subject"}:
        if columns.kind_of(table.series(found[role])) == "date":
            raise TypeError(f"{role} must be numbers, but {found[role]!r} holds dates or times.")
    return found


def choose_family(name: str, formula: Formula, roles: Collection[str]) -> Family:
    """Return the family, which `Surv` and `cbind` imply, and check that it takes the roles."""
    suited = [family for family in FAMILIES.values() if formula.form in family.outcome_forms]
    family = suited[0] if name == Roles.family else FAMILIES[name]
    if family not in suited and formula.form:
        kind = "A survival outcome" if formula.form == "Surv" else "A cbind outcome"
        raise ValueError(f"{kind} needs family={suited[0].name!r}, not {name!r}.")
    if family not in suited:
        raise ValueError(
            f"family={name!r} needs a time and a status: 'Surv(time, status) ~ .', or two columns "
            "in endog."
        )
    for role, instead in _INSTEAD.items():
        if (formula.strata if role == "strata" else role in roles) and role not in family.roles:
            takers = [other.name for other in FAMILIES.values() if role in other.roles]
            raise ValueError(
                f"{role} is for family {listing(takers)}, not {family.name!r}. {instead}"
            )
    return family
