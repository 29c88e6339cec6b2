"""`Results.plot`: the data, the fit and the prediction sets."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, collecting_warnings, listing
from lcpi.data import columns as cols
from lcpi.data.columns import Column
from lcpi.data.frames import FrameLike, as_frame, get_column
from lcpi.data.times import days
from lcpi.densities.sets import Sets
from lcpi.display.plots import style
from lcpi.display.tables import number
from lcpi.display.view import ResultsView
from lcpi.formula.encoder import RowProblems
from lcpi.oracle.model import Model, Oracle
from lcpi.pipeline.profiles import describe, sweep, typical_rows
from lcpi.validation.oracle_distance import check_model

MOST_BARS = 250


@dataclass(frozen=True)
class RowSets:
    """The fit and the set of every row of a frame; the fit is NaN where there is none."""

    fit: FloatArray
    sets: Sets

    @staticmethod
    def of(view: ResultsView, frame: pd.DataFrame) -> "RowSets":
        fit = np.full(len(frame), np.nan)
        sets = Sets.around(fit, np.zeros(len(frame)))
        for block in view.fitted.scan_groups(view.rule, frame, RowProblems()):
            density, found = block.sets(view.rule)
            fit[block.rows], sets = density.moments()[0], sets.replacing(block.rows, found)
        return RowSets(fit, sets)

    @property
    def empty(self) -> BoolArray:
        return (self.sets.length == 0) & ~np.isnan(self.fit)


def plot_sets(
    view: ResultsView,
    x: str | None = None,
    ax: Axes | None = None,
    data: FrameLike = None,
    oracle: Model | Oracle | None = None,
) -> Axes:
    fitted, rule = view.fitted, view.rule
    columns = {column.name: column for column in fitted.encoder.predictors}
    if x is not None and (not isinstance(x, str) or x not in columns):
        raise LcpiError(f"x must be one of the predictors, {listing(columns, 12)}, not {x!r}.")
    others = list(dict.fromkeys([*columns, *filter(None, [rule.target.by])]))
    x = x or (others[0] if len(columns) == len(others) == 1 else None)
    training = view.data.training
    if data is not None:
        frame = as_frame(data)
    elif training is not None or x is None:
        frame = view.data.need_training("plot() of several predictors", "Give x= or data=").frame
    else:
        frame = typical_rows(fitted, rule, 0)
    given = None if data is None else frame
    total, frame = len(frame), frame.iloc[style.thinned(len(frame), 4 * style.MOST_POINTS)]
    frame = frame[fitted.encoder.encode(frame).usable]
    frame = frame.iloc[style.thinned(len(frame), style.MOST_POINTS if x else MOST_BARS)]
    labeled = all(column.name in frame.columns for column in fitted.encoder.response_columns)
    y = fitted.encoder.outcomes(frame, "data", RowProblems()) if labeled else np.full(len(frame), np.nan)
    best, rows = _as_oracle(view, oracle), RowSets.of(view, frame)
    ax = style.axes(ax)
    title = f"Mean length {number(rule.overall_length, 3)}"
    title += f", for a target coverage of {100 * rule.target.coverage:g}%" if rule.target.coverage else ""
    title += f", by {rule.target.by}" if rule.target.by else ""
    title += f"; {len(frame):,} of {total:,} rows" if len(frame) < total else ""
    if x is None:
        _sorted_rows(ax, rows, y, None if best is None else best.predict(frame))
    else:
        if given is not None and not columns[x].levels:  # the band spans the labeled rows and those shown
            shown = describe(fitted, given)[x]
            columns[x] = replace(
                shown, low=min(shown.low, columns[x].low), high=max(shown.high, columns[x].high)
            )
        grid = sweep(columns[x])
        profile = typical_rows(fitted, rule, len(grid), given).assign(**{x: grid})
        _profile(
            ax,
            columns[x],
            RowSets.of(view, profile),
            grid,
            None if best is None else best.predict(profile),
        )
        _points(ax, _place(columns[x], get_column(frame, x), jitter=True), y, rows, own=len(others) > 1)
        title += _held_values(profile.drop(columns=x))
    style.finish(ax, x or "rows, sorted by their fit", fitted.encoder.response.axis_label, title, legend=True)
    return ax


def _held_values(profile: pd.DataFrame) -> str:
    held = [f"{name} = {show_value(column)}" for name, column in profile.items()]
    if not held:
        return ""
    return "\nSets for " + (
        ", ".join(held) if sum(map(len, held)) < 60 else "typical values of the other predictors"
    )


def show_value(column: pd.Series) -> str:
    value = column.iloc[0]
    return (
        number(value, 3)
        if column.dtype.kind == "f"
        else str(value.date() if column.dtype.kind == "M" else value)
    )


def _as_oracle(view: ResultsView, oracle: Model | Oracle | None) -> Oracle | None:
    if oracle is None:
        return None
    check_model(view.fitted, oracle._model if isinstance(oracle, Oracle) else oracle)
    target = view.rule.target
    return oracle if isinstance(oracle, Oracle) else oracle.oracle(target.length, coverage=target.coverage)


def _place(column: Column, series: pd.Series, jitter: bool = False) -> np.ndarray:
    """Where a column's values go on the horizontal axis."""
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


