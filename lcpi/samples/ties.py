"""Responses that many rows share: a floor, a ceiling, zero, or a round number. Rounding can also be undone.

Where all nearby rows are tied, the likelihood grows without bound as σ̂ falls to 0. A row just outside that
stretch then has an enormous standardised residual, and any shape fitted to those has enormous tails.
"""

import numpy as np

from lcpi._arrays import FloatArray, IntArray, robust_spread

LEAST_SHARE, LEAST_COUNT = 0.02, 5  # of the rows that a value needs in order to count as tied
EXAMINED_ROWS = 20_000  # enough to find every value with that share
PEER_SHARE = 0.25  # a value with this share of another's count is about as frequent
# A tied row counts as this share of the noise away from its value. A larger share would waste length on such
# rows, and a smaller one would let σ̂ change too abruptly for a smooth to follow.
RESOLUTION = 0.1


def tie_widths(y: FloatArray) -> FloatArray | None:
    """For each row: 0 if its response is not tied, the step to which it was rounded, or ∞ at a limit or a spike.

    None if no response is tied.
    """
    values, counts = np.unique(y[:: len(y) // EXAMINED_ROWS + 1], return_counts=True)
    tied = np.flatnonzero(counts >= max(LEAST_SHARE * counts.sum(), LEAST_COUNT))
    if not len(tied):
        return None
    widths = np.zeros(len(y))
    for index in tied:
        peers = np.delete(values, index)[np.delete(counts, index) >= PEER_SHARE * counts[index]]
        rounded = len(peers) > 2 and 0 < index < len(values) - 1
        widths[y == values[index]] = np.abs(peers - values[index]).min() if rounded else np.inf
    return widths


def least_scales(widths: FloatArray, residuals: FloatArray, y: FloatArray) -> FloatArray:
    """The least σ̂ that each row can vouch for: 0 if it is not tied. `residuals` are those of a first fit."""
    free = np.isfinite(widths) if np.isfinite(widths).sum() > LEAST_COUNT else slice(None)
    noise = float(np.mean(np.abs(residuals[free]))) * np.sqrt(np.pi / 2)
    noise = min(noise, robust_spread(y) or noise)  # one wild response can spoil the whole first fit
    return np.minimum(widths / np.sqrt(12), RESOLUTION * noise)


def _nearest(values: FloatArray, others: FloatArray) -> FloatArray:
    """The distance from each of `values` to the nearest other one of `others`, which hold them all."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    place = np.searchsorted(others, values) + 1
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
