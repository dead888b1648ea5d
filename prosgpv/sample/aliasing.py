"""Finding columns that say nothing new."""

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.sample.matrix import Matrix

# A column is aliased when the columns before it leave less than this share of its length.
TOLERANCE = 1e-7


def is_constant(mean: Array, sd: Array) -> Array:
    """Tell which columns vary by no more than rounding."""
    return sd <= 4 * np.finfo(float).eps * np.abs(mean)


def dependent(centred: Array) -> Array:
    """Return the positions of the columns that are combinations of earlier ones."""
    if centred.shape[1] < 2:
        return no_columns()
    upper = centred[: centred.shape[1]]
    if np.tril(centred, -1).any():
        upper = np.asarray(np.linalg.qr(centred, mode="r"))
    lengths = np.linalg.norm(upper, axis=0)
    if len(upper) == len(lengths) and (np.abs(np.diag(upper)) > TOLERANCE * lengths).all():
        return no_columns()
    # After one dependent column the later diagonal entries mislead, so go column by column.
    basis, rank, found = np.empty((len(upper), len(upper))), 0, []
    for j, column in enumerate(upper.T):
        for _ in range(2):
            column = column - (basis[:rank] @ column) @ basis[:rank]
        left = np.linalg.norm(column)
        if left > TOLERANCE * lengths[j] and rank < len(upper):
            basis[rank], rank = column / left, rank + 1
        else:
            found.append(j)
    return np.array(found, dtype=np.intp)


def duplicates(X: Matrix, mean: Array, sd: Array, order: Array, signature: Array) -> Array:
    """Return the columns that are perfectly correlated with one earlier in `order`.

    `signature` is the size of each standardized column's product with one unit vector, so only
    columns with nearly the same signature need to be compared.
    """
    length = np.sqrt(X.shape[0])
    rank = np.argsort(signature[order])
    close = np.diff(signature[order][rank]) < 1e-3 * TOLERANCE * length
    edges = np.flatnonzero(np.diff(np.r_[False, close, False])).reshape(-1, 2)
    found = []
    for start, stop in edges:
        group = order[np.sort(rank[start : stop + 1])]
        while len(group) > 1:
            first = (X.columns(group[:1]) - mean[group[0]]) / sd[group[0]]
            same = []
            for which, values in X.blocks(group):
                Z = (values - mean[which]) / sd[which]
                gap = np.linalg.norm(Z * np.sign(first.T @ Z) - first, axis=0)
                same.extend(which[gap < TOLERANCE * length])
            found.extend(same[1:])
            group = group[1:][~np.isin(group[1:], same)]
    return np.array(sorted(found), dtype=np.intp)
