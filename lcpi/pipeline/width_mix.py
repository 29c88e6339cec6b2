"""The mix of a window's `widths`, kept the same in past forecasts and in the rows to come.

Rows of one spread all change width at nearly one λ. So a λ that is carried to a fit with a slightly different σ̂ can
give every row another width. It is moved until the mean length has changed only as much as it would with free widths.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.pipeline.training import ValidationFold
from lcpi.rules.measure import measure_lengths
from lcpi.rules.pool import Pool
from lcpi.rules.rule import Calibration
from lcpi.rules.target import RuleColumns
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import LOWEST, solve_decreasing

SAME_LENGTH = 0.01  # relative
RESOLUTION = 1e-4  # in log λ

MeanLengths = Callable[[SetFamily, FloatArray], FloatArray]


@dataclass(frozen=True)
class WidthMix:
    """All its levels are the final fit's log λ, one for each group."""

    folds: Sequence[ValidationFold]
    next_rows: Pool
    set_family: SetFamily
    columns: RuleColumns

    def _in_the_past(self, family: SetFamily, level: FloatArray) -> FloatArray:
        sums = np.zeros((2, len(level)))
        for fold in self.folds:
            if (pool := fold.tested.pool(self.columns)[0]).counts.sum():
                lengths = measure_lengths(pool, family, fold.from_final(level, self.set_family)).mean
                sums += np.nan_to_num(lengths) * pool.totals, pool.totals
        return sums[0] / np.where(sums[1] > 0, sums[1], np.nan)

    def _to_come(self, family: SetFamily, level: FloatArray) -> FloatArray:
        return measure_lengths(self.next_rows, family, level).mean

    def _moved(self, level: FloatArray, source: MeanLengths, goal: MeanLengths, at_least: bool) -> FloatArray:
        """Where the goal's mean length jumps past the one sought, it takes the nearer side, or `at_least` as much."""
        family, free = self.set_family, self.set_family.uncapped()
        is_inside = np.abs(level) < -LOWEST
        start = np.where(is_inside, level, 0.0)
        given, found = source(family, start), goal(family, start)
        with np.errstate(all="ignore"):
            scaled = given * goal(free, start) / source(free, start)
        length = np.clip(scaled, np.minimum(given, found), np.maximum(given, found))
        is_inside &= length > 0

        def excess(trial: FloatArray) -> FloatArray:
            return np.where(is_inside, goal(family, trial) / np.where(is_inside, length, 1) - 1, 0)

        longer = solve_decreasing(excess, start, -2.0, SAME_LENGTH, RESOLUTION)
        shorter = longer + 2 * RESOLUTION
        moved = longer if at_least else np.where(excess(longer) > abs(excess(shorter)), shorter, longer)
        return np.where(is_inside, moved, level)

    def for_the_past(self, level: FloatArray) -> FloatArray:
        """The level at which past forecasts have the mix that the rows to come get from this one."""
        return self._moved(level, self._to_come, self._in_the_past, at_least=False)

    def for_rows_to_come(self, level: FloatArray) -> FloatArray:
        """The reverse."""
        return self._moved(level, self._in_the_past, self._to_come, at_least=True)


@dataclass(frozen=True)
class InTheSameMix:
    """A `Calibration` that gives the rows to come the mix with which past forecasts held the coverage."""

    forecasts: Calibration
    mix: WidthMix

    @property
    def rows(self) -> int:
        return self.forecasts.rows

    def held(self, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.forecasts.held(self.mix.for_the_past(level))

    def levels(self, coverage: float, by: str | None) -> FloatArray:
        return self.mix.for_rows_to_come(self.forecasts.levels(coverage, by))
