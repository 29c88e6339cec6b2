"""The training rows, and what is computed from them on first need. None of this is saved."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._errors import LcpiError, TooFewRowsError
from lcpi.data.study import FEWEST_UNITS, RowDesign
from lcpi.densities.base import Density
from lcpi.formula.model_frame import ModelFrame
from lcpi.formula.reading import Missing, most_missing
from lcpi.linear.sandwich import is_nested
from lcpi.models.fitting import FitResult, fit_model
from lcpi.models.plan import FEWEST_ROWS, Plan
from lcpi.pipeline.distributed import DaskFrame
from lcpi.pipeline.fitted import Block, FittedModel, RowCounts
from lcpi.pipeline.folds import (
    Refitter,
    Split,
    densities_of,
    random_splits,
    shares_its_levels,
    without_unseen_levels,
)
from lcpi.pipeline.follow_up import CensoringModel
from lcpi.pipeline.forecasts import Footing, Forecast, Forecaster, Leads, forecast_splits
from lcpi.pipeline.responses import Responses, fit_censoring, unweighted, with_follow_up
from lcpi.pipeline.rows import LocalRows, Unlabeled
from lcpi.rules.pool import Batch
from lcpi.samples.sample import Sample
from lcpi.samples.ties import tie_widths

T = TypeVar("T")
EARLIEST_IF_NEEDED = 0.25  # of the rows before the usual origins, which is about a seventh of all
ROWS_PER_COLUMN = 100  # with more, a linear model fits its own rows no better than new ones


class ValidationFold(NamedTuple):
    """Some labeled rows, with laws like those that new rows would get. The last two fields are a forecast's."""

    tested: LocalRows
    footing: Footing | None = None
    lead: float = 0.0


class AllRows(Protocol):
    """The Dask frame that a model was fitted to."""

    @property
    def frame(self) -> DaskFrame: ...

    @property
    def unlabeled(self) -> Unlabeled: ...

    def map(
        self, function: Callable[[LocalRows], T], by: Sequence[str | None] = (), held_out: bool = True
    ) -> list[T]:
        """The function's result on each partition's labeled rows, which also have the columns `by`."""


def as_sample(labeled: ModelFrame) -> Sample:
    ties = tie_widths(labeled.y) if labeled.intervals is None else None
    return Sample(
        labeled.design, labeled.y, labeled.splitter, labeled.weights, ties, intervals=labeled.intervals
    )


def _fit_with_piles(plan: Plan, sample: Sample) -> tuple[Plan, FitResult]:
    """With point masses where the response piles up, unless the other rows cannot support the model alone."""
    piled = plan.with_piles_of(sample)
    with suppress(LcpiError):
        if piled.piles:
            return piled, fit_model(piled, sample)
    return plan, fit_model(plan, sample)


