"""The past of a series that drifts, and the rows that follow it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from lcpi.data.columns import Column
from lcpi.data.frames import get_column
from lcpi.data.labels import Labels, plain
from lcpi.display.plots import style
from lcpi.display.view import ResultsView
from lcpi.pipeline.profiles import POINTS


def time_column(view: ResultsView) -> Column:
    encoder = view.fitted.encoder
    return next(column for column in encoder.predictors if column.name == encoder.study.time)


def horizon_grid(view: ResultsView) -> pd.Series:
    time = time_column(view)
    return time.series(time.high + np.linspace(0, view.fitted.encoder.study.horizon, POINTS)[1:])


def past_and_later(view: ResultsView, shown: pd.DataFrame, held: Mapping[str, object]) -> list[pd.DataFrame]:
    """Of the groups that are `held`, in order of time. If no earlier row is shown, the fitted ones stand in."""
    encoder, training, time = view.fitted.encoder, view.data.training, time_column(view)
    times = encoder.study.times(shown)
    frames = [shown[times <= time.high], shown[times > time.high]]
    if not len(frames[0]) and training is not None:
        frames[0] = training.frame.iloc[training.positions]
    grouped = {name for effects in encoder.random["mean"] for name in encoder.reads[effects.grouping]}
    for name in grouped & set(held):
        level = [plain(held[name])]
        frames = [rows[Labels.of(get_column(rows, name), name).positions(level) == 0] for rows in frames]
    return [rows.iloc[style.thinned(len(rows), style.MOST_POINTS)].sort_values(time.name) for rows in frames]
