"""The times of the labeled rows: which forecasts can be tried on them, and which rows come next."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray, IntArray, Rows
from lcpi.data.splits import ClusterSplitter, Fold

DEFAULT_SHARE = 1 / 6  # of the span: the default horizon
RECENT_SHARE = 1 / 3  # of the span: enough to average over the seasons
SLACK = 0.1  # of a step, since months and years differ in length
EARLIEST = 0.55  # the share of the rows before the first origin, so that its fit is like the final one
FEWEST_LATER, EARLIEST_IF_FEW = 60, 1 / 3  # an earlier origin is taken, rather than leave fewer rows to test
FEWEST_TESTED = 100  # rows; those beyond the horizon are tested too, if the origins reach fewer within it
CLUSTER_FOLDS = 5  # at each origin, if the rows to come are of new clusters


class Horizon(NamedTuple):
    """As the user gave it: a number in the time column's units, or a duration in days."""

    amount: float
    is_duration: bool


@dataclass(frozen=True)
class Timeline:
    """Each row's time, how far ahead the user will predict, and each row's cluster if that is for new ones."""

    times: FloatArray
    horizon: float
    clusters: IntArray | None = None

    @staticmethod
    def of(times: FloatArray, horizon: float | None, clusters: IntArray | None = None) -> "Timeline":
        """The default horizon is a whole number of steps. A few very early rows do not lengthen it."""
        line = Timeline(times, horizon or 0.0, clusters)
        steps = max(
            np.floor(min(DEFAULT_SHARE * float(np.ptp(times)), line.tested_span) / line.step + SLACK), 1
        )
        return replace(line, horizon=horizon or min(float(steps * line.step), line.longest_horizon))

    def take(self, rows: Rows) -> "Timeline":
        return replace(
            self, times=self.times[rows], clusters=None if self.clusters is None else self.clusters[rows]
        )

    @cached_property
    def distinct(self) -> FloatArray:
        return np.unique(self.times)

    @cached_property
    def step(self) -> float:
        return float(np.median(np.diff(self.distinct)))

    @property
    def longest_horizon(self) -> float:
        """That can be tried, since a fit needs two distinct times."""
        return float(self.distinct[-1] - self.distinct[1])

    @property
    def tested_span(self) -> float:
        """The time that the rows after the first origin usually span."""
        return float(self.times.max() - np.quantile(self.times, EARLIEST, method="lower"))

    @property
    def share_before_horizon(self) -> float:
        """Of the rows: those that a fit may use, if it is to predict a whole horizon."""
        return float(np.mean(self.times <= self.times.max() - self.horizon + SLACK * self.step))

    def _origins(self, usual: int, most: int) -> FloatArray:
        """Evenly spaced times, from each of which the rows go on for a whole horizon."""
        times, rows = self.distinct, len(self.times)
        seen = np.searchsorted(np.sort(self.times), times, side="right")  # the rows up to each time

        def place_of(time: FloatArray | float) -> IntArray:
            return np.searchsorted(times, time + SLACK * self.step, side="right") - 1

        # 1. The last origin leaves a horizon after it, and has two times to fit on.
        last = int(np.clip(place_of(times[-1] - self.horizon), 1, len(times) - 2))
        # 2. The first has the usual share of the rows before it, or fewer if too few would come after.
        usual_place = np.searchsorted(seen, EARLIEST * rows)
        leaving_enough = np.searchsorted(seen, rows - FEWEST_LATER, side="right") - 1
        if leaving_enough < usual_place:
            usual_place = min(usual_place, max(leaving_enough, np.searchsorted(seen, EARLIEST_IF_FEW * rows)))
        first = int(np.clip(usual_place, 1, last))
        # 3. Between them come enough origins to reach every row, as far as the cost allows.
        to_reach_all = np.ceil((times[last] - times[first]) / self.horizon) + 1
        wished = np.linspace(times[first], times[last], int(np.clip(to_reach_all, usual, most)))
        return np.unique(times[np.minimum(place_of(wished), last)])

    def forecasts(self, usual: int, most: int, seed: int) -> list[Fold]:
        """About `usual` folds, each of which predicts later rows from earlier ones; up to `most` for a short horizon.

        Origins may be closer than the horizon. A row is still tested only once, from one of those that reach it.
        """
        parts = 1 if self.clusters is None else CLUSTER_FOLDS
        origins = self._origins(max(usual // parts, 2), max(most // parts, 2))
        nearest = np.searchsorted(origins, self.times) - 1
        leads = np.sort((self.times - origins[nearest])[nearest >= 0])
        reach = max(self.horizon, leads[:FEWEST_TESTED][-1]) + SLACK * self.step
        furthest = np.searchsorted(origins, self.times - reach)
        choices = nearest + 1 - furthest
        drawn = furthest + (np.random.default_rng(seed).random(len(choices)) * choices).astype(int)
        folds = [
            Fold(self.times <= origin, (choices > 0) & (drawn == index))
            for index, origin in enumerate(origins)
        ]
        if self.clusters is not None:
            others = ClusterSplitter.of(self.clusters).folds(parts, seed)
            tests = [(fold.train, fold.test & part.test) for fold in folds for part in others]
            folds = [
                Fold(train & ~np.isin(self.clusters, self.clusters[test]), test) for train, test in tests
            ]
        return [fold for fold in folds if fold.test.any() and fold.train.any()]

    def recent(self, window: float, ahead: float) -> tuple[IntArray, FloatArray]:
        """The rows of the last `window` of time, and the multiple of `ahead` that moves each to just after the end."""
        ages = self.times.max() - self.times
        rows = np.flatnonzero(ages < window * (1 - 1e-9))
        return rows, ahead * (np.floor(ages[rows] / ahead + 1e-9) + 1)

    def following(self, after: float, last: float, cycle: float) -> tuple[IntArray, FloatArray]:
        """The same, to whole steps between `after` and `last` from the end, and by whole cycles such as years.

        A drift's law depends on the very time, so a row must not land between two months, or in another season.
        """
        gaps = np.diff(self.distinct)
        off = np.abs(gaps - self.step)
        step = float(gaps[off <= off.min() + SLACK * self.step].mean())  # months and years differ in length
        skipped = round(after / step)
        steps = max(round((last - after) / step), 1)
        period = max(round(cycle / step), 1)
        ages = self.times.max() - self.times
        rows = np.flatnonzero(ages < max(self.window, cycle) * (1 - 1e-9))
        ahead = 1 + (-np.round(ages[rows] / step) - skipped - 1) % (period * np.ceil(steps / period))
        is_due = ahead <= max(steps, ahead.min())
        return rows[is_due], (ages[rows] + step * (skipped + np.minimum(ahead, steps)))[is_due]

    @property
    def window(self) -> float:
        """The stretch of time that counts as recent."""
        return max(self.horizon, RECENT_SHARE * float(np.ptp(self.times)))

    @property
    def stretch(self) -> float:
        """Errors within this much time are taken as correlated. About eight such stretches are tested."""
        return max(self.step, self.tested_span / 8)
