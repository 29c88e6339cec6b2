"""The density of y itself, when the model is for a transform of y."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lcpi._arrays import FloatArray, Level
from lcpi._records import record
from lcpi.densities.base import Density
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.sets import Sets
from lcpi.densities.shapes import Normal
from lcpi.densities.table import Irregular

# A row extrapolated far beyond the data still gets finite numbers.
LARGEST_LOCATION = 200.0
LARGEST_EXPONENT = 300.0


def _exp(value: FloatArray) -> FloatArray:
    return np.exp(np.clip(value, -LARGEST_EXPONENT, LARGEST_EXPONENT))


@record("log")
class Log:
    """log y, for a positive response."""

    name = "log"
    low = 0.0

    def forward(self, y: FloatArray) -> FloatArray:
        return np.log(np.maximum(y, 1e-300))

    def inverse(self, value: FloatArray) -> FloatArray:
        return _exp(value)

    def log_jacobian(self, y: FloatArray, value: FloatArray) -> FloatArray:
        return np.where(y > 0, -value, -np.inf)


@record("asinh")
class Asinh:
    """asinh(y / unit): linear near 0 and logarithmic far from it. The unit follows the units of y."""

    unit: float

    name = "asinh"
    low = -np.inf

    def forward(self, y: FloatArray) -> FloatArray:
        return np.arcsinh(y / self.unit)

    def inverse(self, value: FloatArray) -> FloatArray:
        return self.unit * np.sinh(np.clip(value, -LARGEST_EXPONENT, LARGEST_EXPONENT))

    def log_jacobian(self, y: FloatArray, value: FloatArray) -> FloatArray:
        return -np.log(np.hypot(y, self.unit))


Transform: TypeAlias = Log | Asinh


@dataclass(frozen=True, eq=False)
class Transformed(Irregular):
    """The law of y when its transform has the law `inner`."""

    inner: Density
    transform: Transform

    row_fields = ("inner",)

    def logpdf(self, y: FloatArray) -> FloatArray:
        value = self.transform.forward(y)
        return self.inner.logpdf(value) + self.transform.log_jacobian(y, value)

    def nodes(self, count: int) -> FloatArray:
        return self.transform.inverse(self.inner.nodes(count))

    def support(self) -> tuple[float, float]:
        return self.transform.low, np.inf


@dataclass(frozen=True, eq=False)
class LogNormal(Transformed):
    """The lognormal law, whose level sets have a closed form and need no table."""

    inner: LocationScale

    block_rows = Density.block_rows

    def ready(self) -> "LogNormal":  # type: ignore[override]
        return self

    def cdf(self, y: FloatArray) -> FloatArray:
        return self.inner.cdf(self.transform.forward(y))

    def moments(self) -> tuple[FloatArray, FloatArray]:
        variance = self.inner.scale**2
        mean = _exp(self.inner.location + variance / 2)
        return mean, mean * np.sqrt(np.expm1(np.minimum(variance, LARGEST_EXPONENT)))

    def log_peak(self) -> FloatArray:
        return self.inner.log_peak() - self.inner.location + self.inner.scale**2 / 2

    def level_set(self, level: Level) -> Sets:
        # The Jacobian moves the parabola in log y down by σ², to the mode.
        log_mode = self.inner.location - self.inner.scale**2
        reach = self.inner.scale * np.sqrt(2 * np.maximum(self.log_peak() - level, 0))
        return Sets.between(_exp(log_mode - reach)[:, None], _exp(log_mode + reach)[:, None])


def on_response_scale(inner: Density, transform: Transform | None) -> Density:
    """The density of y, given that of its transform."""
    if transform is None:
        return inner
    if isinstance(transform, Log) and isinstance(inner, LocationScale) and isinstance(inner.shape, Normal):
        return LogNormal(inner, transform)
    return Transformed(inner, transform)
