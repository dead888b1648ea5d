"""The groups of a random term, and sums within them."""

import numpy as np

from prosgpv._types import Array
from prosgpv.families.data import Outcome


class Groups:
    """Some rows' groups. `codes` numbers them from 0, and `first` holds a row of each."""

    def __init__(self, labels: Array):
        from scipy import sparse

        _, self.first, self.codes = np.unique(labels, return_index=True, return_inverse=True)
        self.count, rows = len(self.first), np.arange(len(labels))
        self._members = sparse.csr_array((np.ones(len(rows)), (self.codes, rows)))

    @classmethod
    def of(cls, outcome: Outcome, term: int = 0) -> "Groups":
        """Return those of a random term. Each imputed copy has groups of its own."""
        if (key := f"groups {term}") not in outcome.cache:
            labels = np.asarray(outcome.random_groups)[:, term].astype(np.int64)
            if outcome.copy is not None:
                labels = labels + outcome.copy * (labels.max() + 1)
            outcome.cache[key] = cls(labels)
        return outcome.cache[key]

    def sums(self, values: Array) -> Array:
        """Add up a vector, or the rows of a matrix, within each group."""
        return self._members @ values

    def are_constant(self, values: Array) -> Array:
        """Tell whether a vector, or each column of a matrix, has one value in every group."""
        gaps = np.abs(values - values[self.first][self.codes]).max(axis=0)
        return gaps <= 1e-10 * np.ptp(values, axis=0)
