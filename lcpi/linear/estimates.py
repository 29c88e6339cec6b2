"""What a solved double GLM gives in the units of y: coefficients, their covariance, and held-out fits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.data.splits import Fold
from lcpi.densities.shapes import Normal, Student
from lcpi.linear.basis import Basis
from lcpi.linear.covariances import Covariances
from lcpi.linear.information import Information, Inverse, Penalty, invert
from lcpi.linear.laplace import log_prior_share
from lcpi.linear.leave_out import LARGEST_CHANGE, leave_out
from lcpi.linear.reml import LEAST_WEIGHT, Solution
from lcpi.linear.sandwich import RowScores, Sandwich, sandwich_root


@dataclass(frozen=True)
class Estimate:
    """One part's coefficients in its basis, with what is known of their uncertainty."""

    coefficients: FloatArray
    shift: float  # to be added to the intercept
    information: Information
    penalty: Penalty
    inverse: Inverse  # of their sum
    dispersion: float  # multiplies that inverse to give the covariance
    # A root of the dense coefficients' covariance, where that is not the model's own: a sandwich, say.
    root: FloatArray | None = None
    covariances: Covariances | None = None  # of the random effects, whose precisions are in the penalty
    skew: FloatArray | None = None  # `Skew.shift`, under the Laplace approximation

    @cached_property
    def edf(self) -> FloatArray:
        return 1 - self.penalty.shrinkage(self.inverse)

    def test_ranks(self, dense: int) -> FloatArray:
        """The diagonal of 2F - F², for the first coefficients; that of the shrinkage matrix F is `edf`."""
        root, penalty = self.inverse.root[:dense], self.penalty.ridge[:dense]
        return 1 - penalty * ((root @ root.T) ** 2 @ penalty)


def t_inflation(df: float) -> float:
    """The EM weights of a t law overstate the information on the mean by this factor."""
    return 1.0 if np.isinf(df) else (df + 3) / (df + 1)


def mean_estimate(solution: Solution, sandwich: Sandwich | None) -> Estimate:
    problem, mean, inflation = solution.problem, solution.mean, t_inflation(solution.squares.df)
    coefficients, penalty = problem.least_squares + problem.unit * mean.beta, mean.penalties.penalty
    estimate = Estimate(
        coefficients,
        problem.origin,
        mean.information,
        penalty,
        mean.inverse,
        problem.unit**2 * inflation,
        covariances=mean.penalties.covariances,
    )
    if estimate.covariances is not None and inflation > 1:  # the effects' own variance is not overstated
        information = mean.information / inflation
        estimate = replace(
            estimate,
            information=information,
            inverse=invert(information, penalty),
            dispersion=problem.unit**2,
        )
    if sandwich is None:
        return estimate
    rows = RowScores(problem.mean, mean.inverse, solution.weights * mean.residuals, solution.weights)
    root = sandwich_root([rows], mean.inverse, penalty * (1 / inflation), sandwich)
    return replace(estimate, root=problem.unit * inflation * root)


def variance_estimate(solution: Solution, sandwich: Sandwich | None) -> Estimate:
    """The model-based covariance uses the expected information, and the sandwich the observed."""
    problem, variance, squares = solution.problem, solution.variance, solution.squares
    information = variance.fisher * squares.efficiency
    penalty = variance.penalties.penalty * variance.dispersion
    inverse = invert(information, penalty)
    covariances = variance.penalties.covariances and variance.penalties.covariances * (
        1 / variance.dispersion
    )
    estimate = Estimate(
        variance.gamma,
        problem.shift,
        information,
        penalty,
        inverse,
        variance.dispersion,
        covariances=covariances,
    )
    if sandwich is None:
        return estimate
    scores, curvatures = squares.derivatives(squares.deviance(variance.eta)[1])
    bread = invert(problem.variance.gram(curvatures), penalty)
    rows = RowScores(problem.variance, bread, scores, curvatures)
    return replace(estimate, root=sandwich_root([rows], bread, penalty * variance.dispersion, sandwich))


def marginal_llf(solution: Solution) -> float:
    """With the random effects of both parts integrated out."""
    problem, mean, variance, df = solution.problem, solution.mean, solution.variance, solution.squares.df
    scale = np.exp(variance.eta / 2)
    each = (Normal() if np.isinf(df) else Student(df)).logpdf(mean.residuals / scale) - np.log(
        scale * problem.unit
    )
    llf = float(np.sum(problem.weighted(each)))
    if mean.penalties.covariances is not None:
        information = mean.information / t_inflation(df) if np.isfinite(df) else mean.information
        llf += log_prior_share(
            mean.penalties.covariances.basis, information, mean.penalties.penalty, mean.beta
        )
    if variance.penalties.covariances is not None:
        information, penalty = variance.fisher * solution.squares.efficiency, variance.penalties.penalty
        llf += log_prior_share(variance.penalties.covariances.basis, information, penalty, variance.gamma)
    return llf


def held_out(
    solution: Solution, folds: list[Fold] | None, reweighting: FloatArray | float = 1.0
) -> tuple[FloatArray, FloatArray]:
    """Each row's residual, and its scale before any offset, from a fit without it, or in dense bases its fold.

    They come from one Newton step. The residual is NaN for a row that the mean fits exactly. Under a t law the
    other rows' weights follow the step, and lengthen it; `reweighting` is the share of that which applies.
    """
    problem, mean, variance, squares = solution.problem, solution.mean, solution.variance, solution.squares
    scores, curvatures = squares.derivatives(squares.deviance(variance.eta)[1])
    if not (isinstance(problem.mean, Basis) and isinstance(problem.variance, Basis)):
        folds = None
    moved: FloatArray
    if folds is None:  # the solver already has the leverages
        moved = mean.residuals * (1 - 1 / squares.one_minus_leverage)
        moved[squares.one_minus_leverage <= LEAST_WEIGHT] = np.nan
    else:
        moved = leave_out(
            problem.mean, mean.inverse, solution.weights * mean.residuals, solution.weights, folds
        )
    change = leave_out(problem.variance, variance.inverse, scores, curvatures, folds)
    residuals = problem.unit * (mean.residuals - (1 + reweighting * (t_inflation(squares.df) - 1)) * moved)
    return residuals, solution.scale * np.exp(np.clip(change, -LARGEST_CHANGE, LARGEST_CHANGE) / 2)
