"""A law whose shape varies by row: a shared shape times a ratio that each row has for itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray, linear_bins
from lcpi.densities.location_scale import LocationScale
from lcpi.densities.shapes import Shape
from lcpi.densities.table import TabulatedOnDemand

SCORES = np.linspace(-3.5, 3.5, 57)  # the normal scores at which a row's ratio is given


def score_position(shape: Shape, z: FloatArray) -> FloatArray:
    """Where each value of the noise falls among `SCORES`, as a fractional index."""
    nodes = shape.nodes(600)
    scores = scipy.special.ndtri(np.clip(shape.cdf(nodes), 1e-9, 1 - 1e-9))
    return np.interp(z, nodes, (scores - SCORES[0]) / (SCORES[1] - SCORES[0]))


def ratio_at(ratios: FloatArray, position: FloatArray) -> FloatArray:
    """Interpolate each row's ratio at its positions."""
    below, share = linear_bins(position, len(SCORES))
    below += (np.arange(len(ratios)) * len(SCORES)).reshape((-1,) + (1,) * (position.ndim - 1))
    return ratios.take(below) * (1 - share) + ratios.take(below + 1) * share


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
        position = score_position(self.inner.shape, self.inner.standardised(y))
        return self.inner.logpdf(y) + np.log(ratio_at(self.ratios(self.features, self.own), position))

    def nodes(self, count: int) -> FloatArray:
        return self.inner.nodes(count)
