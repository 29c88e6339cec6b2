"""Gradient boosting of symmetric trees, in which all the nodes of a level share one split.

There is a model for each fold, and arrays start with an axis for those. Their trees grow together, from histograms of
the binned features. scikit-learn's would take a millisecond each, however few the rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._progress import pulse
from lcpi.samples.sample import FeatureSample
from lcpi.trees.arrays import Trees, TreeSum

FOLDS = 5
RATE = 0.1  # high, since five models are averaged and each tree costs time at every prediction
DEPTH = 4  # enough for interactions of three or four predictors
STAGES = (20, 45, 90, 160, 270, 400)  # of trees; it goes on to the next only while the held-out error falls
ROW_SHARE, MOST_ROWS = 0.6, 5_000  # that each tree sees
FEATURE_SHARE = 0.5  # that each level chooses from
ROWS_PER_BIN, FEWEST_BINS, MOST_BINS = 6, 32, 128
RIDGE = 3.0  # in rows; it shrinks each leaf toward 0
LARGEST = float(np.finfo(np.float32).max)


class Grown(NamedTuple):
    """One tree for each model."""

    features: IntArray  # of each level's split
    thresholds: FloatArray
    values: FloatArray  # of the leaves, from left to right


def _thresholds(column: FloatArray, bins: int) -> FloatArray:
    """Between distinct values: all such places if they are few, or else those at evenly spaced ranks."""
    values, counts = np.unique(column.astype(float), return_counts=True)
    middles = (values[:-1] + values[1:]) / 2
    if len(middles) >= bins:
        # A common value counts for two bins, and is ranked at its middle, so that it gets a bin to itself.
        counts = np.minimum(counts, 2 * len(column) / bins)
        ranks = np.cumsum(counts) - counts / 2
        middles = middles[np.diff(ranks * bins // counts.sum()) > 0]
    return np.pad(middles, (0, bins - len(middles)), constant_values=LARGEST)


@dataclass
class Booster:
    """The models while they grow."""

    sample: FeatureSample
    seen: BoolArray  # the rows that each model may see
    rng: np.random.Generator

    @cached_property
    def thresholds(self) -> FloatArray:
        """Features × bins."""
        bins = int(np.clip(len(self.sample) / ROWS_PER_BIN, FEWEST_BINS, MOST_BINS))
        return np.array([_thresholds(column, bins) for column in self.sample.features.T])

    @cached_property
    def bins(self) -> IntArray:
        """Features × rows."""
        pairs = zip(self.thresholds, self.sample.features.T, strict=True)
        return np.array([np.searchsorted(thresholds, column) for thresholds, column in pairs], dtype=np.uint8)

    def _best_splits(
        self, level: int, rows: IntArray, nodes: IntArray, amounts: list[FloatArray]
    ) -> tuple[IntArray, IntArray]:
        """Each model's feature, and the last bin that goes left. `amounts` are the rows' residuals and weights."""
        tried = self.rng.permutation(len(self.bins))[: int(np.ceil(FEATURE_SHARE * len(self.bins)))]
        width = self.thresholds.shape[1]
        shape = len(tried), len(self.seen), 2**level, width
        cells = nodes * width + self.bins[tried].take(rows, axis=1)
        residual, weight = (
            np.array([np.bincount(own, amount, np.prod(shape[1:])) for own in cells]).reshape(shape).cumsum(3)
            for amount in amounts
        )
        left = residual**2 / (weight + RIDGE)
        right = (residual[..., -1:] - residual) ** 2 / (weight[..., -1:] - weight + RIDGE)
        gains = np.hstack(list((left + right).sum(axis=2)))
        feature, cut = np.divmod(gains.argmax(axis=1), width)
        return tried[feature], cut

    def grow(self, residuals: FloatArray) -> tuple[Grown, FloatArray]:
        """One more tree for each model, and its prediction for every row."""
        models, size = self.seen.shape
        share = min(ROW_SHARE, MOST_ROWS / size)
        drawn = np.flatnonzero(self.seen & (self.rng.random(self.seen.shape) < share))
        rows = drawn % size
        weights = self.sample.weights_or_ones()[rows]
        amounts = [weights * residuals.take(drawn), weights]
        nodes = np.repeat(np.arange(models), size).reshape(models, size)  # numbered across the models
        features, cuts = np.empty((2, models, DEPTH), dtype=int)
        for level in range(DEPTH):
            features[:, level], cuts[:, level] = self._best_splits(level, rows, nodes.take(drawn), amounts)
            nodes = 2 * nodes + (self.bins[features[:, level]] > cuts[:, [level]])
        residual, weight = (np.bincount(nodes.take(drawn), amount, models * 2**DEPTH) for amount in amounts)
        values = RATE * residual / (weight + RIDGE)
        grown = Grown(features, self.thresholds[features, cuts], values.reshape(models, -1))
        return grown, values.take(nodes)


def _as_trees(features: IntArray, thresholds: FloatArray, values: FloatArray) -> Trees:
    """From the fields of `Grown`, with a row for each tree. Node i has the children 2i + 1 and 2i + 2."""
    count, leaves = values.shape
    level = np.log2(np.arange(1, 2 * leaves)).astype(int)
    children = np.arange(1, 4 * leaves - 1).reshape(-1, 2)
    children[level == DEPTH] = -1
    level = np.minimum(level, DEPTH - 1)
    return Trees.from_nodes(
        [len(level)] * count,
        np.tile(children, (count, 1)),
        features[:, level].ravel(),
        thresholds[:, level].ravel(),
        np.pad(values, ((0, 0), (leaves - 1, 0))).ravel(),
    )


def fit_boosting(sample: FeatureSample, seed: int) -> tuple[TreeSum, FloatArray]:
    """The predictor and its held-out predictions, for a target that is centred near 0."""
    folds = sample.splitter.folds(FOLDS, seed)
    seen = [fold.train for fold in folds]
    kept = slice(None)
    # The folds' models are averaged, unless they see some rows less often than others, as they do recent ones.
    if np.ptp(np.sum(seen, axis=0)) > 0:
        seen.append(np.ones(len(sample), dtype=bool))
        kept = slice(-1, None)
    booster = Booster(sample, np.array(seen), np.random.default_rng(seed))
    unaware = np.argmax([fold.test for fold in folds], axis=0), np.arange(len(sample))
    residuals = np.tile(sample.target, (len(seen), 1))
    trees: list[Grown] = []
    errors: list[float] = []
    for stage in STAGES:
        pulse()
        while len(trees) < stage:
            grown, change = booster.grow(residuals)
            residuals -= change
            trees.append(grown)
            errors.append(sample.average(residuals[unaware] ** 2))
            if errors[-1] <= min(errors):
                count, held_out = len(trees), sample.target - residuals[unaware]
        if errors[stage * 3 // 4] < 1.01 * errors[-1]:
            break
    fields = (np.vstack([own[kept] for own in field]) for field in zip(*trees[:count], strict=True))
    return TreeSum(_as_trees(*fields), float(count)), held_out
