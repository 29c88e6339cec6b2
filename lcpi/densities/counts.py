"""The Poisson, negative binomial and binomial laws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import BoolArray, FloatArray, LogDensity, once_if_constant, per_row
from lcpi.densities.integers import IntegerLaw, IntegerTable, OneMode, first_true
from lcpi.densities.shapes import Normal
from lcpi.densities.special import TABLED, by_count, log_factorial
from lcpi.densities.table import TabulatedOnDemand
from lcpi.densities.whole_numbers import integer_nodes

LARGEST_COUNT = 2.0**52  # beyond it, floats skip integers
LARGE_SIZE = 1e8  # 1 / α; beyond it, gamma functions of it cancel to nothing
UNCERTAIN_NODES, NEWTON_STEPS = 160, 8
MOST_VARIANCE = 16.0  # of a log mean; the law then spans every count that a float can hold


def _log_ratio(size: FloatArray, k: FloatArray) -> FloatArray:
    return scipy.special.gammaln(size + k) - log_factorial(k)


def _log_ways(size: FloatArray, k: FloatArray) -> FloatArray:
    """The beta function is slower, but keeps its digits where a difference of large log gammas would not."""
    if size.max(initial=0) + k.max(initial=0) < TABLED:
        return _log_ratio(size, k) - scipy.special.gammaln(size)
    return -scipy.special.betaln(size, k + 1) - np.log(size + k)


def count_logpmf(k: FloatArray, mean: FloatArray, dispersion: FloatArray | None) -> FloatArray:
    """For counts k. With a dispersion α, the variance is mean + α mean²."""
    if dispersion is None:
        return scipy.special.xlogy(k, mean) - mean - log_factorial(k)
    size, excess = 1 / dispersion, dispersion * mean
    log_pmf = by_count(_log_ways, size, k) - k * np.log1p(1 / excess) - size * np.log1p(excess)
    if np.any(large := size > LARGE_SIZE):  # the Poisson law, and a correction from Stirling's formula
        correction = (size + k - 0.5) * np.log1p(k / size) - (size + k) * np.log1p(excess) + mean - k
        log_pmf = np.where(large, count_logpmf(k, mean, None) + correction, log_pmf)
    return log_pmf


@dataclass(frozen=True, eq=False)
class CountLaw(OneMode):
    """`start` plus a count with that mean: Poisson, or with a `dispersion` negative binomial."""

    mean: FloatArray
    dispersion: FloatArray  # all 0 for the Poisson law
    start: float = 0.0
    row_fields = ("mean", "dispersion")

    def _parameters(self, like: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        return per_row(self.mean, like), per_row(self.dispersion, like) if self.dispersion.any() else None

    def _count(self, y: FloatArray) -> FloatArray:
        return np.fmin(np.fmax(np.floor(y - self.start), 0), LARGEST_COUNT)

    def logpdf(self, y: FloatArray) -> FloatArray:
        k = self._count(y)
        if self._terms is None or k.max(initial=0) >= TABLED:
            return np.where(k == y - self.start, count_logpmf(k, *self._parameters(y)), -np.inf)
        size, slope, shared = (per_row(values, y) for values in self._terms)
        log_pmf = by_count(_log_ratio, size, k) + k * slope + shared
        return np.where(k == y - self.start, log_pmf, -np.inf)

    @cached_property
    def _terms(self) -> tuple[FloatArray, FloatArray, FloatArray] | None:
        """What every value of a negative binomial row shares, since a search for a set asks for many."""
        if not self.dispersion.min(initial=np.inf) > 1 / TABLED:
            return None
        size, excess = 1 / self.dispersion, self.dispersion * self.mean
        return (
            size,
            -np.log1p(1 / excess),
            -size * np.log1p(excess) - once_if_constant(scipy.special.gammaln, size),
        )

    def cdf(self, y: FloatArray) -> FloatArray:
        k = self._count(y)
        mean, dispersion = self._parameters(y)
        if dispersion is None:
            return np.where(y < self.start, 0, scipy.special.pdtr(k, mean))
        return np.where(
            y < self.start, 0, scipy.special.betainc(1 / dispersion, k + 1, 1 / (1 + dispersion * mean))
        )

    def sf(self, y: FloatArray) -> FloatArray:
        k = self._count(y)
        mean, dispersion = self._parameters(y)
        if dispersion is None:
            return np.where(y < self.start, 1, scipy.special.pdtrc(k, mean))
        excess = dispersion * mean
        return np.where(
            y < self.start, 1, scipy.special.betainc(k + 1, 1 / dispersion, excess / (1 + excess))
        )

    def _first_above(self, low: FloatArray, test: Callable[[FloatArray], BoolArray]) -> FloatArray:
        """`first_true`, with no upper limit given."""
        mean, sd = (per_row(moment, low) for moment in self.moments())
        step = np.ceil(2 * sd) + np.zeros(low.shape)
        high = np.minimum(np.maximum(low, np.floor(mean)) + step, LARGEST_COUNT)
        while np.any(short := ~test(high) & (high < LARGEST_COUNT)):
            step = step * 4
            low = np.where(short, high, low)
            high = np.where(short, np.minimum(high + step, LARGEST_COUNT), high)
        return first_true(test, low, high)

    def ppf(self, q: FloatArray) -> FloatArray:
        found = self._first_above(np.full(q.shape, self.start), lambda y: (self.cdf(y) >= q) | (q >= 1))
        return np.where(q >= 1, np.inf, found)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        return self.start + self.mean, np.sqrt(self.mean * (1 + self.dispersion * self.mean))

    def _mode(self) -> FloatArray:
        return self.start + np.floor(self.mean * np.maximum(1 - self.dispersion, 0))

    def _first_below(self, level: LogDensity, mode: FloatArray) -> FloatArray:
        return self._first_above(mode, lambda y: self.logpdf(y) <= level)

    def nodes(self, count: int) -> FloatArray:
        # The cube root of a count is nearly normal, by Wilson and Hilferty's approximation to a gamma law.
        mean = self.mean[:, None] + 1
        spread = np.sqrt(1 / (self.mean + 1) + self.dispersion)[:, None] / 3
        return self.start + mean * np.maximum(1 + spread * Normal().table(count)[0], 0) ** 3

    def support(self) -> tuple[float, float]:
        return self.start - 0.5, np.inf


@dataclass(frozen=True, eq=False)
class UncertainCounts(TabulatedOnDemand, IntegerLaw):
    """A count whose log mean is itself normal, round that of `centre`: as for a level that the fit has not seen."""

    centre: CountLaw
    variance: FloatArray  # of the log mean
    row_fields = ("centre", "variance")

    def tabulate(self) -> IntegerTable:  # type: ignore[override]
        """Each value's probability is an integral over the log mean, taken by Laplace's approximation."""
        start = self.centre.start
        variance = np.clip(self.variance, 1e-12, MOST_VARIANCE)[:, None]
        stretch = np.exp(0.75 * np.sqrt(variance) * Normal().table(UNCERTAIN_NODES)[0])
        k = integer_nodes((self.centre.nodes(UNCERTAIN_NODES) - start) * stretch, 0, np.inf)
        prior = np.log(self.centre.mean)[:, None]
        alpha = self.centre.dispersion[:, None]
        weight = variance * (k + 0.5) / (1 + alpha * (k + 0.5))
        peak = (prior + weight * np.log(k + 0.5)) / (1 + weight)
        for _ in range(NEWTON_STEPS):
            mean = np.exp(peak)
            curvature = 1 + variance * mean * (1 + alpha * k) / (1 + alpha * mean) ** 2
            peak += np.clip((variance * (k - mean) / (1 + alpha * mean) - (peak - prior)) / curvature, -2, 2)
        log_pmf = count_logpmf(k, np.exp(peak), alpha if alpha.any() else None)
        log_pmf -= (peak - prior) ** 2 / (2 * variance) + np.log(curvature) / 2
        return IntegerTable.normalised(k + start, log_pmf, start, np.inf)

    def logpdf(self, y: FloatArray) -> FloatArray:
        return self.tabulate().logpdf(y)

    def nodes(self, count: int) -> FloatArray:
        return self.tabulate().nodes(count)

    def support(self) -> tuple[float, float]:
        return self.centre.support()


def log_choose(trials: FloatArray, k: FloatArray) -> FloatArray:
    return log_factorial(trials) - log_factorial(k) - log_factorial(trials - k)


@dataclass(frozen=True, eq=False)
class BinomialLaw(OneMode):
    """Each row has its own number of trials."""

    chance: FloatArray  # strictly between 0 and 1
    trials: FloatArray
    row_fields = ("chance", "trials")
    start = 0.0

    @cached_property
    def _terms(self) -> tuple[FloatArray, FloatArray]:
        """The log odds, and the part of the log probability that every value shares."""
        log_rest = np.log1p(-self.chance)
        return np.log(self.chance) - log_rest, log_factorial(self.trials) + self.trials * log_rest

    def _count(self, y: FloatArray) -> FloatArray:
        """The possible value at or next below y; 0 if there is none."""
        return np.fmin(np.fmax(np.floor(y), 0), per_row(self.trials, y))

    def logpdf(self, y: FloatArray) -> FloatArray:
        k = self._count(y)
        log_odds, shared = (per_row(values, y) for values in self._terms)
        log_pmf = shared + k * log_odds - log_factorial(k) - log_factorial(per_row(self.trials, y) - k)
        return np.where(k == y, log_pmf, -np.inf)

    def _tail(self, y: FloatArray, upper: bool) -> FloatArray:
        k = self._count(y)
        trials = per_row(self.trials, y)
        chance = per_row(self.chance, y)
        failures = np.maximum(trials - k, 1)
        shapes = (k + 1, failures, chance) if upper else (failures, k + 1, 1 - chance)
        return np.where(y < 0, upper, np.where(y >= trials, not upper, scipy.special.betainc(*shapes)))

    def cdf(self, y: FloatArray) -> FloatArray:
        return self._tail(y, upper=False)

    def sf(self, y: FloatArray) -> FloatArray:
        return self._tail(y, upper=True)

    def ppf(self, q: FloatArray) -> FloatArray:
        zeros = np.zeros(q.shape)
        return first_true(lambda y: (self.cdf(y) >= q) & (q < 1), zeros, zeros + per_row(self.trials, q))

    def moments(self) -> tuple[FloatArray, FloatArray]:
        mean = self.trials * self.chance
        return mean, np.sqrt(mean * (1 - self.chance))

    def _mode(self) -> FloatArray:
        return np.minimum(np.floor((self.trials + 1) * self.chance), self.trials)

    def _first_below(self, level: LogDensity, mode: FloatArray) -> FloatArray:
        return first_true(lambda y: self.logpdf(y) <= level, mode, self.trials + 1)

    def nodes(self, count: int) -> FloatArray:
        mean, sd = self.moments()
        return np.clip(mean[:, None] + (sd[:, None] + 1) * Normal().table(count)[0], 0, self.trials[:, None])

    def support(self) -> tuple[float, float]:
        return -0.5, np.inf

    def upper_ends(self) -> FloatArray:
        return self.trials + 0.5
