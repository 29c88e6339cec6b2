"""The length rule: the λ at which the mean length on a pool equals the target, or for steps does not pass it."""

from dataclasses import replace
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi.rules.measure import BAND, NARROWEST_BAND, PRECISION, LengthSummary, measure_lengths
from lcpi.rules.pool import LocalPool, Pool
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import CLEARANCE, LOWEST, relative_excess, solve_decreasing, solve_within

NEXT_STEP = 4 * CLEARANCE  # below a log λ that lies on the edge of its step
ROUGH = 0.002  # the tolerance of the sample's root
WIDEST_PLATEAU = 5.0  # in log λ, that a band will cross
WIDEST_BAND = 1.0
NEAR_A_LIMIT = 0.25  # relative; a sample that leaves the target more room than this answers for all the rows
NEVER_ALL = 1e6  # values


def _band_of_steps(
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
    lowest, highest = _band_of_steps(sample, set_family, length, np.where(free, rough, fixed), sample is pool)
    pool = pool.for_band(set_family, lowest, highest)
    lowest, highest = np.where(free, lowest, 0.0), np.where(free, highest, 1.0)
    tolerance = PRECISION if set_family.may_jump else 0.0  # a window's steps may be too fine to find the last
    negated = solve_within(partial(shortfall, pool, tolerance), -highest, -lowest, tolerance, CLEARANCE)
    level = np.where(free, CLEARANCE - negated, fixed)
    following = measure_lengths(pool, set_family, level - NEXT_STEP, np.zeros(len(level))).mean
    lengths = measure_lengths(pool, set_family, level, np.round(length) if set_family.discrete else length)
    return level, replace(lengths, next_mean=following)


def check_reachable(pool: Pool, set_family: SetFamily, length: FloatArray) -> float:
    """The longest mean length that the limits allow; an error if the target is beyond it.

    Where a law stops at point masses or whole numbers, the sets may instead hold all of it.
    """
    density = pool.sample.batches[0].density
    longest = set_family.longest(density)
    complete = np.isfinite(density.support()[1])
    if (np.any(length > longest * (1 + 1e-12)) and not complete) or set_family.shortest > longest:
        raise LcpiError(
            f"a length of {set_family.say(max(length.max(), set_family.shortest))} cannot be held: no set can be "
            f"longer than {set_family.say(longest)} within the bounds of the response."
        )
    return longest


def _at_the_limits(pool: Pool, sample: LocalPool, set_family: SetFamily, length: FloatArray) -> FloatArray:
    """The log λ of each group whose sets must all be as short as they may be, or as long; NaN for the others."""
    fixed = np.where(length <= set_family.shortest * (1 + 1e-12), np.inf, np.nan)
    fixed[length >= check_reachable(pool, set_family, length) * (1 - 1e-12)] = LOWEST
    has_last_value = set_family.discrete and np.isfinite(sample.batches[0].density.upper_ends()).all()
    for level, side, depends_on_the_rows in (
        (LOWEST, 1, has_last_value),
        (np.inf, -1, set_family.min_probability),
    ):
        if not (depends_on_the_rows or set_family.limits_vary):
            continue
        levels = np.full(len(length), level)
        limit = measure_lengths(sample, set_family, levels, length).mean
        if not np.all(side * (limit - length) > NEAR_A_LIMIT * length):
            limit = measure_lengths(pool, set_family, levels, length).mean
            fixed[side * (limit - length) <= 1e-12 * length] = level
    return fixed


def _start(sample: LocalPool, set_family: SetFamily, length: FloatArray) -> FloatArray:
    """The level that a normal law with the typical peak would need, but not far below that peak."""
    peaks = sample.log_peaks(set_family)
    peak = float(np.quantile(peaks, 0.6, method="nearest")) if len(peaks) > 1 else float(peaks[0])
    log_length = np.log(length / (set_family.typical_importance or 1.0))
    return peak - np.pi / 4 * np.exp(2 * np.minimum(log_length + peak, 1))


def _solve(
    pool: Pool,
    set_family: SetFamily,
    length: FloatArray,
    fixed: FloatArray,
    start: FloatArray,
    slope: FloatArray | float,
    tolerance: float,
) -> tuple[FloatArray, LengthSummary]:
    """Find log λ where `fixed` is NaN; the other groups keep that value."""
    free = np.isnan(fixed) & (pool.totals > 0)
    passes: list[tuple[FloatArray, LengthSummary]] = []

    def excess(level: FloatArray) -> FloatArray:
        level = np.where(np.isnan(fixed), level, fixed)
        passes.append((level, measure_lengths(pool, set_family, level, length)))
        return np.where(free, relative_excess(np.where(free, passes[-1][1].mean, length), length), 0)

    resolution = CLEARANCE if set_family.may_jump else 0.0
    level = np.where(np.isnan(fixed), solve_decreasing(excess, start, slope, tolerance, resolution), fixed)
    if set_family.may_jump:  # if the target lies within a jump, take the side of it that does not pass
        levels, means = np.transpose([(own, found.mean) for own, found in passes], (1, 0, 2))
        passes_target = np.abs(means[-1] / length - 1) > np.maximum(tolerance, PRECISION / 2)
        level = np.where(
            free & passes_target, np.min(levels, axis=0, where=means <= length, initial=np.inf), level
        )
    if not np.array_equal(level, passes[-1][0]):
        excess(level)
    return passes[-1]


def _refuse_more_values_than_the_law_has(
    sample: LocalPool, set_family: SetFamily, length: FloatArray
) -> None:
    """A discrete law with no upper end still stops somewhere in floating point, though never within `NEVER_ALL`."""
    if length.max() < NEVER_ALL:
        return
    most = measure_lengths(sample, set_family, np.full(len(length), LOWEST), length).mean
    if np.any(beyond := length > most):
        raise LcpiError(
            f"a mean length of {length[beyond][0]:g} cannot be held: it is far out of scale with the noise. Give "
            "length as a number of values."
        )


def _band(level: FloatArray, lengths: LengthSummary, slope: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The range of log λ in which the whole pool's root is all but sure to lie, given a sample's."""
    with np.errstate(all="ignore"):
        error = 2 * lengths.se / lengths.mean / np.abs(slope)  # the slope is that of the squared length
    reach = np.clip(np.nan_to_num(BAND * error, nan=WIDEST_BAND), NARROWEST_BAND, WIDEST_BAND)
    return level - reach, level + reach


def hold_length(pool: Pool, set_family: SetFamily, length: FloatArray) -> tuple[FloatArray, LengthSummary]:
    """Each group's log λ, and the lengths that it gives."""
    sample = pool.sample.tabulate(set_family)
    whole = sample.counts.sum() == pool.counts.sum()
    pool = sample if whole else pool
    fixed = _at_the_limits(pool, sample, set_family, length)
    length = np.where(length > 0, length, 1.0)
    start = _start(sample, set_family, length)
    if set_family.discrete:
        _refuse_more_values_than_the_law_has(sample, set_family, np.where(np.isnan(fixed), length, 0))
    if set_family.in_steps:
        return hold_length_in_steps(pool, sample, set_family, length, fixed, start)
    level, lengths = _solve(sample, set_family, length, fixed, start, -2.0, 1e-12 if whole else 1e-4)
    if not whole:
        # The sample's root and slope leave the whole pool one pass in memory, and a few on Dask.
        found = np.where(np.isnan(fixed), level, 0)
        step = 1e-4 * np.maximum(np.abs(found - start), 1e-2)
        nearby = measure_lengths(sample, set_family, level - step, length)
        slope = (
            np.nan_to_num(relative_excess(lengths.mean, length) - relative_excess(nearby.mean, length)) / step
        )
        pool = pool.for_band(set_family, *_band(level, lengths, slope))
        slope = np.where(slope < 0, slope, -2.0)
        tolerance = (
            PRECISION if set_family.may_jump else 2e-8
        )  # a window has no quick curve, so a pass is dear
        level, lengths = _solve(pool, set_family, length, fixed, found, slope, tolerance)
    missed = np.isnan(fixed) & (pool.totals > 0) & ~(np.abs(lengths.mean / length - 1) <= PRECISION)
    if missed.any() and not set_family.may_jump:
        raise LcpiError(
            f"a mean length of {set_family.say(length[missed][0])} cannot be held in floating point (the nearest is "
            f"{set_family.say(lengths.mean[missed][0])}): it is far out of scale with the noise. Give length in the "
            "units of the response."
        )
    return level, lengths
