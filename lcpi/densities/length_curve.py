"""Each row's length as a function of the level, within a band of levels.

A table's log density is linear on each segment. A segment above the band always counts in full, and one below it
never does, so only the few that cross it need be kept. The search for λ then needs no second table.
"""

from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray, IntArray, LogDensity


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
