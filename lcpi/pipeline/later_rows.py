"""`update` with ar(): checking that a batch comes after the rows so far, and moving the model's states on with it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi._errors import LcpiError, collecting_warnings, counted, listing, warn
from lcpi.data.splits import Splitter
from lcpi.formula.encoder import Design, Encoder
from lcpi.formula.factors import Grouping
from lcpi.formula.reading import RowProblems
from lcpi.learners.regression import LaterRows
from lcpi.linear.random.effects import DriftEffects
from lcpi.linear.random.filter import MOST_JOINT_STATES
from lcpi.pipeline.fitted import FittedModel
from lcpi.samples.sample import Sample

SAME_TIME = 1e-12  # relative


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
    _refuse_rows(
        _is_stale(fitted.description.drifts, design),
        frame.index,
        f"come no later in {encoder.study.time!r} than rows that the model has already learnt from",
    )
    if encoder.has_one_row_a_time:
        _refuse_rows(design.repeats_a_time(), frame.index, "repeat the unit and the time of another")
    if (count := _joint_states(encoder)) > MOST_JOINT_STATES:
        warn(
            f"the random terms have {count:,} effects in several groupings, too many to move together, so update moves "
            "only λ. Fit again to use the new outcomes."
        )
        return fitted
    has_groups = np.all([design.values[effects.grouping] >= 0 for effects in encoder.random["mean"]], axis=0)
    sample = Sample(design, y[places], Splitter(len(places)), intervals=intervals).take(has_groups)
    last = float(encoder.study.times(frame).max())
    predictors = tuple(
        replace(column, high=max(column.high, last)) if column.name == encoder.study.time else column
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
