"""Each row's chance of still being followed at a time, given its predictors: a Cox model of the censoring.

Left censoring is the same, with time reversed.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, Rows
from lcpi.densities.intervals import Intervals

LEAST_CHANCE = (
    0.1  # of being followed. No row stands for more than its inverse, and the fitted law does the rest.
)
STEPS = 16  # into which the growth of a row's weight is cut
NEWTON_STEPS = 25
SIDES: tuple[Literal["left"], Literal["right"]] = ("left", "right")


@dataclass(frozen=True)
class FollowUp:
    """A row's weight at a time is 1 over its chance of being followed that long. It grows from 1 to `weight`."""

    weight: FloatArray  # at the row's own time
    times: FloatArray  # rows × steps, at which it grew
    lost: BoolArray  # censored where too few rows are followed any further to stand in for it
    upward: bool = True  # false for left censoring

    @staticmethod
    def unweighted(intervals: Intervals) -> "FollowUp":
        rows = len(intervals.low)
        return FollowUp(np.ones(rows), np.zeros((rows, 0)), intervals.censored)

    def take(self, rows: Rows) -> "FollowUp":
        return replace(self, weight=self.weight[rows], times=self.times[rows], lost=self.lost[rows])

    @property
    def growth(self) -> FloatArray:
        """Of the weight, at each of `times`."""
        return np.diff(self.weight[:, None] ** np.linspace(0, 1, self.times.shape[1] + 1))


def _whitening(centred: FloatArray) -> FloatArray:
    spreads = np.maximum(centred.std(axis=0), 1e-300)
    sizes, directions = np.linalg.eigh((centred / spreads).T @ (centred / spreads) / len(centred))
    return directions[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8]) / spreads[:, None]


def _from_here_on(values: FloatArray) -> FloatArray:
    return np.cumsum(values[::-1], axis=0)[::-1]


def _cox_slopes(
    x: FloatArray, weights: FloatArray, first: np.ndarray, ended: FloatArray, own: FloatArray
) -> FloatArray:
    """By Breslow's partial likelihood. A ridge gives the whole linear predictor a prior standard deviation of 1.

    The rows are in order of time. At each time of censoring, those from `first` on are at risk, and a weight of
    `ended` is censored. `own` is each row's share of that.
    """
    slopes, ridge = np.zeros(x.shape[1]), x.shape[1]
    for _ in range(NEWTON_STEPS if ridge else 0):
        risk = weights * np.exp(np.clip(x @ slopes, -30, 30))
        totals = np.maximum(_from_here_on(risk)[first], 1e-300)
        means = _from_here_on(x * risk[:, None])[first] / totals[:, None]
        expected = risk * np.cumsum(np.bincount(first, ended / totals, len(x)))
        information = x.T * expected @ x - means.T * ended @ means + ridge * np.eye(ridge)
        step = np.linalg.solve(information, (own - expected) @ x - ridge * slopes)
        slopes += step / max(size := float(np.linalg.norm(step)), 1)
        if size < 1e-6:
            break
    return slopes


@dataclass(frozen=True)
class CensoringModel:
    """A Cox model. Its `times` are negated under left censoring."""

    upward: bool
    centre: FloatArray
    slopes: FloatArray
    times: FloatArray
    reached: FloatArray  # the cumulative hazard at the centre: 0, and then after each time
    closes: float  # the time at which all the rows that are left are censored; ∞ if there is none

    @staticmethod
    def fit(intervals: Intervals, matrix: FloatArray, weights: FloatArray) -> "CensoringModel | None":
        """Only censoring on one side has a time of follow-up."""
        censored = intervals.censored
        upward = bool(np.isinf(intervals.high[censored]).all())
        if not censored.any() or not (upward or np.isinf(intervals.low[censored]).all()):
            return None
        time = intervals.recorded if upward else -intervals.recorded
        order = np.lexsort(
            [censored, time]
        )  # a value that is seen at the very time of a censoring comes before it
        time, censored, weights = time[order], censored[order], np.maximum(weights[order], 1e-12)
        times, start = np.unique(time[censored], return_index=True)
        first = np.flatnonzero(censored)[start]
        ended, at_risk = np.add.reduceat(weights * censored, first), _from_here_on(weights)[first]
        # Where a study ends, all its rows are censored at once, which says nothing of the predictors.
        closing = ended > (1 - 1e-9) * at_risk
        closes, centre = float(times[closing].min(initial=np.inf)), matrix.mean(axis=0)
        centred = (matrix[order] - centre) * (np.ptp(matrix, axis=0) > 0)
        whitening, own = _whitening(centred), weights * censored * (time < closes)
        slopes = whitening @ _cox_slopes(centred @ whitening, weights, first, ended * ~closing, own)
        slopes[np.ptp(matrix, axis=0) == 0] = 0
        risk = _from_here_on(weights * np.exp(np.clip(centred @ slopes, -30, 30)))[first]
        # With no predictors, these steps give Kaplan and Meier's estimate.
        steps = -np.log(np.maximum(1 - ended / at_risk, 1e-300)) * at_risk / risk
        return CensoringModel(upward, centre, slopes, times, np.append(0, np.cumsum(steps)), closes)

    def follow_up(self, intervals: Intervals, matrix: FloatArray) -> FollowUp:
        sign, hazards = (
            1 if self.upward else -1,
            np.exp(np.clip((matrix - self.centre) @ self.slopes, -30, 30)),
        )
        time, most = sign * intervals.recorded, -np.log(LEAST_CHANCE)
        before, after = (hazards * self.reached[np.searchsorted(self.times, time, side)] for side in SIDES)
        log_weight = np.minimum(before, most)
        middles = np.outer(log_weight / hazards, (np.arange(STEPS) + 0.5) / STEPS)
        grew = self.times[np.minimum(np.searchsorted(self.reached[1:], middles), len(self.times) - 1)]
        lost = intervals.censored & ((after > most) | (time >= self.closes))
        return FollowUp(np.exp(log_weight), sign * grew, lost, self.upward)
