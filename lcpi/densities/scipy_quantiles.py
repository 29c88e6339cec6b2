"""The quantiles on which the table of a SciPy law is built. They only place its nodes, and so may be rough."""

from statistics import NormalDist

import numpy as np
import scipy

from lcpi._arrays import FloatArray
from lcpi._records import UserValue
from lcpi.densities.table import DensityTable

ANCHORS = np.sinh(np.linspace(-1.5, 1.5, 33)) / np.sinh(1.5) * 6  # as normal scores
LEVELS = np.array([NormalDist().cdf(score) for score in ANCHORS])
CHECKED = np.array([7, 16, 25])  # about the 1%, 50% and 99% points
DISTANCES = np.geomspace(
    1e-9, 1e9, 60
)  # from 0 and from each end of a law's range, at which its mass is first sought
ROUNDS = 3
NO_MASS = -1e100


def has_quantiles(family: UserValue) -> bool:
    """Without a formula of its own, SciPy searches for each quantile in turn, at a millisecond or more."""
    return type(family)._ppf not in (scipy.stats.rv_continuous._ppf, scipy.stats.rv_discrete._ppf)


def has_cdf(family: UserValue) -> bool:
    return type(family)._cdf is not scipy.stats.rv_continuous._cdf


def between(anchors: FloatArray, parts: int) -> FloatArray:
    """With each gap cut into so many equal parts."""
    inner = anchors[:, :-1, None] + np.diff(anchors)[:, :, None] * (np.arange(parts) / parts)
    return np.hstack([inner.reshape(len(anchors), (anchors.shape[1] - 1) * parts), anchors[:, -1:]])


def _from_the_density(family: UserValue, parameters: dict[str, FloatArray], is_whole: bool) -> FloatArray:
    """A table starts with every order of magnitude, and closes in on the mass. It is of asinh y, for heavy tails."""
    count = len(parameters["loc"])
    low, high = (np.broadcast_to(end, (count, 1)) for end in family.support(**parameters))
    y = np.nan_to_num(np.hstack([low + DISTANCES, high - DISTANCES]), neginf=0, posinf=0)
    y = np.hstack([y, np.tile([*-DISTANCES, *DISTANCES], (count, 1))])
    for _ in range(ROUNDS):
        y = np.sort(np.clip(np.round(y) if is_whole else y, low, high), axis=1)
        heights = (family.logpmf if is_whole else family.logpdf)(y, **parameters) + np.log1p(y * y) / 2
        heights = np.where(np.isfinite(heights), heights, NO_MASS)
        heights = np.pad(
            heights - heights.max(axis=1, keepdims=True), ((0, 0), (1, 1)), constant_values=NO_MASS
        )
        nodes = np.pad(np.arcsinh(y), ((0, 0), (1, 1)), "edge")
        anchors = DensityTable(nodes, heights, -np.inf).ppf(np.tile(LEVELS, (count, 1)))
        anchors = np.clip(anchors, nodes[:, :1], nodes[:, -1:])
        # The next table reaches to the nodes on either side of these anchors.
        first = np.where(nodes < anchors[:, :1], nodes, nodes[:, :1]).max(axis=1, keepdims=True)
        last = np.where(nodes > anchors[:, -1:], nodes, nodes[:, -1:]).min(axis=1, keepdims=True)
        y = np.sinh(between(np.hstack([first, anchors, last]), 5))
    return np.clip(np.round(np.sinh(anchors)) if is_whole else np.sinh(anchors), low, high)


@np.errstate(all="ignore")
def anchors_of(family: UserValue, parameters: dict[str, FloatArray]) -> FloatArray:
    """Rows × `ANCHORS`. Each of the parameters is a column."""
    if has_quantiles(family):
        return family.ppf(LEVELS, **parameters)
    is_whole = isinstance(family, scipy.stats.rv_discrete)
    anchors = _from_the_density(family, parameters, is_whole)
    below = family.cdf(anchors[:, CHECKED - 1] - 2 * is_whole, **parameters)
    above = family.cdf(anchors[:, CHECKED + 1] + is_whole, **parameters)
    if np.any(wrong := ~np.all((below <= LEVELS[CHECKED]) & (LEVELS[CHECKED] <= above), axis=1)):
        anchors[wrong] = family.ppf(LEVELS, **{name: values[wrong] for name, values in parameters.items()})
    return anchors
