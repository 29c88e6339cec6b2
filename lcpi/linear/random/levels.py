"""A basis with a coefficient for each level of some factors: random effects, or a fixed factor of many levels.

Their columns are held as a sparse matrix. The largest factor comes last, which is the order in which
`level_inverse.py` needs them.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray, blocks
from lcpi.formula.encoder import RandomEffects
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.basis import Basis
from lcpi.linear.information import ArrowMatrix, Information, Inverse, Penalty, invert

RANDOM = (
    UNPENALISED - 1
)  # in place of a block's number, for a random effect; `covariances.py` gives its penalty


@dataclass(frozen=True)
class Chains:
    """The states of an effect that drifts: one for each level at each of its times, in that order."""

    levels: IntArray
    times: FloatArray
    last: IntArray  # each level's last state; -1 if it has none
    most_shock: float = np.inf  # the greatest variance that one step may have

    @staticmethod
    def of(levels: IntArray, times: FloatArray, count: int) -> tuple["Chains", IntArray]:
        """From each row's level and time. Also gives each row's state."""
        distinct, ranks = np.unique(times, return_inverse=True)
        cells, states = np.unique(levels * len(distinct) + ranks, return_inverse=True)
        last = np.full(count, -1)
        np.maximum.at(last, cells // len(distinct), np.arange(len(cells)))
        return Chains(cells // len(distinct), distinct[cells % len(distinct)], last), states

    @cached_property
    def gaps(self) -> FloatArray:
        """The time since the state before; ∞ where a chain starts."""
        return np.append(np.inf, np.where(np.diff(self.levels) == 0, np.diff(self.times), np.inf))

    @cached_property
    def span(self) -> float:
        return float(np.ptp(self.times)) or 1.0

    @cached_property
    def _links(self) -> FloatArray:
        return self.gaps[np.isfinite(self.gaps)] if np.isfinite(self.gaps).any() else np.array([self.span])

    @cached_property
    def usual_gap(self) -> float:
        return float(np.median(self._links))

    @cached_property
    def step(self) -> float:
        """The mean gap. The median is all but 0 if the rows come in close pairs."""
        return float(self._links.mean())


@dataclass(frozen=True)
class LevelBlock:
    """The columns of one factor: k for each level, level by level."""

    codes: IntArray
    multipliers: FloatArray  # rows × k
    levels: int
    least_penalty: (
        float | None
    )  # of the fixed factor; None if it has none, and its columns then have length 1
    effects: RandomEffects | None = None  # None for the fixed factor
    named_levels: int = 0  # of a random effect: those that a new row can have
    to_raw: FloatArray | None = None  # of a random effect: from a level's coefficients to its effects
    chains: Chains | None = None  # of one that drifts; its states are then the block's levels

    @property
    def groups(self) -> IntArray:
        """Each row's level of the grouping."""
        return self.codes if self.chains is None else self.chains.levels[self.codes]

    @property
    def k(self) -> int:
        return self.multipliers.shape[1]

    @property
    def width(self) -> int:
        return self.levels * self.multipliers.shape[1]

    def gram(self, weights: FloatArray) -> FloatArray:
        """Each level's own block of Z'WZ, levels × k × k."""
        columns = self.multipliers.T
        sums = [[np.bincount(self.codes, weights * a * b, self.levels) for a in columns] for b in columns]
        return np.transpose(sums, (2, 0, 1))

    def quadratic(self, matrices: FloatArray) -> FloatArray:
        """Z' M z for each row, with M the k × k matrix of its level."""
        z = self.multipliers.T
        return np.sum(
            [z[a] * z[b] * matrices[:, a, b][self.codes] for a, b in np.ndindex(self.k, self.k)], axis=0
        )


@dataclass(frozen=True)
class FixedFactor:
    """What is needed to turn the coefficients of a fixed factor's block into those of its contrasts."""

    columns: slice  # in the design
    column_of: IntArray  # each level's column among those; -1 for the reference
    present: IntArray  # the levels that some row has, which are those of the block
    scale: FloatArray  # of each of the block's columns
    means: FloatArray  # of the other design columns in each level, if those were taken out of them


