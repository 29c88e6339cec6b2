"""Coverage against mean length."""

import numpy as np
from matplotlib.axes import Axes

from lcpi.data.frames import FrameLike
from lcpi.data.lengths import Lengths
from lcpi.display.plots import style
from lcpi.display.tables import number, percent
from lcpi.display.view import ResultsView
from lcpi.validation.tradeoff import tradeoff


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
