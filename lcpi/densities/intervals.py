"""Responses that may be censored, and what a law says of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, Rows, blocks
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets

LEAST_TAIL = 1e-12  # of a draw; the quantile of a smaller one may be infinite


@dataclass(frozen=True)
class Intervals:
    """Each row's true value lies from `low` to `high`. They are equal if it was seen, and NaN if the row has none."""

    low: FloatArray
    high: FloatArray
    entry: FloatArray | None = None  # if a row is in the data only because its value exceeds this

    def take(self, rows: Rows) -> "Intervals":
        return Intervals(self.low[rows], self.high[rows], None if self.entry is None else self.entry[rows])

    @property
    def entries(self) -> FloatArray:
        return np.full(len(self.low), -np.inf) if self.entry is None else self.entry

    @property
    def at_entry(self) -> "Intervals":
        """What was known of each row when it entered."""
        return Intervals(self.entries, np.full(len(self.low), np.inf))

    @property
    def are_plain(self) -> bool:
        """Whether every value was seen, and any would have been."""
        return self.entry is None and not self.censored.any()

    @cached_property
    def censored(self) -> BoolArray:
        return self.low < self.high

    @property
    def recorded(self) -> FloatArray:
        """One finite number for each row: its value, its one limit, or the middle of its two."""
        low = np.where(np.isinf(self.low), self.high, self.low)
        high = np.where(np.isinf(self.high), self.low, self.high)
        return low + (high - low) / 2

    def transformed(self, forward: Callable[[FloatArray], FloatArray]) -> "Intervals":
        def moved(end: FloatArray) -> FloatArray:
            return np.where(np.isinf(end), end, forward(np.where(np.isinf(end), 1, end)))

        return Intervals(moved(self.low), moved(self.high), None if self.entry is None else moved(self.entry))

    def log_likelihood(self, law: Density) -> FloatArray:
        """The log density of each value that was seen, and the log probability of each interval, given the entry."""
        values = np.empty(len(self.low))
        for rows in blocks(len(values), law.block_rows):
            own, part, out = self.take(rows), law.take(rows), values[rows]
            if (seen := ~own.censored).any():
                out[seen] = part.take(seen).logpdf(own.low[seen])
            out[own.censored] = own.take(own.censored).log_probability(part.take(own.censored))
            if own.entry is not None:
                out -= part.log_tail(np.maximum(own.entry, -1e150), True)
        return values

    def log_probability(self, law: Density) -> FloatArray:
        """For rows that are all censored. Each is taken from the tail that it lies in, so that it keeps its digits."""
        upper = np.isinf(self.high)
        if np.any(closed := ~upper & np.isfinite(self.low)):
            upper[closed] = law.take(closed).cdf(self.low[closed]) > 0.5
        values = np.empty(len(upper))
        for rows, near, far, side in (
            (upper, self.low, self.high, True),
            (~upper, self.high, self.low, False),
        ):
            if rows.any():
                values[rows] = law.take(rows).log_tail(near[rows], side)
            if np.any(rows := rows & closed):
                beyond = law.take(rows).log_tail(far[rows], side) - values[rows]
                values[rows] += np.log(np.maximum(-np.expm1(np.minimum(beyond, 0)), 1e-300))
        return values

    def drawn(self, law: Density, uniform: FloatArray) -> FloatArray:
        """Each value that was seen, and for a censored row a draw from its law within its interval.

        A late row's is then moved to the same quantile of the whole law as it has of the law beyond its entry.
        """
        values = self.recorded
        for block in blocks(len(values), law.block_rows):
            if len(rows := block.start + np.flatnonzero(self.censored[block])):
                own, part = self.take(rows), law.take(rows)
                start, end = (cumulative(part, ends) for ends in (own.low, own.high))
                levels = np.clip(start + uniform[rows] * (end - start), LEAST_TAIL, 1 - LEAST_TAIL)
                values[rows] = np.clip(part.ppf(levels), own.low, own.high)
            if self.entry is not None:
                part = law.take(block)
                tail, at_entry = (
                    part.log_tail(np.maximum(y[block], -1e150), True) for y in (values, self.entry)
                )
                values[block] = part.ppf(np.clip(-np.expm1(tail - at_entry), LEAST_TAIL, 1 - LEAST_TAIL))
        return values

    def within(self, sets: Sets) -> tuple[BoolArray, BoolArray]:
        """Which rows' sets are sure to hold their values, and which are sure not to."""
        low, high, censored = self.low[:, None], self.high[:, None], self.censored[:, None]
        inside = ((sets.lower <= low) & (high <= sets.upper)).any(axis=1)
        overlaps = (censored & (sets.lower < high) & (low < sets.upper)).any(axis=1)
        return np.asarray(inside), np.asarray(~inside & ~overlaps)


def cumulative(law: Density, y: FloatArray, upper: bool = False) -> FloatArray:
    """The law's `cdf`, or its `sf`, at values that may be infinite."""
    finite = np.where(np.isfinite(y), y, 0)
    chances = law.sf(finite) if upper else law.cdf(finite)
    return np.where(np.isinf(y), (y > 0) != upper, chances)
