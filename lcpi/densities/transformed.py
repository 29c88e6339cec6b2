"""The law of y, from that of a transform of y, or of y less a known amount."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import scipy

from lcpi._arrays import FloatArray, LogDensity, per_row
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.sets import Sets
from lcpi.densities.shapes import Normal
from lcpi.densities.table import DensityTable, TabulatedOnDemand

# A row extrapolated far beyond the data still gets finite numbers.
LARGEST_LOCATION = 200.0
LARGEST_EXPONENT = 300.0


def _exp(value: FloatArray) -> FloatArray:
    return np.exp(np.clip(value, -LARGEST_EXPONENT, LARGEST_EXPONENT))


class Transform(ABC):
    """An increasing transform of y, continued as a straight line below y = `foot` and above y = `knee`.

    Without those, heavy tails on the transformed scale give y a mean far beyond any data, and under the
    logarithm a spike of density next to 0.
    """

    name: ClassVar[str]
    low: ClassVar[float]  # the least y
    foot: float
    knee: float

    @abstractmethod
    def _curve(self, y: FloatArray) -> FloatArray: ...

    @abstractmethod
    def _uncurve(self, value: FloatArray) -> FloatArray: ...

    @abstractmethod
    def _stretch(self, y: FloatArray) -> FloatArray:
        """One over the derivative of the curve."""

    def _inside(self, y: FloatArray) -> FloatArray:
        return np.clip(y, max(self.foot, self.low + 1e-150), self.knee)

    def forward(self, y: FloatArray) -> FloatArray:
        inside = self._inside(y)
        return self._curve(inside) + (np.maximum(y, self.low) - inside) / self._stretch(inside)

    def _on_curve(self, value: FloatArray) -> FloatArray:
        ends = self._curve(self._inside(np.array([-np.inf, np.inf])))
        return np.clip(value, *np.clip(ends, -LARGEST_EXPONENT, LARGEST_EXPONENT))

    def inverse(self, value: FloatArray) -> FloatArray:
        inside = self._on_curve(value)
        y = self._uncurve(inside)
        beyond = np.subtract(value, inside, out=inside)
        if beyond.any():
            y += beyond * self._stretch(y)
        return np.maximum(y, self.low + 1e-150, out=y)

    def log_jacobian(self, y: FloatArray) -> FloatArray:
        found = -np.log(self._stretch(self._inside(y)))
        found[y <= self.low] = -np.inf
        return found

    def inverse_and_log_jacobian(self, value: FloatArray) -> tuple[FloatArray, FloatArray]:
        return (y := self.inverse(value)), self.log_jacobian(y)


@record("log")
class Log(Transform):
    """log y, for a positive response."""

    foot: float = 0.0  # the little mass that a foot puts below 0 is left out
    knee: float = np.inf

    name = "log"
    low = 0.0

    def _curve(self, y: FloatArray) -> FloatArray:
        return np.log(y)

    def _uncurve(self, value: FloatArray) -> FloatArray:
        return np.exp(value)

    def _stretch(self, y: FloatArray) -> FloatArray:
        return y

    def inverse_and_log_jacobian(self, value: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.inverse(value), -self._on_curve(value)  # which saves a logarithm


@record("asinh")
class Asinh(Transform):
    """asinh(y / unit): linear near 0 and logarithmic far from it. The unit follows the units of y."""

    unit: float
    foot: float = -np.inf
    knee: float = np.inf

    name = "asinh"
    low = -np.inf

    def _curve(self, y: FloatArray) -> FloatArray:
        return np.arcsinh(y / self.unit)

    def _uncurve(self, value: FloatArray) -> FloatArray:
        return self.unit * np.sinh(value)

    def _stretch(self, y: FloatArray) -> FloatArray:
        return self.unit * np.sqrt(1 + np.square(np.clip(y / self.unit, -1e150, 1e150)))


@dataclass(frozen=True, eq=False)
class Transformed(TabulatedOnDemand):
    """The law of y when its transform has the law `inner`."""

    inner: Density
    transform: Transform

    row_fields = ("inner",)

    def logpdf(self, y: FloatArray) -> FloatArray:
        return self.inner.logpdf(self.transform.forward(y)) + self.transform.log_jacobian(y)

    def nodes(self, count: int) -> FloatArray:
        return self.transform.inverse(self.inner.nodes(count))

    def support(self) -> tuple[float, float]:
        return self.transform.low, np.inf


@dataclass(frozen=True, eq=False)
class TransformedTable(DensityTable):
    """The table of a transformed location-scale law. It gives the sets; the law's own formulas give probabilities."""

    law: "TransformedShape" = field(kw_only=True)
    row_fields = ("y", "log_density", "law")

    def cdf(self, y: FloatArray) -> FloatArray:
        return self.law.cdf(y)

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.law.ppf(q)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """By the trapezoid rule in the noise, whose nodes have the same masses in every row."""
        z, log_density = self.law.inner.shape.table(self.y.shape[1])
        mass = np.exp(log_density) * np.gradient(z, axis=-1)
        mass = np.broadcast_to(mass / mass.sum(axis=-1, keepdims=True), self.y.shape)
        mean = np.einsum("ij,ij->i", mass, self.y)
        deviations = np.clip(self.y - mean[:, None], -1e150, 1e150)
        return mean, np.sqrt(np.einsum("ij,ij,ij->i", mass, deviations, deviations))


