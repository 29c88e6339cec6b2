"""Location-scale laws: all rows share one shape of noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy

from lcpi._arrays import FloatArray, LogDensity, per_row
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.densities.shapes import Normal, Shape, SymmetricShape

NORMAL = Normal()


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
