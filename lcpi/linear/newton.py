"""One linear predictor while it is being fitted, and the Newton step that several take together.

References
----------
Nocedal and Wright (2006), "Numerical Optimization", section 7.1, for Newton's step by conjugate gradients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.information import Information, Inverse, Penalty, invert
from lcpi.linear.random.laplace import LaplaceCorrection
from lcpi.linear.random.levels import AnyBasis
from lcpi.linear.smoothness import Penalties

LONGEST_MOVE = 5.0  # of any row's linear predictor in one step, beyond which the quadratic model is useless
MANY_ROWS = 2_000  # for each coefficient; a pass over them is then worth saving
MOST_DIRECTIONS = 30  # of conjugate gradients
GAIN_LEFT = 1e-3  # the share of a step's gain that they may leave for the next step


class Derivatives(NamedTuple):
    """Of each row's weighted log likelihood, in one linear predictor."""

    scores: FloatArray
    information: FloatArray  # the diagonal of W: a curvature that is never negative, such as the expected one
    # The observed curvature with each predictor of the same step, up to this one. It is None where `information` is
    # exact or an upper bound, as in least squares, so that a full step cannot fail.
    curvatures: Sequence[FloatArray] | None = None
    adjustment: FloatArray | None = (
        None  # the part of `scores` that comes from REML or Laplace's approximation
    )
    score_variance: float = 1.0  # over what `information` says, as in quasi-likelihood

    @property
    def is_least_squares(self) -> bool:
        return self.curvatures is None


@dataclass(eq=False)
class LinearPart:
    """η = Xβ + offset. The fields after `limits` are those of the latest step."""

    basis: AnyBasis
    coefficients: FloatArray
    eta: FloatArray
    first_penalty: float = 0.1  # as a share of the information
    unit: float = 1.0  # a large change in η; it is 1 under a log or a logit link
    limits: tuple[float, float] | None = None  # of an η that is the same in every row
    laplace: LaplaceCorrection | None = None
    rows: Derivatives = field(init=False)
    score: FloatArray = field(init=False)  # X' times the rows' scores
    information: Information = field(init=False)  # X'WX
    penalties: Penalties = field(init=False)
    penalty: Penalty = field(init=False)  # P
    inverse: Inverse = field(init=False)  # of X'WX + P
    _weights: FloatArray | None = None  # the W of `information`
    _inverted: Information | None = None
    _leverages: FloatArray | None = None

    @staticmethod
    def from_eta(basis: AnyBasis, eta: FloatArray, offset: FloatArray | float = 0.0) -> "LinearPart":
        """Fit the unpenalised coefficients to a guess at η. Their columns are orthonormal, so this is least squares."""
        coefficients = np.where(basis.blocks == UNPENALISED, basis.transposed_times(eta - offset), 0)
        return LinearPart(basis, coefficients, basis.times(coefficients) + offset)

    @property
    def is_penalised(self) -> bool:
        return bool(np.any(self.basis.blocks != UNPENALISED))

    def approximate(self, rows: Derivatives) -> None:
        """Add up the rows' derivatives, which gives a quadratic approximation of the log likelihood."""
        is_first = self._weights is None
        if is_first or not self._has_weights(rows.information):
            self._weights = rows.information
            self.information = self.basis.gram(rows.information, self._weight_tolerance)
        if is_first:
            self.penalties = Penalties(self.basis, self.information, self.first_penalty)
        self.rows = rows
        self.score = self.basis.transposed_times(rows.scores)

    @property
    def _weight_tolerance(self) -> float:
        """The relative change in W, below which X'WX is not found again.

        An old X'WX slows the fit a little, and moves a standard error by at most half this share. The more rows there
        are, the dearer a pass over them, and the more is allowed.
        """
        rows_for_each = len(self.eta) / max(len(self.coefficients), 1)
        return min(1e-7 * rows_for_each, 0.02) if rows_for_each > MANY_ROWS else 0.0

    def _has_weights(self, weights: FloatArray) -> bool:
        old, allowed = self._weights, self._weight_tolerance
        if old is weights or old is None or not allowed:
            return old is weights
        # The first rows usually give a quick no.
        parts = (slice(100), slice(None))
        return all(np.all(np.abs(weights[rows] - old[rows]) <= allowed * old[rows]) for rows in parts)

    def invert(self) -> None:
        if self._inverted is self.information and not self.penalties:
            return
        factor = self.rows.score_variance
        self.penalty = self.penalties.penalty if factor == 1 else self.penalties.penalty * factor
        self.inverse = invert(self.information, self.penalty)
        self._inverted = self.information
        self._leverages = None

    @property
    def leverages(self) -> FloatArray:
        """The diagonal of the hat matrix."""
        if self._leverages is None:
            self._leverages = self.rows.information * self.basis.norms(self.inverse)
        return self._leverages

    @property
    def gradient(self) -> FloatArray:
        return self.score - self.penalty @ self.coefficients

    def gain_since(self, earlier: Penalty) -> float:
        """What a step would gain, if the coefficients were at their best under those earlier penalties."""
        if earlier is self.penalties.penalty:
            return 0.0
        gradient = self.rows.score_variance * (earlier @ self.coefficients) - self.penalty @ self.coefficients
        return float(gradient @ (self.inverse @ gradient)) / 2

    def eta_after(self, change: FloatArray) -> FloatArray:
        return self.eta + change if self.limits is None else np.clip(self.eta + change, *self.limits)


