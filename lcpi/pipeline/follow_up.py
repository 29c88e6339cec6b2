"""Each row's chance of being in sight at each time: it must have entered, and not yet been censored.

The chance of the second comes from a Cox model. That has more terms than the law, so that the two do not go wrong
together: their squares, the calendar, and any entry. Left censoring is the same, with time reversed.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray, Rows, weighted_quantiles
from lcpi.densities.intervals import Intervals
from lcpi.formula.encoder import Design

LEAST_CHANCE = 0.1  # of either. No row stands for more than its inverse, and the fitted law does the rest.
STEPS = 16  # into which the growth of a row's weight is cut
ENTRY_STEPS = 32  # and its fall, as other rows enter
NEWTON_STEPS = 25
MOST_SQUARED = 10  # columns; a formula with more has curves of its own, or too many terms to bear more


@dataclass(frozen=True)
class FollowUp:
    """A row's weight at a time is 1 over its chance of being in sight then."""

    times: FloatArray  # rows × steps, at which it changed
    weights: FloatArray  # at first, and then after each of those
    upward: bool = True  # false for left censoring

    @staticmethod
    def unweighted(intervals: Intervals) -> "FollowUp":
        rows = len(intervals.low)
        return FollowUp(np.zeros((rows, 0)), np.ones((rows, 1)))

    def take(self, rows: Rows) -> "FollowUp":
        return replace(self, times=self.times[rows], weights=self.weights[rows])

    @property
    def weight(self) -> FloatArray:
        """At the row's own time."""
        return self.weights[:, -1]

    @property
    def growth(self) -> FloatArray:
        return np.diff(self.weights)


def _whitening(centred: FloatArray) -> FloatArray:
    spreads = np.maximum(centred.std(axis=0), 1e-300)
    sizes, directions = np.linalg.eigh((centred / spreads).T @ (centred / spreads) / len(centred))
    return directions[:, sizes > 1e-8] / np.sqrt(sizes[sizes > 1e-8]) / spreads[:, None]


@dataclass(frozen=True)
class RiskSets:
    """Of rows in order of time. At each time of censoring, those from `first` on are at risk, if they have entered."""

    first: IntArray
    entered: IntArray  # the number of those times that came before each row's entry

    def totals(self, values: FloatArray) -> FloatArray:
        """Over the rows at risk at each time."""
        waiting = np.zeros((len(self.first) + 1, *values.shape[1:]))
        late = np.flatnonzero(self.entered)
        np.add.at(waiting, self.entered[late], values[late])
        return np.cumsum(values[::-1], axis=0)[::-1][self.first] - np.cumsum(waiting[::-1], axis=0)[::-1][1:]

    def met(self, rates: FloatArray) -> FloatArray:
        """For each row, their sum over the times at which it is at risk."""
        return (
            np.cumsum(np.bincount(self.first, rates, len(self.entered)))
            - np.append(0, np.cumsum(rates))[self.entered]
        )


def _cox_slopes(
    x: FloatArray, weights: FloatArray, sets: RiskSets, ended: FloatArray, own: FloatArray
) -> FloatArray:
    """By Breslow's partial likelihood. A ridge gives the whole linear predictor a prior standard deviation of 1.

    At each time, a weight of `ended` is censored. `own` is each row's share of that.
    """
    slopes, ridge = np.zeros(x.shape[1]), x.shape[1]
    for _ in range(NEWTON_STEPS if ridge else 0):
        risk = weights * np.exp(np.clip(x @ slopes, -30, 30))
        totals = np.maximum(sets.totals(risk), risk[sets.first])
        means = sets.totals(x * risk[:, None]) / totals[:, None]
        expected = risk * sets.met(ended / totals)
        information = x.T * expected @ x - means.T * ended @ means + ridge * np.eye(ridge)
        step = np.linalg.solve(information, (own - expected) @ x - ridge * slopes)
        slopes += step / max(size := float(np.linalg.norm(step)), 1)
        if size < 1e-6:
            break
    return slopes


@dataclass(frozen=True)
class CoxColumns:
    """Makes standardised columns from the terms, and adds the squares of some."""

    centre: FloatArray
    spread: FloatArray  # ∞ for a constant
    squared: BoolArray

    @staticmethod
    def of(terms: FloatArray) -> "CoxColumns":
        low, high = terms.min(axis=0), terms.max(axis=0)
        is_graded = np.any((low < terms) & (terms < high), axis=0)
        spread = np.where(high > low, terms.std(axis=0), np.inf)
        return CoxColumns(terms.mean(axis=0), spread, is_graded & (is_graded.sum() <= MOST_SQUARED))

    def __call__(self, terms: FloatArray) -> FloatArray:
        standard = (terms - self.centre) / self.spread
        return np.hstack([standard, standard[:, self.squared] ** 2 - 1])


