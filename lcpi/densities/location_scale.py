"""Location-scale laws: with one shape of noise for all rows, or a t law of each row's own for uncertain estimates."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy

from lcpi._arrays import FloatArray, LogDensity, per_row
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.densities.shapes import Normal, Shape, SymmetricShape, t_quantile

NORMAL = Normal()
MOST_DF = 1e7  # beyond it, the t law is normal to rounding


@dataclass(frozen=True, eq=False)
class LocationScale(Density):
    """The law of location + scale × noise."""

    location: FloatArray
    scale: FloatArray
    shape: Shape = NORMAL

    row_fields: ClassVar[tuple[str, ...]] = ("location", "scale")

    @cached_property
    def log_scale(self) -> FloatArray:
        return np.log(self.scale)

    @property
    def has_exact_tails(self) -> bool:
        return isinstance(self.shape, SymmetricShape)

    def standardised(self, y: FloatArray) -> FloatArray:
        z = y - per_row(self.location, y)
        z /= per_row(self.scale, y)
        return z

    def logpdf(self, y: FloatArray) -> FloatArray:
        return self.shape.logpdf(self.standardised(y)) - per_row(self.log_scale, y)

    def cdf(self, y: FloatArray) -> FloatArray:
        return self.shape.cdf(self.standardised(y))

    def sf(self, y: FloatArray) -> FloatArray:
        return self.shape.sf(self.standardised(y))

    def log_tail(self, y: FloatArray, upper: bool) -> FloatArray:
        if not isinstance(self.shape, Normal):
            return super().log_tail(y, upper)
        return scipy.special.log_ndtr(-self.standardised(y) if upper else self.standardised(y))

    def mean_distance(self, y: FloatArray, upper: bool) -> FloatArray:
        if not isinstance(self.shape, Normal):
            return super().mean_distance(y, upper)
        z = -self.standardised(y) if upper else self.standardised(y)
        return per_row(self.scale, y) * (z * scipy.special.ndtr(z) + np.exp(self.shape.logpdf(z)))

    def ppf(self, q: FloatArray) -> FloatArray:
        shared = q.ndim == 2 and q.strides[0] == 0  # the same levels in every row
        return per_row(self.location, q) + per_row(self.scale, q) * self.shape.ppf(q[:1] if shared else q)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        mean, sd = self.shape.moments()
        return self.location + mean * self.scale, sd * self.scale

    def log_peak(self) -> FloatArray:
        return self.shape.log_peak() - self.log_scale

    def level_length(self, level: LogDensity) -> FloatArray:
        length = self.shape.level_length(level + self.log_scale)
        length *= self.scale
        return length

    def level_set(self, level: LogDensity) -> Sets:
        if isinstance(self.shape, SymmetricShape):
            return Sets.around(self.location, self.level_length(level) / 2)
        noise = Sets.between(*self.shape.level_ends(level + self.log_scale))
        return Sets(
            self._unstandardised(noise.lower), self._unstandardised(noise.upper), noise.length * self.scale
        )

    def best_interval(self, width: FloatArray, low: float, high: float) -> FloatArray:
        if isinstance(self.shape, SymmetricShape):
            return np.clip(self.location - width / 2, low, np.maximum(high - width, low))
        # The answer depends on width / scale alone, so it is found once for each value of that, to 1%.
        steps, which = np.unique(
            np.round(100 * np.log(np.maximum(width / self.scale, 1e-9))), return_inverse=True
        )
        standard = LocationScale(np.zeros(len(steps)), np.ones(len(steps)), self.shape)
        start = Density.best_interval(standard, np.exp(steps / 100), -np.inf, np.inf)[which]
        start = self.location + self.scale * start
        cut = np.flatnonzero((start < low) | (start + width > high))
        start[cut] = Density.best_interval(self.take(cut), width[cut], low, high)
        return start

    def near_zero(self, units: float = np.inf, scales: float = np.inf) -> Self:
        limit = np.minimum(units, scales * self.scale)
        return replace(self, location=np.clip(self.location, -limit, limit))

    def nodes(self, count: int) -> FloatArray:
        return self._unstandardised(self.shape.table(count)[0])

    def centre_of_symmetry(self) -> FloatArray | None:
        return self.location if isinstance(self.shape, SymmetricShape) else None

    def _unstandardised(self, z: FloatArray) -> FloatArray:
        return self.location[:, None] + self.scale[:, None] * z


def as_location_scale(density: Density) -> LocationScale:
    """The density, which the caller knows to have a location and a scale."""
    assert isinstance(density, LocationScale)
    return density


@dataclass(frozen=True, eq=False)
class RowStudent(SymmetricShape):
    """Student's t law for each row. Its peaks, moments and nodes are one for each row too."""

    df: FloatArray
    reach: FloatArray | float  # of the nodes

    def log_peak(self) -> FloatArray:  # type: ignore[override]
        return -scipy.special.betaln(self.df / 2, 0.5) - 0.5 * np.log(self.df)

    def logpdf(self, z: FloatArray) -> FloatArray:
        df = per_row(self.df, z)
        return per_row(self.log_peak(), z) - (df + 1) / 2 * np.log1p(np.clip(z, -1e150, 1e150) ** 2 / df)

    def cdf(self, z: FloatArray) -> FloatArray:
        return scipy.special.stdtr(per_row(self.df, z), z)

    def ppf(self, q: FloatArray) -> FloatArray:
        return t_quantile(per_row(self.df, q), q)

    def moments(self) -> tuple[float, FloatArray]:  # type: ignore[override]
        variance = np.divide(
            self.df, self.df - 2, out=np.full(len(self.df), np.inf), where=self.df > 2 + 1e-9
        )
        return 0.0, np.sqrt(variance)

    def level_length(self, level: FloatArray) -> FloatArray:
        return 2 * np.sqrt(self.df * np.expm1(np.clip(2 * (self.log_peak() - level) / (self.df + 1), 0, 500)))

    def table(self, count: int) -> tuple[FloatArray, FloatArray]:
        return (z := self.nodes(count)), self.logpdf(z)

    def nodes(self, count: int) -> FloatArray:
        reach = np.arcsinh(np.minimum(-scipy.special.stdtrit(self.df, 1e-9), self.reach))
        return np.sinh(reach[:, None] * np.sinh(np.linspace(-1.5, 1.5, count)) / np.sinh(1.5))


@dataclass(frozen=True, eq=False)
class Predictive(LocationScale):
    """location + scale × t, with `df` degrees of freedom in each row."""

    df: FloatArray = field(kw_only=True)
    logarithmic: bool = False
    shape: Shape = field(init=False)
    row_fields = ("location", "scale", "df")

    def __post_init__(self) -> None:
        df = np.minimum(self.df, MOST_DF)
        # The exponential of a t variable has no mean, and its density has a pole at 0. Its table therefore stops
        # halfway to where that density turns upward.
        reach = np.maximum((df + 1) / (2 * self.scale), 3.0) if self.logarithmic else np.inf
        object.__setattr__(self, "shape", RowStudent(df, reach))
