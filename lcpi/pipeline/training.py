"""The training rows, and what is computed from them on first need. None of this is saved."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray, blocks
from lcpi._errors import LcpiError, TooFewRowsError, collecting_warnings
from lcpi._parallel import each_result
from lcpi._progress import advancing, working
from lcpi.data.study import RowDesign
from lcpi.densities.base import Density, join
from lcpi.formula.encoder import Design, Missing, most_missing
from lcpi.formula.model_frame import ModelFrame
from lcpi.learners.candidates import FitResult
from lcpi.learners.glm.estimates import is_nested
from lcpi.learners.glm.regression import Glm
from lcpi.learners.model import DensityModel
from lcpi.learners.sample import Sample
from lcpi.learners.spec import FEWEST_ROWS, ModelSpec
from lcpi.learners.ties import tie_widths
from lcpi.pipeline.fitted import Block, FittedModel, RowCounts
from lcpi.pipeline.rows import LocalRows
from lcpi.rules.pool import Batch

# Above this many rows, and so many more for each feature, learner="auto" is not refitted: its own held-out
# densities stand in, since its tuning can then flatter their coverage by only a fraction of its sampling error.
REFIT_LIMIT, REFIT_ROWS_PER_FEATURE = 400, 30
ROWS_PER_COLUMN = 100  # with more, a linear model fits its own rows no better than new ones
WIDE = 0.3  # coefficients a row; above it, losing a tenth of the rows adds over 5% to the squared error
TEN_FOLD_LIMIT = 20_000  # rows; a larger or slower model gets five folds


class ValidationFold(NamedTuple):
    """The rows that one fold's model predicts; and in a forecast, the earlier rows on which it holds a length."""

    tested: LocalRows
    earlier: LocalRows | None


def _densities(model: DensityModel, design: Design, block_rows: int) -> Density:
    return join([model.densities(design.take(rows)) for rows in blocks(len(design), block_rows)])


def _fold_densities(
    spec: ModelSpec, sample: Sample, train: IntArray, test: IntArray, block_rows: int
) -> tuple[Density, Density | None]:
    """Those of a fold's test rows; and in a forecast, those of the rows that it was fitted to."""
    try:
        with collecting_warnings():
            found = spec.fit(sample.take(train))
    except LcpiError as error:
        raise LcpiError(f"cross-validation is not possible, since without one of its folds {error}") from None
    predicted = _densities(found.model, sample.design.take(test), block_rows)
    if not sample.splitter.forecasts:
        return predicted, None
    if spec.learner.memorises:
        return predicted, found.held_out()
    return predicted, _densities(found.model, sample.design.take(train), block_rows)


def _fit_with_piles(spec: ModelSpec, sample: Sample) -> tuple[ModelSpec, FitResult]:
    """With point masses where the response piles up, unless the other rows cannot support the model alone."""
    piled = spec.with_piles_of(sample.y)
    with suppress(LcpiError):
        if piled.piles:
            return piled, piled.fit(sample)
    return spec, spec.fit(sample)


