"""Information matrices, penalties, and the inverse of their sum.

The coefficients of levels come last, and their part is sparse (`level_inverse.py`). Eliminating it leaves a dense
problem in the other coefficients alone, whatever the number of levels.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi.linear.random.level_inverse import (
    BlockInverse,
    LevelInverse,
    block_diagonal,
    by_level,
    factorise,
    level_diagonal,
)
from lcpi.linear.random.precisions import BlockPrecision, Precision


def inverse_root(matrix: FloatArray) -> FloatArray:
    """R with R R' the inverse of a positive matrix. A ridge at rounding level stands in where it is singular."""
    size = np.sqrt(np.maximum(matrix.diagonal(), 1e-200))
    unit = matrix / (size[:, None] * size)
    for ridge in (0, 1e-13, 1e-10, 1e-6):
        try:
            root = np.linalg.cholesky(unit + ridge * np.eye(len(unit)) if ridge else unit)
            # SciPy's triangular inverse is quicker, but not worth importing for a small model.
            inverse = np.linalg.inv(root) if len(root) < 40 else scipy.linalg.lapack.dtrtri(root, lower=1)[0]
            return inverse.T / size[:, None]
        except np.linalg.LinAlgError:
            continue
    return np.diag(1 / size)


def square_root(root: FloatArray) -> FloatArray:
    """A matrix with the same product R R', and no more columns than rows."""
    return np.asarray(np.linalg.qr(root.T, mode="r")).T


@dataclass(frozen=True)
class ArrowMatrix:
    """The symmetric matrix [[corner, edge'], [edge, levels]], whose last part is sparse."""

    corner: FloatArray
    edge: FloatArray
    own: tuple[FloatArray, ...]  # each factor's own part of `levels`: levels × k × k
    levels: "scipy.sparse.csr_array | None" = None  # needed only if there are several factors

    def __mul__(self, factor: float) -> "ArrowMatrix":
        levels = None if self.levels is None else self.levels * factor
        own = tuple(own * factor for own in self.own)
        return replace(self, corner=self.corner * factor, edge=self.edge * factor, own=own, levels=levels)

    def __truediv__(self, divisor: float) -> "ArrowMatrix":
        return self * (1 / divisor)

    def __matmul__(self, values: FloatArray) -> FloatArray:
        first, last = np.split(values, [len(self.corner)])
        among_levels = by_level(self.own[0], last) if self.levels is None else self.levels @ last
        return np.concatenate([self.corner @ first + self.edge.T @ last, self.edge @ first + among_levels])

    def diagonal(self) -> FloatArray:
        return np.concatenate([self.corner.diagonal(), *map(level_diagonal, self.own)])

    def invert_levels(self, penalty: "Penalty") -> LevelInverse:
        """The inverse of the last part, plus its penalty."""
        blocks = {
            span.start: own.block for span, own in penalty.precisions if isinstance(own, BlockPrecision)
        }
        start, added = len(self.corner), []
        for own in self.own:
            levels, k = own.shape[:2]
            ridge = penalty.ridge[start : start + levels * k].reshape(levels, k, 1) * np.eye(k)
            added.append(ridge + blocks.get(start, 0.0))
            start += levels * k
        last = self.own[-1] + added[-1]
        if self.levels is None:
            return BlockInverse.of(last)
        matrix = self.levels + scipy.sparse.block_diag([block_diagonal(own) for own in added], format="csr")
        return factorise(
            scipy.sparse.csr_array(matrix), last, [(len(own), own.shape[1]) for own in added[:-1]]
        )

    def without_levels(self, pull: FloatArray, penalty: "Penalty") -> FloatArray:
        """What is left of the corner once the levels are eliminated. `pull` is that inverse times the edge."""
        return self.corner - self.edge.T @ pull


Information: TypeAlias = FloatArray | ArrowMatrix


