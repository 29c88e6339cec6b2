"""`update` with ar(): checking that a batch comes after the rows so far, and moving the model's states on with it."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._errors import LcpiError, collecting_warnings, counted, listing, warn
from lcpi.data.columns import Column
from lcpi.data.labels import Label
from lcpi.data.spacing import FAR
from lcpi.data.splits import Splitter
from lcpi.data.study import Study
from lcpi.formula.encoder import Design, Encoder
from lcpi.formula.factors import Grouping
from lcpi.formula.reading import RowProblems
from lcpi.learners.regression import LaterRows
from lcpi.linear.random.effects import DriftEffects
from lcpi.linear.random.filter import MOST_JOINT_STATES
from lcpi.pipeline.distribution import z_scores
from lcpi.pipeline.fitted import FittedModel
from lcpi.rules.rule import Rule
from lcpi.samples.sample import Sample

SAME_TIME = 1e-12  # relative
WILD = 6.0  # a z-score


def _with_groups(encoder: Encoder, frame: pd.DataFrame) -> Encoder:
    """Its groupings gain those of these rows, which are all usable."""
    encoded, factors = encoder.encode(frame), dict(encoder.factors)
    for label in {effects.grouping for effects in encoder.random["mean"]}:
        grouping, is_new = factors[label], encoded.design.values[label] < 0
        for name in set(encoder.reads[label]) & set(encoded.design.absent):
            is_new &= ~encoded.design.absent[name]
        if isinstance(grouping, Grouping) and is_new.any():
            factors[label] = grouping.with_groups(
                [own.evaluate(encoded.columns)[is_new] for own in grouping.variables]
            )
    return replace(encoder, factors=factors)


def _respelt(before: Encoder, after: Encoder) -> list[Label]:
    """The new groups whose labels differ from an old one's only in type, case or spaces."""
    found = []
    for label in {effects.grouping for effects in before.random["mean"]}:
        old, new = (encoder.factors[label] for encoder in (before, after))
        if isinstance(old, Grouping) and isinstance(new, Grouping) and new is not old:
            spellings = Counter(str(level).strip().casefold() for level in new.levels())
            known = set(old.levels())
            found += [
                level
                for level in new.levels()
                if level not in known and spellings[str(level).strip().casefold()] > 1
            ]
    return found


def _warn_of_stray_times(study: Study, column: Column, frame: pd.DataFrame) -> None:
    times = np.unique(np.append(study.times(frame), column.high))
    gap = np.diff(times[times >= column.high]).max(initial=0)
    if gap > max(column.high - column.low, FAR * study.horizon):
        warn(
            f"this batch skips {study.describe(gap)}, to {column.name} = {frame[column.name].max()}. Every later "
            "batch must come after that. If it is a mistake, go on from the results as they were before this update."
        )


def warn_of_wild_rows(before: FittedModel, rule: Rule, frame: pd.DataFrame) -> None:
    """They move a state far, and every later forecast with it."""
    with collecting_warnings():
        scores = z_scores(before, rule, frame)
    if len(wild := scores.index[scores.abs() > WILD]):
        warn(
            f"in {counted(len(wild))} of this batch ({listing(wild, 3)}), the response is over {WILD:g} standard "
            "deviations from its forecast, and later forecasts may follow it. If it is a mistake, go on from the "
            "results as they were before this update."
        )


def _is_stale(drifts: tuple[DriftEffects, ...], design: Design) -> BoolArray:
    """A row must come after the last of its own unit. Other units may already have had its time."""
    gaps = []
    for drift in drifts:
        assert drift.last_times is not None
        times, codes = design.values[str(drift.term.time)], drift.codes(design)
        gap = np.where(codes < 0, np.inf, times - drift.last_times[codes])
        gaps.append(np.where(np.abs(gap) <= SAME_TIME * np.abs(times), 0, gap))
    return (np.min(gaps, axis=0) < 0) | (np.max(gaps, axis=0) == 0)


def _refuse_rows(bad: BoolArray, index: pd.Index, problem: str) -> None:
    if bad.any():
        raise LcpiError(
            f"update refuses this batch, since {counted(int(bad.sum()))} of it ({listing(index[bad])}) {problem}. The "
            "results are unchanged: give each row once and in order of time, or fit again."
        )


def _labeled(encoder: Encoder, frame: pd.DataFrame) -> tuple[IntArray, FloatArray]:
    """The places of the rows that can move a state, and every row's response."""
    if not {column.name for column in encoder.response_columns[:1]} <= set(frame.columns):
        return np.zeros(0, dtype=int), np.zeros(0)
    y = encoder.observed(frame, "data", RowProblems())[0]
    return np.flatnonzero(encoder.encode(frame).usable & ~np.isnan(y)), y


def moved_on(fitted: FittedModel, frame: pd.DataFrame) -> FittedModel:
    """The model, after the labeled rows of that frame."""
    encoder = fitted.encoder
    if not encoder.drifts:
        return fitted
    with collecting_warnings():  # learning λ gives them
        places, y = _labeled(encoder, frame)
        if not len(places):
            return fitted
        frame = frame.iloc[places]
        encoder = _with_groups(encoder, frame)
        design = encoder.encode(frame).design
        intervals = encoder.observed(frame, "data", RowProblems())[1]
    time = next(column for column in encoder.predictors if column.name == encoder.study.time)
    latest = time.series(np.array([time.high])).iloc[0]
    _refuse_rows(
        _is_stale(fitted.description.drifts, design),
        frame.index,
        f"come no later in {encoder.study.time!r} than rows that the model has already learnt from, the latest of "
        f"which is at {latest}",
    )
    if encoder.has_one_row_a_time:
        _refuse_rows(design.repeats_a_time(), frame.index, "repeat the unit and the time of another")
    if (count := _joint_states(encoder)) > MOST_JOINT_STATES:
        warn(
            f"the random terms have {count:,} effects in several groupings, too many to move together, so update moves "
            "only λ. Fit again to use the new outcomes."
        )
        return fitted
    _warn_of_stray_times(encoder.study, time, frame)
    if respelt := _respelt(fitted.encoder, encoder):
        warn(
            f"update takes {listing(respelt, 3)} for new units, though fitted ones differ only in type, case or "
            "spaces. If they are the same, convert the column, and go on from the results before this update."
        )
    has_groups = np.all([design.values[effects.grouping] >= 0 for effects in encoder.random["mean"]], axis=0)
    sample = Sample(design, y[places], Splitter(len(places)), intervals=intervals).take(has_groups)
    last = float(encoder.study.times(frame).max())
    predictors = tuple(
        replace(column, high=max(column.high, last)) if column is time else column
        for column in encoder.predictors
    )
    return replace(
        fitted, encoder=replace(encoder, predictors=predictors), model=LaterRows(sample).move(fitted.model)
    )


def _joint_states(encoder: Encoder) -> int:
    """How many effects share one covariance matrix, unless the terms have one grouping."""
    terms = [(encoder.factors[term.grouping], len(term.slopes)) for term in encoder.random["mean"]]
    if len({grouping.label for grouping, _ in terms}) == 1:
        return 0
    return sum(len(grouping.cells) * count for grouping, count in terms if isinstance(grouping, Grouping))
