"""The inverse of the levels' part of the information, Z'WZ plus their precision, without forming it.

A row has one level of a factor, so each factor's own part is block diagonal. The largest is eliminated level by level.
If it is nested in the next, what is left of that one is block diagonal too, and so on. Only what is then left of
crossed factors is dense.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray, blocks
from lcpi._errors import LcpiError

FEW_COEFFICIENTS = 60  # which are quickest as a dense matrix
DENSE_SHARE = 0.05  # of a matrix's entries, above which nothing in it is block diagonal
MOST_DENSE = 16_000  # a matrix of them takes 2 GB
CELLS = 2**23  # the most that are held for one product


def by_level(matrices: FloatArray, values: FloatArray) -> FloatArray:
    """A block-diagonal matrix, levels × k × k, times a vector or a matrix."""
    if matrices.shape[1] == 1:
        return values * matrices.reshape((-1,) + (1,) * (values.ndim - 1))
    return (matrices @ values.reshape(*matrices.shape[:2], -1)).reshape(values.shape)


def level_diagonal(matrices: FloatArray) -> FloatArray:
    return np.diagonal(matrices, axis1=1, axis2=2).ravel()


def block_diagonal(matrices: FloatArray) -> "scipy.sparse.csr_array":
    levels, k = matrices.shape[:2]
    columns = np.repeat(np.arange(levels * k).reshape(levels, k), k, axis=0).ravel()
    return scipy.sparse.csr_array((matrices.ravel(), columns, np.arange(levels * k + 1) * k))


class LevelInverse(Protocol):
    """What the rest of the engine needs of that inverse."""

    @property
    def log_det(self) -> float:
        """Of the matrix that was inverted."""

    def solve(self, values: FloatArray) -> FloatArray: ...

    def entries(self, rows: IntArray, columns: IntArray) -> FloatArray: ...


@dataclass(frozen=True)
class BlockInverse:
    """Of one factor."""

    matrices: FloatArray  # levels × k × k
    log_det: float  # of the matrix that was inverted

    @staticmethod
    def of(matrices: FloatArray) -> "BlockInverse":
        if matrices.shape[1] == 1:
            return BlockInverse(1 / matrices, float(np.log(matrices).sum()))
        # Gauss–Jordan on all the levels at once, which is far quicker than LAPACK on each.
        inverse, log_det = np.moveaxis(matrices, 0, -1).copy(), 0.0
        for place in range(len(inverse)):
            pivot = np.maximum(inverse[place, place], 1e-15 * matrices[:, place, place])
            column = inverse[place] / pivot
            inverse -= column[:, None] * inverse[place].copy()
            inverse[place], inverse[:, place], inverse[place, place] = column, column, -1 / pivot
            log_det += float(np.log(pivot).sum())
        return BlockInverse(np.ascontiguousarray(-np.moveaxis(inverse, -1, 0)), log_det)

    def solve(self, values: FloatArray) -> FloatArray:
        return by_level(self.matrices, values)

    def entries(self, rows: IntArray, columns: IntArray) -> FloatArray:
        k = self.matrices.shape[1]
        return np.where(rows // k == columns // k, self.matrices[rows // k, rows % k, columns % k], 0.0)


@dataclass(frozen=True)
class DenseInverse:
    """Of crossed factors."""

    triangle: FloatArray  # Cholesky's, in its lower half

    @staticmethod
    def of(matrix: FloatArray) -> "DenseInverse":
        """A ridge at rounding level stands in where it is singular."""
        diagonal = matrix.diagonal().copy()
        for ridge in (0, 1e-13, 1e-10, 1e-6, 1e-2):
            np.fill_diagonal(matrix, diagonal * (1 + ridge))
            triangle, failure = scipy.linalg.lapack.dpotrf(matrix.T, lower=1)
            if not failure:
                return DenseInverse(triangle)
        raise LcpiError("the random effects cannot be told apart from each other. Leave out a grouping.")

    @property
    def log_det(self) -> float:
        return 2 * float(np.log(self.triangle.diagonal()).sum())

    @cached_property
    def matrix(self) -> FloatArray:
        lower = scipy.linalg.lapack.dpotri(self.triangle, lower=1)[0]
        whole = lower.T + lower
        np.fill_diagonal(whole, lower.diagonal())
        return np.ascontiguousarray(whole)

    def solve(self, values: FloatArray) -> FloatArray:
        return scipy.linalg.cho_solve((self.triangle, True), values, check_finite=False)

    def entries(self, rows: IntArray, columns: IntArray) -> FloatArray:
        return self.matrix[rows, columns]


@dataclass(frozen=True)
class Eliminated:
    """Of [[A, E'], [E, D]], where D is the last factor's part."""

    last: BlockInverse  # D⁻¹
    pull: "scipy.sparse.csr_array"  # D⁻¹E
    rest: LevelInverse  # of A - E'D⁻¹E

    @property
    def log_det(self) -> float:
        return self.last.log_det + self.rest.log_det

    def solve(self, values: FloatArray) -> FloatArray:
        first, last = np.split(values, [self.pull.shape[1]])
        first = self.rest.solve(first - self.pull.T @ last)
        return np.concatenate([first, self.last.solve(last) - self.pull @ first])

    def entries(self, rows: IntArray, columns: IntArray) -> FloatArray:
        start, values = self.pull.shape[1], np.empty(len(rows))
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        in_rest, in_last = rows < start, columns >= start
        between = ~in_rest & ~in_last
        values[in_rest] = self.rest.entries(rows[in_rest], columns[in_rest])
        values[between] = self._between(rows[between] - start, columns[between])
        first, second = rows[in_last] - start, columns[in_last] - start
        values[in_last] = self.last.entries(first, second) - self._pulled(first, second, between=True)
        return values

    @cached_property
    def _product(self) -> FloatArray | None:
        is_small = self.pull.shape[0] * self.pull.shape[1] <= CELLS
        return self.pull @ self.rest.matrix if is_small and isinstance(self.rest, DenseInverse) else None

    def _between(self, last: IntArray, rest: IntArray) -> FloatArray:
        """Entries in a row of the last factor and a column of the rest."""
        return (
            -self._pulled(last, rest, between=False) if self._product is None else -self._product[last, rest]
        )

    def _pulled(self, rows: IntArray, columns: IntArray, between: bool) -> FloatArray:
        """Entries of `pull` times the rest's rows of the inverse: in the last factor's columns, or in the rest's."""
        sums = np.empty(len(rows))
        typical = self.pull.nnz // self.pull.shape[0] + 1
        for some in blocks(len(rows), max(CELLS // 8 // typical, 1)):
            part = self.pull[rows[some]].tocoo()
            wanted = columns[some][part.row]
            entries = self._between(wanted, part.col) if between else self.rest.entries(wanted, part.col)
            sums[some] = np.bincount(part.row, part.data * entries, part.shape[0])
        return sums


def _own_blocks(matrix: "scipy.sparse.csr_array", levels: int, k: int) -> FloatArray | None:
    """The last factor's part, if that is block diagonal."""
    part = matrix[-levels * k :, -levels * k :].tocoo()
    if np.any(part.row // k != part.col // k):
        return None
    matrices = np.zeros((levels, k, k))
    matrices[part.row // k, part.row % k, part.col % k] = part.data
    return matrices


def factorise(
    matrix: "scipy.sparse.csr_array", last: FloatArray, shapes: list[tuple[int, int]]
) -> LevelInverse:
    """`last` is the last factor's part. `shapes` has the levels, and the columns for each, of the others."""
    inverse = BlockInverse.of(last)
    start = sum(levels * k for levels, k in shapes)
    if not shapes:
        return inverse
    edge = matrix[start:, :start]
    pull = block_diagonal(inverse.matrices) @ edge
    left = matrix[:start, :start] - edge.T.tocsr() @ pull
    is_sparse = start > FEW_COEFFICIENTS and left.nnz < DENSE_SHARE * start**2
    if is_sparse and (following := _own_blocks(left, *shapes[-1])) is not None:
        return Eliminated(inverse, pull, factorise(left, following, shapes[:-1]))
    if start > MOST_DENSE:
        raise LcpiError(
            f"beside the largest grouping and those that it is nested in, {start:,} random effects are crossed, and "
            f"more than {MOST_DENSE:,} would not fit in memory. Leave out a grouping, or merge its rare levels."
        )
    return Eliminated(inverse, pull, DenseInverse.of(left.toarray()))
