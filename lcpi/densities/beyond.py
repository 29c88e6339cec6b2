"""Any law, given that y exceeds a value of each row's own.

That may be far out in a tail, where a table has no nodes and a cdf no digits. So all is done with logarithms, and a law
with no formula for its tail is tabulated again, from that value on.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import FloatArray, LogDensity, per_row
from lcpi.densities.base import Density
from lcpi.densities.integers import LEAST_LOG, IntegerTable
from lcpi.densities.point_masses import WithPointMasses
from lcpi.densities.sets import Sets
from lcpi.densities.table import NODES, DensityTable, TabulatedOnDemand, interpolant_moments, segment_masses
from lcpi.densities.whole_numbers import integer_nodes

TRIAL_DISTANCES = 2.0 ** np.arange(-24, 40)  # as multiples of the span of the law's own nodes
NEGLIGIBLE = 25.0  # in log probability, below the bulk
FAR = np.log(1e-5)  # after a smaller chance, the law's own quantiles have too few digits
CERTAIN = -1e-14  # a log chance that changes nothing


def _nodes_from(law: Density, after: FloatArray, count: int) -> FloatArray:
    """The law's own nodes that lie beyond, and about as many that follow it from `after` until it has died away."""
    own = law.nodes(count)
    start = np.maximum(after, own[:, 0])[:, None]
    distances = np.maximum(own[:, -1:] - own[:, :1], 1e-150) * TRIAL_DISTANCES
    masses = np.maximum(law.logpdf(start + distances), -1e100) + np.log(distances)
    bulk = np.take_along_axis(distances, masses.argmax(axis=1)[:, None], axis=1)
    matters = masses > masses.max(axis=1, keepdims=True) - NEGLIGIBLE
    reach = np.arcsinh(8 * np.max(distances * matters, axis=1, keepdims=True) / bulk)
    steps = np.linspace(0, 1, 2 * own.shape[1])
    further = start + bulk / 4 * np.sinh(reach * steps)
    nodes = np.hstack([further[:, ::2], np.where(own > start, own, further[:, 1::2])])
    is_bounded = np.reshape(np.isfinite(law.upper_ends()), (-1, 1))
    return np.sort(np.minimum(nodes, np.where(is_bounded, np.maximum(own[:, -1:], start), np.inf)), axis=1)


