"""Densities whose shape differs from row to row, worked on as a table of nodes for a block of rows.

The log density is linear between nodes, and falls linearly beyond them. Nodes run along the last axis, so the same
integrals serve one shared shape and a table of rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from lcpi._arrays import FloatArray, IntArray, LogDensity, last_at_most, per_row
from lcpi._progress import pulse
from lcpi.densities.base import Density
from lcpi.densities.sets import LengthCurve, Sets

TINY = 1e-300
CLIFF = 40.0  # a change in log density over one segment
NODES = 400  # for each row; the interpolated density is then within about 1e-3


def tail_rates(nodes: FloatArray, log_density: FloatArray) -> tuple[FloatArray, FloatArray]:
    """How fast the log density falls beyond the first node and the last."""
    slowest = 10 / np.maximum(nodes[..., -1] - nodes[..., 0], 1e-150)
    # Three nodes in, not one: the parts of a mixture may share their outermost node.
    left = (log_density[..., 3] - log_density[..., 0]) / np.maximum(nodes[..., 3] - nodes[..., 0], 1e-150)
    right = (log_density[..., -4] - log_density[..., -1]) / np.maximum(
        nodes[..., -1] - nodes[..., -4], 1e-150
    )
    return np.maximum(left, slowest), np.maximum(right, slowest)


def segment_mass(width: FloatArray, start: FloatArray, end: FloatArray) -> FloatArray:
    """The integral of a density whose logarithm goes linearly from `start` to `end`."""
    drop = np.maximum(np.abs(end - start), 1e-12)
    return width * np.exp(np.maximum(start, end)) * -np.expm1(-drop) / drop


def segment_masses(
    nodes: FloatArray, log_density: FloatArray, low: FloatArray | float = -np.inf, high: float = np.inf
) -> FloatArray:
    """The mass of the left tail (which stops at `low`), of each segment, and of the right tail (to `high`)."""
    left, right = tail_rates(nodes, log_density)
    height, rise = np.exp(log_density), np.diff(log_density)
    below = height[..., 0] / left * -np.expm1(-left * (nodes[..., 0] - low))
    above = height[..., -1] / right * -np.expm1(-right * (high - nodes[..., -1]))
    # `segment_mass`, with one exponential for each node. Where that would lose digits, the trapezoid loses none.
    inner = (height[..., 1:] + height[..., :-1]) / 2
    np.divide(np.diff(height), rise, out=inner, where=np.abs(rise) > 1e-5)
    inner *= np.diff(nodes)
    return np.concatenate([below[..., None], inner, above[..., None]], axis=-1)


def interpolant_moments(
    nodes: FloatArray, log_density: FloatArray, mass: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mean and the standard deviation. The tails' small masses count at the outer nodes."""
    width, rise = np.diff(nodes), np.diff(log_density)
    # A segment's centre of mass, to second order in its slope.
    inner = nodes[..., :-1] + width / (1 + np.exp(np.clip(rise, -200, 200) / -3))
    centres = np.concatenate([nodes[..., :1], inner, nodes[..., -1:]], axis=-1)
    share = mass / np.maximum(mass.sum(axis=-1, keepdims=True), TINY)
    mean = (share * centres).sum(axis=-1)
    # Dividing by this keeps the squares finite.
    span = np.maximum(np.abs(nodes[..., [0, -1]] - mean[..., None]).max(axis=-1, keepdims=True), TINY)
    between = (share * ((centres - mean[..., None]) / span) ** 2).sum(axis=-1)
    width[np.abs(rise) > CLIFF] = 0  # its mass lies at one end, however wide it is
    within = (share[..., 1:-1] * (width / span) ** 2).sum(axis=-1) / 12
    return mean, span[..., 0] * np.sqrt(between + within)


def distance_holding(mass: FloatArray, log_density: FloatArray, slope: FloatArray) -> FloatArray:
    """How far from a node the density has gathered that mass; a negative mass lies to its left."""
    flat = mass * np.exp(np.minimum(-log_density, 600))
    growth = np.maximum(flat * slope, -1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(growth) < 1e-12, flat, np.log1p(growth) / slope)


