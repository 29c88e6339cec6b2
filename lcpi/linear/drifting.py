"""The double GLM of `reml.py`, when the mean has effects that drift.

Such an effect and the independent noise can stand in for each other, and either may vanish. Taking turns between them
would crawl, so one Newton step moves the effects' parameters together with s, the logarithm of a factor on the noise's
variance. The step for log σ² then only shares that variance out among the rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._progress import pulse
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear import reml
from lcpi.linear.covariances import HALVINGS, Covariances, Quadratic, bounded_step
from lcpi.linear.drift_term import LONGEST_STEP, DriftTerm
from lcpi.linear.information import Penalty
from lcpi.linear.laplace import positive_root
from lcpi.linear.reml import MeanState, Problem, Solution, VarianceState
from lcpi.linear.smoothness import Penalties
from lcpi.linear.step import newton_step

ITERATIONS = 100
LEAST_NOISE = 1e-3  # the noise's share of the rows' degrees of freedom, at which it has vanished
LEAST_RATIO = 1e-5  # of its variance to that of the drifts' steps; copied rows lead here
TOLERANCE = 1e-5  # on an iteration's fall in deviance
ROUGH_TOLERANCE = 0.5  # a fit that stops with more than this still promised has not converged


class JointStep(NamedTuple):
    """New covariances, the change s, and what is known of the deviance."""

    covariances: Covariances
    penalty: Penalty
    shift: float
    gain: float  # its fall
    promised: float  # the fall that the whole step promised
    shift_variance: float  # of the estimate of s


def noise_ratio(covariances: Covariances, weights: FloatArray) -> float:
    shocks = sum(np.exp(term.covariance[0]) for term in covariances.terms if isinstance(term, DriftTerm))
    return float(1 / (weights.mean() * shocks))


def _joint_step(problem: Problem, mean: MeanState, weights: FloatArray, spare_df: float) -> JointStep:
    """The mean must be at its best. `spare_df` is the sum of 1 less each row's leverage."""
    covariances, penalty, rows = mean.penalties.covariances, mean.penalties.penalty, len(weights)
    assert covariances is not None
    information, score = mean.information, problem.mean.transposed_times(weights * mean.residuals)
    quadratic, squares = Quadratic(information, score, mean.beta), float(weights @ mean.residuals**2)
    _, charts, moves, gradient, curvature, bounds = covariances.scoring(quadratic, penalty, mean.beta)
    # s joins them as the last coordinate. Its own move is the residuals, whose score is `score`.
    pulled = mean.inverse @ score
    shared = moves.T @ (score - information @ pulled)
    curvature = np.block([[curvature, shared[:, None]], [shared, squares - score @ pulled]])
    gradient = np.append(gradient, spare_df - squares)
    least = max(LEAST_NOISE * rows / spare_df, LEAST_RATIO / noise_ratio(covariances, weights))
    lowest = np.clip(np.log(least), -LONGEST_STEP, 0)
    limits = [lowest, LONGEST_STEP] if problem.variance.intercept else [0, 0]
    step = bounded_step(gradient, curvature, np.vstack([bounds, limits]))

    variance = 2 * float(np.sum(positive_root(curvature)[-1] ** 2))
    before, promised = covariances.deviance(quadratic, penalty)[0], float(-gradient @ step / 2)
    for _ in range(HALVINGS):
        factor, trial = np.exp(-step[-1]), covariances.moved(charts, step[:-1])
        prior = trial.penalty(penalty.ridge)
        scaled = Quadratic(information * factor, score * factor, mean.beta)
        gain = before - trial.deviance(scaled, prior)[0] - rows * step[-1] - squares * (factor - 1)
        if gain > 0:
            return JointStep(trial, prior, float(step[-1]), float(gain), promised, variance)
        step /= 3
    return JointStep(covariances, penalty, 0.0, 0.0, promised, variance)


def solve_drifting(problem: Problem) -> tuple[Solution, float]:
    """Also gives the variance of the estimate of s, which allows for the drift.

    Tied responses need no floor here: where the noise vanishes, the drift remains.
    """
    problem, basis = replace(problem, least_scales=None), problem.mean
    gamma, eta = reml.constant_variance(problem, 0.0)
    constant = np.where(
        problem.variance.blocks == UNPENALISED, problem.variance.transposed_times(np.ones(len(eta))), 0
    )
    information = basis.gram(problem.weighted(np.exp(-eta)))
    mean = MeanState(
        np.zeros(len(basis.blocks)), problem.y.copy(), information, Penalties(basis, information, 1.0)
    )
    gain = np.inf
    for iteration in range(ITERATIONS + 1):
        pulse()
        pace = 1.0 if iteration < reml.SETTLING else 0.5 if iteration < reml.FREEZING else 0.0
        weights = problem.weighted(np.exp(-eta))
        mean.information, score = basis.gram(weights), basis.transposed_times(weights * mean.residuals)
        mean.penalties.update_smooths(mean.information, score, mean.beta, pace)
        step = newton_step(basis, mean.information, score, mean.beta, mean.penalties.penalty)
        mean.inverse, mean.beta = step.inverse, mean.beta + step.move
        mean.residuals -= step.change

        left = np.maximum(1 - weights * basis.norms(mean.inverse), reml.LEAST_WEIGHT)
        squares = reml.SquaredResiduals(
            mean.residuals**2 / left + problem.floor * left, left, problem.weighted(left), np.inf
        )
        # A row tells of its own noise only through the part of its residual that the drift leaves.
        fisher = problem.variance.gram(0.5 * problem.weighted(left**2))
        if iteration == 0:
            variance = VarianceState(gamma, eta, fisher, fisher, Penalties(problem.variance, fisher, 1.0))
        variance.fisher, variance.gamma, variance.eta = fisher, gamma, eta
        if gain < TOLERANCE or iteration == ITERATIONS:
            break

        best_gamma, best_eta = reml.variance_step(problem, variance, squares, np.exp(-eta), pace, False)
        level = np.average(best_eta - eta, weights=squares.weights) if problem.variance.intercept else 0.0
        joint = _joint_step(problem, mean, weights, float(left.sum()))
        mean.penalties.covariances, mean.penalties.penalty = joint.covariances, joint.penalty
        from_variance = squares.weights @ (best_eta - level - eta) ** 2 / 2
        gain, promised = joint.gain + from_variance, joint.promised + from_variance
        gamma, eta = best_gamma + (joint.shift - level) * constant, best_eta + joint.shift - level
    converged = bool(promised < ROUGH_TOLERANCE)
    return Solution(problem, mean, variance, squares, weights, False, converged), joint.shift_variance
