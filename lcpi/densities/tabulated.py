"""Shapes of noise of any form, given by their log density at nodes; and several of them as one."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._records import record
from lcpi.densities.shapes import Shape
from lcpi.densities.table import (
    TINY,
    distance_holding,
    interpolant_moments,
    segment_mass,
    segment_masses,
    tail_rates,
)

CELLS = 2_048
TOLERATED_ERROR = 2e-3  # the share of the mass that the grid may misplace


@record("tabulated")
class Tabulated(Shape):
    """A log density that is linear between the nodes `z`, with exponential tails."""

    z: FloatArray
    log_density: FloatArray

    @staticmethod
    def normalised(z: FloatArray, log_density: FloatArray) -> "Tabulated":
        # A slight tilt leaves no flat stretch, on which a level set's length would jump.
        tilted = log_density - 1e-7 * np.abs(np.linspace(-1, 1.1, len(z)))
        return Tabulated(z, tilted - np.log(segment_masses(z, tilted).sum()))

    @cached_property
    def _rates(self) -> tuple[FloatArray, FloatArray]:
        return tail_rates(self.z, self.log_density)

    @cached_property
    def _masses(self) -> FloatArray:
        return segment_masses(self.z, self.log_density)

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
        node = np.maximum(np.searchsorted(self.z, z, side="right") - 1, 0)
        here = self.logpdf(z)
        since = segment_mass(z - self.z[node], self.log_density[node], here)
        return np.clip(np.cumsum(self._masses)[node] + since, 0, 1)

    def ppf(self, q: FloatArray) -> FloatArray:
        left, right = self._rates
        below = np.cumsum(self._masses)[:-1]
        slopes = np.concatenate([[left], np.diff(self.log_density) / np.diff(self.z), [-right]])
        segment = np.searchsorted(below, q)
        node = np.maximum(segment - 1, 0)
        z = self.z[node] + distance_holding(q - below[node], self.log_density[node], slopes[segment])
        z = np.minimum(z, np.append(self.z, np.inf)[segment])
        return np.where(q <= 0, -np.inf, np.where(q >= 1, np.inf, z))

    def sf(self, z: FloatArray) -> FloatArray:
        return Tabulated(-self.z[::-1], self.log_density[::-1]).cdf(-z)

    def moments(self) -> tuple[float, float]:
        mean, sd = interpolant_moments(self.z, self.log_density, self._masses)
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
        need = 2 * need / max(need.sum(), TINY) + self._masses[1:-1] + 1 / len(width)
        total = np.concatenate([[0], np.cumsum(need)])
        return np.interp(np.linspace(0, total[-1], count), total, self.z)


def _grid(centre: float, unit: float) -> FloatArray:
    even = np.linspace(-1, 1, CELLS + 1)[1:-1]
    return centre + unit * even / (1 - np.abs(even))


@record("gridded")
class Gridded(Tabulated):
    """A tabulated shape whose nodes are evenly spaced in u / (1 + |u|), where u = (z - centre) / unit."""

    centre: float
    unit: float

    def _lines(self, values: FloatArray, first: float, last: float) -> tuple[FloatArray, FloatArray]:
        """The intercept and the slope in each cell. The outermost have the slopes given; one more is spare."""
        slopes = np.concatenate([[first], np.diff(values) / np.diff(self.z), [last, last]])
        return np.pad(values, 1, "edge") - slopes * (np.pad(self.z, 1, "edge") - self.centre), slopes

    @cached_property
    def _density_lines(self) -> tuple[FloatArray, FloatArray]:
        return self._lines(self.log_density, float(self._rates[0]), -float(self._rates[1]))

    @cached_property
    def _score_lines(self) -> tuple[FloatArray, FloatArray]:
        return self._lines(np.interp(self.z, *self.normal_scores), 0.0, 0.0)

    def _cells(self, z: FloatArray) -> tuple[IntArray, FloatArray]:
        shifted = z - self.centre
        place = np.abs(shifted)
        place += self.unit
        np.divide(shifted, place, out=place)
        place *= CELLS / 2
        place += CELLS / 2
        return place.astype(np.intp), shifted

    def logpdf(self, z: FloatArray) -> FloatArray:
        return _on_lines(self._density_lines, *self._cells(z))

    def nodes(self, count: int) -> FloatArray:
        """The grid reaches far beyond the mass, and a table's nodes must not."""
        first, last = np.searchsorted(self.z, self.ppf(np.array([1e-8, 1 - 1e-8])))
        kept = slice(max(first - 1, 0), last + 1)
        return Tabulated(self.z[kept], self.log_density[kept]).nodes(count)

    def logpdf_and_score(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        cells = self._cells(z)
        return _on_lines(self._density_lines, *cells), _on_lines(self._score_lines, *cells)


def _on_lines(lines: tuple[FloatArray, FloatArray], cell: IntArray, shifted: FloatArray) -> FloatArray:
    found = lines[1].take(cell)
    found *= shifted
    found += lines[0].take(cell)
    return found


def merged_shape(shapes: Sequence[Shape], stretches: FloatArray, weights: FloatArray) -> Tabulated:
    """The mixture of the shapes, each stretched. One with detail too fine for the grid keeps its own nodes."""

    def logpdf(z: FloatArray) -> FloatArray:
        each = [
            shape.logpdf(z / s) + np.log(w / s)
            for shape, s, w in zip(shapes, stretches, weights / weights.sum(), strict=True)
        ]
        return np.logaddexp.reduce(each)

    own = np.unique([shape.nodes(1_000) * stretch for shape, stretch in zip(shapes, stretches, strict=True)])
    own = own[np.append(True, np.diff(own) > 1e-9 * np.abs(own[1:]))]
    exact = Tabulated.normalised(own, logpdf(own))
    low, centre, high = exact.ppf(np.array([0.01, 0.5, 0.99])).tolist()
    z = _grid(centre, unit := (high - low) / 2)
    gridded = Gridded(z, Tabulated.normalised(z, logpdf(z)).log_density, centre, unit)
    misplaced = np.abs(np.exp(gridded.logpdf(own)) - np.exp(exact.log_density)) @ np.gradient(own)
    return gridded if misplaced < TOLERATED_ERROR else exact
