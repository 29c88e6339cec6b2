"""Choosing penalties by REML, on a quadratic approximation of the log likelihood.

This works on coefficients alone, so its cost does not grow with the rows. It takes Newton steps in the
logarithm of each block's penalty weight. Fellner–Schall updates have the same fixed point, but crawl when a
term is shrinking to nothing.

References
----------
Wood (2011), "Fast stable restricted maximum likelihood and marginal likelihood estimation of semiparametric
generalized linear models".
"""

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.linear.information import Information, Penalty, invert
from lcpi.linear.random.covariances import Covariances, Quadratic
from lcpi.linear.random.levels import AnyBasis, LevelBasis

LARGEST = 1e4  # relative to a block's information: it leaves the block 1e-4 degrees of freedom
SMALLEST = 1e-12  # likewise; a smaller penalty is lost in rounding
LONGEST_STEP = 4.0  # in the logarithm of a weight


class Penalties:
    """The penalty weight of each block of a basis, and the covariances of its random effects."""

    def __init__(self, basis: AnyBasis, information: Information, share: float) -> None:
        """Start each weight at `share` of its block's mean information."""
        self.least = basis.least_penalty
        self.members = (basis.blocks[:, None] == np.arange(len(self.least))).astype(float)
        self.sizes = self.members.sum(axis=0)
        self.log_weights = np.log(np.maximum(share * self._traces(information) / self.sizes, self.least))
        self.covariances = None
        if isinstance(basis, LevelBasis) and basis.random:
            self.covariances = Covariances.start(basis, information)
        self.penalty = self._penalty(self.log_weights)

    def __bool__(self) -> bool:
        return len(self.least) > 0 or self.covariances is not None

    def _penalty(self, log_weights: FloatArray) -> Penalty:
        ridge = self.members @ np.exp(log_weights)
        return Penalty(ridge) if self.covariances is None else self.covariances.penalty(ridge)

    def divide(self, divisor: float) -> None:
        """To keep them in step with the information, when that is divided."""
        self.log_weights = self.log_weights - np.log(divisor)
        self.covariances = self.covariances and self.covariances * divisor
        self.penalty = self._penalty(self.log_weights)

    def _traces(self, information: Information) -> FloatArray:
        return np.maximum(information.diagonal() @ self.members, 1e-100)

    def update(
        self,
        information: Information,
        score: FloatArray,
        coefficients: FloatArray,
        share: float,
        design_effect: float,
        laplace: FloatArray | None = None,
    ) -> None:
        """Move a `share` of the way to the best weights, given the unpenalised score at `coefficients`.

        The fit counts for `design_effect` times less against the complexity, as with mgcv's `gamma`. `laplace` is as
        in `Quadratic`.
        """
        self.update_smooths(information, score, coefficients, share, design_effect)
        if self.covariances is not None:
            quadratic = Quadratic(information, score, coefficients, laplace)
            self.covariances, self.penalty = self.covariances.improved(quadratic, self.penalty, share)

    def update_smooths(
        self,
        information: Information,
        score: FloatArray,
        coefficients: FloatArray,
        share: float,
        design_effect: float = 1.0,
    ) -> None:
        """The same, leaving the random effects as they are."""
        if not len(self.least):
            return
        traces = self._traces(information)
        low = np.log(np.maximum(SMALLEST * traces, self.least))
        high = np.maximum(np.log(LARGEST * traces), low)

        def criterion(log_weights: FloatArray) -> tuple[float, FloatArray, FloatArray]:
            penalty = self._penalty(log_weights)
            inverse = invert(information, penalty)
            step = inverse @ (score - penalty @ coefficients)
            best = coefficients + step
            fit = step @ (information @ step - 2 * score) + penalty.quadratic(best)
            value = fit / design_effect + inverse.log_det - self.sizes @ log_weights
            # The derivatives of -2 log REML are sums over the blocks.
            weights = np.exp(log_weights)
            pulls = self.members * (penalty.ridge * best)[:, None]
            first = penalty.ridge * (best**2 / design_effect + inverse.diagonal()) @ self.members
            second = 2 * pulls.T @ (inverse @ pulls) / design_effect
            second += np.outer(weights, weights) * inverse.block_squares(self.members)
            return float(value), first - self.sizes, np.diag(first) - second

        current = np.clip(self.log_weights, low, high)
        value, gradient, hessian = criterion(current)
        for _ in range(25):
            free = ~(((current >= high) & (gradient < 0)) | ((current <= low) & (gradient > 0)))
            if not free.any():
                break
            curvatures, directions = np.linalg.eigh(hessian[np.ix_(free, free)])
            lengths = directions.T @ gradient[free] / np.maximum(np.abs(curvatures), 1e-7)
            step = np.zeros(len(current))
            step[free] = -directions @ np.clip(lengths, -LONGEST_STEP, LONGEST_STEP)
            if np.abs(step).max() < 1e-3:
                current = np.clip(current + step, low, high)
                break
            # Where the criterion levels off toward an infinite penalty, Newton's steps are all of length 1.
            step[(np.abs(step - 1) < 0.1) & (np.abs(gradient) < 0.05)] = LONGEST_STEP
            for _ in range(8):
                trial = np.clip(current + step, low, high)
                at_trial = criterion(trial)
                if at_trial[0] <= value + 1e-9:
                    break
                step /= 3
            else:
                break
            current = trial
            value, gradient, hessian = at_trial
        self.log_weights = self.log_weights + share * (current - self.log_weights)
        self.penalty = self._penalty(self.log_weights)
