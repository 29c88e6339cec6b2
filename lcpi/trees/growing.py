"""Growing trees, on bags of rows or by boosting, and their held-out predictions."""

from functools import cached_property
from itertools import islice

import numpy as np

from lcpi._arrays import FloatArray, IntArray, blocks
from lcpi._records import record
from lcpi.samples.sample import FeatureSample
from lcpi.trees.arrays import DEEPEST, MOST_LEAVES, SmallTrees, Trees

FOLDS = 5
RATE = 0.15  # high, since five models are averaged and each stage costs time
LEAVES = 12  # enough for interactions of three or four predictors
STAGES = (15, 30, 60, 110, 180, 280)  # of trees; it goes on to the next only while the held-out error falls
ROWS_PER_TREE = 5_000  # at most, which bounds the time for each tree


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
    if not sample.splitter.forecasts:
        return trees, _out_of_bag(trees, sample.features, bags, 0.0)
    held_out = np.empty(len(sample))
    # Each fold gets as many trees as would leave a row out of their bags.
    for train, test in sample.splitter.folds(0, seed):
        earlier = sample.take(train)
        own = grow(earlier, earlier.splitter.bootstrap(count // 3, seed), seed, **options)
        held_out[test] = own.mean(sample.features[test])
    return trees, held_out


@record("tree-sum")
class TreeSum:
    """A sum of trees, held as their mean times a factor."""

    trees: Trees
    factor: float

    @cached_property
    def _small(self) -> list[SmallTrees]:
        """In groups, since a group's tables grow as the square of its trees; none if any tree is large."""
        roots = self.trees.roots
        if np.diff(roots, append=len(self.trees.value)).max() >= 2 * MOST_LEAVES:
            return []
        return [SmallTrees.of(self.trees, roots[group]) for group in blocks(len(roots), 256)]

    def __call__(self, features: FloatArray) -> FloatArray:
        if not self._small:
            return self.factor * self.trees.mean(features)
        totals = [
            sum(group.total(features[rows]) for group in self._small) for rows in blocks(len(features), 512)
        ]
        return self.factor * np.hstack(totals) / len(self.trees.roots)


def fit_boosting(sample: FeatureSample, seed: int) -> tuple[TreeSum, FloatArray]:
    """The predictor and its held-out predictions, for a target that is centred near 0."""
    from sklearn import config_context
    from sklearn.ensemble import GradientBoostingRegressor

    features = sample.features
    target = sample.target
    weights = sample.weights_or_ones()
    folds = sample.splitter.folds(FOLDS, seed)
    models = [
        GradientBoostingRegressor(
            init="zero",
            learning_rate=RATE,
            max_depth=6,
            max_leaf_nodes=LEAVES,
            min_samples_leaf=int(np.clip(len(target) / 200, 3, 10)),
            max_features=0.5,
            subsample=min(0.6, ROWS_PER_TREE / len(target)),
            warm_start=True,
            random_state=(seed + index) % 2**32,
        )
        for index in range(len(folds))
    ]
    for stage in STAGES:
        errors = np.zeros(stage)
        for model, (train, test) in zip(models, folds, strict=True):
            with config_context(skip_parameter_validation=True, assume_finite=True):
                model.set_params(n_estimators=stage).fit(features[train], target[train], weights[train])
            errors += [
                weights[test] @ (target[test] - predicted) ** 2
                for predicted in model.staged_predict(features[test])
            ]
        if errors[stage * 3 // 4] < 1.01 * errors[-1]:
            break
    count = int(np.argmin(errors)) + 1
    held_out = np.empty(len(target))
    for model, (_, test) in zip(models, folds, strict=True):
        held_out[test] = next(islice(model.staged_predict(features[test]), count - 1, None))
    if sample.splitter.forecasts:  # most of the folds' models know nothing of recent rows
        models = [models[0].set_params(n_estimators=count, warm_start=False).fit(features, target, weights)]
    trees = Trees.of([tree for model in models for tree in model.estimators_[:count, 0]])
    return TreeSum(trees, RATE * count), held_out
