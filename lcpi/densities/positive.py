"""The gamma and Weibull laws, as two cases of the generalised gamma law."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from lcpi._arrays import FloatArray, LogDensity, once_if_constant, per_row
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets

LARGEST_EXPONENT = 300.0
NEARLY_FLAT = 1e-9  # a density that is flat at 0, like the exponential, is taken to fall this slowly
UNDERFLOW = 1e-290


def _exp(value: FloatArray) -> FloatArray:
    return np.exp(np.minimum(value, LARGEST_EXPONENT))


def log_normaliser(shape: FloatArray) -> FloatArray:
    """K log k - k - log Γ(k), by Stirling's series where those terms would cancel."""
    direct = shape * (np.log(shape) - 1) - scipy.special.gammaln(shape)
    return np.where(shape < 1e4, direct, np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape))


def _roots(depth: FloatArray) -> FloatArray:
    """The negative and the positive v at which exp(v) - 1 - v equals `depth`, by Newton's method from close guesses."""
    reach = np.sqrt(2 * depth)
    roots = np.array([np.expm1(-reach - depth / 3) - depth, np.log1p(reach + depth)])
    for _ in range(3):
        slope = np.expm1(roots)
        roots -= (slope - roots - depth) / slope
    return roots


@dataclass(frozen=True, eq=False)
class GeneralisedGamma(Density):
    """(y / centre)^power has a gamma law with that `shape`, and a mean of 1.

    With a power of 1, y is gamma and `centre` is its mean. With a shape of 1, y is Weibull and `centre` is its scale.
    """

    centre: FloatArray
    shape: FloatArray
    power: FloatArray
    row_fields = ("centre", "shape", "power")
    has_poles = True
    unimodal = True
    has_exact_tails = True

    def _standardised(self, y: FloatArray) -> FloatArray:
        """The logarithm of that gamma variable."""
        ratio = np.log(np.clip(y, 1e-300, 1e300)) - per_row(np.log(self.centre), y)
        return np.minimum(per_row(self.power, y) * ratio, LARGEST_EXPONENT)

    @cached_property
    def _height(self) -> FloatArray:
        """The log density at the centre."""
        return once_if_constant(log_normaliser, self.shape) + np.log(self.power / self.centre)

    def _log_density(self, u: FloatArray) -> FloatArray:
        height, shape, power = (per_row(values, u) for values in (self._height, self.shape, self.power))
        return height - shape * (np.expm1(u) - u) - u / power

    @cached_property
    def _rise(self) -> FloatArray:
        """The slope of the log density in the standardised value, near y = 0. Unless it is positive, the mode is 0."""
        rise = self.shape - 1 / self.power
        return np.where(rise > 0, rise, np.minimum(rise, -NEARLY_FLAT))

    @cached_property
    def _top(self) -> FloatArray:
        """The standardised mode. A density with no top has that of y = centre / 20, which serves as a first guess."""
        return np.where(self._rise > 0, np.log(np.abs(self._rise) / self.shape), -3 * self.power)

    @cached_property
    def _peak(self) -> FloatArray:
        return self._log_density(self._top)

    def logpdf(self, y: FloatArray) -> FloatArray:
        return np.where(y >= 0, self._log_density(self._standardised(y)), -np.inf)

    def _gamma_value(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        shape = per_row(self.shape, y)
        return shape, np.where(y > 0, shape * np.exp(self._standardised(y)), 0)

    def cdf(self, y: FloatArray) -> FloatArray:
        return scipy.special.gammainc(*self._gamma_value(y))

    def sf(self, y: FloatArray) -> FloatArray:
        shape, value = self._gamma_value(y)
        return np.exp(-value) if np.all(shape == 1) else scipy.special.gammaincc(shape, value)

    def log_tail(self, y: FloatArray, upper: bool) -> FloatArray:
        """Where a tail underflows, two terms of its continued fraction give it."""
        log_tail = super().log_tail(y, upper)
        if np.any(far := (log_tail < np.log(UNDERFLOW)) & (y > 0)):
            law, y = self.take(np.nonzero(far)[0]), y[far]
            shape, value = law._gamma_value(y)
            gap = np.abs(value - shape)
            fraction = gap + 1 + (shape - 1) / (gap + 3) if upper else gap + value / (gap + 2)
            log_tail[far] = law.logpdf(y) + np.log(y / law.power / fraction)
        return log_tail

    def ppf(self, q: FloatArray) -> FloatArray:
        centre, shape, power = (per_row(values, q) for values in (self.centre, self.shape, self.power))
        with np.errstate(over="ignore"):
            return centre * (scipy.special.gammaincinv(shape, q) / shape) ** (1 / power)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        shape, step, gammaln = self.shape, 1 / self.power, scipy.special.gammaln
        if np.all(self.power == 1):
            return self.centre, self.centre / np.sqrt(shape)
        first, second = (gammaln(shape + order * step) - gammaln(shape) for order in (1, 2))
        mean = _exp(np.log(self.centre) + first - step * np.log(shape))
        return mean, mean * np.sqrt(np.expm1(np.clip(second - 2 * first, 0, LARGEST_EXPONENT)))

    def log_peak(self) -> FloatArray:
        return self._peak

    def level_set(self, level: LogDensity) -> Sets:
        level, rise = np.clip(level, -1e50, 1e50), np.abs(self._rise)
        drop = self._peak - level
        ends = self._top + _roots(np.maximum(drop / rise, 1e-20))
        ends[1] = np.where(drop > 0, ends[1], ends[0])
        if np.any(falls := self._rise < 0):
            # The set is from 0 to the u at which shape × exp(u) + rise × u meets the level: Wright's ω solves that.
            total = (self._height + self.shape - level)[falls] / rise[falls]
            log_ratio = np.log(self.shape[falls] / rise[falls])
            omega = np.real(scipy.special.wrightomega(total + log_ratio))
            ends[0, falls] = -np.inf
            ends[1, falls] = np.where(omega > 1, np.log(np.maximum(omega, 1)) - log_ratio, total - omega)
        lower, upper = self.centre * _exp(ends / self.power)
        return Sets.between(lower[:, None], upper[:, None])

    def best_interval(self, width: FloatArray, low: float, high: float) -> FloatArray:
        mode = np.where(self._rise > 0, self.centre * _exp(self._top / self.power), 0)
        return self.interval_round(mode, width, low, high)

    def nodes(self, count: int) -> FloatArray:
        """Closest near the mode of log y, whose lower tail is long and whose upper tail is short."""
        first, last = np.arcsinh(_roots(25 / self.shape) * np.sqrt(self.shape))
        u = np.sinh(np.linspace(first, last, count, axis=1)) / np.sqrt(self.shape)[:, None]
        return self.centre[:, None] * _exp(np.maximum(u / self.power[:, None], -LARGEST_EXPONENT))

    def support(self) -> tuple[float, float]:
        return 0.0, np.inf
