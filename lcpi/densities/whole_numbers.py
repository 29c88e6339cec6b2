"""Any laws, rounded to whole numbers and mixed, with extra probability on some values."""

from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray, per_row
from lcpi.densities.base import Density
from lcpi.densities.integers import IntegerLaw, IntegerTable
from lcpi.densities.table import NODES, TabulatedOnDemand

COUNT_NODES = 40  # of a count law that is one part among others


def cell_probabilities(law: Density, k: FloatArray, low: float, high: float) -> FloatArray:
    """The mass within k ± ½. The values `low` and `high` also get all that lies beyond them."""
    lower = np.where(k <= low, -1e150, k - 0.5)
    upper = np.where(k >= high, 1e150, k + 0.5)
    if law.discrete and low <= law.support()[0] + 0.5 and high == np.inf:
        return law.jump(k)
    below = law.cdf(lower)
    found = law.cdf(upper) - below
    if np.any(far := below > 1 - 1e-6):  # there the cdf has too few digits left
        some = np.s_[:, far.any(axis=0)] if k.ndim > 1 else np.s_[:]
        found[some] = np.where(far[some], law.sf(lower[some]) - law.sf(upper[some]), found[some])
    return np.maximum(found, 0)


def part_probabilities(law: Density, k: FloatArray, low: float, high: float, lumped: bool) -> FloatArray:
    """Likewise, for a part of a model. A count law, or any unless `lumped`, is taken given that it reaches `low`."""
    if lumped and not law.discrete:
        return cell_probabilities(law, k, low, high)
    rest = np.maximum(law.sf(np.full(len(law), low - 0.5)), 1e-300)
    return np.minimum(cell_probabilities(law, k, -np.inf, high) / per_row(rest, k), 1)


def integer_nodes(nodes: FloatArray, low: float, high: float) -> FloatArray:
    """Rising integers that include each of the nodes, rounded. Nodes that would repeat fill the gaps above them."""
    nodes = np.sort(np.clip(np.round(nodes), max(low, -1e15), min(high, 1e15)), axis=1)
    steps = np.arange(nodes.shape[1])
    found = np.minimum(np.maximum.accumulate(nodes - steps, axis=1) + steps, nodes[:, -1:])
    return found[:, : max(int(np.count_nonzero(found < found[:, -1:], axis=1).max(initial=0)) + 1, 2)]


def _with_neighbours(values: FloatArray, rows: int) -> FloatArray:
    """Nodes that keep each value's own probability from being interpolated over those beside it."""
    values = values[np.isfinite(values)]
    return np.broadcast_to(np.concatenate([values - 1, values, values + 1]), (rows, 3 * len(values)))


def within_bounds(law: Density, low: float, high: float) -> Density:
    """A discrete law, with the mass beyond the least and the greatest value allowed put on those."""
    if low <= law.support()[0] + 0.5 and law.support()[1] - 0.5 <= high:
        return law
    limits = np.clip([low, high], law.support()[0] + 0.5, law.support()[1] - 0.5)
    low, high = np.clip(limits, low, high).tolist()
    y = integer_nodes(np.hstack([law.nodes(NODES), _with_neighbours(limits, len(law))]), low, high)
    most: float | FloatArray = high
    if np.any((ends := law.upper_ends() - 0.5) < high):
        most = np.clip(ends, low, high)[:, None]
    y = np.minimum(y, most)
    return IntegerTable.normalised(y, np.log(cell_probabilities(law, y, low, high) + 1e-300), low, most)


@dataclass(frozen=True, eq=False)
class WholeNumbers(TabulatedOnDemand, IntegerLaw):
    """A mixture of `parts` on the integers from `low` to `high`, whose `heaps` are made more probable.

    If there is a `pile`, each row has that chance of the value just below `low`.
    """

    parts: tuple[Density, ...]
    weights: FloatArray
    low: float
    high: float
    heaps: FloatArray
    factors: FloatArray  # by which each heap's probability is multiplied
    pile: tuple[FloatArray, ...] = ()
    lumped: bool = True  # whether `low` gets a continuous part's tail below it
    row_fields = ("parts", "pile")

    def _log_weights(self, parts: list[Density], y: FloatArray) -> FloatArray:
        """The log probabilities, but for the share that the heaps and any pile take from all."""
        each = [part_probabilities(part, y, self.low, self.high, self.lumped) for part in parts]
        pmf = np.tensordot(self.weights, each, 1)
        for heap, factor in zip(self.heaps, self.factors, strict=True):
            pmf[y == heap] *= factor
        return np.log(pmf + 1e-300)

    def logpdf_at_nodes(self, y: FloatArray) -> FloatArray:
        table, parts = self.tabulate(), [part.tabulate() for part in self.parts]
        last = table.nodes(NODES)[:, -1:]
        shift = table.logpdf(last) - self._log_weights(parts, last)
        return np.where(y > last, self._log_weights(parts, y) + shift, table.logpdf(y))

    def tabulate(self) -> IntegerTable:  # type: ignore[override]
        parts = [part.tabulate() for part in self.parts]
        low = self.low
        high = self.high
        nodes = [part.nodes(COUNT_NODES if part.discrete and len(parts) > 1 else NODES) for part in parts]
        special = _with_neighbours(np.array([low, high, *self.heaps]), len(self))
        y = integer_nodes(np.hstack([*nodes, special]), low, high)
        table = IntegerTable.normalised(y, self._log_weights(parts, y), low, high)
        if not self.pile:
            return table
        chance = self.pile[0][:, None]
        y = np.pad(table.y, ((0, 0), (1, 0)), constant_values=low - 1)
        return IntegerTable(y, np.hstack([np.log(chance), table.log_pmf + np.log1p(-chance)]), low - 1, high)

    def logpdf(self, y: FloatArray) -> FloatArray:
        return self.tabulate().logpdf(y)

    def nodes(self, count: int) -> FloatArray:
        return self.tabulate().nodes(count)

    def support(self) -> tuple[float, float]:
        return self.low - len(self.pile) - 0.5, self.high + 0.5
