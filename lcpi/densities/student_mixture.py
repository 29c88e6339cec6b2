"""A mixture of t laws in which each row has its own locations, scales and shares."""

from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray, per_row
from lcpi.densities.table import TabulatedOnDemand

DF = 8  # even, so that the density takes a square root and no logarithm
PEAK = 35 / 32 / np.sqrt(DF)
# In scales. The tails beyond hold under 1e-6, and are made exponential: a table with a far node, such as 0 for a
# response near 1,000, would otherwise draw a nearly level line out to it.
REACH = 15.0


def student_density(z: FloatArray) -> FloatArray:
    """That of the t law with `DF` degrees of freedom. It is positive for every z."""
    base = np.clip(z, -1e20, 1e20)
    base *= base
    base += DF
    np.divide(DF, base, out=base)
    density = np.sqrt(base)
    base *= base
    base *= base
    density *= base
    density *= PEAK
    return density


@dataclass(frozen=True, eq=False)
class StudentMixture(TabulatedOnDemand):
    """The arrays are rows × components, and each row's shares add up to 1."""

    locations: FloatArray
    scales: FloatArray
    shares: FloatArray

    row_fields = ("locations", "scales", "shares")

    def logpdf(self, y: FloatArray) -> FloatArray:
        total = np.zeros(y.shape)
        # In units of the first scale, so that the sum cannot underflow whatever the units of y.
        heights = self.shares * (self.scales[:, :1] / self.scales)
        for location, scale, height in zip(self.locations.T, self.scales.T, heights.T, strict=True):
            z = y - per_row(location, y)
            z /= per_row(scale, y)
            total += np.multiply(student_density(z), per_row(height, y), out=z)
        lowest = (self.locations - REACH * self.scales).min(axis=1)
        highest = (self.locations + REACH * self.scales).max(axis=1)
        beyond = np.abs(y - per_row((lowest + highest) / 2, y))
        beyond -= per_row((highest - lowest) / 2, y)
        beyond /= per_row(self.scales.max(axis=1), y)
        return np.log(total) - np.maximum(beyond, 0, out=beyond) - per_row(np.log(self.scales[:, 0]), y)

    def nodes(self, count: int) -> FloatArray:
        each = max(count // self.shares.shape[1], 3)
        z = 0.9 * np.sinh(np.linspace(-1, 1, each) * (1.2 + 0.55 * np.log(each)))  # more nodes reach further
        nodes = self.locations[:, :, None] + self.scales[:, :, None] * z
        return np.sort(nodes.reshape(len(self), self.shares.shape[1] * each), axis=1)
