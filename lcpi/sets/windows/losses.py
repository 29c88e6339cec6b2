"""What a window loses. It is a sum of two parts, one for each end, so each end can be chosen alone.

An end belongs where its part of the loss falls as fast as its length costs: at a quantile for distance, and where the
density is λ for misses. For whole numbers, the ends here are the first and the last value.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray, LogDensity
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.sets.base import NEGLIGIBLE, SetFamily
from lcpi.sets.roots import solve_decreasing

LEAST_TAIL = 1e-9  # further out, a quantile has too few digits, and the tail is taken to fall exponentially
DEEPEST = 1e7  # in log λ, below that tail
DEPTHS = np.append(
    0, np.geomspace(1e-3, DEEPEST, 1_200)
)  # below the highest level, of a shared shape's windows
TRIAL_QUANTILES = np.r_[0.002, np.linspace(0.025, 0.975, 20), 0.998]


class Loss(ABC):
    """That of some rows. Values are rows × candidates, and `upper` says which end they are."""

    law: Density
    # Whether the best windows grow from one centre, so that each row has one candidate for each end and each width.
    nested: bool

    @abstractmethod
    def beyond(self, y: FloatArray, upper: bool) -> FloatArray:
        """The expected loss from outcomes beyond that end."""

    @abstractmethod
    def ends(self, level: LogDensity, uppers: Sequence[bool]) -> list[FloatArray]:
        """For each of those ends, the values at which the loss falls at the rate exp(level); NaN if there is none."""

    @abstractmethod
    def starts(self, width: FloatArray) -> FloatArray:
        """Candidates for the lower end of the best window of that width."""

    @abstractmethod
    def log_rate(self, y: FloatArray, upper: bool) -> FloatArray:
        """The level at which that end passes y."""

    @abstractmethod
    def level_holding(self, probability: float) -> FloatArray:
        """A first guess at the level whose windows have that probability."""


class Distance(Loss):
    """How far outside the outcome falls, times the cost of that side."""

    nested = True

    def __init__(self, law: Density, costs: tuple[float, float], two_sided: bool) -> None:
        self.law, self.costs = law, costs
        # The two ends meet where their tails add up to 1. A bound alone can cross the whole law.
        self.highest = float(-np.log(1 / costs[0] + 1 / costs[1]) if two_sided else np.log1p(-LEAST_TAIL))

    def beyond(self, y: FloatArray, upper: bool) -> FloatArray:
        return self.costs[upper] * self.law.mean_distance(y, upper)

    def ends(self, level: LogDensity, uppers: Sequence[bool]) -> list[FloatArray]:
        return [self._quantiles(np.minimum(level, self.highest), upper) for upper in uppers]

    def _quantiles(self, level: LogDensity, upper: bool) -> FloatArray:
        log_tail = np.reshape(level - np.log(self.costs[upper]), (-1, 1))
        shape = (len(self.law), 1)
        tail = np.clip(np.exp(log_tail), LEAST_TAIL, 1 - LEAST_TAIL)
        y = self.law.ppf(np.broadcast_to(1 - tail if upper else tail, shape))
        further = np.clip(np.log(LEAST_TAIL) - log_tail, 0, DEEPEST)
        if further.any():
            y = y + (y - self.law.ppf(np.broadcast_to(0.5, shape))) * further / -np.log(LEAST_TAIL)
        return y

    def starts(self, width: FloatArray) -> FloatArray:
        """The best window of a width has tails in the ratio of the costs."""
        law = self.law
        if (
            type(law) is LocationScale
        ):  # it is then the window of some level, and one table serves all the rows
            standard = LocationScale(np.zeros(len(DEPTHS)), np.ones(len(DEPTHS)), law.shape)
            lower, upper = Distance(standard, self.costs, True).ends(self.highest - DEPTHS, (False, True))
            start = np.interp(width / law.scale, (upper - lower)[:, 0], lower[:, 0])
            return (law.location + law.scale * start)[:, None]
        centre = self._quantiles(self.highest, False)[:, 0]

        def pull_upward(share: FloatArray) -> FloatArray:
            """For a window that starts so many widths above the centre. Tails too small to compute are equal."""
            start = centre + share * width
            below = self.costs[0] * law.cdf(start)
            above = self.costs[1] * (1 - law.cdf(start + width))
            return np.where(width > 0, np.log((above + 1e-13) / (below + 1e-13)), 0)

        share = solve_decreasing(pull_upward, np.full(len(law), -0.5), -8.0, 1e-6, 1e-6)
        return (centre + share * width)[:, None]

    def log_rate(self, y: FloatArray, upper: bool) -> FloatArray:
        tail = 1 - self.law.chance_below(y) if upper else self.law.cdf(y)
        return np.log(self.costs[upper] * np.maximum(tail, 1e-300))

    def level_holding(self, probability: float) -> FloatArray:
        return np.full(len(self.law), self.highest + np.log1p(-probability))


class Misses(Loss):
    """Whether the outcome falls outside. The mass beyond a bound sits on that bound."""

    def __init__(self, law: Density, family: SetFamily) -> None:
        self.law, self.family = law, family
        least, most = law.support()
        self.cuts = [bound for bound in (family.low, family.high) if least < bound < most]
        self.nested = law.unimodal and not self.cuts

    @cached_property
    def points(self) -> tuple[FloatArray, BoolArray]:
        """The values with a probability of their own, and the rows in which each is worth reaching for."""
        values, worthwhile = self.family.points(self.law)
        for bound in self.cuts:
            at_most = self.law.cdf(np.full((len(self.law), 1), bound))
            chance = at_most if bound == self.family.low else 1 - at_most
            values = np.append(values, bound)
            worthwhile = np.hstack([worthwhile, chance >= NEGLIGIBLE])
        return values, worthwhile

    def beyond(self, y: FloatArray, upper: bool) -> FloatArray:
        if upper:
            return np.where(y >= self.family.high, 0, 1 - self.law.cdf(y))
        return np.where(y <= self.family.low, 0, self.law.chance_below(y))

    def ends(self, level: LogDensity, uppers: Sequence[bool]) -> list[FloatArray]:
        """The best interval is a run of the level set's pieces, with the gaps between them."""
        pieces = self.law.level_set(level).within(self.family.low, self.family.high)
        pieces = pieces.with_points(*self.points).shown(self.law.discrete)
        return [pieces.upper if upper else pieces.lower for upper in uppers]

    def starts(self, width: FloatArray) -> FloatArray:
        law, width, trials = self.law, width[:, None], []
        if law.unimodal or law.discrete:
            cell = 1.0 * law.discrete
            trials += [
                law.best_interval(width[:, 0] + cell, self.family.low, self.family.high)[:, None] + cell / 2
            ]
        if not self.nested:
            quantiles = law.ppf(np.broadcast_to(TRIAL_QUANTILES, (len(law), len(TRIAL_QUANTILES))))
            ends = np.hstack([quantiles, np.tile(self.points[0], (len(law), 1))])
            middles = (quantiles[:, :3] + quantiles[:, :-4:-1]) / 2
            trials += [ends, ends - width, middles - width / 2]
        return np.hstack(trials)

    def log_rate(self, y: FloatArray, upper: bool) -> FloatArray:
        return self.law.log_height(y)

    def level_holding(self, probability: float) -> FloatArray:
        return self.law.log_peak() - scipy.special.ndtri((1 + probability) / 2) ** 2 / 2