@dataclass(frozen=True, eq=False)
class DensityTable(Density):
    """Each row's log density is linear between its own nodes, with exponential tails out to `low` and `high`."""

    y: FloatArray  # rows × nodes
    log_density: FloatArray
    low: float
    high: float = np.inf

    row_fields: ClassVar[tuple[str, ...]] = ("y", "log_density")

    def __post_init__(self) -> None:
        for name in DensityTable.row_fields:  # they are read as flat arrays
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name)))

    @cached_property
    def _rates(self) -> tuple[FloatArray, FloatArray]:
        return tail_rates(self.y, self.log_density)

    def _masses(self) -> FloatArray:
        return segment_masses(self.y, self.log_density, self.low, self.high)

    @cached_property
    def _cumulative(self) -> FloatArray:
        return np.cumsum(self._masses(), axis=1)

    @cached_property
    def _mirrored(self) -> "DensityTable":
        return DensityTable(-self.y[:, ::-1], self.log_density[:, ::-1], -self.high, -self.low)

    def _slope(self, row: IntArray, node: IntArray) -> FloatArray:
        """The slope of the log density after `node`; -1 and the last node stand for the tails."""
        last = self.y.shape[1] - 1
        cell = row * (last + 1) + np.clip(node, 0, last - 1)
        increase = self.log_density.take(cell + 1) - self.log_density.take(cell)
        slope = increase / np.maximum(self.y.take(cell + 1) - self.y.take(cell), 1e-150)
        left, right = self._rates
        return np.where(node < 0, left.take(row), np.where(node == last, -right.take(row), slope))

    def _locate(self, y: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
        """The row of each value, the cell of the node to measure from, and the value's log density."""
        row, node = last_at_most(self.y, y)
        cell = row * self.y.shape[1] + np.maximum(node, 0)
        return row, cell, self.log_density.take(cell) + self._slope(row, node) * (y - self.y.take(cell))

    def logpdf(self, y: FloatArray) -> FloatArray:
        return np.where((y < self.low) | (y > self.high), -np.inf, self._locate(y)[2])

    def cdf(self, y: FloatArray) -> FloatArray:
        y = np.clip(y, max(self.low, -1e150), min(self.high, 1e150))
        row, cell, here = self._locate(y)
        since = segment_mass(y - self.y.take(cell), self.log_density.take(cell), here)
        total = np.maximum(self._cumulative[:, -1], TINY)
        return np.clip((self._cumulative.take(cell + row) + since) / per_row(total, y), 0, 1)

    def sf(self, y: FloatArray) -> FloatArray:
        return self._mirrored.cdf(-y)

    def ppf(self, q: FloatArray) -> FloatArray:
        wanted = q * per_row(self._cumulative[:, -1], q)
        row, node = last_at_most(self._cumulative[:, :-1], wanted)
        start, last = np.maximum(node, 0), self.y.shape[1] - 1
        y = self.y[row, start] + distance_holding(
            wanted - self._cumulative[row, start], self.log_density[row, start], self._slope(row, node)
        )
        y = np.clip(y, self.low, np.where(node < last, self.y[row, np.minimum(node + 1, last)], self.high))
        return np.where(q <= 0, self.low, np.where(q >= 1, self.high, y))

    def moments(self) -> tuple[FloatArray, FloatArray]:
        return interpolant_moments(self.y, self.log_density, self._masses())

    def log_peak(self) -> FloatArray:
        return self.log_density.max(axis=1)

    def level_set(self, level: LogDensity) -> Sets:
        rows, count = self.y.shape
        levels = np.broadcast_to(level, rows)
        above = np.zeros((rows, count + 2), dtype=bool)
        np.greater(self.log_density, levels[:, None], out=above[:, 1:-1])
        row, after = np.divmod(np.flatnonzero(above[:, 1:] != above[:, :-1]), count + 1)
        start = np.maximum(after - 1, 0)
        ends = self.y[row, start] + (levels[row] - self.log_density[row, start]) / self._slope(row, after - 1)
        # A row's crossings alternate between lower and upper ends.
        owner = row[::2]
        place = np.arange(len(owner)) - np.searchsorted(owner, owner)
        lower, upper = np.full((2, rows, int(place.max(initial=0)) + 1), np.nan)
        lower[owner, place] = np.maximum(ends[::2], self.low)
        upper[owner, place] = np.minimum(ends[1::2], self.high)
        return Sets.between(lower, upper)

    def length_curve(self, lowest: FloatArray, highest: FloatArray, low: float, high: float) -> LengthCurve:
        low = max(low, self.low)
        high = min(high, self.high)
        count = self.y.shape[1]
        side = np.zeros((len(self), count + 2), dtype=np.int8)  # 0 below the band, 1 in it, 2 above it
        side[:, 1:-1] = (self.log_density > lowest[:, None]).view(np.int8) + (
            self.log_density > highest[:, None]
        )
        kinds = side[:, 1:] + side[:, :-1]
        row, after = np.divmod(np.flatnonzero((kinds > 0) & (kinds < 4)), count + 1)
        start = np.maximum(after - 1, 0)
        slope = self._slope(row, after - 1)
        left = np.clip(np.where(after > 0, self.y[row, start], -np.inf), low, high)
        right = np.clip(np.where(after < count, self.y[row, np.minimum(after, count - 1)], np.inf), low, high)
        summit = np.where(right > left, np.where(slope > 0, right, left) - self.y[row, start], 0)
        top = self.log_density[row, start] + slope * summit
        drop = np.maximum(np.abs(slope), TINY)
        curve = LengthCurve(np.zeros(len(self)), row.astype(np.int32), top, drop, right - left)
        base = self.level_set(highest).within(low, high).length - curve(highest)
        # Where no segment lies wholly above the band, rounding must not leave a set that is all but empty.
        return replace(curve, base=np.where((kinds == 4).any(axis=1), np.maximum(base, 0), 0))

    def nodes(self, count: int) -> FloatArray:
        return self.y

    def support(self) -> tuple[float, float]:
        return self.low, self.high


class TabulatedOnDemand(Density):
    """A density with a formula for `logpdf` alone. Its cdf, moments and sets come from a table of that."""

    block_rows = 256  # so that a table stays in the processor's cache
    node_count = NODES

    def tabulate(self) -> DensityTable:
        pulse()
        y = self.nodes(self.node_count)
        return DensityTable(y, np.maximum(self.logpdf(y), -1e100), *self.support())

    def with_tables(self) -> Density:
        return self.tabulate()

    def cdf(self, y: FloatArray) -> FloatArray:
        return self.tabulate().cdf(y)

    def sf(self, y: FloatArray) -> FloatArray:
        return self.tabulate().sf(y)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.tabulate().ppf(q)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        return self.tabulate().moments()

    def log_peak(self) -> FloatArray:
        return self.tabulate().log_peak()

    def level_set(self, level: LogDensity) -> Sets:
        return self.tabulate().level_set(level)
