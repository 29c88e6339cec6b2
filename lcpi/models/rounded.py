"""`discrete=True`: a model of whole numbers, made by rounding any other.

It may have heaps: numbers that people give more often than their neighbours, such as 10, 20 and 40.
"""

from dataclasses import field, replace
from itertools import compress

import numpy as np
import scipy

from lcpi._arrays import FloatArray, blocks
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.mixture import Mixture
from lcpi.densities.whole_numbers import WholeNumbers
from lcpi.learners.regression import Description, Laws, Wrapper

MOST_VALUES = 100  # the most frequent, which are examined
EXAMINED_ROWS = 3_000
FALSE_ALARM = 0.001  # for each value
ROUND_FALSE_ALARM = 0.2  # for a multiple of five, once two others have proved to be heaps


@record("whole-values")
class WholeValues:
    """The range of a discrete response, apart from any pile; and its heaps, as `WholeNumbers` takes them."""

    low: float
    high: float
    heaps: FloatArray = field(default_factory=lambda: np.zeros(0))
    factors: FloatArray = field(default_factory=lambda: np.zeros(0))
    lumped: bool = True  # any tail below `low` is put on that value; if no row has it, the tail is cut off


@record("rounded")
class Rounded(Wrapper):
    """Each whole number gets the probability that `inner` gives to the values nearest to it."""

    values: WholeValues

    def predict_with(self, laws: Laws) -> WholeNumbers:
        law, own = laws.of(self.inner), self.values
        parts, weights = _counts_and_rest(law) if isinstance(law, Mixture) else ((law,), np.ones(1))
        return WholeNumbers(parts, weights, own.low, own.high, own.heaps, own.factors, lumped=own.lumped)

    def describe(self) -> Description:
        heaps = tuple(self.values.heaps.astype(int).tolist())
        return replace(self.inner.describe(), discrete=True, heaps=heaps)


def _counts_and_rest(law: Mixture) -> tuple[tuple[Density, ...], FloatArray]:
    """The parts that are already on whole numbers, and then all the others as one, so that they share a table."""
    whole = np.array([part.discrete for part in law.parts])
    if whole.all():
        return law.parts, law.weights
    others, shares = tuple(compress(law.parts, ~whole)), law.weights[~whole]
    rest = others[0] if len(others) == 1 else Mixture(others, shares / shares.sum(), law.node_count)
    return (*compress(law.parts, whole), rest), np.append(law.weights[whole], shares.sum())


def fit_heaps(held_out: Density, y: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The values that are seen far more often than the held-out laws expect, and the factor by which they are."""
    values, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    examined = np.sort(np.argsort(-counts, kind="stable")[:MOST_VALUES])
    values, seen = values[examined], np.bincount(which, weights)[examined]
    rows = np.argsort(y, kind="stable")[:: len(y) // EXAMINED_ROWS + 1]
    laws = (held_out.take(rows[part]) for part in blocks(len(rows), held_out.block_rows))
    chances = np.vstack([law.jump(np.tile(values, (len(law), 1))) for law in laws])
    shares, factors = weights[rows] * weights.sum() / weights[rows].sum(), np.ones(len(values))
    for _ in range(30):  # each heap takes probability from the other values, which may show up more heaps
        expected = shares / (1 + chances @ (factors - 1)) @ chances
        surprise = np.where(counts[examined] > 2, scipy.special.gammainc(seen, expected), 1)
        heaps, is_round = surprise < FALSE_ALARM, values % 5 == 0
        if np.sum(heaps & is_round) >= 2:
            heaps |= is_round & (surprise < ROUND_FALSE_ALARM)
        factors = np.where(heaps, seen / (expected + 0.5), 1).clip(1)
    return values[factors > 1], factors[factors > 1]
