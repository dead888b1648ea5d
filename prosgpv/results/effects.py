"""The effect of a variable: the contrast between two rows of the design that differ only in it.

This one contrast gives a spline's curve, an effect per chosen unit, one level against another, and
an effect within subgroups, as R's `rms::contrast` does. With x1 and x0 the two rows, the effect is
`(x1 - x0)' b`, or its exponential if the family has ratios.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._errors import CodingError
from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.coding.export import readable
from prosgpv.design.coding.factors import Factor
from prosgpv.design.distributions import Distribution, Distributions
from prosgpv.design.formula.expression import variables_of
from prosgpv.design.tables.columns import plain_label
from prosgpv.inference.contrasts import contrasts
from prosgpv.record.made_up_rows import (
    builder_of,
    difference,
    in_brief,
    require_offered,
    variables_in,
)
from prosgpv.record.record import FitRecord
from prosgpv.record.terms import Aliases, SelectedTerm
from prosgpv.report.notes import notes_on_estimates

_NUMBERS = ["estimate", "lower", "upper", "pvalue"]
_POINTS_OF_A_CURVE = 200


class Effects:
    """The effects of one variable in a fitted model."""

    def __init__(self, record: FitRecord, distributions: Distributions, variable: Any):
        self.record, self.distributions, self.variable = record, distributions, variable
        recipe = record.recipe
        require_offered(record, variable, "variable")
        if variable in record.sides.invariant:
            raise ValueError(
                f"The effect of {variable!r} cannot be told from the absorbed effects, since it "
                "does not vary apart from them. An interaction with it can: take the other "
                f"variable's effect, with by={variable!r}."
            )
        if variable not in recipe.variables:
            raise _not_a_selected_variable(record, variable)
        if self.is_in(record.sides.strata) and self.levels(variable) is not None:
            raise ValueError(
                f"{variable!r} is in strata(), and a Cox model makes no comparison between strata. "
                f"For another variable's effect within them, pass by={variable!r}."
            )
        # Of the selected columns and then the aliased ones, those that use the variable.
        self.products = record.products
        self.using = [
            k for k, each in enumerate(self.products) if variable in variables_in(recipe, each)
        ]
        self.builder = builder_of(recipe, (self.products[k] for k in self.using))

    def is_in(self, factors: list[Factor]) -> bool:
        """Tell whether some factors, such as the offsets, use the variable."""
        return any(self.variable in variables_of(factor.source) for factor in factors)

    def table(self, values: Any, reference: Any, by: Any, at: Any, alpha: float) -> pd.DataFrame:
        """Return the answer of `ProSGPVResults.effect`."""
        ratio = self.record.fitted_family.ratio
        subgroups, held = self._other_variables(by, at)
        remarks = list(self.notes(subgroups, held, at))
        values, reference = self.compared(values, reference, remarks)

        labels, weights = [], []
        for subgroup in itertools.product(*subgroups.values()):
            others = held | dict(zip(subgroups, subgroup, strict=True))
            weights.append(self._weights(values, reference, others))
            labels += [(value, reference, *subgroup) for value in values]
        of_slopes = np.vstack(weights)[:, : len(self.record.final.columns)]
        found = contrasts(self.record.final, of_slopes, alpha, as_ratios=bool(ratio))
        found.values[self.not_estimable(np.vstack(weights), remarks)] = np.nan
        remarks += self.extrapolations({self.variable: [*values, reference]} | subgroups, held)

        table = effect_table(labels, list(subgroups), found.values)
        note = self.note(found.slopes, remarks)
        table.attrs = {"estimate": ratio or "difference", "at": held, "note": note}
        return table

    def compared(self, values: Any, reference: Any, remarks: list[str]) -> tuple[list[Any], Any]:
        """Return the values and the reference, given or by default. It may add to `remarks`."""
        if values is None and reference is None and (ends := self._past_the_quartiles()):
            reference, values = ends
            remarks.append(
                f"The model makes no difference between the quartiles of {self.variable!r}, so "
                "values further apart are compared."
            )
        reference = self._reference() if reference is None else _one_value(reference, "reference")
        values = self._values(reference) if values is None else some_values(values, "values")
        return values, reference

    def not_estimable(self, weights: Array, remarks: list[str]) -> Array:
        """Mark the contrasts, of all the `products`, that have no estimate; add to `remarks`."""
        if (aliases := self.record.aliases) is None:
            remarks.append(self.record.aliasing_note())
            return np.zeros(len(weights), dtype=bool)
        lacking = _breaks_a_relation(aliases, *np.hsplit(weights, [len(self.record.final.columns)]))
        if lacking.any():
            remarks.append(
                "An estimate of NaN is a comparison that the data cannot make, as when a cell of "
                "an interaction is empty, or factors are nested."
            )
        return lacking

    def note(self, slopes: Array, remarks: list[str]) -> str:
        """Return the footnote of effects that each combine so many `slopes`."""
        record, caveat = self.record, self.record.caveat_of(slopes)
        used = [k for k in self.using if k < len(record.final.columns)]
        if not np.isin(record.final.columns[used], record.reported).all():
            caveat = (
                f"{self.variable!r} is a control, and its own confounders were not sought, so this "
                "describes the model and is not an effect. For that, name it in treatment=."
            )
        return " ".join(filter(None, [caveat, *notes_on_estimates(record), *remarks]))

    def to_plot(self, reference: Any, by: Any, at: Any) -> tuple[pd.DataFrame, bool]:
        """Return the effect at all of a factor's levels, or along a curve; and if it is a curve."""
        if (levels := self.levels(self.variable)) is not None:
            return self.table(levels, reference, by, at, 0.05), False
        known = self._distribution(self.variable, "Use effect() with values and reference")
        reference = known.typical if reference is None else _one_value(reference, "reference")
        ends = [known.quantile(0.01), known.quantile(0.99)]
        if ends[0] == ends[1]:
            ends = [known.quantile(0), known.quantile(1)]
        self.table(ends, reference, by, at, 0.05)  # to refuse a reference that is no number
        grid = np.linspace(min(ends[0], reference), max(ends[1], reference), _POINTS_OF_A_CURVE)
        return self.table(np.union1d(grid, [reference]), reference, by, at, 0.05), True

    def _weights(self, values: list[Any], reference: Any, others: Mapping[str, Any]) -> Array:
        """Return the weight of every column in each value's contrast."""
        weights = np.zeros((len(values), len(self.products)))
        given = {name: [value] for name, value in others.items()}
        with self.building(given | {self.variable: [*values, reference]}):
            weights[:, self.using] = difference(
                self.builder, self.variable, values, reference, others
            )
        return weights

    @contextmanager
    def building(self, chosen: Mapping[str, list[Any]]) -> Iterator[None]:
        """Check the values that were `chosen` for some variables, and word any error in coding."""
        for name, some in chosen.items():
            known = self.distributions.get(name)
            if known and known.sd is not None and (text := [v for v in some if isinstance(v, str)]):
                raise ValueError(f"{name!r} holds numbers, so give it a number, not {text[0]!r}.")
        try:
            yield
        except CodingError as error:
            reason = str(error).removesuffix(" Recode or drop those rows.")
            raise ValueError(f"Cannot work out the effect of {self.variable!r}. {reason}") from None

    def _main_effect(self) -> SelectedTerm | None:
        """Return the variable's own term, if it is a selected factor with a reference level."""
        factor = self.builder.factor_of(self.variable)
        for term in self.record.terms:
            label = self.record.product_of(term.columns[0])[0][0]
            if term.level_columns is not None and self.record.recipe.factors[label] is factor:
                return term
        return None

    # The defaults

    def levels(self, name: str) -> list[Any] | None:
        """Return a selected variable's levels, or None for a number of many values."""
        if factor := self.record.recipe.factor_of(name):
            return factor.levels
        return self.distributions[name].levels if name in self.distributions else None

    def _distribution(self, name: str, remedy: str) -> Distribution:
        if name not in self.distributions:
            raise ValueError(
                f"These results hold no typical values of {name!r}: it is a date or free text, or "
                f"they were saved by an earlier release. {remedy}."
            )
        return self.distributions[name]

    def _reference(self) -> Any:
        if (levels := self.levels(self.variable)) is None:
            return self._distribution(self.variable, "Give values and reference").quartiles[0]
        if (term := self._main_effect()) and term.unselected_levels:
            return levels[term.unselected_levels[0]]
        return levels[0]

    def _values(self, reference: Any) -> list[Any]:
        if (levels := self.levels(self.variable)) is None:
            return [self._distribution(self.variable, "Give values and reference").quartiles[1]]
        return [level for level in levels if level != plain_label(reference)]

    def _past_the_quartiles(self) -> tuple[float, float] | None:
        """Return two values that the model tells apart, if it does not tell the quartiles apart.

        That is so for `I(age >= 65)` if both lie under the cut point.
        """
        known = self.distributions.get(self.variable)
        if known is None or self.levels(self.variable) is not None:
            return None
        if any(len(variables_of(f.source)) > 1 for f in self._own_factors().values()):
            return None  # the cut point may depend on other variables
        parts = (part for product in self.builder.products for part in product)
        own = builder_of(self.builder, [(p,) for p in parts if p[0] in self._own_factors()])
        wider = [(known.quantile(tail), known.quantile(1 - tail)) for tail in (0.01, 0)]
        for low, high in (known.quartiles, *wider):
            if difference(own, self.variable, [high], low, {}).any():
                return None if (low, high) == known.quartiles else (low, high)
        return None

    def _own_factors(self) -> dict[str, Factor]:
        """Return the selected factors that read the variable, by label."""
        factors = self.builder.factors.items()
        return {label: f for label, f in factors if self.variable in variables_of(f.source)}

    def _require_levels(self, name: str, values: list[Any]) -> None:
        """Raise if a selected variable has labels, and a value is not one of them."""
        known, levels = self.distributions.get(name), self.levels(name)
        if levels is None or (known is not None and known.sd is not None):
            return
        if self.builder.factor_of(name):
            return  # building the effect's columns checks it
        # Levels that are dates are kept as text, with their time of day.
        times = [level.removesuffix(" 00:00:00") for level in levels if isinstance(level, str)]
        if unknown := [value for value in values if plain_label(value) not in (*levels, *times)]:
            raise ValueError(
                f"at has {name} = {unknown[0]!r}, which is not among its levels: {listing(levels)}."
            )

    def subgroups(self, name: str) -> list[Any]:
        """Return a factor's levels, or a number's three quartiles."""
        if name not in self.record.recipe.variables:
            raise ValueError(
                f"by has {name!r}, which is in no selected term, so the model gives "
                f"{self.variable!r} one effect for all its values. To estimate one for each, put "
                "their interaction in the formula, and in keep=."
            )
        if (levels := self.levels(name)) is not None:
            return levels
        known = self._distribution(name, f"Give them, as in at={{{name!r}: [...]}}")
        return list(dict.fromkeys(map(known.quantile, (0.25, 0.5, 0.75))))

    def _other_variables(self, by: Any, at: Any) -> tuple[dict[str, list[Any]], dict[str, Any]]:
        """Return the values of each `by` variable, and the one value of each other that matters."""
        if not isinstance(at, Mapping | pd.Series | None):
            raise TypeError(f"at must be a dict, as in at={{'age': 60}}, not {at!r}.")
        given = {} if at is None else dict(at)
        if isinstance(by, Mapping):
            given |= by
        names = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [by]
        for option, name in [*(("by", name) for name in names), *(("at", name) for name in given)]:
            require_offered(self.record, name, option)
            if name == self.variable:
                raise ValueError(
                    f"{option} has {name!r}, whose effect this is. Choose its values with values= "
                    "and reference=."
                )
        for name, values in given.items():
            self._require_levels(name, some_values(values, "at"))
        subgroups = {
            name: some_values(given[name], "at") if name in given else self.subgroups(name)
            for name in names
        }
        held = {}
        for name in self.builder.variables:
            if name != self.variable and name not in subgroups:
                if name in given:
                    held[name] = _one_value(given[name], f"at[{name!r}]", f" Or add by={name!r}.")
                else:
                    remedy = f"Give one, as in at={{{name!r}: ...}}"
                    held[name] = self._distribution(name, remedy).typical
        return subgroups, held

    def notes(self, by: Iterable[str], held: Mapping[str, Any], at: Any) -> Iterator[str]:
        """Say at which values the effect holds, and what it leaves out."""
        places = []
        for name, value in held.items():
            if at is not None and name in at:
                places.append(f"{name} = {value}")
            elif (known := self.distributions[name]).levels is None:
                places.append(f"{name} = {in_brief(value, known.sd)} (its median)")
            else:
                places.append(f"{name} = {in_brief(value)} (its commonest level)")
        if places:
            yield f"The effect holds at {', '.join(places)}."
        if apart := [name for name in by if name not in self.builder.variables]:
            yield (
                f"The selected model has no interaction of {self.variable!r} with "
                f"{listing(apart)}, so it assumes one effect for all their values."
            )
        if self.is_in(self.record.sides.factors):
            yield f"The part that {self.variable!r} plays in the offset or strata is left out."

    def extrapolations(self, used: Mapping[str, Any], held: Mapping[str, Any]) -> Iterator[str]:
        """Name the variables that are given values outside those of the data."""
        for name, values in ({name: [value] for name, value in held.items()} | dict(used)).items():
            if (known := self.distributions.get(name)) and known.quantiles is not None:
                low, high = known.quantile(0), known.quantile(1)
                if any(isinstance(v, Real) and not low <= float(v) <= high for v in values):
                    ends = f"{in_brief(low, known.sd)} to {in_brief(high, known.sd)}"
                    yield f"This extrapolates: in the data, {name} runs from {ends}."


