"""The selected model by terms: their names for a paper, their code, and their levels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array
from prosgpv.design.export import Writer, readable
from prosgpv.design.factors import Factor
from prosgpv.design.recipe import Part


@dataclass(frozen=True)
class Term:
    """A term with selected `columns`, and what sets each of those apart in `parts`.

    `label` is as in the formula, `name` is for a paper, and `code` is for plain patsy. A factor
    with a reference level has its `levels`, the design column of each (-1 for the reference), and
    their `counts`.
    """

    label: str
    name: str
    code: str
    columns: Array
    parts: list[str]
    levels: list[str] | None = None
    level_columns: Array | None = None
    counts: Array | None = None

    @property
    def pooled_with_reference(self) -> list[str]:
        """The reference level and any that were merged with it, the reference first."""
        if self.levels is None or self.level_columns is None:
            return []
        order = np.argsort(self.level_columns, kind="stable")
        return [self.levels[k] for k in order if self.level_columns[k] not in self.columns]


def make_term(
    label: str,
    factors: dict[str, Factor],
    columns: Array,
    products: Sequence[tuple[Part, ...]],
    names: list[str],
    writer: Writer,
) -> Term:
    """Describe a term from its factors, and from the products that its selected columns are."""
    name = " \u00d7 ".join(readable(factor.source) for factor in factors.values())
    code = ":".join(map(writer.factor, factors.values()))
    parts = [
        _part(product, factors, names[j]) for j, product in zip(columns, products, strict=True)
    ]
    levels = next(iter(factors.values())).levels if len(factors) == 1 else None
    if not levels or not names[columns[0]].startswith(f"{label}[T."):
        return Term(label, name, code, columns, parts)
    position = {name: j for j, name in enumerate(names) if name.startswith(label)}
    at = np.array([position.get(f"{label}[T.{level}]", -1) for level in levels])
    return Term(label, name, code, columns, parts, list(map(_level, levels)), at)


def _level(level: object) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _part(product: tuple[Part, ...], factors: dict[str, Factor], name: str) -> str:
    words = []
    for label, pick in product:
        factor = factors[label]
        if isinstance(pick, int):
            words += [f"basis {pick + 1}"] * (factor.width > 1)
        elif np.count_nonzero(pick) == 1 and pick.max() == 1:
            words.append(_level((factor.levels or [False, True])[pick.argmax()]))
        else:  # a contrast such as Sum or Poly, by its own name for the column
            suffix = re.match(r"\[?\.?([^\]:]*)", name.rpartition(label)[2])
            words.append(f"contrast {suffix[1] if suffix else ''}")
    return " \u00d7 ".join(words)
