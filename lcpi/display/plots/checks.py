"""Plots that judge the sets: the diagnostics, and coverage against mean length."""

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lcpi._arrays import FloatArray, IntArray, weighted_quantiles
from lcpi._errors import LcpiError
from lcpi.data.frames import FrameLike
from lcpi.data.lengths import Lengths
from lcpi.display.plots import style
from lcpi.display.tables import number, percent
from lcpi.display.view import ResultsView
from lcpi.pipeline.distribution import BoundedLaw, jump_positions
from lcpi.rules.measure import Sums
from lcpi.validation.coverage import RowOutcomes, wilson
from lcpi.validation.statistics import EXAMINED_ROWS, length_sample
from lcpi.validation.tradeoff import tradeoff

SIZE = (10.5, 7.4)


def plot_checks(view: ResultsView, fig: Figure | None = None) -> Figure:
    training = view.data.need_training("plot_diagnostics")
    statistics, outcomes = view.statistics, view.outcomes
    if outcomes is None or statistics.tallies is None:
        raise LcpiError(statistics.failure)
    parts = []
    uniform = jump_positions(view.fitted, len(training.frame))
    for whole in training.cross_fitted.blocks:
        block = whole.take(whole.batch.sample_rows(EXAMINED_ROWS / 4 / len(training.sample)))
        law = BoundedLaw.of(block.batch.density.tabulate(), view.rule)
        y = training.responses.take(block.rows).drawn(law.law, uniform[block.rows])
        parts.append([*law.law.moments(), law.z_scores(y, uniform[block.rows]), block.rows])
    fit, sd, scores, places = np.concatenate(parts, axis=1)
    rows = places.astype(int)
    scores = np.clip(scores, -6, 6)
    sd = np.nan_to_num(sd, posinf=0)
    design = outcomes.design.take(rows)
    weights = np.ones(len(rows)) if design.weights is None else design.weights
    fig = style.figure(fig, SIZE)
    grid = fig.add_gridspec(2, 6)
    panels = [
        fig.add_subplot(cell) for cell in (grid[0, :3], grid[0, 3:], grid[1, :2], grid[1, 2:4], grid[1, 4:])
    ]
    _quantiles(panels[0], scores, weights, independent=design.units is None)
    counts = view.fitted.row_counts
    notes = (
        [f"A sample of {counts.sampled:,} of the {counts.used:,} rows."]
        if 0 < counts.sampled < counts.used
        else []
    )
    notes += (
        ["Each censored row's residual is drawn from its law, within its interval."]
        if counts.censored
        else []
    )
    if notes:
        fig.suptitle(" ".join(notes), fontsize="medium")
    _scale_location(panels[1], fit / view.unit.size, scores, weights)
    evaluated = ~np.isnan(outcomes.length[rows])
    _coverage(panels[2], sd[evaluated] / view.unit.size, outcomes, rows[evaluated])
    lengths = length_sample(view.data, view.rule)
    unit = view.rule.unit
    none = "no length" if view.fitted.description.point_masses or view.rule.target.window else "empty"
    _lengths(panels[3], lengths.sample / unit.size, lengths.weights, none)
    for ax, name in zip(panels[1:4], (view.unit.name, view.unit.name, unit.name), strict=True):
        ax.set_xlabel(ax.get_xlabel() + (f" ({name})" if name else ""))
    _calibration(panels[4], outcomes, rows[evaluated])
    for ax in panels[2:]:
        style.legend(ax, [ax], below=True)
    return fig


