"""The responses of a frame's rows, and how well sets cover them: plainly, or through censoring.

A censored row often says whether its set covers it, as when it has outlived the set's upper end. Such rows are weighted
by the inverse of their chance of being known. The fitted law's own probabilities are subtracted first and added back,
which lessens the noise, and makes the mean right if either that chance or the law is. Where too few rows are followed
long enough, the weights stop growing and the law fills in.

That chance comes from a Cox model of the censoring. It has more terms than the law, so that the two do not go wrong
together: their squares, and the calendar. Left censoring is the same, with time reversed.

References
----------
Robins and Rotnitzky (1992), "Recovery of information and adjustment for dependent censoring using surrogate markers".
Gerds and Schumacher (2006), "Consistent estimation of the expected Brier score in general survival models with
right-censored event times".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray, Rows
from lcpi._errors import warn
from lcpi.densities.base import Density
from lcpi.densities.intervals import Intervals, cumulative
from lcpi.densities.sets import Sets
from lcpi.formula.encoder import Design, Encoder
from lcpi.formula.reading import RowProblems
from lcpi.sets.base import SetFamily

LEAST_CHANCE = (
    0.1  # of being followed. No row stands for more than its inverse, and the fitted law does the rest.
)
STEPS = 16  # into which the growth of a row's weight is cut
NEWTON_STEPS = 25
MUCH_FILLED = 0.25
MOST_SQUARED = 10  # columns; a formula with more has curves of its own, or too many terms to bear more
NEGLIGIBLE = 1e-13  # a law that gives a row's interval less than this cannot say where in it the value lies


@dataclass(frozen=True)
class FollowUp:
    """A row's weight at a time is 1 over its chance of being followed that long. It grows from 1 to `weight`."""

    weight: FloatArray  # at the row's own time
    times: FloatArray  # rows × steps, at which it grew
    upward: bool = True  # false for left censoring

    @staticmethod
    def unweighted(intervals: Intervals) -> "FollowUp":
        rows = len(intervals.low)
        return FollowUp(np.ones(rows), np.zeros((rows, 0)))

    def take(self, rows: Rows) -> "FollowUp":
        return replace(self, weight=self.weight[rows], times=self.times[rows])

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
        time = time[order]
        censored = censored[order]
        weights = np.maximum(weights[order], 1e-12)
        times, start = np.unique(time[censored], return_index=True)
        first = np.flatnonzero(censored)[start]
        ended = np.add.reduceat(weights * censored, first)
        at_risk = _from_here_on(weights)[first]
        # Where a study ends, all its rows are censored at once, which says nothing of the predictors.
        closing = ended > (1 - 1e-9) * at_risk
        closes = float(times[closing].min(initial=np.inf))
        columns = CoxColumns.of(matrix)
        centred = columns(matrix[order])
        whitening = _whitening(centred)
        own = weights * censored * (time < closes)
        slopes = whitening @ _cox_slopes(centred @ whitening, weights, first, ended * ~closing, own)
        risk = _from_here_on(weights * np.exp(np.clip(centred @ slopes, -30, 30)))[first]
        # With no predictors, these steps give Kaplan and Meier's estimate.
        steps = -np.log(np.maximum(1 - ended / at_risk, 1e-300)) * at_risk / risk
        return CensoringModel(upward, columns, slopes, times, np.append(0, np.cumsum(steps)))

    def follow_up(self, intervals: Intervals, matrix: FloatArray) -> FollowUp:
        sign = 1 if self.upward else -1
        hazards = np.exp(np.clip(self.columns(matrix) @ self.slopes, -30, 30))
        reached = self.reached[np.searchsorted(self.times, sign * intervals.recorded)]
        log_weight = np.minimum(hazards * reached, -np.log(LEAST_CHANCE))
        middles = np.outer(log_weight / hazards, (np.arange(STEPS) + 0.5) / STEPS)
        grew = self.times[np.minimum(np.searchsorted(self.reached[1:], middles), len(self.times) - 1)]
        return FollowUp(np.exp(log_weight), sign * grew, self.upward)


