"""Summing the predictions of each subgroup's rows, with some variables set to chosen values."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from prosgpv._types import Array
from prosgpv.design.tables import category_order
from prosgpv.design.tables.columns import Coded, plain_label
from prosgpv.record.made_up_rows import builder_of, columns_at, variables_in
from prosgpv.results.average.quantities import Mean
from prosgpv.results.average.rows import Rows, Sums
from prosgpv.results.effects import Effects, some_values

COUNTS = "rows"  # the key, among the subgroups' sums, of how many rows were used and left out
_MOST_SUBGROUPS = 100  # of one variable


class Scenarios:
    """The subgroups of the argument `by`, and the design columns that change between scenarios.

    A variable in `by` either divides the rows, and is in `grouping`, or is `set` to chosen values.
    The changed columns are built from those values, and from other variables `as_they_are`.
    """

    def __init__(self, effects: Effects, by: Any):
        self.effects = effects
        self.by = [] if by is None else list(by) if pd.api.types.is_list_like(by) else [by]
        if not all(isinstance(name, str) for name in self.by):
            raise TypeError("by takes the name of a column, or a list of names.")
        self.by = list(dict.fromkeys(self.by))
        self.set = dict(self._chosen_values(by))
        self.grouping = [name for name in self.by if name not in self.set]

        recipe, changing = effects.record.recipe, {effects.variable, *self.set}
        self.changed = [
            k for k, own in enumerate(effects.products) if changing & set(variables_in(recipe, own))
        ]
        self.builder = builder_of(recipe, (effects.products[k] for k in self.changed))
        self.as_they_are = [name for name in self.builder.variables if name not in changing]

    def _chosen_values(self, by: Any) -> Iterator[tuple[str, list[Any]]]:
        """Yield the values of each `by` variable that has some given, or is a selected number."""
        effects = self.effects
        for name in self.by:
            is_other = name in self.effects.record.recipe.variables and name != effects.variable
            if isinstance(by, Mapping):
                if not is_other:
                    raise ValueError(
                        f"by gives values of {name!r}, which is not another selected variable. To "
                        f"divide the rows by it, write by={name!r}."
                    )
                yield name, some_values(by[name], "by")
            elif is_other and effects.levels(name) is None:
                yield name, effects.subgroups(name)

    def sums(self, values: list[Any], quantity: Mean, rows: Rows) -> Sums:
        """Return each subgroup's weight and, with a row for each value, its weighted sums."""
        known = ~np.isnan(rows.X.sum(axis=1) + rows.offset + rows.weights) & (rows.strata >= 0)
        for name in self.grouping:
            known &= rows.variables[name].notna().to_numpy()
        used = known & (rows.weights > 0)
        found: Sums = {COUNTS: np.array([used.sum(), np.sum(~known)])}
        for labels, own in self._divided(rows if used.all() else rows.take(np.flatnonzero(used))):
            for numbers in product(*self.set.values()):
                held = dict(zip(self.set, numbers, strict=True))
                by_value = [
                    self._at(quantity, own, held | {self.effects.variable: v}) for v in values
                ]
                key = tuple((labels | held)[name] for name in self.by)
                found[key] = own.weights.sum(), *map(np.array, zip(*by_value, strict=True))
        return found

    def _divided(self, rows: Rows) -> Iterator[tuple[dict[str, Any], Rows]]:
        """Yield the rows of each subgroup, with its labels."""
        if not (self.grouping and len(rows.X)):
            yield from [({}, rows)] if len(rows.X) else []
            return
        coded = {name: Coded.of(rows.variables[name]) for name in self.grouping}
        for name, own in coded.items():
            if len(own.distinct) > _MOST_SUBGROUPS:
                raise ValueError(
                    f"by has {name!r}, whose {len(own.distinct):,} values are too many for "
                    "subgroups. Cut it into bands, as with pd.qcut, and pass that table as data=."
                )
        codes = pd.DataFrame({name: own.codes for name, own in coded.items()})
        for at in codes.groupby(self.grouping).indices.values():
            labels = {name: _label(own.labels[own.codes[at[0]]]) for name, own in coded.items()}
            yield labels, rows.take(at)

    def _at(self, quantity: Mean, rows: Rows, values: dict[str, Any]) -> tuple[Array, ...]:
        """Set some variables in every row. Sum the predictions, their gradients and the columns."""
        size, width = len(rows.X) if self.as_they_are else 1, rows.X.shape[1]
        given = {name: pd.Series([value]).repeat(size) for name, value in values.items()}
        X = np.zeros((len(rows.X), len(self.effects.products)), order="F")
        X[:, :width] = rows.X
        X[:, self.changed] = columns_at(self.builder, rows.variables | given)
        basis = quantity.model.basis(X[:, :width])
        eta = basis @ quantity.model.fit.params + rows.offset
        total, by_eta, by_baseline = quantity.weighted_sums(eta, rows.strata, rows.weights)
        return total, by_eta @ basis, by_baseline, rows.weights @ X

    def in_order(self, sums: list[Sums]) -> list[tuple[Any, ...]]:
        """Return the subgroups, in the order of each variable's levels."""
        keys = [key for key in sums[0] if key != COUNTS]
        if any(own.keys() != sums[0].keys() for own in sums):
            raise ValueError(
                "A subgroup of by= has no rows in some imputed copy. Merge rare levels."
            )
        orders = []
        for k, name in enumerate(self.by):
            found = list(dict.fromkeys(key[k] for key in keys))
            order = self.set.get(name) or self.effects.levels(name) or []
            orders.append(
                order if set(found) <= set(order) else category_order.sorted_labels(found)
            )
        return sorted(keys, key=lambda key: [o.index(v) for o, v in zip(orders, key, strict=True)])


def _label(value: Any) -> Any:
    """Return a subgroup's label. A column of whole numbers may be held as floats: 1, not 1.0."""
    value = plain_label(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value
