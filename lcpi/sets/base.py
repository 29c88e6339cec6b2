"""What a rule needs of the sets: each row's set at any λ, and the λ at which it would hold its response."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray, LogDensity, Rows
from lcpi._progress import pulse
from lcpi.data.lengths import Unit
from lcpi.data.since import Since
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.densities.whole_numbers import within_bounds
from lcpi.sets.roots import CLEARANCE, LOWEST, solve_decreasing

NEGLIGIBLE = 0.001  # a point mass costs no length, so a set includes it unless its chance is below this
Curve: TypeAlias = Callable[[LogDensity], FloatArray]  # from log λ to each row's length


class RowInputs(NamedTuple):
    """What a row's set depends on, beside its law."""

    importance: FloatArray | None = None
    starts: FloatArray | None = None  # of `Since`

    def take(self, rows: Rows) -> "RowInputs":
        return RowInputs(*(None if values is None else values[rows] for values in self))


NO_INPUTS = RowInputs()


class TypicalRows(Protocol):
    """The means, over some rows, of the logarithms of their highest density and of their fit."""

    @property
    def log_peak(self) -> float: ...

    @property
    def log_fit(self) -> float: ...


@dataclass(frozen=True, eq=False)
class SetFamily(ABC):
    """The form of the sets, and the user's limits on them."""

    low: float = -np.inf
    high: float = np.inf
    min_length: float = 0.0
    max_length: float = np.inf
    min_probability: float = 0.0
    discrete: bool = False  # the bounds are then the outer edges of cells
    durations: bool = False  # lengths are in days
    relative: tuple[str, ...] = ()  # as in a `Target`
    typical_importance: float | None = None  # the geometric mean over the unlabeled rows, if rows have one
    since: Since | None = None  # if the sets depend on each row's start, as those on a step do

    @abstractmethod
    def choices(self, density: Density, inputs: RowInputs = NO_INPUTS) -> "Choices":
        """Those of some rows, whose density is tabulated."""

    def law(self, density: Density) -> Density:
        """The law from which the sets are chosen."""
        return within_bounds(density, self.low + 0.5, self.high - 0.5) if self.discrete else density

    @property
    def is_relative(self) -> bool:
        """Whether a set costs its length over its fit. To a rule, that cost is then its length."""
        return "length" in self.relative

    @property
    def step(self) -> float:
        """That of the sets' ends; 0 if there is none. Whole numbers have one."""
        return 1.0 * self.discrete

    @property
    def widths(self) -> tuple[float, ...]:
        """The only lengths on offer, if there are such."""
        return ()

    @property
    def least_step(self) -> float:
        """By which a row's length can change."""
        return self.step

    @property
    def in_steps(self) -> bool:
        return self.least_step > 0

    @property
    def may_jump(self) -> bool:
        """Whether it can skip some lengths all the same, as a window does when it takes in a second mode."""
        return False

    @property
    def side(self) -> str:
        """As in a `Window`."""
        return "both"

    @property
    def counts_misses(self) -> bool:
        """Whether the loss is the chance of a miss. The other loss, a distance, is relative whenever the length is."""
        return True

    @property
    def limits_vary(self) -> bool:
        """Whether only the rows can tell how short and how long the sets can be on average."""
        return bool(self.relative) or self.typical_importance is not None

    @property
    def shortest(self) -> float:
        """No mean length is less."""
        return 0.0 if self.limits_vary else self.min_length

    def longest(self, density: Density) -> float:
        """No mean length is more."""
        least, most = density.support()
        return (
            np.inf if self.limits_vary else min(self.max_length, min(self.high, most) - max(self.low, least))
        )

    def suits_the_clock(self, length: float) -> bool:
        """Whether the shortest sets are within that length on the clock, though daylight saving may stretch some."""
        return False

    def points(self, density: Density) -> tuple[FloatArray, BoolArray]:
        """The law's point masses, and which of them are worth a place in each row's set."""
        values, chances = density.point_masses()
        return values, (chances >= NEGLIGIBLE) & (self.low <= values) & (values <= self.high)

    def probability(self, law: Density, sets: Sets) -> FloatArray:
        """The chance that each set holds its outcome, with the mass beyond any bound that it touches."""
        return law.mass(sets, *self.response_bounds)

    @property
    def response_bounds(self) -> tuple[float, float]:
        return self.low, self.high

    def typical_peak(self, rows: "TypicalRows") -> float:
        """About the log λ at which the set of a typical row would shrink to nothing."""
        return (
            rows.log_peak
            + (rows.log_fit if self.is_relative else 0.0)
            + np.log(self.typical_importance or 1.0)
        )

    def deepened(self, depth: FloatArray, ratio: float) -> FloatArray:
        """How far below that peak log λ must lie for errors of `ratio` times the variance, under a normal law."""
        return depth * ratio

    def unit(self, length: float) -> Unit:
        return Unit.of(length, self.durations, self.is_relative)

    def say(self, length: float, form: str = "g") -> str:
        """A mean length, for a message."""
        return self.unit(length).text(length, form)

    def uncapped(self) -> "SetFamily":
        """With no greatest length."""
        return replace(self, max_length=np.inf)

    def for_folds(self) -> "SetFamily":
        """The family that cross-validation uses."""
        return self