@dataclass(frozen=True)
class CensoringModel:
    """A Cox model. Its `times` are negated under left censoring."""

    upward: bool
    columns: CoxColumns
    slopes: FloatArray
    times: FloatArray
    reached: FloatArray  # the cumulative hazard at the centre: 0, and then after each time
    entries: (
        FloatArray  # by each of which an equal share more of the rows has entered; none without late entry
    )

    @staticmethod
    def fit(intervals: Intervals, matrix: FloatArray, weights: FloatArray) -> "CensoringModel | None":
        """Only censoring on one side has a time of follow-up."""
        censored = intervals.censored
        upward = bool(np.isinf(intervals.high[censored]).all())
        if intervals.are_plain or not (upward or np.isinf(intervals.low[censored]).all()):
            return None
        columns, weights = CoxColumns.of(_with_entry(matrix, intervals)), np.maximum(weights, 1e-12)
        centred = columns(_with_entry(matrix, intervals))
        entries: FloatArray = np.zeros(0)
        if intervals.entry is not None:
            entries = weighted_quantiles(
                intervals.entry, weights, (np.arange(ENTRY_STEPS) + 0.5) / ENTRY_STEPS
            )
        if not censored.any():
            return CensoringModel(
                True, columns, np.zeros(centred.shape[1]), np.zeros(1), np.zeros(2), entries
            )
        time = intervals.recorded if upward else -intervals.recorded
        order = np.lexsort([censored, time])  # a value seen at the very time of a censoring comes before it
        time, censored, weights, centred = time[order], censored[order], weights[order], centred[order]
        times, start = np.unique(time[censored], return_index=True)
        sets = RiskSets(
            np.flatnonzero(censored)[start], np.searchsorted(times, intervals.entries[order], "right")
        )
        ended = np.add.reduceat(weights * censored, sets.first)
        at_risk = np.maximum(sets.totals(weights), ended)
        # Where a study ends, all its rows are censored at once, which says nothing of the predictors.
        closing = ended > (1 - 1e-9) * at_risk
        whitening = _whitening(centred)
        own = weights * censored * ~np.isin(time, times[closing])
        slopes = whitening @ _cox_slopes(centred @ whitening, weights, sets, ended * ~closing, own)
        risk = weights * np.exp(np.clip(centred @ slopes, -30, 30))
        # With no predictors, these steps give Kaplan and Meier's estimate.
        steps = -np.log(np.maximum(1 - ended / at_risk, 1e-300)) * at_risk
        steps /= np.maximum(sets.totals(risk), risk[sets.first])
        return CensoringModel(upward, columns, slopes, times, np.append(0, np.cumsum(steps)), entries)

    def follow_up(
        self, intervals: Intervals, matrix: FloatArray, after: FloatArray | float = -np.inf
    ) -> FollowUp:
        """From each row's entry, or from `after` if that is later. Under left censoring, neither plays a part."""
        sign = 1 if self.upward else -1
        time, start = (
            sign * intervals.recorded,
            np.maximum(intervals.entries, after if self.upward else -np.inf),
        )
        hazards = np.exp(np.clip(self.columns(_with_entry(matrix, intervals)) @ self.slopes, -30, 30))
        before = self.reached[np.searchsorted(self.times, start, "right")]
        reached = self.reached[np.searchsorted(self.times, time)]
        log_weight = np.clip(hazards * (reached - before), 0, -np.log(LEAST_CHANCE))
        middles = before[:, None] + np.outer(log_weight / hazards, (np.arange(STEPS) + 0.5) / STEPS)
        times = self.times[np.minimum(np.searchsorted(self.reached[1:], middles), len(self.times) - 1)]
        rises: FloatArray = np.outer(log_weight / STEPS, np.r_[0, np.ones(STEPS)])
        if len(self.entries):
            times, rises = self._with_entries(times, rises, start, time)
        return FollowUp(sign * times, np.exp(np.cumsum(rises, axis=1)), self.upward)

    def _with_entries(
        self, times: FloatArray, rises: FloatArray, start: FloatArray, end: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """A row first stands in for those that have yet to enter. `rises` are in its log weight, from 0."""
        log_weights = -np.log(np.maximum(np.arange(ENTRY_STEPS + 1) / ENTRY_STEPS, LEAST_CHANCE))
        first = log_weights[np.searchsorted(self.entries, start, "right")]
        is_met = (start[:, None] < self.entries) & (self.entries < end[:, None])
        times = np.hstack([times, np.broadcast_to(self.entries, is_met.shape)])
        rises = np.hstack([rises[:, 1:], np.diff(log_weights) * is_met])
        order = np.argsort(times, axis=1)
        return np.take_along_axis(times, order, 1), np.column_stack(
            [first, np.take_along_axis(rises, order, 1)]
        )


def _with_entry(matrix: FloatArray, intervals: Intervals) -> FloatArray:
    return matrix if intervals.entry is None else np.column_stack([matrix, intervals.entry])


def mean_part(design: Design) -> str:
    return "mean" if "mean" in design.encoder.parts else "mean features"


def censoring_terms(design: Design, frame: pd.DataFrame, places: IntArray) -> FloatArray:
    """Of the frame's rows at those places: the mean's columns, and when each row began, if the frame says."""
    encoder = design.encoder
    terms = [design.dense_matrix(mean_part(design))]
    if encoder.study.time in encoder.study.optional_columns(frame):
        terms.append(pd.Series(encoder.study.times(frame)[places]).ffill().bfill().fillna(0).to_numpy())
    elif encoder.since is not None:
        terms.append(encoder.since.starts(frame, "data")[places])
    return np.column_stack(terms)


def fit_censoring(
    intervals: Intervals, terms: FloatArray, weights: FloatArray | None
) -> CensoringModel | None:
    weights = np.ones(len(terms)) if weights is None else weights / max(weights.mean(), 1e-300)
    return CensoringModel.fit(intervals, terms, weights)
