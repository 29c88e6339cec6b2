"""A random forest, with its leaf size chosen out of bag."""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.learners.residual.learner import Loss, Predictor
from lcpi.learners.scaler import Scaler
from lcpi.learners.trees import Trees, bootstrap_bags, grow, out_of_bag

TREES = 120
TRIAL_TREES = 40  # for each leaf size that is tried


@record("forest")
class Forest:
    """Trees on standardised features and a standardised target."""

    scaler: Scaler
    trees: Trees
    origin: float
    unit: float

    def __call__(self, features: FloatArray) -> FloatArray:
        return self.origin + self.unit * self.trees.mean(self.scaler(features))


def fit_forest(
    features: FloatArray, target: FloatArray, loss: Loss, seed: int
) -> tuple[Predictor, FloatArray, str]:
    scaler, origin, unit = Scaler.of(features), float(target.mean()), float(target.std()) or 1.0
    standard, bags = scaler(features), bootstrap_bags(TREES, len(target), seed)
    share = 1.0 if features.shape[1] <= 2 else 0.6  # of the features, tried at each split

    def forest(leaf: int, count: int) -> tuple[Forest, FloatArray]:
        trees = grow(
            standard, (target - origin) / unit, bags[:count], seed, min_samples_leaf=leaf, max_features=share
        )
        return Forest(scaler, trees, origin, unit), origin + unit * out_of_bag(
            trees, standard, bags[:count], 0.0
        )

    # From large leaves, which are cheap, down to small, until two sizes in a row do worse.
    losses: dict[int, float] = {}
    for leaf in 2 ** np.arange(int(np.log2(np.clip(len(target) / 6, 1, 512))), -1, -1):
        losses[int(leaf)] = loss(target, forest(int(leaf), TRIAL_TREES)[1])
        best = min(losses, key=losses.__getitem__)
        if best >= 4 * leaf:
            break
    return *forest(best, TREES), f"leaves of {best}"