class Choices(ABC):
    """The sets that some rows may take. Each takes the one with the least importance × loss + λ × cost.

    So no row's length grows with λ.

    The public methods take log λ. A subclass works in each row's own *level*: the log of what a unit of length costs
    that row, in units of its loss. Under the paper's rule, that is the log density at which its set is cut.
    """

    def __init__(self, family: SetFamily, density: Density, inputs: RowInputs) -> None:
        self.family = family
        self.inputs = inputs
        self.law = family.law(density)

    def sets(self, log_threshold: LogDensity) -> Sets:
        """A row whose fit can have no percentage gets none, and a length of NaN."""
        sets = self._sets(self._levels(log_threshold))
        if not len(rows := self.not_positive):
            return sets
        nothing = np.full((len(rows), 1), np.nan)
        return sets.replacing(rows, Sets(nothing, nothing, nothing[:, 0]))

    def lengths(self, log_threshold: LogDensity) -> FloatArray:
        """What each row's set costs: its length, or under a percentage its length over its fit."""
        return _costs(self._lengths, self._levels, self._unit_costs, log_threshold)

    def costs(self, lengths: FloatArray) -> FloatArray:
        """The same, from lengths in the response's units."""
        return lengths if self._unit_costs is None else lengths * self._unit_costs

    def scores(self, y: FloatArray) -> FloatArray:
        """The largest log λ at which, and below which, each row's set holds its y: ∞ if always, -∞ if never."""
        pulse()
        scores = self._levels.log_thresholds(self._scores(y))
        scores[self.not_positive] = -np.inf
        return scores

    def length_curve(self, lowest: LogDensity, highest: LogDensity) -> Curve | None:
        """`lengths` within a band of log λ, with little memory. None if there is no quicker way to them."""
        band = (np.clip(self._levels(end), LOWEST, -LOWEST) for end in (lowest, highest))
        curve = self._length_curve(*(np.broadcast_to(end, len(self.law)) for end in band))
        return None if curve is None else partial(_costs, curve, self._levels, self._unit_costs)

    @property
    def never_empty(self) -> BoolArray:
        """The rows whose sets hold a value even when they have no length."""
        return np.asarray(self.family.points(self.law)[1].any(axis=1))

    def log_peak(self) -> FloatArray:
        """About the log λ at which each row's set would shrink to nothing."""
        return self.law.log_peak() - self._shifts

    @cached_property
    def fit(self) -> FloatArray:
        """Each row's predicted mean."""
        return self.law.moments()[0]

    @cached_property
    def not_positive(self) -> IntArray:
        """The places of the rows whose fit is not positive, if a length is a percentage of it."""
        return np.flatnonzero(~(self.fit > 0)) if self.family.relative else np.zeros(0, dtype=int)

    @cached_property
    def limits(self) -> tuple[FloatArray | float, FloatArray | float]:
        """On each row's length, in the response's units."""
        family = self.family
        shortest = family.min_length * (self._sizes if "min_length" in family.relative else 1.0)
        longest = family.max_length * (self._sizes if "max_length" in family.relative else 1.0)
        return shortest, longest

    @cached_property
    def _sizes(self) -> FloatArray:
        """What a percentage is of."""
        return np.where(self.fit > 0, self.fit, 1.0)

    @cached_property
    def _unit_costs(self) -> FloatArray | None:
        """What a unit of length costs each row, unless that is 1."""
        if not self.family.is_relative and not len(self.not_positive):
            return None
        return (self.fit > 0) / (self._sizes if self.family.is_relative else 1.0)

    @property
    def _shifts(self) -> FloatArray | float:
        """From log λ to each row's level."""
        shifts = -np.log(self._sizes) if self.family.is_relative and self.family.counts_misses else 0.0
        with np.errstate(divide="ignore"):  # a row of no importance gets its shortest set at every λ
            return shifts if self.inputs.importance is None else shifts - np.log(self.inputs.importance)

    @cached_property
    def _levels(self) -> "_Levels":
        least = self.family.min_probability
        return _Levels(self._shifts, self._level_with(least + 2 * CLEARANCE) if least else None)

    @abstractmethod
    def _sets(self, level: LogDensity) -> Sets: ...

    @abstractmethod
    def _scores(self, y: FloatArray) -> FloatArray: ...

    @abstractmethod
    def _level_with(self, probability: float) -> FloatArray:
        """The highest level at which each row's set has that probability."""

    def _lengths(self, level: LogDensity) -> FloatArray:
        return self._sets(level).length

    def _length_curve(self, lowest: FloatArray, highest: FloatArray) -> Curve | None:
        return None


class _Levels(NamedTuple):
    """From log λ to each row's level, and back."""

    shifts: FloatArray | float
    ceilings: FloatArray | None  # above which a set would have less than `min_probability`

    def __call__(self, log_threshold: LogDensity) -> LogDensity:
        level = log_threshold + self.shifts
        return level if self.ceilings is None else np.minimum(level, self.ceilings)

    def log_thresholds(self, levels: FloatArray) -> FloatArray:
        if self.ceilings is not None:
            levels = np.where(levels >= self.ceilings, np.inf, levels)
        return np.subtract(levels, self.shifts, out=levels, where=np.isfinite(levels))


def _costs(
    curve: Curve, levels: _Levels, unit_costs: FloatArray | None, log_threshold: LogDensity
) -> FloatArray:
    lengths = curve(levels(log_threshold))
    return lengths if unit_costs is None else lengths * unit_costs


def highest_level(
    excess: Callable[[LogDensity], FloatArray], start: FloatArray, resolution: float
) -> FloatArray:
    """For each row, the highest level at which its falling `excess` is not negative."""
    always, never = excess(-LOWEST) >= 0, excess(LOWEST) < 0
    level = solve_decreasing(
        lambda level: np.where(always | never, 0, excess(level)), start, -0.5, CLEARANCE, resolution
    )
    return np.where(always, np.inf, np.where(never, LOWEST, level - CLEARANCE))
