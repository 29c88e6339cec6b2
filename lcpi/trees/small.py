"""Predicting from many small trees at once, without walking them.

Each tree's leaves are bits, from left to right. A split that sends a row right rules out the leaves to its left, and
the row's leaf is the first that no split rules out. So one table for each feature, by threshold, serves all the trees.

References
----------
Lucchese et al. (2015), "QuickScorer: a fast algorithm to rank documents with additive ensembles of regression trees".
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi.trees.arrays import Trees

MOST_LEAVES = 16
ALL_LEAVES = 2**MOST_LEAVES - 1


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
        (nodes, owners, masks), tables = np.array(splits, dtype=int).reshape(-1, 3).T, {}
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
