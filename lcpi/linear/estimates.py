"""What a fit gives: its coefficients, their model-based or sandwich covariance, and held-out fits in y's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi.data.splits import Fold, is_nested
from lcpi.densities.shapes import Normal, Student
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.basis import Basis
from lcpi.linear.information import Information, Inverse, Penalty, invert, square_root
from lcpi.linear.leave_out import LARGEST_CHANGE, LEAST_SHARE_LEFT, LEAST_WEIGHT, leave_out
from lcpi.linear.newton import LinearPart
from lcpi.linear.normal import NormalFit
from lcpi.linear.random.covariances import Covariances
from lcpi.linear.random.laplace import log_prior_share
from lcpi.linear.random.levels import AnyBasis, LevelBasis
from lcpi.samples.sample import Sample

CovType: TypeAlias = Literal["nonrobust", "HC3"]


class Sandwich(NamedTuple):
    """The kind of a sandwich covariance."""

    clusters: IntArray  # they may be single rows
    jackknife: bool  # HC3: each score is divided by 1 - leverage, in place of a correction for all


def sandwich_for(sample: Sample, cov_type: CovType | None) -> Sandwich | None:
    """By default: by the study's clusters, by single rows under sampling weights, and otherwise none."""
    if cov_type == "nonrobust" or (
        cov_type is None and sample.splitter.clusters() is None and sample.weights is None
    ):
        return None
    return Sandwich(sample.splitter.clusters_or_rows(), cov_type == "HC3")


class RowScores(NamedTuple):
    """What each row contributes to the fit of one linear predictor."""

    basis: AnyBasis
    inverse: Inverse  # of that predictor's penalised information
    scores: FloatArray
    curvatures: FloatArray

    @staticmethod
    def of(part: LinearPart) -> "RowScores":
        return RowScores(part.basis, part.inverse, part.rows.scores, part.rows.information)

    def cluster_sums(self, columns: FloatArray, kind: Sandwich) -> FloatArray:
        """Each cluster's total score for the coefficients, times `columns`."""
        scores, rows = self.scores, np.arange(len(self.scores))
        if kind.jackknife:
            scores = scores / np.maximum(1 - self.curvatures * self.basis.norms(self.inverse), LEAST_WEIGHT)
        return scipy.sparse.csr_array((scores, (kind.clusters, rows))) @ self.basis.times(columns)


def sandwich_root(parts: list[RowScores], bread: Inverse, prior: Penalty, kind: Sandwich) -> FloatArray:
    """A root of the covariance of the dense coefficients of one linear predictor, or of several dense ones.

    `bread` and `prior` run over the coefficients of all the parts in turn. A penalty adds its prior's share, as in the
    Bayesian covariance. Random effects nested in the clusters add nothing, since each cluster's score carries them.
    """
    basis = parts[0].basis
    if isinstance(basis, LevelBasis):
        columns = bread.root @ bread.root[: len(basis.dense.blocks)].T
        for factor, span in zip(basis.factors, basis.spans, strict=True):
            if is_nested(factor.groups, kind.clusters):
                columns[span] = 0
    else:
        columns = bread.root @ bread.root.T
    ends = np.cumsum([len(part.basis.blocks) for part in parts])
    sums = sum(
        part.cluster_sums(own, kind) for part, own in zip(parts, np.split(columns, ends[:-1]), strict=True)
    )
    if not kind.jackknife:
        rows = len(kind.clusters)
        clusters = int(kind.clusters.max()) + 1
        unpenalised = sum(np.sum(part.basis.blocks == UNPENALISED) for part in parts)
        sums *= np.sqrt(clusters / (clusters - 1) * (rows - 1) / (rows - unpenalised))
    return square_root(np.vstack([sums, prior.whitened(columns)]).T)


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
    laplace: FloatArray | None = None  # `LaplaceCorrection.shift`, under the Laplace approximation

    @cached_property
    def edf(self) -> FloatArray:
        return 1 - self.penalty.shrinkage(self.inverse)

    def test_ranks(self, dense: int) -> FloatArray:
        """The diagonal of 2F - F², for the first coefficients; that of the shrinkage matrix F is `edf`."""
        root, penalty = self.inverse.root[:dense], self.penalty.ridge[:dense]
        return 1 - penalty * ((root @ root.T) ** 2 @ penalty)


def estimate_of(part: LinearPart, sandwich: Sandwich | None = None) -> Estimate:
    root = sandwich and sandwich_root([RowScores.of(part)], part.inverse, part.penalty, sandwich)
    covariances, shift = part.penalties.covariances, part.laplace and part.laplace.shift
    return Estimate(
        part.coefficients, 0.0, part.information, part.penalty, part.inverse, 1.0, root, covariances, shift
    )


def t_inflation(df: float) -> float:
    """The EM weights of a t law overstate the information on the mean by this factor."""
    return 1.0 if np.isinf(df) else (df + 3) / (df + 1)


