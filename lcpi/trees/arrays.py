"""Trees as plain arrays, which can be saved without a pickle; and predicting from them.

Many small trees predict at once, without being walked. Each tree's leaves are bits, from left to right. A split that
sends a row right rules out the leaves to its left, and the row's leaf is the first that no split rules out. So one
table for each feature, by threshold, serves all the trees.

References
----------
Lucchese et al. (2015), "QuickScorer: a fast algorithm to rank documents with additive ensembles of regression trees".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from lcpi._arrays import FloatArray, IntArray, blocks
from lcpi._progress import pulse
from lcpi._records import record

if TYPE_CHECKING:
    from sklearn.tree import DecisionTreeRegressor

DEEPEST = 60  # levels of a tree; it bounds the walk through one that a damaged file has made circular
STRIDE = 6  # levels between checks for leaves; it divides DEEPEST
MOST_LEAVES = 16
ALL_LEAVES = 2**MOST_LEAVES - 1


@record("trees")
class Trees:
    """The nodes of many trees, end to end. A leaf is its own child on both sides."""

    roots: IntArray
    children: IntArray  # nodes × 2: left, right
    feature: IntArray
    threshold: FloatArray
    value: FloatArray

    @staticmethod
    def of(estimators: "Sequence[DecisionTreeRegressor]") -> "Trees":
        trees = [estimator.tree_ for estimator in estimators]
        return Trees.from_nodes(
            [tree.node_count for tree in trees],
            np.vstack([np.column_stack([tree.children_left, tree.children_right]) for tree in trees]),
            np.concatenate([tree.feature for tree in trees]),
            np.concatenate([tree.threshold for tree in trees]),
            np.concatenate([tree.value[:, 0, 0] for tree in trees]),
        )

    @staticmethod
    def from_nodes(
        counts: list[int], children: IntArray, feature: IntArray, threshold: FloatArray, value: FloatArray
    ) -> "Trees":
        """`children` count from each tree's own root, and are negative at a leaf."""
        roots = np.cumsum([0, *counts[:-1]])
        own = np.arange(len(children))[:, None]
        # Features are float32, so the nearest float32 at or below the threshold splits them alike.
        single = threshold.astype(np.float32)
        return Trees(
            roots.astype(np.int32),
            np.where(children < 0, own, children + np.repeat(roots, counts)[:, None]).astype(np.int32),
            np.maximum(feature, 0).astype(np.int16 if feature.max() < 2**15 else np.int32),
            np.where(single > threshold, np.nextafter(single, np.float32(-np.inf)), single),
            value.astype(np.float32),
        )

    @cached_property
    def _steps(self) -> tuple[IntArray, FloatArray, IntArray]:
        """The feature, threshold and children of each node, at twice its number, which saves work in each step."""
        return (
            np.repeat(self.feature, 2).astype(np.intp),
            np.repeat(self.threshold, 2),
            2 * self.children.ravel().astype(np.intp),
        )

    def leaves(self, features: FloatArray) -> IntArray:
        """The leaf of each row in each tree, trees × rows."""
        pulse()
        count, width = features.shape
        feature, threshold, children = self._steps
        flat = np.ascontiguousarray(features, dtype=np.float32).ravel()
        leaves = np.empty((len(self.roots), count), dtype=np.int32)
        # A few trees at a time, so that their nodes stay in the cache.
        for group in blocks(len(self.roots), max(16_384 // max(count, 1), 1)):
            reached = leaves[group].reshape(-1)
            roots = 2 * self.roots[group].astype(np.intp)
            node: IntArray = np.repeat(roots, count)
            place = np.arange(len(reached))
            start = np.tile(np.arange(count) * width, len(roots))
            for depth in range(1, DEEPEST + 1):
                column = feature.take(node)
                column += start
                node += flat.take(column) > threshold.take(node)
                node = children.take(node)
                if depth % STRIDE == 0:  # set aside the rows that have reached a leaf
                    reached[place] = node
                    if not len(moving := np.flatnonzero(children.take(node) != node)):
                        break
                    node, place, start = node.take(moving), place.take(moving), start.take(moving)
        return leaves >> 1

    def values(self, features: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
        """Each tree's prediction, trees × rows, for one block of rows after another."""
        for rows in blocks(len(features), max(2**21 // len(self.roots), 256)):
            yield rows, self.value.take(self.leaves(features[rows])).astype(float)

    def mean(self, features: FloatArray) -> FloatArray:
        return np.concatenate([values.mean(axis=0) for _, values in self.values(features)])


@cache
def _first_leaf() -> IntArray:
    """The lowest bit of every mask."""
    masks = np.maximum(np.arange(ALL_LEAVES + 1), 1)
    return np.log2(masks & -masks).astype(np.uint8)


@dataclass(frozen=True)
class SmallTrees:
    """Some trees of at most `MOST_LEAVES` leaves."""

    # By feature: its thresholds, and the leaves left after each.
    tables: dict[int, tuple[FloatArray, IntArray]]
    values: FloatArray  # trees × leaves

    @staticmethod
    def of(trees: Trees, roots: IntArray) -> "SmallTrees":
        values, splits = np.zeros((len(roots), MOST_LEAVES)), []

        def number(tree: int, node: int, first: int) -> int:
            """Number the leaves under a node from `first`, and return the next number."""
            left, right = trees.children[node].tolist()
            if left == node:
                values[tree, first] = trees.value[node]
                return first + 1
            middle = number(tree, left, first)
            splits.append((node, tree, ALL_LEAVES - (2**middle - 2**first)))
            return number(tree, right, middle)

        for tree, root in enumerate(roots.tolist()):
            number(tree, root, 0)
        nodes, owners, masks = np.array(splits, dtype=int).reshape(-1, 3).T
        tables = {}
        for feature in np.unique(trees.feature[nodes]).tolist():
            own = trees.feature[nodes] == feature
            thresholds, place = np.unique(trees.threshold[nodes[own]], return_inverse=True)
            table = np.full((len(thresholds) + 1, len(roots)), ALL_LEAVES, dtype=np.uint16)
            np.bitwise_and.at(table, (place + 1, owners[own]), masks[own].astype(np.uint16))
            tables[feature] = thresholds, np.bitwise_and.accumulate(table, axis=0)
        return SmallTrees(tables, values)

    def total(self, features: FloatArray) -> FloatArray:
        """The sum of the trees' predictions."""
        left = np.full((len(features), len(self.values)), ALL_LEAVES, dtype=np.uint16)
        for feature, (thresholds, table) in self.tables.items():
            left &= table.take(np.searchsorted(thresholds, features[:, feature].astype(np.float32)), axis=0)
        leaves = _first_leaf().take(left) + MOST_LEAVES * np.arange(len(self.values))
        return self.values.take(leaves).sum(axis=1)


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
