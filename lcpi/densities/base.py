"""What every conditional density can do. Rules and results know a model only through this."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self, TypeAlias, cast

import numpy as np

from lcpi._arrays import FloatArray, LogDensity, Rows, blocks, last_at_most, per_row
from lcpi.densities.sets import LengthCurve, Sets

AREA_NODES = 80  # for each row; an area is then within about 0.002 of a standard deviation
FURTHEST = 64.0  # in asinh of a standardised value: beyond any quantile of a t law with 2 degrees of freedom
BISECTIONS = 60  # enough to reach the last digit from there
TRIAL_QUANTILES = (0.001, 0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.98, 0.999)


@dataclass(frozen=True)
class Areas:
    """By the trapezoid rule between each row's nodes. It is exact for a cdf that only jumps, if it jumps at nodes."""

    nodes: FloatArray  # rows × nodes
    at_most: FloatArray  # the chance of a value up to each node
    less: FloatArray  # and of one below it
    under: FloatArray  # the area under the cdf, up to each node
    over: FloatArray  # the area over it, from each node on

    @staticmethod
    def of(nodes: FloatArray, at_most: FloatArray, less: FloatArray) -> "Areas":
        widths = np.diff(nodes)
        heights = (at_most[:, :-1] + less[:, 1:]) / 2
        under, over = np.zeros((2, *nodes.shape))
        under[:, 1:] = np.cumsum(widths * heights, axis=1)
        over[:, -2::-1] = np.cumsum((widths * (1 - heights))[:, ::-1], axis=1)
        return Areas(nodes, at_most, less, under, over)

    def up_to(self, y: FloatArray, less: FloatArray) -> FloatArray:
        """The area under the cdf. `less` is the chance of a value below y."""
        row, node = last_at_most(self.nodes, y)
        node = np.maximum(node, 0)
        height = (self.at_most[row, node] + less) / 2
        return self.under[row, node] + np.maximum(y - self.nodes[row, node], 0) * height

    def beyond(self, y: FloatArray, at_most: FloatArray) -> FloatArray:
        """The area over the cdf. `at_most` is the cdf at y."""
        row, node = last_at_most(self.nodes, y)
        node = np.minimum(node + 1, self.nodes.shape[1] - 1)
        height = 1 - (at_most + self.less[row, node]) / 2
        return self.over[row, node] + np.maximum(self.nodes[row, node] - y, 0) * height


