"""What is drawn over the sets: the responses, marked by whether they are covered, and centile curves."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import collecting_warnings
from lcpi.display.plots import style
from lcpi.display.plots.bands import RowSets, units
from lcpi.display.view import ResultsView
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.distribution import quantiles
from lcpi.pipeline.responses import CensoredResponses, Responses, read_responses

LINE_HEIGHT = 10.0  # of a label, in points


def responses_of(view: ResultsView, frame: pd.DataFrame) -> Responses:
    encoder = view.fitted.encoder
    optional = [] if encoder.censoring is None else encoder.censoring.entry_columns
    if all(column.name in (*frame.columns, *optional) for column in encoder.response_columns):
        responses = read_responses(encoder, frame, "data", RowProblems())
        if isinstance(responses, CensoredResponses):
            intervals = responses.intervals.transformed(lambda y: y / view.unit.size)
            return replace(responses, y=responses.y / view.unit.size, intervals=intervals)
        return Responses(responses.y / units(view, frame))
    return Responses(np.full(len(frame), np.nan))


def draw_points(ax: Axes, x: np.ndarray, responses: Responses, rows: RowSets, own: bool = False) -> None:
    """With `own`, the drawn sets are not the rows' own, and the legend says so."""
    y = responses.y
    look = style.point_style(len(x))
    whose = " by its own set" if own else ""
    covered, missed = responses.verdicts(rows.sets, rows.ends)
    seen = ~np.isnan(y) & ~np.isnan(rows.fit)
    if isinstance(responses, CensoredResponses):
        _draw_censored(ax, x, responses, seen & responses.intervals.censored, covered, missed)
        seen &= ~responses.intervals.censored
    if (shown := seen & covered).any():
        ax.scatter(x[shown], y[shown], c=style.ink(ax), label=f"covered{whose}", zorder=3, **look)
    if (shown := seen & missed).any():
        look |= {"linewidths": 0.8, "alpha": 0.85, "s": 1.3 * look["s"]}
        ax.scatter(x[shown], y[shown], c=style.RED, marker="x", label=f"missed{whose}", zorder=3, **look)


def _draw_censored(
    ax: Axes,
    x: np.ndarray,
    responses: CensoredResponses,
    rows: BoolArray,
    covered: BoolArray,
    missed: BoolArray,
) -> None:
    """A triangle at its limit points toward the true value. A row with two limits is a line between them."""
    low = responses.intervals.low
    high = responses.intervals.high
    size = 1.8 * style.point_style(len(x))["s"]
    for verdict, colour, words in (
        (~covered & ~missed, style.GREEN, "outcome unknown"),
        (covered, style.ink(ax), "covered"),
        (missed, style.RED, "missed"),
    ):
        label: str | None = f"censored, {words}"
        for side, marker in ((np.isinf(high), "^"), (np.isinf(low), "v")):
            if (shown := rows & verdict & side).any():
                look: style.Style = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.7, "s": size}
                ax.scatter(x[shown], responses.y[shown], marker=marker, label=label, zorder=3, **look)
                label = None
        if (shown := rows & verdict & np.isfinite(high - low)).any():
            ax.vlines(
                x[shown],
                low[shown],
                high[shown],
                colour,
                linewidth=0.8,
                alpha=0.7,
                label=label or "",
                zorder=3,
            )


def draw_centiles(
    ax: Axes, view: ResultsView, levels: list[float], x: np.ndarray, rows: pd.DataFrame, width: float = 0.0
) -> None:
    """Those of the `rows`, which lie at x. With a `width`, each row has its own ticks in place of a curve."""
    if not levels:
        return
    with collecting_warnings():
        curves = quantiles(view.fitted, view.rule, levels, rows).div(units(view, rows), axis=0)
    order, ends = np.argsort(x)[: np.count_nonzero(~pd.isna(x))], {}
    x = x[order]
    look = cast(style.Style, {"color": style.ink(ax), "linewidth": 0.8, "zorder": 4})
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
