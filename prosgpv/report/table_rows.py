"""What each row of the paper's table stands for: a contrast of the slopes, and its name.

Most rows are one slope: a number's, or a level's against the reference. Two kinds are not.

- A number that is shown `per` some unit has its slope multiplied by that unit.
- A spline's coefficients mean nothing one at a time. So all the columns of a variable that has a
  spline make one row, which compares its upper quartile with its lower, as R's `summary.rms` does.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prosgpv._errors import CodingError
from prosgpv._messages import listing
from prosgpv.design.coding.column_builder import ColumnBuilder, FactorColumn, Product
from prosgpv.design.coding.export import readable
from prosgpv.design.distributions import Distributions
from prosgpv.design.formula.expression import variables_of
from prosgpv.record.made_up_rows import (
    builder_of,
    columns_at,
    difference,
    in_brief,
    variables_in,
)
from prosgpv.record.record import FitRecord
from prosgpv.record.terms import TIMES, SelectedTerm
from prosgpv.report.labels import Labels
from prosgpv.report.units import read_units, shared_variables


@dataclass(frozen=True)
class Row:
    """One row. `weights` holds the weight of each design column in its contrast."""

    term: str
    level: str
    weights: dict[int, float]
    holds_at: str = ""  # for a part of an interaction, the other variables' values
    # Only for a factor's level
    is_level: bool = False
    is_reference: bool = False
    has_estimate: bool = True
    column: int = -1  # its design column, selected or not
    # For a level, or a column of 0 and 1
    n: float = np.nan
    events: float = np.nan


class RowMaker:
    """Makes the rows of a model. `distributions` is called only if it is needed."""

    def __init__(
        self,
        record: FitRecord,
        distributions: Callable[[], Distributions],
        per: Any,
        labels: Labels,
    ):
        self.labels, self.is_rescaled = labels, isinstance(per, str)
        self.record, self.recipe, self.distributions = record, record.recipe, distributions
        self.curves = _curve_factors(self.recipe, distributions)
        self.units = read_units(record, distributions, per, self.curves)
        # A level whose interaction has no estimate is not one at which a main effect holds.
        self.crossed = [product for product in record.products if len(product) > 1]

    def groups(self) -> list[list[Row]]:
        """Return the rows of each term. The terms that make up one curve count as one."""
        found: dict[Any, dict[Any, Row]] = {}
        for term in self.record.reported_terms:
            if term.level_columns is not None:
                found[term.label] = dict(enumerate(self._level_rows(term)))
                continue
            for j, words in zip(term.columns.tolist(), term.parts, strict=True):
                for group, key, row in self._column_rows(term, j, words):
                    found.setdefault(group, {}).setdefault(key, row).weights.update(row.weights)
        return [list(rows.values()) for rows in found.values()]

    def notes(self) -> Iterator[str]:
        """Say where a row is not what it may seem."""
        shown = builder_of(self.recipe, map(self.record.product_of, self.record.reported))
        if shared := shared_variables(shown, self.curves):
            names = listing(list(map(self.labels.first, shared)))
            verb = "is" if len(shared) == 1 else "are each"
            more = ", and those are not rescaled to an IQR or SD" * self.is_rescaled
            yield f"{names} {verb} in several terms, so no one row is its whole effect{more}."
        cut, bases = [], []
        for term in self.record.reported_terms:
            labels = [label for label, _ in self.record.product_of(term.columns[0])]
            if splines := {label for label in labels if self.recipe.factors[label].width > 1}:
                cut += [term.name] if term.is_cut else []
                bases += [] if splines <= self.curves else [term.name]
        if cut:
            yield (f"Only some columns of {listing(cut)} were selected, which can distort a curve.")
        if bases:
            yield (
                f"{listing(bases)} could not be evaluated at its quartiles, so it is shown by its "
                "basis, whose coefficients mean nothing one at a time."
            )

    def _level_rows(self, term: SelectedTerm) -> Iterator[Row]:
        assert term.level_columns is not None and term.levels is not None
        reference = self.record.reference_levels(term)
        holds_at = ", ".join(self._conditions(self.record.product_of(term.columns[0])))
        for k in np.argsort(term.level_columns >= 0, kind="stable"):  # the reference comes first
            j = int(term.level_columns[k])
            yield Row(
                term.name,
                term.levels[k],
                {j: 1.0} if j in term.columns else {},
                holds_at,
                is_level=True,
                is_reference=k in reference,
                has_estimate=k not in term.no_estimate,
                column=j,
                n=np.nan if term.counts is None else round(term.counts[k], 6),
                events=np.nan if term.events is None else round(term.events[k], 6),
            )

    def _column_rows(
        self, term: SelectedTerm, j: int, words: str
    ) -> Iterator[tuple[Any, Any, Row]]:
        """Yield a column's part in each row that it adds to, with the keys of group and row."""
        product = self.record.product_of(j)
        curve = tuple(part for part in product if part[0] in self.curves)
        others = tuple(part for part in product if part[0] not in self.curves)
        units = {label: self.units[label] for label, _ in others if label in self.units}
        size = float(np.prod([unit.size for unit in units.values()]))
        per = [
            replace(unit, name=self._name(label, unit.name)).words(name_it=len(product) > 1)
            for label, unit in units.items()
        ]
        if not curve:
            at = ", ".join(self._conditions(product))
            row = Row(term.name, _joined(words, *per), {j: size}, at)
            if term.counts is not None and term.events is not None:  # a column of 0 and 1
                row = replace(row, n=round(term.counts[0], 6), events=round(term.events[0], 6))
            yield term.label, j, row
            return

        known, variables = self.distributions(), variables_in(self.recipe, curve)
        words = TIMES.join(w for w in words.split(TIMES) if not re.fullmatch(r"basis \d+", w))
        names = [self.labels.factor(self.recipe.factors[label].source) for label, _ in others]
        for variable in variables:  # more than one, as in te(x, z), are taken in turn
            held = {name: known[name].typical for name in variables if name != variable}
            low, high = known[variable].quartiles
            change = difference(builder_of(self.recipe, [curve]), variable, [high], low, held)
            which = "quartiles" if known[variable].has_iqr else "extremes"
            compared = f"{in_brief(high, high - low)} vs {in_brief(low, high - low)} ({which})"
            row = Row(
                TIMES.join([self._curve_name(variable, curve), *names]),
                _joined(words, compared, *per),
                {j: size * float(change[0, 0])},
                ", ".join(self._curve_conditions(variable, others)),
            )
            yield (variable, frozenset(names)), frozenset(words.split(TIMES)), row

    def _curve_name(self, variable: str, curve: Product) -> str:
        usual = f"{self.labels.first(variable)} (spline)"
        return self.labels.first(
            *(label for label, _ in curve), f"{variable} (spline)", default=usual
        )

    def _name(self, label: str, text: str) -> str:
        """Relabel a factor's own name, or that of a variable within it."""
        source = self.recipe.factors[label].source
        return self.labels.factor(source) if text == readable(source) else self.labels.first(text)

    # Where a row holds, if an interaction contains it

    def _conditions(self, product: Product) -> list[str]:
        """Return the values at which the columns that contain this one vanish."""
        own = {label for label, _ in product}
        containing = [p for p in self.crossed if own < {label for label, _ in p}]
        return self._zeros([part for p in containing for part in p if part[0] not in own])

    def _curve_conditions(self, variable: str, others: Product) -> list[str]:
        """Likewise for a curve. Other curves that it is crossed with are at their medians."""
        own, extra, medians = {label for label, _ in others}, [], {}
        for product in self.recipe.products:
            curve = tuple(part for part in product if part[0] in self.curves)
            labels = {label for label, _ in product} - self.curves
            if own <= labels and variable in (variables := variables_in(self.recipe, curve)):
                extra += [part for part in product if part[0] in labels - own]
                for name in variables:
                    if name != variable:
                        known = self.distributions()[name]
                        median = in_brief(known.typical, known.sd)
                        medians[name] = f"{self.labels.first(name)} = {median}"
        return [*medians.values(), *self._zeros(extra)]

    def _zeros(self, parts: list[FactorColumn]) -> list[str]:
        by_factor: dict[str, list[Any]] = {}
        for label, pick in parts:
            by_factor.setdefault(label, []).append(pick)
        return list(filter(None, (self._zero(label, picks) for label, picks in by_factor.items())))

    def _zero(self, label: str, picks: list[Any]) -> str:
        """Say where some columns of one factor are all zero."""
        factor = self.recipe.factors[label]
        name, variables = self.labels.factor(factor.source), variables_of(factor.source)
        if not all(isinstance(pick, int) for pick in picks):
            coding = np.array([[0, 1] if isinstance(pick, int) else pick for pick in picks])
            levels = factor.levels or [False, True]
            at_zero = np.flatnonzero(~coding.any(axis=0))
            zero = [self.labels.level(factor, levels[k], in_brief(levels[k])) for k in at_zero]
            if len(zero) > 3:
                return f"{name} = {zero[0]} or {len(zero) - 1} other levels"
            if zero:
                return f"{name} = {' or '.join(zero)}"
            # Contrasts such as Sum and Poly are zero on average. Indicators of every level are
            # crossed with another factor's contrasts, which then say where the row holds.
            return f"the mean over {name}" if np.allclose(coding.sum(axis=1), 0) else ""
        if len(variables) == 1 and (known := self.distributions().get(variables[0])):
            builder = builder_of(self.recipe, [((label, pick),) for pick in picks])
            for value in known.levels or [0, 1, known.quantile(0)]:
                with suppress(CodingError):  # as for log(0)
                    if not columns_at(builder, {variables[0]: [value]}).any():
                        return f"{self.labels.first(variables[0])} = {in_brief(value, known.sd)}"
        if factor.width == 1:
            return f"{name} = 0"
        is_centred = re.search("constraints *= *.center", label)
        shown = ", ".join(map(self.labels.first, variables))
        return f"the mean over {shown}" if is_centred else f"a basis of 0 for {name}"


def _curve_factors(recipe: ColumnBuilder, distributions: Callable[[], Distributions]) -> set[str]:
    """Return the labels of the splines, and of other numeric factors of only their variables.

    A spline is left out if it cannot be evaluated at its quartiles, as in results of an earlier
    release, or after loading without one of the formula's functions.
    """
    numeric = {label: f for label, f in recipe.factors.items() if f.levels is None}
    if all(factor.width == 1 for factor in numeric.values()):
        return set()
    known, usable = distributions(), {}
    for label, factor in numeric.items():
        names = variables_of(factor.source)
        if names and all(name in known and known[name].quantiles is not None for name in names):
            values = {name: [*known[name].quartiles, known[name].typical] for name in names}
            with suppress(CodingError):
                columns_at(builder_of(recipe, [((label, 0),)]), values)
                usable[label] = set(names)
    curved = {name for label in usable if numeric[label].width > 1 for name in usable[label]}
    return {label for label, names in usable.items() if names <= curved}


def _joined(*words: str) -> str:
    return ", ".join(filter(None, words))
