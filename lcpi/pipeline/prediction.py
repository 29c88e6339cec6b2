"""Each row's set, for a frame in memory."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray
from lcpi._errors import EmptyIntervalWarning, counted, warn
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.distributed import DaskFrame, lazily, select
from lcpi.pipeline.fitted import FittedModel
from lcpi.pipeline.response_type import ResponseType
from lcpi.rules.rule import PredictionTable, Rule
from lcpi.sets.base import Choices, SetFamily

NO_INTERVAL = "Those rows get no interval"


def why_empty(empty: float, outside: float) -> tuple[str, str]:
    """The cause of empty sets and the remedy. In `outside` of them, the fit lies outside the bounds."""
    uncertain = "their outcomes are so uncertain that the length covers more elsewhere"
    if not outside:
        return (
            f"{uncertain}.",
            "To give every row an interval, set window=lcpi.Window(), min_length or min_probability.",
        )
    cause = "their fit lies outside bounds="
    cause = (
        cause
        if outside >= empty
        else f"in {outside:,.0f} of them the fit lies outside bounds=, and in the rest {uncertain}"
    )
    return f"{cause}.", "Check the bounds and the model; min_length gives every row an interval within them."


def count_outside_bounds(density: Density, empty: BoolArray, set_family: SetFamily) -> int:
    """How many of the rows with empty sets have their fit outside the bounds."""
    if not empty.any() or (set_family.low, set_family.high) == (-np.inf, np.inf):
        return 0
    fit = density.take(empty).moments()[0]
    return int(np.count_nonzero((fit < set_family.low) | (fit > set_family.high)))


@dataclass
class EmptySets:
    """Counts of the empty sets among some rows, for one warning."""

    rows: int = 0
    empty: float = 0
    outside: int = 0
    improbable: int = 0  # max_length keeps their sets below min_probability
    too_long: int = 0  # their shortest windows pass a max_length that is a percentage
    too_late: int = 0  # under after=, their outcome will probably come before the next multiple of the step

    def add(self, choices: Choices, sets: Sets, rule: Rule) -> None:
        density, empty = choices.law, sets.pieces == 0
        empty[choices.not_positive] = False
        self.rows, self.empty = self.rows + len(empty), self.empty + np.count_nonzero(empty)
        self.outside += count_outside_bounds(density, empty, rule.set_family)
        if rule.set_family.step and np.isfinite(density.lower_limits()).any():
            start = np.nan_to_num(sets.shown(density.discrete).lower[:, 0])
            is_first = start - density.lower_limits() < rule.set_family.step
            self.too_late += int(np.count_nonzero(is_first & (density.chance_below(start) > 0.5)))
        if "max_length" in rule.target.relative:
            self.too_long += int(np.count_nonzero(sets.length > choices.limits[1] * (1 + 1e-9)))
        if (least := rule.target.min_probability) and rule.set_family.max_length < np.inf:
            self.improbable += int(
                np.count_nonzero(rule.set_family.probability(density, sets) < least - 1e-6)
            )

    def warn(self, which: str = "rows", cause: str = "") -> None:
        if self.too_long:
            warn(
                f"in {counted(self.too_long)}, max_length is less than the shortest set on offer, which they get."
            )
        if self.too_late:
            warn(
                f"in {counted(self.too_late)}, the outcome will probably come before the window, which starts at the "
                "first multiple of the step beyond after=. Round after= down to the step, as with now.floor(step)."
            )
        if self.improbable:
            warn(
                f"max_length keeps the sets of {counted(self.improbable)} below min_probability, or their widths do."
            )
        if self.empty:
            share = f"{self.empty / self.rows:.1%}" if self.empty >= self.rows / 1000 else "under 0.1%"
            cause = cause or " ".join(why_empty(self.empty, self.outside))
            warn(
                f"{self.empty:,.0f} of {self.rows:,} {which} ({share}) get an empty set: {cause}",
                EmptyIntervalWarning,
            )


def predict(
    fitted: FittedModel,
    rule: Rule,
    frame: pd.DataFrame,
    probability: bool = False,
    timedelta: bool = False,
    warn_empty: bool = True,
) -> pd.DataFrame:
    shown_as = ResponseType.of(fitted.encoder, rule, frame, timedelta)
    problems = RowProblems()
    intervals = PredictionTable(frame.index)
    empty = EmptySets()
    chances = np.full(len(frame) if probability else 0, np.nan)
    for block in fitted.scan_groups(rule, frame, problems, flag=True):
        assert block.extrapolated is not None
        choices, sets = block.sets(rule)
        intervals.fill(block.place(), choices.law, sets, block.extrapolated)
        empty.add(choices, sets, rule)
        if probability:
            chances[block.rows] = rule.set_family.probability(choices.law, sets)
        intervals.pieces[block.rows[choices.not_positive]] = -1
    problems.report("data", fitted.missing, NO_INTERVAL)
    if warn_empty:
        empty.warn()
    table = shown_as.table(intervals.frame(), ["fit", "lower", "upper"], ["sd", "length"])
    return table.assign(probability=np.where(intervals.pieces < 0, np.nan, chances)) if probability else table


def predict_sets(fitted: FittedModel, rule: Rule, frame: pd.DataFrame, timedelta: bool) -> pd.DataFrame:
    shown_as = ResponseType.of(fitted.encoder, rule, frame, timedelta)
    problems, empty = RowProblems(), EmptySets()
    parts: list[tuple[np.ndarray, ...]] = [(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))]
    for block in fitted.scan_groups(rule, frame, problems):
        choices, sets = block.sets(rule)
        real = ~np.isnan(sets.lower)
        shown = sets.shown(choices.law.discrete)
        parts.append((block.rows[np.nonzero(real)[0]], shown.lower[real], shown.upper[real]))
        empty.add(choices, sets, rule)
    problems.report("data", fitted.missing, NO_INTERVAL)
    empty.warn()
    rows, lower, upper = (np.concatenate(column) for column in zip(*parts, strict=True))
    return pd.DataFrame(
        {"row": rows, "lower": shown_as.values(lower, rows), "upper": shown_as.values(upper, rows)}
    )


def predict_lazily(
    fitted: FittedModel, rule: Rule, frame: DaskFrame, probability: bool, timedelta: bool
) -> DaskFrame:
    """`predict` on each partition. The warning of empty sets is for the unlabeled rows, which are known now."""
    needed = select(frame, [*fitted.needed(), *rule.columns.names], "data")
    lazy = lazily(
        needed, partial(predict, fitted, rule, probability=probability, timedelta=timedelta, warn_empty=False)
    )
    rows = int(rule.unlabeled_rows.sum())
    either = "their fit lies outside bounds=, or " if rule.target.bounds else ""
    EmptySets(rows, rule.overall_empty_share * rows).warn(
        "unlabeled rows", either + " ".join(why_empty(1, 0))
    )
    return lazy
