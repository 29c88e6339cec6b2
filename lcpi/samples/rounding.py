"""Undoing the rounding of a response, so that a density estimate has no spike at each round number."""

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi.samples.ties import PEER_SHARE


def _nearest(values: FloatArray, others: FloatArray) -> FloatArray:
    """The distance from each of `values` to the nearest other one of `others`, which hold them all."""
    padded, place = np.concatenate([[-np.inf], others, [np.inf]]), np.searchsorted(others, values) + 1
    return np.minimum(values - padded[place - 1], padded[place + 1] - values)


def rounding_widths(values: FloatArray, counts: IntArray) -> FloatArray:
    """The step to which each distinct value seems to have been rounded.

    That is the distance to the nearest value that is about as frequent. A value seen once is exact. One or
    two values that are far more frequent than all others, such as zero or a cap, are not due to rounding.
    """
    widths = np.where(counts > 1, _nearest(values, values), 0)
    for count in np.unique(counts[counts > 1 / PEER_SHARE]):
        peers, these = values[counts >= PEER_SHARE * count], counts == count
        if len(peers) > 3:
            widths[these] = _nearest(values[these], peers)
    if not np.any(counts > 1):
        return widths
    # A lone tie far out in a tail was rounded no more coarsely than the bulk.
    return np.minimum(widths, 2 * np.quantile(np.repeat(widths, counts - 1), 0.9))


def unrounded(y: FloatArray, order: IntArray, seed: int, least_width: float = 0.0) -> FloatArray:
    """The responses, where those rounded to 5 (say) are spread evenly over 2.5 either side. `order` sorts them."""
    values, counts = np.unique(y, return_counts=True)
    widths = np.maximum(rounding_widths(values, counts), least_width)
    if values[0] > 0:
        widths = np.minimum(widths, values)  # a positive response stays positive
    heap = np.repeat(np.arange(len(values)), counts)
    shuffled = order[np.lexsort([np.random.default_rng(seed).random(len(y)), heap])]
    rank = np.arange(len(y)) - (np.cumsum(counts) - counts)[heap]
    spread = y.copy()
    spread[shuffled] += widths[heap] * ((rank + 0.5) / counts[heap] - 0.5)
    return spread
