"""The model's specification: a formula, a family, and the columns that play other roles.

The roles are weights, offset, exposure, subject, and the variance's own, such as groups (clusters).
A `ModelSpec` holds names and no data, so it can be sent to Dask's workers. Its methods are the
steps of reading that are the same for a whole table and for one partition.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from prosgpv._messages import listing, suggest
from prosgpv._types import Array
from prosgpv.design import survey
from prosgpv.design.coding.evaluation import inputs
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata, exposure_factor
from prosgpv.design.coding.outcome import OutcomePart, read_response
from prosgpv.design.coding.random_terms import refuse_options
from prosgpv.design.column_profile import ColumnProfile, profile_rows
from prosgpv.design.formula.expression import Source, label_of, variables_of
from prosgpv.design.formula.parse import Formula
from prosgpv.design.tables import columns
from prosgpv.design.tables.table import Table
from prosgpv.families import FAMILIES, Family
from prosgpv.families.base import Response
from prosgpv.families.data import Outcome
from prosgpv.families.parts import IDENTITY
from prosgpv.families.survival import follow_up_shares
from prosgpv.options import ABSORB, NUMERIC_ROLES, Roles

_NOT_LABELS = (*NUMERIC_ROLES, *survey.NOT_LABELS)
# The roles that only some families take, each with advice for the other families.
_INSTEAD = {
    "exposure": "Use offset= for a term with a slope of 1.",
    "strata": "To adjust for a factor, hold it in the model with keep=.",
    "subject": "For repeated measures, use (1 | id) in the formula, or cov_type='cluster'.",
}


@dataclass(frozen=True)
class ModelSpec:
    """A formula and a family, with the column for each of the `roles` in use.

    `left_out` has the reason for each predictor that was taken out of the formula.
    """

    formula: Formula
    family: Family
    roles: dict[str, str]
    left_out: dict[str, str] = field(default_factory=dict)
    is_survey: bool = False

    @classmethod
    def of(cls, formula: Formula, options: Roles, roles: dict[str, str]) -> "ModelSpec":
        """Choose the family that the formula and the options ask for."""
        family = choose_family(options, formula, roles)
        if formula.random:
            refuse_options(formula.random, family, options)
        family = options.variance.fitted(family)
        family = family.absorbing() if options.absorb else family
        return cls(formula, family, roles, is_survey=options.variance.is_design_based)

    @property
    def non_predictors(self) -> list[str]:
        """The columns in use that are not predictors."""
        sources = (*self.formula.outcome, *self.formula.offsets, *self.formula.strata)
        return [
            *(name for source in sources for name in variables_of(source)),
            *self.roles.values(),
            *(name for term in self.formula.random for name in term.variables),
        ]

    @property
    def unit_columns(self) -> list[str]:
        """The columns that name each row's cluster, subject or group."""
        groups = [name for term in self.formula.random for name in term.groups]
        return [*(name for role, name in self.roles.items() if role not in _NOT_LABELS), *groups]

    @property
    def label_columns(self) -> list[str]:
        """The columns whose numbers are labels: of units, and a status as in `status == 1`."""
        last = self.formula.outcome[-1]
        is_compared = not isinstance(last, str) and re.search(r"[=!]=|\.isin\(", last.code)
        return [*self.unit_columns, *(variables_of(last) if is_compared else ())]

    @property
    def variables(self) -> list[str]:
        """All the columns in use."""
        return list(dict.fromkeys([*self.formula.variables, *self.non_predictors]))

    def without(self, reasons: Mapping[Source, str]) -> "ModelSpec":
        """Leave some sources out, each for a reason. Raise if no predictor is left."""
        if not reasons and self.formula.terms:
            return self
        left_out = self.left_out | {self.formula.label(s): why for s, why in reasons.items()}
        formula = self.formula.without(reasons)
        if not formula.terms:
            why = "".join(f" Left out ({why}): {name!r}." for name, why in left_out.items())
            raise ValueError(f"There are no predictors to select from.{why[:400]}")
        return replace(self, formula=formula, left_out=left_out)

    def profile(
        self, table: Table, is_partition: bool = False
    ) -> tuple[ColumnProfile, Array | None]:
        """Profile the columns in use, and find the rows to use (None for all)."""
        weights, domain = self.roles.get("weights"), self.roles.get("domain")
        outside = None if domain is None else survey.outside_domain(table, domain)
        others = self.non_predictors, self.label_columns
        profile, rows = profile_rows(table, self.formula, *others, weights, is_partition, outside)
        complete = np.arange(len(table)) if rows is None else rows
        if self.formula.form != "cbind" or not len(complete):
            return profile, rows
        # A row with no trials is dropped. One with a negative count stays, to be refused later.
        counts = [np.abs(Factor(s).values(table, rows)[:, 0]) for s in self.formula.outcome]
        trials = np.sum(counts, axis=0)
        profile.trials = int(trials.sum())
        profile.zero_weight += int(np.sum(trials == 0))
        return profile, rows if trials.all() else complete[trials > 0]

    def sources_to_learn(self, table: Table) -> list[Source]:
        """Return the sources that are not plain numeric columns."""
        if not self.formula.has_code and table.not_plain.isdisjoint(self.formula.sources):
            return []
        return [s for s in self.formula.sources if not isinstance(s, str) or s in table.not_plain]

    def crossed_booleans(self, table: Table) -> set[Source]:
        """Return the boolean columns that are part of an interaction."""
        if not self.formula.has_interactions:
            return set()
        crossed = {source for term in self.formula.terms if len(term) > 1 for source in term}
        return {s for s in crossed if isinstance(s, str) and table.series(s).dtype.kind == "b"}

    def offsets_and_strata(
        self, learn: Callable[[Source], Factor], table: Table
    ) -> OffsetsAndStrata:
        """Collect the offsets and strata. `learn` gives the factor of a source."""
        offsets = list(map(learn, self.formula.offsets))
        if "offset" in self.roles:
            offsets.append(Factor(self.roles["offset"]))
        exposure = self.roles.get("exposure")
        return OffsetsAndStrata(
            offsets=offsets,
            exposure=exposure_factor(exposure) if exposure else None,
            strata=list(map(learn, self.formula.strata)),
            arrays=[r for r in ("offset", "exposure") if self.roles.get(r) in table.extras],
        )

    def read_outcome(
        self,
        table: Table,
        rows: Array | None,
        parts: list[OutcomePart],
        sides: OffsetsAndStrata,
        is_partition: bool = False,
    ) -> tuple[Outcome, Response]:
        """Return the checked outcome of some rows, with their weights, offsets and clusters."""
        response = read_response(self.formula, self.family, parts, table, rows)
        found: dict[str, Any] = response.fields | {
            "offset": sides.offset(table, rows),
            "strata": sides.stratum(table, rows),
            "absorbed": sides.absorbed_levels(table, rows),
        }
        if "weights" in self.roles:
            weights = Factor(self.roles["weights"]).values(table, rows)[:, 0]
            if weights.min() < 0:
                raise ValueError(
                    f"The weights ({self.roles['weights']!r}) have negative values, such as "
                    f"{weights.min():g}. Weights must be 0 or more."
                )
            if self.is_survey:  # the scale of sampling weights says nothing of the information
                weights = weights / weights.mean()
            found["weights"] = weights * found.get("weights", 1.0)  # the family may have its own
        codes = {}
        for role in self.roles:
            if role in _NOT_LABELS or role.startswith(ABSORB):
                continue
            (labels,) = inputs(self.roles[role], table, rows)
            if is_partition:  # a cluster must have the same number in every partition
                codes[role] = columns.label_hashes(labels)
            else:
                codes[role] = columns.factorize(labels, sort=role == "subject")[0]
        found["subject"] = codes.pop("subject", None)
        if self.is_survey:
            found |= survey.read_design(self.roles, table, rows)
        elif groups := list(codes.values()):
            found["groups"] = groups[0] if len(groups) == 1 else np.column_stack(groups)
        if sides.offsets and self.family.link is not IDENTITY:
            without_exposure = OffsetsAndStrata(sides.offsets).offset(table, rows)
            _check_log_scale(without_exposure, label_of(sides.offsets[0].source))
        outcome = Outcome(nobs=0, **found)  # `changed` counts the observations below
        if outcome.subject is not None:
            outcome = replace(outcome, share=self._shares(outcome, table, rows))
        return outcome.changed(), response

    def _shares(self, outcome: Outcome, table: Table, rows: Array | None) -> Array:
        """Return each row's share of its subject's follow-up, after checking the subjects."""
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
                    f"{self.roles.get('groups') or self.roles.get('strata')!r}. Cluster by a "
                    "column that is the same in all of a subject's rows."
                )
        return shares


