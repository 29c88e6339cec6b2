"""Heaps: whole numbers that people give more often than their neighbours, such as 10, 20 and 40."""

import numpy as np
import scipy

from lcpi._arrays import FloatArray, blocks
from lcpi.densities.base import Density

MOST_VALUES = 100  # the most frequent, which are examined
EXAMINED_ROWS = 3_000
FALSE_ALARM = 0.001  # for each value
ROUND_FALSE_ALARM = 0.2  # for a multiple of five, once two others have proved to be heaps


def fit_heaps(held_out: Density, y: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The values that are seen far more often than the held-out laws expect, and the factor by which they are."""
    values, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    examined = np.sort(np.argsort(-counts, kind="stable")[:MOST_VALUES])
    values, seen = values[examined], np.bincount(which, weights)[examined]
    rows = np.argsort(y, kind="stable")[:: len(y) // EXAMINED_ROWS + 1]
    chances = np.vstack(
        [
            held_out.take(rows[part]).jump(np.tile(values, (len(rows[part]), 1)))
            for part in blocks(len(rows), held_out.block_rows)
        ]
    )
    shares, factors = weights[rows] * weights.sum() / weights[rows].sum(), np.ones(len(values))
    for _ in range(30):  # each heap takes probability from the other values, which may show up more heaps
        expected = shares / (1 + chances @ (factors - 1)) @ chances
        surprise = np.where(counts[examined] > 2, scipy.special.gammainc(seen, expected), 1)
        heaps, is_round = surprise < FALSE_ALARM, values % 5 == 0
        if np.sum(heaps & is_round) >= 2:
            heaps |= is_round & (surprise < ROUND_FALSE_ALARM)
        factors = np.where(heaps, seen / (expected + 0.5), 1).clip(1)
    return values[factors > 1], factors[factors > 1]
