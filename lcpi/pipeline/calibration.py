"""Which rows each rule needs, and finding the thresholds on them."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray, IntArray
from lcpi._checks import is_number
from lcpi._errors import LcpiError, UnavailableError, counted, listing, warn
from lcpi.data.frames import FrameLike, as_frame, get_column, is_dask, snapshot
from lcpi.data.labels import Label, looks_like_identifier
from lcpi.data.study import read_weights
from lcpi.formula.encoder import Encoder
from lcpi.pipeline.censored_rule import CensoredCalibration, CensoredRows
from lcpi.pipeline.checks import (
    leaks,
    overlaps,
    refuse_fits_without_percentage,
    refuse_long_floors,
    typical_importance,
    warn_if_unspent,
    warn_of_bounds_off_the_step,
    warn_of_units,
    warn_outside_bounds,
)
from lcpi.pipeline.distributed import DaskRows, select
from lcpi.pipeline.fitted import FittedModel, LocalRows, Unlabeled
from lcpi.pipeline.responses import CensoredResponses
from lcpi.pipeline.training import AllRows, TrainingData, ValidationFold
from lcpi.pipeline.width_mix import InTheSameMix, WidthMix
from lcpi.rules.measure import allow_for_design, measure_lengths
from lcpi.rules.pool import LocalPool, Pool
from lcpi.rules.rule import Calibration, CalibrationKind, CalibrationScores, Rule, find_thresholds
from lcpi.rules.target import RuleColumns, Target
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import LOWEST


def check_columns(
    encoder: Encoder, target: Target, data: pd.DataFrame, unlabeled: FrameLike, calibration: FrameLike
) -> None:
    """Refuse a frame that lacks a column now, rather than after a long fit."""
    own = target.columns().names
    names = encoder.needed() + own
    if target.importance is not None and target.importance in data.columns:
        read_weights(data, target.importance, "importance", "data")
    if is_dask(unlabeled):
        select(unlabeled, [*names], "unlabeled")
    for argument, frame in (
        ("unlabeled", data if unlabeled is None else unlabeled),
        ("calibration", calibration),
    ):
        if isinstance(frame, pd.DataFrame):
            for name in own if frame is data else names:
                get_column(as_frame(frame, argument), name, "data" if frame is data else argument)


@dataclass(frozen=True)
class CalibrationData:
    """A fitted model, with the rows on which its λ can be found. A loaded model has no `training`."""

    fitted: FittedModel
    training: TrainingData | None
    unlabeled: Unlabeled | None = None  # as given
    calibration: LocalRows | None = None
    calibration_kind: CalibrationKind = ""

    def need_training(self, what: str, remedy: str = "Fit the model again to get it") -> TrainingData:
        if self.training is None:
            raise UnavailableError(
                f"{what} needs the training rows, which a saved model does not hold. {remedy}."
            )
        return self.training

    @property
    def all_rows(self) -> AllRows | None:
        return None if self.training is None else self.training.all_rows

    def need_rows_in_memory(self, what: str, remedy: str = "Fit the model again to get it") -> TrainingData:
        if self.all_rows is not None:
            raise UnavailableError(
                f"{what} needs every row in memory, and this model was fitted on Dask. Work with some rows "
                "in memory, such as data.sample(frac=0.01).compute()."
            )
        return self.need_training(what, remedy)

    def with_unlabeled(self, unlabeled: FrameLike) -> "CalibrationData":
        if unlabeled is None:
            return replace(self, unlabeled=None)
        if is_dask(unlabeled):
            return replace(self, unlabeled=DaskRows(self.fitted, unlabeled))
        return replace(
            self, unlabeled=LocalRows.of(self.fitted, snapshot(unlabeled, "unlabeled"), "unlabeled")
        )

    def with_calibration(self, calibration: FrameLike) -> "CalibrationData":
        if calibration is None:
            return replace(self, calibration=None, calibration_kind="")
        if isinstance(calibration, str):
            return replace(self, calibration=None, calibration_kind="model")
        if is_number(calibration):
            training = self.need_training("a calibration share", "Give calibration= a labeled frame")
            if calibration != training.share:
                raise LcpiError(
                    "a calibration share must be kept from the fit, and this model is already fitted. Give "
                    f"calibration= a labeled frame, or call fit(..., calibration={calibration:g})."
                )
            return replace(self, calibration=training.calibration, calibration_kind="share")
        rows = LocalRows.of(self.fitted, snapshot(calibration, "calibration"), "calibration", labeled=True)
        if self.training is None:
            return replace(self, calibration=rows, calibration_kind="unchecked")
        seen = overlaps(self.training, rows) or leaks(self.training, rows)
        return replace(self, calibration=rows, calibration_kind="overlapping" if seen else "frame")

    def next_pool(self, columns: RuleColumns) -> Pool | None:
        """Rows like those to come, if the labeled ones are not; unless a group has no recent row."""
        if self.training is None or self.training.next_rows is None:
            return None
        pool = self.training.next_rows.pool(columns)[0]
        return pool if pool.totals.all() else None

    def unlabeled_rows(self, what: str = "holding a length") -> Unlabeled:
        if self.unlabeled is not None:
            return self.unlabeled
        training = self.need_training(what, "Give unlabeled= a frame")
        return training.default_unlabeled if training.all_rows is None else training.all_rows.unlabeled


def _groups(rows: Unlabeled, by: str | None) -> tuple[Label, ...]:
    if by is None:
        return ()
    groups = rows.levels(by)
    if not groups:
        raise LcpiError(f"by={by!r}: no usable row has a value in that column.")
    if isinstance(rows, LocalRows) and looks_like_identifier(len(groups), rows.total):
        raise LcpiError(
            f"by={by!r} makes {len(groups):,} groups of {rows.total:,} rows, too few in each to share a target. "
            "Group its values first, with pd.qcut for instance."
        )
    return groups


def _scores(rows: LocalRows, set_family: SetFamily, columns: RuleColumns) -> CalibrationScores:
    assert rows.responses is not None
    scores: list[FloatArray] = [np.zeros(0)]
    codes: list[IntArray] = [np.zeros(0, dtype=int)]
    places: list[IntArray] = [np.zeros(0, dtype=int)]
    for block in rows.grouped(columns):
        scores.append(block.batch.scores(set_family, rows.responses.y[block.rows]))
        places.append(block.rows)
        codes.append(np.zeros(len(block.rows), dtype=int) if block.batch.group is None else block.batch.group)
    weights = rows.design.take(np.concatenate(places)).weights
    return CalibrationScores(np.concatenate(scores), np.concatenate(codes), columns.groups, weights)


def _pooled(parts: list[ValidationFold], set_family: SetFamily, columns: RuleColumns) -> Calibration:
    """Each part's rows count as if the final fit had predicted them."""
    if isinstance(parts[0].tested.responses, CensoredResponses):
        carried = [(part.tested, partial(part.from_final, set_family=set_family)) for part in parts]
        start = _first_level(parts[0].tested, set_family, columns)
        return CensoredCalibration(CensoredRows(carried, set_family, columns).sums, columns.groups, start)
    each = [_scores(part.tested, set_family, columns) for part in parts]
    return CalibrationScores.join(
        [
            replace(own, scores=part.to_final(own.scores, set_family))
            for own, part in zip(each, parts, strict=True)
        ]
    )


