"""k nearest neighbours on standardised predictors, with k chosen by leave-one-out error."""

from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray, blocks
from lcpi._records import record
from lcpi.learners.residual.learner import Loss, Predictor
from lcpi.learners.scaler import Scaler

MOST_NEIGHBOURS = 1_000


@record("neighbours")
class Neighbours:
    """The mean target of the k nearest labeled rows, and of all that tie with the last of them.

    Equal rows are stored once, with their count and the sum of their targets.
    """

    scaler: Scaler
    points: FloatArray
    counts: IntArray
    sums: FloatArray
    k: int

    @cached_property
    def index(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.points)

    def totals(self, points: FloatArray, ks: IntArray) -> tuple[FloatArray, FloatArray]:
        """The sum and the count over each point's neighbours, points × ks."""
        wanted = min(int(ks.max()) + 8, len(self.points))
        sums, counts = np.empty((2, len(points), len(ks)))
        for rows in blocks(len(points), max(2**19 // wanted, 1)):
            distance, nearest = self.index.query(points[rows], np.arange(1, wanted + 1))
            count, total = np.cumsum(self.counts[nearest], axis=1), np.cumsum(self.sums[nearest], axis=1)
            each = np.arange(len(distance))
            for column, k in enumerate(ks):
                last = np.minimum(np.count_nonzero(count < k, axis=1), wanted - 1)
                last = np.count_nonzero(distance <= distance[each, last][:, None] * (1 + 1e-6), axis=1) - 1
                sums[rows, column], counts[rows, column] = total[each, last], count[each, last]
        return sums, counts

    def __call__(self, features: FloatArray) -> FloatArray:
        sums, counts = self.totals(self.scaler(features), np.array([self.k]))
        return sums[:, 0] / counts[:, 0]


def fit_knn(
    features: FloatArray, target: FloatArray, loss: Loss, seed: int
) -> tuple[Predictor, FloatArray, str]:
    scaler = Scaler.of(features)
    points, which, counts = np.unique(scaler(features), axis=0, return_inverse=True, return_counts=True)
    which = which.reshape(-1)
    sums = np.bincount(which, target).astype(float)
    ks = np.unique(np.geomspace(1, min(len(target) - 1, MOST_NEIGHBOURS), 30).round().astype(int))
    # Each row is among its own neighbours: take one more, and remove it.
    totals, sizes = Neighbours(scaler, points, counts, sums, 0).totals(points, ks + 1)

    def held_out(column: int) -> FloatArray:
        return (totals[which, column] - target) / (sizes[which, column] - 1)

    losses = np.array([loss(target, held_out(column)) for column in range(len(ks))])
    best = int(np.argmax(losses <= losses.min() + 1e-9 * np.ptp(losses)))  # rounding must not break a tie
    return Neighbours(scaler, points, counts, sums, int(ks[best])), held_out(best), f"k = {ks[best]}"
