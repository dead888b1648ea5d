"""From terms to named design columns, coded by patsy's rules."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term

from prosgpv._messages import listing
from prosgpv._types import Array
from prosgpv.design.coding import limits
from prosgpv.design.coding.column_builder import ColumnBuilder, Subsample
from prosgpv.design.coding.factors import Factor
from prosgpv.design.formula.expression import Source, label_of
from prosgpv.design.formula.parse import Formula, Term
from prosgpv.design.tables.table import Table
from prosgpv.sample.matrix import DenseMatrix, Matrix
from prosgpv.sample.problem import TermHierarchy

Learnt = Mapping[Source, tuple[Factor, Any]]  # each factor that is not plain, and its contrast
Choices = list[list[tuple[str, Subsample]]]  # for each factor of a product, its named columns


@dataclass(frozen=True)
class Layout:
    """The design columns.

    Those in `built` are products of factors. Any other is the plain numeric column of the data
    that its term names, and costs no work of its own.
    """

    formula: Formula
    names: list[str]
    term_of: Array
    built: dict[int, tuple[Subsample, ...]]
    factors: dict[str, Factor]
    cells: list[tuple[int, tuple[Subsample, ...]]] = field(
        default_factory=list
    )  # term, and product
    booleans: set[Source] = field(default_factory=set)  # those that stand in an interaction

    def _plain_name(self, column: int) -> str:
        return label_of(self.formula.terms[self.term_of[column]][0])

    def recipe(self, which: Sequence[int] | Array) -> ColumnBuilder:
        """Return the recipe for some of the columns."""
        products = [self.built.get(j) or ((self._plain_name(j), 0),) for j in which]
        return self._recipe(products)

    def _recipe(self, products: list[tuple[Subsample, ...]]) -> ColumnBuilder:
        labels = dict.fromkeys(label for parts in products for label, _ in parts)
        return ColumnBuilder({x: self.factors.get(x) or Factor(x) for x in labels}, products)

    def matrix(self, table: Table, rows: Array | None) -> Matrix:
        """Return the design matrix of the table's complete `rows`."""
        if not self.built and len(self.names) == len(self.formula.terms):
            whole = table.matrix(self.formula.variables)
        else:
            built = self.recipe(list(self.built)).build(table, rows, 0.0)
            pieces, owners, done = [], [], 0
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
                    owners.append(plain.owner)
            if self.cells:
                pieces.append(
                    self._recipe([parts for _, parts in self.cells]).build(table, rows, 0.0)
                )
            whole = DenseMatrix(pieces, owner=owners)
        X = whole if rows is None else whole.take(rows)
        for j in np.flatnonzero(~np.isfinite(X.checksum))[:1]:
            self.recipe([j]).build(table, rows, 0.0)  # names the factor and the row
            raise ValueError(f"{self.names[j]!r} has values too large to use; rescale it.")
        return X

    def with_cells(self, booleans: set[Source], nrows: int) -> "Layout":
        """Add an indicator for every level of each factor, and every cell of each interaction."""
        cells: list[tuple[int, tuple[Subsample, ...]]] = []
        for k, term in enumerate(self.formula.terms if self.built else ()):
            known = [self.factors.get(label_of(source)) or Factor(source) for source in term]
            crossed = booleans if len(term) > 1 else ()
            sizes = [len(f.levels or ()) or 2 * (f.source in crossed) for f in known]
            if any(sizes):
                picks = [
                    np.eye(s) if s else range(f.width) for f, s in zip(known, sizes, strict=True)
                ]
                parts = [
                    [(label_of(s), one) for one in pick]
                    for s, pick in zip(term, picks, strict=True)
                ]
                limits.check_cells(len(self.built) + len(cells) + _combinations(parts), nrows)
                cells += [(k, product) for product in itertools.product(*parts)]
        return replace(self, cells=cells)

    def hierarchy(self, joint: bool) -> TermHierarchy:
        """Return which term each column belongs to, and which terms contain which."""
        position = {frozenset(term): k for k, term in enumerate(self.formula.terms)}
        contained = [
            (k, position[lower])
            for term, k in position.items()
            for lower in _within(term, position)
        ]
        contained += self._borrowing(position) if joint else []
        cells = np.array([k for k, _ in self.cells], dtype=np.intp)
        return TermHierarchy(self.term_of, np.array(contained, dtype=np.intp).reshape(-1, 2), cells)

    def _borrowing(self, position: Mapping[frozenset[Source], int]) -> list[tuple[int, int]]:
        """Find the terms whose coding leans on an earlier one, as `a:c` on `a:b` with no `a`."""
        coded, found = {k for k, _ in self.cells}, []
        labels = {
            k: frozenset(label for label, p in parts if not isinstance(p, int))
            for k, parts in self.cells
        }
        terms = [(frozenset(map(label_of, term)), k) for term, k in position.items() if k in coded]
        present = {frozenset(map(label_of, term)) for term in position}
        for (first, j), (second, k) in itertools.combinations(terms, 2):
            shared = first & second
            if first - labels[j] == second - labels[k] and shared and shared not in present:
                found.append((k, j))
        return found


