"""The exact length rule: the λ at which the mean length on a pool equals the target."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi.rules.pool import Batch, LocalPool, Pool
from lcpi.rules.sampling_error import Sums
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import CLEARANCE, LOWEST, relative_excess, solve_decreasing, solve_within

BAND = 6.0  # standard errors of a sample's log λ; a root outside them only costs further passes
NARROWEST_BAND, WIDEST_BAND = 0.005, 1.0
NEAR_A_LIMIT = 0.25  # relative; a sample that leaves the target more room than this answers for all the rows
PRECISION = 1e-6  # relative, to which a mean length is held
NEVER_ALL = 1e6  # values
NEXT_STEP = 4 * CLEARANCE  # below a discrete log λ, which lies on the edge of its step
ROUGH = 0.002  # the tolerance of a sample's root, among lengths that move in steps
WIDEST_PLATEAU = 5.0  # in log λ, that a band will cross


@dataclass(frozen=True)
class LengthSummary:
    """The mean length of each group's sets, its standard error, and the share of them that are empty."""

    mean: FloatArray
    se: FloatArray
    empty_share: FloatArray
    next_mean: FloatArray | None = None  # if it moves in steps, the mean length one step further


def _sums(set_family: SetFamily, log_threshold: FloatArray, centre: FloatArray, batch: Batch) -> FloatArray:
    """The sums of the lengths and of their squares, measured from `centre`, and the count of empty sets."""
    lengths, is_empty = batch.measure(set_family, log_threshold)
    empty = batch.by_group(is_empty, len(centre))
    lengths -= batch.by_row(centre)
    total = batch.by_group(lengths, len(centre))
    with np.errstate(over="ignore"):  # at a trial threshold far from the root
        lengths *= lengths
        return np.array([total, batch.by_group(lengths, len(centre)), empty])


def measure_lengths(
    pool: Pool, set_family: SetFamily, log_threshold: FloatArray, centre: FloatArray | None = None
) -> LengthSummary:
    """One pass over the pool. `centre` is a guess at the mean, which keeps digits in the variance."""
    if centre is None:
        guess = pool.sample.batches[0].lengths(set_family, log_threshold)
        centre = np.full(len(log_threshold), guess.mean() or 1.0)
    total, squares, empty = pool.total(partial(_sums, set_family, log_threshold, centre))
    with np.errstate(all="ignore"):
        variance = np.maximum(squares - total**2 / pool.totals, 0) / (pool.counts - 1)
        return LengthSummary(
            centre + total / pool.totals, np.sqrt(variance / pool.counts), empty / pool.totals
        )


def _design_sums(set_family: SetFamily, log_threshold: FloatArray, mean: FloatArray, batch: Batch) -> Sums:
    lengths = batch.lengths(set_family, log_threshold)
    return Sums.of(lengths - batch.by_row(mean), batch.design, batch.group, len(mean))


def allow_for_design(
    pool: Pool, set_family: SetFamily, log_threshold: FloatArray, lengths: LengthSummary
) -> LengthSummary:
    """With a standard error that allows for the rows' weights and clusters, if they have any."""
    design = pool.sample.batches[0].design
    if design.weights is None and design.units is None:
        return lengths
    sums = Sums.total(pool.map(partial(_design_sums, set_family, log_threshold, np.nan_to_num(lengths.mean))))
    return replace(lengths, se=np.sqrt(sums.variance()[0]))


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


def shortest_lengths(pool: Pool, set_family: SetFamily) -> FloatArray:
    """Each group's mean length when every set is as short as it may be."""
    groups = len(pool.counts)
    return np.nan_to_num(measure_lengths(pool, set_family, np.full(groups, np.inf), np.zeros(groups)).mean)


def _at_the_limits(pool: Pool, sample: LocalPool, set_family: SetFamily, length: FloatArray) -> FloatArray:
    """The log λ of each group whose sets must all be as short as they may be, or as long; NaN for the others."""
    fixed = np.full(len(length), np.nan)
    for level, side in ((LOWEST, 1), (np.inf, -1)):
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
    return peak - np.pi / 4 * np.exp(
        2 * np.minimum(np.log(length / (set_family.typical_importance or 1.0)) + peak, 1)
    )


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


def _band_of_steps(
    sample: LocalPool, set_family: SetFamily, length: FloatArray, level: FloatArray, is_whole: bool
) -> tuple[FloatArray, FloatArray]:
    """As `_band`. Steps have no slope, so it is widened until the sample's mean is clear of the target at each end."""
    error = 0.0 if is_whole else np.nan_to_num(measure_lengths(sample, set_family, level, length).se)
    margin = 0.0 if is_whole else np.maximum(BAND * error, BAND * length / np.maximum(sample.counts, 1))
    ends = []
    for side in (-1, 1):
        reach = np.full(len(level), 2 * NARROWEST_BAND)
        while True:
            mean = measure_lengths(sample, set_family, level + side * reach, length).mean
            clear = side * (length - mean) > margin
            if not np.any(grows := ~clear & (reach < WIDEST_PLATEAU) & (np.abs(level) < -LOWEST)):
                break
            reach[grows] *= 2
        ends.append(level + side * reach)
    return ends[0], ends[1]


