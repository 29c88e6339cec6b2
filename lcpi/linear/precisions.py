"""The precision of one random term's coefficients. Kinds of random effect differ only in this matrix."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi.linear.level_inverse import level_diagonal

if TYPE_CHECKING:
    from lcpi.linear.information import Inverse


@dataclass(frozen=True)
class BlockPrecision:
    """Independent levels, which share one k × k block."""

    block: FloatArray
    levels: int

    def __mul__(self, factor: float) -> "BlockPrecision":
        return BlockPrecision(self.block * factor, self.levels)

    def __matmul__(self, values: FloatArray) -> FloatArray:
        return (self.block @ values.reshape(-1, len(self.block), values[0].size)).reshape(values.shape)

    def whitened(self, values: FloatArray) -> FloatArray:
        """R times the values, with R'R the precision."""
        return BlockPrecision(np.linalg.cholesky(self.block).T, self.levels) @ values

    def quadratic(self, coefficients: FloatArray) -> float:
        effects = coefficients.reshape(-1, len(self.block))
        return float(np.sum(effects @ self.block * effects))

    @property
    def log_det(self) -> float:
        return float(self.levels * np.linalg.slogdet(self.block)[1])

    def shrinkage(self, inverse: "Inverse", span: slice) -> FloatArray:
        """The diagonal of the inverse times this matrix, whose coefficients are `span`."""
        return level_diagonal(inverse.by_level(span, len(self.block)) @ self.block)

    def entries(self) -> tuple[IntArray, IntArray, FloatArray]:
        """The row, the column and the value of each, on and above the diagonal."""
        rows, columns = np.triu_indices(len(self.block))
        starts = len(self.block) * np.arange(self.levels)[:, None]
        return (
            (starts + rows).ravel(),
            (starts + columns).ravel(),
            np.tile(self.block[rows, columns], self.levels),
        )


Precision: TypeAlias = BlockPrecision
