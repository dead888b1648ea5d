"""Concordance: the share of comparable pairs that a score puts in the right order.

A pair is a case and a control that is at risk at the case's time. It is concordant if the case has
the higher score, and a tie counts half. The AUC is the special case with one time, and Harrell's C
the general one. A pair's weight is the product of its rows' weights.

coxdev computes the share, but not each row's part in it, which its standard error needs. That is
the infinitesimal jackknife, as in R's `survival::concordance`.
"""

import numpy as np

from prosgpv._types import Array


def concordance(
    score: Array, weights: Array, case_time: Array, first: Array, end: Array
) -> tuple[float, Array]:
    """Return the concordance and each row's influence on it; NaN if no pair is comparable.

    Times are whole numbers from 0. A row is a case at `case_time`, unless that is negative. It is
    a control at the times from `first` to `end - 1`.
    """
    rank, cases = tied_ranks(score), np.flatnonzero(case_time >= 0)
    controls = np.flatnonzero(first < end)
    time = case_time[cases]
    pairs, lead = np.zeros((2, len(score)))  # `lead` is concordant less discordant pairs

    # A control joins the risk set at `first`, and leaves it at `end`.
    changes = np.r_[first[controls], end[controls]]
    twice, sign = np.tile(controls, 2), np.repeat([1, -1], len(controls))
    found = _earlier(changes, rank[twice], sign * weights[twice], time + 1, rank[cases])
    pairs[cases], lead[cases] = found
    # Likewise a control meets the cases before `end`, but not those before `first`.
    met, ahead = _earlier(time, rank[cases], weights[cases], changes, rank[twice])
    pairs -= np.bincount(twice, sign * met, len(score))
    lead += np.bincount(twice, sign * ahead, len(score))

    total = weights @ pairs / 2  # each pair was counted from both its rows
    if not total > 0:
        return np.nan, np.zeros(len(score))
    somers_d = weights @ lead / 2 / total  # rounded below, so that all ties give exactly 0.5
    return round(float(1 + somers_d) / 2, 13), weights * (lead - somers_d * pairs) / (2 * total)


def tied_ranks(score: Array) -> Array:
    """Give the distinct scores their ranks. Those that differ only by rounding are tied."""
    distinct, position = np.unique(score, return_inverse=True)
    size = np.maximum(np.abs(distinct[1:]), np.median(np.abs(distinct)))
    return np.r_[0, np.cumsum(np.diff(distinct) > 1e-13 * size)][position]


def _earlier(
    times: Array, ranks: Array, weights: Array, before: Array, against: Array
) -> tuple[Array, Array]:
    """Sum, for each query, the weights of the points whose time is less than its `before`.

    Return that sum, and the part with a lower rank than the query's `against` less the part with a
    higher one. The times before a number split into one block for each 1 among its binary digits,
    as in a Fenwick tree. One sort serves all the blocks of a size, so the cost is n log(n)**2.
    """
    total, lead = np.zeros((2, len(before)))
    count = max(ranks.max(initial=0), against.max(initial=0)) + 1
    for digit in range(int(before.max(initial=0)).bit_length()):
        points = np.flatnonzero((times >> digit) % 2 == 0)
        queries = np.flatnonzero((before >> digit) % 2)
        keys = (times[points] >> digit) * count + ranks[points]  # by block, and then by rank
        order = np.argsort(keys)
        sums = np.r_[0.0, np.cumsum(weights[points][order])]
        block = ((before[queries] >> digit) - 1) * count
        own = block + against[queries]
        at = np.searchsorted(keys[order], [block, own, own + 1, block + count])
        start, below, above, stop = sums[at]
        total[queries] += stop - start
        lead[queries] += (below - start) - (stop - above)
    return total, lead
