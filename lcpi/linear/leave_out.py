"""Held-out fits without solving the problem from the start: one Newton step from the full fit.

That is exact for least squares. `scores` and `curvatures` are each row's first and negated second derivative of the
log likelihood.

They also tune the penalties where rows come in clusters or in periods. REML takes what the rows of a cluster share for
signal, and so leaves a smooth too wiggly for new clusters. The remedy is mgcv's `gamma`: choose the penalties as if the
rows held less information, by a design effect.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from lcpi._arrays import FloatArray, IntArray, blocks
from lcpi.data.splits import Fold
from lcpi.linear.basis import Basis
from lcpi.linear.engine import Solver
from lcpi.linear.information import Inverse
from lcpi.linear.newton import LinearPart
from lcpi.linear.random.levels import AnyBasis
from lcpi.samples.sample import Sample

LEAST_WEIGHT = 1e-6  # the least 1 - leverage: that of a row which the mean fits exactly
# A direction with a smaller share of its information left is one that the fold alone fixes.
UNDETERMINED = 1e-6
LEAST_SHARE_LEFT = 0.05  # the same share, when one row is left out
LARGEST_CHANGE = 3.0  # on a log scale; it keeps the step sane for a row that alone determines a coefficient
F = TypeVar("F", bound=Solver)
TIED_LOSS = 0.005  # in held-out log likelihood a row; within it, the smoother fit is taken


def leave_out(
    basis: AnyBasis, inverse: Inverse, scores: FloatArray, curvatures: FloatArray, folds: list[Fold] | None
) -> FloatArray:
    """How each row's linear predictor changes when its fold is left out.

    Only the row itself is left out if there are no folds, or if the basis has levels.
    """
    if folds is not None and isinstance(basis, Basis):
        return changes_without(folds, partial(basis.rows, inverse.root), scores, curvatures)
    influence = basis.norms(inverse)
    return -influence * scores / np.maximum(1 - influence * curvatures, LEAST_SHARE_LEFT)


def held_out_eta(part: LinearPart, folds: list[Fold] | None) -> FloatArray:
    """Each row's η without it, or without its fold."""
    change = leave_out(part.basis, part.inverse, part.rows.scores, part.rows.information, folds)
    return part.eta + np.clip(change, -LARGEST_CHANGE * part.unit, LARGEST_CHANGE * part.unit)


def changes_without(
    folds: list[Fold], whitened: Callable[[IntArray], FloatArray], scores: FloatArray, curvatures: FloatArray
) -> FloatArray:
    """`whitened(rows)` gives those rows of the design, in coordinates where the penalised information is I."""

    def parts(rows: IntArray) -> Iterator[tuple[IntArray, FloatArray]]:
        return ((rows[block], whitened(rows[block])) for block in blocks(len(rows), 4_096))

    change = np.empty(len(scores))
    width = whitened(np.arange(1)).shape[1]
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


def can_be_tuned(fit: Solver) -> bool:
    """Only a dense basis has a quick way to hold out whole clusters."""
    return fit.mean.is_penalised and all(isinstance(part.basis, Basis) for part in fit.parts)


def tuned_for_dependence(
    fit: F, sample: Sample, refit: Callable[[float], F], loss: Callable[[F], float]
) -> F:
    """Penalise more while held-out rows gain. `refit` takes a design effect, and `loss` is a held-out one."""
    effects = sample.splitter.design_effects
    least = loss(fit) if effects else np.inf
    for effect in effects:
        trial = refit(effect)
        trial_loss = loss(trial)
        if trial_loss < least + TIED_LOSS:
            fit, least = trial, min(trial_loss, least)
        elif trial_loss > least + 10 * TIED_LOSS:
            break
    return fit
