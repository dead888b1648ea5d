"""Finding the design columns that the options `keep` and `treatment` name."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from prosgpv._errors import CodingError
from prosgpv._messages import listing, suggest
from prosgpv._types import Array, no_columns
from prosgpv.design.coding.export import readable
from prosgpv.design.coding.layout import Layout
from prosgpv.design.formula.expression import variables_of
from prosgpv.design.formula.parse import Term, read_terms
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables.table import Table
from prosgpv.options import Roles
from prosgpv.sample.problem import Treatment


def forced_columns(
    roles: Roles, spec: ModelSpec, layout: Layout, table: Table, scope: Mapping[str, Any]
) -> tuple[Array, Treatment | None]:
    """Return the columns that are kept beside any treatment, and the treatment."""
    finder = _Finder(spec, layout, table, scope)
    kept = np.unique(np.concatenate([no_columns(), *map(finder.kept, roles.keep)]))
    if not roles.treatment:
        return kept, None
    treatment = finder.treatment(roles.treatment)
    return np.setdiff1d(np.union1d(kept, treatment.modifiers), treatment.columns), treatment


def _variables(term: Term) -> frozenset[str]:
    return frozenset(name for source in term for name in variables_of(source))


@dataclass(frozen=True)
class _Finder:
    spec: ModelSpec
    layout: Layout
    table: Table
    scope: Mapping[str, Any]

    def kept(self, name: str) -> Array:
        """Return the columns of some terms, or a single column."""
        self._refuse_left_out("keep", name)
        if name in self.layout.names:
            return np.array([self.layout.names.index(name)])
        return self._columns(self._terms("keep", name))

    def treatment(self, names: tuple[str, ...]) -> Treatment:
        """Find the terms that use all the variables of a named one, and the terms within those."""
        terms = self.spec.formula.terms
        used = list(map(_variables, terms))
        named = {own for name in names for own in self._treatment_variables(name, used)}
        containing = [k for k, own in enumerate(used) if any(one <= own for one in named)]
        main = [k for k in containing if used[k] in named] or containing
        crossed = [set(terms[k]) for k in containing if len(terms[k]) > 1]
        within = [k for k, term in enumerate(terms) if any(set(term) < c for c in crossed)]
        # Code such as I(d * x) crosses the treatment with x too.
        mixed = {_variables((source,)) for k in set(containing) - set(main) for source in terms[k]}
        mixed = {own for own in mixed if any(one < own for one in named)}
        within += [k for k, own in enumerate(used) if any(own < other for other in mixed)]
        modifiers = sorted(set(within) - set(containing))
        return Treatment(*map(self._columns, (containing, main, modifiers)))

    def _treatment_variables(self, name: str, used: list[frozenset[str]]) -> list[frozenset[str]]:
        """Return the variables of each term that one entry of `treatment` names."""
        self._refuse_left_out("treatment", name)
        formula = self.spec.formula
        outcome = {variable for source in formula.outcome for variable in variables_of(source)}
        is_predictor = any(name in own for own in used)
        if name in outcome or (name == formula.outcome_name and not is_predictor):
            raise ValueError(
                f"treatment has {name!r}, which is the outcome or a part of it. Name the predictor "
                "whose effect on the outcome you want."
            )
        if is_predictor:  # a variable stands for all its terms
            return [frozenset([name])]
        if name in self.spec.non_predictors:
            raise ValueError(
                f"treatment has {name!r}, which serves as weights, an offset, strata or clusters, "
                "and so has no coefficient. Make it a term of the formula."
            )
        if name in self.table:
            raise ValueError(f"treatment has {name!r}, which is not in the formula. Add it there.")
        if name in self.layout.names:  # one level stands for its whole factor
            return [used[self.layout.term_of[self.layout.names.index(name)]]]
        return [used[k] for k in self._terms("treatment", name)]

    def _refuse_left_out(self, option: str, name: str) -> None:
        if name in self.spec.left_out:
            why = self.spec.left_out[name]
            raise ValueError(f"{option} has {name!r}, which was left out ({why}).")

    def _columns(self, terms: list[int]) -> Array:
        return np.flatnonzero(np.isin(self.layout.term_of, terms))

    def _terms(self, option: str, name: str) -> list[int]:
        """Return the positions of the terms that a piece of a formula names."""
        position = {frozenset(term): k for k, term in enumerate(self.spec.formula.terms)}
        try:
            wanted = [(name,)] if name in self.table else read_terms(name, self.table, self.scope)
        except CodingError:  # it may still be a term's name in the table of results
            wanted = []
        if not wanted or any(frozenset(term) not in position for term in wanted):
            wanted = [self._term_shown_as(option, name)]
        return [position[frozenset(term)] for term in wanted]

    def _term_shown_as(self, option: str, name: str) -> Term:
        """Return the one term that `table()` shows so, as `g` for `relevel(g, "b")`."""
        formula, parts = self.spec.formula, {part.strip() for part in re.split("[:\u00d7]", name)}
        matches = [term for term in formula.terms if set(map(readable, term)) in (parts, {name})]
        if len(matches) == 1:
            return matches[0]
        using = [term for term in formula.terms if name in _variables(term)]
        if related := list(map(formula.term_label, matches or using)):
            hint = f" Name it as the formula does: {listing(related)}."
        else:
            hint = suggest(name, list(map(formula.term_label, formula.terms)))
        raise ValueError(f"{option} has {name!r}, which is not a term of the model.{hint}")
