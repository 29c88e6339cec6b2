"""`calibration="model"`: the λ at which the fitted law itself expects the target coverage."""

from functools import partial

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi.rules.pool import Batch, Pool
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import CLEARANCE, LOWEST, solve_decreasing


def _total_probability(set_family: SetFamily, log_threshold: FloatArray, batch: Batch) -> FloatArray:
    batch = batch.tabulate(set_family)
    chances = set_family.probability(batch.density, batch.sets(set_family, log_threshold))
    return batch.by_group(chances, len(log_threshold))


def mean_probability(pool: Pool, set_family: SetFamily, log_threshold: FloatArray) -> FloatArray:
    """Of each group's sets; 0 for a group with no rows."""
    total = pool.total(partial(_total_probability, set_family, log_threshold))
    return np.divide(total, pool.totals, out=np.zeros(len(total)), where=pool.totals > 0)


def _solve(pool: Pool, set_family: SetFamily, coverage: float, start: FloatArray, strict: bool) -> FloatArray:
    def excess(level: FloatArray) -> FloatArray:
        return np.where(pool.totals > 0, mean_probability(pool, set_family, level) - coverage, 0)

    always, most = excess(np.full(len(start), -LOWEST)) > 0, excess(np.full(len(start), LOWEST))
    if strict and most.min() < 0:
        raise LcpiError(
            f"coverage={coverage:g} is out of reach: under the fitted law, the longest sets that max_length and the "
            f"bounds allow cover {coverage + most.min():.4g}. Loosen those, or ask for less coverage."
        )
    level = solve_decreasing(
        lambda level: np.where(always | (most < 0), 0, excess(level)), start, coverage - 1, 1e-10, CLEARANCE
    )
    return np.where(always & strict, np.inf, level - CLEARANCE)


def hold_probability(pool: Pool, set_family: SetFamily, coverage: float, strict: bool = True) -> FloatArray:
    """Each group's largest log λ at which the sets' mean probability is at least `coverage`.

    If the limits put that out of reach, it is an error only if `strict`.
    """
    sample = pool.sample.tabulate(set_family)
    peak = np.median(sample.log_peaks(set_family))
    start = np.full(len(pool.counts), peak - scipy.special.ndtri((1 + coverage) / 2) ** 2 / 2)
    whole = sample.counts.sum() == pool.counts.sum()
    level = _solve(sample, set_family, coverage, start, strict=whole and strict)
    return level if whole else _solve(pool.for_many_passes(set_family), set_family, coverage, level, strict)