@dataclass
class TrainingData:
    """The frame given to `fit`, and the fitted, held-out and cross-validated densities of its rows."""

    frame: pd.DataFrame
    labeled: ModelFrame
    sample: Sample
    plan: Plan
    fitted: FittedModel
    held_out: Density | None  # each labeled row's density without it; never None unless validation refits
    prefers_own_held_out: bool  # those densities are nearer to a new row's than a refit's would be
    share: float | None  # of the rows, kept from the fit for calibration
    shared_splits: list[Split] | None = None  # another model's, in place of its own
    all_rows: AllRows | None = (
        None  # on Dask. The other fields are then those of a sample, and serve no figure.
    )

    @staticmethod
    def fit(
        frame: pd.DataFrame, labeled: ModelFrame, plan: Plan, missing: Missing, share: float | None
    ) -> "TrainingData":
        sample = as_sample(labeled)
        try:
            plan.check_size(len(sample))
            plan, trained = _fit_with_piles(plan, sample)
        except TooFewRowsError as error:
            if not labeled.missing:
                raise
            raise LcpiError(f"{error} Rows were dropped: {most_missing(labeled.missing)}.") from None
        used, held, complete, outside = (
            int(mask.sum())
            for mask in (labeled.used, labeled.held_out, labeled.complete, labeled.outside_study)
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
        may_stand_in = labeled.timeline is None and len(sample) >= FEWEST_ROWS
        prefers_own_held_out = may_stand_in and plan.learner.prefers_own_held_out(trained.first_fit, sample)
        wanted = (
            prefers_own_held_out
            or bool(labeled.design.encoder.drifts)
            or "mean" not in plan.learner.linear_parts
            or plan.learner.memorises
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
            float(np.ptp(labeled.y)),
        )
        return TrainingData(frame, labeled, sample, plan, fitted, held_out, prefers_own_held_out, share)

    @cached_property
    def positions(self) -> IntArray:
        return np.flatnonzero(self.labeled.used)

    @cached_property
    def observed(self) -> Responses:
        """Of each row of the frame that the fit used."""
        return unweighted(self.sample.y, self.sample.intervals).placed(self.positions, len(self.frame))

    @cached_property
    def responses(self) -> Responses:
        """The same, with the weights for censoring that a coverage needs."""
        if (intervals := self.sample.intervals) is None:
            return self.observed
        return with_follow_up(intervals, self.sample.design, self.censoring).placed(
            self.positions, len(self.frame)
        )

    @cached_property
    def censoring(self) -> CensoringModel | None:
        own = self.sample
        return None if own.intervals is None else fit_censoring(own.intervals, own.design, own.weights)

    @cached_property
    def y(self) -> FloatArray:
        """For residual checks, and never for a figure: those responses, with each censored one drawn from its law."""
        if self.sample.intervals is None:
            return self.observed.y
        y, uniform = np.full((2, len(self.frame)), np.nan)
        uniform[self.positions[self.sample.order]] = np.random.default_rng([self.plan.seed, 2]).random(
            len(self.sample)
        )
        for block in self.left_out.blocks:
            y[block.rows] = self.observed.take(block.rows).drawn(block.batch.density, uniform[block.rows])
        return y

    @cached_property
    def design(self) -> RowDesign:
        return self.fitted.encoder.study.rows(self.frame, "data")

    def _rows(self, positions: IntArray, density: Density) -> LocalRows:
        parts = list(Block(positions, Batch(density)).split())
        return LocalRows(
            self.frame, "data", self.fitted.missing, parts, len(positions), self.design, self.observed
        )

    def _tested(self, positions: IntArray, density: Density) -> LocalRows:
        return replace(self._rows(positions, density), responses=self.responses)

    @cached_property
    def in_sample(self) -> LocalRows:
        if self.fitted.encoder.drifts:  # the model itself has only the last states
            return self.left_out
        return self._rows(
            self.positions, densities_of(self.fitted.model, self.labeled.design, self.fitted.block_rows)
        )

    def over_fitted_rows(self, function: Callable[[LocalRows], T], held_out: bool) -> list[T]:
        """Its result on all the labeled rows: once in memory, and on Dask for each partition."""
        if self.all_rows is not None:
            return self.all_rows.map(function, held_out=held_out)
        return [function(self.left_out if held_out else self.in_sample)]

    @property
    def residuals(self) -> pd.DataFrame:
        """The fit, the residual and the Pearson residual of each row that the model was fitted to.

        A censored row's residual is unknown.
        """
        moments = [block.batch.density.moments() for block in self.in_sample.blocks]
        mean, sd = (np.concatenate(parts) for parts in zip(*moments, strict=True))
        residual, intervals = self.labeled.y - mean, self.sample.intervals
        if intervals is not None:
            residual[intervals.censored] = np.nan
        columns = {"fit": mean, "residual": residual, "pearson": residual / np.maximum(sd, 1e-300)}
        return pd.DataFrame(columns, self.frame.index[self.positions])

    @cached_property
    def out_of_sample(self) -> LocalRows:
        """The labeled rows, with densities like those that new rows would get."""
        if self.fitted.encoder.drifts:
            return self.next_rows
        if self.new_groupings:
            design = self.sample.design.with_new_levels(self.new_groupings)
            return self._rows(self.positions, densities_of(self.fitted.model, design, self.fitted.block_rows))
        return self.left_out if self.plan.learner.memorises else self.in_sample

    @property
    def like_new_rows(self) -> LocalRows:
        """The labeled rows on which λ gives the mean length that new rows will get.

        A law that includes the uncertainty of its mean is narrower at a row that the fit has seen. That matters where
        a row has much leverage, and validation then has held-out laws that allow for it.
        """
        glm = self.fitted.model.coefficients()
        uncertain = (glm is not None and glm.predictive) or "mean" in self.fitted.description.effects
        return self.left_out if uncertain and not self.refits else self.out_of_sample

    @cached_property
    def new_groupings(self) -> list[str]:
        """The groupings of random effects whose levels are new whenever the cluster is, or else the row."""
        encoder, clusters = self.fitted.encoder, self.sample.splitter.units()
        if encoder.study.cluster is None or clusters is None:
            clusters = np.arange(len(self.sample))
        labels = dict.fromkeys(effects.grouping for part in encoder.random.values() for effects in part)
        return [label for label in labels if is_nested(self.sample.design.values[label], clusters)]

    @cached_property
    def left_out(self) -> LocalRows:
        """The labeled rows, each as the learner holds it out. For rough checks only: no figure comes from them."""
        return self.in_sample if self.held_out is None else self._rows(self.positions, self.held_out)

    def _others(self, mask: BoolArray, labeled: bool) -> LocalRows:
        """Some rows that the fit did not use, at their places in the whole frame."""
        places = np.flatnonzero(mask)
        rows = LocalRows.of(self.fitted, self.frame.iloc[places], "data", labeled)
        responses = rows.responses and rows.responses.placed(places, len(self.frame))
        moved = [replace(block, rows=places[block.rows]) for block in rows.blocks]
        return LocalRows(self.frame, "data", rows.missing, moved, len(places), self.design, responses)

    @cached_property
    def default_unlabeled(self) -> LocalRows:
        """All rows of the frame that have every predictor. Under a drift, only later rows have laws like new ones."""
        others, total = self.labeled.complete & ~self.labeled.used, len(self.frame)
        if self.fitted.encoder.drifts:
            times = self.fitted.encoder.study.times(self.frame)
            others &= times > times[self.labeled.used | self.labeled.held_out].max()
            total = self.next_rows.total + int(others.sum())
        parts = self.out_of_sample.blocks + (
            self._others(others, labeled=False).blocks if others.any() else []
        )
        return LocalRows(self.frame, "data", self.fitted.missing, parts, total, self.design)

    @cached_property
    def calibration(self) -> LocalRows:
        return self._others(self.labeled.held_out, labeled=True)

    @cached_property
    def refits(self) -> bool:
        """Whether cross-validation fits the model again, or the learner's own held-out densities stand in."""
        return self.shared_splits is not None or not self.prefers_own_held_out

    @cached_property
    def splits(self) -> list[Split]:
        if self.shared_splits is not None:
            return self.shared_splits
        if (timeline := self.labeled.timeline) is None:
            return random_splits(self.plan, self.sample)
        return forecast_splits(self.plan, self.sample, timeline, self.sample.order)

    @property
    def _refitter(self) -> Refitter:
        return Refitter(self.plan, self.sample, self.fitted.block_rows)

    @cached_property
    def _forecaster(self) -> Forecaster:
        assert self.labeled.timeline is not None
        mean, sd = np.hstack([block.batch.density.moments() for block in self.in_sample.blocks])
        squares = ((self.y[self.positions] - mean) / np.maximum(sd, 1e-300)) ** 2
        kurtosis = float(np.fmax(np.mean(squares**2) / max(np.mean(squares) ** 2, 1e-300), 3.0))
        return Forecaster(
            self._refitter, self.labeled.timeline, self.fitted.model, kurtosis, self.new_groupings
        )

    @cached_property
    def _leads(self) -> Leads:
        """Those of the rows to come, which follow any calibration share."""
        times, horizon = self.fitted.encoder.study.times(self.frame), self._forecaster.timeline.horizon
        after = float(times[self.labeled.used | self.labeled.held_out].max() - times[self.labeled.used].max())
        return Leads(after, after + horizon)

    @cached_property
    def footing(self) -> Footing:
        """Under `time`, that of the final fit on the rows to come."""
        return self._forecaster.footing(self.fitted.model, np.arange(len(self.sample)), self._leads)

    @cached_property
    def share_footing(self) -> Footing | None:
        """And on its calibration share, if that lies in between."""
        if self.labeled.timeline is None or not self._leads.after:
            return None
        return self._forecaster.footing(
            self.fitted.model, np.arange(len(self.sample)), Leads(0.0, self._leads.after)
        )

    @cached_property
    def next_rows(self) -> LocalRows:
        """Under `time`, rows like those to come: recent ones, moved forward."""
        rows, _, design = self._forecaster.recent(np.arange(len(self.sample)), self._leads)
        order = np.argsort(rows)
        return self._rows(self.positions[rows[order]], self.fitted.model.predict(design.take(order)))

    @cached_property
    def folds(self) -> list[ValidationFold]:
        """The one source of every cross-validated figure, and of a cross-fitted λ."""
        if not self.refits:
            assert self.held_out is not None
            kept = shares_its_levels(self.sample.design)
            return [ValidationFold(self._tested(self.positions[kept], self.held_out.take(kept)))]
        splits = without_unseen_levels(self.splits, self.sample.design)
        if self.labeled.timeline is None:
            return [
                ValidationFold(self._tested(self.positions[rows], density))
                for rows, density in self._refitter.folds(splits)
            ]
        forecasts = self._forecaster.forecasts(splits, self.footing)
        return self._as_folds([forecast for forecast in forecasts if forecast.is_like_the_final] or forecasts)

    def _as_folds(self, forecasts: list[Forecast]) -> list[ValidationFold]:
        return [
            ValidationFold(self._tested(self.positions[laws.rows], laws.density), footing, lead)
            for laws, footing, lead, _ in forecasts
        ]

    @cached_property
    def earlier_folds(self) -> list[ValidationFold]:
        """Under `time`, forecasts of rows that come before all those of `folds`, for a rule that needs more rows."""
        if (timeline := self.labeled.timeline) is None:
            return []
        tested = np.concatenate([block.rows for block in self.cross_fitted.blocks])
        start = timeline.times[np.searchsorted(self.positions, tested)].min()
        earlier = self.sample.order[timeline.times[self.sample.order] < start]
        if len(np.unique(timeline.times[earlier])) < FEWEST_UNITS:
            return []
        splits = forecast_splits(
            self.plan, self.sample, replace(timeline, earliest=EARLIEST_IF_NEEDED), earlier
        )
        try:
            return self._as_folds(
                self._forecaster.forecasts(without_unseen_levels(splits, self.sample.design), self.footing)
            )
        except LcpiError:
            return []

    @property
    def for_residual_checks(self) -> LocalRows:
        """Those checks take rows as independent. Under a drift, the forecasts from one origin err together."""
        return self.left_out if self.fitted.encoder.drifts else self.cross_fitted

    @property
    def cross_fitted(self) -> LocalRows:
        parts = [block for fold in self.folds for block in fold.tested.blocks]
        total = sum(fold.tested.total for fold in self.folds)
        return LocalRows(self.frame, "data", self.fitted.missing, parts, total, self.design, self.responses)
