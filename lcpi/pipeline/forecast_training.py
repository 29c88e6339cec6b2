"""The training rows of a forecast; and the choice between those and the plain ones, once the model is fitted."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, TooFewRowsError
from lcpi.data.timeline import Timeline
from lcpi.densities.base import Density
from lcpi.formula.model_frame import ModelFrame
from lcpi.formula.reading import Missing, most_missing
from lcpi.learners.regression import Regression
from lcpi.models.fitting import FitResult, fit_model
from lcpi.models.plan import FEWEST_ROWS, Plan
from lcpi.pipeline.fitted import Block, FittedModel, LocalRows, RowCounts
from lcpi.pipeline.folds import Split, without_unseen_levels
from lcpi.pipeline.forecasts import Footing, Forecast, Forecaster, Leads, forecast_splits
from lcpi.pipeline.training import TrainingData, ValidationFold, as_sample, has_uncertain_slopes
from lcpi.pipeline.width_mix import InTheSameMix, WidthMix
from lcpi.rules.leaning import Leaning
from lcpi.rules.pool import Pool
from lcpi.rules.rule import Calibration
from lcpi.rules.target import RuleColumns
from lcpi.samples.sample import Sample
from lcpi.sets.base import SetFamily

EXAMINED_ROWS = 100
FEW_ROWS = 10
ROWS_PER_COLUMN = 100  # with more, a linear model fits its own rows no better than new ones


class ForecastTraining(TrainingData):
    """New rows come later, so each fold is a forecast from an earlier origin."""

    @property
    def timeline(self) -> Timeline:
        assert self.labeled.timeline is not None
        return self.labeled.timeline

    def _own_splits(self) -> list[Split]:
        return forecast_splits(self.plan, self.sample, self.timeline, self.sample.order)

    @cached_property
    def _forecaster(self) -> Forecaster:
        mean, sd = np.hstack([block.batch.density.moments() for block in self.in_sample.blocks])
        squares = ((self.y[self.positions] - mean) / np.maximum(sd, 1e-300)) ** 2
        kurtosis = float(np.fmax(np.mean(squares**2) / max(np.mean(squares) ** 2, 1e-300), 3.0))
        return Forecaster(self._refitter, self.timeline, self.fitted.model, kurtosis, self.new_groupings)

    @cached_property
    def times(self) -> np.ndarray:
        """Of every row of the frame."""
        return self.fitted.encoder.study.times(self.frame)

    @property
    def _last_time(self) -> float:
        """Of the rows fitted, and of any calibration share."""
        return float(self.times[self.labeled.used | self.labeled.held_out].max())

    @cached_property
    def _leads(self) -> Leads:
        """Those of the rows to come."""
        after = self._last_time - float(self.timeline.times.max())
        return Leads(after, after + self.timeline.horizon)

    def _footing_over(self, leads: Leads) -> Footing:
        return self._forecaster.footing(self.fitted.model, np.arange(len(self.sample)), leads)

    def laws_moved(self, by: float) -> Density:
        """Those of the rows to come, if they came so much later; or earlier, in a model without ar()."""
        return self._footing_over(Leads(self._leads.after + by, self._leads.last + by)).laws

    @cached_property
    def _footing(self) -> Footing:
        """That of the final fit, on the rows to come."""
        return self._footing_over(self._leads)

    @cached_property
    def share_fold(self) -> ValidationFold:
        if not self._leads.after:
            return ValidationFold(self.calibration)
        return ValidationFold(
            self.calibration, (self._footing_over(Leads(0.0, self._leads.after)), self._footing)
        )

    @cached_property
    def next_rows(self) -> LocalRows:
        """Recent ones, moved forward."""
        rows, _, design = self._forecaster.recent(np.arange(len(self.sample)), self._leads)
        order = np.argsort(rows)
        return self._rows(self.positions[rows[order]], self.fitted.model.predict(design.take(order)))

    @cached_property
    def _forecasts(self) -> list[Forecast]:
        splits = without_unseen_levels(self.splits, self.sample.design)
        return self._forecaster.forecasts(splits, self._footing)

    @property
    def every_forecast(self) -> list[Block]:
        """Also from origins whose fits are unlike the final one, as they all may be before a break."""
        laws = [forecast.laws for forecast in self._forecasts]
        return [block for rows, law in laws for block in self._rows(self.positions[rows], law).blocks]

    @cached_property
    def folds(self) -> list[ValidationFold]:
        forecasts = [
            forecast for forecast in self._forecasts if forecast.is_like_the_final
        ] or self._forecasts
        return [
            ValidationFold(
                self._tested(self.positions[laws.rows], laws.density), (footing, self._footing), lead
            )
            for laws, footing, lead, _ in forecasts
        ]

    @property
    def independent_share(self) -> float:
        """Of the forecasts. Those from one origin err together: the more so, the further they reach."""
        return float(max(self.timeline.horizon / self.timeline.step, 1) ** -0.5)

    def _pool_to_come(self, columns: RuleColumns) -> Pool:
        pool = self.next_rows.pool(columns)[0]
        return pool if pool.totals.all() else self.in_sample.pool(columns)[0]

    def _width_mix(self, set_family: SetFamily, columns: RuleColumns) -> WidthMix:
        peak = set_family.typical_peak(self._footing)
        return WidthMix(self.folds, self._pool_to_come(columns), set_family, columns, peak)

    def as_calibration(self, folds: Calibration, set_family: SetFamily, columns: RuleColumns) -> Calibration:
        pool, peak = self._pool_to_come(columns), set_family.typical_peak(self._footing)
        leaning = Leaning(
            folds, self.independent_share, len(self.sample), pool, set_family, peak, self._footing.error
        )
        return InTheSameMix(leaning, self._width_mix(set_family, columns)) if set_family.widths else leaning

    def level_for_folds(self, level: FloatArray, set_family: SetFamily, columns: RuleColumns) -> FloatArray:
        return self._width_mix(set_family, columns).for_the_past(level) if set_family.widths else level


class DriftTraining(ForecastTraining):
    """The model keeps only the last states, so only later rows have laws like those of new ones."""

    has_laws_for_past_rows = False

    @property
    def in_sample(self) -> LocalRows:
        return self.left_out

    @property
    def out_of_sample(self) -> LocalRows:
        return self.next_rows

    @cached_property
    def default_unlabeled(self) -> LocalRows:
        later = self.labeled.complete & (self.times > self._last_time)
        return self._with_others(later, self.next_rows.total + int(later.sum()))

    @property
    def for_residual_checks(self) -> LocalRows:
        """The forecasts from one origin err together."""
        return self.left_out


def _fit_with_piles(plan: Plan, sample: Sample) -> tuple[Plan, FitResult]:
    """With point masses where the response piles up, unless the other rows cannot support the model alone."""
    piled = plan.with_piles_of(sample)
    with suppress(LcpiError):
        if piled.piles:
            return piled, fit_model(piled, sample)
    return plan, fit_model(plan, sample)


def _response_range(model: Regression, sample: Sample) -> float:
    """Censoring cuts it short, so it then takes in the middle of the laws of some censored rows."""
    if sample.intervals is None or not sample.intervals.censored.any():
        return float(np.ptp(sample.y))
    rows = np.flatnonzero(sample.intervals.censored)
    rows = rows[:: len(rows) // EXAMINED_ROWS + 1]
    middles = replace(sample.intervals.take(rows), entry=None).drawn(
        model.predict(sample.design.take(rows)), np.full(len(rows), 0.5)
    )
    return float(np.ptp(np.append(sample.y, middles)))


def train(
    frame: pd.DataFrame, labeled: ModelFrame, plan: Plan, missing: Missing, share: float | None
) -> TrainingData:
    """Fit the model, and choose how it will be validated."""
    sample = as_sample(labeled)
    try:
        plan.check_size(len(sample))
        plan, trained = _fit_with_piles(plan, sample)
    except TooFewRowsError as error:
        if not labeled.missing:
            raise
        raise LcpiError(f"{error} Rows were dropped: {most_missing(labeled.missing)}.") from None
    used, held, complete, outside = (
        int(mask.sum()) for mask in (labeled.used, labeled.held_out, labeled.complete, labeled.outside_study)
    )
    row_counts = RowCounts(
        len(frame),
        used,
        complete - used - held - outside,
        len(frame) - complete,
        held,
        labeled.missing,
        outside,
        int(np.any(list(labeled.design.absent.values()), axis=0).sum()),
        0 if labeled.intervals is None else int(labeled.intervals.censored.sum()),
    )
    kind = (
        TrainingData
        if labeled.timeline is None
        else DriftTraining
        if labeled.design.encoder.drifts
        else ForecastTraining
    )
    may_stand_in = kind is TrainingData and len(sample) >= FEWEST_ROWS
    prefers_own_held_out = may_stand_in and (
        plan.learner.refits_itself
        or (sample.splitter.one_row_will_do and plan.learner.prefers_own_held_out(trained.first_fit, sample))
    )
    wanted = (
        prefers_own_held_out
        or not kind.has_laws_for_past_rows
        or "mean" not in plan.learner.linear_parts
        or plan.learner.memorises
        or has_uncertain_slopes(trained.model, sample)
        or len(sample) < ROWS_PER_COLUMN * len(sample.design.layout("mean").without_indexed().names)
    )
    held_out = trained.held_out() if wanted else None
    largest = float(np.abs(labeled.y).max())
    fitted = FittedModel(
        labeled.design.encoder,
        trained.model,
        row_counts,
        missing,
        plan.seed,
        largest,
        _response_range(trained.model, sample),
        float(np.quantile(sample.least_values, max(1 - FEW_ROWS / len(sample), 0.9))),
    )
    return kind(frame, labeled, sample, plan, fitted, held_out, prefers_own_held_out, share)
