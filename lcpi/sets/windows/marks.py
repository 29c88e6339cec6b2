"""The values at which a window may end. Each has an index, and a window's search works with those."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray

SLACK = 1e-9  # of a step; a value that is this near a mark is on it


class Marks:
    """With no step, a window may end anywhere, and a value is its own index."""

    step = 0.0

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


@dataclass(frozen=True)
class Steps(Marks):
    """The multiples of a step."""

    step: float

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
