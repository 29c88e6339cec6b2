"""One set of correlated random effects, whose covariance Σ all its levels share.

A step is taken in coordinates that are centred on the current Σ = U D U': the variances D along its axes, and a shear
T of those axes, as in U T D T' U'. So a variance of 0 or a correlation of ±1 is just a bound on D, which can be
reached and left.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.linear.information import Inverse

FLOOR = 1e-6  # added to Σ so that it has an inverse, as a share of the sampling variance of a level's effect
LARGEST = 1e12  # likewise; a larger variance leaves a penalty that is lost in rounding
LONGEST_SHEAR = 2.0


class LevelTerm(NamedTuple):
    """One set of correlated effects."""

    span: slice  # of its grouping's coefficients
    k: int  # the grouping's coefficients for each level
    columns: slice  # this term's among those
    covariance: FloatArray
    noise: float  # the sampling variance of a typical level's effect

    def of(self, coefficients: FloatArray) -> FloatArray:
        """A view of its own, levels × effects."""
        return coefficients[self.span].reshape(-1, self.k)[:, self.columns]

    @property
    def precision(self) -> FloatArray:
        sizes, axes = np.linalg.eigh(self.covariance)
        return axes / (np.maximum(sizes, 1e-12 * sizes[-1]) + FLOOR * self.noise) @ axes.T

    def scaled(self, factor: float) -> "LevelTerm":
        return self._replace(covariance=self.covariance * factor, noise=self.noise * factor)

    def slopes(self, best: FloatArray, inverse: Inverse, laplace: FloatArray | None) -> "Slopes":
        """With the shift `laplace`, the fixed coefficients are taken as known, as in Laplace's approximation."""
        precision = self.precision
        pulls = self.of(best) @ precision
        if laplace is None:
            unknown = inverse.by_level(self.span, self.k)
            from_laplace = 0 * precision
        else:
            unknown = inverse.given_dense(self.span, self.k)
            from_laplace = -pulls.T @ self.of(laplace) @ precision
        total = unknown.sum(axis=0)[self.columns, self.columns]
        expected = len(pulls) * precision - precision @ total @ precision
        return Slopes(expected, pulls.T @ pulls, from_laplace + from_laplace.T, pulls)

    def parameterisation(self, slopes: "Slopes") -> "Parameterisation":
        return Parameterisation.at(self, slopes.gradient)


class Slopes(NamedTuple):
    """The parts of the deviance's gradient in one term's `covariance`."""

    expected: FloatArray  # what `pulled` would be, if that were right
    pulled: FloatArray  # the fall in the effects' penalty b'Pb
    laplace: FloatArray
    pulls: FloatArray  # what the term's parameterisation needs of the effects: here, each level's Σ⁻¹b

    @property
    def gradient(self) -> FloatArray:
        return self.expected - self.pulled + self.laplace


@dataclass(frozen=True)
class Parameterisation:
    """Coordinates for one term's Σ. The pair (j, j) is an entry of D, and (i, j) one of T."""

    noise: float
    axes: FloatArray
    sizes: FloatArray
    pairs: list[tuple[int, int]]  # without those that are held at a bound

    @staticmethod
    def at(term: LevelTerm, gradient: FloatArray) -> "Parameterisation":
        # Among directions without variance, the gradient picks the axes, so that one that should grow is found.
        nudge = 1e-3 * FLOOR * term.noise * gradient / max(np.abs(gradient).max(), 1e-300)
        axes = np.linalg.eigh(term.covariance - nudge)[1][:, ::-1]
        sizes = np.diag(axes.T @ term.covariance @ axes)
        sizes = np.where(sizes > FLOOR * term.noise + 1e-12 * sizes[0], sizes, 0.0)
        grows = np.diag(axes.T @ gradient @ axes) < 0
        pairs = [
            (i, j)
            for j in range(len(sizes))
            for i in range(j, len(sizes))
            if sizes[j] or (i == j and grows[j])
        ]
        return Parameterisation(term.noise, axes, sizes, pairs)

    def __len__(self) -> int:
        return len(self.pairs)

    def changes(self) -> list[FloatArray]:
        """The derivative of Σ in each coordinate."""
        outers = [(np.outer(self.axes[:, i], self.axes[:, j]), i, j) for i, j in self.pairs]
        return [outer if i == j else self.sizes[j] * (outer + outer.T) for outer, i, j in outers]

    def curvature(self, gradient: FloatArray) -> FloatArray:
        """What the bending of these coordinates adds to the deviance's. It matters only if Σ is singular."""
        values, vectors = np.linalg.eigh(self.axes.T @ gradient @ self.axes)
        rising = vectors * np.maximum(values, 0) @ vectors.T
        added = np.zeros((len(self.pairs),) * 2)
        for first, (i, j) in enumerate(self.pairs):
            for second, (m, n) in enumerate(self.pairs):
                if j == n and i != j and m != n:
                    added[first, second] = 2 * self.sizes[j] * rising[i, m]
        return added

    def bounds(self) -> FloatArray:
        """Of a step in each coordinate, coordinates × 2."""
        ends = [
            (-self.sizes[j], LARGEST * self.noise - self.sizes[j])
            if i == j
            else (-LONGEST_SHEAR, LONGEST_SHEAR)
            for i, j in self.pairs
        ]
        return np.reshape(ends, (-1, 2))

    def small_steps(self) -> list[float]:
        return [1e-4 * (self.sizes[j] + self.noise) if i == j else 1e-4 for i, j in self.pairs]

    def moves(self, slopes: Slopes) -> list[FloatArray]:
        """Each change of Σ, times Σ⁻¹b. That is scaled to its expected size, to be near Fisher's information."""
        pulls = slopes.pulls @ self.axes
        expected = np.diag(self.axes.T @ slopes.expected @ self.axes)
        pulls *= np.sqrt(np.maximum(expected, 0) / np.maximum(np.sum(pulls**2, axis=0), 1e-200))
        return [pulls @ self.axes.T @ change for change in self.changes()]

    def moved(self, step: FloatArray) -> FloatArray:
        shear, sizes = np.eye(len(self.sizes)), self.sizes.copy()
        for (i, j), length in zip(self.pairs, step, strict=True):
            if i == j:
                sizes[j] += length
            else:
                shear[i, j] = length
        return self.axes @ shear * np.maximum(sizes, 0) @ (self.axes @ shear).T