@dataclass(frozen=True)
class LevelBasis:
    """A dense basis, followed by blocks of levels. It offers what a `Basis` does."""

    dense: Basis
    factors: tuple[LevelBlock, ...]
    fixed: FixedFactor | None
    intercept: bool

    @cached_property
    def spans(self) -> list[slice]:
        """The coefficients of each factor."""
        ends = len(self.dense.blocks) + np.cumsum([factor.width for factor in self.factors])
        return [slice(end - factor.width, end) for factor, end in zip(self.factors, ends, strict=True)]

    @cached_property
    def _penalties(self) -> tuple[IntArray, FloatArray]:
        blocks_of = [self.dense.blocks]
        least = list(self.dense.least_penalty)
        for factor in self.factors:
            if factor.least_penalty is None:
                blocks_of.append(np.full(factor.width, UNPENALISED if factor.effects is None else RANDOM))
            else:
                blocks_of.append(np.full(factor.width, len(least)))
                least.append(factor.least_penalty)
        return np.concatenate(blocks_of), np.array(least)

    @property
    def blocks(self) -> IntArray:
        return self._penalties[0]

    @property
    def least_penalty(self) -> FloatArray:
        return self._penalties[1]

    @cached_property
    def _sparse(self) -> "scipy.sparse.csr_array":
        first = self.spans[0].start
        places = [
            span.start - first + factor.codes[:, None] * factor.k + np.arange(factor.k)
            for factor, span in zip(self.factors, self.spans, strict=True)
        ]
        values = np.hstack([factor.multipliers for factor in self.factors])
        starts = np.arange(len(values) + 1) * values.shape[1]
        shape = (len(values), self.spans[-1].stop - first)
        return scipy.sparse.csr_array((values.ravel(), np.hstack(places).ravel(), starts), shape)

    @cached_property
    def products(self) -> ArrowMatrix:
        return self.gram(np.ones(len(self.dense.q)))

    def gram(self, weights: FloatArray, tolerance: float = 0.0) -> ArrowMatrix:
        z = self._sparse
        row_weights = np.repeat(weights, sum(factor.k for factor in self.factors))
        weighted = scipy.sparse.csr_array((z.data * row_weights, z.indices, z.indptr), z.shape).T
        own = tuple(factor.gram(weights) for factor in self.factors)
        levels = None if len(own) == 1 else weighted.tocsr() @ z
        return ArrowMatrix(
            self.dense.gram(weights), weighted @ self.dense.q @ self.dense.rotation, own, levels
        )

    def times(self, coefficients: FloatArray) -> FloatArray:
        first = self.spans[0].start
        return self.dense.times(coefficients[:first]) + self._sparse @ coefficients[first:]

    def transposed_times(self, values: FloatArray) -> FloatArray:
        return np.concatenate([self.dense.transposed_times(values), self._sparse.T @ values])

    def norms(self, inverse: Inverse) -> FloatArray:
        """X' C x for each row x."""
        first, norms = self.spans[0].start, self.level_norms(inverse)
        rotated = self.dense.rotation @ inverse.root[:first]
        size = max(2**21 // max(first, 1), 1)
        for rows in blocks(len(norms), size):
            z = self._sparse if len(norms) <= size else self._sparse[rows]
            part = self.dense.q[rows] @ rotated + z @ inverse.root[first:]
            norms[rows] += np.einsum("ij,ij->i", part, part)
        return norms

    def level_norms(self, inverse: Inverse) -> FloatArray:
        """The same, if the dense coefficients were known."""
        assert inverse.levels is not None
        norms = np.zeros(len(self.dense.q))
        columns: list[tuple[IntArray, FloatArray]] = []
        for factor, span in zip(self.factors, self.spans, strict=True):
            norms += factor.quadratic(inverse.given_dense(span, factor.k))
            first = span.start - inverse.dense + factor.codes * factor.k
            own = [(first + place, values) for place, values in enumerate(factor.multipliers.T)]
            for (places, values), (other_places, other_values) in product(own, columns):
                norms += 2 * values * other_values * inverse.levels.entries(places, other_places)
            columns += own
        return norms

    @property
    def random(self) -> list[tuple[LevelBlock, slice]]:
        """The factors that are random effects, with their coefficients."""
        return [pair for pair in zip(self.factors, self.spans, strict=True) if pair[0].effects is not None]

    def given_fixed(self, information: Information, penalty: Penalty) -> tuple[Inverse, float]:
        """An inverse whose `levels` are the random effects' alone, and the log determinant of their part.

        A fixed factor is held still by a penalty so large that its levels have nothing to do with the others.
        """
        fixed = (self.blocks != RANDOM) & (np.arange(len(self.blocks)) >= self.spans[0].start)
        if fixed.any():
            huge = 1e12 * information.diagonal().max()
            penalty = Penalty(np.where(fixed, huge, penalty.ridge), penalty.precisions)
        inverse = invert(information, penalty)
        assert inverse.levels is not None
        return inverse, inverse.levels.log_det - float(np.log(penalty.ridge[fixed]).sum())


AnyBasis: TypeAlias = Basis | LevelBasis
