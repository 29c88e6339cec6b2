"""Each row's chance of still being followed at a time, given its predictors: a Cox model of the censoring.

Left censoring is the same, with time reversed.
"""

from dataclasses import dataclass, replace

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, Rows
from lcpi.densities.intervals import Intervals

LEAST_CHANCE = (
    0.1  # of being followed. No row stands for more than its inverse, and the fitted law does the rest.
)
STEPS = 16  # into which the growth of a row's weight is cut
NEWTON_STEPS = 25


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


def _whitened(matrix: FloatArray) -> FloatArray:
    matrix = matrix - matrix.mean(axis=0)
    matrix = matrix / np.maximum(matrix.std(axis=0), 1e-300)
    sizes, directions = np.linalg.eigh(matrix.T @ matrix / len(matrix))
    return matrix @ (directions[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8]))


def _from_here_on(values: FloatArray) -> FloatArray:
    return np.cumsum(values[::-1], axis=0)[::-1]


def _relative_hazards(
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
    return np.exp(np.clip(x @ slopes, -30, 30))


def fit_follow_up(intervals: Intervals, matrix: FloatArray, weights: FloatArray) -> FollowUp:
    """Only censoring on one side has a time of follow-up. Otherwise no row is weighted."""
    censored = intervals.censored
    upward = bool(np.isinf(intervals.high[censored]).all())
    if not censored.any() or not (upward or np.isinf(intervals.low[censored]).all()):
        return FollowUp.unweighted(intervals)
    sign = 1 if upward else -1
    # A value that is seen at the very time of a censoring comes before it.
    order = np.lexsort([censored, sign * intervals.recorded])
    time, censored, weights = (
        sign * intervals.recorded[order],
        censored[order],
        np.maximum(weights[order], 1e-12),
    )
    times, start = np.unique(time[censored], return_index=True)
    first = np.flatnonzero(censored)[start]
    ended, at_risk = np.add.reduceat(weights * censored, first), _from_here_on(weights)[first]
    # Where a study ends, all its rows are censored at once, which says nothing of the predictors.
    closing = ended > (1 - 1e-9) * at_risk
    own = weights * censored * ~np.isin(time, times[closing])
    hazards = _relative_hazards(_whitened(matrix[order]), weights, first, ended * ~closing, own)
    # With no predictors, these steps give Kaplan and Meier's estimate.
    steps = (
        -np.log(np.maximum(1 - ended / at_risk, 1e-300)) * at_risk / _from_here_on(weights * hazards)[first]
    )
    reached, most = np.append(0, np.cumsum(steps)), -np.log(LEAST_CHANCE)
    log_weight = np.minimum(hazards * reached[np.searchsorted(times, time)], most)
    lost = censored & (
        (hazards * reached[np.searchsorted(times, time, "right")] > most) | np.isin(time, times[closing])
    )
    middles = np.outer(log_weight / hazards, (np.arange(STEPS) + 0.5) / STEPS)
    grew = times[np.minimum(np.searchsorted(reached[1:], middles), len(times) - 1)]
    return FollowUp(np.exp(log_weight), sign * grew, lost, upward).take(np.argsort(order))