def _bins(values: FloatArray) -> list[np.ndarray]:
    return np.array_split(np.argsort(values, kind="stable"), int(np.clip(len(values) // 30, 1, 10)))


def _quantiles(ax: Axes, scores: FloatArray, weights: FloatArray, independent: bool) -> None:
    count = round(float(weights.sum() ** 2 / (weights @ weights)))  # the effective number
    even = scipy.special.ndtr(np.linspace(-5, 5, 2_000)) * count  # every tail point, and fewer in the middle
    ranks = np.arange(count) if count <= 2_000 else np.unique(np.minimum(even.astype(int), count - 1))
    expected = scipy.special.ndtri((ranks + 0.5) / count)
    low, high = (
        scipy.special.ndtri(scipy.special.betaincinv(ranks + 1, count - ranks, q)) for q in (0.025, 0.975)
    )
    ax.fill_between(
        expected,
        low,
        high,
        color=style.GREY,
        alpha=0.25,
        linewidth=0,
        label="95% band at each point" + ("" if independent else ", were rows independent"),
    )
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=style.GREY, linewidth=1)
    ax.scatter(
        expected,
        weighted_quantiles(scores, weights, ranks / max(count - 1, 1)),
        c=style.BLUE,
        zorder=3,
        **style.point_style(len(ranks)),
    )
    style.finish(
        ax, "normal quantile", "quantile residual", "Does the fitted law have the right shape?", legend=True
    )


def _scale_location(ax: Axes, fit: FloatArray, scores: FloatArray, weights: FloatArray) -> None:
    size, shown = np.sqrt(np.abs(scores)), style.thinned(len(fit))
    ax.scatter(fit[shown], size[shown], c=style.GREY, **style.point_style(len(shown)))
    expected = 2**0.25 * scipy.special.gamma(0.75) / np.sqrt(np.pi)  # the mean of √|z|
    ax.axhline(expected, color=style.ORANGE, linestyle="--", label="expected")
    centres, means = np.transpose(
        [(np.median(fit[rows]), np.average(size[rows], weights=weights[rows])) for rows in _bins(fit)]
    )
    ax.plot(centres, means, color=style.BLUE, marker="o", markersize=4, label="mean in each bin")
    style.finish(ax, "fitted mean", "√|quantile residual|", "Is the spread right everywhere?", legend=True)


def _binned_coverage(ax: Axes, values: FloatArray, outcomes: RowOutcomes, rows: IntArray) -> FloatArray:
    """Draw the share covered against the mean value in each bin of the rows. Returns both."""
    bins = _bins(values)
    group = np.empty(len(values), dtype=int)
    design = outcomes.design.take(rows)
    for index, members in enumerate(bins):
        group[members] = index
    sums, places = (Sums.of(each, design, group, len(bins)) for each in (outcomes.covered[rows], values))
    centre = places.plain[2] / places.plain[1]
    share = np.clip(sums.plain[2] / sums.plain[1], 0, 1)
    low, high = wilson(share, sums.effective_rows())
    look: style.Style = {"color": style.BLUE, "marker": "o", "markersize": 4, "linewidth": 1}
    ax.errorbar(centre, share, [share - low, high - share], label="each bin, with 95% CI", **look)
    style.percent_ticks(ax.yaxis)
    return np.array([centre, share])


def _coverage(ax: Axes, sd: FloatArray, outcomes: RowOutcomes, rows: IntArray) -> None:
    # By σ̂ and not by length: the shortest sets belong to both the quietest rows and the noisiest.
    overall = float(np.average(outcomes.covered[rows], weights=outcomes.design.take(rows).weights))
    ax.axhline(overall, color=style.ORANGE, linestyle="--", label=f"overall, {percent(overall)}")
    _binned_coverage(ax, sd, outcomes, rows)
    if np.ptp(sd) < 0.05 * sd.mean():
        ax.set_xlim(0.9 * sd.mean(), 1.1 * sd.mean())
    ax.locator_params(axis="x", nbins=5)
    style.finish(ax, "fitted standard deviation", "coverage", "Which rows are missed?")


def _calibration(ax: Axes, outcomes: RowOutcomes, rows: IntArray) -> None:
    drawn = _binned_coverage(ax, outcomes.probability[rows], outcomes, rows)
    ends = [max(drawn.min() - 0.05, 0), min(drawn.max() + 0.05, 1)]
    ax.plot(ends, ends, color=style.ORANGE, linestyle="--", label="as claimed")
    style.percent_ticks(ax.xaxis, 4)
    style.finish(ax, "probability claimed", "share covered", "Are the probabilities right?")


def _lengths(ax: Axes, lengths: FloatArray, weights: FloatArray, none: str) -> None:
    edges = np.linspace(0, 1.1 * lengths.max() or 1, 41).tolist()
    weights = weights / weights.sum()
    ax.hist(lengths[lengths > 0], edges, weights=weights[lengths > 0], color=style.BLUE, alpha=0.6)
    if empty := float(weights @ (lengths == 0)):
        ax.bar(0, empty, -edges[1], align="edge", color=style.RED, label=f"{none}, {percent(empty)}")
    ax.axvline(float(weights @ lengths), color=style.ORANGE, linestyle="--", label="mean")
    style.percent_ticks(ax.yaxis)
    style.finish(ax, "length", "share of rows", "How is the length spent?")


def plot_tradeoff(
    view: ResultsView, lengths: Lengths | None = None, data: FrameLike = None, ax: Axes | None = None
) -> Axes:
    table, set_family = tradeoff(view.data, view.rule, lengths, data)
    table, ax = table.sort_values("length"), style.axes(ax)
    has_chosen = set_family.is_relative == view.rule.set_family.is_relative
    unit = view.rule.unit if has_chosen else set_family.unit(table["length"].median())
    rival = "percentage" if set_family.is_relative else "width" if set_family.side == "both" else "margin"
    length = table["length"].to_numpy() / unit.size
    ax.fill_between(
        length, table["coverage_low"], table["coverage_high"], color=style.BLUE, alpha=0.18, linewidth=0
    )
    ax.plot(length, table["coverage"], color=style.BLUE, marker=".", label="these sets, with 95% band")
    ax.plot(
        length,
        table["constant_width_coverage"],
        color=style.ORANGE,
        linestyle="--",
        label=f"constant {rival}",
    )
    ax.plot(length, table["model_coverage"], color=style.GREY, linestyle=":", label="expected by the model")
    chosen = view.rule.chosen_length / unit.size if has_chosen else np.nan
    ax.axvline(chosen, color="0.8", linewidth=0.8, zorder=0)
    # Groups that hold a coverage have lengths of their own, which is no point of this curve.
    on_curve = view.rule.target.coverage is None or view.rule.target.by is None
    for coverage in table["coverage"][np.isclose(length, chosen, rtol=1e-9, atol=0) & on_curve][:1]:
        label = f"chosen: length {unit.after(number(chosen, 3))} covers {percent(coverage)}"
        ax.scatter([chosen], [coverage], s=55, c=style.RED, zorder=4, label=label)
    ax.set_ylim(top=min(ax.get_ylim()[1], 1.015))
    style.percent_ticks(ax.yaxis)
    x = f"mean length, in {unit.name or f'units of {view.fitted.encoder.label}'}"
    y = "cross-validated coverage" if data is None else "coverage"
    style.finish(ax, x, y, "What each length buys", legend=True, place="lower right")
    return ax
