"""A basis with a coefficient for each level of some factors: random effects, or a fixed factor of many levels.

Their columns are held as a sparse matrix. The largest factor comes last, which is the order in which
`level_inverse.py` needs them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray, blocks
from lcpi.formula.encoder import Design, Part, RandomEffects
from lcpi.formula.factors import Grouping
from lcpi.formula.smooths import UNPENALISED
from lcpi.linear.basis import ALIAS_TOLERANCE, Basis, penalty_for_edf, standardise
from lcpi.linear.information import ArrowMatrix, Information, Inverse, Penalty, invert

LEAST_SHRINKAGE = 0.25  # a prior standard deviation of at most 2 on each effect on log σ²
# The residual degrees of freedom that the default variance needs for each of its own. With fewer it fits outliers.
ROWS_PER_NUMERIC_EDF, ROWS_PER_LEVEL_EDF, ROWS_PER_INTERACTION_EDF = 12, 12, 50
RANDOM = (
    UNPENALISED - 1
)  # in place of a block's number, for a random effect; `covariances.py` gives its penalty


class Shrinkage(NamedTuple):
    """What sets the least penalties of the default variance."""

    spare_df: float  # that the mean leaves
    row_weight: float  # a row's information on log σ²

    @staticmethod
    def of(spare_df: float, rows: int) -> "Shrinkage":
        return Shrinkage(spare_df, spare_df / rows / 2)

    def applied(self, basis: Basis) -> Basis:
        by_kind = np.array([ROWS_PER_NUMERIC_EDF, ROWS_PER_LEVEL_EDF, ROWS_PER_INTERACTION_EDF])
        return basis.shrunk(LEAST_SHRINKAGE).capped(self.spare_df / by_kind, self.row_weight)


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
        blocks_of, least = [self.dense.blocks], list(self.dense.least_penalty)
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
        starts, shape = (
            np.arange(len(values) + 1) * values.shape[1],
            (len(values), self.spans[-1].stop - first),
        )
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


def _fixed_factor(
    design: Design, part: Part, shrink: Shrinkage | None
) -> tuple[Basis, LevelBlock, FixedFactor]:
    """The factor of many levels as a block with a column for every level, and the rest as a dense basis."""
    layout, indexed = design.layout(part).without_indexed(), design.layout(part).indexed()
    assert indexed is not None and indexed[0].contrasts[0] is not None
    matrix = design.dense_matrix(part)
    present, codes, counts = np.unique(
        design.values[indexed[0].factors[0]], return_inverse=True, return_counts=True
    )
    means = np.zeros((len(present), matrix.shape[1]))
    scale: FloatArray = np.ones(len(present))
    if shrink is not None:
        most_edf = shrink.spare_df / ROWS_PER_LEVEL_EDF
        least = max(LEAST_SHRINKAGE, penalty_for_edf(shrink.row_weight * counts, most_edf))
        dense = standardise(matrix, layout.blocks, layout.kinds, layout.intercept)
    else:  # the other columns, the intercept too, are centred within levels, and so orthogonal to the factor's
        least, scale, sizes = None, counts**-0.5, matrix.std(axis=0) + 1e-6 * np.abs(matrix.mean(axis=0))
        for index, column in enumerate(matrix.T):
            means[:, index] = np.bincount(codes, column) / counts
            column -= means[codes, index]
            column *= column.std() > ALIAS_TOLERANCE * sizes[index]
        dense = standardise(matrix, layout.blocks, layout.kinds, intercept=False, centred=True)
        if layout.intercept:  # the factor's columns took its place, so it is not aliased
            dense = replace(
                dense, aliased=np.append(False, dense.aliased[1:]), relations=dense.relations[:, 1:]
            )
    block = LevelBlock(codes, scale[codes, None], len(present), least)
    return dense, block, FixedFactor(indexed[1], indexed[0].contrasts[0], present, scale, means)


def _whitening(multipliers: FloatArray, effects: RandomEffects) -> FloatArray:
    """Makes each set of correlated columns orthogonal and of one size, so that units and origins cannot matter."""
    to_raw = np.zeros((multipliers.shape[1],) * 2)
    for own in effects.correlated:
        sizes = np.abs(multipliers[:, own]).max(axis=0)
        sizes[sizes == 0] = 1
        # The small ridge is for a column that the others span, as in a fold that lacks a factor's level.
        columns = np.vstack(
            [multipliers[:, own] / sizes / np.sqrt(len(multipliers)), 1e-7 * np.eye(len(sizes))]
        )
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        spanned = np.abs(triangle.diagonal()) < 1e-6
        triangle[spanned, spanned] = 1
        to_raw[own, own] = np.linalg.inv(triangle) / sizes[:, None]
    return to_raw


def make_basis(design: Design, part: Part, shrink: Shrinkage | None = None, indexed: bool = True) -> AnyBasis:
    """The basis of one part. The default variance gives `shrink`.

    Without `indexed`, a fixed factor of many levels gets dense indicator columns like any other.
    """
    layout, factors, fixed = design.layout(part), [], None
    large = layout.indexed()
    # Without an intercept, the factor must have a column for every level to stand in for one.
    if indexed and large and (layout.intercept or len(large[0].contrasts[0]) == large[0].width):  # type: ignore[arg-type]
        dense, block, fixed = _fixed_factor(design, part, shrink)
        factors.append(block)
    else:
        dense = standardise(design.matrix(part), layout.blocks, layout.kinds, layout.intercept)
    for effects in design.encoder.random.get(part, ()):
        grouping = design.encoder.factors[effects.grouping]
        assert isinstance(grouping, Grouping)
        # Each row of an unknown group gets a level of its own, after the known ones.
        codes, levels = design.values[effects.grouping], len(grouping.cells)
        unknown = np.cumsum(codes < 0)
        codes = np.where(codes < 0, levels + unknown - 1, codes)
        multipliers = effects.multipliers(design)
        to_raw = _whitening(multipliers, effects)
        factors.append(
            LevelBlock(codes, multipliers @ to_raw, levels + int(unknown[-1]), None, effects, levels, to_raw)
        )
    factors.sort(key=lambda factor: factor.width)
    dense = dense if shrink is None else shrink.applied(dense)
    return LevelBasis(dense, tuple(factors), fixed, layout.intercept) if factors else dense
