"""The Laplace approximation for random effects in a GLM that is not normal, as in lme4's `glmer`.

With the effects b at their mode, and M = Z'WZ + P their information, the marginal log likelihood is

    ℓ(β, b) - b'Pb / 2 + (log det P - log det M) / 2.

W depends on the linear predictor, so the last term moves with β and with b. Penalised quasi-likelihood ignores that,
and is biased where each level has little information. Here it becomes an addition to the score.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.linear.information import Information, Penalty, invert
from lcpi.linear.random.covariances import (
    Covariances,
    Quadratic,
    coordinate_curvature,
    differences,
    in_coordinates,
)
from lcpi.linear.random.levels import RANDOM, LevelBasis

STEP = 1e-4  # in units of η, or in standard errors, for numerical derivatives
MOST_DIRECTIONS = 40  # of the fixed coefficients, in which the curvature of log det M is worth finding


# From each row's η to its score and its information there.
DerivativesAt: TypeAlias = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


class LaplaceCorrection(NamedTuple):
    """What the dependence of W on η gives."""

    score: FloatArray  # added to that of the fixed coefficients
    shift: FloatArray  # from the mode of the effects' law to its mean
    variances: FloatArray  # of each row's effects, given the fixed coefficients


def laplace_correction(
    basis: LevelBasis,
    information: Information,
    penalty: Penalty,
    derivatives_at: DerivativesAt,
    eta: FloatArray,
    weights: FloatArray,
    unit: float,
) -> LaplaceCorrection:
    inverse = basis.given_fixed(information, penalty)[0]
    assert inverse.levels is not None
    variances = basis.level_norms(inverse)
    above, below = (derivatives_at(eta + step * unit)[1] for step in (STEP, -STEP))
    steepening = (above - below) / (2 * STEP * unit)
    direct = basis.transposed_times(-weights * variances * steepening / 2)
    shift = np.zeros(len(basis.blocks))
    shift[inverse.dense :] = inverse.levels.solve(direct[inverse.dense :])
    # A change in a fixed coefficient moves the mode of the effects, which undoes part of it.
    return LaplaceCorrection(
        np.where(basis.blocks == RANDOM, 0, direct - information @ shift), shift, variances
    )


def log_prior_share(
    basis: LevelBasis, information: Information, penalty: Penalty, effects: FloatArray
) -> float:
    """What the marginal log likelihood adds to that at the effects' mode. For a normal response it is exact."""
    return (penalty.log_det - basis.given_fixed(information, penalty)[1] - penalty.of_effects(effects)) / 2


def marginal_root(
    covariances: Covariances,
    penalty: Penalty,
    derivatives_at: DerivativesAt,
    coefficients: FloatArray,
    eta: FloatArray,
    weights: FloatArray,
    unit: float,
) -> FloatArray | None:
    """A root of the dense coefficients' covariance, from the curvature in them and in the effects' covariances.

    None if that curvature is not positive.
    """
    basis = covariances.basis

    def gradients(at: Covariances, prior: Penalty, move: FloatArray) -> tuple[Quadratic, list]:
        moved, near = coefficients + move, eta + basis.times(move)
        scores, curvatures = derivatives_at(near)
        information = basis.gram(weights * curvatures)
        laplace = laplace_correction(basis, information, prior, derivatives_at, near, weights, unit)
        score = basis.transposed_times(weights * scores) + laplace.score - prior @ moved
        quadratic = Quadratic(information, score, moved, laplace.shift)
        return quadratic, at.slopes(quadratic, prior, moved)

    here, slopes = gradients(covariances, penalty, np.zeros(len(coefficients)))
    inverse = invert(here.information, penalty)
    parameterisations = covariances.parameterisations(slopes)
    assert inverse.levels is not None
    # Each column of the root is a move of one standard error, in which the effects stay at their mode.
    root, dense = inverse.root, inverse.dense
    steps = differences(covariances, parameterisations)
    curvature = np.eye(dense + len(steps))
    for place in range(dense if dense <= MOST_DIRECTIONS else 0):
        there = gradients(covariances, penalty, STEP * root[:, place])[0]
        curvature[:dense, place] = (here.score - there.score) @ root / STEP
    for place, (length, at) in enumerate(steps, dense):
        prior = at.penalty(penalty.ridge)
        move = np.zeros(len(coefficients))
        moved_inverse = invert(here.information, prior).levels
        assert moved_inverse is not None
        move[dense:] = moved_inverse.solve((penalty @ coefficients - prior @ coefficients)[dense:])
        there, moved_slopes = gradients(at, prior, move)
        curvature[:dense, place] = curvature[place, :dense] = (here.score - there.score) @ root / length
        changes = [new.gradient - old.gradient for new, old in zip(moved_slopes, slopes, strict=True)]
        curvature[dense:, place] = in_coordinates(parameterisations, changes) / (2 * length)
    curvature[dense:, dense:] += coordinate_curvature(parameterisations, slopes) / 2
    curvature = (curvature + curvature.T) / 2
    values, vectors = np.linalg.eigh(curvature[:dense, :dense] - profiled(curvature, dense))
    return root[:dense] @ vectors / np.sqrt(values) if np.all(values > 0.01) else None


def positive_root(curvature: FloatArray) -> FloatArray:
    """R with R R' its inverse, but for directions in which it is flat or bends the wrong way."""
    sizes = np.sqrt(np.maximum(curvature.diagonal(), 1e-200))
    kept = curvature.diagonal() > 0
    values, vectors = np.linalg.eigh(np.where(np.outer(kept, kept), curvature, 0) / np.outer(sizes, sizes))
    firm = values > 1e-3
    return np.where(kept[:, None], vectors[:, firm] / np.sqrt(values[firm]) / sizes[:, None], 0)


def profiled(curvature: FloatArray, first: int) -> FloatArray:
    """What the first parameters lose of their curvature, when the others are estimated too."""
    shared = curvature[:first, first:] @ positive_root(curvature[first:, first:])
    return shared @ shared.T