def axis_places(ax: Axes, column: Column, grid: pd.Series) -> np.ndarray:
    """The places of a sweep, with the ticks that its kind needs."""
    places = _place(column, grid)
    if column.levels:
        style.level_ticks(ax, list(column.levels))
    elif column.kind == "date":
        ax.xaxis.update_units(places)
        style.date_ticks(ax)
    return places


def _points(ax: Axes, x: np.ndarray, y: FloatArray, rows: RowSets, own: bool = False) -> None:
    """The responses. With `own`, the drawn sets are not the rows' own, and the legend says so."""
    known, look = ~np.isnan(y) & ~np.isnan(rows.fit), style.point_style(len(y))
    covered, whose = rows.sets.contains(y), " by its own set" if own else ""
    if (shown := known & covered).any():
        ax.scatter(x[shown], y[shown], c=style.ink(ax), label=f"covered{whose}", zorder=3, **look)
    if (shown := known & ~covered).any():
        look |= {"linewidths": 0.8, "alpha": 0.85, "s": 1.3 * look["s"]}
        ax.scatter(x[shown], y[shown], c=style.RED, marker="x", label=f"missed{whose}", zorder=3, **look)


def _bars(ax: Axes, x: np.ndarray, drawn: RowSets, width: float) -> None:
    row, piece = np.nonzero(~np.isnan(drawn.sets.lower))
    lower, upper = drawn.sets.lower[row, piece], drawn.sets.upper[row, piece]
    bars = ax.bar(
        x[row], upper - lower, width, lower, color=style.BLUE, alpha=0.3, linewidth=0, label="prediction set"
    )
    for bar in bars:
        bar.sticky_edges.y.clear()  # or the axis would start at the lowest bar
    if drawn.empty.any():
        look: style.Style = {
            "facecolors": "white",
            "edgecolors": style.BLUE,
            "s": 16,
            "zorder": 4,
            "linewidths": 0.8,
        }
        ax.scatter(x[drawn.empty], drawn.fit[drawn.empty], label="empty set", **look)


def _sorted_rows(ax: Axes, rows: RowSets, y: FloatArray, best: pd.DataFrame | None) -> None:
    order = np.argsort(rows.fit)
    rank = np.where(np.isnan(rows.fit), np.nan, np.argsort(order) + 1)
    _bars(ax, rank, rows, 0.8 if len(rank) < 60 else 1.0)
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
    _points(ax, rank, y, rows)


def _profile(ax: Axes, column: Column, drawn: RowSets, grid: pd.Series, best: pd.DataFrame | None) -> None:
    x = axis_places(ax, column, grid)
    if column.levels:
        _bars(ax, x, drawn, 0.6)
        ax.hlines(drawn.fit, x - 0.3, x + 0.3, color=style.BLUE, label="fit", zorder=4)
    else:
        _band(ax, x, drawn)
        ax.plot(x, drawn.fit, color=style.BLUE, label="fit", zorder=4)
    if best is not None:
        look: style.Style = {"color": style.GREEN, "zorder": 4, "marker": "_" if column.levels else ""}
        ax.plot(x, best["lower"], label="oracle", linestyle="" if column.levels else "-", **look)
        ax.plot(x, best["upper"], linestyle="" if column.levels else "-", **look)
        ax.plot(x, best["fit"], label="true mean", linestyle=":", **look)


def _band(ax: Axes, x: np.ndarray, drawn: RowSets) -> None:
    """Join neighbouring sets only while their pieces line up, so that a gap is never painted over."""
    lower, upper = np.sort(drawn.sets.lower, axis=1), np.sort(drawn.sets.upper, axis=1)
    pieces = np.where(np.isnan(drawn.fit), -1, drawn.sets.pieces)
    apart = ((lower[1:] > upper[:-1]) | (upper[1:] < lower[:-1])).any(axis=1) & (pieces[1:] > 1)
    edges = np.concatenate([x[:1], x[:-1] + (x[1:] - x[:-1]) / 2, x[-1:]])
    hatched: style.Style = {"facecolor": "none", "edgecolor": "0.8", "hatch": "///", "linewidth": 0}
    look: style.Style = {
        "color": style.BLUE,
        "alpha": 0.25,
        "linewidth": 0,
        "antialiased": False,
        "snap": False,
    }
    labels = {"set": "prediction set", "empty": "empty set"}
    for start, stop in pairwise([0, *np.flatnonzero((np.diff(pieces) != 0) | apart) + 1, len(x)]):
        if pieces[start] == 0:
            ax.axvspan(edges[start], edges[stop], label=labels.pop("empty", None), **hatched)
        rows = np.r_[start, start:stop, stop - 1]
        places = np.concatenate([edges[start : start + 1], x[start:stop], edges[stop : stop + 1]])
        for piece in range(pieces[start]):
            ax.fill_between(
                places, lower[rows, piece], upper[rows, piece], label=labels.pop("set", None), **look
            )
