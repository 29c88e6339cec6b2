"""Laws on the whole numbers that fall away from one mode, so that their sets are found by bisection."""

from abc import abstractmethod

import numpy as np

from lcpi._arrays import FloatArray, IntArray, LogDensity
from lcpi.densities.integers import IntegerLaw, first_true
from lcpi.densities.length_curve import LengthCurve
from lcpi.densities.sets import Sets

MOST_STEPS = 200  # from either end of a row's set, in a `LengthCurve`


class OneMode(IntegerLaw):
    """Its least value is `start`."""

    start: float
    unimodal = True

    @abstractmethod
    def _mode(self) -> FloatArray: ...

    @abstractmethod
    def _first_below(self, level: LogDensity, mode: FloatArray) -> FloatArray:
        """The first value from the mode up whose log probability is at most `level`."""

    def log_peak(self) -> FloatArray:
        return self.logpdf(self._mode())

    def level_set(self, level: LogDensity) -> Sets:
        mode = self._mode()
        lower = first_true(lambda y: self.logpdf(y) > level, np.full(len(self), self.start), mode)
        beyond = self._first_below(level, mode)
        return Sets.between(lower[:, None] - 0.5, beyond[:, None] - 0.5)

    def length_curve(
        self, lowest: FloatArray, highest: FloatArray, low: float, high: float
    ) -> LengthCurve | None:
        """The law is already within its bounds. Each value that enters within the band is a segment."""
        outer = self.level_set(lowest)
        length = outer.length.copy()
        segments: list[tuple[IntArray, FloatArray]] = [(np.zeros(0, dtype=int), np.zeros(0))]
        # From each end of the outer set, walk inward until a value lies above the band.
        for step, ends in ((1, outer.lower[:, 0] + 0.5), (-1, outer.upper[:, 0] - 0.5)):
            rows = np.flatnonzero(length)
            for walked in range(MOST_STEPS + 1):
                if not len(rows):
                    break
                if walked == MOST_STEPS:
                    return None
                heights = self.take(rows).logpdf(ends[rows] + step * walked)
                rows, heights = rows[inside := heights <= highest[rows]], heights[inside]
                segments.append((rows, heights))
                length[rows] -= 1
                rows = rows[length[rows] > 0]
        row, top = (np.concatenate(parts) for parts in zip(*segments, strict=True))
        return LengthCurve(length, row, top, np.ones(len(row)), np.ones(len(row)), discrete=True)

    def best_interval(self, width: FloatArray, low: float, high: float) -> FloatArray:
        """Moving it up gains until the value that it takes in is no likelier than the one that it leaves."""
        first = np.full(len(self), self.start)
        return first_true(lambda y: self.logpdf(y + width) <= self.logpdf(y), first, self._mode()) - 0.5
