"""The figures of a summary that need rows. They are computed on first need, and saved with the model."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray, weighted_quantiles
from lcpi._errors import LcpiError, warn
from lcpi._records import record
from lcpi.data.labels import Label
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.fitted import LocalRows
from lcpi.pipeline.prediction import count_outside_bounds
from lcpi.pipeline.training import TrainingData
from lcpi.rules.pool import Batch, Pool
from lcpi.rules.rule import Rule
from lcpi.samples.ties import unrounded
from lcpi.validation.advice import advice, count_advice, dispersion
from lcpi.validation.claims import Note, claim_notes
from lcpi.validation.coverage import (
    Coverage,
    GroupOutcomes,
    RowOutcomes,
    best_fixed_interval,
    coverage_table,
    table_of_parts,
)
from lcpi.validation.cross_validation import Performance, cross_validate, tallied
from lcpi.validation.dependence import dependence_note
from lcpi.validation.evenness import Evenness, evenness
from lcpi.validation.forecast_checks import later_sets, study_notes
from lcpi.validation.hidden_outcomes import hidden_notes
from lcpi.validation.tails import Tails
from lcpi.validation.window_form import WindowForm, window_form

LOW_PROBABILITY = 0.5
SAME_LENGTH = 1.02  # a length that is this much longer counts as the same
QUANTILES = [0, 0.25, 0.5, 0.75, 1]
EXAMINED_ROWS = 200_000  # the lengths' quartiles come from a sample of this size from larger frames


@record("assessment")
class SummaryStatistics:
    """The spread of the lengths, the cross-validated coverage, and the advice that a summary shows."""

    spread: FloatArray  # `QUANTILES` of the lengths on the unlabeled rows
    tallies: FloatArray | None  # the sums of the cross-validated `Tally`
    folds: int
    failure: str  # why there are no tallies
    advice: tuple[Note, ...]
    llf: float
    fixed_interval: tuple[float, float, float] | None = None  # of `best_fixed_interval`
    outside_bounds: int = 0  # of `LengthSample`
    rows: tuple[int, float] | None = None  # see `evaluated`; None if the tallies count independent rows
    improbable_share: float = np.nan  # of the unlabeled rows, whose sets have under `LOW_PROBABILITY`
    dispersion: float = np.nan  # Pearson's, for counts and successes
    filled_share: float = 0.0  # of the cross-validated rows; see `Responses.filled`
    # Files before version 10 have neither its two parts, nor the shares that are known to be covered and missed.
    filled: tuple[float, float] = (0.0, 0.0)
    known: tuple[float, float] | None = None
    evenness: Evenness | None = None
    later_length: float = np.nan  # of `later_sets`
    window_form: WindowForm | None = None
    tails: Tails | None = None

    @property
    def performance(self) -> Performance:
        """The cross-validated figures; NaN if there are none."""
        return Performance.of(np.full((6, 1), np.nan) if self.tallies is None else self.tallies)

    @property
    def evaluated(self) -> tuple[float, float]:
        """The number of cross-validated rows, and their effective number."""
        count = np.nan if self.tallies is None else float(self.tallies[0].sum())
        return self.rows or (count, count)

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """The confidence interval of the cross-validated coverage."""
        return Coverage(self.performance.coverage, self.evaluated[1], self.filled).interval(alpha)


class LengthSample(NamedTuple):
    """The lengths on the unlabeled rows."""

    sample: FloatArray
    weights: FloatArray  # of the sample
    shortest: float
    longest: float
    outside_bounds: int  # empty sets whose fit lies outside the bounds
    improbable: float  # the weight of the rows whose sets have under `LOW_PROBABILITY`; 0 if no set is empty


def _some_lengths(rule: Rule, share: float, batch: Batch) -> LengthSample:
    batch = batch.tabulate(rule.set_family)
    lengths, empty = batch.measure(rule.set_family, rule.log_threshold)
    outside = count_outside_bounds(batch.density, empty, rule.set_family)
    rows = batch.sample_rows(share)
    weights = batch.design.weights
    improbable = 0.0
    if rule.overall_empty_share:
        chances = rule.set_family.probability(batch.density, batch.sets(rule.set_family, rule.log_threshold))
        improbable = batch.by_group(chances < LOW_PROBABILITY, 1).sum()
    return LengthSample(
        lengths[rows],
        np.ones(len(lengths[rows])) if weights is None else weights[rows],
        lengths.min(),
        lengths.max(),
        outside,
        improbable,
    )


def _unlabeled_pool(data: CalibrationData, rule: Rule) -> Pool:
    loaded = data.training is None and data.unlabeled is None
    rows = data.calibration if loaded and data.calibration else data.unlabeled_rows("the spread of lengths")
    return rows.pool(rule.columns)[0]


def length_sample(data: CalibrationData, rule: Rule) -> LengthSample:
    pool = _unlabeled_pool(data, rule)
    parts = pool.map(partial(_some_lengths, rule, EXAMINED_ROWS / pool.counts.sum()))
    samples, weights, shortest, longest, outside, improbable = zip(*parts, strict=True)
    return LengthSample(
        np.concatenate(samples),
        np.concatenate(weights),
        min(shortest),
        max(longest),
        sum(outside),
        sum(improbable) / pool.totals.sum(),
    )


def log_likelihood(training: TrainingData) -> float:
    """Of the labeled responses, under weights of mean 1.

    It is held out for a learner that memorises, and marginal for a GLM with random effects.
    """
    glm = training.fitted.model.coefficients()
    return _of_rows(training) if glm is None else glm.marginal_llf(partial(_of_rows, training))


def _of_rows(training: TrainingData) -> float:
    total, weight = np.sum(
        training.over_fitted_rows(_log_likelihood_sums, training.plan.learner.memorises), axis=0
    )
    return float(total / weight * training.fitted.row_counts.used)


def _log_likelihood_sums(rows: LocalRows) -> FloatArray:
    assert rows.responses is not None
    sums = np.zeros(2)
    weights = rows.design.weights_or_ones(len(rows.frame))
    for block in rows.blocks:
        each = rows.responses.take(block.rows).log_likelihood(block.batch.density, block.batch.density.logpdf)
        sums += weights[block.rows] @ each, weights[block.rows].sum()
    return sums


def _without_validation(
    data: CalibrationData, rule: Rule, llf: float, failure: str = ""
) -> SummaryStatistics:
    lengths, weights, shortest, longest, outside, improbable = length_sample(data, rule)
    spread = np.array([shortest, *weighted_quantiles(lengths, weights, QUANTILES[1:-1]), longest])
    form = window_form(data, _unlabeled_pool(data, rule), rule, validated=not failure)
    return SummaryStatistics(
        spread, None, 0, failure, (), llf, None, outside, None, improbable, window_form=form
    )


def updated_statistics(data: CalibrationData, rule: Rule, llf: float) -> SummaryStatistics:
    """The unlabeled rows of `data` are the latest batch."""
    failure = (
        "cross-validation on the fitted rows says nothing of a λ that has followed later ones. Call evaluate with a "
        "labeled frame that it has not yet learnt from."
    )
    return _without_validation(data, rule, llf, failure)


def _fixed_rival(training: TrainingData, rule: Rule, length: float) -> tuple[float, float, float] | None:
    """It is no longer than the sets are on average, and holds no more whole or rounded values than they can."""
    sample, family = training.sample, rule.set_family
    if (
        sample.intervals is not None
        or training.all_rows is not None
        or family.side != "both"
        or family.is_relative
    ):
        return None
    if family.discrete:
        values = max(np.floor(SAME_LENGTH * length), 1)
        return best_fixed_interval(
            sample.y, sample.weights, values - 1, (family.low + 0.5, family.high - 0.5)
        )
    spread = None if sample.ties is None else unrounded(sample.y, sample.order, training.plan.seed)
    return best_fixed_interval(sample.y, sample.weights, length, (family.low, family.high), spread)


def compute_statistics(
    data: CalibrationData, rule: Rule, outcomes: RowOutcomes | None, llf: float
) -> SummaryStatistics:
    statistics = _without_validation(data, rule, llf)
    if data.training is not None:
        statistics = replace(
            statistics, dispersion=dispersion(data.training), tails=Tails.of(data.training, rule)
        )
    try:
        training = data.need_training("cross-validation", "Call evaluate with a labeled frame")
        tally = cross_validate(training, rule, [rule.log_threshold], outcomes)[0]
    except LcpiError as error:
        return replace(statistics, failure=str(error))
    performance = Performance.of(tally.sums)
    coverage = tally.coverage
    covered, missed = (tally.known / tally.sums[0].sum()).tolist()
    notes = advice(data, rule, performance, coverage.effective_rows) + count_advice(
        training, rule, performance
    )
    notes += hidden_notes(training, coverage)
    if statistics.tails is not None and (chance := rule.target.min_probability):
        notes += tuple(filter(None, [statistics.tails.note([(1 - chance) / 2, (1 + chance) / 2])]))
    if outcomes is not None:
        dependence = dependence_note(training, outcomes.residual)
        notes = (
            *claim_notes(data, rule),
            *study_notes(training, rule, outcomes),
            *filter(None, [dependence]),
            *notes,
        )
        statistics = replace(statistics, evenness=evenness(data, rule, outcomes, performance.coverage))
    return replace(
        statistics,
        tallies=tally.sums,
        folds=len(training.folds),
        advice=notes,
        fixed_interval=_fixed_rival(training, rule, performance.length),
        rows=(tally.rows, coverage.effective_rows),
        later_length=later_sets(training, rule)[0],
        filled_share=min(sum(coverage.filled), 1.0),
        filled=coverage.filled,
        known=None
        if training.sample.intervals and training.sample.intervals.entry is not None
        else (covered, missed),
    )


def _by_group(rule: Rule, by: str, rows: LocalRows) -> dict[Label | None, GroupOutcomes]:
    outcomes = RowOutcomes.blank(len(rows.frame), rows.design)
    tallied(rule, [rule.log_threshold], [np.nan_to_num(rule.mean_length)], rows, outcomes)
    return outcomes.by_group(rows.frame, by)


@dataclass
class LazyStatistics:
    """Computes each slow figure on first need, and keeps it. A loaded model starts with its saved ones."""

    data: CalibrationData
    rule: Rule
    statistics: SummaryStatistics | None = None
    known_llf: float | None = None
    outcomes: RowOutcomes | None = None  # of each row in cross-validation; a saved file has none

    @cached_property
    def _tails(self) -> Tails | None:
        if self.data.training is None:
            return None if self.statistics is None else self.statistics.tails
        return Tails.of(self.data.training, self.rule)

    def warn_of_light_tails(self, quantiles: list[float]) -> None:
        if self._tails is not None and (note := self._tails.note(quantiles)):
            warn(f"{note.finding[0].lower()}{note.finding[1:]} {note.remedy}")

    def llf(self) -> float:
        if self.known_llf is None:
            self.known_llf = log_likelihood(self.data.need_training("llf"))
        return self.known_llf

    def summary(self) -> tuple[SummaryStatistics, RowOutcomes | None]:
        if self.statistics is None:
            training = self.data.training
            self.outcomes = (
                None if training is None else RowOutcomes.blank(len(training.frame), training.design)
            )
            self.statistics = compute_statistics(self.data, self.rule, self.outcomes, self.llf())
        return self.statistics, self.outcomes

    def coverage_table(self, by: str | None) -> pd.DataFrame:
        """`Results.evaluate` without data."""
        if by is not None and self.data.all_rows is not None:
            return table_of_parts(
                self.data.all_rows.map(partial(_by_group, self.rule, by), [*self.rule.columns.names, by]), by
            )
        if by is not None:
            frame = self.data.need_training("evaluate(by=) without data", "Give it a labeled frame").frame
        statistics, outcomes = self.summary()
        if statistics.tallies is None:
            raise LcpiError(statistics.failure)
        if by is None or outcomes is None:
            performance = statistics.performance
            shares = performance.coverage, *statistics.interval(), performance.empty_share, performance.below
            return coverage_table({None: [statistics.evaluated[0], performance.length, *shares]}, None)
        return coverage_table(
            {group: own.figures() for group, own in outcomes.by_group(frame, by).items()}, by
        )
