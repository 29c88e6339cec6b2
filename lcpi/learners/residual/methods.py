"""The residual learner's two methods: k nearest neighbours and a random forest. Each is tuned on held-out rows."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray, blocks, last_at_most
from lcpi._records import record
from lcpi.learners.base import Loss, MethodFit, squared_error
from lcpi.samples.sample import FeatureSample, Scaler
from lcpi.trees.arrays import Trees
from lcpi.trees.growing import bagged

MOST_NEIGHBOURS = 1_000  # more would cost time, and average away little more noise
# Two rows that predict each other have residuals of the same size, so with fewer a variance would read its own off.
FEWEST_FOR_VARIANCE = 8
TREES = 120  # about 44 of them leave out each row
TRIAL_TREES = 40  # for each leaf size that is tried
FEATURE_SHARE = 0.6  # tried at each split: between the third that suits many noisy features, and all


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
    weights: FloatArray | None = None  # of each point's rows together; `sums` are then weighted too

    @cached_property
    def index(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.points)

    def totals(self, points: FloatArray, ks: IntArray) -> tuple[FloatArray, FloatArray]:
        """The sum and the total weight over each point's neighbours, points × ks."""
        wanted = min(int(ks.max()) + 8, len(self.points))
        sums, counts = np.empty((2, len(points), len(ks)))
        for rows in blocks(len(points), max(2**19 // wanted, 1)):
            distance, nearest = self.index.query(points[rows], np.arange(1, wanted + 1))
            count, total = np.cumsum(self.counts[nearest], axis=1), np.cumsum(self.sums[nearest], axis=1)
            weight = count if self.weights is None else np.cumsum(self.weights[nearest], axis=1)
            each, before = last_at_most(count, np.broadcast_to(ks - 1, (len(count), len(ks))))
            kth = distance[each, np.minimum(before + 1, wanted - 1)]
            last = last_at_most(distance, kth * (1 + 1e-6))[1]
            sums[rows], counts[rows] = total[each, last], weight[each, last]
        return sums, counts

    def __call__(self, features: FloatArray) -> FloatArray:
        sums, counts = self.totals(self.scaler(features), np.array([self.k]))
        return sums[:, 0] / counts[:, 0]


def _index(sample: FeatureSample, scaler: Scaler) -> tuple[Neighbours, IntArray]:
    """The distinct rows, with k still to be chosen, and which of them each row is."""
    points, which, counts = np.unique(
        scaler(sample.features), axis=0, return_inverse=True, return_counts=True
    )
    which = which.reshape(-1)
    sums = np.bincount(which, sample.weights_or_ones() * sample.target).astype(float)
    weights = None if sample.weights is None else np.bincount(which, sample.weights).astype(float)
    return Neighbours(scaler, points, counts, sums, 0, weights), which


def _held_out(
    sample: FeatureSample, whole: Neighbours, which: IntArray, ks: IntArray, seed: int
) -> FloatArray:
    """Each row's prediction from the rows that the splitter allows it, ks × rows."""
    folds = sample.splitter.leave_out(seed)
    if folds is None:  # each row is among its own neighbours: take one more, and remove it
        totals, sizes = whole.totals(whole.points, ks + 1)
        own = sample.weights_or_ones()
        return (totals.T[:, which] - own * sample.target) / (sizes.T[:, which] - own)
    predictions = np.empty((len(ks), len(sample)))
    for fold in folds:
        others = _index(sample.take(fold.train), whole.scaler)[0]
        totals, sizes = others.totals(whole.scaler(sample.features[fold.test]), ks)
        predictions[:, fold.test] = (totals / sizes).T
    return predictions


def fit_knn(sample: FeatureSample, loss: Loss, seed: int) -> MethodFit:
    whole, which = _index(sample, Scaler.of(sample.features))
    ks = np.unique(np.geomspace(1, min(len(sample) - 1, MOST_NEIGHBOURS), 30).round().astype(int))
    if loss is not squared_error:
        ks = ks[ks >= min(FEWEST_FOR_VARIANCE, ks[-1])]
    held_out = _held_out(sample, whole, which, ks, seed)
    losses = np.array([loss(sample, predicted) for predicted in held_out])
    best = int(np.argmax(losses <= losses.min() + 1e-9 * np.ptp(losses)))  # rounding must not break a tie
    return MethodFit(replace(whole, k=int(ks[best])), held_out[best].copy(), f"k = {ks[best]}")


@record("forest")
class Forest:
    """Trees on standardised features and a standardised target."""

    scaler: Scaler
    trees: Trees
    origin: float
    unit: float

    def __call__(self, features: FloatArray) -> FloatArray:
        return self.origin + self.unit * self.trees.mean(self.scaler(features))


def fit_forest(sample: FeatureSample, loss: Loss, seed: int) -> MethodFit:
    target = sample.target
    scaler = Scaler.of(sample.features)
    origin = sample.average(target)
    unit = float(target.std()) or 1.0
    standard = replace(sample, features=scaler(sample.features), target=(target - origin) / unit)
    share = 1.0 if sample.features.shape[1] <= 2 else FEATURE_SHARE

    def forest(leaf: int, count: int) -> MethodFit:
        trees, held_out = bagged(standard, count, seed, min_samples_leaf=leaf, max_features=share)
        return MethodFit(Forest(scaler, trees, origin, unit), origin + unit * held_out, f"leaves of {leaf}")

    # From large leaves, which are cheap, down to small, until two sizes in a row do worse. But a leaf with more
    # rows than a factor's level cannot single it out, so the search goes on at least to the size of a typical level.
    typical_level = np.median(np.count_nonzero(sample.features > sample.features.min(axis=0), axis=0))
    losses: dict[int, float] = {}
    for leaf in 2 ** np.arange(int(np.log2(np.clip(len(target) / 6, 1, 512))), -1, -1):
        losses[int(leaf)] = loss(sample, forest(int(leaf), TRIAL_TREES).held_out)
        best = min(losses, key=losses.__getitem__)
        if best >= 4 * leaf and 2 * leaf <= typical_level:
            break
    return forest(best, TREES)
