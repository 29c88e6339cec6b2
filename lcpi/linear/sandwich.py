"""Sandwich covariances: by clusters, HC1 and HC3, with statsmodels' corrections for small samples."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.information import Inverse, Penalty, square_root
from lcpi.linear.leave_out import LEAST_WEIGHT
from lcpi.linear.levels import AnyBasis, LevelBasis
from lcpi.linear.newton import LinearPart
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
        rows, clusters = len(kind.clusters), int(kind.clusters.max()) + 1
        unpenalised = sum(np.sum(part.basis.blocks == UNPENALISED) for part in parts)
        sums *= np.sqrt(clusters / (clusters - 1) * (rows - 1) / (rows - unpenalised))
    return square_root(np.vstack([sums, prior.whitened(columns)]).T)


def is_nested(levels: IntArray, clusters: IntArray) -> bool:
    """Whether each level lies within one cluster. Rows of no known level, coded -1, are ignored."""
    levels, clusters = levels[levels >= 0], clusters[levels >= 0]
    cluster_of = np.zeros(levels.max(initial=0) + 1, dtype=clusters.dtype)
    cluster_of[levels] = clusters
    return bool(np.all(cluster_of[levels] == clusters))