@dataclass(frozen=True, eq=False)
class Penalty:
    """The precision of the coefficients' prior: a diagonal, plus the precision of each random term."""

    ridge: FloatArray
    precisions: tuple[tuple[slice, Precision], ...] = ()  # each with its coefficients
    _inverted: list[tuple[ArrowMatrix, "Inverse"]] = field(default_factory=list, init=False)  # the latest one

    def __mul__(self, factor: float) -> "Penalty":
        return Penalty(self.ridge * factor, tuple((span, own * factor) for span, own in self.precisions))

    def __matmul__(self, values: FloatArray) -> FloatArray:
        product = (self.ridge * values.T).T
        for span, own in self.precisions:
            product[span] += own @ values[span]
        return product

    def whitened(self, values: FloatArray) -> FloatArray:
        """R times the values, with R'R the penalty."""
        product = (np.sqrt(self.ridge) * values.T).T
        for span, own in self.precisions:
            product[span] += own.whitened(values[span])
        return product

    def quadratic(self, coefficients: FloatArray) -> float:
        return float(self.ridge @ coefficients**2) + self.of_effects(coefficients)

    def of_effects(self, coefficients: FloatArray) -> float:
        """The random effects' part of `quadratic`."""
        return float(sum(own.quadratic(coefficients[span]) for span, own in self.precisions))

    @property
    def log_det(self) -> float:
        """Of the random effects' part."""
        return float(sum(own.log_det for _, own in self.precisions))

    def shrinkage(self, inverse: "Inverse") -> FloatArray:
        """The diagonal of the inverse times the penalty: 1 less each coefficient's degrees of freedom."""
        shares = self.ridge * inverse.diagonal()
        for span, own in self.precisions:
            shares[span] += own.shrinkage(inverse, span)
        return shares


@dataclass(frozen=True)
class Inverse:
    """The matrix root @ root.T, plus the inverse of the levels' own part in its last rows and columns."""

    root: FloatArray
    levels: LevelInverse | None
    log_det: float  # of the matrix that was inverted
    _blocks: dict[int, FloatArray] = field(default_factory=dict)

    @property
    def dense(self) -> int:
        """The number of coefficients before those of levels."""
        return self.root.shape[1]

    def __matmul__(self, values: FloatArray) -> FloatArray:
        product = self.root @ (self.root.T @ values)
        if self.levels is not None:
            product[self.dense :] += self.levels.solve(values[self.dense :])
        return product

    def among_levels(self, rows: IntArray, columns: IntArray) -> FloatArray:
        """Some entries for the coefficients of levels, if the dense coefficients were known."""
        assert self.levels is not None
        return self.levels.entries(rows - self.dense, columns - self.dense)

    def given_dense(self, span: slice, k: int) -> FloatArray:
        """Each level's k × k block, if the dense coefficients were known. `span` is that of one factor."""
        assert self.levels is not None
        if isinstance(self.levels, BlockInverse):
            return self.levels.matrices
        if span.start not in self._blocks:
            places = np.arange(span.start, span.stop).reshape(-1, k) - self.dense
            rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
            self._blocks[span.start] = self.levels.entries(rows.ravel(), columns.ravel()).reshape(rows.shape)
        return self._blocks[span.start]

    def by_level(self, span: slice, k: int) -> FloatArray:
        """Each level's k × k block."""
        roots = self.root[span].reshape((span.stop - span.start) // k, k, self.dense)
        return self.given_dense(span, k) + np.einsum("lap,lbp->lab", roots, roots)

    def diagonal(self) -> FloatArray:
        shared = np.einsum("ij,ij->i", self.root, self.root)
        return shared if self.levels is None else shared + self._own_diagonal

    @cached_property
    def _own_diagonal(self) -> FloatArray:
        assert self.levels is not None
        places = np.arange(len(self.root) - self.dense)
        return np.concatenate([np.zeros(self.dense), self.levels.entries(places, places)])

    def block_squares(self, members: FloatArray) -> FloatArray:
        """The sum of the squared entries within each pair of blocks. `members` is coefficients × blocks, of 0 and 1.

        Of the levels' own part only the diagonal counts, which is all that a lone factor has.
        """
        if self.levels is None:
            return members.T @ (self.root @ self.root.T) ** 2 @ members
        by_block = (self.root[member > 0] for member in members.T)
        grams = np.array([(rows.T @ rows).ravel() for rows in by_block])
        own = self._own_diagonal
        return grams @ grams.T + np.diag(own * (own + 2 * np.sum(self.root**2, axis=1)) @ members)


def invert(information: Information, penalty: Penalty) -> Inverse:
    """The inverse of their sum."""
    if not isinstance(information, ArrowMatrix):
        root = inverse_root(information + np.diag(penalty.ridge))
        return Inverse(root, None, -2 * float(np.log(np.abs(root.diagonal())).sum()))
    if not penalty._inverted or penalty._inverted[0][0] is not information:
        dense = len(information.corner)
        levels = information.invert_levels(penalty)
        pull = levels.solve(information.edge)
        rest = invert(information.without_levels(pull, penalty), Penalty(penalty.ridge[:dense]))
        inverse = Inverse(np.vstack([rest.root, -pull @ rest.root]), levels, rest.log_det + levels.log_det)
        penalty._inverted[:] = [(information, inverse)]
    return penalty._inverted[0][1]
