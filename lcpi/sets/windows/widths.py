"""Windows whose lengths come from a short list. Each length has one best window, whatever λ is."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import cast

import numpy as np

from lcpi._arrays import FloatArray, IntArray, LogDensity, blocks
from lcpi.densities.sets import LengthCurve, Sets
from lcpi.sets.roots import LOWEST
from lcpi.sets.windows.base import FARTHEST_START, MARGIN, Option, WindowChoices, cheapest, price_of
from lcpi.sets.windows.marks import SLACK

FEW_WIDTHS = 8  # it is quicker to place a window of each once than to look for the nearest at every λ
MOST_KEPT = 2**18  # windows, over rows and widths; more are found again when they are needed


class OfWidths(WindowChoices):
    """`form` has the same rows, and places a window of any one length."""

    def __init__(self, form: WindowChoices) -> None:
        super().__init__(form.family, form.law, form.inputs, form.window, form.marks)
        self.form, self.widths = form, np.array(cast(tuple[float, ...], form.window.widths))

    def of_length(self, length: FloatArray) -> Option:
        return self.form.of_length(length)

    @cached_property
    def _allowed(self) -> tuple[IntArray, IntArray]:
        """The places of the first and the last width that each row's limits allow, or else of the nearest."""
        shortest, longest = self.limits
        longest = np.minimum(longest, self.family.high - self.family.low)
        last = np.maximum(np.searchsorted(self.widths, longest * (1 + SLACK), side="right") - 1, 0)
        return np.minimum(np.searchsorted(self.widths, shortest * (1 - SLACK)), last), last

    def _at(self, place: IntArray | int) -> Option:
        return self.of_length(self.widths[np.clip(place, *self._allowed)])

    def _each(self) -> Iterator[Option]:
        """From the shortest up."""
        return map(self._at, range(len(self.widths)))

    @cached_property
    def _kept(self) -> list[Option] | None:
        return list(self._each()) if len(self.law) * len(self.widths) <= MOST_KEPT else None

    @property
    def _options(self) -> Iterable[Option]:
        return self._kept or self._each()

    def _sets(self, level: LogDensity) -> Sets:
        lower, upper, length, _ = cheapest(self._options, price_of(level))
        return self.as_sets(lower, upper, length.copy())

    def _growth(self, level: LogDensity) -> Iterator[tuple[Option, FloatArray]]:
        """Each row's windows in turn as the level falls from there, each with the level at which it is left."""
        current = cheapest(self._options, price_of(level))
        while True:
            following, best_rate = current, np.zeros(len(self.law))
            for option in self._options:
                added = option.length - current.length
                rate = (current.loss - option.loss) / np.where(added > 0, added, np.inf)
                following = option.where(rate > best_rate, following)
                best_rate = np.maximum(rate, best_rate)
            yield (
                current,
                np.log(best_rate, out=np.full(len(best_rate), -np.inf), where=best_rate > price_of(LOWEST)),
            )
            if not np.any(best_rate > 0):
                return
            current = following

    def _length_curve(self, lowest: FloatArray, highest: FloatArray) -> LengthCurve | None:
        lengths, levels = [], []
        for option, left_at in self._growth(highest):
            lengths.append(option.length)
            if np.all(left_at <= lowest):
                break
            levels.append(left_at)
        tops = np.reshape(levels, (-1, len(lowest)))
        turn, row = np.nonzero(tops > lowest)
        jump_width = np.full(len(row), 1e-300)  # in the level: a length changes all at once
        return LengthCurve(lengths[0], row, tops[turn, row], jump_width, np.diff(lengths, axis=0)[turn, row])

    def _scores(self, y: FloatArray) -> FloatArray:
        """The level at which a row leaves the last window that lacks its y. That is exact, nested or not."""
        if self._kept is None and len(y) > 1:
            parts = blocks(len(y), max(MOST_KEPT // len(self.widths), 1))
            return np.concatenate([self.take(rows)._scores(y[rows]) for rows in parts])
        scores = np.full(len(y), np.inf)
        for option, left_at in self._growth(np.inf):
            holds = self.as_sets(option.lower, option.upper, option.length).contains(y)
            scores = np.where(holds, scores, left_at - MARGIN)
        return scores


class OfNearestWidths(OfWidths):
    """Where windows are nested, the loss is convex in the width. The best is then next to the length of `form`."""

    def _sets(self, level: LogDensity) -> Sets:
        above = np.searchsorted(self.widths, self.form._sets(level).length)
        lower, upper, length, _ = cheapest([self._at(above - 1), self._at(above)], price_of(level))
        return self.as_sets(lower, upper, length)

    def _length_curve(self, lowest: FloatArray, highest: FloatArray) -> None:
        return None

    def _scores(self, y: FloatArray) -> FloatArray:
        return self.searched(y, np.clip(self.form._scores(y), -FARTHEST_START, FARTHEST_START))


def of_widths(form: WindowChoices) -> OfWidths:
    is_many = len(cast(tuple[float, ...], form.window.widths)) > FEW_WIDTHS
    return OfNearestWidths(form) if is_many and form.loss.nested else OfWidths(form)
