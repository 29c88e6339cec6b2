"""How often the sets hold the response: on new rows, or cross-validated."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import BoolArray, FloatArray
from lcpi._errors import LcpiError, counted, warn
from lcpi.data.frames import FrameLike, as_frame, get_column, is_dask
from lcpi.data.labels import Label, Labels, by_value
from lcpi.formula.encoder import RowProblems, most_missing
from lcpi.pipeline.distributed import DaskFrame, each_partition, lazily, select
from lcpi.pipeline.fitted import Block, FittedModel
from lcpi.pipeline.rows import LEFT_OUT
from lcpi.pipeline.training import TrainingData
from lcpi.rules.length import hold_length, measure_lengths
from lcpi.rules.pool import LocalPool
from lcpi.rules.rule import Rule
from lcpi.rules.set_family import SetFamily
from lcpi.validation.rivals import constant_width_covers

Count = TypeVar("Count", float, FloatArray)
TALLIES = ["n", "length", "covered", "empty", "mass", "constant"]


@dataclass(frozen=True)
class RowOutcomes:
    """For each row of a frame, its set's length (NaN if it was not evaluated) and whether it covered."""

    length: FloatArray
    covered: BoolArray

    @staticmethod
    def blank(rows: int) -> "RowOutcomes":
        return RowOutcomes(np.full(rows, np.nan), np.zeros(rows, dtype=bool))

    def tallies(self, frame: pd.DataFrame, by: str | None) -> dict[Label | None, FloatArray]:
        """The first four `TALLIES`, for each group. Rows with no group come under None."""
        known = ~np.isnan(self.length)
        columns = [known, np.where(known, self.length, 0), self.covered & known, self.length == 0]
        if by is None:
            return {None: np.array([column.sum() for column in columns], dtype=float)}
        labels = Labels.of(get_column(frame, by), by)
        codes = np.where(labels.codes < 0, len(labels.levels), labels.codes)
        sums = np.array([np.bincount(codes, column, len(labels.levels) + 1) for column in columns]).T
        return {level: row for level, row in zip([*labels.levels, None], sums, strict=True) if row[0]}


def wilson(covered: Count, n: Count, alpha: float = 0.05) -> tuple[Count, Count]:
    """Wilson's confidence interval for a share."""
    z = scipy.special.ndtri(1 - alpha / 2)
    centre, reach = covered + z**2 / 2, z * np.sqrt(covered * (n - covered) / n + z**2 / 4)
    low, high = (centre - reach) / (n + z**2), (centre + reach) / (n + z**2)
    return np.clip(low, 0, covered / n), np.clip(high, covered / n, 1)


def as_table(tallies: dict[Label | None, FloatArray], by: str | None) -> pd.DataFrame:
    n, length, covered, empty = np.array(list(tallies.values())).T[:4]
    low, high = wilson(covered, n)
    columns = {"n": n.astype(int), "mean_length": length / n, "coverage": covered / n}
    columns |= {
        "coverage_low": low,
        "coverage_high": high,
        "error_rate": 1 - covered / n,
        "empty_share": empty / n,
    }
    return pd.DataFrame(columns, index=None if by is None else pd.Index(list(tallies), name=by))


def on_frame(fitted: FittedModel, rule: Rule, frame: pd.DataFrame, problems: RowProblems) -> RowOutcomes:
    y, outcomes = fitted.encoder.outcomes(frame, "data", problems), RowOutcomes.blank(len(frame))
    for block in fitted.scan_groups(rule, frame, problems):
        sets, rows = block.sets(rule)[1], block.place()
        outcomes.length[rows], outcomes.covered[rows] = sets.length, sets.contains(y[rows])
    outcomes.length[np.isnan(y)] = np.nan
    return outcomes


def covers(fitted: FittedModel, rule: Rule, frame: pd.DataFrame) -> pd.Series:
    problems = RowProblems()
    outcomes = on_frame(fitted, rule, frame, problems)
    problems.report("data", fitted.missing, "Those rows are missing in the result")
    return pd.Series(
        pd.arrays.BooleanArray(outcomes.covered, np.isnan(outcomes.length)), frame.index, name="covers"
    )


def covers_lazily(fitted: FittedModel, rule: Rule, frame: DaskFrame) -> DaskFrame:
    needed = select(frame, [*fitted.encoder.needed(labeled=True), rule.target.by], "data")
    return lazily(needed, partial(covers, fitted, rule))


