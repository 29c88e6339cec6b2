"""A basis with effects that drift. Their states are linked, so its levels need the general sparse inverse."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi.linear.information import ArrowMatrix, Penalty
from lcpi.linear.levels import LevelBasis, LevelBlock
from lcpi.linear.sparse_inverse import Elimination, SparseInverse


class Meeting(NamedTuple):
    """The pairs of levels, of two random terms, that some row has. A later row's law needs their covariance."""

    first: int  # the places of the terms
    second: int
    levels: IntArray  # 2 × pairs
    rows: IntArray  # where that is among the coefficients of levels: pairs × effects × effects
    columns: IntArray


@dataclass(frozen=True)
class DriftBasis(LevelBasis):
    """It has no fixed factor among its levels."""

    def _places(self, index: int, levels: IntArray) -> IntArray:
        """Of the coefficients that a later row of each level would use, levels × effects."""
        factor = self.factors[index]
        codes = levels if factor.chains is None else factor.chains.last[levels]
        return self.spans[index].start - self.spans[0].start + codes[:, None] * factor.k + np.arange(factor.k)

    @cached_property
    def meetings(self) -> list[Meeting]:
        meetings = []
        for (first, one), (second, other) in combinations(enumerate(self.factors), 2):
            named = (one.groups < one.named_levels) & (other.groups < other.named_levels)
            cells = np.unique(one.groups[named] * other.named_levels + other.groups[named])
            levels = np.array(np.divmod(cells, other.named_levels))
            places = self._places(first, levels[0])[:, :, None], self._places(second, levels[1])[:, None, :]
            meetings.append(Meeting(first, second, levels, *np.broadcast_arrays(*places)))
        return meetings

    @cached_property
    def elimination(self) -> Elimination:
        """For the entries that the rows, the chains and the meetings need."""
        by_row = self._sparse.indices.reshape(len(self.dense.q), -1).T
        links = [
            *combinations(by_row, 2),
            *((own.rows.ravel(), own.columns.ravel()) for own in self.meetings),
        ]
        for factor, span in zip(self.factors, self.spans, strict=True):
            links.append(tuple(span.start - self.spans[0].start + places for places in _own_links(factor)))
        return Elimination.of(self._sparse.shape[1], *np.hstack(links))

    def gram(self, weights: FloatArray, tolerance: float = 0.0) -> "DriftMatrix":
        return DriftMatrix(**vars(super().gram(weights)), basis=self, weights=weights)


def _own_links(factor: LevelBlock) -> tuple[IntArray, IntArray]:
    if factor.chains is not None:
        linked = np.flatnonzero(np.isfinite(factor.chains.gaps))
        return linked - 1, linked
    starts, (rows, columns) = factor.k * np.arange(factor.levels)[:, None], np.triu_indices(factor.k, 1)
    return (starts + rows).ravel(), (starts + columns).ravel()


@dataclass(frozen=True, kw_only=True)
class DriftMatrix(ArrowMatrix):
    """The information of such a basis."""

    basis: DriftBasis
    weights: FloatArray

    def __mul__(self, factor: float) -> "DriftMatrix":
        return replace(cast(DriftMatrix, super().__mul__(factor)), weights=self.weights * factor)

    def invert_levels(self, penalty: Penalty) -> SparseInverse:
        if self.levels is None:  # one term, of one effect
            places = np.arange(len(self.edge))
            parts = [(places, places, self.own[0].ravel())]
        else:
            matrix = self.levels.tocoo()
            parts = [
                tuple(values[matrix.row <= matrix.col] for values in (matrix.row, matrix.col, matrix.data))
            ]
        for span, precision in penalty.precisions:
            rows, columns, values = precision.entries()
            parts.append(
                (rows + span.start - len(self.corner), columns + span.start - len(self.corner), values)
            )
        return self.basis.elimination.factorise(*map(np.concatenate, zip(*parts, strict=True)))

    def without_levels(self, pull: FloatArray, penalty: Penalty) -> FloatArray:
        """As a sum of squares. A random walk leaves so little of the intercept that a difference would lose it."""
        columns = np.vstack([np.eye(len(self.corner)), -pull])
        left, prior = self.basis.times(columns), penalty.whitened(columns)[len(self.corner) :]
        return (left.T * self.weights) @ left + prior.T @ prior
