"""Coverage against mean length."""

from typing import Any

import numpy as np
import pandas as pd

from lcpi.results.plots import style
from lcpi.results.state import State
from lcpi.results.tables import number, percent


def plot_tradeoff(results: State, table: pd.DataFrame, cross_validated: bool, ax: Any) -> Any:
    ax, table = style.axes(ax), table.sort_values("length")
    length = table["length"].to_numpy()
    ax.fill_between(
        length, table["coverage_low"], table["coverage_high"], color=style.BLUE, alpha=0.18, linewidth=0
    )
    ax.plot(length, table["coverage"], color=style.BLUE, marker=".", label="these sets, with 95% band")
    ax.plot(
        length, table["constant_width_coverage"], color=style.ORANGE, linestyle="--", label="constant width"
    )
    ax.plot(length, table["model_coverage"], color=style.GREY, linestyle=":", label="expected by the model")
    chosen = results._rule.chosen_length
    ax.axvline(chosen, color="0.8", linewidth=0.8, zorder=0)
    # Groups that hold a coverage have lengths of their own, which is no point of this curve.
    on_curve = results._rule.target.coverage is None or results._rule.target.by is None
    for coverage in table["coverage"][np.isclose(length, chosen, rtol=1e-9, atol=0) & on_curve][:1]:
        label = f"chosen: length {number(chosen, 3)} covers {percent(coverage)}"
        ax.scatter([chosen], [coverage], s=55, c=style.RED, zorder=4, label=label)
    ax.set_ylim(top=min(ax.get_ylim()[1], 1.015))
    style.percent_ticks(ax)
    x = f"mean length, in units of {results._fitted.encoder.response.label}"
    y = "cross-validated coverage" if cross_validated else "coverage"
    style.finish(ax, x, y, "What each length buys", legend=True, loc="lower right")
    return ax
