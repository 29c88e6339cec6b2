"""Penalised maximum likelihood for one linear predictor, by Newton's method with step halving.

It maximises Σ w ℓ(η) - β'Pβ / 2, where η = Xβ + offset. Each step first chooses the penalties P by REML on the
quadratic approximation of ℓ (`smoothness.py`). Random effects in a mean are integrated out by `laplace.py` instead.

References
----------
Breslow and Clayton (1993), "Approximate inference in generalized linear mixed models", for that choice of P.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._progress import pulse
from lcpi.data.splits import Fold
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.estimates import Estimate
from lcpi.linear.information import Information, Inverse
from lcpi.linear.laplace import Likelihood, Skew, find_skew
from lcpi.linear.leave_out import LARGEST_CHANGE, leave_out
from lcpi.linear.levels import AnyBasis
from lcpi.linear.sandwich import RowScores, Sandwich, sandwich_root
from lcpi.linear.smoothness import Penalties
from lcpi.linear.step import newton_step

ITERATIONS = 200
FIRST_STEPS = 2  # which only find the neighbourhood of the mode
SETTLING, FREEZING = 15, 40  # iterations after which the penalties slow down, then stop, since they can cycle
TOLERANCE = 1e-12  # on the gain that the next step promises


def paces() -> Iterator[float]:
    """How far each iteration moves the penalties: not at all at first, nor at last."""
    for step in range(ITERATIONS):
        pulse()
        if step < FIRST_STEPS or step >= FREEZING:
            yield 0.0
        else:
            yield 1.0 if step < SETTLING else 0.5


@dataclass
class NewtonState:
    """The current estimate of one linear predictor. The last five fields are those of the latest step."""

    basis: AnyBasis
    weights: FloatArray
    coefficients: FloatArray
    eta: FloatArray
    laplace: bool = False  # whether to use that approximation for any random effects
    unit: float = 1.0  # a large change in η; it is 1 under a log or a logit link
    steps: int = 0
    skew: Skew | None = None
    penalties: Penalties = field(init=False)
    information: Information = field(init=False)
    inverse: Inverse = field(init=False)
    scores: FloatArray = field(init=False)
    curvatures: FloatArray = field(init=False)

    @staticmethod
    def near(
        basis: AnyBasis, weights: FloatArray, start: FloatArray, offset: FloatArray | float
    ) -> "NewtonState":
        """With the unpenalised coefficients fitted to a guess at η."""
        coefficients = np.where(basis.blocks == UNPENALISED, basis.transposed_times(start - offset), 0)
        return NewtonState(basis, weights, coefficients, basis.times(coefficients) + offset)

    def step(self, likelihood: Likelihood, pace: float) -> float:
        """Returns the gain in the objective that the step promised."""
        scores, curvatures = likelihood.derivatives(self.eta)
        self.scores, self.curvatures = self.weights * scores, self.weights * curvatures
        self.information, score = self.basis.gram(self.curvatures), self.basis.transposed_times(self.scores)
        if self.steps == 0:
            self.penalties = Penalties(self.basis, self.information, 0.1)
        added: FloatArray = np.zeros(len(score))
        if self.laplace and self.penalties.covariances is not None and self.steps >= FIRST_STEPS:
            basis, penalty = self.penalties.covariances.basis, self.penalties.penalty
            self.skew = find_skew(
                basis, self.information, penalty, likelihood, self.eta, self.weights, self.unit
            )
            added = self.skew.score
        score, shift = score + added, self.skew and self.skew.shift
        self.penalties.update(self.information, score, self.coefficients, pace, 1.0, shift)
        penalty = self.penalties.penalty
        step = newton_step(self.basis, self.information, score, self.coefficients, penalty)._replace(
            unit=self.unit
        )

        def loss(share: float) -> float:
            log_likelihood = self.weights @ likelihood.values(self.eta + share * step.change)
            log_likelihood += share * added @ step.move
            return float(penalty.quadratic(self.coefficients + share * step.move) / 2 - log_likelihood)

        share = step.longest
        if step.gain > 1e-4:  # a smaller gain cannot fail, and would be lost in rounding
            share = step.halved(loss, loss(0.0))
        self.coefficients, self.eta = self.coefficients + share * step.move, self.eta + share * step.change
        self.inverse, self.steps = step.inverse, self.steps + 1
        return step.gain

    def restarted(self, unit: float) -> "NewtonState":
        """At the same estimate, with the penalties still to be chosen."""
        return NewtonState(self.basis, self.weights, self.coefficients, self.eta, self.laplace, unit)

    def is_settled(self, gain: float, pace: float) -> bool:
        """Penalties must have had their turn, and need not settle as finely."""
        return gain < TOLERANCE if not self.penalties else gain < 1e-8 and pace > 0

    def solve(self, likelihood: Likelihood, enough: float = 0.0) -> bool:
        """Whether it converged. Without penalties, it may stop after a step that gains less than `enough`."""
        for pace in paces():
            gain = self.step(likelihood, pace)
            if self.is_settled(gain, pace) or (gain < enough and not self.penalised):
                break
        return gain < 1e-5

    @property
    def penalised(self) -> bool:
        return bool(np.any(self.basis.blocks != UNPENALISED))

    def leverages(self) -> FloatArray:
        return self.curvatures * self.basis.norms(self.inverse)

    @property
    def row_scores(self) -> RowScores:
        return RowScores(self.basis, self.inverse, self.scores, self.curvatures)

    def estimate(self, sandwich: Sandwich | None = None) -> Estimate:
        penalty, root = self.penalties.penalty, None
        if sandwich is not None:
            root = sandwich_root([self.row_scores], self.inverse, penalty, sandwich)
        covariances, shift = self.penalties.covariances, self.skew and self.skew.shift
        return Estimate(
            self.coefficients, 0.0, self.information, penalty, self.inverse, 1.0, root, covariances, shift
        )

    def held_out(self, folds: list[Fold] | None) -> FloatArray:
        """Each row's η from one Newton step without it, or without its fold's others."""
        change = leave_out(self.basis, self.inverse, self.scores, self.curvatures, folds)
        return self.eta + np.clip(change, -LARGEST_CHANGE * self.unit, LARGEST_CHANGE * self.unit)
