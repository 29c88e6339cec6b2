"""What would a new row get? Each fold answers that for some labeled rows, from a fit that has not seen them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lcpi._arrays import BoolArray, IntArray, blocks
from lcpi._errors import LcpiError, collecting_warnings
from lcpi._parallel import each_result
from lcpi._progress import advancing, working
from lcpi.densities.base import Density, join
from lcpi.formula.encoder import Design
from lcpi.formula.factors import Categorical
from lcpi.linear.coefficients import Coefficients
from lcpi.linear.same_levels import error_shares
from lcpi.models.model import DensityModel
from lcpi.models.plan import FEWEST_ROWS, ModelSpec
from lcpi.samples.sample import Sample

# Above this many rows, and so many more for each feature, learner="auto" is not refitted: its own held-out
# densities stand in, since its tuning can then flatter their coverage by only a fraction of its sampling error.
REFIT_LIMIT, REFIT_ROWS_PER_FEATURE, MOST_REFITTED_ROWS = 400, 30, 2_000
MOST_FOLD_LOSS = 0.05  # the share by which a fold's squared error may exceed that of a new row
FOLDS, SLOW_FOLDS = 10, 5
MOST_QUICK_ROWS = 20_000
FEW_UNSEEN = 0.01  # of the rows; so few of unseen levels are kept, since they can lower a coverage by no more


class Split(NamedTuple):
    """The rows of the sample that a fold is fitted to, and those that it predicts."""

    train: IntArray
    test: IntArray


class FoldLaws(NamedTuple):
    """The rows that a fold has predicted, and their laws."""

    rows: IntArray
    density: Density


def densities_of(model: DensityModel, design: Design, block_rows: int) -> Density:
    return join([model.densities(design.take(rows)) for rows in blocks(len(design), block_rows)])


def needs_refits(spec: ModelSpec, model: DensityModel, sample: Sample) -> bool:
    """Whether validation fits the model again. If not, each row gets the law that the learner held out for it."""
    if sample.splitter.units() is not None:
        return True
    if spec.learner.combines:
        features = len(sample.design.layout("mean features").names)
        return len(sample) <= min(REFIT_LIMIT + REFIT_ROWS_PER_FEATURE * features, MOST_REFITTED_ROWS)
    glm = model.candidates[0].regression
    return (
        not isinstance(glm, Coefficients)
        or len(sample) < FEWEST_ROWS
        or _fold_loss(glm, sample) <= MOST_FOLD_LOSS
    )


def _fold_loss(glm: Coefficients, sample: Sample) -> float:
    """How much worse a fold predicts than the whole fit: it lacks a tenth of the rows, and one of the row's level."""
    used = glm.mean.edf.sum() + glm.mean.random_edf
    return float(
        used / max(len(sample) - used, 1) / (FOLDS - 1) + 1 - error_shares(glm.mean, sample).total.mean()
    )


def is_quick(spec: ModelSpec, sample: Sample) -> bool:
    return not spec.learner.memorises and spec.family != "auto" and len(sample) <= MOST_QUICK_ROWS


def random_splits(spec: ModelSpec, sample: Sample) -> list[Split]:
    """Of rows, or of whole clusters."""
    order = sample.order
    folds = sample.splitter.take(order).folds(FOLDS if is_quick(spec, sample) else SLOW_FOLDS, spec.seed)
    return [Split(np.sort(order[train]), np.sort(order[test])) for train, test in folds]


def _levels(design: Design) -> list[IntArray]:
    factors = design.encoder.factors
    return [codes for label, codes in design.values.items() if isinstance(factors[label], Categorical)]


def _worth_leaving_out(kept: int, rows: int) -> bool:
    """Not for a factor that would leave no row at all; `fit` warns of that one."""
    return 0 < kept < (1 - FEW_UNSEEN) * rows


def without_unseen_levels(splits: list[Split], design: Design) -> list[Split]:
    """A new row of a level that the fit has not seen gets no set, so no figure counts its like."""
    for codes in _levels(design):
        kept = [Split(train, test[np.isin(codes[test], codes[train])]) for train, test in splits]
        if _worth_leaving_out(
            sum(len(split.test) for split in kept), sum(len(split.test) for split in splits)
        ):
            splits = [split for split in kept if len(split.test)]
    return splits


def shares_its_levels(design: Design) -> BoolArray:
    """The same, for rows that are held out one at a time."""
    kept = np.ones(len(design), dtype=bool)
    for codes in _levels(design):
        shared = kept & (np.bincount(codes)[codes] > 1)
        if _worth_leaving_out(int(shared.sum()), int(kept.sum())):
            kept = shared
    return kept


@dataclass(frozen=True)
class Refitter:
    """Fits the model again to some rows of the sample."""

    spec: ModelSpec
    sample: Sample
    block_rows: int

    def model(self, rows: IntArray) -> DensityModel:
        with collecting_warnings():  # the whole fit has given them
            return replace(self.spec, n_jobs=None).fit(self.sample.take(rows)).model

    def laws(self, model: DensityModel, rows: IntArray) -> FoldLaws:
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
                advancing(each_result([partial(self.fold, split) for split in splits], self.spec.n_jobs))
            )
