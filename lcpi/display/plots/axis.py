"""Where a column's values go on the horizontal axis, and how they are written."""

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
    gap = np.median(np.diff(distinct)) if len(distinct) > 1 else 1.0
    rank, width = (
        pd.Series(order).groupby(x).rank(method="first", na_option="bottom"),
        0.8 * gap / shared.max(),
    )
    spread = x + width * (rank - (shared + 1) / 2)
    return spread.to_numpy(), float(max(0.85 * width, NARROWEST * np.ptp(distinct)))


def show_value(column: pd.Series) -> str:
    value = column.iloc[0]
    return (
        number(value, 3)
        if column.dtype.kind == "f"
        else str(value.date() if column.dtype.kind == "M" else value)
    )


def held_values(profile: pd.DataFrame) -> str:
    """For a title: the values at which a band is drawn."""
    held = [
        f"a new {name}" if show_value(column) == NEW_LEVEL else f"{name} = {show_value(column)}"
        for name, column in profile.items()
    ]
    if not held:
        return ""
    return "Sets for " + (
        ", ".join(held) if sum(map(len, held)) < 60 else "typical values of the other predictors"
    )
