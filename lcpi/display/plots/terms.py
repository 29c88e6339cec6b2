"""Each predictor's effect on the mean and on the standard deviation."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError, listing
from lcpi.data.columns import Column
from lcpi.densities.transformed import on_fitted_scale
from lcpi.display.plots import style
from lcpi.display.plots.history import horizon_grid
from lcpi.display.plots.sets import axis_places, show_value
from lcpi.display.view import ResultsView
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.links import IDENTITY
from lcpi.families.shape_family import ShapeFamily
from lcpi.formula.encoder import Encoder
from lcpi.learners.glm.normal import plug_in_law
from lcpi.pipeline.fitted import FittedModel
from lcpi.pipeline.profiles import sweep, typical_rows

MOST_PANELS = 12
Z = 1.959964


def arrangement(predictors: int) -> tuple[int, int, tuple[float, float]]:
    """The rows of panels, the pairs of panels in each, and the figure's size."""
    pairs = 1 if predictors < 4 else 2
    rows = -(-predictors // pairs)
    return rows, pairs, (8.4 if pairs == 1 else 12, 2.6 * rows + 0.5)


def plot_terms(
    view: ResultsView, columns: str | Iterable[str] | None = None, fig: Figure | None = None
) -> Figure:
    encoder = view.fitted.encoder
    known = {column.name: column for column in encoder.predictors}
    names = ([name for name in known if name not in encoder.only_trials()] or list(known))[:MOST_PANELS]
    if columns is not None:
        names = [columns] if isinstance(columns, str) else list(columns)
    if not known:
        raise LcpiError("the model has no predictors, so there are no terms to plot.")
    if not names or any(name not in known for name in names):
        raise LcpiError(f"columns must be among the predictors, {listing(known, 12)}, not {columns!r}.")
    rows, pairs, size = arrangement(len(names))
    fig = style.figure(fig, size)
    panels = fig.subplots(rows, 2 * pairs, squeeze=False).reshape(-1, 2)
    for name, pair in zip(names, panels, strict=False):
        _draw(view, known[name], _partner(encoder, name), list(pair))
    for ax in panels[len(names) :].ravel():
        ax.remove()
    notes = ["Other predictors at typical values"] if len(known) > 1 else []
    if groupings := _groupings(encoder):
        notes.append(f"a new level of {', '.join(label[1:-1] for label in groupings)}")
    if columns is None and len(names) == MOST_PANELS < len(known):
        notes.append(f"the first {len(names)} of {len(known)} predictors")
    fig.suptitle("; ".join(notes), fontsize="medium")
    return fig


def _partner(encoder: Encoder, name: str) -> Column | None:
    """The first other predictor that shares a term with this one, if it can have a few curves."""
    for part in (part for layout in encoder.layouts for part in layout.products):
        reads = {column for label in part.factors for column in encoder.reads[label]}
        for column in encoder.predictors if name in reads else ():
            if column.name in reads - {name} and len(column.levels) <= len(style.SERIES):
                return column
    return None


def _groupings(encoder: Encoder) -> list[str]:
    labels = (effects.grouping for part in encoder.random.values() for effects in part)
    return [label for label in dict.fromkeys(labels) if encoder.reads[label]]


def _curves(view: ResultsView, frame: pd.DataFrame, swept: str) -> FloatArray:
    """Mean and spread × (estimate, lower, upper) × rows. Only a GLM has the last two."""
    fitted, glm = view.fitted, view.fitted.model.coefficients()
    encoded = fitted.encoder.encode(frame)
    curves, design, rows = np.full((2, 3, len(frame)), np.nan), encoded.design, encoded.usable
    if not len(design):
        return curves
    # One group's own slope could be far from the population's.
    others = [label for label in _groupings(fitted.encoder) if swept not in fitted.encoder.reads[label]]
    design = design.with_new_levels(others)
    family = fitted.description.family
    on_its_scale = _is_plain_glm(fitted)
    law = on_fitted_scale(plug_in_law(fitted.model, design)) if on_its_scale else fitted.model.predict(design)
    mean, sd = law.moments()
    curves[:, 0, rows] = mean, sd
    if glm is None:
        return curves
    sides, errors = (
        Z * np.array([[-1], [1]]),
        np.sqrt(glm.mean.fit_variances(design, "mean", glm.mean.random if glm.mean.drifts else ())),
    )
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
        grid = horizon_grid(view)
    frame = typical_rows(fitted, None, len(grid)).assign(**{column.name: grid})
    settings: dict[str | None, pd.DataFrame] = {None: frame}
    if partner is not None:
        values = partner.levels or partner.low + (partner.high - partner.low) * np.array([0.15, 0.5, 0.85])
        held = [partner.series([value] * len(grid)) for value in values]
        settings = {
            f" {partner.name} = {show_value(one)}": frame.assign(**{partner.name: one}) for one in held
        }
    response, transform = fitted.encoder.axis_label, fitted.description.transform
    response = f"{transform.name} {response}" if transform and _is_plain_glm(fitted) else response
    for index, (label, rows) in enumerate(settings.items()):
        colour, shift = style.SERIES[index], 0.12 * (index - (len(settings) - 1) / 2)
        for ax, (estimate, low, high) in zip(pair, _curves(view, rows, column.name), strict=True):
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
