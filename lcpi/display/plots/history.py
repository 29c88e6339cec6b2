"""The past of a series that drifts, and the rows that follow it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lcpi.data.columns import Column
from lcpi.data.frames import get_column
from lcpi.data.labels import Labels, plain
from lcpi.display.view import ResultsView
from lcpi.pipeline.profiles import POINTS


def time_column(view: ResultsView) -> Column:
    encoder = view.fitted.encoder
    return next(column for column in encoder.predictors if column.name == encoder.study.time)


def is_later(view: ResultsView, frame: pd.DataFrame) -> np.ndarray:
    """Than every row that was fitted."""
    return view.fitted.encoder.study.times(frame) > time_column(view).high


def horizon_grid(view: ResultsView) -> pd.Series:
    time = time_column(view)
    return time.series(time.high + np.linspace(0, view.fitted.encoder.study.horizon, POINTS)[1:])


def past_rows(view: ResultsView, shown: pd.DataFrame, held: Mapping[str, object]) -> pd.DataFrame:
    """The earlier rows among those shown; or if there are none, the fitted rows of the groups that are `held`."""
    past, training, encoder = shown[~is_later(view, shown)], view.data.training, view.fitted.encoder
    if len(past) or training is None:
        return past
    past = training.frame.iloc[training.positions]
    grouped = {name for effects in encoder.random["mean"] for name in encoder.reads[effects.grouping]}
    for name in grouped & set(held):
        past = past[Labels.of(get_column(past, name), name).positions([plain(held[name])]) == 0]
    return past
