"""The sets against a predictor, or against the rank of each row's fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lcpi._errors import LcpiError
from lcpi.data.columns import Column
from lcpi.data.frames import get_column
from lcpi.display.plots import style
from lcpi.display.plots.bands import RowSets, draw_band, draw_bars
from lcpi.display.plots.marks import draw_centiles, draw_points, responses_of
from lcpi.display.plots.panel import Panel, as_new, new_columns, rows_at
from lcpi.display.plots.style import axis_places, held_values, place, side_by_side
from lcpi.pipeline.profiles import sweep, typical_rows
from lcpi.pipeline.responses import Responses
from lcpi.random_effects import group_columns

MOST_BARS = 250


def draw_profile(ax: Axes, panel: Panel) -> str:
    """Returns what the title should add."""
    view, x, encoder = panel.view, panel.x, panel.view.fitted.encoder
    frame = rows_at(panel.frame, panel.held, group_columns(encoder))
    new = set(new_columns(view)) - {*panel.at, x and x.name}
    loose = set(group_columns(encoder)) - {*panel.held, x and x.name}
    # No one band suits the rows of several known groups, so each row gets its own set, unless curves are asked for.
    has_band = x is not None and bool(
        loose <= new or panel.at or panel.levels or panel.oracle or not len(frame)
    )
    new, total = new | loose if has_band else new, len(frame)
    frame = frame.iloc[style.thinned(len(frame), 4 * style.MOST_POINTS)]
    frame = frame[encoder.encode(frame).usable]
    frame = frame.iloc[style.thinned(len(frame), style.MOST_POINTS if has_band else MOST_BARS)]
    frame = frame if panel.is_given else as_new(view, frame, new)
    y, rows = responses_of(view, frame), RowSets.of(view, frame)
    remarks = [f"{len(frame):,} of {total:,} rows"] if len(frame) < total else []
    if x is None:
        rank = _sorted_rows(ax, rows, y, None if panel.oracle is None else panel.oracle.predict(frame))
        draw_centiles(ax, view, panel.levels, rank, frame)
    elif has_band:
        remarks.append(_band(ax, panel, x, frame, rows, new))
        if new and encoder.study.scope.known_groups:
            remarks.append(encoder.study.scope.known_groups)
    else:
        places, width = side_by_side(ax, axis_places(ax, x, get_column(frame, x.name)), rows.fit)
        draw_bars(ax, places, rows, width)
        draw_points(ax, places, y, rows)
        remarks.append("Each row has its own set")
    return ". ".join(filter(None, remarks))


def _band(ax: Axes, panel: Panel, x: Column, frame: pd.DataFrame, rows: RowSets, new: set[str]) -> str:
    """At the values held, in `new` levels of those columns, and otherwise at typical values."""
    view, grid = panel.view, sweep(x)
    of_one_group = set(panel.at) & set(group_columns(view.fitted.encoder))
    profile = typical_rows(view.fitted, view.rule, len(grid), frame if of_one_group else panel.typical)
    profile = as_new(view, profile.assign(**{x.name: grid}, **panel.held), new)  # type: ignore[arg-type]
    drawn = RowSets.of(view, profile)
    if panel.held and np.isnan(drawn.fit).all():
        raise LcpiError(
            f"the model gives no set at {panel.held!r}: a value is missing, or is a level that it has not seen."
        )
    places = _profile(ax, x, drawn, grid, None if panel.oracle is None else panel.oracle.predict(profile))
    others = set(profile.columns) - {x.name, panel.facet} - (set() if panel.is_given else new)
    draw_points(
        ax, place(x, get_column(frame, x.name), jitter=True), responses_of(view, frame), rows, bool(others)
    )
    draw_centiles(ax, view, panel.levels, places, profile, 0.6 if x.levels else 0.0)
    unsaid = [x.name] if panel.facet in new else [x.name, panel.facet]
    since = view.fitted.encoder.since
    unsaid += [since.name] if since and since.name in view.fitted.encoder.given_columns() else []
    return held_values(profile.drop(columns=unsaid, errors="ignore"), panel.at)


def _sorted_rows(ax: Axes, rows: RowSets, y: Responses, best: pd.DataFrame | None) -> np.ndarray:
    order = np.argsort(rows.fit)
    rank = np.where(np.isnan(rows.fit), np.nan, np.argsort(order) + 1)
    draw_bars(ax, rank, rows, 0.8 if len(rank) < 60 else 1.0)
    ax.plot(rank[order], rows.fit[order], color=style.BLUE, label="fit")
    if best is not None:
        ax.scatter(
            np.tile(rank, 2),
            np.r_[best["lower"], best["upper"]],
            c=style.GREEN,
            marker="_",
            s=12,
            label="oracle",
        )
    draw_points(ax, rank, y, rows)
    return rank


def _profile(
    ax: Axes, column: Column, drawn: RowSets, grid: pd.Series, best: pd.DataFrame | None
) -> np.ndarray:
    x = axis_places(ax, column, grid)
    if column.levels:
        draw_bars(ax, x, drawn, 0.6)
        ax.hlines(drawn.fit, x - 0.3, x + 0.3, color=style.BLUE, label="fit", zorder=4)
    else:
        draw_band(ax, x, drawn)
        ax.plot(x, drawn.fit, color=style.BLUE, label="fit", zorder=4)
    if best is not None:
        look: style.Style = {"color": style.GREEN, "zorder": 4, "marker": "_" if column.levels else ""}
        ax.plot(x, best["lower"], label="oracle", linestyle="" if column.levels else "-", **look)
        ax.plot(x, best["upper"], linestyle="" if column.levels else "-", **look)
        ax.plot(x, best["fit"], label="true mean", linestyle=":", **look)
    return x
