"""Centile curves, each named at its right end."""

from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lcpi._arrays import FloatArray
from lcpi._errors import collecting_warnings
from lcpi.display.plots import style
from lcpi.display.plots.bands import units
from lcpi.display.view import ResultsView
from lcpi.pipeline.distribution import quantiles

LINE_HEIGHT = 10.0  # of a label, in points


def draw_centiles(
    ax: Axes, view: ResultsView, levels: list[float], x: np.ndarray, rows: pd.DataFrame, width: float = 0.0
) -> None:
    """Those of the `rows`, which lie at x. With a `width`, each row has its own ticks in place of a curve."""
    if not levels:
        return
    with collecting_warnings():
        curves = quantiles(view.fitted, view.rule, levels, rows).div(units(view, rows), axis=0)
    order, ends = np.argsort(x)[: np.count_nonzero(~pd.isna(x))], {}
    x, look = x[order], cast(style.Style, {"color": style.ink(ax), "linewidth": 0.8, "zorder": 4})
    for index, (level, values) in enumerate(curves.iloc[order].items()):
        label = "" if index else "centiles"
        if width:
            ax.hlines(values, x - width / 2, x + width / 2, label=label, **look)
        else:
            ax.plot(x, values, label=label, **look)
        for last in np.flatnonzero(values.notna())[-1:]:
            ends[cast(float, level)] = (x[last] + width / 2 if width else x[last], values.iloc[last])
    _name(ax, dict(sorted(ends.items())))


def _name(ax: Axes, ends: dict[float, tuple[float, float]]) -> None:
    low, high = ax.get_ylim()
    points = ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi * 72
    heights = np.array([(y - low) / (high - low) * points for _, y in ends.values()])
    look: style.Style = {
        "textcoords": "offset points",
        "va": "center",
        "fontsize": "x-small",
        "color": style.ink(ax),
    }
    for (level, end), shift in zip(ends.items(), _apart(heights) - heights, strict=True):
        leader = {
            "arrowstyle": "-",
            "linewidth": 0.4,
            "color": "0.5",
            "relpos": (0, 0.5),
            "shrinkA": 0,
            "shrinkB": 0,
        }
        ax.annotate(f"{100 * level:g}%", end, (8, shift), arrowprops=leader if shift > 2 else None, **look)


def _apart(heights: FloatArray) -> FloatArray:
    """Rising heights, pushed up until each is a line above the last, and above the axis."""
    steps = LINE_HEIGHT * np.arange(len(heights))
    return np.maximum.accumulate(np.maximum(heights - steps, LINE_HEIGHT / 2)) + steps
