"""Several shapes of noise as one, on a grid in which a value is found without a search."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._records import record
from lcpi.densities.shapes import Shape
from lcpi.densities.tabulated import Tabulated

CELLS = 2_048
TOLERATED_ERROR = 2e-3  # the share of the mass that the grid may misplace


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
