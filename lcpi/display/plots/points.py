"""Drawing the responses, each marked by whether its set covers it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lcpi._arrays import BoolArray
from lcpi.display.plots import style
from lcpi.display.plots.bands import RowSets, units
from lcpi.display.view import ResultsView
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.responses import CensoredResponses, Responses, read_responses


def responses_of(view: ResultsView, frame: pd.DataFrame) -> Responses:
    encoder = view.fitted.encoder
    if all(column.name in frame.columns for column in encoder.response_columns):
        responses = read_responses(encoder, frame, "data", RowProblems())
        if isinstance(responses, CensoredResponses):
            intervals = responses.intervals.transformed(lambda y: y / view.unit.size)
            return replace(responses, y=responses.y / view.unit.size, intervals=intervals)
        return Responses(responses.y / units(view, frame))
    return Responses(np.full(len(frame), np.nan))


def draw_points(ax: Axes, x: np.ndarray, responses: Responses, rows: RowSets, own: bool = False) -> None:
    """With `own`, the drawn sets are not the rows' own, and the legend says so."""
    y, look, whose = responses.y, style.point_style(len(x)), " by its own set" if own else ""
    (covered, missed), seen = responses.verdicts(rows.sets, rows.ends), ~np.isnan(y) & ~np.isnan(rows.fit)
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
    low, high, size = responses.intervals.low, responses.intervals.high, 1.8 * style.point_style(len(x))["s"]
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
