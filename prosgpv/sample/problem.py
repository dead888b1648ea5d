"""What a design hands to the selection: the observations, and how their columns belong together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from prosgpv._errors import EstimationError
from prosgpv._types import Array, no_columns
from prosgpv.families.data import Outcome
from prosgpv.sample.matrix import Matrix
from prosgpv.sample.moments import Moments
from prosgpv.sample.partitions import Partitions


@dataclass(frozen=True)
class UnscaledRows:
    """Observations on the original scale."""

    X: Matrix
    outcome: Outcome

    def take(self, rows: Array) -> "UnscaledRows":
        """Return some of the observations."""
        return UnscaledRows(self.X.take(rows), self.outcome.take(rows))

    def joined(self) -> "UnscaledRows":
        """Join a subject's consecutive (start, stop] rows wherever nothing changes between them.

        The answer then does not depend on where the follow-up happens to have been cut.
        """
        outcome = self.outcome
        if outcome.start is None or outcome.subject is None or outcome.share is None:
            return self
        copy = np.zeros(len(outcome.y)) if outcome.copy is None else outcome.copy
        order = np.lexsort((outcome.start, outcome.subject, copy))
        before, after = order[:-1], order[1:]
        # A row continues the one before if there is no gap, no event and no change of any value.
        continues = outcome.start[after] == outcome.y[before]
        continues &= np.asarray(outcome.status)[before] == 0
        for name in ("subject", "copy", "weights", "offset", "groups", "strata"):
            if (values := getattr(outcome, name)) is not None:
                continues &= np.atleast_2d((values[before] == values[after]).T).all(axis=0)
        for _, values in self.X.blocks():
            if not continues.any():
                break
            same = values[before[continues]] == values[after[continues]]
            continues[continues] = same.all(axis=1)
        if not continues.any():
            return self
        # Each run becomes its last row, with the start of its first and the share of all of them.
        first = np.flatnonzero(np.r_[True, ~continues])
        last = order[np.r_[first[1:], len(order)] - 1]
        share = np.add.reduceat(outcome.share[order], first)
        joined = outcome.take(last).changed(start=outcome.start[order[first]], share=share)
        return UnscaledRows(self.X.take(last), joined)


@dataclass(frozen=True)
class TermHierarchy:
    """The term of each column, and for each interaction the terms that it contains.

    For `select="joint"`, the matrix has more columns after the design's: an indicator for every
    level of a factor and every cell of an interaction. `cells` holds the term of each.
    """

    term_of: Array
    contained: Array  # rows of (interaction, lower-order term)
    cells: Array = field(default_factory=no_columns)

    @property
    def is_flat(self) -> bool:
        """Whether every term is one column, and contains no other."""
        return not len(self.contained) and len(np.unique(self.term_of)) == len(self.term_of)

    def closure(self, terms: Array) -> Array:
        """Return some terms together with all that they contain, as a:b contains a and b."""
        while len(self.contained):
            more = np.union1d(terms, self.contained[np.isin(self.contained[:, 0], terms), 1])
            if len(more) == len(np.unique(terms)):
                return more
            terms = more
        return np.unique(terms)

    def columns(self, terms: Any) -> Array:
        """Return the design columns of some terms."""
        is_in = np.zeros(self.term_of.max(initial=0) + 1, dtype=bool)
        is_in[terms] = True
        return np.flatnonzero(is_in[self.term_of])

    def complete(self, support: Array) -> Array:
        """Return every column of the terms that `support` touches or contains."""
        return self.columns(self.closure(self.term_of[support]))


@dataclass(frozen=True)
class Treatment:
    """The design columns of the option `treatment`. Every other column is a control."""

    columns: Array  # those of every term that contains it, as d and d:x contain d
    main: Array  # those of them that use no other variable
    modifiers: Array  # those of the terms that it is crossed with, which are kept: x in d:x


@dataclass(frozen=True)
class SelectionInput:
    """All that the selection needs to know of a design."""

    data: UnscaledRows | Moments | Partitions
    keep: Array  # the columns that are forced into every model
    hierarchy: TermHierarchy | None  # given if whole terms are selected
    treatment: Treatment | None = None

    def completed(self, support: Array) -> Array:
        """Add the kept columns to a support and, if whole terms are selected, the rest of each."""
        columns = np.union1d(support, self.keep).astype(np.intp)
        return columns if self.hierarchy is None else self.hierarchy.complete(columns)

    @property
    def is_imputed(self) -> bool:
        """Whether the rows are those of several imputed copies."""
        return isinstance(self.data, UnscaledRows) and self.data.outcome.copy is not None

    @property
    def withheld(self) -> Array:
        """The columns that the selection may not use: `hierarchy.cells`, and any treatment's."""
        found = no_columns() if self.treatment is None else self.treatment.columns
        if (terms := self.hierarchy) is None:
            return found
        return np.r_[found, len(terms.term_of) + np.arange(len(terms.cells))]


def require_rows(nobs: int) -> None:
    """Raise if there are too few rows for an intercept, a slope and a standard error."""
    if nobs < 3:
        raise EstimationError(f"Too few rows: {nobs} can be used, and a fit needs at least 3.")
