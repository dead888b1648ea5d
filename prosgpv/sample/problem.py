"""What a design hands to the selection: the observations, and how their columns belong together."""

from dataclasses import dataclass

import numpy as np

from prosgpv._types import Array
from prosgpv.families.base import Outcome
from prosgpv.sample.matrix import Matrix
from prosgpv.sample.moments import Moments


@dataclass(frozen=True)
class Rows:
    """Observations on the original scale."""

    X: Matrix
    outcome: Outcome

    def take(self, rows: Array) -> "Rows":
        """Return some of the observations."""
        return Rows(self.X.take(rows), self.outcome.take(rows))


@dataclass(frozen=True)
class Hierarchy:
    """The term of each column, and for each interaction the terms that it contains."""

    term_of: Array
    contained: Array  # rows of (interaction, lower-order term)

    def complete(self, support: Array) -> Array:
        """Return every column of the terms that `support` touches or contains."""
        terms = self.term_of[support]
        lower = self.contained[np.isin(self.contained[:, 0], terms), 1]
        return np.flatnonzero(np.isin(self.term_of, np.union1d(terms, lower)))


@dataclass(frozen=True)
class Problem:
    """What selection needs to know: the data, the kept columns and, to select terms, those."""

    data: Rows | Moments
    keep: Array
    hierarchy: Hierarchy | None


def require_rows(nobs: int) -> None:
    """Raise if there are too few rows for an intercept, a slope and a standard error."""
    if nobs < 3:
        raise ValueError(f"Too few rows: {nobs} can be used, and a fit needs at least 3.")