def _tally(
    fitted: FittedModel, rule: Rule, by: str | None, frame: pd.DataFrame
) -> tuple[dict[Label | None, FloatArray], int, RowProblems]:
    problems = RowProblems()
    return on_frame(fitted, rule, frame, problems).tallies(frame, by), len(frame), problems


def evaluate(fitted: FittedModel, rule: Rule, frame: FrameLike, by: str | None) -> pd.DataFrame:
    """On a pandas or a Dask frame."""
    task = partial(_tally, fitted, rule, by)
    if is_dask(frame):
        names = fitted.encoder.needed(labeled=True)
        parts = each_partition(select(frame, [*names, rule.target.by, by], "data"), task)
    else:
        parts = [task(as_frame(frame))]
    tallies: dict[Label | None, FloatArray] = {}
    problems, rows = RowProblems(), sum(part[1] for part in parts)
    for found, _, own in parts:
        problems.update(own)
        tallies |= {group: tallies.get(group, 0) + sums for group, sums in found.items()}
    if len(parts) > 1:
        tallies = dict(
            sorted(tallies.items(), key=lambda item: (2, 0) if item[0] is None else by_value(item[0]))
        )
    problems.report("data", fitted.missing, LEFT_OUT)
    note_left_out(int(sum(sums[0] for sums in tallies.values())), rows, problems)
    return as_table(tallies, by)


def note_left_out(used: int, rows: int, problems: RowProblems) -> None:
    if not used:
        raise LcpiError(
            f"data has no row to evaluate, out of {rows:,}: each needs the response and every predictor."
        )
    if problems.missing:
        warn(
            f"{counted(rows - used)} of data left out, and {used:,} evaluated: {most_missing(problems.missing)}."
        )


def tally_curve(
    blocks: Iterable[Block],
    y: FloatArray,
    set_family: SetFamily,
    levels: Sequence[FloatArray],
    widths: Sequence[FloatArray],
    outcomes: RowOutcomes | None = None,
) -> FloatArray:
    """The `TALLIES` at each of several thresholds, thresholds × tallies × groups.

    "constant" counts the rows that their best single interval of the group's width would cover.
    """
    groups, bounds = len(levels[0]), (set_family.low, set_family.high)
    piled = bool(np.sum(y == bounds[0]) > 1), bool(np.sum(y == bounds[1]) > 1)
    sums = np.zeros((len(levels), len(TALLIES), groups))
    for block in blocks:
        batch, density, outcome = block.batch, block.batch.density.tabulate(), y[block.rows]
        law = set_family.law(density)
        for total, level, width in zip(sums, levels, widths, strict=True):
            sets = set_family.sets(density, batch.by_row(level))
            covered = sets.contains(outcome)
            columns = (
                np.ones(len(outcome)),
                sets.length,
                covered,
                sets.length == 0,
                law.mass(sets),
                constant_width_covers(
                    law, outcome, np.full(len(outcome), batch.by_row(width)), bounds, piled
                ),
            )
            total += [batch.by_group(column, groups) for column in columns]
            if outcomes is not None:
                outcomes.length[block.rows], outcomes.covered[block.rows] = sets.length, covered
    return sums


def cross_validate(
    training: TrainingData, rule: Rule, levels: Sequence[FloatArray], outcomes: RowOutcomes | None = None
) -> FloatArray:
    """`tally_curve` with each row's density from a model that did not see it.

    A fold's model cannot reuse λ, since a slightly larger σ̂ could empty all its sets. It holds, on its own
    rows, the mean length that λ gives on the labeled rows.
    """
    by, groups, set_family = rule.target.by, rule.groups, replace(rule.set_family, jitter=0.0)
    labeled = training.out_of_sample.pool(by, groups)[0]
    if not labeled.counts.sum():
        raise LcpiError(
            f"cross-validation is not possible, since no labeled row is in a group of {by!r} that has a λ."
        )
    labeled = labeled.for_many_passes()
    widths = [
        np.nan_to_num(measure_lengths(labeled, rule.set_family, level).mean, nan=set_family.min_length)
        for level in levels
    ]
    sums = np.zeros((len(levels), len(TALLIES), max(len(groups), 1)))
    for fold in training.folds:
        if blocks := list(fold.grouped(by, groups)):
            pool = LocalPool([block.batch for block in blocks], max(len(groups), 1)).for_many_passes()
            own = [hold_length(pool, set_family, width)[0] for width in widths]
            sums += tally_curve(blocks, training.y, set_family, own, widths, outcomes)
    return sums
