"""Information matrices and their inverses, dense or with a block for each level of a factor.

A row has one level of a factor, so the levels' part of X'WX is block diagonal. Eliminating it (the Schur
complement) leaves a dense problem in the other coefficients alone, whatever the number of levels.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray


def inverse_root(matrix: FloatArray) -> FloatArray:
    """R with R R' the inverse of a positive matrix. A ridge at rounding level stands in where it is singular."""
    size = np.sqrt(np.maximum(np.diag(matrix), 1e-200))
    unit = matrix / np.outer(size, size)
    for ridge in (0, 1e-13, 1e-10, 1e-6):
        try:
            root = np.linalg.cholesky(unit + ridge * np.eye(len(unit)))
            # SciPy's triangular inverse is quicker, but not worth importing for a small model.
            inverse = np.linalg.inv(root) if len(root) < 40 else scipy.linalg.lapack.dtrtri(root, lower=1)[0]
            return inverse.T / size[:, None]
        except np.linalg.LinAlgError:
            continue
    return np.diag(1 / size)


def square_root(root: FloatArray) -> FloatArray:
    """A matrix with the same product R R', and no more columns than rows."""
    return np.asarray(np.linalg.qr(root.T, mode="r")).T


def by_level(blocks: FloatArray, values: FloatArray) -> FloatArray:
    """A block-diagonal matrix, levels × k × k, times a vector or a matrix."""
    if blocks.shape[1] == 1:
        return values * blocks.reshape((-1,) + (1,) * (values.ndim - 1))
    return (blocks @ values.reshape(*blocks.shape[:2], -1)).reshape(values.shape)


def level_diagonal(blocks: FloatArray) -> FloatArray:
    return np.diagonal(blocks, axis1=1, axis2=2).ravel()


@dataclass(frozen=True)
class ArrowMatrix:
    """The symmetric matrix [[corner, edge'], [edge, levels]], whose last part is block diagonal."""

    corner: FloatArray
    edge: FloatArray
    levels: FloatArray  # levels × k × k

    def __mul__(self, factor: float) -> "ArrowMatrix":
        return ArrowMatrix(self.corner * factor, self.edge * factor, self.levels * factor)

    def __truediv__(self, divisor: float) -> "ArrowMatrix":
        return self * (1 / divisor)

    def __matmul__(self, vector: FloatArray) -> FloatArray:
        first, last = np.split(vector, [len(self.corner)])
        return np.concatenate(
            [self.corner @ first + last @ self.edge, self.edge @ first + by_level(self.levels, last)]
        )

    def diagonal(self) -> FloatArray:
        return np.concatenate([self.corner.diagonal(), level_diagonal(self.levels)])


Information: TypeAlias = FloatArray | ArrowMatrix


@dataclass(frozen=True)
class Inverse:
    """The matrix root @ root.T, plus the blocks `levels` down the end of its diagonal."""

    root: FloatArray
    levels: FloatArray  # levels × k × k; none for a dense matrix
    log_det: float  # of the matrix that was inverted

    @property
    def _dense(self) -> int:
        return self.root.shape[1]

    def __matmul__(self, values: FloatArray) -> FloatArray:
        product = self.root @ (self.root.T @ values)
        if len(self.levels):
            product[self._dense :] += by_level(self.levels, values[self._dense :])
        return product

    def diagonal(self) -> FloatArray:
        return np.sum(self.root**2, axis=1) + np.pad(level_diagonal(self.levels), (self._dense, 0))

    def block_squares(self, members: FloatArray) -> FloatArray:
        """The sum of the squared entries within each pair of blocks. `members` is coefficients × blocks, of 0 and 1."""
        if not len(self.levels):
            return members.T @ (self.root @ self.root.T) ** 2 @ members
        by_block = (self.root[member > 0] for member in members.T)
        grams = np.array([(rows.T @ rows).ravel() for rows in by_block])
        roots = self.root[self._dense :].reshape(*self.levels.shape[:2], -1)
        added = np.sum(self.levels * (self.levels + 2 * roots @ roots.transpose(0, 2, 1)), axis=0)
        first_level = members[self._dense : self._dense + len(added)]
        return grams @ grams.T + first_level.T @ added @ first_level


def invert(information: Information, penalty: FloatArray) -> Inverse:
    """The inverse of the information plus a diagonal penalty."""
    if not isinstance(information, ArrowMatrix):
        root = inverse_root(information + np.diag(penalty))
        return Inverse(root, np.zeros((0, 1, 1)), -2 * float(np.log(np.abs(np.diag(root))).sum()))
    dense, (count, k) = len(information.corner), information.levels.shape[:2]
    blocks = information.levels + penalty[dense:].reshape(count, k, 1) * np.eye(k)
    levels = 1 / blocks if k == 1 else np.linalg.inv(blocks)
    eliminated = by_level(levels, information.edge)
    rest = invert(information.corner - information.edge.T @ eliminated, penalty[:dense])
    log_det = np.log(blocks).sum() if k == 1 else np.linalg.slogdet(blocks)[1].sum()
    return Inverse(np.vstack([rest.root, -eliminated @ rest.root]), levels, rest.log_det + float(log_det))
