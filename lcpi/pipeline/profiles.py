"""Grids of predictor values for plots: one predictor varies, and the others are held at typical values."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from lcpi.data.columns import Column
from lcpi.data.frames import get_column
from lcpi.data.labels import Labels
from lcpi.pipeline.fitted import FittedModel
from lcpi.rules.rule import Rule

POINTS = 300


def describe(fitted: FittedModel, frame: pd.DataFrame) -> dict[str, Column]:
    """The predictors' ranges and typical values on the usable rows of a frame; the fit's, if it has none."""
    encoded = fitted.encoder.encode(frame)
    known = fitted.encoder.predictors
    if not len(encoded.design):
        return {column.name: column for column in known}
    described = {}
    for column in known:
        here = Column.describe(column.name, column.kind, column.zone, encoded.columns[column.name])
        described[column.name] = column if column.kind == "passed" else replace(here, whole=column.whole)
    return described


def typical_rows(
    fitted: FittedModel, rule: Rule | None, count: int, frame: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Each predictor at its typical value, in the largest group of `by`: of the labeled rows, or of a frame."""
    predictors = fitted.encoder.predictors if frame is None else describe(fitted, frame).values()
    columns = {column.name: column.series([column.typical] * count) for column in predictors}
    for column in fitted.encoder.predictors if fitted.encoder.drifts else ():
        if column.name == fitted.encoder.study.time:  # only later rows have the laws of forecasts
            columns[column.name] = column.series([column.high + fitted.encoder.study.horizon / 2] * count)
    for column in predictors:
        if rule is not None and rule.set_family.since and column.name == rule.set_family.since.name:
            step = rule.set_family.step  # from a start on the step, the band's edges are round too
            columns[column.name] = column.series([round(cast(float, column.typical) / step) * step] * count)
    if rule is not None and (name := rule.target.importance) is not None:
        columns.setdefault(name, pd.Series([rule.set_family.typical_importance] * count))
    if rule is not None and (by := rule.target.by) is not None:
        sizes = rule.unlabeled_rows
        if frame is not None and len(frame):
            codes = Labels.of(get_column(frame, by), by).positions(rule.groups)
            sizes = np.bincount(codes[codes >= 0], minlength=len(sizes))
        columns.setdefault(by, pd.Series([rule.groups[int(np.argmax(sizes))]] * count))
    return pd.DataFrame(columns, index=pd.RangeIndex(count))


def sweep(column: Column) -> pd.Series:
    """Every level, or even steps across the column's range."""
    return column.series(
        list(column.levels) if column.levels else np.linspace(column.low, column.high, POINTS)
    )
