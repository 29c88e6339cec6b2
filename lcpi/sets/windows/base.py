"""What every form of window shares: its candidates, its limits, and the score of a response."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, LogDensity, Rows
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.sets.base import Choices, RowInputs, SetFamily, highest_level
from lcpi.sets.roots import CLEARANCE, LOWEST
from lcpi.sets.windows.losses import Distance, Loss, Misses
from lcpi.sets.windows.marks import Marks
from lcpi.sets.windows.options import Window

MARGIN = 1e-7  # a score lies this far below the level at which its window lets go
LEVEL_LIMITS = (-700, 300)  # within which a price, and a price times a length, are floats
FARTHEST_START = 30  # of a search for a level; no tail has digits beyond it
WITHIN_A_STEP = 1e-4  # in the level; near enough to find the window that `min_probability` needs


class Option(NamedTuple):
    """One window for each row. Its ends are NaN if it is empty."""

    lower: FloatArray
    upper: FloatArray
    length: FloatArray
    loss: FloatArray

    def take(self, rows: Rows) -> "Option":
        return Option(*(values[rows] for values in self))

    def where(self, kept: BoolArray, other: "Option") -> "Option":
        return Option(*(np.where(kept, own, others) for own, others in zip(self, other, strict=True)))


def price_of(level: LogDensity) -> FloatArray:
    """Of a unit of length, in units of loss."""
    return np.exp(np.clip(level, *LEVEL_LIMITS))


def cheapest(options: Iterable[Option], price: FloatArray) -> Option:
    """The one with the least loss + price × length. Of two that tie, the earlier."""
    best = next(remaining := iter(options))
    for option in remaining:
        best = option.where(best.loss - option.loss > price * (option.length - best.length), best)
    return best


def at_argmin(costs: FloatArray, *arrays: FloatArray) -> list[FloatArray]:
    """Each array's entry, in each row, at the place where that row's cost is least. All are rows × candidates."""
    if costs.shape[1] == 2:  # as between two marks, which is most of a search's time
        second = costs[:, 1] < costs[:, 0]
        return [np.where(second, values[:, 1], values[:, 0]) for values in arrays]
    place = np.argmin(costs, axis=1)[:, None]
    return [np.take_along_axis(values, place, axis=1)[:, 0] for values in arrays]


@dataclass(frozen=True)
class Ends:
    """The candidates for one end of each row's window, rows × candidates. NaN pads a row that has fewer."""

    index: FloatArray
    y: FloatArray
    upper: bool
    loss: Loss

    @cached_property
    def losses(self) -> FloatArray:
        if not (lacking := np.isnan(self.y)).any():
            return self.loss.beyond(self.y, self.upper)
        return np.where(lacking, np.inf, self.loss.beyond(np.where(lacking, 0, self.y), self.upper))

    def best(self, price: FloatArray) -> list[FloatArray]:
        """The index and the value of the one with the least loss, plus the price of the length that it adds."""
        if self.y.shape[1] == 1:
            return [self.index[:, 0], self.y[:, 0]]
        outward = np.nan_to_num(self.y - self.y[:, :1]) * (1 if self.upper else -1)
        return at_argmin(self.losses + np.reshape(price, (-1, 1)) * outward, self.index, self.y)


