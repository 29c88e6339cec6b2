"""Mixtures: a weighted sum of any densities, and one of t laws that differ by row."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from lcpi._arrays import FloatArray, per_row
from lcpi.densities.base import Density
from lcpi.densities.table import NODES, TabulatedOnDemand
from lcpi.densities.transformed import Transform, Transformed

DF = 8  # even, so that the density takes a square root and no logarithm
PEAK = 35 / 32 / DF**0.5
# In scales. The tails beyond hold under 1e-6, and are made exponential: a table with a far node, such as 0 for a
# response near 1,000, would otherwise draw a nearly level line out to it.
REACH = 15.0


@dataclass(frozen=True, eq=False)
class Mixture(TabulatedOnDemand):
    """Each row's law is that of `parts[j]` with probability `weights[j]`."""

    parts: tuple[Density, ...]
    weights: FloatArray

    node_count: int = NODES
    row_fields = ("parts",)

    def logpdf(self, y: FloatArray) -> FloatArray:
        @cache
        def on_scale(transform: Transform) -> tuple[FloatArray, FloatArray]:
            return transform.forward(y), transform.log_jacobian(y)

        logs = np.empty((len(self.parts), *y.shape))
        for log, part in zip(logs, self.parts, strict=True):
            if isinstance(part, Transformed):  # parts share their transforms
                value, log_jacobian = on_scale(part.transform)
                np.add(part.inner.logpdf(value), log_jacobian, out=log)
            else:
                log[:] = _without_poles(part, y) if part.has_poles else part.logpdf(y)
        largest = np.maximum(logs.max(axis=0), -1e300)
        logs -= largest
        # exp is slow where it underflows, and such terms add nothing.
        np.exp(np.maximum(logs, -60, out=logs), out=logs)
        return largest + np.log(np.tensordot(self.weights, logs, 1))

    def nodes(self, count: int) -> FloatArray:
        shares = np.sqrt(self.weights) / np.sqrt(self.weights).sum()
        nodes = [part.nodes(int(count * share)) for part, share in zip(self.parts, shares, strict=True)]
        # The density may jump where a part's support ends.
        ends = {end for part in self.parts for end in part.support()} - set(self.support())
        nodes += [np.full((len(self), 1), end) for end in ends]
        return np.sort(np.concatenate(nodes, axis=1), axis=1)

    def support(self) -> tuple[float, float]:
        return min(part.support()[0] for part in self.parts), np.inf


def _without_poles(part: Density, y: FloatArray) -> FloatArray:
    """Level beyond its outermost nodes. Another part's node next to a pole would give a table any amount of mass."""
    low, high = part.support()
    ends = part.nodes(2)
    first, last = (per_row(values, y) for values in ends.T)
    at_first, at_last = (per_row(values, y) for values in part.logpdf(ends).T)
    ceiling = np.where(y < first, at_first, np.where(y > last, at_last, np.inf))
    return np.where((y > low) & (y < high), np.minimum(part.logpdf(y), ceiling), -np.inf)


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