def _within(term: frozenset[Source], terms: Collection[frozenset[Source]]) -> list[Any]:
    """Return the terms that a term contains, from its subsets or from the terms, if fewer."""
    if 2 ** len(term) > len(terms):
        return [other for other in terms if other < term]
    sizes = range(1, len(term))
    subsets = (frozenset(s) for size in sizes for s in itertools.combinations(term, size))
    return [subset for subset in subsets if subset in terms]


def lay_out(
    formula: Formula, learnt: Learnt, booleans: set[Source], nrows: int, tall: bool = False
) -> Layout:
    """Name the design columns, and refuse a design too large to build for `nrows` rows.

    A `tall` one is reduced to its cross-products, which have a row for each column.
    """
    terms = formula.terms
    factors = {label_of(source): factor for source, (factor, _) in learnt.items()}
    if not learnt and len(terms[-1]) == 1:
        names = list(map(formula.label, formula.sources)) if formula.written else formula.variables
        return Layout(formula, names, np.arange(len(terms)), {}, factors)

    def check_size(count: int) -> None:
        limits.check_cells(count, max(nrows, 4 * count * tall))

    widths = {s: len(f.levels) if f.levels else f.width for s, (f, _) in learnt.items()}
    check_size(limits.built_columns(formula, widths))
    coder = _Coder(formula, learnt, booleans)
    names, term_of = [], []
    built: dict[int, tuple[Subsample, ...]] = {}
    for k, term in enumerate(terms):
        if len(term) == 1 and term[0] not in learnt:
            coder.note(term)
            names.append(formula.label(term[0]))
            term_of.append(k)
            continue
        # A boolean gives one column or two, which is known only once its term is coded.
        blocks = coder.blocks(term)
        check_size(len(built) + sum(map(_combinations, blocks)))
        for name, parts in itertools.chain.from_iterable(map(_columns, blocks)):
            built[len(names)] = parts
            names.append(name)
            term_of.append(k)
    return Layout(
        formula, names, np.array(term_of, dtype=np.intp), built, factors, booleans=booleans
    )


def _combinations(choices: Sequence[Sequence[Any]]) -> int:
    return math.prod(map(len, choices))


def _columns(choices: Choices) -> Iterator[tuple[str, tuple[Subsample, ...]]]:
    """Name each product of one column from every factor. patsy varies the first factor fastest."""
    for combination in itertools.product(*reversed(choices)):
        names, parts = zip(*reversed(combination), strict=True)
        yield ":".join(names), parts


class _Coder:
    """Gives each term the columns that patsy would, so that none repeats an earlier term.

    A boolean column is coded as patsy's factor of False and True, but keeps its own name.
    """

    def __init__(self, formula: Formula, learnt: Learnt, booleans: set[Source]):
        self.formula, self.learnt, self.booleans = formula, learnt, booleans
        self.numeric = {s for s in formula.sources if s not in learnt or not learnt[s][0].levels}
        self.numeric -= booleans
        # For each set of numeric factors, the combinations of labels that are spanned so far.
        self.spanned: dict[frozenset[Source], set[Any]] = {}
        self.numeric_terms = {frozenset(t) for t in formula.terms if self.numeric.issuperset(t)}
        self.numeric_terms.add(frozenset())
        self.contrasts: dict[tuple[Source, bool], list[tuple[str, Subsample]]] = {}

    def note(self, term: Term) -> None:
        """Note that a plain column is in the design."""
        if term[0] in self.booleans:
            self._codings(term)

    def blocks(self, term: Term) -> list[Choices]:
        """Return the sets of factors' columns whose products make up a term."""
        return [
            [self._choices(s, coding.get(s)) for s in term if s in self.numeric or s in coding]
            for coding in self._codings(term)
        ]

    def _codings(self, term: Term) -> list[dict[Source, bool]]:
        if self.numeric.issuperset(term):
            return [{}]
        numbers = frozenset(self.numeric.intersection(term))
        limits.check_crossed(self.formula.term_label(term), len(term) - len(numbers))
        if numbers not in self.spanned:
            self.spanned[numbers] = set()
            if numbers in self.numeric_terms:
                pick_contrasts_for_term(patsy.Term(numbers), self.numeric, self.spanned[numbers])
        return pick_contrasts_for_term(patsy.Term(term), self.numeric, self.spanned[numbers])

    def _choices(self, source: Source, full_rank: bool | None) -> list[tuple[str, Subsample]]:
        name, key = self.formula.label(source), label_of(source)
        if full_rank is None:
            width = self.learnt[source][0].width if source in self.learnt else 1
            return [(name if width == 1 else f"{name}[{k}]", (key, k)) for k in range(width)]
        if source in self.booleans:
            both = [(f"{name}[{bool(k)}]", (key, np.eye(2)[k])) for k in (0, 1)]
            return both if full_rank else [(name, (key, 0))]
        if (source, full_rank) not in self.contrasts:
            factor, contrast = self.learnt[source]
            levels = factor.levels or []
            limits.check_polynomial(name, contrast, len(levels))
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
