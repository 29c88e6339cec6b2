"""The exact length rule: the λ at which the mean length on a pool equals the target."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi.rules.pool import Batch, LocalPool, Pool
from lcpi.rules.roots import relative_excess, solve_decreasing
from lcpi.rules.set_family import SetFamily

LOWEST = -1e100  # log λ at which every set is as long as it may be


@dataclass(frozen=True)
class Lengths:
    """What a threshold gives on a pool, in each group."""

    mean: FloatArray
    se: FloatArray
    empty_share: FloatArray


def _sums(nest: SetFamily, log_threshold: FloatArray, centre: FloatArray, batch: Batch) -> FloatArray:
    """The sums of the lengths and of their squares, measured from `centre`, and the count of empty sets."""
    lengths = nest.lengths(batch.density.tabulate(), batch.by_row(log_threshold))
    empty = batch.by_group(lengths == 0, len(centre))
    lengths -= batch.by_row(centre)
    total = batch.by_group(lengths, len(centre))
    with np.errstate(over="ignore"):  # at a trial threshold far from the root
        lengths *= lengths
        return np.array([total, batch.by_group(lengths, len(centre)), empty])


def measure(
    pool: Pool, nest: SetFamily, log_threshold: FloatArray, centre: FloatArray | None = None
) -> Lengths:
    """One pass over the pool. `centre` is a guess at the mean, which keeps digits in the variance."""
    if centre is None:
        guess = np.concatenate(
            pool.sample.map(lambda b: nest.lengths(b.density.tabulate(), b.by_row(log_threshold)))
        )
        centre = np.full(len(log_threshold), guess.mean() or 1.0)
    total, squares, empty = pool.total(partial(_sums, nest, log_threshold, centre))
    with np.errstate(all="ignore"):
        variance = np.maximum(squares - total**2 / pool.counts, 0) / (pool.counts - 1)
        return Lengths(centre + total / pool.counts, np.sqrt(variance / pool.counts), empty / pool.counts)


def check_reachable(pool: Pool, nest: SetFamily, target: FloatArray) -> float:
    """The longest mean length that the limits allow; an error if the target is beyond it."""
    longest = nest.longest(pool.sample.batches[0].density)
    if np.any(target > longest * (1 + 1e-12)) or nest.min_length > longest:
        raise LcpiError(
            f"a length of {max(target.max(), nest.min_length):g} cannot be held: no set can be longer than "
            f"{longest:g} within the bounds of the response."
        )
    return longest


def _start(sample: LocalPool, target: FloatArray) -> FloatArray:
    """The level that a normal law with the typical peak would need, but not far below that peak."""
    peaks = np.concatenate(sample.map(lambda batch: batch.density.log_peak()))
    peak = float(np.quantile(peaks, 0.6, method="nearest")) if len(peaks) > 1 else float(peaks[0])
    return peak - np.pi / 4 * np.exp(2 * np.minimum(np.log(target) + peak, 1))


def _solve(
    pool: Pool,
    nest: SetFamily,
    target: FloatArray,
    fixed: FloatArray,
    start: FloatArray,
    slope: FloatArray | float,
    tolerance: float,
) -> tuple[FloatArray, Lengths]:
    """`fixed` is NaN for the groups to be solved, and the threshold of the others."""
    free = np.isnan(fixed) & (pool.counts > 0)
    passes: list[tuple[FloatArray, Lengths]] = []

    def excess(level: FloatArray) -> FloatArray:
        level = np.where(np.isnan(fixed), level, fixed)
        passes.append((level, measure(pool, nest, level, target)))
        return np.where(free, relative_excess(np.where(free, passes[-1][1].mean, target), target), 0)

    level = np.where(np.isnan(fixed), solve_decreasing(excess, start, slope, tolerance), fixed)
    if not np.array_equal(level, passes[-1][0]):
        excess(level)
    return passes[-1]


def hold_length(pool: Pool, nest: SetFamily, target: FloatArray) -> tuple[FloatArray, Lengths]:
    """Each group's log λ, and the lengths that it gives."""
    longest = check_reachable(pool, nest, target)
    fixed = np.where(target <= nest.min_length * (1 + 1e-12), np.inf, np.nan)
    fixed[target >= longest * (1 - 1e-12)] = LOWEST
    target = np.where(target > 0, target, 1.0)
    sample = pool.sample.tabulate()
    whole = sample.counts.sum() == pool.counts.sum()
    level, lengths = _solve(
        sample, nest, target, fixed, _start(sample, target), -2.0, 1e-12 if whole else 1e-4
    )
    if not whole:
        # The sample's root and slope leave the whole pool only a few passes.
        step = 1e-4 * np.maximum(np.abs(np.where(np.isnan(fixed), level, 0) - _start(sample, target)), 1e-2)
        nearby = measure(sample, nest, level - step, target)
        slope = (
            np.nan_to_num(relative_excess(lengths.mean, target) - relative_excess(nearby.mean, target)) / step
        )
        start = np.where(np.isnan(fixed), level, 0)
        level, lengths = _solve(pool, nest, target, fixed, start, np.where(slope < 0, slope, -2.0), 2e-8)
    missed = np.isnan(fixed) & (pool.counts > 0) & ~(np.abs(lengths.mean / target - 1) <= 1e-6)
    if missed.any():
        raise LcpiError(
            f"a mean length of {target[missed][0]:g} cannot be held in floating point (the nearest is "
            f"{lengths.mean[missed][0]:g}): it is far out of scale with the noise. Give length in the units of "
            "the response."
        )
    return level, lengths