class WindowChoices(Choices):
    """For whole numbers, a window's ends are its first and last values, until `as_sets` adds half a cell to each."""

    def __init__(
        self, family: SetFamily, density: Density, inputs: RowInputs, window: Window, marks: Marks
    ) -> None:
        super().__init__(family, density, inputs)
        self.window, self.marks = window, marks
        self.cell = (
            1.0 if family.discrete else 0.0
        )  # what a window's length has beyond the distance between its ends
        self.loss: Loss = (
            Distance(self.law, window.miss_costs, window.side == "both")
            if window.minimize == "distance"
            else Misses(self.law, family)
        )

    @abstractmethod
    def of_length(self, length: FloatArray) -> Option:
        """Each row's best window of that length."""

    @property
    def never_empty(self) -> BoolArray:
        return np.ones(len(self.law), dtype=bool)

    def log_peak(self) -> FloatArray:
        return self.loss.level_holding(0.0) - self._shifts

    def take(self, rows: Rows) -> "WindowChoices":
        choices = self.family.choices(self.law.take(rows), self.inputs.take(rows))
        assert isinstance(choices, WindowChoices)
        return choices

    @cached_property
    def range(self) -> tuple[FloatArray, FloatArray]:
        """The first and the last index that an end may take, as columns.

        An end stays within the bounds. It may pass the end of the law to reach a mark, or it could never cover it.
        """
        family, marks, half = self.family, self.marks, self.cell / 2

        def column(value: FloatArray | float) -> FloatArray:
            return np.reshape(value, (-1, 1))

        first = np.maximum(
            marks.up(column(family.low + half)), marks.down(column(self.law.support()[0] + half))
        )
        if np.any(np.isfinite(known := self.law.lower_limits())):
            first = np.maximum(first, marks.up(column(known + half)))
        last = np.minimum(
            marks.down(column(family.high - half)), marks.up(column(self.law.upper_ends() - half))
        )
        return first, np.maximum(last, first)

    def out_of_reach(self) -> FloatArray:
        """Each row's chance of an outcome between a bound and the nearest mark at which a window may end."""
        first, last = self.range
        low, high = self.family.response_bounds
        lost = np.zeros(len(self.law))
        if self.window.side != "upper" and np.isfinite(low):
            lower = np.broadcast_to(self.marks.value(first, False)[:, 0], len(lost))
            lost += np.where(lower - self.cell > low, self.law.chance_below(lower), 0)
        if self.window.side != "lower" and np.isfinite(high):
            upper = np.broadcast_to(self.marks.value(last, True)[:, 0], len(lost))
            lost += np.where(upper + self.cell < high, 1 - self.law.cdf(upper), 0)
        return lost

    def ends(self, index: FloatArray, upper: bool) -> Ends:
        first, last = self.range
        if np.isfinite(first).any() or np.isfinite(last).any():
            index = np.clip(index, first, last)
        return Ends(index, self.marks.value(index, upper), upper, self.loss)

    def as_sets(self, lower: FloatArray, upper: FloatArray, length: FloatArray) -> Sets:
        if self.cell:
            lower, upper = lower - 0.5, upper + 0.5
        return Sets(lower[:, None], upper[:, None], length)

    def _level_with(self, probability: float) -> FloatArray:
        def excess(level: LogDensity) -> FloatArray:
            return self.family.probability(self.law, self._sets(level)) - probability

        resolution = WITHIN_A_STEP if self.family.in_steps else CLEARANCE
        return highest_level(excess, self.loss.level_holding(probability), resolution)

    def _scores(self, y: FloatArray) -> FloatArray:
        """For windows that are nested. Most rows' levels come from a formula; it is checked, and the rest searched."""
        sides = {"both": (False, True), "upper": (True,), "lower": (False,)}[self.window.side]
        guess = np.clip(np.min([self._passing_level(y, upper) for upper in sides], axis=0), *LEVEL_LIMITS)
        right = self._holds(guess - MARGIN, y) & ~self._holds(guess + MARGIN, y)
        scores = guess - MARGIN
        if len(rows := np.flatnonzero(~right)):
            scores[rows] = self.take(rows).searched(y[rows], np.maximum(guess[rows], -FARTHEST_START))
        return scores

    def searched(self, y: FloatArray, start: FloatArray) -> FloatArray:
        """A level at which each row's window holds its y, and just above which it does not."""
        level = highest_level(lambda level: self._holds(level, y) - 0.5, start, MARGIN)
        return np.where(level <= LOWEST, -np.inf, level)

    def _holds(self, level: LogDensity, y: FloatArray) -> BoolArray:
        return self._sets(level).contains(y)

    def _passing_level(self, y: FloatArray, upper: bool) -> FloatArray:
        """Where that end would let go of y: the rate of the loss at y, or over the step that holds it."""
        marks = self.marks
        if not marks.step:
            return self.loss.log_rate(y, upper)
        outer = marks.up(y[:, None]) if upper else marks.down(y[:, None])
        index = np.hstack([outer, outer + (-1 if upper else 1)])
        losses = self.loss.beyond(marks.value(index, upper), upper)
        return np.log(np.maximum(losses[:, 1] - losses[:, 0], 1e-300) / marks.step)
