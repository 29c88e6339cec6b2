"""A weighted sum of densities."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from lcpi._arrays import FloatArray, per_row
from lcpi.densities.base import Density
from lcpi.densities.table import NODES, TabulatedOnDemand
from lcpi.densities.transformed import Transform, Transformed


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
    (low, high), ends = part.support(), part.nodes(2)
    first, last = (per_row(values, y) for values in ends.T)
    at_first, at_last = (per_row(values, y) for values in part.logpdf(ends).T)
    ceiling = np.where(y < first, at_first, np.where(y > last, at_last, np.inf))
    return np.where((y > low) & (y < high), np.minimum(part.logpdf(y), ceiling), -np.inf)
