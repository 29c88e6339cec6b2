"""A coverage from past forecasts, which leans on the fitted law as far as those are few.

A short series has only a handful of independent forecasts, from fits that saw very few rows. Their ranks alone can make
the sets hundreds of times too long. So let the true errors be s times those of the law, with a normal prior on log s.
With the likelihood of quantile regression, the posterior mode of s is where

    forecasts × slope × (coverage - target) / (target × (1 - target)) + log s / prior variance = 0,

and `slope` is that of a normal law's coverage in log s. A forecast that misses counts once, however far off it is.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray
from lcpi.rules.coverage import fewest_scores, hold_probability
from lcpi.rules.measure import measure_lengths
from lcpi.rules.pool import Pool
from lcpi.rules.rule import Calibration
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import CLEARANCE, LOWEST, solve_decreasing

# These two were chosen on simulated series of 12 to 200 rows.
LONG_SERIES = 110  # rows, at which the prior's standard deviation has grown to 1
UNKNOWN_SPREAD = (
    3.0  # over the rows, the share by which a short series' errors exceed those of its fitted law
)
LEAST_DEPTH = 0.05  # of log λ below the laws' peaks; a shallower one counts as this
MORE_EMPTY = 0.03  # of the sets
RESOLUTION = 1e-6  # in log λ


def _slope(coverage: float) -> float:
    z = scipy.special.ndtri((1 + coverage) / 2)
    return float(2 * z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


def _prior_variance(rows: int) -> float:
    """The fewer the rows, the less a past fit is like the final one, and the more the law is to be preferred."""
    return min(rows / LONG_SERIES, 1.0) ** 2


def law_weight(rows: int, forecasts: float, coverage: float) -> float:
    """The prior's share of the information on log s, beside so many independent forecasts."""
    return 1 / (1 + _prior_variance(rows) * forecasts * _slope(coverage) ** 2 / (coverage * (1 - coverage)))


@dataclass(frozen=True)
class Leaning:
    """A `Calibration` that wraps that of the forecasts."""

    forecasts: Calibration
    independent: float  # the share of them that counts
    fitted_rows: int
    next_rows: Pool
    set_family: SetFamily
    peak: float  # of `SetFamily.typical_peak`, for those rows
    error: float  # their squared error over their laws' variance, as the fit expects it

    @property
    def rows(self) -> int:
        return self.forecasts.rows

    def held(self, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.forecasts.held(level)

    def _log_depth(self, level: FloatArray) -> FloatArray:
        """Under a normal law, the depth is z² / 2."""
        return np.log(np.maximum(self.peak - level, LEAST_DEPTH))

    def levels(self, coverage: float, by: str | None) -> FloatArray:
        unlimited = replace(self.set_family, min_length=0.0, min_probability=0.0)
        by_law = hold_probability(self.next_rows, unlimited, coverage, strict=False)
        error = self.error * (1 + UNKNOWN_SPREAD / self.fitted_rows) ** 2
        by_law = self.peak - self.set_family.deepened(self.peak - by_law, error)
        rows = self.held(by_law)[1]
        if rows.min() >= fewest_scores(coverage):
            self.forecasts.levels(coverage, by)  # which refuses a coverage that no set can hold
        gain = self.independent * rows * _slope(coverage) / (coverage * (1 - coverage))
        gain *= _prior_variance(self.fitted_rows)

        def excess(level: FloatArray) -> FloatArray:
            log_s = (self._log_depth(level) - self._log_depth(by_law)) / 2
            return gain * (self.held(level)[0] - coverage) + log_s

        always = excess(np.full(len(rows), -LOWEST / 2)) > 0
        level = solve_decreasing(
            lambda level: np.where(always, 0, excess(level)), by_law, -1.0, 0.0, RESOLUTION
        )
        level = np.where(always, np.inf, level - CLEARANCE)
        return (
            np.where(self._empties_more(level, by_law), by_law, level) if self.set_family.discrete else level
        )

    def _empties_more(self, level: FloatArray, by_law: FloatArray) -> BoolArray:
        """Sparse counts all lose their one value at nearly one λ, and a carried λ may fall on either side of it."""
        own, lawful = (
            measure_lengths(self.next_rows, self.set_family, at).empty_share for at in (level, by_law)
        )
        return own > lawful + MORE_EMPTY