def calibration_scores(data: CalibrationData, set_family: SetFamily, columns: RuleColumns) -> Calibration:
    """Of the calibration rows, or else of every fold."""
    if data.calibration is not None:
        is_share = data.calibration_kind == "share"
        part = data.training.share_fold if data.training and is_share else ValidationFold(data.calibration)
        return _pooled([part], set_family, columns)
    training = data.need_training("cross-fitting")
    if data.all_rows is not None:
        return _on_all_rows(training, data.all_rows, set_family, columns)
    folds = _pooled(training.folds, set_family, columns)
    if set_family.widths and training.next_rows is None:
        rows = training.like_new_rows
        pool, peak = rows.pool(columns)[0], _first_level(rows, set_family, columns) + 1
        return InTheSameMix(folds, WidthMix(training.folds, pool, set_family, columns, peak))
    if isinstance(folds, CalibrationScores) and set_family.in_steps and training.has_laws_for_past_rows:
        folds = replace(folds, final=_scores(training.out_of_sample, set_family, columns))
    return training.as_calibration(folds, set_family, columns)


def _on_all_rows(
    training: TrainingData, rows: AllRows, set_family: SetFamily, columns: RuleColumns
) -> Calibration:
    """Each partition sends a few thousand quantiles of its scores; or under censoring, sums for each trial λ."""

    def censored(level: FloatArray) -> FloatArray:
        return np.sum(
            rows.map(
                lambda own: CensoredRows([(own, np.asarray)], set_family, columns).sums(level), columns.names
            ),
            axis=0,
        )

    def scores(held_out: bool) -> CalibrationScores:
        return CalibrationScores.join(
            rows.map(lambda own: _scores(own, set_family, columns).thinned(), columns.names, held_out)
        )

    if training.fitted.row_counts.censored or isinstance(training.responses, CensoredResponses):
        return CensoredCalibration(
            censored, columns.groups, _first_level(training.in_sample, set_family, columns)
        )
    return replace(scores(True), final=scores(False) if set_family.in_steps else None)