def mean_estimate(fit: NormalFit, sandwich: Sandwich | None) -> Estimate:
    problem = fit.problem
    mean = fit.mean
    inflation = t_inflation(fit.df)
    estimate = replace(
        estimate_of(mean),
        coefficients=problem.least_squares + problem.unit * mean.coefficients,
        shift=problem.origin,
        dispersion=problem.unit**2 * inflation,
    )
    if estimate.covariances is not None and inflation > 1:  # the effects' own variance is not overstated
        information = mean.information / inflation
        inverse = invert(information, mean.penalty)
        estimate = replace(estimate, information=information, inverse=inverse, dispersion=problem.unit**2)
    if sandwich is None:
        return estimate
    rows = RowScores(mean.basis, mean.inverse, fit.weights * fit.residuals, fit.weights)
    root = sandwich_root([rows], mean.inverse, mean.penalty * (1 / inflation), sandwich)
    return replace(estimate, root=problem.unit * inflation * root)


def _observed_variance_rows(fit: NormalFit) -> RowScores:
    """A little of the expected information keeps the observed one positive."""
    variance, rows = fit.variance, fit.derivatives(fit.variance)
    assert rows.curvatures is not None
    information = variance.basis.gram(rows.curvatures[0] + 1e-6 * rows.information)
    return RowScores(variance.basis, invert(information, variance.penalty), rows.scores, rows.curvatures[0])


def variance_estimate(fit: NormalFit, sandwich: Sandwich | None) -> Estimate:
    """The model-based covariance uses the expected information, and the sandwich the observed."""
    variance, noise = fit.variance, fit.variance.rows.score_variance
    covariances = variance.penalties.covariances and variance.penalties.covariances * (1 / noise)
    estimate = replace(
        estimate_of(variance), shift=fit.problem.shift, dispersion=noise, covariances=covariances
    )
    if sandwich is None:
        return estimate
    rows = _observed_variance_rows(fit)
    return replace(estimate, root=sandwich_root([rows], rows.inverse, variance.penalty * noise, sandwich))


def marginal_llf(fit: NormalFit) -> float:
    """With the random effects of both parts integrated out."""
    problem, mean, variance = fit.problem, fit.mean, fit.variance
    scale = np.exp(variance.eta / 2)
    shape = Normal() if np.isinf(fit.df) else Student(fit.df)
    log_densities = shape.logpdf(fit.residuals / scale) - np.log(scale * problem.unit)
    llf = float(np.sum(problem.weighted(log_densities)))
    mean_information = mean.information / t_inflation(fit.df) if np.isfinite(fit.df) else mean.information
    for part, information in ((mean, mean_information), (variance, variance.information)):
        if (covariances := part.penalties.covariances) is not None:
            llf += log_prior_share(covariances.basis, information, part.penalties.penalty, part.coefficients)
    return llf


def scale_free_of_own_error(fit: NormalFit, is_shrunk: bool) -> tuple[FloatArray, FloatArray]:
    """Each row's held-out scale as two factors: one that tells nothing of the row's error, and a shift of all rows.

    That error is also in the residuals of the row's level, so its score counts for 1 / (1 - leverage) times as much.
    Unless the variance `is_shrunk`, so long a step overshoots.
    """
    basis, inverse, scores, curvatures = _observed_variance_rows(fit)
    left = np.maximum(fit.one_minus_leverage, 0.5 if is_shrunk else 1.0)
    change = leave_out(basis, inverse, scores / left, curvatures / left, None)
    shift = -scores / np.maximum(left * curvatures.sum() - curvatures, LEAST_SHARE_LEFT * curvatures.sum())
    change, shift = np.clip([change, shift], -LARGEST_CHANGE, LARGEST_CHANGE)
    return fit.scale * np.exp((change - shift) / 2), np.exp(shift / 2)


def held_out(
    fit: NormalFit, folds: list[Fold] | None, reweighting: FloatArray | float = 1.0
) -> tuple[FloatArray, FloatArray]:
    """Each row's residual, and its scale before any offset, from a fit without it, or in dense bases its fold.

    They come from one Newton step. The residual is NaN for a row that the mean fits exactly. Under a t law the
    other rows' weights follow the step, and lengthen it; `reweighting` is the share of that which applies.
    """
    problem, residuals = fit.problem, fit.residuals
    if not (isinstance(problem.mean, Basis) and isinstance(problem.variance, Basis)):
        folds = None
    moved: FloatArray
    if folds is None:  # the solver already has the leverages
        moved = residuals * (1 - 1 / fit.one_minus_leverage)
        moved[fit.one_minus_leverage <= LEAST_WEIGHT] = np.nan
    else:
        moved = leave_out(problem.mean, fit.mean.inverse, fit.weights * residuals, fit.weights, folds)
    moved *= 1 + reweighting * (t_inflation(fit.df) - 1)
    change = np.clip(leave_out(*_observed_variance_rows(fit), folds), -LARGEST_CHANGE, LARGEST_CHANGE)
    return problem.unit * (residuals - moved), fit.scale * np.exp(change / 2)
