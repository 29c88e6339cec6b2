"""The double GLM of `normal.py`, when the mean has effects that drift.

Such an effect and the independent noise can stand in for each other, and either may vanish. Taking turns between them
would crawl, so one Newton step moves the effects' parameters together with s, the logarithm of a factor on the noise's
variance. The step for log σ² then only shares that variance out among the rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.linear.engine import Gain
from lcpi.linear.leave_out import LEAST_WEIGHT
from lcpi.linear.newton import LinearPart
from lcpi.linear.normal import NormalFit, Problem
from lcpi.linear.random.covariances import MOST_BACKTRACKS, Quadratic, Scoring, bounded_step
from lcpi.linear.random.drift_term import LONGEST_STEP, DriftTerm
from lcpi.linear.random.laplace import positive_root

LEAST_NOISE = 1e-3  # the noise's share of the rows' degrees of freedom, at which it has vanished
LEAST_RATIO = 1e-5  # of its variance to that of the drifts' steps; copied rows lead here
TOLERANCE = 5e-6  # on an iteration's gain, since each needs several factorisations


@dataclass(eq=False)
class DriftingFit(NormalFit):
    """Its mean has at least one ar() term."""

    shift_variance: float = 0.0  # of the estimate of s
    # The likelihood can have a ridge along which the drift takes the noise's place. A step along it promises more than
    # it makes, and moves no forecast.
    small_gain = 0.25

    @property
    def noise_ratio(self) -> float:
        """The variance of the noise, over that of the drifts' steps."""
        covariances = self.mean.penalties.covariances
        assert covariances is not None
        shocks = sum(np.exp(term.covariance[0]) for term in covariances.terms if isinstance(term, DriftTerm))
        return float(1 / (self.weights.mean() * shocks))

    def choose_penalties(self, part: LinearPart) -> None:
        if part is self.mean:  # its random effects are left to `_step_with_noise`
            part.penalties.update_smooths(part.information, part.score, part.coefficients, self.penalty_share)
        else:
            super().choose_penalties(part)

    def leap(self, moves: list[FloatArray], times: float) -> None:
        """Its joint step does not crawl."""

    def find_squares(self) -> None:
        self.one_minus_leverage = left = np.maximum(1 - self.mean.leverages, LEAST_WEIGHT)
        self.squares = self.residuals**2 / left + self.problem.floor * left
        self.square_weights = self.problem.weighted(left)
        # A row tells of its own noise only through the part of its residual that the drift leaves.
        self.square_information = self.square_weights * left / 2

    def iterate(self) -> Gain:
        variance, before = self.variance, self.variance.eta
        self.improve([variance])
        mean_change = (
            np.average(variance.eta - before, weights=self.square_weights)
            if variance.basis.intercept
            else 0.0
        )
        from_variance = float(self.square_weights @ (variance.eta - mean_change - before) ** 2) / 4
        shift, gain = self._step_with_noise()
        constant = LinearPart.from_eta(variance.basis, np.full(len(before), shift - mean_change))
        variance.coefficients = variance.coefficients + constant.coefficients
        variance.eta = variance.eta + shift - mean_change
        self.fit_mean()
        return gain.plus(Gain(from_variance, from_variance))

    def _step_with_noise(self) -> tuple[float, Gain]:
        """Move the random effects' parameters, and give the s that goes with them. It works with the deviance."""
        mean, weights, residuals = self.mean, self.weights, self.residuals
        covariances, penalty = mean.penalties.covariances, mean.penalties.penalty
        assert covariances is not None
        score = mean.basis.transposed_times(weights * residuals)
        quadratic = Quadratic(mean.information, score, mean.coefficients)
        squares = float(weights @ residuals**2)
        scoring = self._with_noise(covariances.scoring(quadratic, penalty, mean.coefficients), score, squares)
        step = bounded_step(scoring.gradient, scoring.curvature, scoring.bounds)
        promised = float(-scoring.gradient @ step / 2)
        self.shift_variance = 2 * float(np.sum(positive_root(scoring.curvature)[-1] ** 2))

        before = covariances.deviance(quadratic, penalty)[0]
        for _ in range(MOST_BACKTRACKS):
            shift = float(step[-1])
            trial = covariances.moved(scoring.parameterisations, step[:-1])
            factor, prior = np.exp(-shift), trial.penalty(penalty.ridge)
            scaled = Quadratic(mean.information * factor, score * factor, mean.coefficients)
            after = trial.deviance(scaled, prior)[0] + len(weights) * shift + squares * (factor - 1)
            if after < before:
                mean.penalties.covariances, mean.penalties.penalty = trial, prior
                return shift, Gain(float(before - after) / 2, promised / 2)
            step /= 3
        return 0.0, Gain(0.0, promised / 2)

    def _with_noise(self, scoring: Scoring, score: FloatArray, squares: float) -> Scoring:
        """Add s as the last coordinate of the gradient and of the average information. `squares` is r'Wr."""
        spare_df = float(self.one_minus_leverage.sum())
        solved = self.mean.inverse @ score
        crossed = scoring.moves.T @ (score - self.mean.information @ solved)
        least = max(LEAST_NOISE * len(self.weights) / spare_df, LEAST_RATIO / self.noise_ratio)
        limits = (
            [np.clip(np.log(least), -LONGEST_STEP, 0), LONGEST_STEP]
            if self.variance.basis.intercept
            else [0, 0]
        )
        return scoring._replace(
            gradient=np.append(scoring.gradient, spare_df - squares),
            curvature=np.block([[scoring.curvature, crossed[:, None]], [crossed, squares - score @ solved]]),
            bounds=np.vstack([scoring.bounds, limits]),
        )


def fit_drifting(problem: Problem) -> DriftingFit:
    """Tied responses need no floor here: where the noise vanishes, the drift remains."""
    mean = LinearPart(
        problem.mean, np.zeros(len(problem.mean.blocks)), np.zeros(len(problem.y)), first_penalty=1.0
    )
    parts = [mean, problem.constant_variance(0.0)]
    fit = DriftingFit(replace(problem, least_scales=None), parts=parts, is_near=True, is_fold=problem.is_fold)
    fit.fit_mean()
    fit.solve(TOLERANCE)
    fit.variance.approximate(fit.derivatives(fit.variance))
    fit.variance.invert()
    return fit
