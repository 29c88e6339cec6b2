"""Growing trees on bags of rows, and their held-out predictions."""

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi.samples.sample import FeatureSample
from lcpi.trees.arrays import DEEPEST, Trees


def grow(sample: FeatureSample, bags: IntArray, seed: int, **options: float | str) -> Trees:
    """One of scikit-learn's regression trees for each row of `bags`, which counts each row's draws."""
    from sklearn import config_context
    from sklearn.tree import DecisionTreeRegressor

    features = np.asfortranarray(sample.features, dtype=np.float32)
    # Rounding the target keeps tied splits from turning on its last digits, and so on its units.
    target = np.ascontiguousarray(sample.target.astype(np.float32), dtype=float)
    weights = sample.weights_or_ones().astype(np.float32).astype(float)
    state = np.random.RandomState(seed % 2**32)
    with config_context(skip_parameter_validation=True):
        fitted = [
            DecisionTreeRegressor(random_state=state, **{"max_depth": DEEPEST, **options}).fit(
                features, target, sample_weight=bag * weights, check_input=False
            )
            for bag in bags
        ]
    return Trees.of(fitted)


def _out_of_bag(trees: Trees, features: FloatArray, bags: IntArray, fallback: float) -> FloatArray:
    """Each labeled row's mean prediction over the trees that did not draw it."""
    predictions = np.empty(len(features))
    for rows, values in trees.values(features):
        out = bags[:, rows] == 0
        predictions[rows] = np.where(
            out.any(axis=0), (values * out).sum(axis=0) / np.maximum(out.sum(axis=0), 1), fallback
        )
    return predictions


def bagged(sample: FeatureSample, count: int, seed: int, **options: float | str) -> tuple[Trees, FloatArray]:
    """Trees on bootstrap samples, and their held-out predictions, for a target that is centred near 0."""
    bags = sample.splitter.bootstrap(count, seed)
    trees = grow(sample, bags, seed, **options)
    if sample.splitter.bags_hold_out:
        return trees, _out_of_bag(trees, sample.features, bags, 0.0)
    held_out = np.empty(len(sample))
    # Each fold gets as many trees as would leave a row out of their bags.
    for train, test in sample.splitter.folds(0, seed):
        earlier = sample.take(train)
        own = grow(earlier, earlier.splitter.bootstrap(count // 3, seed), seed, **options)
        held_out[test] = own.mean(sample.features[test])
    return trees, held_out
