"""A formula's random terms: each row's groups, and the columns that their effects multiply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.coding import factors
from prosgpv.design.coding.column_builder import ColumnBuilder, require_columns
from prosgpv.design.coding.export import Writer
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.layout import lay_out
from prosgpv.design.coding.offsets_strata import OffsetsAndStrata
from prosgpv.design.formula.expression import Source
from prosgpv.design.formula.parse import Formula, RandomFormula
from prosgpv.design.tables.table import Table
from prosgpv.families.base import Family
from prosgpv.families.data import Outcome
from prosgpv.families.fixed_effects import is_nested
from prosgpv.options import Roles
from prosgpv.sample import aliasing

INTERCEPT = "Intercept"
_MOST_EFFECTS = 6  # of one term, whose covariance then has 21 parameters
_CLUSTERS = "cov_type='cluster', cov_kwds={{'groups': {!r}}}"


@dataclass(frozen=True)
class RandomTerm:
    """How to code a random term, at the fit and for new rows.

    Attributes
    ----------
    grouping
        The groups, which are the combinations of some columns' values, as a Cox model's strata are.
    names, slopes
        The effects' names, with any intercept first, and the builder of the others' columns.
    code
        The term as a formula has it.
    effects
        Once they are predicted, a row of them for each group.
    """

    grouping: OffsetsAndStrata
    names: list[str]
    slopes: ColumnBuilder
    code: str
    effects: Array | None = None

    @property
    def columns(self) -> list[str]:
        """The columns that make up a group."""
        return [str(factor.source) for factor in self.grouping.strata]

    @property
    def label(self) -> str:
        """The groups' name."""
        return ":".join(self.columns)

    @property
    def count(self) -> int:
        """The number of groups."""
        return len(np.asarray(self.grouping.combinations))

    @property
    def has_intercept(self) -> bool:
        """Whether the first effect is an intercept."""
        return len(self.names) > len(self.slopes.products)

    def index(self) -> pd.Index:
        """Return the groups' labels."""
        pairs = zip(self.grouping.strata, np.asarray(self.grouping.combinations).T, strict=True)
        levels = [pd.Index(f.levels, name=f.source)[at] for f, at in pairs]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    def design(self, slopes: Array) -> Array:
        """Put any intercept's column before those of the slopes."""
        return np.hstack([np.ones((len(slopes), int(self.has_intercept))), slopes])

    def new_design(self, table: Table, unseen: str) -> Array:
        """Return new rows' columns, with NaN where a value is missing."""
        slopes = self.slopes
        if unseen == "nan":
            slopes = slopes.map(partial(Factor.excusing_unseen, table=table))
        return self.design(slopes.for_new(table))

    def new_effect(self, table: Table, unseen: str) -> Array:
        """Return what the groups add for new rows: 0 for a new group, and NaN for a missing one."""
        require_columns(table, self.columns)
        effects = np.vstack([np.asarray(self.effects), np.zeros(len(self.names))])
        own = effects[self.grouping.new_stratum(table, "nan")]  # -1 picks the row of zeros
        for factor in self.grouping.strata:
            _require_like_labels(factor, table)
            own[factor.missing_or_excused(table)] = np.nan
        return np.sum(own * self.new_design(table, unseen), axis=1)


def _require_like_labels(factor: Factor, table: Table) -> None:
    """Raise if no new label could be a known one, as "308" cannot be 308."""

    def kinds(labels: Sequence[Any]) -> set[type]:
        return {Real if isinstance(label, Real) else type(label) for label in labels}

    known, new = factor.levels or [], table.coded(str(factor.source)).levels()
    if new and kinds(known).isdisjoint(kinds(new)) and set(known).isdisjoint(new):
        raise ValueError(
            f"The groups of {factor.source!r} are labelled like {known[0]!r} in the fit, and like "
            f"{new[0]!r} in the new data, so none would be recognized. Give them the same type, or "
            "for new groups leave out conditional=True."
        )


def refuse_options(terms: Sequence[RandomFormula], family: Family, roles: Roles) -> None:
    """Raise if a family or an option cannot have these random terms."""
    group = terms[0].groups[-1]
    clusters = _CLUSTERS.format(group)
    if family.name not in ("gaussian", "binomial", "poisson"):
        strata = f", or strata({group})" if "strata" in family.kind.roles else ""
        raise ValueError(
            f"Random effects are for linear, logistic and Poisson models, not family="
            f"{family.name!r}. Leave out the random term, and use {clusters}{strata}."
        )
    if not family.solver.least_squares and (len(terms) > 1 or terms[0].slopes):
        raise ValueError(
            f"With family={family.name!r} there can be one random intercept, as in (1 | {group}), "
            "and no random slopes or nested groups. Keep one, or leave them all out and use "
            f"{clusters}."
        )
    if roles.absorb:
        raise ValueError(
            "absorb= cannot be used with random effects. Choose one of the two for each grouping, "
            "and put a factor with few levels in the formula and in keep=."
        )
    if roles.variance.is_robust:
        raise ValueError(
            f"cov_type={roles.variance.name!r} cannot be used with random effects, whose own "
            "errors allow for the groups. Leave out one of the two."
        )


