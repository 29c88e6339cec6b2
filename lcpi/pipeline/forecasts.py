"""Validation in time: forecasts from earlier origins, put on the same footing as the final fit's.

A λ does not carry over from one origin to another. The fits differ in σ̂, the laws widen as a series grows, and an
earlier fit knows its coefficients less well. What carries over is how far λ lies below the peaks of the laws that a fit
gives to its next rows: z² / 2, for a normal law. Any other law is given the peak of a normal one that is as high at its
quantiles. A calibration share's scores are carried forward in the same way.

An origin is skipped if its rows cannot estimate the model, and a row if the origin has not seen its season. With ar(),
the laws include the error of the fit and widen with the gap, so rows beyond the horizon are measured from the peaks at
their own distance.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError
from lcpi._parallel import each_result
from lcpi._progress import advancing, working
from lcpi.data.timeline import SLACK, Timeline
from lcpi.densities.base import Density
from lcpi.formula.encoder import Design
from lcpi.learners.regression import Regression
from lcpi.linear.random.levels import Chains
from lcpi.models.plan import Plan
from lcpi.pipeline.folds import FoldLaws, Refitter, Split, is_quick
from lcpi.samples.sample import Sample
from lcpi.sets.base import SetFamily

TYPICAL_SCORES = np.array([-1.0, -0.3, 0.3, 1.0])  # of the quantiles at which a law's height is measured
DEEPEST = 10.0  # below its peak; a quantile may lie on a point mass, where the density has no height
NEXT_ROWS = 1_000  # at most, of the recent ones
TREND = 0.95  # a predictor whose correlation with time is higher goes on rising with it
UNLIKE = 2.5  # an origin whose `Footing.error` is this many times the final fit's is a last resort
COLLAPSED = np.log(
    10
)  # so is one whose laws are this much narrower, as with two waves for a level and a slope
ORIGINS, MOST_ORIGINS, WORK = 10, 100, 3e6  # for a quick model; `WORK` limits origins × rows × coefficients
SLOW_ORIGINS, MOST_SLOW_ORIGINS = 5, 10


@dataclass(frozen=True)
class Footing:
    """What a fit expects of its next rows."""

    laws: Density
    error: float  # their squared error, over the variance that those laws give

    @cached_property
    def log_peak(self) -> float:
        return _mean_log_peak(self.laws)

    @cached_property
    def log_fit(self) -> float:
        fit = np.concatenate([law.moments()[0] for law in self.laws.split()])
        return float(np.log(fit[fit > 0]).mean()) if np.any(fit > 0) else 0.0

    def carry(self, level: FloatArray, other: "Footing", set_family: SetFamily) -> FloatArray:
        """The log λ that does for another fit what this one does here."""
        here, there = (set_family.typical_peak(footing) for footing in (self, other))
        return there - set_family.deepened(here - level, other.error / self.error)


class Leads(NamedTuple):
    """A stretch of the future, measured from the last time that a fit has seen."""

    after: float
    last: float


class Forecast(NamedTuple):
    """One origin's predictions."""

    laws: FoldLaws
    footing: Footing
    lead: float  # the furthest that it predicts ahead
    is_like_the_final: bool = True


def forecast_splits(plan: Plan, sample: Sample, timeline: Timeline, order: IntArray) -> list[Split]:
    """Among the rows in `order`, which must not depend on how the frame is sorted."""
    usual, most = SLOW_ORIGINS, MOST_SLOW_ORIGINS
    if is_quick(plan, sample):
        layouts = sample.design.encoder.layouts
        work = len(sample) * max(len(layout.names) for layout in layouts)
        work *= 20 if any(layout.smooth.any() for layout in layouts) else 1
        work *= 60 if sample.design.encoder.drifts else 1
        usual = ORIGINS
        most = int(np.clip(WORK / work, ORIGINS, MOST_ORIGINS))
    folds = timeline.take(order).forecasts(usual, most, plan.seed)
    return [Split(np.sort(order[train]), np.sort(order[test])) for train, test in folds]


def _trends(design: Design, times: FloatArray) -> dict[str, FloatArray]:
    """The numeric variables that go with time, and the slope of each of their columns that does."""
    trends, centred = {}, times - times.mean()
    for label, values in design.values.items():
        if values.dtype.kind == "f":
            slopes = centred @ (values - values.mean(axis=0)) / (centred @ centred)
            if np.any(rises := np.abs(slopes) * centred.std() > TREND * values.std(axis=0)):
                trends[label] = np.where(rises, slopes, 0.0)
    return trends


def _mean_log_peak(laws: Density) -> float:
    """That of normal laws which are as high at their quantiles. A law's own peak may be a mere spike at its limit."""
    heights = []
    for law in (block.tabulate() for block in laws.split()):
        quantiles = law.ppf(
            np.broadcast_to(scipy.special.ndtr(TYPICAL_SCORES), (len(law), len(TYPICAL_SCORES)))
        )
        heights.append(np.maximum(law.log_height(quantiles), law.log_peak()[:, None] - DEEPEST))
    return float(np.concatenate(heights).mean() + np.mean(TYPICAL_SCORES**2) / 2)