@dataclass(frozen=True, eq=False)
class Beyond(Density):
    """The law `inner`, given that y exceeds `after`. For whole numbers, that is the edge of a cell."""

    inner: Density
    after: FloatArray
    row_fields = ("inner", "after")
    block_rows = TabulatedOnDemand.block_rows

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.inner.discrete

    @property
    def unimodal(self) -> bool:
        return self.inner.unimodal

    @cached_property
    def log_chance(self) -> FloatArray:
        return self.inner.log_tail(np.maximum(self.after, -1e150), True)

    def lower_limits(self) -> FloatArray:
        return self.after

    def logpdf(self, y: FloatArray) -> FloatArray:
        return np.where(
            y < per_row(self.after, y), -np.inf, self.inner.logpdf(y) - per_row(self.log_chance, y)
        )

    def log_tail(self, y: FloatArray, upper: bool) -> FloatArray:
        if not upper:
            return super().log_tail(y, upper)
        log_tail = self.inner.log_tail(np.maximum(y, per_row(self.after, y)), True)
        return np.minimum(log_tail - per_row(self.log_chance, y), 0)

    def cdf(self, y: FloatArray) -> FloatArray:
        return -np.expm1(self.log_tail(y, True)) + 0.0

    def sf(self, y: FloatArray) -> FloatArray:
        return np.exp(self.log_tail(y, True))

    def jump(self, y: FloatArray) -> FloatArray:
        return np.exp(self.logpdf(y)) if self.discrete else np.zeros(y.shape)

    def ppf(self, q: FloatArray) -> FloatArray:
        log_chance = per_row(self.log_chance, q)
        y = self.inner.ppf(np.minimum(q * np.exp(log_chance) - np.expm1(log_chance), 1))
        if np.any(far := self.log_chance < FAR):
            y[far] = Density.ppf(self.take(far), q[far])
        return np.maximum(y, per_row(self.after + self.discrete / 2, q))

    def nodes(self, count: int) -> FloatArray:
        if self.inner.has_exact_tails:
            return _nodes_from(self.inner, self.after, count)
        return self.inner.nodes(count)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        if self.discrete:
            return self.inner.moments()
        nodes = self.nodes(NODES)
        heights = np.maximum(self.logpdf(nodes), -1e100)
        low, high = self.support()
        masses = segment_masses(nodes, heights, np.maximum(self.after, low), high)
        mean, sd = interpolant_moments(nodes, heights, masses)
        if self.inner.has_exact_tails and np.any(same := self.log_chance > CERTAIN):
            mean[same], sd[same] = self.inner.take(same).moments()
        return mean, sd

    def log_peak(self) -> FloatArray:
        return self.logpdf(self.nodes(NODES // 4)).max(axis=1)

    def level_set(self, level: LogDensity) -> Sets:
        sets = self.inner.level_set(level + self.log_chance)
        return Sets.between(np.maximum(sets.lower, self.after[:, None]), sets.upper)

    def best_interval(self, width: FloatArray, low: float, high: float) -> FloatArray:
        search = self.inner.best_interval if self.unimodal or self.discrete else super().best_interval
        return np.maximum(search(width, low, high), self.after)

    def support(self) -> tuple[float, float]:
        return self.inner.support()

    def upper_ends(self) -> FloatArray | float:
        return self.inner.upper_ends()


def _continuous(law: Density, after: FloatArray) -> tuple[Beyond, FloatArray]:
    if law.has_exact_tails:
        exact = Beyond(law, after)
        return exact, exact.log_chance
    nodes = _nodes_from(law, after, NODES)
    heights = np.maximum(law.logpdf(nodes), -1e100)
    top = heights.max(axis=1)
    low, high = law.support()
    heights -= top[:, None]
    total = np.log(np.maximum(segment_masses(nodes, heights, low, high).sum(axis=1), 1e-300))
    table = Beyond(DensityTable(nodes, heights - total[:, None], low, high), after)
    return table, np.minimum(top + total + table.log_chance, 0)


def _whole(law: Density, after: FloatArray) -> tuple[Beyond, FloatArray]:
    low, high = law.support()[0] + 0.5, law.support()[1] - 0.5
    first = np.maximum(np.floor(after) + 1, low)
    own = law.tabulate().nodes(NODES)
    # A tail on whole numbers falls over at least one value, and over at most the span of the law.
    span = np.maximum(own[:, -1] - own[:, 0], 100)
    start = np.maximum(first, own[:, 0])[:, None]
    further = start + np.expm1(np.log(3 * span)[:, None] * np.linspace(0, 1, NODES))
    last = np.reshape(law.upper_ends() - 0.5, (-1, 1))
    nodes = np.minimum(integer_nodes(np.hstack([np.maximum(own, start), further]), low, high), last)
    heights = np.maximum(law.logpdf_at_nodes(nodes), -1e100)
    top = heights.max(axis=1)
    # The value before the first is a node too, so that no table made from this one can reach below it.
    nodes = np.hstack([nodes[:, :1] - 1, nodes])
    heights = np.hstack([np.full((len(law), 1), LEAST_LOG), heights - top[:, None]])
    table = IntegerTable.normalised(nodes, heights, low - 1, last if np.isfinite(last).all() else high)
    return Beyond(replace(table, low=low), first - 0.5), np.minimum(top - table.log_peak(), 0)


def given_beyond(law: Density, after: FloatArray) -> tuple[Density, FloatArray]:
    """The law given that y exceeds `after`, which is below its upper end; and the logarithm of that chance."""
    if not isinstance(law, WithPointMasses):
        return (_whole if law.discrete else _continuous)(law, after)
    inner, log_chance = _continuous(law.inner, after)
    with np.errstate(divide="ignore"):
        points = np.log(law.chances * (law.values > after[:, None]))
        log_chance = scipy.special.logsumexp(
            [*points.T, log_chance + np.log1p(-law.chances.sum(axis=1))], axis=0
        )
    return WithPointMasses(inner, law.values, np.exp(points - log_chance[:, None])), log_chance
