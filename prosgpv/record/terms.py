"""The selected terms, with what tables and formulas need: their names, code and levels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.design.coding.export import Writer, readable
from prosgpv.design.coding.factors import Factor
from prosgpv.variance.hotelling import RobustTest

# A design column is a product with a part from each factor of its term. A part is the factor's
# label and a "pick": the position of a numeric factor's column, or else a value for each level.
Product = tuple[tuple[str, int | Array], ...]
REFERENCE = -1  # in place of a design column, which the reference level lacks
TIMES = " \u00d7 "  # between the factors of an interaction, in a paper's table


@dataclass(frozen=True)
class SelectedTerm:
    """A term of the formula, of which at least one column was selected."""

    label: str  # as in the formula
    name: str  # as in a paper's table
    code: str  # as plain patsy reads it
    columns: Array  # the selected ones
    parts: list[str]  # what tells each of them from the others, such as a level or "basis 2"

    # Only for a factor that has a reference level. A 0/1 column has `counts` and `events` at 1.
    levels: list[str] | None = None
    level_columns: Array | None = None  # each level's design column, or REFERENCE
    counts: Array | None = None  # each level's number of observations
    events: Array | None = None  # and of events: NaN if the family has none
    no_estimate: Array = field(default_factory=no_columns)  # positions of aliased or empty levels

    # How many of the term's columns can be estimated. None in files of formats 1 and 2.
    width: int | None = None
    # Whether patsy would code it otherwise in a formula of the selected terms alone, as it does an
    # interaction that has lost a main effect.
    recoded: bool = False
    robust_test: RobustTest | None = None  # None where the usual Wald test will do
    odds_vary: bool = False  # whether an ordinal model's odds ratio clearly differs by threshold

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


@dataclass(frozen=True)
class Aliases:
    """The columns of selected terms that have no estimate, as that of an empty cell has none.

    In the data, each column of `products` over its `sd` is a constant plus its row of `slopes`
    times the selected columns. A contrast can be estimated only if it keeps to those relations.
    """

    products: list[Product]
    sd: Array
    slopes: Array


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
    name = TIMES.join(readable(factor.source) for factor in factors.values())
    code = ":".join(map(writer.factor, factors.values()))
    # A column is a level's effect only if every column of that factor marks one level.
    picks = [part for product in products.values() for part in product]
    contrasted = {x for x, pick in picks if not (isinstance(pick, int) or _marks_a_level(pick))}
    parts = [_part(products[j], factors, contrasted, names[j]) for j in columns]
    levels = next(iter(factors.values())).levels if len(factors) == 1 else None
    if not levels or contrasted or not names[columns[0]].startswith(f"{label}[T."):
        return SelectedTerm(label, name, code, columns, parts)
    # What remains is a factor with treatment contrasts, so find each level's column.
    position = {name: j for j, name in enumerate(names) if name.startswith(label)}
    at = np.array([position.get(f"{label}[T.{level}]", REFERENCE) for level in levels])
    for j, ((_, pick),) in products.items():  # patsy spells some levels otherwise, such as dates
        at[np.argmax(pick)] = j
    return SelectedTerm(label, name, code, columns, parts, list(map(in_full, levels)), at)


def _marks_a_level(pick: Array) -> bool:
    return np.count_nonzero(pick) == 1 and pick.max() == 1


def in_full(level: object) -> str:
    """Write a level, with 2 for 2.0."""
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _part(product: Product, factors: dict[str, Factor], contrasted: set[str], name: str) -> str:
    """Say which level, basis function or contrast of each factor the column `name` stands for."""
    words = []
    for label, pick in product:
        factor = factors[label]
        if isinstance(pick, int):
            if factor.width > 1:  # a spline, say; a single number needs no word
                words.append(f"basis {pick + 1}")
        elif label not in contrasted:
            words.append(in_full((factor.levels or [False, True])[pick.argmax()]))
        else:  # a contrast such as Sum or Poly, by its own name for the column
            suffix = re.match(r"\[?\.?([^\]:]*)", name.rpartition(label)[2])
            words.append(f"contrast {suffix[1] if suffix else ''}")
    return TIMES.join(words)
