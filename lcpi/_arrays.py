"""Array types, and blocks of rows."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating]
IntArray: TypeAlias = NDArray[np.integer]
BoolArray: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = slice | IntArray | BoolArray
Numbers: TypeAlias = float | Iterable[float]  # as a user gives them
LogDensity: TypeAlias = float | FloatArray  # a log density: one for all rows, or one for each


def blocks(count: int, size: int) -> Iterator[slice]:
    """Cut `count` rows into slices of at most `size`. No rows give one empty slice."""
    for start in range(0, max(count, 1), size):
        yield slice(start, min(start + size, count))


def per_row(values: FloatArray, like: FloatArray) -> FloatArray:
    """Shape one value for each row so that it broadcasts against `like`."""
    return values[:, None] if like.ndim == 2 else values


def is_constant(values: FloatArray) -> bool:
    return bool(values.size > 1 and values.flat[0] == values.flat[-1] and values.min() == values.max())


def once_if_constant(function: Callable[[FloatArray], FloatArray], values: FloatArray) -> FloatArray:
    """A slow function of each value. If they are all equal, as under a constant dispersion, it is called on one."""
    if is_constant(values):
        return np.broadcast_to(function(values.flat[:1]), values.shape)
    return function(values)


def robust_spread(values: FloatArray) -> float:
    """The median absolute deviation, scaled as a standard deviation. Ties cannot make it 0."""
    deviations = np.abs(values - np.median(values))
    deviations = deviations[deviations > 0]
    return 1.4826 * float(np.median(deviations)) if len(deviations) else 0.0


def linear_bins(position: FloatArray, count: int) -> tuple[IntArray, FloatArray]:
    """The node below each position on the grid 0, 1, ..., count - 1, and the share of the node above."""
    position = np.clip(position, 0, count - 1)
    below = np.minimum(position.astype(np.intp), count - 2)
    return below, position - below


def binned_counts(position: FloatArray, count: int, weights: float | FloatArray = 1.0) -> FloatArray:
    """A histogram that is continuous in the data: each value is shared between two nodes."""
    below, share = linear_bins(position, count)
    counts = np.bincount(below, weights * (1 - share), count) + np.bincount(below + 1, weights * share, count)
    return counts.astype(float)


def weighted_quantiles(values: FloatArray, weights: FloatArray, levels: Iterable[float]) -> FloatArray:
    """With equal weights, those of `np.quantile`."""
    order = np.argsort(values)
    places = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(places[0] + np.array(list(levels)) * (places[-1] - places[0]), places, values[order])


def last_at_most(table: FloatArray | IntArray, values: FloatArray | IntArray) -> tuple[IntArray, IntArray]:
    """A binary search in every rising row at once: each value's row, and the last column not above it, or -1."""
    row = np.broadcast_to(np.arange(len(values)).reshape((-1,) + (1,) * (values.ndim - 1)), values.shape)
    cells, span = table.ravel(), table.shape[1]
    first = row * span
    place = first.copy()
    while span > 1:  # the answer is among the `span` cells from `place`, or before them all
        place += (span // 2) * (cells.take(place + span // 2) <= values)
        span -= span // 2
    return row, place - first - ~(cells.take(place) <= values)