@dataclass
class TrainingData:
    """The frame given to `fit`, and the fitted, held-out and cross-validated densities of its rows."""

    frame: pd.DataFrame
    labeled: ModelFrame
    sample: Sample
    spec: ModelSpec
    fitted: FittedModel
    held_out: Density | None  # each labeled row's density without it; None where that could hardly differ
    share: float | None  # of the rows, kept from the fit for calibration
    shared_splits: list[tuple[IntArray, IntArray]] | None = None  # another model's, in place of its own

    @staticmethod
    def fit(
        frame: pd.DataFrame, labeled: ModelFrame, spec: ModelSpec, missing: Missing, share: float | None
    ) -> "TrainingData":
        sample = Sample(labeled.design, labeled.y, labeled.splitter, labeled.weights, tie_widths(labeled.y))
        try:
            spec.check(sample)
            spec, trained = _fit_with_piles(spec, sample)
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
        )
        flatters = (
            not spec.learner.needs_linear
            or spec.learner.memorises
            or len(sample) < ROWS_PER_COLUMN * len(sample.design.layout("mean").without_indexed().names)
        )
        held_out = trained.held_out() if flatters else None
        largest = float(np.abs(labeled.y).max())
        fitted = FittedModel(
            labeled.design.encoder,
            trained.model,
            row_counts,
            missing,
            spec.seed,
            largest,
            float(np.ptp(labeled.y)),
        )
        return TrainingData(frame, labeled, sample, spec, fitted, held_out, share)

    @cached_property
    def positions(self) -> IntArray:
        return np.flatnonzero(self.labeled.used)

    @cached_property
    def y(self) -> FloatArray:
        """The response of each row of the frame that the fit used, and NaN for the others."""
        y = np.full(len(self.frame), np.nan)
        y[self.positions] = self.labeled.y
        return y

    @cached_property
    def design(self) -> RowDesign:
        return self.fitted.encoder.study.rows(self.frame, "data")

    def _rows(self, positions: IntArray, density: Density) -> LocalRows:
        parts = list(Block(positions, Batch(density)).split())
        return LocalRows(self.frame, "data", self.fitted.missing, parts, len(positions), self.design, self.y)

    @cached_property
    def in_sample(self) -> LocalRows:
        return self._rows(
            self.positions, _densities(self.fitted.model, self.labeled.design, self.fitted.block_rows)
        )

    @property
    def residuals(self) -> pd.DataFrame:
        """The fit, the residual and the Pearson residual of each row that the model was fitted to."""
        moments = [block.batch.density.moments() for block in self.in_sample.blocks]
        mean, sd = (np.concatenate(parts) for parts in zip(*moments, strict=True))
        columns = {"fit": mean, "residual": self.labeled.y - mean, "pearson": (self.labeled.y - mean) / sd}
        return pd.DataFrame(columns, self.frame.index[self.positions])

    @cached_property
    def out_of_sample(self) -> LocalRows:
        """The labeled rows, with densities like those that new rows would get."""
        if self.new_groupings:
            design = self.sample.design.with_new_levels(self.new_groupings)
            return self._rows(self.positions, _densities(self.fitted.model, design, self.fitted.block_rows))
        return self.left_out if self.spec.learner.memorises else self.in_sample

    @cached_property
    def new_groupings(self) -> list[str]:
        """The groupings of random effects whose levels are new whenever the cluster is."""
        encoder, clusters = self.fitted.encoder, self.sample.splitter.units()
        if encoder.study.cluster is None or clusters is None:
            return []
        labels = dict.fromkeys(effects.grouping for part in encoder.random.values() for effects in part)
        return [label for label in labels if is_nested(self.sample.design.values[label], clusters)]

    @cached_property
    def left_out(self) -> LocalRows:
        """The labeled rows, each with the density that it gets when the learner holds it out."""
        return self.in_sample if self.held_out is None else self._rows(self.positions, self.held_out)

    @property
    def is_wide(self) -> bool:
        """Whether a fold's linear model would have far fewer residual degrees of freedom than the whole."""
        regression = self.fitted.model.candidates[0].regression
        return (
            isinstance(regression, Glm)
            and regression.mean.edf.sum() + regression.mean.random_edf
            > WIDE * len(self.sample)
            >= WIDE * FEWEST_ROWS
        )

    def _others(self, mask: BoolArray, labeled: bool) -> LocalRows:
        """Some rows that the fit did not use, at their places in the whole frame."""
        places = np.flatnonzero(mask)
        rows = LocalRows.of(self.fitted, self.frame.iloc[places], "data", labeled)
        y = np.full(len(self.frame), np.nan)
        y[places] = np.nan if rows.y is None else rows.y
        moved = [replace(block, rows=places[block.rows]) for block in rows.blocks]
        return LocalRows(self.frame, "data", rows.missing, moved, len(places), self.design, y)

    @cached_property
    def default_unlabeled(self) -> LocalRows:
        """All rows of the frame that have every predictor."""
        others = self.labeled.complete & ~self.labeled.used
        parts = self.out_of_sample.blocks + (
            self._others(others, labeled=False).blocks if others.any() else []
        )
        return LocalRows(self.frame, "data", self.fitted.missing, parts, len(self.frame), self.design)

    @cached_property
    def calibration(self) -> LocalRows:
        return self._others(self.labeled.held_out, labeled=True)

    @property
    def refits(self) -> bool:
        """Whether cross-validation fits the model again, or the learner's own held-out densities stand in."""
        large = self.spec.learner.combines and len(self.sample) > min(
            REFIT_LIMIT + REFIT_ROWS_PER_FEATURE * len(self.fitted.encoder.layout("mean features").names),
            5 * REFIT_LIMIT,
        )
        dependent = self.sample.splitter.units() is not None
        return self.shared_splits is not None or dependent or not (self.is_wide or large)

    @cached_property
    def splits(self) -> list[tuple[IntArray, IntArray]]:
        """The rows of the sample that each fold is fitted to, and those that it predicts."""
        if self.shared_splits is not None:
            return self.shared_splits
        sample, order = self.sample, self.sample.order
        quick = (
            not self.spec.learner.memorises and self.spec.family != "auto" and len(sample) <= TEN_FOLD_LIMIT
        )
        folds = sample.splitter.take(order).validation_folds(10 if quick else 5, self.spec.seed)
        return [(np.sort(order[train]), np.sort(order[test])) for train, test in folds]

    @cached_property
    def folds(self) -> list[ValidationFold]:
        """Each fold's rows, with densities from a model that was fitted without them."""
        if not self.refits:
            return [ValidationFold(self.left_out, None)]
        spec, size = replace(self.spec, n_jobs=None), self.fitted.block_rows
        steps = [
            partial(_fold_densities, spec, self.sample, train, test, size) for train, test in self.splits
        ]
        with working(len(steps), "cross-validating"):
            found = list(advancing(each_result(steps, self.spec.n_jobs)))
        return [self._fold(*split, *densities) for split, densities in zip(self.splits, found, strict=True)]

    def _fold(
        self, train: IntArray, test: IntArray, predicted: Density, earlier: Density | None
    ) -> ValidationFold:
        tested = self._rows(self.positions[test], predicted)
        if earlier is None:
            return ValidationFold(tested, None)
        # Each block is one stretch of time, whatever the units of the whole frame are.
        tested.design = replace(self.design, units=np.full(len(self.frame), len(train)))
        return ValidationFold(tested, self._rows(self.positions[train], earlier))

    @property
    def cross_fitted(self) -> LocalRows:
        parts = [block for fold in self.folds for block in fold.tested.blocks]
        return LocalRows(
            self.frame,
            "data",
            self.fitted.missing,
            parts,
            sum(fold.tested.total for fold in self.folds),
            self.design,
            self.y,
        )
