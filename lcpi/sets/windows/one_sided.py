"""A bound: a window with one end to choose, whose length is its margin from the fit."""

from functools import cached_property

import numpy as np

from lcpi._arrays import FloatArray, LogDensity
from lcpi.densities.sets import Sets
from lcpi.sets.windows.base import Option, WindowChoices, price_of
from lcpi.sets.windows.losses import Misses


class OneSided(WindowChoices):
    """It lies where its loss says, but no nearer to the fit than the limits allow, and no further."""

    @property
    def _is_upper(self) -> bool:
        return self.window.side == "upper"

    def _sets(self, level: LogDensity) -> Sets:
        nearest, furthest = self._index_limits
        index = self.marks.around(self.loss.ends(level, [self._is_upper])[0])
        if isinstance(self.loss, Misses):  # a stretch of low density may not be worth crossing
            index = np.hstack([nearest, index, np.where(np.isfinite(furthest), furthest, nearest)])
        index = np.clip(index, np.minimum(nearest, furthest), np.maximum(nearest, furthest))
        bound = self.ends(index, self._is_upper).best(price_of(level))[1]
        return self.as_sets(*self._reaching(bound))

    def of_length(self, length: FloatArray) -> Option:
        bound = self.ends((self.fit + (length if self._is_upper else -length))[:, None], self._is_upper)
        return Option(*self._reaching(bound.y[:, 0]), bound.losses[:, 0])

    @cached_property
    def _index_limits(self) -> tuple[FloatArray, FloatArray]:
        """The marks nearest to the fit and furthest from it that the limits allow, as columns."""
        marks = self.marks
        shortest, longest = self.limits
        if self._is_upper:
            nearest = marks.up((self.fit + shortest)[:, None])
            return nearest, np.maximum(marks.down((self.fit + longest)[:, None]), nearest)
        nearest = marks.down((self.fit - shortest)[:, None])
        return nearest, np.minimum(marks.up((self.fit - longest)[:, None]), nearest)

    def _reaching(self, bound: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The two ends and the length."""
        if self._is_upper:
            return np.minimum(self._other_end, bound), bound, np.maximum(bound - self.fit, 0)
        return bound, np.maximum(self._other_end, bound), np.maximum(self.fit - bound, 0)

    @cached_property
    def _other_end(self) -> FloatArray:
        """The response's own limit."""
        family, law = self.family, self.law
        if family.discrete:
            end = (
                np.maximum(law.support()[0], law.lower_limits()) + 0.5
                if self._is_upper
                else law.upper_ends() - 0.5
            )
            return np.broadcast_to(end, len(law))
        return np.clip(law.ppf(np.full(len(law), 0.0 if self._is_upper else 1.0)), family.low, family.high)
