"""The window with the least loss + price × length.

1. Both the loss and the length are sums over the two ends, so each end is chosen alone. The loss says where it belongs;
   on a step, it takes the better of the marks on either side.
2. Most rows are then done. In the others, those two ends are too near or too far apart for the limits, or have crossed.
3. Such a row takes the best window of the shortest length allowed, or of the longest. If its law has several modes,
   another pair of ends may be better still.
"""

from functools import cached_property

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray, LogDensity
from lcpi.densities.sets import Sets
from lcpi.sets.roots import LOWEST
from lcpi.sets.windows.base import MARGIN, Ends, Option, WindowChoices, at_argmin, cheapest, price_of
from lcpi.sets.windows.losses import Misses

SEARCH_ROUNDS = 6  # for the best window of one length under several modes; each looks a third as far
ON_A_POINT = 1e-5  # of a window's width; an end that near a point mass was meant to be on it
# The depths below a score at which a window is checked to hold y still. Gaps start at 2% of λ, and reach 21 in log λ.
DEPTHS = np.append(np.cumsum(0.02 * 1.07 ** np.arange(64)), -LOWEST)


class TwoSided(WindowChoices):
    """Windows of any length within the limits."""

    def _sets(self, level: LogDensity) -> Sets:
        price, marks = price_of(level), self.marks
        below, above = self.loss.ends(level, (False, True))
        lowers, uppers = self.ends(marks.around(below), False), self.ends(marks.around(above), True)
        first, lower = lowers.best(price)
        last, upper = uppers.best(price)
        steps = last - first
        fewest, most = self._step_limits
        length = marks.between(lower, upper, steps)
        length = length + self.cell if self.cell else length
        if len(rows := np.flatnonzero(~((steps >= fewest) & (steps <= most)))):
            too_long = (steps > most)[rows]
            prices = np.broadcast_to(price, len(steps))[rows]
            lower, upper = lower.copy(), upper.copy()
            lower[rows], upper[rows], length[rows], _ = self._within_limits(
                rows, too_long, lowers, uppers, prices
            )
        return self.as_sets(lower, upper, length)

    def _within_limits(
        self, rows: IntArray, too_long: BoolArray, lowers: Ends, uppers: Ends, price: FloatArray
    ) -> Option:
        if self.loss.nested and too_long.all():
            return self._longest.take(rows)
        shortest = self._shortest.take(rows)
        if self.loss.nested:
            return self._longest.take(rows).where(too_long, shortest) if too_long.any() else shortest
        longest = [self._longest.take(rows)] if self.family.max_length < np.inf else []
        return cheapest([shortest, *longest, self._best_pair(rows, lowers, uppers, price)], price)

    def _best_pair(self, rows: IntArray, lowers: Ends, uppers: Ends, price: FloatArray) -> Option:
        """Of every candidate for the lower end with every one for the upper. Its loss is ∞ if no pair is allowed."""
        first, last = (places.ravel() for places in np.indices((lowers.y.shape[1], uppers.y.shape[1])))
        lower, upper = lowers.y[rows][:, first], uppers.y[rows][:, last]
        steps = uppers.index[rows][:, last] - lowers.index[rows][:, first]
        fewest, most = (np.broadcast_to(limit, len(self.law))[rows, None] for limit in self._step_limits)
        allowed = (steps >= fewest) & (steps <= most)
        loss = np.where(allowed, lowers.losses[rows][:, first] + uppers.losses[rows][:, last], np.inf)
        length = np.where(allowed, self.marks.between(lower, upper, steps) + self.cell, 0)
        return Option(*at_argmin(loss + price[:, None] * length, lower, upper, length, loss))

    @cached_property
    def _step_limits(self) -> tuple[FloatArray, FloatArray]:
        """The fewest and the most steps from one end to the other. There is at least one, whatever `max_length` is."""
        shortest, longest = self.limits
        least = 1.0 if self.window.step and self.marks.step > self.cell else 0.0
        most = np.maximum(self.marks.steps_within(longest - self.cell), least)
        return np.clip(self.marks.steps_over(shortest - self.cell), least, most), most

    @property
    def _may_be_empty(self) -> bool:
        return isinstance(self.loss, Misses) and not (self.window.step or self.family.min_length)

    @property
    def never_empty(self) -> BoolArray:
        if self._may_be_empty and isinstance(self.loss, Misses):
            return np.asarray(self.loss.points[1].any(axis=1))
        return super().never_empty

    @cached_property
    def _shortest(self) -> Option:
        if not self._may_be_empty:
            return self._of_steps(self._step_limits[0])
        nothing = np.full(len(self.law), np.nan)
        return Option(nothing, nothing, np.zeros(len(nothing)), np.ones(len(nothing)))

    @cached_property
    def _longest(self) -> Option:
        return self._of_steps(self._step_limits[1])

    def of_length(self, length: FloatArray) -> Option:
        return self._of_steps(self.marks.steps_within(length - self.cell))

    def _of_steps(self, steps: FloatArray) -> Option:
        """The best window of so many steps, or of all that there is room for."""
        marks = self.marks
        first, last = self.range
        steps = np.broadcast_to(np.clip(last - first, 0, np.reshape(steps, (-1, 1))), (len(self.law), 1))
        starts = self.loss.starts(marks.width(steps[:, 0]))
        if self.loss.nested:
            return self._best_start(marks.around(starts), steps)
        best = self._best_start(marks.nearest(starts), steps)
        lowest, highest = self.law.ppf(np.broadcast_to([0.1, 0.9], (len(self.law), 2))).T
        for reach in (highest - lowest) / 16 / 3.0 ** np.arange(SEARCH_ROUNDS)[:, None]:
            moves = np.maximum(reach, marks.step)[:, None] * np.array([0, -2, -1, 1, 2])
            best = self._best_start(marks.nearest(best.lower[:, None] + moves), steps)
        return best

    def _best_start(self, index: FloatArray, steps: FloatArray) -> Option:
        """Of the windows that start at those marks, rows × candidates."""
        first, last = self.range
        start = np.clip(index, first, np.maximum(last - steps, first))
        lower = self.marks.value(start, False)
        upper = self.marks.value(start + steps, True)
        if not self.marks.step:
            lower, upper = self._onto_points(lower, upper, steps)
        loss: FloatArray = self.loss.beyond(lower, False) + self.loss.beyond(upper, True)
        lower, upper, loss = at_argmin(loss, lower, upper, loss)
        return Option(lower, upper, self.marks.between(lower, upper, steps[:, 0]) + self.cell, loss)

    def _onto_points(
        self, lower: FloatArray, upper: FloatArray, width: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """A window that all but reaches a point mass, or a bound, is moved to end exactly there."""
        low, high = self.family.low, self.family.high
        for point in (*self.law.point_masses()[0], low, high):
            if np.isfinite(point) and low <= point <= high:
                starts, stops = (np.abs(end - point) <= ON_A_POINT * width for end in (lower, upper))
                lower = np.where(starts, point, np.where(stops, np.maximum(point - width, low), lower))
                upper = np.where(stops, point, np.where(starts, np.minimum(point + width, high), upper))
        return lower, upper

    def _scores(self, y: FloatArray) -> FloatArray:
        """Under several modes, a longer window may jump to another and let go of y. The score must lie below that."""
        scores = super()._scores(y)
        if self.loss.nested:
            return scores
        start = np.minimum(scores, self.loss.level_holding(0.0) + 1)
        rows = np.flatnonzero(np.isfinite(start) & ~self._is_settled(self._sets(np.maximum(start, LOWEST))))
        if len(rows):
            some = self.take(rows)
            assert isinstance(some, TwoSided)
            scores[rows] = np.minimum(scores[rows], some._level_below_which_always_held(y[rows], start[rows]))
        return scores

    def _is_settled(self, sets: Sets) -> BoolArray:
        """Whether every longer window will contain this one.

        Best windows that overlap are nested, unless a limit binds, and two that each hold over half must overlap.
        """
        fewest, most = (self.marks.width(steps) + self.cell for steps in self._step_limits)
        free = (sets.length > fewest) & np.isinf(most)
        return (sets.length >= most) | (free & (self.family.probability(self.law, sets) > 0.5))

    def _level_below_which_always_held(self, y: FloatArray, start: FloatArray) -> FloatArray:
        """Scan down from `start` for the lowest level that misses y, then bisect. ∞ if none of them does."""
        missed = np.full(len(y), np.inf)  # the lowest such level so far
        held = np.full(len(y), np.inf)  # the next below it; -∞ until one is found
        for depth in DEPTHS:
            level = start - depth
            sets = self._sets(level)
            holds = sets.contains(y)
            missed = np.where(holds, missed, level)
            held = np.where(holds, np.where(np.isneginf(held), level, held), -np.inf)
            if np.all(holds & self._is_settled(sets)):
                break
        rows = np.isfinite(held)
        held[rows] = np.maximum(held[rows], missed[rows] - 100)  # the last depth is too far to bisect from
        while np.any(missed[rows] - held[rows] > MARGIN):
            middle = np.zeros(len(y))
            middle[rows] = (missed[rows] + held[rows]) / 2
            holds = self._holds(middle, y)
            held = np.where(rows & holds, middle, held)
            missed = np.where(rows & ~holds, middle, missed)
        return held
