"""The lengths of sets that grow in steps, during a search for λ.

A row's length never grows with λ. So once it has been the same at two thresholds, it is known between them. As the
search narrows, ever fewer rows need their sets found again.
"""

from collections.abc import Callable

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray, LogDensity, Rows


class Narrowing:
    """A `Curve` that learns. `exact` gives some rows' lengths, from every row's log λ.

    It keeps three points for each row, each a log λ and the length there: the `latest`, one below it, and one above.
    """

    def __init__(self, exact: Callable[[IntArray, LogDensity], FloatArray], points: FloatArray) -> None:
        self.exact = exact
        self.low, self.latest, self.high = points

    def __call__(self, log_threshold: LogDensity) -> FloatArray:
        level = np.broadcast_to(log_threshold, self.low.shape[1])
        for levels, lengths in (self.low, self.latest, self.high):
            if np.array_equal(level, levels):
                return lengths.copy()
        rows = np.flatnonzero(~self._is_known(level, slice(None)))
        is_above = level[rows] >= self.latest[0, rows]
        for end, moved in ((self.low, rows[is_above]), (self.high, rows[~is_above])):
            end[:, moved] = self.latest[:, moved]
        rows, lengths = rows[~self._is_known(level, rows)], self.low[1].copy()
        if len(rows):
            lengths[rows] = self.exact(rows, log_threshold)
            self.latest[:, rows] = level[rows], lengths[rows]
        return lengths

    def _is_known(self, level: FloatArray, rows: Rows) -> BoolArray:
        (low, long), (high, short) = self.low[:, rows], self.high[:, rows]
        return (long == short) & (low <= level[rows]) & (level[rows] <= high)
