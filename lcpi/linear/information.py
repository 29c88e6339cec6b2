"""Information matrices, penalties, and the inverse of their sum.

The coefficients of levels come last, and their part is sparse (`level_inverse.py`). Eliminating it leaves a dense
problem in the other coefficients alone, whatever the number of levels.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi.linear.level_inverse import (
    BlockInverse,
    LevelInverse,
    block_diagonal,
    by_level,
    factorise,
    level_diagonal,
)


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


@dataclass(frozen=True)
class ArrowMatrix:
    """The symmetric matrix [[corner, edge'], [edge, levels]], whose last part is sparse."""

    corner: FloatArray
    edge: FloatArray
    own: tuple[FloatArray, ...]  # each factor's own part of `levels`: levels × k × k
    levels: "scipy.sparse.csr_array | None" = None  # needed only if there are several factors

    def __mul__(self, factor: float) -> "ArrowMatrix":
        levels = None if self.levels is None else self.levels * factor
        return ArrowMatrix(
            self.corner * factor, self.edge * factor, tuple(own * factor for own in self.own), levels
        )

    def __truediv__(self, divisor: float) -> "ArrowMatrix":
        return self * (1 / divisor)

    def __matmul__(self, values: FloatArray) -> FloatArray:
        first, last = np.split(values, [len(self.corner)])
        among_levels = by_level(self.own[0], last) if self.levels is None else self.levels @ last
        return np.concatenate([self.corner @ first + self.edge.T @ last, self.edge @ first + among_levels])

    def diagonal(self) -> FloatArray:
        return np.concatenate([self.corner.diagonal(), *map(level_diagonal, self.own)])


Information: TypeAlias = FloatArray | ArrowMatrix


@dataclass(frozen=True, eq=False)
class Penalty:
    """The precision of the coefficients' prior: a diagonal, plus a block for each level of each random effect."""

    ridge: FloatArray
    precisions: tuple[
        tuple[slice, FloatArray], ...
    ] = ()  # a grouping's coefficients, and the block of each level
    _inverted: list[tuple[ArrowMatrix, "Inverse"]] = field(default_factory=list, init=False)  # the latest one

    def __mul__(self, factor: float) -> "Penalty":
        return Penalty(self.ridge * factor, tuple((span, block * factor) for span, block in self.precisions))

    def __matmul__(self, values: FloatArray) -> FloatArray:
        product = (self.ridge * values.T).T
        for span, block in self.precisions:
            product[span] += (block @ values[span].reshape(-1, len(block), values[0].size)).reshape(
                values[span].shape
            )
        return product

    def root(self) -> "Penalty":
        """R, with R'R the penalty."""
        roots = tuple((span, np.linalg.cholesky(block).T) for span, block in self.precisions)
        return Penalty(np.sqrt(self.ridge), roots)

    def quadratic(self, coefficients: FloatArray) -> float:
        return float(self.ridge @ coefficients**2) + self.of_effects(coefficients)

    def of_effects(self, coefficients: FloatArray) -> float:
        """The random effects' part of `quadratic`."""
        effects = ((coefficients[span].reshape(-1, len(block)), block) for span, block in self.precisions)
        return float(sum(np.sum(own @ block * own) for own, block in effects))

    @property
    def log_det(self) -> float:
        """Of the random effects' part."""
        return float(
            sum(
                (span.stop - span.start) / len(block) * np.linalg.slogdet(block)[1]
                for span, block in self.precisions
            )
        )

    def shrinkage(self, inverse: "Inverse") -> FloatArray:
        """The diagonal of the inverse times the penalty: 1 less each coefficient's degrees of freedom."""
        shares = self.ridge * inverse.diagonal()
        for span, block in self.precisions:
            shares[span] += level_diagonal(inverse.by_level(span, len(block)) @ block)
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
        return np.sum(self.root**2, axis=1) + self._own_diagonal

    @cached_property
    def _own_diagonal(self) -> FloatArray:
        places = np.arange(len(self.root) - self.dense)
        return np.pad(
            places * 0.0 if self.levels is None else self.levels.entries(places, places), (self.dense, 0)
        )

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
        return Inverse(root, None, -2 * float(np.log(np.abs(np.diag(root))).sum()))
    if not penalty._inverted or penalty._inverted[0][0] is not information:
        dense, levels = len(information.corner), _invert_levels(information, penalty)
        pull = levels.solve(information.edge)
        rest = invert(information.corner - information.edge.T @ pull, Penalty(penalty.ridge[:dense]))
        inverse = Inverse(np.vstack([rest.root, -pull @ rest.root]), levels, rest.log_det + levels.log_det)
        penalty._inverted[:] = [(information, inverse)]
    return penalty._inverted[0][1]


def _invert_levels(information: ArrowMatrix, penalty: Penalty) -> LevelInverse:
    start, precisions, added = (
        len(information.corner),
        {span.start: block for span, block in penalty.precisions},
        [],
    )
    for own in information.own:
        levels, k = own.shape[:2]
        ridge = penalty.ridge[start : start + levels * k].reshape(levels, k, 1) * np.eye(k)
        added.append(ridge + precisions.get(start, 0.0))
        start += levels * k
    last = information.own[-1] + added[-1]
    if information.levels is None:
        return BlockInverse.of(last)
    matrix = information.levels + scipy.sparse.block_diag(
        [block_diagonal(own) for own in added], format="csr"
    )
    return factorise(scipy.sparse.csr_array(matrix), last, [(len(own), own.shape[1]) for own in added[:-1]])
