"""Ways to add up risks over the rows that are at risk at each event time.

Row i has the risk `exp(log_risk[i])` at the event times numbered `first[i]` to `last[i] - 1`. Let
p[t, i] be its share of all the risk at time t. Each class gives:

- `log_total[t]`, the log of all the risk at time t;
- `mean(values)[t]`, the sum over rows of `p[t, i] * values[i]`;
- `allocate(by_time)[i]`, the sum over times of `p[t, i] * by_time[t]`.
"""

import numpy as np

from prosgpv._types import Array


class RunningSums:
    """Add each row as it enters the risk set, and subtract it as it leaves.

    This is quick, but taking a large risk away leaves only rounding error of the small ones. It
    is for risks of like size.
    """

    def __init__(self, first: Array, last: Array, log_risk: Array, count: int):
        self.first, self.last, self.count = first, last, count
        centre = log_risk.mean()
        self.risk = np.exp(log_risk - centre)
        self.total = self._at_risk(self.risk)
        self.log_total = centre + np.log(self.total)

    def _at_risk(self, values: Array) -> Array:
        size = self.count + 1
        change = np.bincount(self.last, values, size) - np.bincount(self.first, values, size)
        return np.cumsum(change[::-1], dtype=np.longdouble)[-2::-1].astype(float)

    def mean(self, values: Array) -> Array:
        return self._at_risk(self.risk * values) / self.total

    def allocate(self, by_time: Array) -> Array:
        so_far = np.r_[0, np.cumsum(by_time / self.total, dtype=np.longdouble)]
        return self.risk * (so_far[self.last] - so_far[self.first]).astype(float)


class TreeSums:
    """Add the risks on a binary tree of the times, so that nothing is ever subtracted.

    The leaves are the event times, and node k has the children 2k and 2k + 1 (a segment tree). A
    row is entered at the few nodes that cover its time at risk, so a risk set is all the rows on
    the way from its leaf to the root. Each sum is taken relative to its largest risk, which keeps
    every digit however widely the risks differ.
    """

    def __init__(self, first: Array, last: Array, log_risk: Array, count: int):
        from scipy import sparse

        depth = count.bit_length()
        leaves = 2**depth
        rows, nodes = _covering_nodes(leaves + first, leaves + last)
        times = np.arange(count)
        ancestors = (leaves + times[:, None]) >> np.arange(depth + 1)

        largest_in_node = np.full(2 * leaves, -np.inf)
        np.maximum.at(largest_in_node, nodes, log_risk[rows])
        largest = largest_in_node[ancestors].max(axis=1)
        in_node = np.exp(log_risk[rows] - largest_in_node[nodes])
        of_node = np.exp(largest_in_node[ancestors] - largest[:, None])
        self.rows_to_nodes = sparse.coo_array((in_node, (nodes, rows)), (2 * leaves, len(first)))
        self.nodes_to_times = sparse.coo_array(
            (of_node.ravel(), (times.repeat(depth + 1), ancestors.ravel())), (count, 2 * leaves)
        )
        self.total = self._at_risk(np.ones(len(first)))
        self.log_total = largest + np.log(self.total)

    def _at_risk(self, values: Array) -> Array:
        return np.atleast_1d(self.nodes_to_times @ (self.rows_to_nodes @ values))

    def mean(self, values: Array) -> Array:
        return self._at_risk(values) / self.total

    def allocate(self, by_time: Array) -> Array:
        return (by_time / self.total) @ self.nodes_to_times @ self.rows_to_nodes


class CompetingSums:
    """Fine and Gray's risk sets: the `usual` ones, and the `rows` that have had a competing event.

    Such a row stays at risk from its time number `start` to the end. Its log risk there is
    `log_risk + log_uncensored[t]`. Counted backwards in time, it is at risk from the first time to
    some later one, so the same kind of sums serve it.
    """

    def __init__(
        self,
        usual: RunningSums | TreeSums,
        rows: Array,
        start: Array,
        log_risk: Array,
        log_uncensored: Array,
    ):
        self.usual, self.rows, self.first = usual, rows, int(start.min())
        count = len(log_uncensored)
        self.later = type(usual)(np.zeros_like(start), count - start, log_risk, count - self.first)
        log_later = np.r_[np.full(self.first, -np.inf), self.later.log_total[::-1]] + log_uncensored
        self.log_total = np.logaddexp(usual.log_total, log_later)
        self.usual_share = np.exp(usual.log_total - self.log_total)
        self.later_share = np.exp(log_later - self.log_total)[self.first :]

    def mean(self, values: Array) -> Array:
        found = self.usual_share * self.usual.mean(values)
        found[self.first :] += self.later_share * self.later.mean(values[self.rows])[::-1]
        return found

    def allocate(self, by_time: Array) -> Array:
        found = self.usual.allocate(self.usual_share * by_time)
        found[self.rows] += self.later.allocate((self.later_share * by_time[self.first :])[::-1])
        return found


def _covering_nodes(low: Array, high: Array) -> tuple[Array, Array]:
    """Return pairs of a row and a node. A row's nodes cover its leaves, `low` to `high - 1`."""
    rows = np.arange(len(low))
    found_rows, found_nodes = [rows[:0]], [rows[:0]]
    while (uncovered := low < high).any():
        rows, low, high = rows[uncovered], low[uncovered], high[uncovered]
        # A node at either end is taken if its sibling lies outside. The parents cover the rest.
        left, right = low % 2 == 1, high % 2 == 1
        found_rows += [rows[left], rows[right]]
        found_nodes += [low[left], high[right] - 1]
        low, high = (low + 1) // 2, high // 2
    return np.concatenate(found_rows), np.concatenate(found_nodes)
