"""The figures of a summary that need rows. They are computed on first need, and saved with the model."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.prediction import count_outside_bounds
from lcpi.pipeline.training import TrainingData
from lcpi.rules.pool import Batch
from lcpi.rules.rule import Rule
from lcpi.validation.advice import advice
from lcpi.validation.evaluation import RowOutcomes, as_table, cross_validate
from lcpi.validation.rivals import best_fixed_interval

QUANTILES = [0, 0.25, 0.5, 0.75, 1]
EXAMINED_ROWS = 200_000  # the lengths' quartiles come from a sample of this size from larger frames


@record("assessment")
class SummaryStatistics:
    """The spread of the lengths, the cross-validated coverage, and the advice that a summary shows."""

    spread: FloatArray  # `QUANTILES` of the lengths on the unlabeled rows
    tallies: FloatArray | None  # cross-validated, tallies × groups
    folds: int
    failure: str  # why there are no tallies
    advice: tuple[str, ...]
    llf: float
    fixed_interval: tuple[float, float, float] | None = None  # of `best_fixed_interval`
    outside_bounds: int = 0  # of `LengthSample`


class LengthSample(NamedTuple):
    """The lengths on the unlabeled rows."""

    sample: FloatArray
    shortest: float
    longest: float
    outside_bounds: int  # empty sets whose fit lies outside the bounds


def _some_lengths(rule: Rule, share: float, batch: Batch) -> LengthSample:
    density = batch.density.tabulate()
    lengths = rule.set_family.lengths(density, batch.by_row(rule.log_threshold))
    outside = count_outside_bounds(density, lengths == 0, rule.set_family)
    return LengthSample(lengths[batch.sample_rows(share)], lengths.min(), lengths.max(), outside)


def length_sample(data: CalibrationData, rule: Rule) -> LengthSample:
    loaded = data.training is None and data.unlabeled is None
    rows = data.calibration if loaded and data.calibration else data.unlabeled_rows("the spread of lengths")
    pool = rows.pool(rule.target.by, rule.groups)[0]
    parts = pool.map(partial(_some_lengths, rule, EXAMINED_ROWS / pool.counts.sum()))
    samples, shortest, longest, outside = zip(*parts, strict=True)
    return LengthSample(np.concatenate(samples), min(shortest), max(longest), sum(outside))


def log_likelihood(training: TrainingData) -> float:
    """Of the labeled responses; held out, for a learner that memorises."""
    return float(
        sum(
            block.batch.density.logpdf(training.y[block.rows]).sum()
            for block in training.out_of_sample.blocks
        )
    )


def compute_statistics(
    data: CalibrationData, rule: Rule, outcomes: RowOutcomes | None, llf: float
) -> SummaryStatistics:
    lengths, shortest, longest, outside = length_sample(data, rule)
    spread = np.array([shortest, *np.quantile(lengths, QUANTILES[1:-1]), longest])
    try:
        training = data.need_training("cross-validation", "Call evaluate with a labeled frame")
        tallies = cross_validate(training, rule, [rule.log_threshold], outcomes)[0]
    except LcpiError as error:
        return SummaryStatistics(spread, None, 0, str(error), (), llf, None, outside)
    n, length = tallies.sum(axis=1)[:2]
    fixed = best_fixed_interval(training.labeled.y, length / n, (rule.set_family.low, rule.set_family.high))
    notes = advice(data, rule, tallies.sum(axis=1))
    return SummaryStatistics(spread, tallies, len(training.folds), "", notes, llf, fixed, outside)


@dataclass
class LazyStatistics:
    """Computes each slow figure on first need, and keeps it. A loaded model starts with its saved ones."""

    data: CalibrationData
    rule: Rule
    statistics: SummaryStatistics | None = None
    known_llf: float | None = None
    outcomes: RowOutcomes | None = None  # of each row in cross-validation; a saved file has none

    def llf(self) -> float:
        if self.known_llf is None:
            self.known_llf = log_likelihood(self.data.need_training("llf"))
        return self.known_llf

    def summary(self) -> tuple[SummaryStatistics, RowOutcomes | None]:
        if self.statistics is None:
            training = self.data.training
            self.outcomes = None if training is None else RowOutcomes.blank(len(training.frame))
            self.statistics = compute_statistics(self.data, self.rule, self.outcomes, self.llf())
        return self.statistics, self.outcomes

    def coverage_table(self, by: str | None) -> pd.DataFrame:
        """`Results.evaluate` without data."""
        if by is not None:
            frame = self.data.need_training("evaluate(by=) without data", "Give it a labeled frame").frame
        statistics, outcomes = self.summary()
        if statistics.tallies is None:
            raise LcpiError(statistics.failure)
        if by is None or outcomes is None:
            return as_table({None: statistics.tallies.sum(axis=1)}, None)
        return as_table(outcomes.tallies(frame, by), by)
