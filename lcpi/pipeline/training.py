"""The training rows, and what is computed from them on first need. None of this is saved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi.data.splits import is_nested
from lcpi.data.study import RowDesign
from lcpi.densities.base import Density
from lcpi.formula.model_frame import ModelFrame
from lcpi.learners.regression import Regression
from lcpi.models.plan import Plan
from lcpi.pipeline.distributed import DaskFrame
from lcpi.pipeline.fitted import Block, FittedModel, LocalRows, Unlabeled
from lcpi.pipeline.folds import (
    Refitter,
    Split,
    densities_of,
    random_splits,
    shares_its_levels,
    without_unseen_levels,
)
from lcpi.pipeline.follow_up import CensoringModel, censoring_terms, fit_censoring
from lcpi.pipeline.forecasts import Footing
from lcpi.pipeline.responses import Responses, unweighted, with_follow_up
from lcpi.rules.pool import Batch
from lcpi.rules.rule import Calibration
from lcpi.rules.target import RuleColumns
from lcpi.samples.sample import Sample
from lcpi.samples.ties import tie_widths
from lcpi.sets.base import SetFamily

T = TypeVar("T")
SMALL_LEVEL = 10  # rows
COMPARED_ROWS = 2_000


class ValidationFold(NamedTuple):
    """Some labeled rows, with laws like those that new rows would get."""

    tested: LocalRows
    footings: tuple[Footing, Footing] | None = None  # of a forecast: its own, and the final fit's
    lead: float = 0.0

    def to_final(self, level: FloatArray, set_family: SetFamily) -> FloatArray:
        """The log λ that does for the final fit what this one does here."""
        return level if self.footings is None else self.footings[0].carry(level, self.footings[1], set_family)

    def from_final(self, level: FloatArray, set_family: SetFamily) -> FloatArray:
        return level if self.footings is None else self.footings[1].carry(level, self.footings[0], set_family)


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


def has_uncertain_slopes(model: Regression, sample: Sample) -> bool:
    """Whether few rows bear on each random slope, and can be held out singly."""
    effects = model.describe().effects.get("mean", ())
    count = sum(own.effects.size for own in effects if any(own.term.slopes))
    return sample.splitter.one_row_will_do and len(sample) < SMALL_LEVEL * count


@dataclass
class TrainingData:
    """The frame given to `fit`, and the fitted, held-out and cross-validated densities of its rows.

    New rows are like these, or of new clusters. `forecast_training.py` has the subclasses for later ones.
    """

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

    has_laws_for_past_rows: ClassVar[bool] = True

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
        return with_follow_up(intervals, self.censoring_terms, self.censoring).placed(
            self.positions, len(self.frame)
        )

    @cached_property
    def censoring(self) -> CensoringModel | None:
        own = self.sample
        return (
            None if own.intervals is None else fit_censoring(own.intervals, self.censoring_terms, own.weights)
        )

    @property
    def censoring_terms(self) -> FloatArray:
        return censoring_terms(self.sample.design, self.frame, self.positions)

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
        if self.new_groupings:
            design = self.sample.design.with_new_levels(self.new_groupings)
            return self._rows(self.positions, densities_of(self.fitted.model, design, self.fitted.block_rows))
        return self.left_out if self.plan.learner.memorises else self.in_sample

    @property
    def like_folds(self) -> LocalRows:
        """The labeled rows on which λ gives the mean length that the folds should hold.

        A law that includes the uncertainty of its slopes is narrower at a row that the fit has seen. That matters where
        a row has much leverage, and the GLM then has held-out laws that allow for it. They take its levels as known,
        so they do not serve where a new row brings a new level.
        """
        glm = self.fitted.model.coefficients()
        is_wide = glm is not None and glm.predictive and self.prefers_own_held_out
        uncertain = is_wide or has_uncertain_slopes(self.fitted.model, self.sample)
        return self.left_out if uncertain and not self.new_groupings else self.out_of_sample

    @property
    def like_new_rows(self) -> LocalRows:
        """Those on which it gives the mean length that new rows will get."""
        return self.out_of_sample if self.like_folds is self.out_of_sample else self._left_out_of_large_levels

    @cached_property
    def _left_out_of_large_levels(self) -> LocalRows:
        """A small level is as uncertain at its own rows as at new ones, and far more so without one of them."""
        is_small = np.zeros(len(self.frame), dtype=bool)
        for codes in self.sample.design.level_codes():
            is_small[self.positions] |= np.bincount(codes)[codes] < SMALL_LEVEL
        parts = [block.take(is_small[block.rows]) for block in self.out_of_sample.blocks]
        parts += [block.take(~is_small[block.rows]) for block in self.left_out.blocks]
        return replace(self.left_out, blocks=[block for block in parts if len(block.rows)])

    @cached_property
    def stand_ins(self) -> tuple[LocalRows, LocalRows] | None:
        """If it matters that the model has seen a row: some rows with held-out laws, and with the model's own."""
        memorises = self.plan.learner.memorises
        matters = memorises or self.prefers_own_held_out or self.like_folds is not self.out_of_sample
        if not matters or self.new_groupings or not self.has_laws_for_past_rows:
            return None
        rows = self.left_out if memorises else self._left_out_of_large_levels
        is_kept = np.zeros(len(self.frame), dtype=bool)
        kept = np.sort(self.sample.order[:: len(self.sample) // COMPARED_ROWS + 1])
        is_kept[self.positions[kept]] = True
        blocks = [block.take(is_kept[block.rows]) for block in rows.blocks if is_kept[block.rows].any()]
        own = densities_of(self.fitted.model, self.labeled.design.take(kept), self.fitted.block_rows)
        return replace(rows, blocks=blocks), self._rows(self.positions[kept], own)

    @cached_property
    def new_groupings(self) -> list[str]:
        """The groupings of random effects whose levels are new whenever the cluster is, or else the row."""
        encoder = self.fitted.encoder
        clusters = self.sample.splitter.clusters_or_rows()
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
        """All rows of the frame that have every predictor, with laws like those of new rows."""
        return self._with_others(self.labeled.complete & ~self.labeled.used, len(self.frame))

    def _with_others(self, others: BoolArray, total: int) -> LocalRows:
        more = self._others(others, labeled=False).blocks if others.any() else []
        return LocalRows(
            self.frame, "data", self.fitted.missing, self.like_new_rows.blocks + more, total, self.design
        )

    @property
    def next_rows(self) -> LocalRows | None:
        """Rows like those to come, if the labeled ones are not."""
        return None

    @cached_property
    def calibration(self) -> LocalRows:
        return self._others(self.labeled.held_out, labeled=True)

    @cached_property
    def refits(self) -> bool:
        """Whether cross-validation fits the model again, or the learner's own held-out densities stand in."""
        return self.shared_splits is not None or not self.prefers_own_held_out

    @cached_property
    def splits(self) -> list[Split]:
        return self._own_splits() if self.shared_splits is None else self.shared_splits

    def _own_splits(self) -> list[Split]:
        return random_splits(self.plan, self.sample)

    @property
    def _refitter(self) -> Refitter:
        return Refitter(self.plan, self.sample, self.fitted.block_rows)

    @cached_property
    def folds(self) -> list[ValidationFold]:
        """The one source of every cross-validated figure, and of a cross-fitted λ."""
        if not self.refits:
            assert self.held_out is not None
            kept = shares_its_levels(self.sample.design)
            return [ValidationFold(self._tested(self.positions[kept], self.held_out.take(kept)))]
        splits = without_unseen_levels(self.splits, self.sample.design)
        return [
            ValidationFold(self._tested(self.positions[rows], law))
            for rows, law in self._refitter.folds(splits)
        ]

    def as_calibration(self, folds: Calibration, set_family: SetFamily, columns: RuleColumns) -> Calibration:
        """What sets a cross-fitted λ, given the folds' rows."""
        return folds

    def level_for_folds(self, level: FloatArray, set_family: SetFamily, columns: RuleColumns) -> FloatArray:
        """The log λ to carry to each fold that has a footing, for sets like those that this one gives."""
        return level

    @property
    def share_fold(self) -> ValidationFold:
        """The calibration share."""
        return ValidationFold(self.calibration)

    @property
    def for_residual_checks(self) -> LocalRows:
        """Those checks take rows as independent."""
        return self.cross_fitted

    @property
    def cross_fitted(self) -> LocalRows:
        parts = [block for fold in self.folds for block in fold.tested.blocks]
        total = sum(fold.tested.total for fold in self.folds)
        return LocalRows(self.frame, "data", self.fitted.missing, parts, total, self.design, self.responses)
