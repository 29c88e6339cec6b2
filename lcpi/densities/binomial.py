"""The binomial law."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import FloatArray, LogDensity, per_row
from lcpi.densities.integers import first_true
from lcpi.densities.one_mode import OneMode
from lcpi.densities.shapes import Normal
from lcpi.densities.special import log_factorial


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
        k, (log_odds, shared) = self._count(y), (per_row(values, y) for values in self._terms)
        log_pmf = shared + k * log_odds - log_factorial(k) - log_factorial(per_row(self.trials, y) - k)
        return np.where(k == y, log_pmf, -np.inf)

    def _tail(self, y: FloatArray, upper: bool) -> FloatArray:
        k, trials, chance = self._count(y), per_row(self.trials, y), per_row(self.chance, y)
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
