"""The selected model by terms: their names for a paper, their code, and their levels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.design.coding.column_builder import Subsample
from prosgpv.design.coding.export import Writer, readable
from prosgpv.design.coding.factors import Factor
from prosgpv.selection.robust_test import RobustTest

Product = tuple[Subsample, ...]


@dataclass(frozen=True)
class SelectedTerm:
    """A term with selected `columns`, and what sets each of those apart in `parts`.

    `label` is as in the formula, `name` is for a paper, and `code` is for plain patsy. A factor
    with a reference level has its `levels`, the design column of each (-1 for the reference), their
    `counts`, and the positions of the levels that have `no_estimate` because they are aliased.

    The whole term has `width` columns that can be estimated. It is `recoded` if a formula of the
    selected terms alone would give it other columns, for want of a term below it. Its
    `robust_test` is None where the usual test holds. Files of formats 1 and 2 have no `width`.
    """

    label: str
    name: str
    code: str
    columns: Array
    parts: list[str]
    levels: list[str] | None = None
    level_columns: Array | None = None
    counts: Array | None = None
    no_estimate: Array = field(default_factory=no_columns)
    width: int | None = None
    recoded: bool = False
    robust_test: RobustTest | None = None

    @property
    def unselected_levels(self) -> list[int]:
        """The positions of the levels whose coefficient is held at 0, the reference first."""
        if self.level_columns is None:
            return []
        order = np.argsort(self.level_columns, kind="stable").tolist()
        unselected = (k for k in order if self.level_columns[k] not in self.columns)
        return [k for k in unselected if k not in self.no_estimate]

    @property
    def is_cut(self) -> bool:
        """Whether only some of its columns were selected."""
        return len(self.unselected_levels) > 1 or len(self.columns) < (self.width or 0)


def make_term(
    label: str,
    factors: dict[str, Factor],
    columns: Array,
    products: Mapping[int, Product],
    names: list[str],
    writer: Writer,
) -> SelectedTerm:
    """Describe a term from its factors and its selected `columns`.

    `products` tells what each of the term's design columns is made of.
    """
    name = " \u00d7 ".join(readable(factor.source) for factor in factors.values())
    code = ":".join(map(writer.factor, factors.values()))
    # A column is a level's effect only if every column of that factor marks one level.
    picks = [part for product in products.values() for part in product]
    contrasted = {x for x, pick in picks if not (isinstance(pick, int) or _marks_a_level(pick))}
    parts = [_part(products[j], factors, contrasted, names[j]) for j in columns]
    levels = next(iter(factors.values())).levels if len(factors) == 1 else None
    if not levels or contrasted or not names[columns[0]].startswith(f"{label}[T."):
        return SelectedTerm(label, name, code, columns, parts)
    position = {name: j for j, name in enumerate(names) if name.startswith(label)}
    at = np.array([position.get(f"{label}[T.{level}]", -1) for level in levels])
    for j, ((_, pick),) in products.items():  # patsy spells some levels otherwise, such as dates
        at[np.argmax(pick)] = j
    return SelectedTerm(label, name, code, columns, parts, list(map(_level, levels)), at)


def _marks_a_level(pick: Array) -> bool:
    return np.count_nonzero(pick) == 1 and pick.max() == 1


def _level(level: object) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _part(product: Product, factors: dict[str, Factor], contrasted: set[str], name: str) -> str:
    words = []
    for label, pick in product:
        factor = factors[label]
        if isinstance(pick, int):
            words += [f"basis {pick + 1}"] * (factor.width > 1)
        elif label not in contrasted:
            words.append(_level((factor.levels or [False, True])[pick.argmax()]))
        else:  # a contrast such as Sum or Poly, by its own name for the column
            suffix = re.match(r"\[?\.?([^\]:]*)", name.rpartition(label)[2])
            words.append(f"contrast {suffix[1] if suffix else ''}")
    return " \u00d7 ".join(words)
