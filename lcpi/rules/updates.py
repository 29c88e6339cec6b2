"""A λ that keeps up with a stream of batches, each predicted before it is learnt from.

A row's outcome is whether its set covers it, or under a length rule that set's length. Two things are kept:

- a curve of the recent rows' mean outcome against log λ, and
- the debt, which is how far the outcomes so far add up to less than their targets.

The next λ is the one at which the curve meets the target and also repays the debt. The larger the debt, the further λ
goes, so the debt stays bounded and the mean outcome tends to its target under any drift.

References
----------
Gibbs and Candès (2021), "Adaptive conformal inference under distribution shift".
"""

from dataclasses import replace

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi._records import record
from lcpi.rules.target import Target

# Where the curve is kept, measured from the first log λ. The sets grow along it. A step is a tenth of the distance.
OFFSETS = 0.02 * np.sinh(np.linspace(8, -18, 261))
MEMORY_ROWS, MEMORY_MISSES = 200, 20  # that the curve remembers: under a length, and under a coverage
KEPT_ROOM = 0.25  # of the way from either end of the curve to the target; λ goes beyond that only slowly
STEPS_BEYOND = 5.0  # of the curve, for each factor of e in the debt that it cannot repay
FARTHEST = 1e5  # a log λ beyond this gives the shortest or the longest sets that the limits allow
LEAST_DEPTH = 0.01


@record("updates")
class Updates:
    """What λ has learnt. Each array has an entry, or a row, for each group of `by`."""

    origin: FloatArray  # the log λ from which `OFFSETS` are measured
    curve: FloatArray
    rows: IntArray
    weight: FloatArray  # the sum of their sampling weights
    outcomes: FloatArray  # the weighted sum of them, and of the lengths
    lengths: FloatArray
    batches: int = 0

    @staticmethod
    def start(target: Target, log_threshold: FloatArray, log_peak: float) -> "Updates":
        """With the curve of a normal law that meets the target at this λ. `log_peak` is that of a typical row."""
        origin = np.where(np.abs(log_threshold) < FARTHEST, log_threshold, log_peak)
        if target.coverage is None:
            depth = np.maximum(log_peak - origin, LEAST_DEPTH)
            curve = _goal(target) * np.sqrt(np.maximum(1 - OFFSETS / depth[:, None], 0))
        else:
            depth = np.full(len(origin), scipy.special.erfinv(target.coverage) ** 2)
            curve = scipy.special.erf(np.sqrt(np.maximum(depth[:, None] - OFFSETS, 0)))
        zeros = np.zeros(len(origin))
        return Updates(origin, curve, zeros.astype(int), zeros, zeros, zeros)

    @property
    def levels(self) -> FloatArray:
        """The log λ at each place of each curve."""
        return self.origin[:, None] + OFFSETS

    def learnt(self, target: Target, rows: IntArray, sums: FloatArray, curve: FloatArray) -> "Updates":
        """From a batch: its weight, outcomes and lengths at the λ that it got, and its own curve."""
        kept = np.exp(-rows / _memory(target))[:, None]
        return replace(
            self,
            curve=kept * self.curve + (1 - kept) * curve,
            rows=self.rows + rows,
            weight=self.weight + sums[0],
            outcomes=self.outcomes + sums[1],
            lengths=self.lengths + sums[2],
            batches=self.batches + 1,
        )

    def log_threshold(self, target: Target, group: int, batch_rows: int) -> float:
        """The debt is repaid over the curve's memory, or over another batch if that is more."""
        goal, curve = _goal(target), self.curve[group]
        debt = (goal - self.outcomes[group] / self.weight[group]) * self.rows[group]
        wanted = goal + debt / max(_memory(target), batch_rows)
        below, above = (max(room, 1e-3 * goal) for room in (goal - curve[0], curve[-1] - goal))
        within = np.clip(wanted, curve[0] + KEPT_ROOM * below, curve[-1] - KEPT_ROOM * above)
        beyond = (wanted - within) / (above if wanted > within else below)
        places = np.arange(len(curve))
        place = np.interp(within, curve, places) + STEPS_BEYOND * np.sign(beyond) * np.log1p(abs(beyond))
        return float(np.interp(place, places, self.levels[group]))


def _goal(target: Target) -> float:
    return target.coverage or target.length or 0.0


def _memory(target: Target) -> float:
    if target.coverage is None:
        return MEMORY_ROWS
    return MEMORY_MISSES / min(target.coverage, 1 - target.coverage)
