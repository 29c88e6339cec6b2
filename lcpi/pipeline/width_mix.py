"""The mix of a window's `widths`, kept the same in the folds, or past forecasts, and in the rows to come.

Rows of one spread all change width at nearly one λ. So a λ that is carried to a fit with a slightly different σ̂ can
give every row another width. It is moved until the mean length has changed only as much as the spread has.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi.pipeline.training import ValidationFold
from lcpi.rules.measure import measure_lengths
from lcpi.rules.pool import Pool
from lcpi.rules.rule import Calibration
from lcpi.rules.target import RuleColumns
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import LOWEST, solve_decreasing

SAME_LENGTH = 0.01  # relative
USUAL_DEPTH = 1.5  # of log λ below that peak, for a coverage of 0.8 or 0.9
TRIMMED = 0.25  # of the rows, at each end
RESOLUTION = 1e-7  # in log λ; where the variance is shrunk to a constant, rows differ by little more

MeanLengths = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class WidthMix:
    """All its levels are the final fit's log λ, one for each group."""

    folds: Sequence[ValidationFold]
    next_rows: Pool
    set_family: SetFamily
    columns: RuleColumns
    peak: float  # of `SetFamily.typical_peak`, for the rows to come

    def _past(self, level: FloatArray) -> list[tuple[Pool, FloatArray]]:
        """Each fold's rows, and the level as carried to them."""
        pools = [(fold.tested.pool(self.columns)[0], fold) for fold in self.folds]
        return [(pool, fold.from_final(level, self.set_family)) for pool, fold in pools if pool.counts.sum()]

    def _in_the_past(self, level: FloatArray) -> FloatArray:
        sums = np.zeros((2, len(level)))
        for pool, own in self._past(level):
            sums += np.nan_to_num(measure_lengths(pool, self.set_family, own).mean) * pool.totals, pool.totals
        return sums[0] / np.where(sums[1] > 0, sums[1], np.nan)

    def _to_come(self, level: FloatArray) -> FloatArray:
        return measure_lengths(self.next_rows, self.set_family, level).mean

    def _usual_length(self, pools: list[tuple[Pool, FloatArray]]) -> float:
        """Of windows of any width. It is trimmed, since a level with no event yet can have a law of any width."""
        free = self.set_family.uncapped()
        lengths = [batch.lengths(free, level) for pool, level in pools for batch in pool.sample.batches]
        return float(scipy.stats.trim_mean(np.concatenate(lengths), TRIMMED)) if lengths else 0.0

    @cached_property
    def _growth(self) -> float:
        """The spread of the rows to come, over that of the past forecasts."""
        level = np.full(len(self.next_rows.counts), self.peak - USUAL_DEPTH)
        later, past = self._usual_length([(self.next_rows, level)]), self._usual_length(self._past(level))
        return later / past if later > 0 < past else 1.0

    def _moved(
        self, level: FloatArray, lengths: MeanLengths, length: FloatArray, at_least: bool
    ) -> FloatArray:
        """Where the mean length jumps past the one sought, it takes the nearer side, or `at_least` as much."""
        least, most = (lengths(np.full(len(level), end)) for end in (np.inf, LOWEST))
        is_known = (length := np.clip(length, least, most)) > 0

        def excess(trial: FloatArray) -> FloatArray:
            return np.where(is_known, lengths(trial) / np.where(is_known, length, 1) - 1, 0)

        is_sought = np.abs(excess(level)) > SAME_LENGTH
        if not is_sought.any():
            return level
        start = np.where(np.abs(level) < -LOWEST, level, self.peak - USUAL_DEPTH)
        longer = solve_decreasing(excess, start, -2.0, SAME_LENGTH, RESOLUTION)
        shorter = longer + 2 * RESOLUTION
        moved = longer if at_least else np.where(excess(longer) > abs(excess(shorter)), shorter, longer)
        return np.where(is_sought, moved, level)

    def for_the_past(self, level: FloatArray) -> FloatArray:
        """The level at which past forecasts are as long, for their spread, as this one makes the rows to come."""
        length = self._to_come(level) / self._growth
        return self._moved(level, self._in_the_past, length, at_least=False)

    def for_rows_to_come(self, level: FloatArray) -> FloatArray:
        """The reverse."""
        length = self._in_the_past(level) * self._growth
        return self._moved(level, self._to_come, length, at_least=True)


@dataclass(frozen=True)
class InTheSameMix:
    """A `Calibration` that gives the rows to come the mix with which the folds held the coverage."""

    forecasts: Calibration
    mix: WidthMix

    @property
    def rows(self) -> int:
        return self.forecasts.rows

    def held(self, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.forecasts.held(self.mix.for_the_past(level))

    def levels(self, coverage: float, by: str | None) -> FloatArray:
        return self.mix.for_rows_to_come(self.forecasts.levels(coverage, by))
