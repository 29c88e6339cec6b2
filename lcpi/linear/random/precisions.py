"""The precision of one random term's coefficients. Kinds of random effect differ only in this matrix."""

from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi.linear.random.level_inverse import level_diagonal


class Inverse(Protocol):
    """What is needed here of `information.Inverse`."""

    @property
    def root(self) -> FloatArray: ...

    def among_levels(self, rows: IntArray, columns: IntArray) -> FloatArray: ...

    def given_dense(self, span: slice, k: int) -> FloatArray: ...

    def by_level(self, span: slice, k: int) -> FloatArray: ...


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

    def shrinkage(self, inverse: Inverse, span: slice) -> FloatArray:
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


def previous(values: FloatArray) -> FloatArray:
    """Each state's predecessor. The first of a chain gets another chain's, which its ρ of 0 cancels."""
    return np.roll(values, 1, axis=0)


@dataclass(frozen=True)
class ChainPrecision:
    """States in order, each a share ρ of the one before plus an independent shock. The matrix is tridiagonal."""

    correlations: FloatArray  # ρ; 0 where a chain starts
    variances: FloatArray  # of the shocks

    def __mul__(self, factor: float) -> "ChainPrecision":
        return ChainPrecision(self.correlations, self.variances / factor)

    def shocks(self, values: FloatArray) -> FloatArray:
        return values - (self.correlations * previous(values).T).T

    def __matmul__(self, values: FloatArray) -> FloatArray:
        pulls = self.shocks(values).T / self.variances
        return (pulls - np.roll(self.correlations * pulls, -1, axis=-1)).T

    def whitened(self, values: FloatArray) -> FloatArray:
        return (self.shocks(values).T / np.sqrt(self.variances)).T

    def quadratic(self, coefficients: FloatArray) -> float:
        return float(np.sum(self.whitened(coefficients) ** 2))

    @property
    def log_det(self) -> float:
        return -float(np.log(self.variances).sum())

    def errors(self, inverse: Inverse, span: slice, given_dense: bool) -> tuple[FloatArray, FloatArray]:
        """Under the inverse: each shock's variance, and its covariance with the state before."""
        rho = self.correlations
        own = inverse.given_dense(span, 1).ravel()
        linked, shared = np.flatnonzero(rho), np.zeros(len(rho))
        shared[linked] = inverse.among_levels(span.start + linked - 1, span.start + linked)
        lagged = shared - rho * previous(own)
        squares = own - rho * shared - rho * lagged
        if given_dense:
            return squares, lagged
        root = inverse.root[span]
        shocks = self.shocks(root)
        return squares + np.sum(shocks**2, axis=1), lagged + np.sum(shocks * previous(root), axis=1)

    def shrinkage(self, inverse: Inverse, span: slice) -> FloatArray:
        """Counted by shock, which gives the same total."""
        return self.errors(inverse, span, given_dense=False)[0] / self.variances

    def entries(self) -> tuple[IntArray, IntArray, FloatArray]:
        places = np.arange(len(self.variances))
        linked = np.flatnonzero(self.correlations)
        diagonal = 1 / self.variances + np.roll(self.correlations**2 / self.variances, -1)
        beside = -(self.correlations / self.variances)[linked]
        return np.append(places, linked - 1), np.append(places, linked), np.append(diagonal, beside)


Precision: TypeAlias = BlockPrecision | ChainPrecision
