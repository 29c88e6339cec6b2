"""The mean length of a pool's sets at a given λ, and its standard error."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.rules.pool import Batch, Pool
from lcpi.rules.sampling_error import Sums
from lcpi.sets.base import SetFamily

BAND = 6.0  # standard errors of a sample's log λ; a root outside them only costs further passes
NARROWEST_BAND = 0.005
PRECISION = 1e-6  # relative, to which a mean length is held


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


def shortest_lengths(pool: Pool, set_family: SetFamily) -> FloatArray:
    """Each group's mean length when every set is as short as it may be."""
    groups = len(pool.counts)
    return np.nan_to_num(measure_lengths(pool, set_family, np.full(groups, np.inf), np.zeros(groups)).mean)
