"""What a solved double GLM gives in the units of y: coefficients, their covariance, and held-out fits."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi.data.splits import Fold
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.basis import Basis
from lcpi.linear.information import Information, Inverse, invert, square_root
from lcpi.linear.leave_out import LARGEST_CHANGE, leave_out
from lcpi.linear.levels import AnyBasis, LevelBasis
from lcpi.linear.reml import LEAST_WEIGHT, Solution
from lcpi.samples.sample import Sample

CovType: TypeAlias = Literal["nonrobust", "HC3"]


class Sandwich(NamedTuple):
    """The kind of a sandwich covariance."""

    clusters: IntArray  # they may be single rows
    jackknife: bool  # HC3: each score is divided by 1 - leverage, in place of a correction for all


def sandwich_for(sample: Sample, cov_type: CovType | None) -> Sandwich | None:
    """By default: by the study's clusters, by single rows under sampling weights, and otherwise none."""
    units = None if sample.splitter.forecasts else sample.splitter.units()
    if cov_type == "nonrobust" or (cov_type is None and units is None and sample.weights is None):
        return None
    return Sandwich(np.arange(len(sample)) if units is None else units, cov_type == "HC3")


@dataclass(frozen=True)
class Estimate:
    """One part's coefficients in its basis, with what is known of their uncertainty."""

    coefficients: FloatArray
    shift: float  # to be added to the intercept
    information: Information
    penalty: FloatArray
    inverse: Inverse  # of their sum
    dispersion: float  # multiplies that inverse to give the covariance
    sandwich: FloatArray | None = None  # a root of the dense coefficients' covariance, in place of that

    @property
    def edf(self) -> FloatArray:
        return 1 - self.penalty * self.inverse.diagonal()

    def test_ranks(self, dense: int) -> FloatArray:
        """The diagonal of 2F - F², for the first coefficients; that of the shrinkage matrix F is `edf`."""
        root, penalty = self.inverse.root[:dense], self.penalty[:dense]
        return 1 - penalty * ((root @ root.T) ** 2 @ penalty)


def _inflation(df: float) -> float:
    """The EM weights of a t law overstate the information on the mean by this factor."""
    return 1.0 if np.isinf(df) else (df + 3) / (df + 1)


def mean_estimate(solution: Solution, sandwich: Sandwich | None) -> Estimate:
    problem, mean, inflation = solution.problem, solution.mean, _inflation(solution.squares.df)
    coefficients, penalty = problem.least_squares + problem.unit * mean.beta, mean.penalties.diagonal()
    found = Estimate(
        coefficients, problem.origin, mean.information, penalty, mean.inverse, problem.unit**2 * inflation
    )
    if sandwich is None:
        return found
    scores = solution.weights * mean.residuals
    root = sandwich_root(problem.mean, mean.inverse, penalty / inflation, scores, solution.weights, sandwich)
    return replace(found, sandwich=problem.unit * inflation * root)


def variance_estimate(solution: Solution, sandwich: Sandwich | None) -> Estimate:
    """The model-based covariance uses the expected information, and the sandwich the observed."""
    problem, variance, squares = solution.problem, solution.variance, solution.squares
    information, penalty = (
        variance.fisher * squares.efficiency,
        variance.dispersion * variance.penalties.diagonal(),
    )
    inverse = invert(information, penalty)
    found = Estimate(variance.gamma, problem.shift, information, penalty, inverse, variance.dispersion)
    if sandwich is None:
        return found
    scores, curvatures = squares.derivatives(squares.deviance(variance.eta)[1])
    bread = invert(problem.variance.gram(curvatures), penalty)
    return replace(
        found,
        sandwich=sandwich_root(
            problem.variance, bread, variance.dispersion * penalty, scores, curvatures, sandwich
        ),
    )


def sandwich_root(
    basis: AnyBasis,
    bread: Inverse,
    prior: FloatArray,
    scores: FloatArray,
    curvatures: FloatArray,
    kind: Sandwich,
) -> FloatArray:
    """A root of the dense coefficients' sandwich covariance, with statsmodels' corrections for small samples.

    A penalty adds its prior's share, as in the Bayesian covariance. Random effects nested in the clusters add
    nothing, since each cluster's score already carries them.
    """
    dense = len((basis.dense if isinstance(basis, LevelBasis) else basis).blocks)
    columns, clusters = bread.root @ bread.root[:dense].T, kind.clusters
    if kind.jackknife:
        scores = scores / np.maximum(1 - curvatures * basis.norms(bread), LEAST_WEIGHT)
    if isinstance(basis, LevelBasis):
        for factor, span in zip(basis.factors, basis.spans, strict=True):
            columns[span] *= not is_nested(factor.codes, clusters)
    rows, count = len(scores), int(clusters.max()) + 1
    sums = scipy.sparse.csr_array((scores, (clusters, np.arange(rows))), (count, rows)) @ basis.times(columns)
    correction = count / (count - 1) * (rows - 1) / (rows - np.sum(basis.blocks == UNPENALISED))
    correction = 1.0 if kind.jackknife else correction
    return square_root(np.vstack([np.sqrt(correction) * sums, np.sqrt(prior)[:, None] * columns]).T)


def is_nested(levels: IntArray, clusters: IntArray) -> bool:
    """Whether each level lies within one cluster. Rows of no known level, coded -1, are ignored."""
    levels, clusters = levels[levels >= 0], clusters[levels >= 0]
    cluster_of = np.zeros(levels.max(initial=0) + 1, dtype=clusters.dtype)
    cluster_of[levels] = clusters
    return bool(np.all(cluster_of[levels] == clusters))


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
    if folds is None:  # the solver already has the leverages
        moved = mean.residuals * (1 - 1 / squares.one_minus_leverage)
        moved[squares.one_minus_leverage <= LEAST_WEIGHT] = np.nan
    else:
        moved = leave_out(
            problem.mean, mean.inverse, solution.weights * mean.residuals, solution.weights, folds
        )
    change = leave_out(problem.variance, variance.inverse, scores, curvatures, folds)
    residuals = problem.unit * (mean.residuals - (1 + reweighting * (_inflation(squares.df) - 1)) * moved)
    return residuals, solution.scale * np.exp(np.clip(change, -LARGEST_CHANGE, LARGEST_CHANGE) / 2)
