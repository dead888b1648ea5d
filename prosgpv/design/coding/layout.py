"""Which design columns each term gets, and their names.

A numeric factor gives its own columns. A categorical factor with k levels gives k - 1 contrasts,
or all k indicators if no earlier term spans what the contrasts leave out. An interaction gives
every product of one column from each of its factors. With `g` at levels a, b and c:

    x + g + x:g    x, g[T.b], g[T.c], x:g[T.b], x:g[T.c]
    x:g            x:g[a], x:g[b], x:g[c]

patsy's `pick_contrasts_for_term` makes that choice, so the columns and names are statsmodels'. We
do not use patsy's builder, which takes milliseconds a term: too slow for thousands of columns.
"""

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
from prosgpv.design.coding.column_builder import ColumnBuilder, FactorColumn, Product
from prosgpv.design.coding.factors import Factor
from prosgpv.design.formula.expression import Source, label_of
from prosgpv.design.formula.parse import Formula, Term
from prosgpv.design.tables.table import Table
from prosgpv.sample.matrix import DenseMatrix, Matrix
from prosgpv.sample.problem import TermHierarchy

# For each source that is not a plain numeric column: its factor, and the contrast given to C().
Learnt = Mapping[Source, tuple[Factor, Any]]
_NamedColumns = list[tuple[str, FactorColumn]]  # the columns of one factor, each with its name


@dataclass(frozen=True)
class Layout:
    """The design columns of a formula.

    Attributes
    ----------
    names, term_of
        Each column's name, and the position of its term in `formula.terms`.
    built
        The columns that must be computed, by position. Any other is a plain numeric column of the
        data, and is read in place.
    factors
        By label, the factors that are not plain numeric columns.
    cells
        For `select="joint"`, further columns, each with its term's position; see `with_cells`.
    booleans
        The boolean columns that are part of an interaction, where they count as categorical.
    """

    formula: Formula
    names: list[str]
    term_of: Array
    built: dict[int, Product]
    factors: dict[str, Factor]
    cells: list[tuple[int, Product]] = field(default_factory=list)
    booleans: set[Source] = field(default_factory=set)

    def _plain_name(self, column: int) -> str:
        return label_of(self.formula.terms[self.term_of[column]][0])

    def builder(self, columns: Sequence[int] | Array) -> ColumnBuilder:
        """Return the builder of some of the columns."""
        products = [self.built.get(j) or ((self._plain_name(j), 0),) for j in columns]
        return self._builder_of(products)

    def _builder_of(self, products: list[Product]) -> ColumnBuilder:
        labels = dict.fromkeys(label for product in products for label, _ in product)
        return ColumnBuilder({x: self.factors.get(x) or Factor(x) for x in labels}, products)

    def matrix(self, table: Table, rows: Array | None) -> Matrix:
        """Return the design matrix of the table's complete `rows`, with any `cells` at its end."""
        if not self.built and len(self.names) == len(self.formula.terms):
            whole = table.matrix(self.formula.variables)
        else:
            whole = self._mixed_matrix(table, rows)
        X = whole if rows is None else whole.take(rows)
        not_finite = np.flatnonzero(~np.isfinite(X.checksum))
        if len(not_finite):
            j = not_finite[0]
            # If a factor has an infinite value, building it raises an error that names the row.
            self.builder([j]).build(table, rows, 0.0)
            raise ValueError(f"{self.names[j]!r} has values too large to use; rescale it.")
        return X

    def _mixed_matrix(self, table: Table, rows: Array | None) -> DenseMatrix:
        """Put runs of built columns and of plain ones side by side, without copying either."""
        built = self.builder(list(self.built)).build(table, rows, 0.0)
        pieces, owners, done = [], [], 0
        for is_built, group in itertools.groupby(range(len(self.names)), self.built.__contains__):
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
            cells = self._builder_of([product for _, product in self.cells])
            pieces.append(cells.build(table, rows, 0.0))
        return DenseMatrix(pieces, owner=owners)

    def with_cells(self, nrows: int) -> "Layout":
        """Add an indicator for every level of each factor, and every cell of each interaction.

        The lasso of `select="joint"` runs on these in place of the contrasts, so that its answer
        does not depend on the reference level.
        """
        if not self.built:
            return self
        cells: list[tuple[int, Product]] = []
        for k, term in enumerate(self.formula.terms):
            per_factor: list[list[FactorColumn]] = []
            is_categorical = False
            for source in term:
                label = label_of(source)
                factor = self.factors.get(label) or Factor(source)
                if factor.levels or (len(term) > 1 and source in self.booleans):
                    indicators = np.eye(len(factor.levels or (False, True)))
                    per_factor.append([(label, indicator) for indicator in indicators])
                    is_categorical = True
                else:
                    per_factor.append([(label, j) for j in range(factor.width)])
            if is_categorical:
                limits.check_cells(len(self.built) + len(cells) + _count(per_factor), nrows)
                cells += [(k, product) for product in itertools.product(*per_factor)]
        return replace(self, cells=cells)

    def hierarchy(self, joint: bool) -> TermHierarchy:
        """Return which term each column belongs to, and which terms contain which."""
        position = {frozenset(term): k for k, term in enumerate(self.formula.terms)}
        contained = [
            (k, position[lower])
            for term, k in position.items()
            for lower in _lower_order_terms(term, position)
        ]
        if joint:
            contained += self._coding_dependencies()
        cells = np.array([k for k, _ in self.cells], dtype=np.intp)
        return TermHierarchy(self.term_of, np.array(contained, dtype=np.intp).reshape(-1, 2), cells)

    def _coding_dependencies(self) -> list[tuple[int, int]]:
        """Return the pairs (k, j) in which term k is incomplete without the earlier term j.

        In `a:b + a:c` with no term `a`, patsy gives the main effect of `a` to `a:b`, and leaves it
        out of `a:c`. That happens where two terms have the same numeric factors, and what they
        share is not a term itself.
        """
        terms = [frozenset(map(label_of, term)) for term in self.formula.terms]
        numeric = {
            k: frozenset(label for label, which in product if isinstance(which, int))
            for k, product in self.cells
        }
        present, found = set(terms), []
        for j, k in itertools.combinations(numeric, 2):
            shared = terms[j] & terms[k]
            if numeric[j] == numeric[k] and shared and shared not in present:
                found.append((k, j))
        return found


