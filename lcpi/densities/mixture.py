"""A weighted sum of densities."""

from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray
from lcpi.densities.base import Density
from lcpi.densities.table import TabulatedOnDemand


@dataclass(frozen=True, eq=False)
class Mixture(TabulatedOnDemand):
    """Each row's law is that of `parts[j]` with probability `weights[j]`."""

    parts: tuple[Density, ...]
    weights: FloatArray

    row_fields = ("parts",)

    def logpdf(self, y: FloatArray) -> FloatArray:
        logs = [
            part.logpdf(y) + np.log(weight) for part, weight in zip(self.parts, self.weights, strict=True)
        ]
        largest = np.maximum(np.maximum.reduce(logs), -1e300)
        # exp is slow where it underflows, and such terms add nothing
        total = sum(np.exp(np.maximum(log - largest, -40)) for log in logs)
        return largest + np.log(total)

    def nodes(self, count: int) -> FloatArray:
        shares = np.sqrt(self.weights) / np.sqrt(self.weights).sum()
        nodes = [part.nodes(int(count * share)) for part, share in zip(self.parts, shares, strict=True)]
        for low in {part.support()[0] for part in self.parts} - {
            self.support()[0]
        }:  # the density may jump there
            nodes.append(np.full((len(self), 1), low))
        return np.sort(np.concatenate(nodes, axis=1), axis=1)

    def support(self) -> tuple[float, float]:
        return min(part.support()[0] for part in self.parts), np.inf