class NewtonStep(NamedTuple):
    """To the maximum of the quadratic approximation. The first two have an entry for each part."""

    moves: list[FloatArray]  # of the coefficients
    changes: list[FloatArray]  # of each row's η
    gain: float  # that the approximation promises


def _dot(left: Sequence[FloatArray], right: Sequence[FloatArray]) -> float:
    return float(sum(a @ b for a, b in zip(left, right, strict=True)))


def _plus(start: list[FloatArray], length: float, directions: Sequence[FloatArray]) -> list[FloatArray]:
    return [own + length * direction for own, direction in zip(start, directions, strict=True)]


def _hessian_times(parts: Sequence[LinearPart], changes: list[FloatArray]) -> list[FloatArray]:
    """Each row's observed curvatures times those changes in its linear predictors: how far its scores would fall."""
    lost: list[FloatArray] = []
    for part, change in zip(parts, changes, strict=False):
        assert part.rows.curvatures is not None
        *with_earlier, own = part.rows.curvatures
        lost.append(own * change)
        for earlier, curvature in enumerate(with_earlier):
            lost[-1] += curvature * changes[earlier]
            lost[earlier] += curvature * change
    return lost


def newton_step(parts: Sequence[LinearPart]) -> NewtonStep:
    """Solve (H + P) move = gradient, where H is the observed information of all the parts together.

    H is never formed, since with random effects it would be huge. Conjugate gradients need only its product with a
    direction. Each part's own `inverse` is nearly right already, so a few directions are enough.
    """
    gradients = [part.gradient for part in parts]
    directions = [part.inverse @ gradient for part, gradient in zip(parts, gradients, strict=True)]
    norm = first_norm = _dot(
        gradients, directions
    )  # of what is left of the gradient, in standard errors squared
    if parts[0].rows.is_least_squares or norm <= 0:
        changes = [part.basis.times(direction) for part, direction in zip(parts, directions, strict=True)]
        return NewtonStep(directions, changes, norm / 2)

    residuals = gradients
    moves: list[FloatArray] = []
    changes = []
    for _ in range(MOST_DIRECTIONS):
        along = [part.basis.times(direction) for part, direction in zip(parts, directions, strict=True)]
        products = [
            part.basis.transposed_times(lost) + part.penalty @ direction
            for part, lost, direction in zip(parts, _hessian_times(parts, along), directions, strict=True)
        ]
        # Far from the maximum the curvature can be negative. Its size still gives a fair length.
        curvature = _dot(directions, products)
        length = norm / max(abs(curvature), 1e-12 * norm)
        moves = _plus(moves, length, directions) if moves else [length * own for own in directions]
        changes = _plus(changes, length, along) if changes else [length * own for own in along]

        residuals = _plus(residuals, -length, products)
        corrections = [part.inverse @ residual for part, residual in zip(parts, residuals, strict=True)]
        last_norm, norm = norm, _dot(residuals, corrections)
        if curvature <= 0 or norm <= GAIN_LEFT * first_norm:
            break
        directions = _plus(corrections, norm / last_norm, directions)
    return NewtonStep(moves, changes, _dot(gradients, moves) / 2)
