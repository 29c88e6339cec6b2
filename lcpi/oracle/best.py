"""The best possible sets, from the true density, and the distance of other sets from them."""

from functools import partial

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.rules.length import hold_length
from lcpi.rules.pool import Pool
from lcpi.sets.level_sets import LevelSets
from lcpi.sets.roots import solve_decreasing

MEASURES = ["mean_length", "error_rate", "oracle_error_rate", "risk", "excess_risk", "symmetric_difference"]


def coverage_of(pool: Pool, level: float) -> float:
    total = pool.total(lambda batch: batch.density.mass(batch.density.level_set(level)).sum())
    return float(total / pool.counts.sum())


def best_level(pool: Pool, length: float | None, coverage: float | None) -> float:
    """The log threshold at which the true densities give that mean length, or that coverage."""
    if length is not None:
        return float(hold_length(pool, LevelSets(), np.array([length]))[0][0])
    level = np.array([np.median(pool.sample.batches[0].density.log_peak()) - 1])

    def excess(rows: Pool, trial: FloatArray) -> FloatArray:
        return np.array([coverage_of(rows, trial[0])]) - np.asarray(coverage)

    for rows in (pool.sample, pool):
        level = solve_decreasing(partial(excess, rows), level, -0.2, 1e-9)
    return float(level[0])


def distances(truth: Density, level: float, sets: Sets) -> FloatArray:
    """The `MEASURES` of each row's set, measures × rows. The risk is the error rate plus λ* times the length."""
    best, price = truth.level_set(level), np.exp(level)
    error, best_error = 1 - truth.mass(sets), 1 - truth.mass(best)
    risk = error + price * sets.length
    excess = np.maximum(risk - (best_error + price * best.length), 0)
    difference = np.maximum(sets.length + best.length - 2 * sets.intersection(best).length, 0)
    return np.array([sets.length, error, best_error, risk, excess, difference])
