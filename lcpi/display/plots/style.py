"""Colours, figures and labels that all plots share."""

import textwrap
from collections.abc import Collection, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError, collecting_warnings
from lcpi.data import columns as cols
from lcpi.data.columns import Column
from lcpi.data.times import days
from lcpi.display.plots.panel import NEW_LEVEL
from lcpi.display.tables import number

# Okabe and Ito's palette, which stays distinct under colour blindness
BLUE, ORANGE, GREEN, RED, PINK, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#7F7F7F",
)
SERIES = [BLUE, ORANGE, GREEN, RED, PINK, SKY]
MOST_POINTS = 3_000
Style: TypeAlias = dict[str, Any]  # keyword arguments that pass straight to matplotlib
NARROWEST = 1 / 400  # of the axis, for a bar


def figure(fig: Figure | None, size: tuple[float, float]) -> Figure:
    if fig is None:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=size, layout="constrained")
    if not isinstance(fig, FigureBase) or fig.axes:
        raise LcpiError("fig must be an empty matplotlib Figure, such as plt.figure().")
    return fig


def axes(ax: object) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise LcpiError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return figure(None, (7, 4.6)).subplots() if ax is None else ax


def panels(ax: object, count: int) -> np.ndarray:
    """That many Axes, which share their scales: the user's, or new ones."""
    if ax is not None:
        given = np.ravel(np.asarray(ax, dtype=object))
        if len(given) != count or not all(isinstance(each, Axes) for each in given):
            raise LcpiError(f"with this facet, ax must be {count} matplotlib Axes, one for each level.")
        return given
    across = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    down, width = -(-count // across), min(3.6, 12 / across)
    size = 1 + width * across, 1.2 + 0.85 * width * down
    grid = figure(None, size).subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for spare in grid[count:]:
        spare.remove()
    for lowest in grid[count - across : count]:
        lowest.tick_params(labelbottom=True)
    return grid[:count]


def tidy_panels(axes: Sequence[Axes] | np.ndarray, title: str) -> None:
    """Give drawn `panels` one title and one legend, and labels only round the outside."""
    figure, across = axes[0].figure, axes[0].get_gridspec().ncols  # type: ignore[union-attr]
    for index, ax in enumerate(axes):
        if index % across:
            ax.set_ylabel("")
        if index < len(axes) - across:
            ax.set_xlabel("")
        if across > 3:
            words = ax.get_title("left").splitlines()
            lines = [textwrap.fill(line, 150 // across, max_lines=2, placeholder="…") for line in words]
            ax.set_title("\n".join(lines), loc="left", fontsize="small", parse_math=False)
    figure.suptitle(title, fontsize="medium", parse_math=False)
    if entries := _entries(axes):
        look: Style = {
            "loc": "outside lower center",
            "ncols": 2 + across,
            "fontsize": "small",
            "frameon": False,
        }
        figure.legend(entries.values(), entries, **look)


def _entries(axes: Sequence[Axes] | np.ndarray) -> dict[str, Artist]:
    return {
        label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }


def _depth(ax: Axes) -> float:
    """Of the ticks and the label below the Axes, in points."""
    box = ax.xaxis.get_tightbbox()
    return 0.0 if box is None else (ax.bbox.y0 - box.y0) / ax.figure.dpi * 72


def legend(ax: Axes, of: Sequence[Axes] | np.ndarray, below: bool = False) -> None:
    """For what is drawn in any `of` those Axes. Below the plot, it can hide no row."""
    entries = _entries(of)
    look: Style = {}
    if below:
        under = offset_copy(ax.transAxes, ax.figure, y=-_depth(ax), units="points")  # type: ignore[arg-type]
        look = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        look["ncols"] = int(np.clip(14 * _inches(ax) // (max(map(len, entries), default=0) + 6), 1, 4))
    if entries:
        ax.legend(entries.values(), entries, fontsize="small", framealpha=0.8, edgecolor="none", **look)


def finish(
    ax: Axes,
    x: str,
    y: str,
    title: str = "",
    legend: bool = False,
    place: Literal["best", "lower right"] = "best",
) -> None:
    """Label the axes. Names are shown as typed, so a $ starts no mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if legend and ax.get_legend_handles_labels()[0]:
        for text in ax.legend(fontsize="small", framealpha=0.8, edgecolor="none", loc=place).get_texts():
            text.set_parse_math(False)


def _inches(ax: Axes) -> float:
    return ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi


def level_ticks(ax: Axes, levels: Sequence[object]) -> None:
    room = _inches(ax)
    places = range(0, len(levels), int(len(levels) / (7 * room)) + 1)
    names = [str(levels[place]) for place in places]
    turn: Style = {}
    if len(names) > 3 * room:
        turn = {"rotation": 90, "fontsize": "x-small"}
    elif len(names) * max(map(len, names)) > 11 * room:
        turn = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, names, parse_math=False, **turn)
    ax.set_xlim(-0.6, len(levels) - 0.4)


def date_ticks(ax: Axes) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(minticks=2, maxticks=max(int(1.3 * _inches(ax)), 4))
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def percent_ticks(axis: Axis, most: int = 8) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda share, _: f"{100 * share + 0.0:.4g}%")


def thinned(count: int, most: int = MOST_POINTS) -> IntArray:
    """The same random rows every time."""
    return (
        np.sort(np.random.default_rng(0).choice(count, most, replace=False))
        if count > most
        else np.arange(count)
    )


def ink(ax: Axes) -> str:
    """A grey that shows on the axes' background."""
    *colour, opacity = to_rgba(ax.get_facecolor())
    return "0.75" if opacity and np.mean(colour) < 0.4 else "0.3"


def point_style(count: int) -> Style:
    return {"s": 12 if count < 500 else 6, "alpha": 0.7 if count < 500 else 0.45, "linewidths": 0}


def place(column: Column, series: pd.Series, jitter: bool = False) -> np.ndarray:
    """A level's place is its position, and with `jitter` a little to either side."""
    with collecting_warnings():
        values = cols.read(series, "label" if column.levels else column.kind, column.zone)[0]
    if column.levels:
        codes = values.positions(column.levels)
        return np.where(
            codes < 0, np.nan, codes + jitter * np.random.default_rng(0).uniform(-0.2, 0.2, len(codes))
        )
    if column.kind == "date":
        return (values.dt.tz_localize(None) if column.zone else values).to_numpy()
    return days(values) if column.kind == "duration" else values


def axis_places(ax: Axes, column: Column, series: pd.Series) -> np.ndarray:
    """The same, with the ticks that the column's kind needs."""
    places = place(column, series)
    if column.levels:
        level_ticks(ax, list(column.levels))
    elif column.kind == "date":
        ax.xaxis.update_units(places)
        date_ticks(ax)
    elif column.high - column.low >= 2 and not np.any(np.nan_to_num(places) % 1):
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return places


def side_by_side(ax: Axes, places: np.ndarray, order: FloatArray) -> tuple[FloatArray, float]:
    """Rows that share a place are spread round it, in that `order`. Also returns the width that each then has."""
    x = pd.Series(np.asarray(ax.convert_xunits(places), dtype=float))
    distinct = np.unique(x.dropna())
    shared = x.groupby(x).transform("size")
    if not len(distinct):
        return x.to_numpy(), 1.0
    span = max(np.ptp(distinct), ax.dataLim.width) or 1.0  # with any history that is already drawn
    gap = np.median(np.diff(distinct)) if len(distinct) > 1 else span / 20
    rank = pd.Series(order).groupby(x).rank(method="first", na_option="bottom")
    width = 0.8 * gap / shared.max()
    spread = x + width * (rank - (shared + 1) / 2)
    return spread.to_numpy(), float(max(0.85 * width, NARROWEST * span))


def show_value(column: pd.Series) -> str:
    value = column.iloc[0]
    if column.dtype.kind == "f":
        return f"{value:.0f}" if 1_000 <= abs(value) < 10_000 else number(value, 3)  # a year has no comma
    return str(value.date() if column.dtype.kind == "M" else value)


def held_values(profile: pd.DataFrame, chosen: Collection[str]) -> str:
    """For a title: the values at which a band is drawn. If they are many, only the `chosen` and new levels."""
    values = {str(name): show_value(column) for name, column in profile.items()}
    words = {
        name: f"a new {name}" if value == NEW_LEVEL else f"{name} = {value}" for name, value in values.items()
    }
    if sum(map(len, words.values())) < 60:
        return f"Sets for {', '.join(words.values())}" if words else ""
    named = [words[name] for name in words if name in chosen or values[name] == NEW_LEVEL]
    others = ["other predictors at typical values"] if len(named) < len(words) else []
    return f"Sets for {', '.join(named + others)}"
