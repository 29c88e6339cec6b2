"""Who pays for short sets: the coverage of the quietest and the noisiest rows, and the length that evens it out."""

from dataclasses import replace

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError, collecting_warnings
from lcpi._records import record
from lcpi.pipeline.calibration import CalibrationData, calibration_scores
from lcpi.rules.coverage import hold_probability
from lcpi.rules.measure import Sums, measure_lengths
from lcpi.rules.pool import sample_size
from lcpi.rules.rule import Rule
from lcpi.sets.windows.options import Window
from lcpi.validation.coverage import Coverage, RowOutcomes

FEWEST_ROWS = 50
DISTINCT = 1.2  # the ratio of the fifths' standard deviations; the folds' own fits can differ by nearly that
UNEVEN = 0.08  # a gap in coverage between the fifths, both seen and expected, that is worth a remedy


@record("evenness")
class Evenness:
    """Each pair is for the fifths of the cross-validated rows with the least and the most fitted standard deviation."""

    coverage: tuple[float, float]
    effective_rows: tuple[float, float]
    level: float = np.nan  # if they differ much, the probability that every row could be given instead
    length: float = np.nan  # and the mean length that it would take
    is_window: bool = False  # before version 10, that length was the one of `min_probability`
    filled: tuple[tuple[float, float], ...] = ((0.0, 0.0), (0.0, 0.0))

    @staticmethod
    def of(quiet: Coverage, noisy: Coverage) -> "Evenness":
        rows = quiet.effective_rows, noisy.effective_rows
        return Evenness((quiet.share, noisy.share), rows, filled=(quiet.filled, noisy.filled))

    @property
    def fifths(self) -> list[Coverage]:
        return list(map(Coverage, self.coverage, self.effective_rows, self.filled))


def _fifths(outcomes: RowOutcomes) -> list[IntArray]:
    """By weight. None are given if the rows are few, or all about as noisy."""
    weights = outcomes.design.weights_or_ones(len(outcomes.sd))
    rows = np.flatnonzero(~np.isnan(outcomes.sd) & (weights > 0))
    if len(rows) < FEWEST_ROWS:
        return []
    # Ties are put in an order that is unrelated to the frame's, which may be that of the response.
    rows = rows[np.lexsort([rows * 0.6180339887498949 % 1, outcomes.sd[rows]])]
    shares = weights[rows] / weights[rows].sum()
    upto = np.cumsum(shares)
    quiet, noisy = rows[upto - shares < 0.2 - 1e-9], rows[upto > 0.8 + 1e-9]
    return [quiet, noisy] if np.median(outcomes.sd[noisy]) > DISTINCT * np.median(outcomes.sd[quiet]) else []


def _mean(values: FloatArray, outcomes: RowOutcomes, rows: IntArray) -> float:
    return float(np.average(values[rows], weights=outcomes.design.take(rows).weights))


def _coverage(outcomes: RowOutcomes, rows: IntArray) -> Coverage:
    design = outcomes.design.take(rows)
    return Coverage.of(
        Sums.of(outcomes.covered[rows], design), design.weights_or_ones(len(rows)) @ outcomes.filled[rows]
    )


def _with_fewer_rows(data: CalibrationData) -> CalibrationData:
    """Of very many cross-fitted rows, a sample stands in for all."""
    training = data.need_training("cross-fitting")
    share = sample_size(training.cross_fitted.blocks[0].batch) / len(training.sample)
    if data.calibration is not None or (share >= 1 and data.all_rows is None):
        return data
    rows = training.cross_fitted
    blocks = [block.take(block.batch.sample_rows(share)) for block in rows.blocks]
    return replace(data, calibration=replace(rows, blocks=blocks, _pools={}), calibration_kind="frame")


def _even_length(data: CalibrationData, rule: Rule, level: float) -> float:
    """The mean length of `calibrate(coverage=level, window=Window())`, from a sample of the unlabeled rows."""
    fitted = data.fitted
    target = replace(rule.target, length=None, coverage=level, window=Window())
    even = target.set_family(
        fitted.largest_response, fitted.seed, fitted.description.discrete, fitted.encoder.since
    )
    pool = data.unlabeled_rows().pool(rule.columns)[0].sample
    if data.calibration_kind == "model":
        log_threshold = hold_probability(pool, even, level)
    else:
        log_threshold = calibration_scores(_with_fewer_rows(data), even, rule.columns).levels(
            level, target.by
        )
    needed, present = (
        np.nan_to_num(measure_lengths(pool, *sets).mean) @ pool.totals
        for sets in ((even, log_threshold), (rule.set_family, rule.log_threshold))
    )
    return float(rule.overall_length * needed / present) if present else np.nan


def evenness(data: CalibrationData, rule: Rule, outcomes: RowOutcomes, coverage: float) -> Evenness | None:
    """`outcomes` and `coverage` are the cross-validated ones."""
    if not (fifths := _fifths(outcomes)):
        return None
    seen = Evenness.of(*(_coverage(outcomes, rows) for rows in fifths))
    quiet, noisy = seen.coverage
    target = rule.target
    expected = [_mean(outcomes.probability, outcomes, rows) for rows in fifths]
    # A window would not close a gap that the law does not expect, nor one that these options ask for.
    is_asked = rule.set_family.max_length < np.inf or target.grid or target.window or target.importance
    # Under a coverage, a set's cost is its plain length.
    if min(quiet - noisy, expected[0] - expected[1]) < UNEVEN or is_asked or rule.set_family.is_relative:
        return seen
    level = target.coverage or float(np.clip(round(coverage, 2), 0.01, 0.99))
    if level <= noisy:
        return seen
    try:
        with collecting_warnings():
            return replace(seen, level=level, length=_even_length(data, rule, level), is_window=True)
    except LcpiError:  # too few rows to hold that coverage
        return seen
