"""What one panel of a plot shows: which rows, which group, and the values at which other predictors are held."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from lcpi.data.columns import Column
from lcpi.data.frames import get_column
from lcpi.data.labels import Label, Labels, plain
from lcpi.display.view import ResultsView
from lcpi.formula.encoder import Encoder
from lcpi.formula.factors import Categorical
from lcpi.oracle.model import Oracle
from lcpi.pipeline.fitted import FittedModel
from lcpi.random_effects import group_columns, groupings
from lcpi.rules.rule import Rule

NEW_LEVEL = "(a new level)"
POINTS = 300


@dataclass(frozen=True)
class Panel:
    """Its rows are those of `frame`."""

    view: ResultsView
    frame: pd.DataFrame
    is_given: bool  # the rows are the user's `data`, and not those of the fit
    typical: (
        pd.DataFrame | None
    )  # the rows whose typical values a band is drawn at; None for those of the fit
    x: Column | None
    at: dict[str, object]
    oracle: Oracle | None
    levels: list[float]  # of the centile curves
    facet: str | None = None
    level: Label | None = None  # of the facet
    facet_is_input: bool = False  # the sets depend on it

    @property
    def held(self) -> dict[str, object]:
        return self.at | {str(self.facet): self.level} if self.facet_is_input else self.at


def new_columns(view: ResultsView) -> list[str]:
    """Those whose levels will be new in the rows that the figures describe."""
    encoder, training = view.fitted.encoder, view.data.training
    if encoder.study.cluster is None:
        return []
    of_cluster = [label for label in groupings(encoder) if encoder.study.cluster in encoder.reads[label]]
    return group_columns(encoder, of_cluster if training is None else training.new_groupings)


def as_new(view: ResultsView, frame: pd.DataFrame, columns: Collection[str]) -> pd.DataFrame:
    """The same rows, in levels that the fit has not seen. A group of `by` must keep its name, to keep its λ."""
    return frame.assign(**{name: NEW_LEVEL for name in columns if name != view.rule.target.by})


def level_columns(encoder: Encoder) -> set[str]:
    """Those that are read as levels: of a random effect, or of a factor."""
    factors = [label for label, factor in encoder.factors.items() if isinstance(factor, Categorical)]
    return {*group_columns(encoder), *(name for label in factors for name in encoder.reads[label])}


def rows_at(frame: pd.DataFrame, held: Mapping[str, object], columns: Collection[str]) -> pd.DataFrame:
    """Those with the values held in any of these columns. One group's sets say nothing of the other groups' rows."""
    kept = np.ones(len(frame), dtype=bool)
    for name in set(columns) & set(held) & set(frame.columns):
        kept &= Labels.of(get_column(frame, name), name).positions([plain(held[name])]) == 0
    return frame[kept]


def describe(fitted: FittedModel, frame: pd.DataFrame) -> dict[str, Column]:
    """The predictors' ranges and typical values on the usable rows of a frame; the fit's, if it has none."""
    encoded, known = fitted.encoder.encode(frame), fitted.encoder.predictors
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
