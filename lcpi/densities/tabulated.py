"""A noise shape of any form, given by its log density at nodes."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._records import record
from lcpi.densities import segments
from lcpi.densities.shapes import Shape


@record("tabulated")
class Tabulated(Shape):
    """A log density that is linear between the nodes `z`, with exponential tails."""

    z: FloatArray
    log_density: FloatArray

    @staticmethod
    def normalised(z: FloatArray, log_density: FloatArray) -> "Tabulated":
        # A slight tilt leaves no flat stretch, on which a level set's length would jump.
        tilted = log_density - 1e-7 * np.abs(np.linspace(-1, 1.1, len(z)))
        return Tabulated(z, tilted - np.log(segments.masses(z, tilted).sum()))

    @cached_property
    def _rates(self) -> tuple[FloatArray, FloatArray]:
        return segments.tail_rates(self.z, self.log_density)

    @cached_property
    def _masses(self) -> FloatArray:
        return segments.masses(self.z, self.log_density)

    @cached_property
    def _runs(self) -> list[slice]:
        """The runs of nodes on which the density is monotone: first a rising one, then falling, and so on."""
        rising = np.concatenate([[True], np.diff(self.log_density) > 0, [False]])
        turns = [0, *np.flatnonzero(rising[1:] != rising[:-1]), len(self.z) - 1]
        return [slice(start, end + 1) for start, end in pairwise(turns)]

    @cached_property
    def _inverse(self) -> tuple[FloatArray, FloatArray]:
        """The length of the level set at each node's level. It is linear between them."""
        levels = np.unique(self.log_density)
        lower, upper = self.level_ends(levels)
        return levels, np.nansum(upper - lower, axis=1)

    def logpdf(self, z: FloatArray) -> FloatArray:
        left, right = self._rates
        beyond = left * np.maximum(self.z[0] - z, 0) + right * np.maximum(z - self.z[-1], 0)
        return np.interp(z, self.z, self.log_density) - beyond

    def cdf(self, z: FloatArray) -> FloatArray:
        left, right = self._rates
        z = np.clip(z, self.z[0] - 800 / left, self.z[-1] + 800 / right)
        node, here = np.maximum(np.searchsorted(self.z, z, side="right") - 1, 0), self.logpdf(z)
        since = segments.segment_mass(z - self.z[node], self.log_density[node], here)
        return np.clip(np.cumsum(self._masses)[node] + since, 0, 1)

    def ppf(self, q: FloatArray) -> FloatArray:
        (left, right), below = self._rates, np.cumsum(self._masses)[:-1]
        slopes = np.concatenate([[left], np.diff(self.log_density) / np.diff(self.z), [-right]])
        segment = np.searchsorted(below, q)
        node = np.maximum(segment - 1, 0)
        z = self.z[node] + segments.distance_holding(q - below[node], self.log_density[node], slopes[segment])
        z = np.minimum(z, np.append(self.z, np.inf)[segment])
        return np.where(q <= 0, -np.inf, np.where(q >= 1, np.inf, z))

    def sf(self, z: FloatArray) -> FloatArray:
        return Tabulated(-self.z[::-1], self.log_density[::-1]).cdf(-z)

    def moments(self) -> tuple[float, float]:
        mean, sd = segments.moments(self.z, self.log_density, self._masses)
        return float(mean), float(sd)

    def log_peak(self) -> float:
        return float(self.log_density.max())

    def level_length(self, level: FloatArray) -> FloatArray:
        levels, lengths = self._inverse
        left, right = self._rates
        return np.interp(level, levels, lengths) + np.maximum(levels[0] - level, 0) * (1 / left + 1 / right)

    def level_ends(self, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        crossings = np.empty((len(level), len(self._runs)))
        tails = {0: -self._rates[0], len(self._runs) - 1: self._rates[1]}
        for index, run in enumerate(self._runs):
            direction = -1 if index % 2 else 1
            heights, z = self.log_density[run][::direction], self.z[run][::direction]
            crossing = np.interp(level, heights, z)
            crossed = level < heights[-1]
            if index in tails:
                crossing += np.maximum(heights[0] - level, 0) / tails[index]
            else:
                crossed &= level >= heights[0]
            crossings[:, index] = np.where(crossed, crossing, np.nan)
        crossings.sort(axis=1)  # NaN goes last, and the rest alternate between lower and upper ends
        used = max(int(np.count_nonzero(~np.isnan(crossings), axis=1).max(initial=0)), 2)
        return crossings[:, 0:used:2], crossings[:, 1:used:2]

    def nodes(self, count: int) -> FloatArray:
        # Interpolation errs where the log density bends, which matters most where the mass is.
        width = np.diff(self.z)
        turn = np.abs(np.gradient(np.diff(self.log_density) / width))
        need = np.sqrt(turn * width) * np.exp((self.log_density[1:] - self.log_peak()) / 4)
        need = 2 * need / max(need.sum(), segments.TINY) + self._masses[1:-1] + 1 / len(width)
        total = np.concatenate([[0], np.cumsum(need)])
        return np.interp(np.linspace(0, total[-1], count), total, self.z)
