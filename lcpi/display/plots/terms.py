"""Each predictor's effect on the mean and on the standard deviation."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, listing
from lcpi.data.columns import Column
from lcpi.data.lengths import Unit
from lcpi.densities.transformed import on_fitted_scale
from lcpi.display.plots import style
from lcpi.display.plots.history import horizon_grid
from lcpi.display.plots.style import axis_places, show_value
from lcpi.display.view import ResultsView
from lcpi.families.base import IDENTITY
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.shape_family import ShapeFamily
from lcpi.formula.encoder import Encoder
from lcpi.learners.glm.normal import plug_in_law
from lcpi.pipeline.fitted import FittedModel
from lcpi.pipeline.profiles import sweep, typical_rows
from lcpi.random_effects import group_columns, groupings, ranef

MOST_PANELS = 12
MOST_NAMED, MOST_LEVELS = 25, 300  # of a random effect
Z = 1.959964


def _arrangement(count: int) -> tuple[int, int, tuple[float, float]]:
    """For that many pairs of panels: their rows, the pairs in each, and the figure's size."""
    pairs = 1 if count < 4 else 2
    rows = -(-count // pairs)
    return rows, pairs, (8.4 if pairs == 1 else 12, 2.6 * rows + 0.5)


def _chosen(view: ResultsView, columns: str | Iterable[str] | None) -> tuple[list[str], list[pd.DataFrame]]:
    """The predictors that get curves, and the table of each random effect that gets intervals."""
    encoder = view.fitted.encoder
    known = encoder.needed()
    if not known:
        raise LcpiError("the model has no predictors, so there are no terms to plot.")
    names = [name for name in known if name not in encoder.given_columns()] or known
    if columns is not None:
        names = [columns] if isinstance(columns, str) else list(columns)
    if not names or any(name not in known for name in names):
        raise LcpiError(f"columns must be among the predictors, {listing(known, 12)}, not {columns!r}.")
    if not view.fitted.description.effects:
        return names, []
    # Naming a predictor asks for its curve alone, though it may also divide the groups.
    wanted = set(names) if columns is None else set(names) & set(group_columns(encoder))
    effects, grouped = [], set()
    for (group, _), table in ranef(view.fitted).groupby(["group", "term"], sort=False):
        reads = {
            name for label in groupings(encoder) if label[1:-1] == group for name in encoder.reads[label]
        }
        if reads & wanted:
            effects.append(table)
            grouped |= reads & set(group_columns(encoder))
    return [name for name in names if name not in grouped], effects


def terms_size(view: ResultsView) -> tuple[float, float]:
    names, effects = _chosen(view, None) if view.fitted.encoder.predictors else ([], [])
    return _arrangement(len(names[:MOST_PANELS]) + -(-len(effects) // 2))[2]


def plot_terms(
    view: ResultsView, columns: str | Iterable[str] | None = None, fig: Figure | None = None
) -> Figure:
    encoder = view.fitted.encoder
    every, effects = _chosen(view, columns)
    known = {column.name: column for column in encoder.predictors}
    names = every[:MOST_PANELS] if columns is None else every
    rows, pairs, size = _arrangement(len(names) + -(-len(effects) // 2))
    fig = style.figure(fig, size)
    panels = fig.subplots(rows, 2 * pairs, squeeze=False).reshape(-1, 2)
    for name, pair in zip(names, panels, strict=False):
        _draw(view, known[name], _partner(encoder, name), list(pair))
    spare = panels[len(names) :].ravel()
    for table, ax in zip(effects, spare, strict=False):
        _draw_effects(ax, table)
    for ax in spare[len(effects) :]:
        ax.remove()
    starts = set() if encoder.since is None else encoder.given_columns()
    notes = (
        ["Other predictors at typical values"]
        if len(set(known) - {*group_columns(encoder), *starts}) > 1
        else []
    )
    if labels := _new_groupings(encoder):
        notes.append(f"curves are for a new level of {', '.join(label[1:-1] for label in labels)}")
    if len(names) < len(every):
        notes.append(f"the first {len(names)} of {len(every)} predictors")
    title = "; ".join(notes) if names else ""
    fig.suptitle(title[:1].upper() + title[1:], fontsize="medium", parse_math=False)
    return fig


def _draw_effects(ax: Axes, table: pd.DataFrame) -> None:
    """Sorted, each with its 95% interval. Of very many levels, those at even ranks are drawn."""
    group = table["group"].iloc[0]
    term = table["term"].iloc[0]
    count = len(table)
    ranks = np.unique(np.linspace(0, count - 1, min(count, MOST_LEVELS)).round().astype(int))
    table = table.sort_values("estimate", kind="stable").iloc[ranks]
    few = count <= MOST_NAMED
    estimate = table["estimate"].to_numpy()
    margin = Z * table["std_error"].to_numpy()
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.vlines(
        ranks, estimate - margin, estimate + margin, color=style.BLUE, alpha=0.5, linewidth=2 if few else 0.7
    )
    ax.plot(ranks, estimate, "o", color=style.BLUE, markersize=4 if few else 1.5)
    if few:
        style.level_ticks(ax, table["level"].tolist())
    style.finish(
        ax, f"{group}, sorted" if few else f"rank among {count:,} levels of {group}", f"random effect: {term}"
    )


def _partner(encoder: Encoder, name: str) -> Column | None:
    """The first other predictor that shares a term with this one, if it can have a few curves."""
    for part in (part for layout in encoder.layouts for part in layout.products):
        reads = {column for label in part.factors for column in encoder.reads[label]}
        for column in encoder.predictors if name in reads else ():
            if column.name in reads - {name} and len(column.levels) <= len(style.SERIES):
                return column
    return None


def _new_groupings(encoder: Encoder) -> list[str]:
    """Those that can have a new level, as the months of a drifting season cannot."""
    return [label for label in groupings(encoder) if set(encoder.reads[label]) & set(group_columns(encoder))]


def _curves(view: ResultsView, frame: pd.DataFrame, swept: str) -> FloatArray:
    """Mean and spread × (estimate, lower, upper) × rows. Only a GLM has the last two."""
    fitted, glm = view.fitted, view.fitted.model.coefficients()
    encoded = fitted.encoder.encode(frame)
    curves = np.full((2, 3, len(frame)), np.nan)
    design = encoded.design
    rows = encoded.usable
    if not len(design):
        return curves
    # One group's own slope could be far from the population's.
    others = [label for label in _new_groupings(fitted.encoder) if swept not in fitted.encoder.reads[label]]
    design = design.with_new_levels(others)
    family = fitted.description.family
    on_its_scale = _is_plain_glm(fitted)
    law = on_fitted_scale(plug_in_law(fitted.model, design)) if on_its_scale else fitted.model.predict(design)
    mean, sd = law.moments()
    curves[:, 0, rows] = mean, sd
    if glm is None:
        return curves
    sides = Z * np.array([[-1], [1]])
    errors = np.sqrt(glm.mean.fit_variances(design, "mean", glm.mean.random if glm.mean.drifts else ()))
    if isinstance(family, LikelihoodFamily) and not fitted.description.piles:  # whose chances have errors too
        scale = design.trials.clip(1) if design.encoder.trials else 1.0
        errors = errors if family.link is IDENTITY else np.minimum(errors, 2.5)
        with np.errstate(divide="ignore"):
            curves[0][1:, rows] = scale * family.link.inverse(
                family.link.forward(mean / scale) + sides * errors
            )
    elif on_its_scale:
        log_errors = np.sqrt(glm.variance.fit_variances(design, "variance")) / 2
        curves[0][1:, rows] = mean + sides * errors
        if not glm.mean.drifts:  # the noise is then only a part of the spread
            curves[1][1:, rows] = sd * np.exp(np.clip(sides * log_errors, -5, 5))
    return curves


def _is_plain_glm(fitted: FittedModel) -> bool:
    """Its curves are drawn on the scale on which it was fitted."""
    model = fitted.description
    shaped = isinstance(model.family, ShapeFamily) and not (model.discrete or model.piles)
    located = isinstance(model.family, LikelihoodFamily) and model.family.link is IDENTITY
    return (shaped or located) and fitted.model.coefficients() is not None


def _draw(view: ResultsView, column: Column, partner: Column | None, pair: Sequence[Axes]) -> None:
    fitted, grid = view.fitted, sweep(column)
    if fitted.encoder.drifts and column.name == fitted.encoder.study.time:
        grid = horizon_grid(view, column)
    frame = typical_rows(fitted, None, len(grid)).assign(**{column.name: grid})
    settings: dict[str | None, pd.DataFrame] = {None: frame}
    if partner is not None:
        values = partner.levels or partner.low + (partner.high - partner.low) * np.array([0.15, 0.5, 0.85])
        held = [partner.series([value] * len(grid)) for value in values]
        settings = {
            f" {partner.name} = {show_value(one)}": frame.assign(**{partner.name: one}) for one in held
        }
    response = fitted.encoder.axis_label(view.unit)
    size = view.unit.size
    if (transform := fitted.description.transform) and _is_plain_glm(fitted):
        unit = Unit.of(1.0, fitted.encoder.response.is_duration)
        response = f"{transform.name} {fitted.encoder.axis_label(unit)}"
        size = 1.0
    for index, (label, rows) in enumerate(settings.items()):
        colour = style.SERIES[index]
        shift = 0.12 * (index - (len(settings) - 1) / 2)
        for ax, (estimate, low, high) in zip(pair, _curves(view, rows, column.name) / size, strict=True):
            x = axis_places(ax, column, grid)
            if column.levels:
                ax.vlines(x + shift, low, high, color=colour, alpha=0.5, linewidth=2)
                ax.plot(x + shift, estimate, "o", color=colour, markersize=4, label=label)
            else:
                ax.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
                ax.plot(x, estimate, color=colour, label=label)
                if column.kind != "date":
                    ax.locator_params(axis="x", nbins=4)
    pair[1].set_ylim(0, 1.15 * pair[1].get_ylim()[1])
    x_label = column.name + (" (days)" if column.kind == "duration" else "")
    style.finish(pair[0], x_label, f"mean of {response}", legend=partner is not None)
    style.finish(pair[1], x_label, f"sd of {response}")
