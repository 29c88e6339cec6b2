"""Held-out fits of a penalised least-squares problem, without solving it from the start."""

from collections.abc import Callable, Iterator

import numpy as np

from lcpi._arrays import FloatArray, IntArray, blocks
from lcpi.data.splits import Fold

UNDETERMINED = (
    1e-6  # a direction with a smaller share of its information left is one that the fold alone fixes
)


def changes_without(
    folds: list[Fold], whitened: Callable[[IntArray], FloatArray], scores: FloatArray, curvatures: FloatArray
) -> FloatArray:
    """How each row's linear predictor changes when the fit is made on its fold's training rows alone.

    It is one Newton step from the full fit, and so exact for least squares. `whitened(rows)` gives those
    rows of the design, in coordinates where the penalised information is the identity. `scores` and
    `curvatures` are each row's first and negated second derivative of the log likelihood.
    """

    def parts(rows: IntArray) -> Iterator[tuple[IntArray, FloatArray]]:
        return ((rows[block], whitened(rows[block])) for block in blocks(len(rows), 4_096))

    change, width = np.empty(len(scores)), whitened(np.arange(1)).shape[1]
    for fold in folds:
        left, lost_score = np.eye(width), np.zeros(width)
        for rows, matrix in parts(np.flatnonzero(~fold.train)):
            left -= (matrix.T * curvatures[rows]) @ matrix
            lost_score += scores[rows] @ matrix
        shares, directions = np.linalg.eigh(left)
        step = -directions @ (lost_score @ directions / np.maximum(shares, UNDETERMINED))
        for rows, matrix in parts(np.flatnonzero(fold.test)):
            change[rows] = matrix @ step
    return change
