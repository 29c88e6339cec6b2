"""A frozen SciPy distribution with parameters for each row."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray, LogDensity, blocks, per_row
from lcpi._progress import pulse
from lcpi._records import UserValue
from lcpi.densities.base import Density
from lcpi.densities.integers import IntegerLaw, IntegerTable
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.scipy_quantiles import ANCHORS, anchors_of, between, has_cdf, has_quantiles
from lcpi.densities.sets import Sets
from lcpi.densities.table import DensityTable, TabulatedOnDemand
from lcpi.densities.whole_numbers import integer_nodes

FAR_TAIL = 1e-4  # beyond it, SciPy's integrals and searches can fail, and a table's quantile is the safer
LARGEST_LOG = 200.0  # of a density, which may be infinite at the end of its range


def named_parameters(frozen: UserValue) -> dict[str, UserValue]:
    """However they were given."""
    names = [name.strip() for name in (frozen.dist.shapes or "").split(",") if name]
    return dict(zip([*names, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds


def from_scipy(family: UserValue, parameters: dict[str, FloatArray]) -> Density:
    """`parameters` have one value for each row, and include `loc`."""
    if type(family) is type(scipy.stats.norm):
        return LocationScale(parameters["loc"], parameters.get("scale", np.ones(len(parameters["loc"]))))
    # Quantiles are dear, so they are found once for each distinct shape, and then moved and stretched.
    names = [name for name in parameters if name not in ("loc", "scale")]
    shapes = np.column_stack([np.zeros(len(parameters["loc"])), *(parameters[name] for name in names)])
    distinct, which = np.unique(shapes, axis=0, return_inverse=True)
    parts = (distinct[rows].T[:, :, None] for rows in blocks(len(distinct), 256))
    standard = np.vstack(
        [anchors_of(family, dict(zip(["loc", *names], part, strict=True))) for part in parts]
    )
    middle = standard[:, [len(ANCHORS) // 2]]
    standard = np.sort(np.where(np.isfinite(standard), standard, middle), axis=1)[which.reshape(-1)]
    anchors = parameters["loc"][:, None] + np.reshape(parameters.get("scale", 1.0), (-1, 1)) * standard
    kind = WholeSciPyLaw if isinstance(family, scipy.stats.rv_discrete) else SciPyLaw
    return kind(family, tuple(parameters), tuple(parameters.values()), anchors)


@dataclass(frozen=True, eq=False)
class SciPyLaw(TabulatedOnDemand):
    """Sets come from a table. Probabilities, quantiles and moments are SciPy's own."""

    family: UserValue
    names: tuple[str, ...]
    parameters: tuple[FloatArray, ...]
    anchors: FloatArray  # each row's quantiles at `ANCHORS`
    row_fields = ("parameters", "anchors")

    def with_tables(self) -> Density:
        return self

    def _call(self, method: str, values: FloatArray) -> FloatArray:
        pulse()
        parameters = {
            name: per_row(own, values) for name, own in zip(self.names, self.parameters, strict=True)
        }
        with np.errstate(all="ignore"):
            return getattr(self.family, method)(values, **parameters)

    def logpdf(self, y: FloatArray) -> FloatArray:
        return np.minimum(np.nan_to_num(self._call("logpdf", y), nan=-np.inf, neginf=-np.inf), LARGEST_LOG)

    def cdf(self, y: FloatArray) -> FloatArray:
        return self._call("cdf", y)

    def sf(self, y: FloatArray) -> FloatArray:
        return self._call("sf", y)

    def ppf(self, q: FloatArray) -> FloatArray:
        if has_quantiles(self.family):
            return self._call("ppf", q)
        y, is_right = self._guessed_quantiles(q)
        if len(rows := np.nonzero(~is_right)[0]):
            y[~is_right] = self.take(rows)._call("ppf", q[~is_right])
        return y

    @np.errstate(all="ignore")
    def _guessed_quantiles(self, q: FloatArray) -> tuple[FloatArray, BoolArray]:
        """The table's, after Newton's steps; and whether those have settled."""
        y = first = DensityTable.ppf(self.tabulate(), q)
        for _ in range(2):
            excess = self.cdf(y) - q
            y = y - excess / np.exp(self.logpdf(y))
        tail = np.minimum(q, 1 - q)
        is_settled = np.abs(excess) < 1e-5 * tail
        return np.where(is_settled, y, first), is_settled | ((tail > 0) & (tail < FAR_TAIL))

    def moments(self) -> tuple[FloatArray, FloatArray]:
        with np.errstate(all="ignore"):
            mean, variance = self.family.stats(
                **dict(zip(self.names, self.parameters, strict=True)), moments="mv"
            )
        return mean, np.sqrt(variance)

    def nodes(self, count: int) -> FloatArray:
        return between(self.anchors, max(count // len(ANCHORS), 1))

    def _ends(self) -> tuple[FloatArray, FloatArray]:
        return self.family.support(**dict(zip(self.names, self.parameters, strict=True)))

    def support(self) -> tuple[float, float]:
        low, high = self._ends()
        return (float(np.min(low)), float(np.max(high))) if len(self) else super().support()

    @cached_property
    def margin(self) -> FloatArray:
        """A distance that is all but 0, as a column."""
        return (
            1e-12 * np.ptp(self.anchors[:, 8:-8], axis=1) + 1e-14 * np.abs(self.anchors[:, len(ANCHORS) // 2])
        )[:, None]

    @cached_property
    def true_ends(self) -> tuple[FloatArray, FloatArray]:
        """Of each row's range, as columns. SciPy's `support` may be wider than where the law has mass."""
        low, high = (np.reshape(end, (-1, 1)) for end in self._ends())
        first, last = self.anchors[:, :1] - self.margin, self.anchors[:, -1:] + self.margin
        return np.where((first > low) & (self.cdf(first) <= 0), first, low), np.where(
            (last < high) & (self.sf(last) <= 0), last, high
        )

    def tabulate(self) -> DensityTable:
        """A node just beyond any end of a row's range has no density. One on the end has that of just inside it."""
        y, margin, (low, high) = self.nodes(self.node_count), self.margin, self.true_ends
        y = np.clip(y, low + 2 * margin, high - 2 * margin)
        # A slight tilt leaves no flat stretch, on which a level set's length would jump.
        heights = np.maximum(self.logpdf(y) - 1e-7 * np.abs(np.linspace(-1, 1.1, y.shape[1])), -1e100)
        first = np.where(np.isfinite(low), low + margin * [-1, 0], y[:, :1])
        last = np.where(np.isfinite(high), high + margin * [0, 1], y[:, -1:])
        heights = np.pad(heights, ((0, 0), (2, 2)), "edge")
        heights[:, [0, -1]] = np.where(np.isfinite(np.hstack([low, high])), -1e100, heights[:, [0, -1]])
        kind = SciPyTable if has_cdf(self.family) else IntegratedTable
        return kind(np.hstack([first, y, last]), heights, -np.inf, law=self)


@dataclass(frozen=True, eq=False)
class SciPyTable(DensityTable):
    """The table gives the sets, and the law the rest."""

    law: SciPyLaw = field(kw_only=True)
    row_fields = ("y", "log_density", "law")

    def level_set(self, level: LogDensity) -> Sets:
        """A set that all but reaches an end holds it, since a pole there may have any share of the mass."""
        sets, (low, high), reach = super().level_set(level), self.law.true_ends, 3 * self.law.margin
        return Sets.between(
            np.where(sets.lower < low + reach, low, sets.lower),
            np.where(sets.upper > high - reach, high, sets.upper),
        )

    def cdf(self, y: FloatArray) -> FloatArray:
        return self.law.cdf(y)

    def sf(self, y: FloatArray) -> FloatArray:
        return self.law.sf(y)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.law.ppf(q)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        return self.law.moments()

    def support(self) -> tuple[float, float]:
        return self.law.support()


class IntegratedTable(SciPyTable):
    """For a law that SciPy would integrate afresh for each value. A search for a set asks for too many."""

    cdf, sf, ppf = DensityTable.cdf, DensityTable.sf, DensityTable.ppf


@dataclass(frozen=True, eq=False)
class WholeSciPyLaw(SciPyLaw, IntegerLaw):
    """The same, for a law on the whole numbers."""

    def logpdf(self, y: FloatArray) -> FloatArray:
        return self._call("logpmf", y)

    def support(self) -> tuple[float, float]:
        low, high = super().support()
        return low - 0.5, high + 0.5

    def _guessed_quantiles(self, q: FloatArray) -> tuple[FloatArray, BoolArray]:
        y = self.tabulate().ppf(q)
        is_inside = (q > 0) & (q < 1)
        y = np.where(is_inside, y, 0)
        return y, is_inside & (self.cdf(y - 1) < q) & (q <= self.cdf(y))

    def tabulate(self) -> IntegerTable:  # type: ignore[override]
        nodes = self.nodes(self.node_count)
        y = integer_nodes(np.hstack([nodes[:, :1] - 1, nodes, nodes[:, -1:] + 1]), -np.inf, np.inf)
        return IntegerTable.normalised(y, self.logpdf(y), -np.inf, np.inf)
