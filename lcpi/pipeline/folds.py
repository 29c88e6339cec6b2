"""What would a new row get? Each fold answers that for some labeled rows, from a fit that has not seen them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lcpi._arrays import BoolArray, IntArray, blocks
from lcpi._errors import LcpiError, collecting_warnings
from lcpi._parallel import each_result
from lcpi._progress import advancing, working
from lcpi.data.splits import VALIDATION_FOLDS
from lcpi.densities.base import Density, join
from lcpi.formula.encoder import Design
from lcpi.learners.regression import Regression
from lcpi.models.fitting import fit_model
from lcpi.models.plan import Plan
from lcpi.samples.sample import Sample

SLOW_FOLDS = 5
MOST_QUICK_ROWS = 20_000
FEW_ROWS, FEW_FOR_A_COLUMN = 1_000, 10
FEW_UNSEEN = 0.01  # of the rows; so few of unseen levels are kept, since they can lower a coverage by no more


class Split(NamedTuple):
    """The rows of the sample that a fold is fitted to, and those that it predicts."""

    train: IntArray
    test: IntArray


class FoldLaws(NamedTuple):
    """The rows that a fold has predicted, and their laws."""

    rows: IntArray
    density: Density


def densities_of(model: Regression, design: Design, block_rows: int) -> Density:
    return join([model.predict(design.take(rows)) for rows in blocks(len(design), block_rows)])


def is_quick(plan: Plan, sample: Sample) -> bool:
    return not plan.learner.memorises and not plan.automatic and len(sample) <= MOST_QUICK_ROWS


def _is_short_of_rows(sample: Sample) -> bool:
    """A fit that lacks a fifth of them is then clearly worse, and more folds cost little."""
    columns = max(len(layout.names) for layout in sample.design.encoder.layouts)
    return len(sample) < min(FEW_ROWS, FEW_FOR_A_COLUMN * columns)


def random_splits(plan: Plan, sample: Sample) -> list[Split]:
    """Of rows, or of whole clusters."""
    order = sample.order
    count = VALIDATION_FOLDS if is_quick(plan, sample) or _is_short_of_rows(sample) else SLOW_FOLDS
    folds = sample.splitter.take(order).folds(count, plan.seed)
    return [Split(np.sort(order[train]), np.sort(order[test])) for train, test in folds]


def _worth_leaving_out(kept: int, rows: int) -> bool:
    """Not for a factor that would leave no row at all; `fit` warns of that one."""
    return 0 < kept < (1 - FEW_UNSEEN) * rows


def without_unseen_levels(splits: list[Split], design: Design) -> list[Split]:
    """A new row of a level that the fit has not seen gets no set, so no figure counts its like."""
    for codes in design.level_codes():
        kept = [Split(train, test[np.isin(codes[test], codes[train])]) for train, test in splits]
        if _worth_leaving_out(
            sum(len(split.test) for split in kept), sum(len(split.test) for split in splits)
        ):
            splits = [split for split in kept if len(split.test)]
    return splits


def shares_its_levels(design: Design) -> BoolArray:
    """The same, for rows that are held out one at a time."""
    kept = np.ones(len(design), dtype=bool)
    for codes in design.level_codes():
        shared = kept & (np.bincount(codes)[codes] > 1)
        if _worth_leaving_out(int(shared.sum()), int(kept.sum())):
            kept = shared
    return kept


@dataclass(frozen=True)
class Refitter:
    """Fits the model again to some rows of the sample."""

    plan: Plan
    sample: Sample
    block_rows: int

    def model(self, rows: IntArray) -> Regression:
        with collecting_warnings():  # the whole fit has given them
            sample = replace(self.sample.take(rows), is_fold=True)
            return fit_model(replace(self.plan, n_jobs=None), sample).model

    def laws(self, model: Regression, rows: IntArray) -> FoldLaws:
        return FoldLaws(rows, densities_of(model, self.sample.design.take(rows), self.block_rows))

    def fold(self, split: Split) -> FoldLaws:
        try:
            return self.laws(self.model(split.train), split.test)
        except LcpiError as error:
            raise LcpiError(
                f"cross-validation is not possible, since without one of its folds {error}"
            ) from None

    def folds(self, splits: list[Split]) -> list[FoldLaws]:
        with working(len(splits), "cross-validating"):
            return list(
                advancing(each_result([partial(self.fold, split) for split in splits], self.plan.n_jobs))
            )
