"""A law whose shape varies by row: a shared shape times a ratio that each row has for itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lcpi._arrays import FloatArray, IntArray, linear_bins, per_row
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.shapes import Shape
from lcpi.densities.table import TabulatedOnDemand

SCORES = np.linspace(-3.5, 3.5, 57)  # the normal scores at which a row's ratio is given


def _position(score: FloatArray) -> FloatArray:
    return (score - SCORES[0]) / (SCORES[1] - SCORES[0])


def score_position(shape: Shape, z: FloatArray) -> FloatArray:
    """Where each value of the noise falls among `SCORES`, as a fractional index."""
    return _position(np.interp(z, *shape.normal_scores))


def ratio_at(ratios: FloatArray, position: FloatArray) -> FloatArray:
    """Interpolate each row's ratio at its positions."""
    below, share = linear_bins(position, len(SCORES))
    below += (np.arange(len(ratios)) * len(SCORES)).reshape((-1,) + (1,) * (position.ndim - 1))
    share *= np.diff(ratios.ravel()).take(below)
    share += ratios.take(below)
    return share


@dataclass(frozen=True, eq=False)
class Reweighted(TabulatedOnDemand):
    """The density `inner` times a ratio that depends on the row and on the normal score of y.

    `ratios(features, own)` gives rows × `SCORES`, with mean 1 under the normal law. `own` is each row's
    place among the labeled rows if it is to be held out, and -1 otherwise.
    """

    inner: LocationScale
    features: FloatArray
    own: IntArray
    ratios: Callable[[FloatArray, IntArray], FloatArray]

    row_fields = ("inner", "features", "own")

    def logpdf(self, y: FloatArray) -> FloatArray:
        log_density, score = self.inner.shape.logpdf_and_score(self.inner.standardised(y))
        log_density += np.log(ratio_at(self.ratios(self.features, self.own), _position(score)))
        log_density -= per_row(self.inner.log_scale, y)
        return log_density

    def nodes(self, count: int) -> FloatArray:
        return self.inner.nodes(count)

    def near_zero(self, units: float = np.inf, scales: float = np.inf) -> Self:
        return replace(self, inner=self.inner.near_zero(units, scales))