def _check_log_scale(offset: Any, name: str) -> None:
    """Raise if an offset is probably an exposure whose log was not taken."""
    low, high = offset.min(), offset.max()
    # An exposure is never negative. Otherwise refuse only a range at which exp() would overflow.
    if high - low > (50 if low >= 0 else 700):
        raise ValueError(
            f"The offset {name!r} runs from {low:g} to {high:g}, too widely for the log scale on "
            "which it enters the model. If it is an exposure, pass it as exposure=."
        )


def assign_roles(table: Table, roles: Roles) -> dict[str, str]:
    """Return the column for each role, adding to the table those given as arrays."""
    found = {}
    for role, given in roles.by_row.items():
        if isinstance(given, str | int):
            if str(given) not in table:
                hint = suggest(given, table.names)
                if given in table.index.names:
                    hint = " It is a level of the index, so call .reset_index() first."
                elif re.search("[+:(*]", str(given)):
                    hint = " It takes columns' names, and no formula code."
                raise ValueError(f"{role}={given!r} is not a column of the data.{hint}")
            found[role] = str(given)
        else:
            found[role] = table.add(role, given)
    for role in found.keys() & NUMERIC_ROLES:
        if columns.kind_of(table.series(found[role])) == "date":
            raise TypeError(
                f"{role} must be numbers, but {found[role]!r} holds dates or times. Convert it, "
                "as with .dt.days for a duration."
            )
    return found


def choose_family(options: Roles, formula: Formula, roles: Collection[str]) -> Family:
    """Return the family, which `Surv` and `cbind` imply, and check that it takes the roles."""
    name = options.family
    suited = [family for family in FAMILIES.values() if formula.form in family.kind.forms]
    family = suited[0] if name == Roles.family else FAMILIES[name]  # the default gives way
    if family not in suited and formula.form:
        kind = "A survival outcome" if formula.form == "Surv" else "A cbind outcome"
        names = " or ".join(repr(other.name) for other in suited)
        raise ValueError(f"{kind} needs family={names}, not {name!r}.")
    if family not in suited:
        raise ValueError(
            f"family={name!r} needs a time and a status: 'Surv(time, status) ~ .', or two columns "
            "in endog."
        )
    for role, instead in _INSTEAD.items():
        is_given = bool(formula.strata) if role == "strata" else role in roles
        if is_given and role not in family.kind.roles:
            takers = [other.name for other in FAMILIES.values() if role in other.kind.roles]
            raise ValueError(
                f"{role} is for family {listing(takers)}, not {family.name!r}. {instead}"
            )
    return family.for_events(*map(_as_text, (options.event, options.censored)))


def _as_text(label: Any) -> Any:
    return columns.plain_label(label) if isinstance(label, bytes) else label
