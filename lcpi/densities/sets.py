"""A union of intervals for each row; and its length as a function of the level.

That function is needed only within a band of levels. A table's log density is linear on each segment. A segment
above the band always counts in full, and one below it never does, so only the few that cross it need be kept. The
search for λ then needs no second table.
"""

from dataclasses import dataclass

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray, LogDensity, Rows


@dataclass(frozen=True)
class Sets:
    """The ends of each row's pieces, in rising order, with NaN in unused places.

    `length` is kept beside the ends because their difference loses digits far from 0.
    """

    lower: FloatArray  # rows × pieces
    upper: FloatArray
    length: FloatArray

    @staticmethod
    def between(lower: FloatArray, upper: FloatArray) -> "Sets":
        """Sets from their ends. Pieces with no length are left out."""
        with np.errstate(invalid="ignore"):
            width = upper - lower
        real = width > 0
        length = np.where(real, width, 0).sum(axis=1)
        return Sets(np.where(real, lower, np.nan), np.where(real, upper, np.nan), length)

    @staticmethod
    def around(centre: FloatArray, half_width: FloatArray) -> "Sets":
        reach = np.where(half_width > 0, half_width, np.nan)
        return Sets((centre - reach)[:, None], (centre + reach)[:, None], 2 * half_width)

    @property
    def pieces(self) -> IntArray:
        return np.count_nonzero(~np.isnan(self.lower), axis=1)

    def hull(self) -> tuple[FloatArray, FloatArray]:
        if self.lower.shape[1] == 1:
            return self.lower[:, 0], self.upper[:, 0]
        return np.fmin.reduce(self.lower, axis=1), np.fmax.reduce(self.upper, axis=1)

    def contains(self, y: FloatArray) -> BoolArray:
        return np.asarray(((self.lower <= y[:, None]) & (y[:, None] <= self.upper)).any(axis=1))

    def within(self, low: float, high: float) -> "Sets":
        """The part of each set between two bounds."""
        if low == -np.inf and high == np.inf:
            return self
        cut = np.flatnonzero(((self.lower < low) | (self.upper > high)).any(axis=1))
        inside = Sets.between(np.maximum(self.lower[cut], low), np.minimum(self.upper[cut], high))
        return self.replacing(cut, inside)

    def with_points(self, values: FloatArray, included: BoolArray) -> "Sets":
        """With the values that each row includes, as pieces of no length unless a piece already holds them."""
        if not included.any():
            return self
        held = np.column_stack([self.contains(np.full(len(included), value)) for value in values])
        points = np.where(included & ~held, values, np.nan)
        return Sets(
            np.sort(np.hstack([self.lower, points])), np.sort(np.hstack([self.upper, points])), self.length
        )

    def shown(self, discrete: bool) -> "Sets":
        """With the ends that users see: under a discrete law, the first and the last value of each piece."""
        return Sets(self.lower + 0.5, self.upper - 0.5, self.length) if discrete else self

    def intersection(self, other: "Sets") -> "Sets":
        shape = len(self.length), self.lower.shape[1] * other.lower.shape[1]
        lower = np.maximum(self.lower[:, :, None], other.lower[:, None, :])
        upper = np.minimum(self.upper[:, :, None], other.upper[:, None, :])
        return Sets.between(lower.reshape(shape), upper.reshape(shape))

    def replacing(self, rows: Rows, other: "Sets") -> "Sets":
        """A copy in which `rows` have the sets of `other`."""
        width = max(self.lower.shape[1], other.lower.shape[1])
        lower = _widened(self.lower, width)
        upper = _widened(self.upper, width)
        length = self.length.copy()
        lower[rows], upper[rows] = _widened(other.lower, width), _widened(other.upper, width)
        length[rows] = other.length
        return Sets(lower, upper, length)


def _widened(ends: FloatArray, width: int) -> FloatArray:
    wide = np.full((len(ends), width), np.nan)
    wide[:, : ends.shape[1]] = ends
    return wide


@dataclass(frozen=True)
class LengthCurve:
    """The length that is always in each row's set, and the segments that cross the band."""

    base: FloatArray
    row: IntArray
    top: FloatArray  # the log density at a segment's higher end
    drop: FloatArray  # how much that falls over a unit of y
    width: FloatArray
    discrete: bool = False  # a segment is a run of integers

    def __call__(self, level: LogDensity) -> FloatArray:
        with np.errstate(over="ignore"):
            reach = (self.top - (level[self.row] if isinstance(level, np.ndarray) else level)) / self.drop
        if self.discrete:
            np.ceil(reach, out=reach)
        inside = np.minimum(np.maximum(reach, 0, out=reach), self.width, out=reach)
        return self.base + np.bincount(self.row, inside, len(self.base))
