"""Levels that occur in some imputed copies and not in others.

Rubin's rules need every coefficient from every copy. To leave out only such a level's column
would merge it with the reference level, and so make the answer depend on which level that is.
Its rows are left out instead, from every copy. The same holds for a cell of an interaction.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.coding.factors import Factor
from prosgpv.design.coding.layout import Learnt
from prosgpv.design.formula.expression import Source
from prosgpv.design.imputation import imputed_tables
from prosgpv.design.spec import ModelSpec
from prosgpv.design.tables.table import StackedTable

# The rows go because of their imputed values, which does little harm only while they are few.
_MOST_DROPPED = 0.1


@dataclass(frozen=True)
class DroppedRows:
    """The `levels` that some copy lacks, and how many `rows` of the `total` have them in any."""

    levels: list[str]
    rows: int
    total: int

    @property
    def cause(self) -> str:
        """Why the rows go."""
        return (
            f"some imputed copies have no row with {listing(self.levels, 5)}, which therefore has "
            "no pooled estimate"
        )


def learn_shared_levels(
    spec: ModelSpec, table: StackedTable, copy_rows: Array | None
) -> tuple[ModelSpec, Learnt, Array | None, DroppedRows]:
    """Learn the factors, after dropping the rows with a level that some copy lacks.

    `copy_rows` are the rows to use of each copy. Return the spec without any factor that had to be
    left out, the factors, the rows that remain, and what was dropped.
    """
    used = np.arange(len(table.copies[0])) if copy_rows is None else copy_rows
    dropped = DroppedRows([], 0, len(used))
    while True:  # without some rows, another level may be lacking
        rows = table.in_every_copy(copy_rows)
        learnt = {
            source: imputed_tables.learn(source, table, rows)
            for source in spec.sources_to_learn(table)
        }
        by_copy = _LevelsByCopy(spec, {s: factor for s, (factor, _) in learnt.items()}, table, rows)
        if unusable := by_copy.unusable():
            spec = spec.without(unusable)
            continue
        marked, levels = by_copy.rare()
        if not len(marked):
            return spec, learnt, copy_rows, dropped
        copy_rows = used = np.delete(used, marked)
        dropped = DroppedRows(dropped.levels + levels, dropped.rows + len(marked), dropped.total)
        if dropped.rows > _MOST_DROPPED * dropped.total:
            raise ValueError(
                f"Cannot pool: {dropped.cause}. The {dropped.rows:,} of {dropped.total:,} rows "
                "with such a level are too many to drop. Merge rare levels, and spell each level "
                "the same way in every copy."
            )


class _LevelsByCopy:
    """Each observation's level of each categorical factor, in every copy."""

    def __init__(
        self,
        spec: ModelSpec,
        factors: Mapping[Source, Factor],
        table: StackedTable,
        rows: Array | None,
    ):
        self.formula = spec.formula
        self.levels = {source: f.levels for source, f in factors.items() if f.levels}
        codes = {source: factors[source].values(table, rows) for source in self.levels}
        for source in spec.crossed_booleans(table):
            self.levels[source] = [False, True]
            codes[source] = Factor(source).values(table, rows)[:, 0].astype(np.intp)
        # A row for each copy, and a column for each observation.
        self.codes = {source: c.reshape(len(table.copies), -1) for source, c in codes.items()}
        # The factors that have a single level in at least one copy.
        self.constant = {s for s, c in self.codes.items() if (np.ptp(c, axis=1) == 0).any()}

    def unusable(self) -> dict[Source, str]:
        """Return the factors in interactions that vary, but not within every copy.

        Outside interactions, each of their columns is constant there, and is left out later.
        """
        crossed = [source for term in self.formula.terms if len(term) > 1 for source in term]
        found = [s for s in crossed if s in self.constant and np.ptp(self.codes[s])]
        return dict.fromkeys(found, "constant in an imputed copy")

    def rare(self) -> tuple[Array, list[str]]:
        """Find the levels and cells that some copy lacks.

        Return the observations that fall in one of them in any copy, and their names.
        """
        marked: set[int] = set()
        names = []
        varying = self.codes.keys() - self.constant
        # Each term's categorical factors, whose combinations of levels are its cells.
        crossings = (tuple(s for s in term if s in varying) for term in self.formula.terms)
        for sources in filter(None, dict.fromkeys(crossings)):
            codes = np.stack([self.codes[s] for s in sources], axis=-1)  # copy, row, factor
            if (codes == codes[0]).all():  # nothing was imputed
                continue
            cells, cell_of = np.unique(codes.reshape(-1, len(sources)), axis=0, return_inverse=True)
            cell_of = cell_of.reshape(codes.shape[:2])
            counts = np.array([np.bincount(copy, minlength=len(cells)) for copy in cell_of])
            for cell in np.flatnonzero(counts.min(axis=0) == 0):
                having = set(np.flatnonzero((cell_of == cell).any(axis=0)).tolist())
                # A cell is not named if a rare level has already accounted for its rows.
                if len(sources) == 1 or not having <= marked:
                    names.append(self._name(sources, cells[cell]))
                marked |= having
        return np.array(sorted(marked), dtype=np.intp), names

    def _name(self, sources: tuple[Source, ...], cell: Array) -> str:
        pairs = zip(sources, cell, strict=True)
        return " with ".join(f"{self.formula.label(s)} = {self.levels[s][k]}" for s, k in pairs)
