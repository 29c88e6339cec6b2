"""A series or a panel against time, with each row's own set."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lcpi._errors import LcpiError, collecting_warnings
from lcpi.data import columns as cols
from lcpi.data.columns import Column
from lcpi.data.frames import get_column
from lcpi.data.times import zone_of
from lcpi.display.plots import style
from lcpi.display.plots.bands import RowSets, draw_band, draw_bars
from lcpi.display.plots.marks import draw_centiles, draw_points, responses_of
from lcpi.display.plots.panel import Panel, as_new, level_columns, new_columns, rows_at
from lcpi.display.plots.style import axis_places, held_values, side_by_side
from lcpi.display.view import ResultsView
from lcpi.pipeline.profiles import POINTS, typical_rows
from lcpi.random_effects import group_columns

MOST_BARS = 600
JAGGED = 0.75  # a typical step over the fits' standard deviation: 0.95 in random order, and 0.5 for monthly seasons
HISTORY, FEWEST_TIMES = 4, 30  # that is shown: as a multiple of the forecasts' reach, and at least


def time_column(view: ResultsView, frame: pd.DataFrame) -> Column:
    """It need not be a predictor."""
    name = str(view.fitted.encoder.study.time)
    for column in view.fitted.encoder.predictors:
        if column.name == name:
            return column
    series = get_column(frame, name).dropna()
    kind = cols.kind_of(series)
    zone = zone_of(series, kind)
    return Column.describe(name, kind, zone, cols.read(series, kind, zone)[0])


def horizon_grid(view: ResultsView, time: Column) -> pd.Series:
    return time.series(time.high + np.linspace(0, view.fitted.encoder.study.horizon, POINTS)[1:])


def draw_series(ax: Axes, panel: Panel) -> str:
    """Returns what the title should add."""
    view, time = panel.view, panel.x
    assert time is not None
    encoder = view.fitted.encoder
    frame = rows_at(panel.frame, panel.held, level_columns(encoder))
    frame = frame[~np.isnan(encoder.study.times(frame))]
    if encoder.drifts:
        return _draw_drift(ax, panel, time, frame)
    shown = _thinned(view, frame)
    rows = shown if panel.is_given else as_new(view, shown, set(new_columns(view)) - set(panel.held))
    _draw_rows(ax, panel, time, rows, RowSets.of(view, rows))
    remarks = [f"{len(shown):,} of {len(frame):,} rows"] if len(shown) < len(frame) else []
    return ". ".join(
        remarks if panel.is_given else ["The fit saw these rows, so forecasts will miss more", *remarks]
    )


def _thinned(view: ResultsView, frame: pd.DataFrame) -> pd.DataFrame:
    times = view.fitted.encoder.study.times(frame)
    rows = style.thinned(len(frame), style.MOST_POINTS if len(np.unique(times)) == len(times) else MOST_BARS)
    return frame.iloc[rows[np.argsort(times[rows], kind="stable")]]


def _is_jagged(rows: RowSets) -> bool:
    """Whether one row's set is no guide to the next one's, as for separate trips of all distances."""
    known = ~np.isnan(rows.fit)
    if known.sum() < FEWEST_TIMES:
        return False
    fit = rows.fit[known]
    return bool(np.median(np.abs(np.diff(fit))) > max(np.median(rows.sets.length[known]), JAGGED * fit.std()))


def _draw_rows(ax: Axes, panel: Panel, time: Column, frame: pd.DataFrame, rows: RowSets) -> None:
    """In order of time: a band, unless rows share their times or it would zigzag."""
    places = axis_places(ax, time, get_column(frame, time.name))
    width = 0.0
    if len(np.unique(places)) == len(places) > 1 and not _is_jagged(rows):
        draw_band(ax, places, rows)
        ax.plot(places, rows.fit, color=style.BLUE, label="fit", linewidth=1, zorder=4)
    else:
        places, width = side_by_side(ax, places, rows.fit)
        draw_bars(ax, places, rows, width)
    draw_points(ax, places, responses_of(panel.view, frame), rows)
    draw_centiles(ax, panel.view, panel.levels, places, frame, width)


def _draw_drift(ax: Axes, panel: Panel, time: Column, frame: pd.DataFrame) -> str:
    """The history, and then the sets of later rows."""
    view, encoder, training = panel.view, panel.view.fitted.encoder, panel.view.data.training
    is_later = encoder.study.times(frame) > time.high
    past = frame[~is_later]
    if not len(past) and training is not None:
        past = rows_at(training.frame.iloc[training.positions], panel.held, level_columns(encoder))
        past = _of_facet(panel, past)
    later, rows, remark = _forecasts(panel, time, past, _thinned(view, frame[is_later]))
    past = _thinned(view, _recent(view, past, later))
    look = cast(style.Style, {"linewidth": 0.8})
    if len(np.unique(times := encoder.study.times(past))) < len(past):
        past = past[times < np.min(encoder.study.times(later))]
        look = {"linestyle": "", "marker": ".", "markersize": 2}
    places = axis_places(ax, time, get_column(past, time.name))
    ax.plot(places, responses_of(view, past).y, color="0.5", label="history" if len(past) else "", **look)
    _draw_rows(ax, panel, time, later, rows)
    return "These rows get no set" if np.isnan(rows.fit).all() else remark


def _recent(view: ResultsView, past: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    """Enough history to read the forecasts by."""
    if not len(past):
        return past
    times, ahead = (view.fitted.encoder.study.times(rows) for rows in (past, later))
    start = min(times.max(), ahead.min())
    reach = max(ahead.max() - start, view.fitted.encoder.study.horizon)
    return past[
        times
        >= min(start - HISTORY * reach, np.unique(times[times <= start])[-FEWEST_TIMES:].min(initial=start))
    ]


def _forecasts(
    panel: Panel, time: Column, past: pd.DataFrame, later: pd.DataFrame
) -> tuple[pd.DataFrame, RowSets, str]:
    """Some rows, their sets, and what they are.

    Without `later` rows they are made up, unless that would fix a predictor, such as the season, that nobody chose.
    """
    view, encoder, held = panel.view, panel.view.fitted.encoder, panel.held
    if len(later):
        later = later.assign(**held)  # type: ignore[arg-type]
        return later, RowSets.of(view, later), held_values(later[list(panel.at)], panel.at)
    groups = set(group_columns(encoder))
    if set(encoder.needed()) - {time.name, *groups & set(held)} and not (
        panel.at or panel.levels or panel.is_given
    ):
        tested, rows = _validated(panel)
        if len(tested):
            remark = "Past rows, each as it was forecast from earlier ones"
            return tested, rows, remark
    grid, typical = horizon_grid(view, time), panel.typical
    if groups & set(held) and len(past):  # a unit goes on from its own last row
        typical = past.iloc[[int(np.argmax(encoder.study.times(past)))]]
    later = typical_rows(view.fitted, view.rule, len(grid), typical).assign(**{time.name: grid}, **held)  # type: ignore[arg-type]
    later = as_new(view, later, groups - set(held))
    return (
        later,
        RowSets.of(view, later),
        held_values(later.drop(columns=[time.name, panel.facet], errors="ignore"), panel.at),
    )


def _validated(panel: Panel) -> tuple[pd.DataFrame, RowSets]:
    """The panel's rows that validation forecasts, and their sets."""
    view, rule, training = panel.view, panel.view.rule, panel.view.data.training
    if training is None or rule.updates is not None:  # validation knows nothing of an updated λ
        return panel.frame[:0], RowSets.blank(view, 0)
    rows = RowSets.blank(view, len(training.frame))
    with suppress(LcpiError), collecting_warnings():  # the rows may be too few for any forecast
        carried = training.level_for_folds(rule.log_threshold, rule.set_family, rule.columns)
        for fold in training.folds:
            level = fold.from_final(carried, rule.set_family)
            rows = rows.filled(fold.tested.grouped(rule.columns), replace(rule, log_threshold=level))
    frame = _thinned(view, _of_facet(panel, training.frame.reset_index(drop=True)[~np.isnan(rows.fit)]))
    return frame, rows.take(frame.index.to_numpy()).as_drawn(view, frame)


def _of_facet(panel: Panel, frame: pd.DataFrame) -> pd.DataFrame:
    return frame if panel.facet is None else rows_at(frame, {panel.facet: panel.level}, [panel.facet])
