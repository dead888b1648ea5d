"""Finding aliased columns: those that are linear combinations of others.

As in R's `lm`, the later column is the aliased one, and the tolerance is 1e-7.
"""

import numpy as np

from prosgpv._types import Array, no_columns
from prosgpv.sample.matrix import Matrix, probe

# A column is aliased if its residual on the earlier ones is under this share of its length.
TOLERANCE = 1e-7


def is_constant(mean: Array, sd: Array) -> Array:
    """Tell which columns vary by no more than rounding."""
    return sd <= 4 * np.finfo(float).eps * np.abs(mean)


def dependent(centred: Array) -> Array:
    """Return the positions of the columns that are combinations of earlier ones."""
    if centred.shape[1] < 2:
        return no_columns()
    # Work on R of the QR decomposition, whose diagonal holds the lengths of those residuals. The
    # input may be triangular already.
    upper = centred[: centred.shape[1]]
    if np.tril(centred, -1).any():
        upper = np.asarray(np.linalg.qr(centred, mode="r"))
    lengths = np.linalg.norm(upper, axis=0)
    if len(upper) == len(lengths) and (np.abs(np.diag(upper)) > TOLERANCE * lengths).all():
        return no_columns()
    # After one dependent column the later diagonal entries mislead, so use Gram-Schmidt.
    basis, rank, found = np.empty((len(upper), len(upper))), 0, []
    for j, column in enumerate(upper.T):
        for _ in range(2):  # the second projection removes the rounding error of the first
            column = column - (basis[:rank] @ column) @ basis[:rank]
        residual_length = np.linalg.norm(column)
        if residual_length > TOLERANCE * lengths[j] and rank < len(upper):
            basis[rank] = column / residual_length
            rank += 1
        else:
            found.append(j)
    return np.array(found, dtype=np.intp)


def signature_vector(length: int) -> Array:
    """Return a fixed, irregular vector with mean 0 and length 1, for `duplicates`."""
    centred = probe(length) - probe(length).mean()
    return centred / np.linalg.norm(centred)


def duplicates(X: Matrix, mean: Array, sd: Array, order: Array, signature: Array) -> Array:
    """Return the columns that are perfectly correlated with one earlier in `order`.

    This serves where there are too many columns for `dependent`. `signature` is the absolute value
    of each standardized column's product with `signature_vector`. Duplicates share it, so only
    columns with nearly the same signature need to be compared.
    """
    length = np.sqrt(X.shape[0])
    rank = np.argsort(signature[order])
    close = np.diff(signature[order][rank]) < 1e-3 * TOLERANCE * length
    runs = np.flatnonzero(np.diff(np.r_[False, close, False])).reshape(-1, 2)
    found = []
    for start, stop in runs:
        group = order[np.sort(rank[start : stop + 1])]
        while len(group) > 1:  # take out the first column and its duplicates, of either sign
            first = (X.columns(group[:1]) - mean[group[0]]) / sd[group[0]]
            same = []
            for which, values in X.blocks(group):
                Z = (values - mean[which]) / sd[which]
                gap = np.linalg.norm(Z * np.sign(first.T @ Z) - first, axis=0)
                same.extend(which[gap < TOLERANCE * length])
            found.extend(same[1:])
            group = group[1:][~np.isin(group[1:], same)]
    return np.array(sorted(found), dtype=np.intp)
