"""From terms to named design columns, coded by patsy's rules."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.expression import Source, label_of
from prosgpv.design.factors import Factor
from prosgpv.design.formula import Formula, Term
from prosgpv.design.recipe import Part, Recipe
from prosgpv.design.table import Table
from prosgpv.sample.matrix import DenseMatrix, Matrix
from prosgpv.sample.problem import Hierarchy

MOST_CELLS = 500_000_000

Learnt = Mapping[Source, tuple[Factor, Any]]  # each factor that is not plain, and its contrast


@dataclass(frozen=True)
class Layout:
    """The design columns.

    Those in `built` are products of factors. Any other is the plain numeric column of the data
    that its term names, and costs no work of its own.
    """

    formula: Formula
    names: list[str]
    term_of: Array
    built: dict[int, tuple[Part, ...]]
    factors: dict[str, Factor]

    def _plain_name(self, column: int) -> str:
        return label_of(self.formula.terms[self.term_of[column]][0])

    def recipe(self, which: Sequence[int] | Array) -> Recipe:
        """Return the recipe for some of the columns."""
        products = [self.built.get(j) or ((self._plain_name(j), 0),) for j in which]
        labels = dict.fromkeys(label for parts in products for label, _ in parts)
        return Recipe({x: self.factors.get(x) or Factor(x) for x in labels}, products)

    def matrix(self, table: Table, rows: Array | None) -> Matrix:
        """Return the design matrix of the table's complete `rows`."""
        if not self.built and len(self.names) == len(self.formula.terms):
            whole = table.matrix(self.formula.variables)
        else:
            built = self.recipe(list(self.built)).build(table, rows, 0.0)
            pieces, done = [], 0
            for is_built, group in itertools.groupby(
                range(len(self.names)), self.built.__contains__
            ):
                run = list(group)
                if is_built:
                    pieces.append(built[:, done : done + len(run)])
                    done += len(run)
                else:
                    plain = table.matrix([self._plain_name(j) for j in run])
                    assert isinstance(plain, DenseMatrix)
                    pieces.extend(plain.pieces)
            whole = DenseMatrix(pieces, owner=table.frame.copy(deep=False))
        return whole if rows is None else whole.take(rows)

    def hierarchy(self) -> Hierarchy:
        """Return which term each column belongs to, and which terms contain which."""
        position = {frozenset(term): k for k, term in enumerate(self.formula.terms)}
        contained = [
            (k, position[frozenset(subset)])
            for term, k in position.items()
            for size in range(1, len(term))
            for subset in itertools.combinations(term, size)
            if frozenset(subset) in position
        ]
        return Hierarchy(self.term_of, np.array(contained, dtype=np.intp).reshape(-1, 2))


def lay_out(formula: Formula, learnt: Learnt, nrows: int) -> Layout:
    """Name the design columns, and refuse a design too large to build for `nrows` rows."""
    terms = formula.terms
    factors = {label_of(source): factor for source, (factor, _) in learnt.items()}
    if not learnt and len(terms[-1]) == 1:
        names = list(map(formula.label, formula.sources)) if formula.written else formula.variables
        return Layout(formula, names, np.arange(len(terms)), {}, factors)

    _check_size(terms, learnt, nrows)
    coder = _Coder(formula, learnt)
    names, term_of, built = [], [], {}
    for k, term in enumerate(terms):
        if len(term) == 1 and term[0] not in learnt:
            names.append(formula.label(term[0]))
            term_of.append(k)
            continue
        for name, parts in coder.columns(term):
            built[len(names)] = parts
            names.append(name)
            term_of.append(k)
    return Layout(formula, names, np.array(term_of, dtype=np.intp), built, factors)


def _check_size(terms: list[Term], learnt: Learnt, nrows: int) -> None:
    width = {s: len(f.levels) if f.levels else f.width for s, (f, _) in learnt.items()}
    count = sum(
        math.prod(width.get(source, 1) for source in term)
        for term in terms
        if len(term) > 1 or term[0] in width
    )
    if count * nrows > MOST_CELLS:
        raise ValueError(
            f"The design is too large: about {count:,} columns of factors, transforms and "
            f"interactions on {nrows:,} rows need {count * nrows * 8e-9:,.1f} GB, and the limit is "
            f"{MOST_CELLS:,} cells ({MOST_CELLS * 8e-9:.0f} GB). Cross fewer columns, or "
            "merge levels."
        )


class _Coder:
    """Gives each term the columns that patsy would, so that none repeats an earlier term."""

    def __init__(self, formula: Formula, learnt: Learnt):
        self.formula, self.learnt = formula, learnt
        self.numeric = {s for s in formula.sources if s not in learnt or not learnt[s][0].levels}
        # For each set of numeric factors, the combinations of labels that are spanned so far.
        self.spanned: dict[frozenset[Source], set[Any]] = {}
        self.numeric_terms = {frozenset(t) for t in formula.terms if self.numeric.issuperset(t)}
        self.numeric_terms.add(frozenset())
        self.contrasts: dict[tuple[Source, bool], list[tuple[str, Part]]] = {}

    def columns(self, term: Term) -> Iterator[tuple[str, tuple[Part, ...]]]:
        for coding in self._codings(term):
            present = [source for source in term if source in self.numeric or source in coding]
            choices = [self._choices(source, coding.get(source)) for source in present]
            # patsy varies the first factor fastest.
            for combination in itertools.product(*reversed(choices)):
                names, parts = zip(*reversed(combination), strict=True)
                yield ":".join(names), parts

    def _codings(self, term: Term) -> list[dict[Source, bool]]:
        if self.numeric.issuperset(term):
            return [{}]
        numbers = frozenset(self.numeric.intersection(term))
        if numbers not in self.spanned:
            self.spanned[numbers] = set()
            if numbers in self.numeric_terms:
                pick_contrasts_for_term(patsy.Term(numbers), self.numeric, self.spanned[numbers])
        return pick_contrasts_for_term(patsy.Term(term), self.numeric, self.spanned[numbers])

    def _choices(self, source: Source, full_rank: bool | None) -> list[tuple[str, Part]]:
        name, key = self.formula.label(source), label_of(source)
        if full_rank is None:
            width = self.learnt[source][0].width if source in self.learnt else 1
            return [(name if width == 1 else f"{name}[{k}]", (key, k)) for k in range(width)]
        if (source, full_rank) not in self.contrasts:
            factor, contrast = self.learnt[source]
            levels = factor.levels or []
            try:
                coded = code_contrast_matrix(full_rank, levels, contrast, default=patsy.Treatment)
                if len(coded.matrix) != len(levels):
                    raise ValueError("it needs a row for each level")
            except (patsy.PatsyError, ValueError, AttributeError) as error:
                raise ValueError(
                    f"Cannot use the contrast of {name!r} ({error}). The levels in the rows used "
                    f"are {listing(levels)}."
                ) from None
            self.contrasts[source, full_rank] = [
                (name + suffix, (key, values))
                for suffix, values in zip(coded.column_suffixes, coded.matrix.T, strict=True)
            ]
        return self.contrasts[source, full_rank]