def effect_table(labels: list[tuple[Any, ...]], by: list[str], numbers: Array) -> pd.DataFrame:
    """Return the table of effects. Each of `labels` is a value, its reference and its subgroup."""
    names = [f"by {name}" if name in ("value", "reference", *_NUMBERS) else name for name in by]
    table = pd.DataFrame(labels, columns=["value", "reference", *names])
    table[_NUMBERS] = numbers
    return table


def _breaks_a_relation(aliases: Aliases, of_slopes: Array, of_aliases: Array) -> Array:
    """Mark the contrasts that are not estimable (Searle 1971), given their columns' weights."""
    own, implied = of_aliases / aliases.sd, of_slopes @ aliases.slopes.T
    size = 1 + np.abs(own) + np.abs(of_slopes) @ np.abs(aliases.slopes.T)
    return (np.abs(own - implied) > 1e-5 * size).any(axis=1)


def _not_a_selected_variable(record: FitRecord, name: str) -> ValueError:
    factors = record.recipe.factors
    made_from = {label: variables_of(factor.source) for label, factor in factors.items()}
    made_from |= {readable(factor.source): made_from[label] for label, factor in factors.items()}
    for column, product in zip(record.selected, record.recipe.products, strict=True):
        made_from[column] = tuple(variables_in(record.recipe, product))
    if name in made_from:
        return ValueError(
            f"{name!r} is a term, and an effect is that of a column of the data, through all its "
            f"terms. Give {' or '.join(map(repr, made_from[name]))}."
        )
    return ValueError(
        f"{name!r} was not selected, so the model gives it no effect. To estimate one, fit again "
        "with its term in treatment= or keep=."
    )


def some_values(given: Any, option: str) -> list[Any]:
    """Return an argument's one or more values as a list."""
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values or any(pd.api.types.is_list_like(v) or pd.isna(v) for v in values):
        raise ValueError(f"{option} must hold one or more values, none missing, not {given!r}.")
    return values


def _one_value(given: Any, option: str, advice: str = "") -> Any:
    value, *others = some_values(given, option)
    if others:
        raise ValueError(f"{option} has {len(others) + 1} values. Give one.{advice}")
    return value