def _lower_order_terms(term: frozenset[Source], terms: Collection[frozenset[Source]]) -> list[Any]:
    """Return those of `terms` that a term contains, as `a:b` contains `a` and `b`."""
    if 2 ** len(term) > len(terms):  # go through the terms or the subsets, whichever are fewer
        return [other for other in terms if other < term]
    sizes = range(1, len(term))
    subsets = (frozenset(s) for size in sizes for s in itertools.combinations(term, size))
    return [subset for subset in subsets if subset in terms]


def lay_out(
    formula: Formula, learnt: Learnt, booleans: set[Source], nrows: int, on_dask: bool = False
) -> Layout:
    """Code each term, and refuse a design too large to build for `nrows` rows."""
    terms = formula.terms
    factors = {label_of(source): factor for source, (factor, _) in learnt.items()}
    if not learnt and not formula.has_interactions:  # only plain numeric columns
        names = list(map(formula.label, formula.sources)) if formula.written else formula.variables
        return Layout(formula, names, np.arange(len(terms)), {}, factors)

    def check_size(ncolumns: int) -> None:
        # On Dask the cross-products must fit too, and they count as four rows for each column.
        limits.check_cells(ncolumns, max(nrows, 4 * ncolumns) if on_dask else nrows)

    widths = {s: len(f.levels) if f.levels else f.width for s, (f, _) in learnt.items()}
    check_size(limits.built_columns(formula, widths))
    coder = _TermCoder(formula, learnt, booleans)
    names, term_of = [], []
    built: dict[int, Product] = {}
    for k, term in enumerate(terms):
        if len(term) == 1 and term[0] not in learnt:
            coder.add_plain(term)
            names.append(formula.label(term[0]))
            term_of.append(k)
            continue
        subterms = coder.add(term)
        # A boolean gives one column or two, so the size is known only once its term is coded.
        check_size(len(built) + sum(map(_count, subterms)))
        for subterm in subterms:
            for name, product in _named_products(subterm):
                built[len(names)] = product
                names.append(name)
                term_of.append(k)
    return Layout(
        formula, names, np.array(term_of, dtype=np.intp), built, factors, booleans=booleans
    )


