"""The length rule for sets that grow in steps: whole numbers, and windows on a step or of a few widths."""

from dataclasses import replace
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.rules.measure import BAND, NARROWEST_BAND, PRECISION, LengthSummary, measure_lengths
from lcpi.rules.pool import LocalPool, Pool
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import CLEARANCE, LOWEST, relative_excess, solve_decreasing, solve_within

NEXT_STEP = 4 * CLEARANCE  # below a log λ that lies on the edge of its step
ROUGH = 0.002  # the tolerance of the sample's root
WIDEST_PLATEAU = 5.0  # in log λ, that a band will cross


def _band(
    sample: LocalPool, set_family: SetFamily, length: FloatArray, level: FloatArray, is_whole: bool
) -> tuple[FloatArray, FloatArray]:
    """The range of log λ in which the whole pool's root is all but sure to lie, given the sample's.

    Steps have no slope, so it is widened until the sample's mean is clear of the target at each end.
    """
    margin = np.zeros(len(level))
    if not is_whole:
        error = np.nan_to_num(measure_lengths(sample, set_family, level, length).se)
        margin = BAND * np.maximum(error, length / np.maximum(sample.counts, 1))
    ends = []
    for side in (-1, 1):
        reach = np.full(len(level), 2 * NARROWEST_BAND)
        while True:
            mean = measure_lengths(sample, set_family, level + side * reach, length).mean
            is_clear = side * (length - mean) > margin
            grows = ~is_clear & (reach < WIDEST_PLATEAU) & (np.abs(level) < -LOWEST)
            if not grows.any():
                break
            reach[grows] *= 2
        ends.append(level + side * reach)
    return ends[0], ends[1]


def hold_length_in_steps(
    pool: Pool,
    sample: LocalPool,
    set_family: SetFamily,
    length: FloatArray,
    fixed: FloatArray,
    start: FloatArray,
) -> tuple[FloatArray, LengthSummary]:
    """The last step of the mean length that does not pass the target, in each group where `fixed` is NaN."""
    free = np.isnan(fixed)

    def shortfall(rows: Pool, tolerance: float, negated: FloatArray) -> FloatArray:
        """It falls as the sets grow, and is within the tolerance only where they do not pass the target."""
        mean = measure_lengths(rows, set_family, np.where(free, -negated, fixed), length).mean
        sought = free & (rows.totals > 0)
        short = 1e-12 - relative_excess(np.where(sought, mean, length), length)
        # Even an exact hit goes on to the edge of its step, so that λ does not depend on the path to it.
        one_step = np.minimum(set_family.least_step / length, 1) / np.maximum(rows.counts, 1)
        return np.where(sought, short + np.where(short > 0, one_step, -tolerance), 0)

    rough = -solve_decreasing(partial(shortfall, sample, ROUGH), -start, -2.0, ROUGH, 2 * NARROWEST_BAND)
    lowest, highest = _band(sample, set_family, length, np.where(free, rough, fixed), sample is pool)
    pool = pool.for_band(set_family, lowest, highest)
    lowest, highest = np.where(free, lowest, 0.0), np.where(free, highest, 1.0)
    tolerance = PRECISION if set_family.may_jump else 0.0  # a window's steps may be too fine to find the last
    negated = solve_within(partial(shortfall, pool, tolerance), -highest, -lowest, tolerance, CLEARANCE)
    level = np.where(free, CLEARANCE - negated, fixed)
    following = measure_lengths(pool, set_family, level - NEXT_STEP, np.zeros(len(level))).mean
    lengths = measure_lengths(pool, set_family, level, np.round(length) if set_family.discrete else length)
    return level, replace(lengths, next_mean=following)