def _solve_steps(
    pool: Pool,
    sample: LocalPool,
    set_family: SetFamily,
    length: FloatArray,
    fixed: FloatArray,
    start: FloatArray,
) -> tuple[FloatArray, LengthSummary]:
    """The last step of the mean length that does not exceed the target. Among windows, any within `PRECISION`."""

    def shortfall(rows: Pool, tolerance: float, negated: FloatArray) -> FloatArray:
        """It falls as the sets grow, and is within the tolerance only where they do not pass the target."""
        mean = measure_lengths(rows, set_family, np.where(np.isnan(fixed), -negated, fixed), length).mean
        free = np.isnan(fixed) & (rows.totals > 0)
        short = 1e-12 - relative_excess(np.where(free, mean, length), length)
        # Even an exact hit goes on to the edge of its step, so that λ does not depend on the path to it.
        one_step = np.minimum(set_family.least_step / length, 1) / np.maximum(rows.counts, 1)
        return np.where(free, short + np.where(short > 0, one_step, -tolerance), 0)

    rough = -solve_decreasing(partial(shortfall, sample, ROUGH), -start, -2.0, ROUGH, 2 * NARROWEST_BAND)
    lowest, highest = _band_of_steps(
        sample, set_family, length, np.where(np.isnan(fixed), rough, fixed), sample is pool
    )
    pool, tolerance = (
        pool.for_band(set_family, lowest, highest),
        PRECISION if set_family.may_jump else 0.0,
    )
    lowest, highest = np.where(np.isnan(fixed), lowest, 0.0), np.where(np.isnan(fixed), highest, 1.0)
    negated = solve_within(partial(shortfall, pool, tolerance), -highest, -lowest, tolerance, CLEARANCE)
    level = np.where(np.isnan(fixed), CLEARANCE - negated, fixed)
    following = measure_lengths(pool, set_family, level - NEXT_STEP, np.zeros(len(level))).mean
    lengths = measure_lengths(pool, set_family, level, np.round(length) if set_family.discrete else length)
    return level, replace(lengths, next_mean=following)


def _refuse_more_values_than_the_law_has(
    sample: LocalPool, set_family: SetFamily, length: FloatArray, longest: float
) -> None:
    """A discrete law with no upper end still stops somewhere in floating point, though never within `NEVER_ALL`."""
    if length.max() < NEVER_ALL or np.isfinite(longest) or set_family.limits_vary:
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
    longest = check_reachable(pool, set_family, length)
    fixed = np.where(length <= set_family.shortest * (1 + 1e-12), np.inf, np.nan)
    fixed[length >= longest * (1 - 1e-12)] = LOWEST
    sample = pool.sample.tabulate(set_family)
    if (
        set_family.discrete
        and not set_family.limits_vary
        and np.isfinite(sample.batches[0].density.upper_ends()).all()
    ):
        most = measure_lengths(pool, set_family, np.full(len(length), LOWEST), length).mean
        fixed[length >= most], longest = LOWEST, float(np.nanmax(most))
    whole = sample.counts.sum() == pool.counts.sum()
    if set_family.min_probability and not set_family.limits_vary:
        fixed[length <= shortest_lengths(sample if whole else pool, set_family) * (1 + 1e-12)] = np.inf
    if set_family.limits_vary:
        fixed = _at_the_limits(sample if whole else pool, sample, set_family, length)
    length = np.where(length > 0, length, 1.0)
    start = _start(sample, set_family, length)
    if set_family.discrete:
        _refuse_more_values_than_the_law_has(sample, set_family, length, longest)
    if set_family.in_steps:
        return _solve_steps(sample if whole else pool, sample, set_family, length, fixed, start)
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
        level, lengths = _solve(
            pool,
            set_family,
            length,
            fixed,
            found,
            np.where(slope < 0, slope, -2.0),
            PRECISION if set_family.may_jump else 2e-8,
        )
    missed = np.isnan(fixed) & (pool.totals > 0) & ~(np.abs(lengths.mean / length - 1) <= PRECISION)
    if missed.any() and not set_family.may_jump:
        raise LcpiError(
            f"a mean length of {set_family.say(length[missed][0])} cannot be held in floating point (the nearest is "
            f"{set_family.say(lengths.mean[missed][0])}): it is far out of scale with the noise. Give length in the "
            "units of the response."
        )
    return level, lengths
