"""A random forest, with its leaf size chosen out of bag."""

from dataclasses import replace

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.learners.methods import Loss, MethodFit
from lcpi.samples.sample import FeatureSample
from lcpi.samples.scaler import Scaler
from lcpi.trees.arrays import Trees
from lcpi.trees.bagging import bagged

TREES = 120  # about 44 of them leave out each row
TRIAL_TREES = 40  # for each leaf size that is tried
FEATURE_SHARE = 0.6  # tried at each split: between the third that suits many noisy features, and all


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
    scaler, origin, unit = Scaler.of(sample.features), sample.average(target), float(target.std()) or 1.0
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
