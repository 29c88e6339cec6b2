"""The exact length rule: the λ at which the mean length on a pool equals the target."""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi.rules.measure import BAND, NARROWEST_BAND, PRECISION, LengthSummary, measure_lengths
from lcpi.rules.pool import LocalPool, Pool
from lcpi.rules.steps import hold_length_in_steps
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import CLEARANCE, LOWEST, relative_excess, solve_decreasing

WIDEST_BAND = 1.0
NEAR_A_LIMIT = 0.25  # relative; a sample that leaves the target more room than this answers for all the rows
NEVER_ALL = 1e6  # values


def check_reachable(pool: Pool, set_family: SetFamily, length: FloatArray) -> float:
    """The longest mean length that the limits allow; an error if the target is beyond it.

    Where a law stops at point masses or whole numbers, the sets may instead hold all of it.
    """
    density = pool.sample.batches[0].density
    longest, complete = set_family.longest(density), np.isfinite(density.support()[1])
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
