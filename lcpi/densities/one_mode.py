"""Laws on the whole numbers that fall away from one mode, so that their sets are found by bisection."""

from abc import abstractmethod

import numpy as np

from lcpi._arrays import FloatArray, LogDensity
from lcpi.densities.integers import IntegerLaw, first_true
from lcpi.densities.length_curve import LengthCurve
from lcpi.densities.sets import Sets

MOST_STEPS = 50  # for each row of a `LengthCurve`


class OneMode(IntegerLaw):
    """Its least value is `start`."""

    start: float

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
        outer, inner = self.level_set(lowest), self.level_set(highest)
        if (entering := outer.length - inner.length).sum() > MOST_STEPS * len(self):
            return None
        counts = entering.astype(int)
        row = np.repeat(np.arange(len(self)), counts)
        y = outer.lower[row, 0] + 0.5 + np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
        y += np.where(y > inner.lower[row, 0], inner.length[row], 0)
        return LengthCurve(
            inner.length, row, self.take(row).logpdf(y), np.ones(len(row)), np.ones(len(row)), discrete=True
        )

    def best_interval(self, width: FloatArray, low: float, high: float) -> FloatArray:
        """Moving it up gains until the value that it takes in is no likelier than the one that it leaves."""
        first = np.full(len(self), self.start)
        return first_true(lambda y: self.logpdf(y + width) <= self.logpdf(y), first, self._mode()) - 0.5
