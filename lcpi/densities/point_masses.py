"""A continuous law together with a few values that have probabilities of their own."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, LogDensity, per_row
from lcpi.densities.base import Density
from lcpi.densities.sets import LengthCurve, Sets
from lcpi.densities.table import DensityTable, TabulatedOnDemand, segment_masses

EDGE_NODES = np.append(0, np.geomspace(1e-3, 1, 9))  # inward from a limit, as shares of the law's own spread


@dataclass(frozen=True, eq=False)
class Truncated(TabulatedOnDemand):
    """The law `inner`, given that y lies between two limits."""

    inner: Density
    low: float
    high: float
    row_fields = ("inner",)

    def nodes(self, count: int) -> FloatArray:
        nodes = self.inner.nodes(getattr(self.inner, "node_count", count))
        # A row whose law lies mostly beyond a limit has few nodes of its own inside it.
        inward = (nodes[:, [-nodes.shape[1] // 5]] - nodes[:, [nodes.shape[1] // 5]]) * EDGE_NODES
        edges = [
            limit + side * inward for limit, side in ((self.low, 1), (self.high, -1)) if np.isfinite(limit)
        ]
        return np.sort(np.clip(np.hstack([nodes, *edges]), self.low, self.high), axis=1)

    def tabulate(self) -> DensityTable:
        y = self.nodes(self.node_count)
        log_density = np.maximum(self.inner.logpdf(np.maximum(y, self.low + 1e-150)), -1e100)
        log_density -= log_density.max(axis=1, keepdims=True)
        total = segment_masses(y, log_density, self.low, self.high).sum(axis=1, keepdims=True)
        return DensityTable(y, log_density - np.log(np.maximum(total, 1e-100)), self.low, self.high)

    def logpdf(self, y: FloatArray) -> FloatArray:
        return self.tabulate().logpdf(y)

    def support(self) -> tuple[float, float]:
        return self.low, self.high


@dataclass(frozen=True, eq=False)
class WithPointMasses(Density):
    """Each row takes one of `values` with its own `chances`, and otherwise follows the law `inner`.

    Its level sets are those of the continuous part. `LevelSets` adds the points, which cost no length.
    """

    inner: Density
    values: FloatArray  # rising
    chances: FloatArray  # rows × values
    row_fields = ("inner", "chances")

    @property
    def block_rows(self) -> int:  # type: ignore[override]
        return self.inner.block_rows

    @cached_property
    def _rest(self) -> FloatArray:
        return np.maximum(1 - self.chances.sum(axis=1), 1e-300)

    def _chance_of(self, which: BoolArray) -> FloatArray:
        """Summed over the points that `which` marks along its last axis."""
        return np.sum(which * (self.chances[:, None] if which.ndim == 3 else self.chances), axis=-1)

    def tabulate(self) -> "WithPointMasses":
        return replace(self, inner=self.inner.tabulate())

    def point_masses(self) -> tuple[FloatArray, FloatArray]:
        return self.values, self.chances

    def jump(self, y: FloatArray) -> FloatArray:
        return self._chance_of(y[..., None] == self.values)

    def log_height(self, y: FloatArray) -> FloatArray:
        return self.inner.logpdf(y) + per_row(np.log(self._rest), y)

    def logpdf(self, y: FloatArray) -> FloatArray:
        jump = self.jump(y)
        return np.log(jump, out=self.log_height(y), where=jump > 0)

    def cdf(self, y: FloatArray) -> FloatArray:
        return np.minimum(
            per_row(self._rest, y) * self.inner.cdf(y) + self._chance_of(y[..., None] >= self.values), 1
        )

    def sf(self, y: FloatArray) -> FloatArray:
        return np.minimum(
            per_row(self._rest, y) * self.inner.sf(y) + self._chance_of(y[..., None] < self.values), 1
        )

    def ppf(self, q: FloatArray) -> FloatArray:
        law = self.tabulate()
        reached = law.cdf(np.broadcast_to(self.values, self.chances.shape))
        passed = q[..., None] > (reached[:, None] if q.ndim == 2 else reached)
        found = law.inner.ppf(np.clip((q - self._chance_of(passed)) / per_row(self._rest, q), 0, 1))
        for value, end, chance in zip(self.values, reached.T, self.chances.T, strict=True):
            found = np.where((per_row(end - chance, q) < q) & (q <= per_row(end, q)), value, found)
        return found

    def moments(self) -> tuple[FloatArray, FloatArray]:
        own, sd = self.inner.moments()
        mean = self._rest * own + self.chances @ self.values
        points = np.sum(self.chances * (self.values - mean[:, None]) ** 2, axis=1)
        return mean, np.sqrt(self._rest * (sd**2 + (own - mean) ** 2) + points)

    def log_peak(self) -> FloatArray:
        return self.inner.log_peak() + np.log(self._rest)

    def level_set(self, level: LogDensity) -> Sets:
        return self.inner.level_set(level - np.log(self._rest))

    def length_curve(
        self, lowest: FloatArray, highest: FloatArray, low: float, high: float
    ) -> LengthCurve | None:
        shift = np.log(self._rest)
        curve = self.inner.length_curve(lowest - shift, highest - shift, low, high)
        return None if curve is None else replace(curve, top=curve.top + shift[curve.row])

    def best_interval(self, width: FloatArray, low: float, high: float) -> FloatArray:
        least, most = self.inner.support()
        return self.inner.best_interval(width, max(low, least), min(high, most))

    def nodes(self, count: int) -> FloatArray:
        return self.inner.nodes(count)

    def lower_limits(self) -> FloatArray | float:
        return self.inner.lower_limits()

    def support(self) -> tuple[float, float]:
        return self.inner.support()
