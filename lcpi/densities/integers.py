"""Laws on the whole numbers.

The number k stands for the cell from k - ½ to k + ½. A set's ends are then the edges of cells, and its length is
its number of values, so that the rules need no other arithmetic than for a continuous law.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray, LogDensity, last_at_most, per_row
from lcpi.densities.base import Areas, Density
from lcpi.densities.sets import LengthCurve, Sets
from lcpi.densities.table import DensityTable

LEAST_LOG = -700.0  # of a probability in a table
FAR = 1e9  # values beyond its last node, at which a table's tail stops
MOST_STEPS = 200  # from either end of a row's set, in a `LengthCurve`


def first_true(test: Callable[[FloatArray], BoolArray], low: FloatArray, high: FloatArray) -> FloatArray:
    """The least integer from `low` to `high` at which a test that then stays true is true; `high` if there is none."""
    while np.any(undecided := low < high):
        middle = np.floor(low / 2 + high / 2)
        true = test(middle)
        low = np.where(undecided & ~true, middle + 1, low)
        high = np.where(undecided & true, middle, high)
    return low


class IntegerLaw(Density):
    """`logpdf` is the log probability of a value, and is -∞ between the integers."""

    discrete = True

    def jump(self, y: FloatArray) -> FloatArray:
        return np.exp(self.logpdf(y))


@dataclass(frozen=True, eq=False)
class IntegerTable(IntegerLaw):
    """Each row's log probability is linear between its own nodes, which are every integer where those are few."""

    y: FloatArray  # rows × nodes; they may repeat
    log_pmf: FloatArray
    low: float
    high: float
    row_fields = ("y", "log_pmf")

    @staticmethod
    def normalised(
        y: FloatArray, log_pmf: FloatArray, low: float, high: float | FloatArray
    ) -> "IntegerTable":
        """From nodes that hold nearly all the mass. Geometric tails are added, out to `low` and `high`.

        `high` may be a column, with each row's own.
        """
        log_pmf = np.maximum(log_pmf, LEAST_LOG)
        ends, heights = y[:, [0, -1]], log_pmf[:, [0, -1]]
        far = np.clip(ends + np.array([-FAR, FAR]), low, high)
        rates = (log_pmf.max(axis=1, keepdims=True) - heights + 1) / (ends[:, 1:] - ends[:, :1] + 1)
        heights = heights - 2 * rates * np.abs(far - ends)
        y = np.hstack([far[:, :1], y, far[:, 1:]])
        log_pmf = np.hstack([heights[:, :1], log_pmf, heights[:, 1:]])
        high = np.inf if isinstance(high, np.ndarray) else high
        total = IntegerTable(y, log_pmf, low, high)._masses.sum(axis=1, keepdims=True)
        return IntegerTable(y, log_pmf - np.log(total), low, high)

    @cached_property
    def _widths(self) -> FloatArray:
        """How many integers each node's segment has: itself, and those before the next node."""
        return np.diff(self.y, append=self.y[:, -1:] + 1)

    @cached_property
    def _slopes(self) -> FloatArray:
        return np.where(self._widths > 1, np.diff(self.log_pmf, append=0) / np.maximum(self._widths, 1), 0)

    @cached_property
    def _masses(self) -> FloatArray:
        return _geometric_sum(self.log_pmf, self._slopes, self._widths)

    @cached_property
    def _before(self) -> FloatArray:
        return np.cumsum(np.pad(self._masses[:, :-1], ((0, 0), (1, 0))), axis=1)

    @cached_property
    def _areas(self) -> Areas:
        """At every node. The far ends of the tails hold next to nothing, so they are drawn in."""
        nodes = np.clip(self.y, self.y[:, 1:2] - 1, self.y[:, -2:-1] + 1)
        return Areas.of(nodes, self._before + np.exp(self.log_pmf), self._before)

    def logpdf(self, y: FloatArray) -> FloatArray:
        row, node = last_at_most(self.y, y)
        found = self.log_pmf[row, node] + self._slopes[row, node] * (y - self.y[row, node])
        return np.where((y % 1 == 0) & (node >= 0) & (y <= self.y[row, -1]), found, -np.inf)

    def cdf(self, y: FloatArray) -> FloatArray:
        row, node = last_at_most(self.y, y)
        count = np.clip(np.floor(y) - self.y[row, node] + 1, 0, self._widths[row, node])
        found = self._before[row, node] + _geometric_sum(
            self.log_pmf[row, node], self._slopes[row, node], count
        )
        return np.where(node < 0, 0, np.where(y >= self.y[row, -1], 1, np.minimum(found, 1)))

    def sf(self, y: FloatArray) -> FloatArray:
        return IntegerTable(-self.y[:, ::-1], self.log_pmf[:, ::-1], -self.high, -self.low).cdf(
            -np.floor(y) - 1
        )

    def ppf(self, q: FloatArray) -> FloatArray:
        row, node = last_at_most(self._before, np.nextafter(q, 0))
        first, start = self.y[row, node], (self.log_pmf[row, node], self._slopes[row, node])
        found = first_true(
            lambda k: self._before[row, node] + _geometric_sum(*start, k - first + 1) >= q,
            first,
            first + self._widths[row, node] - 1,
        )
        return np.where(q <= 0, self.low, np.where(q >= 1, per_row(self.upper_ends(), q) - 0.5, found))

    def moments(self) -> tuple[FloatArray, FloatArray]:
        # Within a segment of several values the law is a geometric one, cut off.
        several = self._widths > 1
        widths, slopes = self._widths[several], self._slopes[several]
        rate = np.clip(np.abs(slopes), 1e-4 / widths, 300)
        whole = np.minimum(rate * widths, 300)
        offset = 1 / np.expm1(rate) - widths / np.expm1(whole)
        centres, within = self.y.astype(float), np.zeros(self.y.shape)
        centres[several] += np.where(slopes > 0, widths - 1 - offset, offset)
        within[several] = (np.sinh(rate / 2) ** -2 - (widths / np.sinh(whole / 2)) ** 2) / 4
        mean = np.sum(self._masses * centres, axis=1)
        return mean, np.sqrt(np.sum(self._masses * ((centres - mean[:, None]) ** 2 + within), axis=1))

    def log_peak(self) -> FloatArray:
        return self.log_pmf.max(axis=1)

    def level_set(self, level: LogDensity) -> Sets:
        pieces = DensityTable(self.y, self.log_pmf, -np.inf).level_set(level)
        lower = np.maximum(np.ceil(pieces.lower), self.y[:, :1])
        upper = np.minimum(np.floor(pieces.upper), self.y[:, -1:])
        return Sets.between(lower - 0.5, upper + 0.5)

    def length_curve(self, lowest: FloatArray, highest: FloatArray, low: float, high: float) -> LengthCurve:
        """The table is already within its bounds."""
        rise = self._slopes * np.maximum(self._widths - 1, 0)
        top = self.log_pmf + np.maximum(rise, 0)
        above = self.log_pmf + np.minimum(rise, 0) > highest[:, None]
        crossing = ~above & (top > lowest[:, None]) & (self._widths > 0)
        drop = np.maximum(np.abs(self._slopes[crossing]), 1e-300)
        base = np.sum(self._widths, axis=1, where=above)
        return LengthCurve(
            base, np.nonzero(crossing)[0], top[crossing], drop, self._widths[crossing], discrete=True
        )

    def best_interval(self, width: FloatArray, low: float, high: float) -> FloatArray:
        starts = np.clip(self.y - 0.5, low, np.maximum(high - width, low)[:, None])
        best = np.argmax(self.cdf(starts + width[:, None]) - self.cdf(starts), axis=1)
        return starts[np.arange(len(self)), best]

    def nodes(self, count: int) -> FloatArray:
        return self.y[:, 1:-1]

    def support(self) -> tuple[float, float]:
        return self.low - 0.5, self.high + 0.5

    def upper_ends(self) -> FloatArray:
        return np.where(self.y[:, -1] - self.y[:, -2] < FAR, self.y[:, -1], self.high) + 0.5


def _geometric_sum(log_first: FloatArray, slope: FloatArray, count: FloatArray) -> FloatArray:
    """The sum of `count` terms whose logarithms start at `log_first` and change by `slope`."""
    total = np.exp(log_first) * np.minimum(count, 1)
    several = count > 1  # most nodes of most tables stand for one value
    log_first, slope, count = log_first[several], slope[several], count[several]
    rate = np.maximum(np.abs(slope), 1e-100)
    largest = np.exp(log_first + np.maximum(slope, 0) * (count - 1))
    total[several] = largest * (np.expm1(-rate * count) / np.expm1(-rate))
    return total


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
