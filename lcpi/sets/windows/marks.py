"""The values at which a window may end. Each has an index, and a window's search works with those."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.data.since import Since

SLACK = 1e-9  # of a step; a value that is this near a mark is on it


@dataclass(frozen=True)
class Marks:
    """With a step of 0, a window may end anywhere, and a value is its own index."""

    step: float

    def down(self, y: FloatArray) -> FloatArray:
        """The index of the last mark up to y."""
        return y

    def up(self, y: FloatArray) -> FloatArray:
        return y

    def nearest(self, y: FloatArray) -> FloatArray:
        return y

    def around(self, y: FloatArray) -> FloatArray:
        """The marks on either side of each value, from rows × values."""
        return y

    def value(self, index: FloatArray, upper: bool) -> FloatArray:
        """Of a window's upper end, or of its lower one."""
        return index

    def steps_within(self, width: FloatArray | float) -> FloatArray:
        """The largest difference of indices that spans no more than a width."""
        return np.asarray(width)

    def steps_over(self, width: FloatArray | float) -> FloatArray:
        """The least that spans all of it."""
        return np.asarray(width)

    def width(self, steps: FloatArray) -> FloatArray:
        return steps

    def between(self, lower: FloatArray, upper: FloatArray, steps: FloatArray) -> FloatArray:
        """The distance between two marks that are so many steps apart."""
        return self.width(steps)


class Steps(Marks):
    """The multiples of a step."""

    @cached_property
    def _ratio(self) -> tuple[float, float]:
        """The step as a fraction. Three steps of 0.1 are then 3 / 10, which is the data's 0.3; 3 × 0.1 is not."""
        meant = Fraction(self.step).limit_denominator(10**11)
        return (
            (float(meant.numerator), float(meant.denominator))
            if float(meant) == self.step
            else (self.step, 1.0)
        )

    def _index(self, y: FloatArray) -> FloatArray:
        return y / self.step

    def down(self, y: FloatArray) -> FloatArray:
        return np.floor(self._index(y) + SLACK)

    def up(self, y: FloatArray) -> FloatArray:
        return np.ceil(self._index(y) - SLACK)

    def nearest(self, y: FloatArray) -> FloatArray:
        return np.round(self._index(y))

    def around(self, y: FloatArray) -> FloatArray:
        index = self._index(y).T  # NumPy is quicker with the rows along its inner axis
        down, up = np.floor(index + SLACK), np.ceil(index - SLACK)
        return (np.vstack([down, up]) if np.any(down < up) else down).T

    def value(self, index: FloatArray, upper: bool) -> FloatArray:
        return self.width(index) + 0.0  # which is never -0

    def steps_within(self, width: FloatArray | float) -> FloatArray:
        return np.floor(width / self.step + SLACK)

    def steps_over(self, width: FloatArray | float) -> FloatArray:
        return np.ceil(width / self.step - SLACK)

    def width(self, steps: FloatArray) -> FloatArray:
        numerator, denominator = self._ratio
        return steps * numerator / denominator


@dataclass(frozen=True)
class StepsSince(Steps):
    """The multiples of a step in the response's own terms, which the model measures from each row's start.

    A mark is worked out just as the response is, so a response that is on the step equals it to the last digit.
    """

    since: Since
    starts: FloatArray

    @cached_property
    def _own(self) -> Steps:
        """In the numbers of `since`."""
        return Steps(self.step if self.since.kind == "number" else round(self.step * self.since.per_unit))

    def _index(self, y: FloatArray) -> FloatArray:
        return (self.starts[:, None] + y * self.since.per_unit) / self._own.step

    def value(self, index: FloatArray, upper: bool) -> FloatArray:
        return (self._own.width(index) - self.starts[:, None]) / self.since.per_unit


class StepsOnAClock(StepsSince):
    """The same, where a change of the clock moves the marks: under daylight saving, a day can have 23 hours."""

    def _index(self, y: FloatArray) -> FloatArray:
        instants = self.starts[:, None] + y * self.since.per_unit
        return (instants + self.since.ahead(instants)) / self._own.step

    def value(self, index: FloatArray, upper: bool) -> FloatArray:
        instants = self.since.instants(self._own.width(index))
        while np.any(skipped := np.isnan(instants) & ~np.isnan(index)):  # the window goes on to the next mark
            index = index + skipped * (1 if upper else -1)
            instants = self.since.instants(self._own.width(index))
        return (instants - self.starts[:, None]) / self.since.per_unit

    def between(self, lower: FloatArray, upper: FloatArray, steps: FloatArray) -> FloatArray:
        return np.round((upper - lower) * self.since.per_unit) / self.since.per_unit


def steps_since(step: float, since: Since, starts: FloatArray) -> Steps:
    if since.kind == "number":
        return StepsSince(step, since, starts)
    own = round(step * since.per_unit)
    if np.ptp(since.offsets % own):
        return StepsOnAClock(step, since, starts)
    return StepsSince(step, since, (starts + since.offsets[0]) % own)