@dataclass(frozen=True, eq=False)
class TransformedShape(Transformed):
    """The transform has a location and a scale, so probabilities and quantiles need no table."""

    inner: LocationScale

    def tabulate(self) -> DensityTable:
        y, log_density = self.transform.inverse_and_log_jacobian(self.inner.nodes(self.node_count))
        log_density += self.inner.shape.table(self.node_count)[1]
        log_density -= self.inner.log_scale[:, None]
        if np.any(cut := y[:, 0] <= self.transform.low + 1e-149):  # those rows' lowest nodes were moved up
            log_density[cut] = self.take(cut).logpdf(y[cut])
        return TransformedTable(y, np.maximum(log_density, -1e100), self.transform.low, law=self)

    def cdf(self, y: FloatArray) -> FloatArray:
        return np.where(y > self.transform.low, self.inner.cdf(self.transform.forward(y)), 0)

    def sf(self, y: FloatArray) -> FloatArray:
        return np.where(y > self.transform.low, self.inner.sf(self.transform.forward(y)), 1)

    def ppf(self, q: FloatArray) -> FloatArray:
        return np.where(q > 0, self.transform.inverse(self.inner.ppf(q)), self.transform.low)


@dataclass(frozen=True, eq=False)
class LogNormal(TransformedShape):
    """The lognormal law, whose level sets have a closed form and need no table."""

    block_rows = Density.block_rows
    unimodal = True
    has_exact_tails = True

    def tabulate(self) -> "LogNormal":  # type: ignore[override]
        return self

    def log_tail(self, y: FloatArray, upper: bool) -> FloatArray:
        return self.inner.log_tail(self.transform.forward(y), upper)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        variance = self.inner.scale**2
        mean = _exp(self.inner.location + variance / 2)
        return mean, mean * np.sqrt(np.expm1(np.minimum(variance, LARGEST_EXPONENT)))

    def mean_distance(self, y: FloatArray, upper: bool) -> FloatArray:
        side = -1 if upper else 1
        z = self.inner.standardised(np.log(np.maximum(y, 1e-300)))
        chance = scipy.special.ndtr(side * z)
        share_of_mean = scipy.special.ndtr(side * (z - per_row(self.inner.scale, y)))
        mean = _exp(self.inner.location + self.inner.scale**2 / 2)
        return side * (y * chance - per_row(mean, y) * share_of_mean)

    def log_peak(self) -> FloatArray:
        return self.inner.log_peak() - self.inner.location + self.inner.scale**2 / 2

    def best_interval(self, width: FloatArray, low: float, high: float) -> FloatArray:
        # The density is equal at two points whose product is the square of the mode.
        mode = _exp(self.inner.location - self.inner.scale**2)
        return np.clip(mode**2 / (width / 2 + np.hypot(width / 2, mode)), low, np.maximum(high - width, low))

    def level_set(self, level: LogDensity) -> Sets:
        # The Jacobian moves the parabola in log y down by σ², to the mode.
        log_mode = self.inner.location - self.inner.scale**2
        reach = self.inner.scale * np.sqrt(2 * np.maximum(self.log_peak() - level, 0))
        return Sets.between(_exp(log_mode - reach)[:, None], _exp(log_mode + reach)[:, None])


def on_response_scale(inner: Density, transform: Transform | None) -> Density:
    """The density of y, given that of its transform."""
    if transform is None:
        return inner
    plain_log = isinstance(transform, Log) and transform.knee == np.inf
    if not isinstance(inner, LocationScale):
        return Transformed(inner, transform)
    return (LogNormal if plain_log and isinstance(inner.shape, Normal) else TransformedShape)(
        inner, transform
    )


def on_fitted_scale(law: Density) -> Density:
    """The reverse of `on_response_scale`."""
    return law.inner if isinstance(law, Transformed) else law


@dataclass(frozen=True, eq=False)
class Shifted(Density):
    """The law of `shift` plus a variable with the law `inner`."""

    inner: Density
    shift: FloatArray
    row_fields = ("inner", "shift")
    block_rows = TabulatedOnDemand.block_rows

    def logpdf(self, y: FloatArray) -> FloatArray:
        return self.inner.logpdf(y - per_row(self.shift, y))

    def cdf(self, y: FloatArray) -> FloatArray:
        return self.inner.cdf(y - per_row(self.shift, y))

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.inner.ppf(q) + per_row(self.shift, q)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        mean, sd = self.inner.moments()
        return mean + self.shift, sd

    def log_peak(self) -> FloatArray:
        return self.inner.log_peak()

    def level_set(self, level: LogDensity) -> Sets:
        sets = self.inner.level_set(level)
        return Sets(sets.lower + self.shift[:, None], sets.upper + self.shift[:, None], sets.length)

    def nodes(self, count: int) -> FloatArray:
        return self.inner.nodes(count) + self.shift[:, None]

    def tabulate(self) -> "Shifted":
        return Shifted(self.inner.tabulate(), self.shift)