def _first_level(rows: LocalRows, set_family: SetFamily, columns: RuleColumns) -> float:
    first = LocalPool([block.batch for block in islice(rows.grouped(columns), 1)], columns.thresholds)
    return float(np.median(first.log_peaks(set_family))) - 1 if first.batches else 0.0


def _first_stage(data: CalibrationData, target: Target, columns: RuleColumns) -> Pool | None:
    """The length is measured on rows like those that will hold it, and under `time` past rows are not."""
    if not target.two_stage:
        return None
    later = None if data.unlabeled is None else data.next_pool(columns)
    rows = (
        data.calibration
        or (data.all_rows and data.all_rows.unlabeled)
        or data.need_training("two_stage").out_of_sample
    )
    return later or rows.pool(columns)[0]


def _labeled_rows(data: CalibrationData, target: Target) -> tuple[LocalRows | None, CalibrationKind]:
    """The rows on which a coverage is held, and where they come from."""
    if target.coverage is None:
        return None, ""
    if data.calibration_kind == "model" and target.two_stage:
        raise LcpiError(
            'two_stage=True needs calibration rows, and calibration="model" has none. Leave one out.'
        )
    if data.calibration_kind:
        return data.calibration, data.calibration_kind
    training = data.need_training("cross-fitting a coverage", "Give calibration= a labeled frame")
    return training.cross_fitted, "cross-fitted"


def _stand_in_error(
    data: CalibrationData, set_family: SetFamily, columns: RuleColumns, level: FloatArray
) -> FloatArray | float:
    """Of a mean length that is measured on the labeled rows, which the final model has seen.

    New rows get a length between that of held-out laws and that of the model's own, so the error is half of the gap.
    """
    training = data.training
    if training is None or data.unlabeled is not None or data.all_rows or training.stand_ins is None:
        return 0.0
    pools = [rows.pool(columns)[0] for rows in training.stand_ins]
    if not pools[0].counts.sum():
        return 0.0
    held_out, own = (measure_lengths(pool, set_family, level).mean for pool in pools)
    return np.nan_to_num(held_out - own) / 2 * len(training.sample) / training.labeled.complete.sum()