@dataclass(frozen=True)
class Responses:
    """Responses that were all seen."""

    y: FloatArray  # NaN where a row has none

    def take(self, rows: Rows) -> "Responses":
        return Responses(self.y[rows])

    def placed(self, places: IntArray, rows: int) -> "Responses":
        """At those places among so many rows, of which the others have no response."""
        return Responses(_placed(self.y, places, rows, np.nan))

    def judge(self, law: Density, set_family: SetFamily) -> Callable[[Sets], FloatArray]:
        """From sets to each row's credit, whose mean estimates their coverage. Without censoring it is 0 or 1."""
        return lambda sets: 1.0 * sets.contains(self.y)

    def verdicts(self, sets: Sets, ends: tuple[float, float]) -> tuple[BoolArray, BoolArray]:
        """The rows that are known to be covered, and those that are known to be missed. `ends` are `outer_ends`."""
        covered = sets.contains(self.y)
        return covered, ~covered & ~np.isnan(self.y)

    def filled(self, law: Density, set_family: SetFamily, sets: Sets, credit: FloatArray) -> FloatArray:
        """Rows × 2. Their means are the shares that the law alone counts as covered, and as missed."""
        return np.zeros((len(self.y), 2))

    def log_likelihood(self, law: Density, logpdf: Callable[[FloatArray], FloatArray]) -> FloatArray:
        """`logpdf` is for the values that were seen."""
        return logpdf(self.y)

    def drawn(self, law: Density, uniform: FloatArray) -> FloatArray:
        """Values for residual checks. A censored one is drawn from its law."""
        return self.y


@dataclass(frozen=True)
class CensoredResponses(Responses):
    """Here `y` holds what was recorded."""

    intervals: Intervals
    follow_up: FollowUp

    def take(self, rows: Rows) -> "CensoredResponses":
        return CensoredResponses(self.y[rows], self.intervals.take(rows), self.follow_up.take(rows))

    def placed(self, places: IntArray, rows: int) -> "CensoredResponses":
        own = self.follow_up
        y, low, high = (
            _placed(each, places, rows, np.nan) for each in (self.y, self.intervals.low, self.intervals.high)
        )
        weight, times = (_placed(each, places, rows, 1) for each in (own.weight, own.times))
        return CensoredResponses(y, Intervals(low, high), FollowUp(weight, times, own.upward))

    def verdicts(self, sets: Sets, ends: tuple[float, float]) -> tuple[BoolArray, BoolArray]:
        covered, missed = self.intervals.within(_opened(sets, ends))
        seen, holds = ~self.intervals.censored, sets.contains(self.y)
        return np.where(seen, holds, covered), np.where(seen, ~holds, missed) & ~np.isnan(self.y)

    def filled(self, law: Density, set_family: SetFamily, sets: Sets, credit: FloatArray) -> FloatArray:
        """It is what the rows of known outcome leave unexplained, each weighted as when that became known."""
        ends, sign = outer_ends(law, set_family), 1 if self.follow_up.upward else -1
        opened = _opened(sets, ends)
        edges = sign * np.hstack([opened.lower, opened.upper])
        last = np.max(edges, axis=1, where=np.isfinite(edges), initial=-np.inf)
        weight = 1 + np.sum(self.follow_up.growth, axis=1, where=sign * self.follow_up.times < last[:, None])
        covered, missed = self.verdicts(sets, ends)
        return np.column_stack([credit - weight * covered, 1 - credit - weight * missed])

    def judge(self, law: Density, set_family: SetFamily) -> Callable[[Sets], FloatArray]:
        # All is measured by the law's tail on the censored side, which keeps its digits there.
        tail = partial(cumulative, law, upper=self.follow_up.upward)
        least, most = np.sort([tail(self.intervals.low), tail(self.intervals.high)], axis=0)
        remaining = np.maximum(tail(self.follow_up.times), 1e-300)
        growth = self.follow_up.growth

        def credit(sets: Sets) -> FloatArray:
            opened = _opened(sets, outer_ends(law, set_family))
            ends = np.where(
                np.isnan(opened.lower), 0, np.sort([tail(opened.lower), tail(opened.upper)], axis=0)
            )
            held = np.diff(np.clip(ends, least[:, None], most[:, None]), axis=0)[0].sum(axis=1)
            chance = np.where(most - least > NEGLIGIBLE * most, held / np.maximum(most - least, 1e-300), 0)
            covered, missed = self.verdicts(sets, outer_ends(law, set_family))
            # The chance of being covered, for a row that is still unseen at each time when the weight grew.
            ahead = (
                np.diff(np.minimum(ends[..., None], remaining[:, None]), axis=0)[0].sum(axis=1) / remaining
            )
            own = np.where(covered | missed, covered, chance)
            return self.follow_up.weight * own - np.sum(growth * ahead, axis=1)

        return credit

    def log_likelihood(self, law: Density, logpdf: Callable[[FloatArray], FloatArray]) -> FloatArray:
        return np.where(self.intervals.censored, self.intervals.log_likelihood(law), logpdf(self.y))

    def drawn(self, law: Density, uniform: FloatArray) -> FloatArray:
        return self.intervals.drawn(law, uniform)


