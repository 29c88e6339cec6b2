"""Where a column's values go on the horizontal axis, and how they are written."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lcpi._arrays import FloatArray
from lcpi._errors import collecting_warnings
from lcpi.data import columns as cols
from lcpi.data.columns import Column
from lcpi.data.times import days
from lcpi.display.plots import style
from lcpi.display.plots.groups import NEW_LEVEL
from lcpi.display.tables import number

NARROWEST = 1 / 400  # of the axis, for a bar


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
        style.level_ticks(ax, list(column.levels))
    elif column.kind == "date":
        ax.xaxis.update_units(places)
        style.date_ticks(ax)
    elif column.high - column.low >= 2 and not np.any(np.nan_to_num(places) % 1):
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return places


def side_by_side(ax: Axes, places: np.ndarray, order: FloatArray) -> tuple[FloatArray, float]:
    """Rows that share a place are spread round it, in that `order`. Also returns the width that each then has."""
    x = pd.Series(np.asarray(ax.convert_xunits(places), dtype=float))
    distinct, shared = np.unique(x.dropna()), x.groupby(x).transform("size")
    if not len(distinct):
        return x.to_numpy(), 1.0
    span = max(np.ptp(distinct), ax.dataLim.width) or 1.0  # with any history that is already drawn
    gap = np.median(np.diff(distinct)) if len(distinct) > 1 else span / 20
    rank, width = (
        pd.Series(order).groupby(x).rank(method="first", na_option="bottom"),
        0.8 * gap / shared.max(),
    )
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