def learn_terms(
    terms: Sequence[RandomFormula], table: Table, rows: Array | None
) -> list[RandomTerm]:
    """Learn the groups and the effects' columns. The terms come back from the innermost."""
    return sorted((_learn(term, table, rows) for term in terms), key=lambda term: -term.count)


def _learn(term: RandomFormula, table: Table, rows: Array | None) -> RandomTerm:
    labels = [Factor(name, table.coded(name).take(rows).levels()) for name in term.groups]
    grouping = OffsetsAndStrata(strata=labels).with_combinations(table, rows)
    sources = dict.fromkeys(source for slope in term.slopes for source in slope)
    learnt = {source: factors.learn(source, table, rows) for source in sources}
    if not term.has_intercept and any(factor.levels for factor, _ in learnt.values()):
        raise ValueError(
            "The random effects of a factor need an intercept beside them, and a single bar: write "
            f"(1 + factor | {':'.join(term.groups)})."
        )
    layout = lay_out(Formula("", (), term.slopes, has_code=True), learnt, set(), len(table))
    names = [INTERCEPT] * term.has_intercept + layout.names
    if len(names) > _MOST_EFFECTS:
        raise ValueError(
            f"The random term of {':'.join(term.groups)!r} has {len(names)} correlated effects, "
            f"and at most {_MOST_EFFECTS} can be fitted. For a factor f, write "
            f"(1 | {term.groups[0]}/f)."
        )
    return RandomTerm(grouping, names, layout.builder(range(len(layout.names))), _code(term, table))


def _code(term: RandomFormula, table: Table) -> str:
    quote = Writer(table).quote

    def product(sources: Sequence[Source]) -> str:
        return ":".join(quote(s) if isinstance(s, str) else s.label for s in sources)

    effects = " + ".join([str(int(term.has_intercept)), *map(product, term.slopes)])
    return f"({effects} | {product(term.groups)})"


def with_terms(
    outcome: Outcome, terms: Sequence[RandomTerm], table: Table, rows: Array | None
) -> Outcome:
    """Add to the outcome of some complete rows their groups, and the random terms' columns."""
    used: Any = slice(None) if rows is None else rows
    groups = np.column_stack([np.asarray(term.grouping.stratum(table, rows)) for term in terms])
    design = np.hstack([term.design(term.slopes.build(table, rows, 0.0)[used]) for term in terms])
    return replace(outcome, random_groups=groups, random_design=design)


def by_term(terms: Sequence[RandomTerm], outcome: Outcome) -> list[tuple[RandomTerm, Array, Array]]:
    """Return each term with the rows' groups, and its columns."""
    if not terms:
        return []
    ends = np.cumsum([len(term.names) for term in terms])[:-1]
    designs = np.split(np.asarray(outcome.random_design), ends, axis=1)
    return list(zip(terms, np.asarray(outcome.random_groups).T, designs, strict=True))


def require_estimable(terms: Sequence[RandomTerm], outcome: Outcome, family: Family) -> None:
    """Raise if the groups are crossed, or the rows cannot tell some variances apart."""
    parts, n = by_term(terms, outcome), len(outcome.y)
    # A count has a known variance of its own, beside which that of a row's intercept can be seen.
    is_count = family.kind.long_tailed or outcome.nobs > n
    for term, _, Z in parts:
        if term.count == 1:
            raise ValueError(
                f"{term.label!r} has a single group in the rows used, and a variance between "
                "groups needs several. Leave out its random term."
            )
        if term.count == n and not is_count:
            raise ValueError(
                f"Each group of {term.label!r} has one row, so the groups' variance cannot be told "
                "from the rows' own. Leave out its random term, or check that column."
            )
        if term.count * len(term.names) >= n and not is_count:
            raise ValueError(
                f"The {term.count:,} groups of {term.label!r} have {len(term.names)} random "
                f"effects each, for only {n:,} rows, so their variances cannot be told from the "
                f"residual one. Use fewer, as in (1 | {term.label})."
            )
        if not Z.any(axis=0).all() or len(aliasing.dependent(Z)):
            raise ValueError(
                f"A random slope of {term.label!r} is constant in the rows used, or a combination "
                "of the others. Leave it out."
            )
    for (inner, codes, Z), (outer, outer_codes, outer_Z) in combinations(parts, 2):
        if not is_nested(codes, outer_codes):
            raise ValueError(
                f"The groups of {inner.label!r} and {outer.label!r} are crossed, and only nested "
                f"random effects can be fitted. If the labels start anew in each group, write (1 | "
                f"{outer.label}/{inner.label}), or the reverse. Otherwise put C({outer.label}) in "
                "the formula and in keep=, or leave out both and use "
                f"{_CLUSTERS.format([inner.label, outer.label])}."
            )
        if inner.count == outer.count and len(aliasing.dependent(np.hstack([Z, outer_Z]))):
            raise ValueError(
                f"Two random terms, of {inner.label!r} and {outer.label!r}, give the same groups "
                "the same effect, so their variances cannot be told apart. Leave one out."
            )