@dataclass(frozen=True, eq=False)
class Density(ABC):
    """The law of y for each row of a batch.

    Subclasses are dataclasses. Arguments called `y` hold one value for each row, or rows × values.
    """

    row_fields: ClassVar[tuple[str, ...]]  # the fields that have an entry for each row
    block_rows: ClassVar[int] = 32_768  # how many rows to work on at once
    discrete: ClassVar[bool] = False  # see `IntegerLaw`
    has_poles: ClassVar[bool] = False  # it may rise without bound toward an end of its support

    @property
    def has_exact_tails(self) -> bool:
        """Whether `log_tail` and `level_set` keep their digits however far out they go."""
        return False

    @property
    def unimodal(self) -> bool:
        """Whether every row's density is known to fall away from one mode."""
        return self.centre_of_symmetry() is not None

    @abstractmethod
    def logpdf(self, y: FloatArray) -> FloatArray: ...

    @abstractmethod
    def cdf(self, y: FloatArray) -> FloatArray: ...

    @abstractmethod
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the standard deviation."""

    @abstractmethod
    def log_peak(self) -> FloatArray:
        """The largest log density."""

    @abstractmethod
    def level_set(self, level: LogDensity) -> Sets:
        """Where the log density is at least `level`."""

    @abstractmethod
    def nodes(self, count: int) -> FloatArray:
        """Rising values of y, rows × about `count`, between which the log density is nearly linear."""

    def sf(self, y: FloatArray) -> FloatArray:
        """1 - cdf. A law overrides it to keep the digits of its upper tail."""
        return 1 - self.cdf(y)

    def log_tail(self, y: FloatArray, upper: bool) -> FloatArray:
        """The logarithm of `sf` or of `cdf`. A law for censored rows overrides it, so as not to underflow."""
        return np.log(np.maximum(self.sf(y) if upper else self.cdf(y), 1e-300))

    def jump(self, y: FloatArray) -> FloatArray:
        """The probability of exactly y. Where it is positive, `logpdf` gives its logarithm."""
        return np.zeros(y.shape)

    def chance_below(self, y: FloatArray) -> FloatArray:
        """The probability of a value less than y."""
        return self.cdf(np.ceil(y) - 1) if self.discrete else self.cdf(y) - self.jump(y)

    def mean_distance(self, y: FloatArray, upper: bool) -> FloatArray:
        """How far the outcome lies above y, or else below it, on average. One on the other side counts as 0."""
        return self._areas.beyond(y, self.cdf(y)) if upper else self._areas.up_to(y, self.chance_below(y))

    @cached_property
    def _areas(self) -> Areas:
        nodes = self.nodes(AREA_NODES)
        nodes = nodes[:, np.unique(np.linspace(0, nodes.shape[1] - 1, AREA_NODES).round().astype(int))]
        points = np.tile(self.point_masses()[0], (len(self), 1))
        nodes = np.sort(np.hstack([np.round(nodes) if self.discrete else nodes, points]), axis=1)
        at_most = self.cdf(nodes)
        return Areas.of(nodes, at_most, at_most - self.jump(nodes))

    def point_masses(self) -> tuple[FloatArray, FloatArray]:
        """The values of a continuous law that have probabilities of their own, and those, rows × values."""
        return np.zeros(0), np.zeros((len(self), 0))

    def log_height(self, y: FloatArray) -> FloatArray:
        """What a level set compares with its level: the log density, apart from any point mass."""
        return self.logpdf(y)

    def level_length(self, level: LogDensity) -> FloatArray:
        return self.level_set(level).length

    def length_curve(
        self, lowest: FloatArray, highest: FloatArray, low: float, high: float
    ) -> LengthCurve | None:
        """The lengths within two bounds, for levels in each row's band; None if `level_length` is as quick."""
        return None

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def upper_ends(self) -> FloatArray | float:
        """Of each row's support, where rows have their own, as with trials."""
        return self.support()[1]

    def lower_limits(self) -> FloatArray | float:
        """What each row's y is known to exceed, so that no set may start before it."""
        return -np.inf

    def logpdf_at_nodes(self, y: FloatArray) -> FloatArray:
        """`logpdf` at rising values that span the law's mass, even if they lie beyond its own nodes."""
        return self.logpdf(y)

    def centre_of_symmetry(self) -> FloatArray | None:
        """The centre, if every level set is an interval around it."""
        return None

    def near_zero(self, units: float = np.inf, scales: float = np.inf) -> Self:
        """The same laws, with any location kept within so many units of 0, and so many of its own scales."""
        return self

    def tabulate(self) -> "Density":
        """The same laws as a table, if they have no closed form. It may be large: call it on a block of rows."""
        return self

    def with_tables(self) -> "Density":
        """The same laws, holding any table that their `cdf` would make afresh in each call."""
        fields = {name: getattr(self, name) for name in self.row_fields}
        return replace(
            self, **{name: own.with_tables() for name, own in fields.items() if isinstance(own, Density)}
        )

    def mass(self, sets: Sets, low: float = -np.inf, high: float = np.inf) -> FloatArray:
        """The probability of each row's set. One that touches a bound holds all that lies beyond it."""
        unused = np.isnan(sets.lower)
        lower, upper = (np.where(np.isfinite(ends), ends, 0) for ends in (sets.lower, sets.upper))
        below = np.where(sets.lower <= low, 0, self.cdf(lower) - self.jump(lower))
        return np.sum(np.where(sets.upper >= high, 1, self.cdf(upper)) - below, axis=1, where=~unused)

    def best_interval(self, width: FloatArray, low: float, high: float) -> FloatArray:
        """The lower end of each row's most probable interval of that width between two bounds.

        This form tries intervals that start or end at a quantile, and then searches round the best.
        """
        law, width = self.tabulate(), width[:, None]
        nodes = law.nodes(200)
        reached = law.cdf(nodes)
        places = [
            np.minimum(np.count_nonzero(reached < q, axis=1), nodes.shape[1] - 1) for q in TRIAL_QUANTILES
        ]
        ends = np.take_along_axis(nodes, np.transpose(places), axis=1)
        trials = np.hstack([ends, ends - width])
        step = np.minimum(width, ends[:, -1:] - ends[:, :1]) / 8
        for _ in range(4):
            trials = np.clip(trials, low, np.maximum(high - width, low))
            best = np.argmax(law.cdf(trials + width) - law.cdf(trials), axis=1)
            start = np.take_along_axis(trials, best[:, None], axis=1)
            trials, step = start + step * np.arange(-2, 3), step / 3
        return start[:, 0]

    def interval_round(self, mode: FloatArray, width: FloatArray, low: float, high: float) -> FloatArray:
        """`best_interval`, for a density that falls away from its mode: the two ends are then equally high."""
        first, last = mode - width, mode
        for _ in range(30):
            middle = (first + last) / 2
            gains = self.logpdf(middle + width) > self.logpdf(middle)
            first, last = np.where(gains, middle, first), np.where(gains, last, middle)
        low, high = max(low, self.support()[0]), min(high, self.support()[1])
        return np.clip(first, low, np.maximum(high - width, low))

    def ppf(self, q: FloatArray) -> FloatArray:
        """The quantiles: the least y whose cdf reaches each probability. This form bisects the cdf."""
        law = self.tabulate()
        nodes = law.nodes(8)
        first, last = per_row(nodes[:, 0], q), per_row(nodes[:, -1], q)
        # On this scale the ends lie far out in the tails, and the middle keeps its digits.
        centre = per_row(np.median(nodes, axis=1), q)
        unit = 1e-3 * (last - first)
        low = np.full(q.shape, -FURTHEST)
        high = np.full(q.shape, FURTHEST)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            short = law.cdf(centre + unit * np.sinh(middle)) < q
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        least, most = self.support()
        return np.where(q <= 0, least, np.where(q >= 1, most, centre + unit * np.sinh(high)))

    def rvs(self, size: int, rng: np.random.Generator) -> FloatArray:
        """Draws, rows × `size`."""
        return self.ppf(rng.uniform(2**-53, 1, (len(self), size)))

    def __len__(self) -> int:
        first = getattr(self, self.row_fields[0])
        return len(first[0] if isinstance(first, tuple) else first)

    def arrays(self) -> Iterator[np.ndarray]:
        """The arrays that have an entry for each row."""
        for value in (getattr(self, name) for name in self.row_fields):
            for part in value if isinstance(value, tuple) else (value,):
                yield from part.arrays() if isinstance(part, Density) else (part,)

    def split(self) -> Iterator[Self]:
        """In blocks that are small enough to tabulate."""
        return (self.take(rows) for rows in blocks(len(self), self.block_rows))

    def take(self, rows: Rows) -> Self:
        return replace(self, **{name: _take(getattr(self, name), rows) for name in self.row_fields})


RowField: TypeAlias = "np.ndarray | Density | tuple[RowField, ...]"


def join(densities: Sequence[Density]) -> Density:
    """The rows of several batches from one model, in order."""
    first = densities[0]
    if len(densities) == 1:
        return first
    return replace(first, **{name: _join([getattr(d, name) for d in densities]) for name in first.row_fields})


def _take(value: RowField, rows: Rows) -> RowField:
    if isinstance(value, tuple):
        return tuple(_take(part, rows) for part in value)
    return value.take(rows) if isinstance(value, Density) else value[rows]


def _join(values: list[RowField]) -> RowField:
    if isinstance(values[0], tuple):
        return tuple(_join(list(parts)) for parts in zip(*cast(list[tuple], values), strict=True))
    if isinstance(values[0], Density):
        return join(cast(list[Density], values))
    return np.concatenate(cast(list[np.ndarray], values))