def _count(per_factor: Sequence[Sequence[Any]]) -> int:
    """Count the products of one column from every factor."""
    return math.prod(map(len, per_factor))


def _named_products(per_factor: list[_NamedColumns]) -> Iterator[tuple[str, Product]]:
    """Yield each product of one column from every factor. patsy varies the first factor fastest."""
    for combination in itertools.product(*reversed(per_factor)):
        names, product = zip(*reversed(combination), strict=True)
        yield ":".join(names), product


class _TermCoder:
    """Codes the terms one after another, so that no column is redundant with an earlier term's.

    A boolean column in an interaction is coded as patsy's factor of False and True. Its one
    contrast keeps the column's own name, where patsy would add `[T.True]`.
    """

    def __init__(self, formula: Formula, learnt: Learnt, booleans: set[Source]):
        self.formula, self.learnt, self.booleans = formula, learnt, booleans
        self.numeric = {s for s in formula.sources if s not in learnt or not learnt[s][0].levels}
        self.numeric -= booleans
        # Terms can be redundant only if they have the same numeric factors. For each such set,
        # this is patsy's record of what the terms so far span.
        self.spanned: dict[frozenset[Source], set[Any]] = {}
        self.numeric_terms = {frozenset(t) for t in formula.terms if self.numeric.issuperset(t)}
        self.numeric_terms.add(frozenset())  # the intercept
        self.contrasts: dict[tuple[Source, bool], _NamedColumns] = {}  # a cache

    def add_plain(self, term: Term) -> None:
        """Add a main effect that is read in place. Only a boolean's affects later terms."""
        if term[0] in self.booleans:
            self._codings(term)

    def add(self, term: Term) -> list[list[_NamedColumns]]:
        """Add a term, and return its subterms, each as the columns of each of its factors.

        Most terms have one subterm. With no main effects, `a:b` has two: the contrasts of `b`, and
        those of `a` within each level of `b`.
        """
        subterms = []
        for coding in self._codings(term):
            sources = [s for s in term if s in self.numeric or s in coding]
            subterms.append([self._columns(s, coding.get(s)) for s in sources])
        return subterms

    def _codings(self, term: Term) -> list[dict[Source, bool]]:
        """Return, for each subterm, whether each categorical factor in it gets all its levels."""
        if self.numeric.issuperset(term):
            return [{}]
        numbers = frozenset(self.numeric.intersection(term))
        limits.check_crossed(self.formula.term_label(term), len(term) - len(numbers))
        if numbers not in self.spanned:
            self.spanned[numbers] = set()
            if numbers in self.numeric_terms:  # patsy codes the purely numeric term first
                pick_contrasts_for_term(patsy.Term(numbers), self.numeric, self.spanned[numbers])
        return pick_contrasts_for_term(patsy.Term(term), self.numeric, self.spanned[numbers])

    def _columns(self, source: Source, full_rank: bool | None) -> _NamedColumns:
        """Return the columns of one factor. `full_rank` is None for a numeric one."""
        name, label = self.formula.label(source), label_of(source)
        if full_rank is None:
            width = self.learnt[source][0].width if source in self.learnt else 1
            return [(name if width == 1 else f"{name}[{k}]", (label, k)) for k in range(width)]
        if source in self.booleans:
            both = [(f"{name}[{bool(k)}]", (label, np.eye(2)[k])) for k in (0, 1)]
            return both if full_rank else [(name, (label, 0))]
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
                (name + suffix, (label, values))
                for suffix, values in zip(coded.column_suffixes, coded.matrix.T, strict=True)
            ]
        return self.contrasts[source, full_rank]