def _placed(values: np.ndarray, places: IntArray, rows: int, other: float) -> np.ndarray:
    whole = np.full((rows, *values.shape[1:]), other, dtype=values.dtype)
    whole[places] = values
    return whole


def outer_ends(law: Density, set_family: SetFamily) -> tuple[float, float]:
    """The bounds, or the ends of the law. A set that reaches one holds all that lies beyond it."""
    low, high = set_family.response_bounds
    least, most = law.support()
    return max(low, least), min(high, most)


def _opened(sets: Sets, ends: tuple[float, float]) -> Sets:
    lower = np.where(sets.lower <= ends[0], -np.inf, sets.lower)
    return Sets(lower, np.where(sets.upper >= ends[1], np.inf, sets.upper), sets.length)


def unweighted(y: FloatArray, intervals: Intervals | None) -> Responses:
    if intervals is None or not intervals.censored.any():
        return Responses(y)
    return CensoredResponses(intervals.recorded, intervals, FollowUp.unweighted(intervals))


def censoring_terms(design: Design, frame: pd.DataFrame, places: IntArray) -> FloatArray:
    """Of the frame's rows at those places: the mean's columns, and when each row began, if the frame says."""
    encoder = design.encoder
    terms = [design.dense_matrix("mean" if "mean" in encoder.parts else "mean features")]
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


def with_follow_up(intervals: Intervals, terms: FloatArray, model: CensoringModel | None) -> Responses:
    """For complete rows. Without a model of the censoring, no row is weighted."""
    if model is None:
        return unweighted(intervals.recorded, intervals)
    return CensoredResponses(intervals.recorded, intervals, model.follow_up(intervals, terms))


def _complete(
    encoder: Encoder, frame: pd.DataFrame, y: FloatArray, argument: str
) -> tuple[IntArray, FloatArray]:
    """The places of the complete rows, and their `censoring_terms`."""
    labeled = np.flatnonzero(~np.isnan(y))
    encoded = encoder.encode(frame.iloc[labeled], argument)
    places = labeled[encoded.usable]
    return places, censoring_terms(encoded.design, frame, places)


def censoring_of(encoder: Encoder, frame: pd.DataFrame, argument: str) -> CensoringModel | None:
    """Each frame needs its own, since it may have been followed for longer or shorter than the fitted rows."""
    if encoder.censoring is None:
        return None
    y, intervals = encoder.observed(frame, argument, RowProblems())
    assert intervals is not None
    places, terms = _complete(encoder, frame, y, argument)
    weights = encoder.study.rows(frame, argument).weights
    weights = None if weights is None else np.nan_to_num(weights[places])
    return fit_censoring(intervals.take(places), terms, weights) if len(places) else None


def read_responses(
    encoder: Encoder,
    frame: pd.DataFrame,
    argument: str,
    problems: RowProblems,
    model: CensoringModel | None = None,
) -> Responses:
    """Without a `model` of the censoring, the law alone answers for the rows whose outcome is unknown."""
    y, intervals = encoder.observed(frame, argument, problems)
    if intervals is None or model is None:
        return unweighted(y, intervals)
    places, terms = _complete(encoder, frame, y, argument)
    return with_follow_up(intervals.take(places), terms, model).placed(places, len(frame))


def warn_if_filled(share: float, rows: str) -> None:
    if share > MUCH_FILLED:
        warn(
            f"for about {min(share, 1):.0%} of the {rows}, censoring hides whether the set covers, and no other row "
            "can stand in. The fitted law fills those in, so the coverage may be off by that much."
        )