@dataclass(frozen=True)
class Forecaster:
    """Fits the model at each origin. `new_groupings` are those whose levels are new in the rows to come."""

    refitter: Refitter
    timeline: Timeline
    final: Regression
    kurtosis: float  # of its residuals, on which the sampling error of σ̂ depends
    new_groupings: list[str]

    @cached_property
    def _cycle(self) -> float:
        """The time after which a level of a drift typically comes round again: a year, for the months."""
        design, times = self.refitter.sample.design, self.timeline.times
        groups = (np.maximum(design.values[effects.grouping], 0) for effects in design.encoder.drifts)
        return max(Chains.of(codes, times, codes.max() + 1)[0].usual_gap for codes in groups)

    def recent(self, known: IntArray, leads: Leads) -> tuple[IntArray, Design, Design]:
        """The most recent of the `known` rows; their design; and that design moved forward along any trend."""
        sample = self.refitter.sample
        known = sample.order[np.isin(sample.order, known)]
        if sample.design.encoder.drifts:
            recent, moves = self.timeline.take(known).following(*leads, self._cycle)
        else:
            recent, moves = self.timeline.take(known).recent(self.timeline.window, leads.last - leads.after)
            moves += leads.after
        some = slice(None, None, len(recent) // NEXT_ROWS + 1)
        rows = known[recent[some]]
        design = sample.design.take(rows).with_new_levels(self.new_groupings)
        slopes = _trends(sample.design, self.timeline.times)
        changes = {label: np.multiply.outer(moves[some], slope) for label, slope in slopes.items()}
        moved = {label: design.values[label] + change for label, change in changes.items()}
        given = design.given and design.given.moved(changes)
        return rows, design, replace(design, values={**design.values, **moved}, given=given)

    def footing(self, model: Regression, known: IntArray, leads: Leads) -> Footing:
        _, recent, following = self.recent(known, leads)
        if (
            recent.encoder.drifts
        ):  # its laws include the error of the fit, and it has none for past rows to compare
            return Footing(model.predict(following), 1.0)
        # Where an origin's σ̂ is within two standard errors of the final one, the final one is the better
        # guide to its errors. Any more is a real change, which is likely to go on.
        # The standard error of log σ̂² is twice that of log σ̂.
        by_chance = np.sqrt((self.kurtosis - 1) * (1 / len(known) - 1 / len(self.refitter.sample)))
        narrower = _mean_log_peak(model.predict(recent)) - _mean_log_peak(self.final.predict(recent))
        error = model.describe().error_ratio(following) * np.exp(2 * np.clip(narrower, -by_chance, by_chance))
        return Footing(model.predict(following), np.inf if narrower > COLLAPSED else float(error))

    def _stretches(self, train: IntArray, test: IntArray) -> list[tuple[IntArray, Leads]]:
        """The rows that share a footing. A drift widens the laws, so rows beyond the horizon need their own."""
        line, horizon = self.timeline, self.timeline.horizon
        if not self.refitter.sample.design.encoder.drifts:
            return [(test, Leads(0.0, horizon))]
        beyond = np.maximum((line.times[test] - line.times[train].max() - SLACK * line.step) // horizon, 0)
        return [
            (test[beyond == count], Leads(count * horizon, (count + 1) * horizon))
            for count in np.unique(beyond)
        ]

    def forecast(self, split: Split) -> list[Forecast] | LcpiError:
        train, test = split
        try:
            model = self.refitter.model(train)
            test = test[~model.describe().inestimable(self.refitter.sample.design.take(test))]
            if not len(test):
                raise LcpiError("the earlier rows say nothing of a term that the later ones have.")
            lead = float(self.timeline.times[test].max() - self.timeline.times[train].max())
            return [
                Forecast(self.refitter.laws(model, rows), self.footing(model, train, leads), lead)
                for rows, leads in self._stretches(train, test)
            ]
        except LcpiError as error:
            return error

    def forecasts(self, splits: list[Split], final: Footing) -> list[Forecast]:
        """From the origins at which the model can be estimated."""
        with working(len(splits), "cross-validating"):
            steps = [partial(self.forecast, split) for split in splits]
            outcomes = list(advancing(each_result(steps, self.refitter.plan.n_jobs)))
        made = [forecast for outcome in outcomes if isinstance(outcome, list) for forecast in outcome]
        if not made:
            study = self.refitter.sample.design.encoder.study
            cause = outcomes[-1] if outcomes else "no rows are left before it."
            raise LcpiError(
                f"cross-validation is not possible, since even at the latest origin of a forecast, {cause} "
                f"A horizon= of under {study.describe(study.horizon)} leaves more rows to fit on."
            )
        return [_judged(forecast, final) for forecast in made]


def _judged(forecast: Forecast, final: Footing) -> Forecast:
    """A fit that knows far less than the final one has errors too erratic to scale down, so they count in full."""
    if forecast.footing.error < UNLIKE * final.error:
        return forecast
    return forecast._replace(footing=replace(forecast.footing, error=final.error), is_like_the_final=False)
