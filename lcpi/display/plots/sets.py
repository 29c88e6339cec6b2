"""`Results.plot`: which picture suits the model, and its panels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lcpi._arrays import Numbers
from lcpi._errors import LcpiError, listing
from lcpi.data.columns import Column
from lcpi.data.frames import FrameLike, as_frame, get_column
from lcpi.data.labels import Label, Labels
from lcpi.display.plots import style
from lcpi.display.plots.history import draw_series, time_column
from lcpi.display.plots.panel import Panel, level_columns
from lcpi.display.plots.profile import draw_profile
from lcpi.display.tables import amount
from lcpi.display.view import ResultsView
from lcpi.oracle.model import Model, Oracle
from lcpi.pipeline.distribution import checked_levels
from lcpi.pipeline.profiles import describe, typical_rows
from lcpi.random_effects import group_columns
from lcpi.validation.oracle_distance import check_model

MOST_FACETS = 36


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
    fitted, rule, time = view.fitted, view.rule, view.fitted.encoder.study.time
    columns = {column.name: column for column in fitted.encoder.predictors}
    if not isinstance(x, str | None):
        raise LcpiError(
            f"x must be the name of a predictor, not a {type(x).__name__}. Give rows to show as data=."
        )
    if x is not None and x not in [*columns, time]:
        raise LcpiError(f"x must be one of the predictors, {listing(columns, 12)}, not {x!r}.")
    if facet is not None and (not isinstance(facet, str) or facet == x):
        raise LcpiError(f"facet must be the name of a column other than x, not {facet!r}.")
    inputs = list(dict.fromkeys([*columns, *rule.columns.names]))
    held = _checked_at(at, [name for name in inputs if name not in (x, facet)])
    given = None if data is None else as_frame(data)
    in_time = x in (None, time) and oracle is None and _suits_a_series(view, given, held, facet)
    free = [name for name in inputs if name not in {*held, facet}]
    x = time if in_time else x or _only_predictor(view, free)
    if x is None and held:
        raise LcpiError("at= sets the predictors beside x, so give x= too.")
    if not in_time and x is not None and x not in columns:
        raise LcpiError(
            f"{x!r} is no predictor, so a plot against it needs rows that have it, and takes no at= or oracle=."
        )
    frame = _rows_shown(view, given, x)
    axis = None if x is None else time_column(view, frame) if in_time else _spanning(view, columns[x], given)
    levels = [] if quantiles is None else checked_levels(quantiles, "quantiles")
    panel = Panel(view, frame, given is not None, given, axis, held, _as_oracle(view, oracle), levels)
    if facet is None:
        single = style.axes(ax)
        remark = _draw(single, panel, in_time)
        _label(single, panel, "\n".join(filter(None, [_title(panel), remark])))
        style.legend(single, [single], below=ax is None)
        return single
    panels = {
        level: replace(
            panel, frame=rows, typical=rows, facet=facet, level=level, facet_is_input=facet in inputs
        )
        for level, rows in _facets(frame, facet, columns).items()
        if len(rows) or facet != rule.target.by or level in rule.groups
    }
    return _draw_facets(ax, panels, in_time)


def _suits_a_series(
    view: ResultsView, given: pd.DataFrame | None, held: Mapping[str, object], facet: str | None
) -> bool:
    """Without a drift, a series needs rows; and to hold a number is to ask for a band."""
    encoder = view.fitted.encoder
    if encoder.study.time in (None, facet, *held):
        return False
    has_rows = view.data.training is not None if given is None else encoder.study.time in given.columns
    return bool(encoder.drifts) or (has_rows and set(held) <= level_columns(encoder))


def _only_predictor(view: ResultsView, free: list[str]) -> str | None:
    """Trials, a start and importance do not count, nor do groups unless there is nothing else."""
    encoder = view.fitted.encoder
    unmodelled = {*encoder.given_columns(), view.rule.target.importance} - encoder.modelled_columns()
    free = [name for name in free if name not in unmodelled]
    free = [name for name in free if name not in group_columns(encoder)] or free
    return free[0] if len(free) == 1 and free[0] in encoder.needed() else None


def _rows_shown(view: ResultsView, given: pd.DataFrame | None, x: str | None) -> pd.DataFrame:
    if given is not None:
        return given
    if view.data.training is None and x is not None:
        return typical_rows(view.fitted, view.rule, 0)
    return view.data.need_training("plot() of several predictors", "Give x= or data=").frame


def _spanning(view: ResultsView, column: Column, given: pd.DataFrame | None) -> Column:
    """A band spans the labeled rows and those shown."""
    if given is None or column.levels:
        return column
    shown = describe(view.fitted, given)[column.name]
    return replace(shown, low=min(shown.low, column.low), high=max(shown.high, column.high))


def _title(panel: Panel) -> str:
    fitted, rule = panel.view.fitted, panel.view.rule
    two_sided = rule.set_family.side == "both"
    title = f"Mean {'length' if two_sided else 'margin'} {amount(rule.overall_length, rule.unit, 3)}"
    title += (
        " of the fit"
        if rule.set_family.is_relative
        else " values"
        if fitted.encoder.trials and two_sided
        else ""
    )
    title += fitted.encoder.study.scope.in_new_clusters if fitted.encoder.random else ""
    title += f", for a target coverage of {100 * rule.target.coverage:g}%" if rule.target.coverage else ""
    title += f", by {rule.target.by}" if rule.target.by else ""
    sampled = not panel.is_given and 0 < fitted.row_counts.sampled < fitted.row_counts.used
    return title + ("; from a sample" if sampled else "")


def _draw(ax: Axes, panel: Panel, in_time: bool) -> str:
    remark = draw_series(ax, panel) if in_time else draw_profile(ax, panel)
    if panel.view.fitted.description.discrete and panel.view.fitted.encoder.trials is None:
        ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return remark


def _label(ax: Axes, panel: Panel, title: str) -> None:
    x = "rows, sorted by their fit" if panel.x is None else panel.x.name
    style.finish(ax, x, _y_label(panel.view), title)


def _draw_facets(ax: object, panels: Mapping[Label, Panel], in_time: bool) -> np.ndarray:
    """In a figure of our own, what the panels share is said once."""
    first = next(iter(panels.values()))
    axes = style.panels(ax, len(panels))
    remarks = [_draw(own, panel, in_time) for own, panel in zip(axes, panels.values(), strict=True)]
    shared = ax is None and len(set(remarks)) == 1
    for own, (level, panel), remark in zip(axes, panels.items(), remarks, strict=True):
        _label(own, panel, "\n".join(filter(None, [f"{panel.facet} = {level}", "" if shared else remark])))
    if ax is None:
        style.tidy_panels(axes, "\n".join(filter(None, [_title(first), remarks[0] if shared else ""])))
    else:
        style.legend(axes[0], axes)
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


def _y_label(view: ResultsView) -> str:
    encoder = view.fitted.encoder
    return encoder.axis_label(view.unit) + (
        "" if encoder.trials is None else f", as a share of {encoder.trials_name}"
    )


def _as_oracle(view: ResultsView, oracle: Model | Oracle | None) -> Oracle | None:
    if oracle is None:
        return None
    check_model(view.fitted, view.rule, oracle._model if isinstance(oracle, Oracle) else oracle)
    target = view.rule.target
    return oracle if isinstance(oracle, Oracle) else oracle.oracle(target.length, coverage=target.coverage)