def find_rule(data: CalibrationData, target: Target) -> Rule:
    """Gather the rows that the target needs, and find each group's λ on them."""
    fitted, by, study = data.fitted, target.by, data.fitted.encoder.study
    if target.grid is not None and study.sampling_weights is not None:
        raise LcpiError(
            "grid= is the paper's estimator, which has no sampling weights. Leave one of them out."
        )
    set_family = target.set_family(
        fitted.largest_response, fitted.seed, fitted.description.discrete, fitted.encoder.since
    )
    if data.training is not None and target.bounds is not None:
        warn_outside_bounds(data.training.sample, target)
    for option, name in {"by": by, "importance": target.importance}.items():
        if data.training and data.all_rows and name is not None and name not in data.training.frame.columns:
            raise LcpiError(
                f"the sample of a fit on Dask lacks the column {name!r}. Give {option}= to fit itself."
            )
    labeled, kind = _labeled_rows(data, target)
    # A loaded model has only its calibration rows on which to report the lengths.
    substitute = (
        labeled if data.training is None and data.unlabeled is None and not target.two_stage else None
    )
    unlabeled = substitute or data.unlabeled_rows(
        "holding a coverage under the model" if kind == "model" else "holding a length"
    )
    groups = _groups(unlabeled if labeled is None else labeled, by)
    if labeled is not None and by is not None:
        groups = _with_unlabeled_groups(groups, unlabeled.levels(by), target)
    columns = target.columns(groups, set_family.since)
    pool, dropped = unlabeled.pool(columns)
    if not pool.counts.sum():
        raise LcpiError(
            f"unlabeled has no usable row out of {dropped:,}: each needs every predictor, with known levels."
        )
    if np.any((pool.counts > 0) & (pool.totals == 0)):
        where = f" of a group of {by!r}" if by else ""
        raise LcpiError(f"sampling_weights={study.sampling_weights!r} is 0 in every unlabeled row{where}.")
    if dropped and data.unlabeled is not None:
        warn(
            f"{counted(dropped)} of unlabeled left out, for a missing value or an unseen level; "
            f"{pool.counts.sum():,} used."
        )
    if target.importance is not None:
        set_family = replace(set_family, typical_importance=typical_importance(pool, target.importance))
    if target.relative:
        refuse_fits_without_percentage(pool, set_family)
    if target.length is not None and not set_family.is_relative:
        warn_of_units(fitted, pool, target.length)
    warn_of_bounds_off_the_step(pool, set_family, target)
    if lone := [group for group, count in zip(groups, pool.counts, strict=False) if count == 1]:
        warn(
            f"{by!r} has groups of a single unlabeled row: {listing(lone)}. The mean length in such a group says "
            "little about its other rows, and has no standard error. Merge small groups, or give more rows."
        )
    scores = None if labeled is None else calibration_scores(data, set_family, columns)
    resolved = replace(target, grid=target.resolved_grid(fitted.largest_response))
    later = data.next_pool(columns) if kind == "model" and data.unlabeled is None else None
    log_threshold, lengths = find_thresholds(
        resolved, set_family, later or pool, scores, _first_stage(data, target, columns)
    )
    if later is not None:
        lengths = measure_lengths(pool, set_family, log_threshold)
    lengths = allow_for_design(pool, set_family, log_threshold, lengths)
    if target.min_probability and set_family.max_length < np.inf:
        refuse_long_floors(pool, set_family, target)
    warn_if_unspent(set_family, target, lengths.mean[(log_threshold <= LOWEST) & (pool.totals > 0)])
    used = 0 if scores is None else scores.rows
    return Rule(
        target=target,
        set_family=set_family,
        groups=groups,
        log_threshold=log_threshold,
        mean_length=lengths.mean,
        mean_length_se=np.hypot(lengths.se, _stand_in_error(data, set_family, columns, log_threshold)),
        empty_share=lengths.empty_share,
        unlabeled_rows=pool.counts,
        unlabeled_dropped=dropped,
        unlabeled_given=data.unlabeled is not None or substitute is not None,
        calibration=kind,
        calibration_rows=used,
        calibration_dropped=max(labeled.total - used, 0) if labeled else 0,
        unlabeled_weight=None if pool.sample.batches[0].design.weights is None else pool.totals,
        next_length=lengths.next_mean,
    )


def _with_unlabeled_groups(
    calibrated: tuple[Label, ...], unlabeled: tuple[Label, ...], target: Target
) -> tuple[Label, ...]:
    """Under a coverage, a group without calibration rows is refused with the number that it needs."""
    if target.two_stage and (lacking := [group for group in calibrated if group not in unlabeled]):
        raise LcpiError(
            f"two_stage needs unlabeled rows in every group of {target.by!r}; {listing(lacking)} has none."
        )
    return calibrated + tuple(group for group in unlabeled if group not in calibrated)
