"""The seam between sets and rules: each row's set at any λ, and the λ at which it would hold its response."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, LogDensity
from lcpi.data.lengths import Unit
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.densities.whole_numbers import within_bounds
from lcpi.sets.roots import CLEARANCE, LOWEST, solve_decreasing

NEGLIGIBLE = 0.001  # a point mass costs no length, so a set includes it unless its chance is below this
Curve: TypeAlias = Callable[[LogDensity], FloatArray]  # from log λ to each row's length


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

    @abstractmethod
    def choices(self, density: Density) -> "Choices":
        """Those of some rows, whose density is tabulated."""

    def law(self, density: Density) -> Density:
        """The law from which the sets are chosen."""
        return within_bounds(density, self.low + 0.5, self.high - 0.5) if self.discrete else density

    def longest(self, density: Density) -> float:
        """The length of a row's set as λ falls to 0."""
        least, most = density.support()
        return min(self.max_length, min(self.high, most) - max(self.low, least))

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

    def unit(self, length: float) -> Unit:
        return Unit.of(length, self.durations)

    def say(self, length: float, form: str = "g") -> str:
        """A mean length, for a message."""
        return self.unit(length).text(length, form)

    def for_folds(self) -> "SetFamily":
        """The family that cross-validation uses."""
        return self


class Choices(ABC):
    """The sets that some rows may take. A row's length never grows with λ.

    The public methods take log λ. A subclass works in each row's own *level*, which is log λ unless
    `min_probability` holds it down.
    """

    def __init__(self, family: SetFamily, density: Density) -> None:
        self.family = family
        self.law = family.law(density)

    def sets(self, log_threshold: LogDensity) -> Sets:
        return self._sets(_capped(log_threshold, self._ceilings))

    def lengths(self, log_threshold: LogDensity) -> FloatArray:
        return self._lengths(_capped(log_threshold, self._ceilings))

    def scores(self, y: FloatArray) -> FloatArray:
        """The largest log λ at which, and below which, each row's set holds its y: ∞ if always, -∞ if never."""
        scores = self._scores(y)
        return scores if self._ceilings is None else np.where(scores >= self._ceilings, np.inf, scores)

    def length_curve(self, lowest: LogDensity, highest: LogDensity) -> Curve | None:
        """`lengths` within a band of log λ, with little memory. None if there is no quicker way to them."""
        ceilings = self._ceilings  # the curve must not keep the law alive
        band = (np.clip(_capped(end, ceilings), LOWEST, -LOWEST) for end in (lowest, highest))
        curve = self._length_curve(*(np.broadcast_to(end, len(self.law)) for end in band))
        return None if curve is None else lambda log_threshold: curve(_capped(log_threshold, ceilings))

    @property
    def never_empty(self) -> BoolArray:
        """The rows whose sets hold a value even when they have no length."""
        return np.asarray(self.family.points(self.law)[1].any(axis=1))

    def log_peak(self) -> FloatArray:
        """About the log λ at which each row's set would shrink to nothing."""
        return self.law.log_peak()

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

    @cached_property
    def _ceilings(self) -> FloatArray | None:
        least = self.family.min_probability
        return self._level_with(least + 2 * CLEARANCE) if least else None


def _capped(log_threshold: LogDensity, ceilings: FloatArray | None) -> LogDensity:
    return log_threshold if ceilings is None else np.minimum(log_threshold, ceilings)


def highest_level(
    excess: Callable[[LogDensity], FloatArray], start: FloatArray, resolution: float
) -> FloatArray:
    """For each row, the highest level at which its falling `excess` is not negative."""
    always, never = excess(-LOWEST) >= 0, excess(LOWEST) < 0
    level = solve_decreasing(
        lambda level: np.where(always | never, 0, excess(level)), start, -0.5, CLEARANCE, resolution
    )
    return np.where(always, np.inf, np.where(never, LOWEST, level - CLEARANCE))
