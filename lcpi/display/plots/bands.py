"""Drawing sets: as a band along a numeric axis, as bars, or as single values."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lcpi._arrays import BoolArray, FloatArray, IntArray
from lcpi.densities.sets import Sets
from lcpi.display.plots import style
from lcpi.display.view import ResultsView
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.fitted import Block
from lcpi.pipeline.responses import outer_ends
from lcpi.rules.rule import Rule

MOST_INTEGERS = 70  # on the vertical axis; more would merge into a band anyway
ENDLESS = 100.0  # times the span of what is drawn; the open side of a bound is drawn that far


def units(view: ResultsView, frame: pd.DataFrame) -> FloatArray:
    """What each row is divided by to be drawn: the axis's unit, or its trials, whose number would swamp the rest."""
    trials = view.fitted.encoder.trials_of(frame, "data")
    return np.full(len(frame), view.unit.size) if trials is None else np.maximum(trials, 1)


@dataclass(frozen=True)
class RowSets:
    """The fit and the set of every row of a frame; the fit is NaN where there is none."""

    fit: FloatArray
    sets: Sets
    discrete: bool
    ends: tuple[float, float]  # see `outer_ends`
    points: tuple[float, ...] = ()  # the law's point masses

    @staticmethod
    def blank(view: ResultsView, rows: int) -> "RowSets":
        fit = np.full(rows, np.nan)
        return RowSets(
            fit,
            Sets.around(fit, np.zeros(rows)),
            view.fitted.description.discrete,
            (-np.inf, np.inf),
            tuple(view.fitted.description.point_masses),
        )

    @staticmethod
    def of(view: ResultsView, frame: pd.DataFrame) -> "RowSets":
        blocks = view.fitted.scan_groups(view.rule, frame, RowProblems())
        return RowSets.blank(view, len(frame)).filled(blocks, view.rule).as_drawn(view, frame)

    def filled(self, blocks: Iterable[Block], rule: Rule) -> "RowSets":
        fit, sets, ends = self.fit.copy(), self.sets, self.ends
        for block in blocks:
            choices, found = block.sets(rule)
            fit[block.rows], sets = choices.fit, sets.replacing(block.rows, found)
            ends = outer_ends(choices.law, rule.set_family)
        return replace(self, fit=fit, sets=sets, ends=ends)

    def take(self, rows: IntArray) -> "RowSets":
        sets = Sets(self.sets.lower[rows], self.sets.upper[rows], self.sets.length[rows])
        return replace(self, fit=self.fit[rows], sets=sets)

    def as_drawn(self, view: ResultsView, frame: pd.DataFrame) -> "RowSets":
        if view.fitted.encoder.trials is None:
            size = view.unit.size
            low, high = self.ends
            sets = Sets(self.sets.lower / size, self.sets.upper / size, self.sets.length / size)
            points = tuple(point / size for point in self.points)
            return RowSets(self.fit / size, sets, self.discrete, (low / size, high / size), points)
        trials = units(view, frame)
        shares = Sets.between(*np.clip([self.sets.lower, self.sets.upper] / trials[:, None], 0, 1))
        return RowSets(self.fit / trials, shares, False, self.ends)

    @property
    def empty(self) -> BoolArray:
        return (self.sets.pieces == 0) & ~np.isnan(self.fit)

    def single_values(self) -> FloatArray:
        """The values that are drawn as lines of their own: a few integers, or point masses that stand alone."""
        lower, upper = self.sets.lower, self.sets.upper
        if self.discrete and self.sets.pieces.any() and np.nanmax(upper) - np.nanmin(lower) <= MOST_INTEGERS:
            return np.arange(np.nanmin(lower) + 0.5, np.nanmax(upper))
        return np.unique(lower[(lower == upper) & np.isin(lower, self.points)])

    def intervals(self) -> Sets:
        """The pieces that are drawn as areas."""
        as_lines = self.discrete and len(self.single_values()) > 0
        return Sets.between(self.sets.lower, self.sets.lower if as_lines else self.sets.upper)


@contextmanager
def _drawing_areas(ax: Axes, drawn: RowSets) -> Iterator[Sets]:
    """A bound may have no end on one side. That is drawn off the edge, and the axis does not follow it."""
    areas = drawn.intervals()
    if not np.isinf([areas.lower, areas.upper]).any():
        yield areas
        return
    values = np.concatenate([areas.lower.ravel(), areas.upper.ravel(), drawn.fit, ax.dataLim.intervaly])
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    reach = ENDLESS * ((high - low) or 1.0)
    yield Sets(np.maximum(areas.lower, low - reach), np.minimum(areas.upper, high + reach), areas.length)
    ax.dataLim.intervaly = np.array([low, high])


def _lines(ax: Axes, left: np.ndarray, right: np.ndarray, drawn: RowSets) -> None:
    """Each single value as a line, along the rows whose sets hold it."""
    values, touching = drawn.single_values(), right[:-1] == left[1:]
    label = "values in the set" if drawn.discrete else "point mass in the set"
    look: style.Style = {"color": style.BLUE, "alpha": 0.4}
    for value in values:
        held = drawn.sets.contains(np.full(len(left), value))
        joined = held[:-1] & held[1:] & touching
        starts = left[held & ~np.append(False, joined)]
        ends = right[held & ~np.append(joined, False)]
        if not held.any():
            continue
        if drawn.discrete:  # half a unit thick, so that neighbours stay apart on any scale
            for bar in ax.bar(
                starts, 0.5, ends - starts, value - 0.25, align="edge", linewidth=0, label=label, **look
            ):
                bar.sticky_edges.y.clear()
        else:
            ax.hlines([value] * len(starts), starts, ends, linewidth=5, label=label, **look)
        label = ""


def draw_bars(ax: Axes, x: np.ndarray, drawn: RowSets, width: float) -> None:
    with _drawing_areas(ax, drawn) as areas:
        _bars(ax, x, drawn, areas, width)


def _bars(ax: Axes, x: np.ndarray, drawn: RowSets, areas: Sets, width: float) -> None:
    row, piece = np.nonzero(~np.isnan(areas.lower))
    lower, upper = areas.lower[row, piece], areas.upper[row, piece]
    _lines(ax, x - width / 2, x + width / 2, drawn)
    bars = ax.bar(
        x[row],
        upper - lower,
        width,
        lower,
        color=style.BLUE,
        alpha=0.3,
        linewidth=0,
        label="prediction set" if len(row) else "_",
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


def draw_band(ax: Axes, x: np.ndarray, drawn: RowSets) -> None:
    with _drawing_areas(ax, drawn) as areas:
        _band(ax, x, drawn, areas)


def _band(ax: Axes, x: np.ndarray, drawn: RowSets, areas: Sets) -> None:
    """Join neighbouring sets only while their pieces line up, so that a gap is never painted over."""
    lower, upper = np.sort(areas.lower, axis=1), np.sort(areas.upper, axis=1)
    pieces = np.where((areas.pieces == 0) & ~drawn.empty, -1, areas.pieces)
    apart = ((lower[1:] > upper[:-1]) | (upper[1:] < lower[:-1])).any(axis=1) & (pieces[1:] > 1)
    edges = np.concatenate([x[:1], x[:-1] + (x[1:] - x[:-1]) / 2, x[-1:]])
    _lines(ax, edges[:-1], edges[1:], drawn)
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
