"""What a solved double GLM gives in the units of y: coefficients, their covariance, and held-out fits."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.data.splits import Fold
from lcpi.learners.glm.reml import LEAST_WEIGHT, Solution
from lcpi.learners.glm.smoothness import inverse_root
from lcpi.learners.smoother import changes_without


@dataclass(frozen=True)
class Estimate:
    """One part's coefficients in its basis, a root of their covariance, and each one's degrees of freedom."""

    coefficients: FloatArray
    root: FloatArray
    edf: FloatArray
    shift: float  # to be added to the intercept


def _covariance(
    information: FloatArray, penalty: FloatArray, inflation: float
) -> tuple[FloatArray, FloatArray]:
    root = inverse_root(information + np.diag(penalty))
    return root * np.sqrt(inflation), 1 - penalty * np.sum(root**2, axis=1)


def _inflation(df: float) -> float:
    """The EM weights of a t law overstate the information on the mean by this factor."""
    return 1.0 if np.isinf(df) else (df + 3) / (df + 1)


def mean_estimate(solution: Solution) -> Estimate:
    problem, mean = solution.problem, solution.mean
    root, edf = _covariance(mean.information, mean.penalties.diagonal(), _inflation(solution.squares.df))
    return Estimate(
        problem.least_squares + problem.unit * mean.beta, problem.unit * root, edf, problem.origin
    )


def variance_estimate(solution: Solution) -> Estimate:
    variance = solution.variance
    information = variance.fisher * solution.squares.efficiency
    root, edf = _covariance(
        information, variance.dispersion * variance.penalties.diagonal(), variance.dispersion
    )
    return Estimate(variance.gamma, root, edf, 2 * np.log(solution.problem.unit))


def held_out(solution: Solution, folds: list[Fold] | None) -> tuple[FloatArray, FloatArray]:
    """Each row's residual and scale from a fit without it, or without all that its fold leaves out."""
    if folds is None:
        return _leave_one_out(solution)
    problem, mean, variance, squares = solution.problem, solution.mean, solution.variance, solution.squares
    moved = changes_without(
        folds, partial(problem.mean.rows, mean.root), solution.weights * mean.residuals, solution.weights
    )
    scores, curvatures = squares.derivatives(squares.deviance(variance.eta)[1])
    change = changes_without(folds, partial(problem.variance.rows, variance.root), scores, curvatures)
    residuals = mean.residuals - _inflation(squares.df) * moved
    return problem.unit * residuals, problem.unit * np.exp((variance.eta + np.clip(change, -3, 3)) / 2)


def _leave_one_out(solution: Solution) -> tuple[FloatArray, FloatArray]:
    """Each row's residual and scale from a fit without it, by one Newton step. NaN if the mean fits it exactly."""
    problem, variance, squares = solution.problem, solution.variance, solution.squares
    odds = (1 - squares.one_minus_leverage) / squares.one_minus_leverage
    residuals = solution.mean.residuals * (1 + _inflation(squares.df) * odds)
    residuals[squares.one_minus_leverage <= LEAST_WEIGHT] = np.nan
    scores, curvatures = squares.derivatives(squares.deviance(variance.eta)[1])
    influence = problem.variance.norms(variance.root)
    # The limits keep one step sane for a row that alone determines a coefficient.
    eta = variance.eta - np.clip(influence * scores / np.maximum(1 - influence * curvatures, 0.05), -3, 3)
    return problem.unit * residuals, problem.unit * np.exp(eta / 2)
