"""Smoothing by weighted local lines with tricube weights: Cleveland's loess of degree 1.

statsmodels' lowess takes no weights, which censoring and grouped trials need, and gives no errors.
"""

from collections.abc import Iterator

import numpy as np

from prosgpv._types import Array

_SPAN = 0.75  # each point is fitted to this share of the nearest rows
_BINS = 400  # rows are first gathered into at most so many bins, so that a line's cost is fixed


class Smoother:
    """The smooth of `y` on `x`."""

    def __init__(self, x: Array, y: Array, weights: Array):
        self.y, self.share = y, weights / weights.sum()
        bins = np.searchsorted(np.sort(x), x) * _BINS // len(x)  # equal values share a bin
        size = np.bincount(bins, self.share)
        # A row of no weight may have an empty bin. Its influence is 0 in whichever it is put.
        self.bin, self.size = np.maximum(np.cumsum(size > 0) - 1, 0)[bins], size[size > 0]
        self.bin_x, self.bin_y = (np.bincount(self.bin, self.share * v) / self.size for v in (x, y))

    def curve(self, grid: Array) -> Array:
        """Return the smooth at each point."""
        return np.array([self._line(point)[0] @ self.bin_y for point in grid])

    def by_row(self, grid: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, for each point, each row's weight in the smooth and its residual from the line."""
        for point in grid:
            weights, line = self._line(point)
            yield self.share * (weights / self.size)[self.bin], self.y - line[self.bin]

    def _line(self, point: float) -> tuple[Array, Array]:
        """Return the bins' weights in the smooth at a point, and its local line at each bin."""
        x, distance = self.bin_x, np.abs(self.bin_x - point)
        nearest = np.argsort(distance)
        radius = distance[nearest[np.searchsorted(np.cumsum(self.size[nearest]), _SPAN)]]
        near = self.size * (1 - np.minimum(distance / (1.001 * radius or 1e-300), 1) ** 3) ** 3
        near /= near.sum()
        x_mean = near @ x
        variance = near @ (x - x_mean) ** 2
        has_slope = variance > (1e-6 * radius + 1e-12 * abs(x_mean)) ** 2
        of_slope = near * (x - x_mean) / variance if has_slope else 0 * near
        of_slope -= near * of_slope.sum()  # which is 0 but for rounding
        line = near @ self.bin_y + (of_slope @ self.bin_y) * (x - x_mean)
        return near + (point - x_mean) * of_slope, line
