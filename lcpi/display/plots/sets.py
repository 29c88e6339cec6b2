"""`Results.plot`: the data, the fit and the prediction sets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lcpi._arrays import Numbers
from lcpi._errors import LcpiError, collecting_warnings, listing
from lcpi.data import columns as cols
from lcpi.data.columns import Column
from lcpi.data.frames import FrameLike, as_frame, get_column
from lcpi.data.labels import Label, Labels
from lcpi.data.times import days
from lcpi.display.plots import history, style
from lcpi.display.plots.bands import RowSets, draw_band, draw_bars, units
from lcpi.display.plots.points import draw_points, responses_of
from lcpi.display.tables import number
from lcpi.display.view import ResultsView
from lcpi.formula.encoder import Encoder
from lcpi.oracle.model import Model, Oracle
from lcpi.pipeline.distribution import checked_levels
from lcpi.pipeline.distribution import quantiles as row_quantiles
from lcpi.pipeline.profiles import describe, sweep, typical_rows
from lcpi.pipeline.responses import Responses
from lcpi.validation.oracle_distance import check_model

MOST_BARS, MOST_FACETS = 250, 12


@dataclass(frozen=True)
class _Panel:
    """What all the panels of one plot share."""

    view: ResultsView
    x: Column | None
    oracle: Oracle | None
    levels: list[float]  # of the centile curves
    alone: bool  # x is all that the sets depend on


def plot_sets(
    view: ResultsView,
    x: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    data: FrameLike = None,
    oracle: Model | Oracle | None = None,
    at: Mapping[str, object] | None = None,
    facet: str | None = None,
    quantiles: Numbers | None = None,
) -> Axes | np.ndarray:
    fitted, rule = view.fitted, view.rule
    columns = {column.name: column for column in fitted.encoder.predictors}
    if x is not None and (not isinstance(x, str) or x not in columns):
        raise LcpiError(f"x must be one of the predictors, {listing(columns, 12)}, not {x!r}.")
    if facet is not None and (not isinstance(facet, str) or facet == x):
        raise LcpiError(f"facet must be the name of a column other than x, not {facet!r}.")
    inputs = list(dict.fromkeys([*columns, *filter(None, [rule.target.by])]))
    held = _checked_at(at, [name for name in inputs if name not in (x, facet)])
    free = [name for name in inputs if name not in {*held, facet, *fitted.encoder.only_trials()}]
    x = x or (
        fitted.encoder.study.time if fitted.encoder.drifts and fitted.encoder.study.time in free else None
    )
    x = x or (free[0] if len(free) == 1 and free[0] in columns else None)
    if x is None and held:
        raise LcpiError("at= sets the predictors beside x, so give x= too.")
    if data is not None:
        frame = as_frame(data)
    elif view.data.training is not None or x is None:
        frame = view.data.need_training("plot() of several predictors", "Give x= or data=").frame
    else:
        frame = typical_rows(fitted, rule, 0)
    given, axis = None if data is None else frame, None if x is None else columns[x]
    # The band spans the labeled rows and those shown.
    if given is not None and axis is not None and not axis.levels:
        shown = describe(fitted, given)[axis.name]
        axis = replace(shown, low=min(shown.low, axis.low), high=max(shown.high, axis.high))
    levels = [] if quantiles is None else checked_levels(quantiles, "quantiles")
    panel = _Panel(view, axis, _as_oracle(view, oracle), levels, alone=set(inputs) <= {x, facet})
    title = f"Mean length {number(rule.overall_length, 3)}"
    title += " values" if fitted.encoder.trials else ""
    title += " in new clusters" if fitted.encoder.random and fitted.encoder.study.cluster else ""
    title += f", for a target coverage of {100 * rule.target.coverage:g}%" if rule.target.coverage else ""
    title += f", by {rule.target.by}" if rule.target.by else ""
    title += (
        "; from a sample" if data is None and 0 < fitted.row_counts.sampled < fitted.row_counts.used else ""
    )
    if facet is None:
        single = style.axes(ax)
        _draw(single, panel, frame, given, held, title)
        return single
    groups = _facets(frame, facet, columns)
    axes = style.panels(ax, len(groups))
    for own, (level, rows) in zip(axes, groups.items(), strict=True):
        typical, fixed = (given, {facet: level}) if facet in inputs else (rows, {})
        _draw(own, panel, rows, typical, held | fixed, f"{facet} = {level}", facet, legend=own is axes[0])
    if ax is None:
        axes[0].figure.suptitle(title, fontsize="medium")
    return axes


def _checked_at(at: object, allowed: list[str]) -> dict[str, object]:
    if at is None:
        return {}
    if not isinstance(at, Mapping) or any(
        name not in allowed or np.ndim(value) for name, value in at.items()
    ):
        raise LcpiError(
            f"at must be a dict of one value for any of {listing(allowed, 12) or 'no column'}, not {at!r}."
        )
    return dict(at)


def _facets(frame: pd.DataFrame, facet: str, columns: Mapping[str, Column]) -> dict[Label, pd.DataFrame]:
    labels = Labels.of(get_column(frame, facet), facet)
    levels = labels.used() or (columns[facet].levels if facet in columns else ())
    if not 0 < len(levels) <= MOST_FACETS:
        raise LcpiError(
            f"facet={facet!r} has {len(levels):,} levels in these rows, and a plot has room for 1 to {MOST_FACETS}. "
            "Group its values, or give data= the rows of a few."
        )
    codes = labels.positions(levels)
    return {level: frame[codes == index] for index, level in enumerate(levels)}


def _draw(
    ax: Axes,
    panel: _Panel,
    frame: pd.DataFrame,
    typical: pd.DataFrame | None,
    held: dict[str, object],
    title: str,
    facet: str | None = None,
    legend: bool = True,
) -> None:
    """One panel: the rows of `frame`, and the sets at the values `held` and otherwise those `typical` of a frame."""
    view, x, best = panel.view, panel.x, panel.oracle
    fitted = view.fitted
    if fitted.encoder.drifts and x is not None and x.name == fitted.encoder.study.time and best is None:
        title += _forecast(ax, panel, frame, typical, held, facet)
        style.finish(ax, x.name, _y_label(fitted.encoder), title, legend)
        return
    total = len(frame)
    frame = frame.iloc[style.thinned(len(frame), 4 * style.MOST_POINTS)]
    frame = frame[fitted.encoder.encode(frame).usable]
    frame = frame.iloc[style.thinned(len(frame), style.MOST_POINTS if x else MOST_BARS)]
    y, rows = responses_of(view, frame), RowSets.of(view, frame)
    title += f"; {len(frame):,} of {total:,} rows" if len(frame) < total else ""
    if x is None:
        places, profile = _sorted_rows(ax, rows, y, None if best is None else best.predict(frame)), frame
    else:
        grid = sweep(x)
        profile = typical_rows(fitted, view.rule, len(grid), typical).assign(**{x.name: grid}, **held)  # type: ignore[arg-type]
        drawn = RowSets.of(view, profile)
        if held and np.isnan(drawn.fit).all():
            raise LcpiError(
                f"the model gives no set at {held!r}: a value is missing, or is a level that it has not seen."
            )
        places = _profile(ax, x, drawn, grid, None if best is None else best.predict(profile))
        draw_points(ax, _place(x, get_column(frame, x.name), jitter=True), y, rows, own=not panel.alone)
        title += _held_values(profile.drop(columns=[x.name, facet], errors="ignore"))
    if panel.levels:
        with collecting_warnings():
            _centiles(ax, places, _centile_curves(panel, profile), bool(x and x.levels))
    if rows.discrete:
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    style.finish(ax, x.name if x else "rows, sorted by their fit", _y_label(fitted.encoder), title, legend)


def _forecast(
    ax: Axes,
    panel: _Panel,
    frame: pd.DataFrame,
    typical: pd.DataFrame | None,
    held: dict[str, object],
    facet: str | None,
) -> str:
    """The history, and each later row's own set; with no later row, a typical one's. Returns more of the title."""
    view, time = panel.view, history.time_column(panel.view)
    (past, later), more = history.past_and_later(view, frame, held), ""
    if time.kind == "number" and time.high % 1 == 0:
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    look: style.Style = (
        {"linewidth": 0.8} if past[time.name].is_unique else {"linestyle": "", "marker": ".", "markersize": 2}
    )
    ax.plot(
        axis_places(ax, time, past[time.name]),
        responses_of(view, past).y,
        color="0.5",
        label="history",
        **look,
    )
    if len(later):
        later = later.assign(**held)  # type: ignore[arg-type]
    else:
        grid = history.horizon_grid(view)
        later = typical_rows(view.fitted, view.rule, len(grid), typical).assign(**{time.name: grid}, **held)  # type: ignore[arg-type]
        more = _held_values(later.drop(columns=[time.name, facet], errors="ignore"))
    places, rows = axis_places(ax, time, later[time.name]), RowSets.of(view, later)
    if later[time.name].is_unique and len(later) > 1:
        draw_band(ax, places, rows)
        ax.plot(places, rows.fit, color=style.BLUE, label="fit", zorder=4)
    else:
        ax.vlines(
            np.repeat(places, rows.sets.lower.shape[1]),
            rows.sets.lower.ravel(),
            rows.sets.upper.ravel(),
            color=style.BLUE,
            alpha=0.3,
            linewidth=3,
            label="prediction set",
        )
    draw_points(ax, places, responses_of(view, later), rows)
    if panel.levels:
        _centiles(ax, places, _centile_curves(panel, later), False)
    return more


def _y_label(encoder: Encoder) -> str:
    return (
        encoder.axis_label
        if encoder.trials is None
        else f"{encoder.axis_label}, as a share of {encoder.trials_name}"
    )


def _centile_curves(panel: _Panel, rows: pd.DataFrame) -> pd.DataFrame:
    view = panel.view
    return row_quantiles(view.fitted, view.rule, panel.levels, rows).div(units(view, rows), axis=0)


def _centiles(ax: Axes, x: np.ndarray, curves: pd.DataFrame, by_level: bool) -> None:
    """Each curve is named at its right end."""
    order, ink = np.argsort(x)[: np.count_nonzero(~pd.isna(x))], style.ink(ax)
    for index, (level, values) in enumerate(curves.iloc[order].items()):
        label = "" if index else "centiles"
        if by_level:
            ax.hlines(values, x[order] - 0.3, x[order] + 0.3, color=ink, linewidth=0.8, zorder=4, label=label)
        else:
            ax.plot(x[order], values, color=ink, linewidth=0.8, zorder=4, label=label)
        for last in np.flatnonzero(values.notna())[-1:]:
            end = (x[order][last] + 0.3 if by_level else x[order][last], values.iloc[last])
            look: style.Style = {
                "textcoords": "offset points",
                "va": "center",
                "fontsize": "x-small",
                "color": ink,
            }
            ax.annotate(f"{100 * cast(float, level):g}%", end, (2, 0), **look)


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
