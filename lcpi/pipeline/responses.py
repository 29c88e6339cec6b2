"""The responses of a frame's rows, and how well sets cover them: plainly, or through censoring.

A censored row often says whether its set covers it, as when it has outlived the set's upper end. Such rows are weighted
by the inverse of their chance of being known. The fitted law's own probabilities are subtracted first and added back,
which lessens the noise, and makes the mean right if either that chance or the law is. Where too few rows are followed
long enough, the weights stop growing and the law fills in.

That chance is in `follow_up.py`. A row that entered late is compared with its law given that, and the rows that entered
early stand in for it until then.

References
----------
Robins and Rotnitzky (1992), "Recovery of information and adjustment for dependent censoring using surrogate markers".
Gerds and Schumacher (2006), "Consistent estimation of the expected Brier score in general survival models with
right-censored event times".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray, Rows
from lcpi._errors import warn
from lcpi.densities.base import Density
from lcpi.densities.intervals import Intervals, cumulative
from lcpi.densities.sets import Sets
from lcpi.formula.encoder import Encoder
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.follow_up import CensoringModel, FollowUp, censoring_terms, fit_censoring
from lcpi.sets.base import SetFamily

MUCH_FILLED = 0.25
NEGLIGIBLE = 1e-13  # a law that gives a row's interval less than this cannot say where in it the value lies


@dataclass(frozen=True)
class Responses:
    """Responses that were all seen."""

    y: FloatArray  # NaN where a row has none

    def take(self, rows: Rows) -> "Responses":
        return Responses(self.y[rows])

    def placed(self, places: IntArray, rows: int) -> "Responses":
        """At those places among so many rows, of which the others have no response."""
        return Responses(_placed(self.y, places, rows, np.nan))

    def outlast(self, after: FloatArray) -> BoolArray:
        """The rows that are known to exceed that."""
        return self.y > after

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
        own, entry = self.follow_up, self.intervals.entry
        y, low, high = (
            _placed(each, places, rows, np.nan) for each in (self.y, self.intervals.low, self.intervals.high)
        )
        intervals = Intervals(low, high, None if entry is None else _placed(entry, places, rows, -np.inf))
        times, weights = (_placed(each, places, rows, 1) for each in (own.times, own.weights))
        return CensoredResponses(y, intervals, FollowUp(times, weights, own.upward))

    def outlast(self, after: FloatArray) -> BoolArray:
        return (self.intervals.low > after) | (self.intervals.censored & (self.intervals.low == after))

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
        changes = np.count_nonzero(sign * self.follow_up.times < last[:, None], axis=1)
        weight = self.follow_up.weights[np.arange(len(last)), changes]
        if (entry := self.intervals.entry) is not None:
            weight = np.where(np.isfinite(last), weight * cumulative(law, entry, True) * (entry < last), 1)
        covered, missed = self.verdicts(sets, ends)
        return np.column_stack([credit - weight * covered, 1 - credit - weight * missed])

    def judge(self, law: Density, set_family: SetFamily) -> Callable[[Sets], FloatArray]:
        # All is measured by the law's tail on the censored side, which keeps its digits there.
        tail = partial(cumulative, law, upper=self.follow_up.upward)
        least, most = np.sort([tail(self.intervals.low), tail(self.intervals.high)], axis=0)
        remaining = np.maximum(tail(self.follow_up.times), 1e-300)
        growth, entry = self.follow_up.growth, self.intervals.entry
        entered = None if entry is None else np.maximum(tail(entry), 1e-300)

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
            seen = self.follow_up.weight * own - np.sum(growth * ahead, axis=1)
            if entered is None:
                return seen
            whole, since_entry = (
                np.diff(np.minimum(ends, top), axis=0)[0].sum(axis=1) for top in (1, entered[:, None])
            )
            return whole + entered * seen - self.follow_up.weights[:, 0] * since_entry

        return credit

    def log_likelihood(self, law: Density, logpdf: Callable[[FloatArray], FloatArray]) -> FloatArray:
        by_law = self.intervals.censored | (self.intervals.entry is not None)
        return np.where(by_law, self.intervals.log_likelihood(law), logpdf(self.y))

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
    if intervals is None or intervals.are_plain:
        return Responses(y)
    return CensoredResponses(intervals.recorded, intervals, FollowUp.unweighted(intervals))


def with_follow_up(
    intervals: Intervals, terms: FloatArray, model: CensoringModel | None, after: FloatArray | float = -np.inf
) -> Responses:
    """For complete rows. Without a model of the censoring, no row is weighted."""
    if model is None:
        return unweighted(intervals.recorded, intervals)
    return CensoredResponses(intervals.recorded, intervals, model.follow_up(intervals, terms, after))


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
    after: FloatArray | None = None,
) -> Responses:
    """Without a `model` of the censoring, the law alone answers for the rows whose outcome is unknown.

    With one, each row is weighted from any value `after` that it is known to have been in sight at.
    """
    y, intervals = encoder.observed(frame, argument, problems)
    if intervals is None or model is None:
        return unweighted(y, intervals)
    places, terms = _complete(encoder, frame, y, argument)
    start = -np.inf if after is None else after[places]
    return with_follow_up(intervals.take(places), terms, model, start).placed(places, len(frame))


def warn_if_filled(share: float, rows: str) -> None:
    if share > MUCH_FILLED:
        warn(
            f"for about {min(share, 1):.0%} of the {rows}, censoring hides whether the set covers, and no other row "
            "can stand in. The fitted law fills those in, so the coverage may be off by that much."
        )
