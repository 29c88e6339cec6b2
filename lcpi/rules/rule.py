"""The threshold λ of each group, the choice of the rule that finds it, and the table of the sets that it gives."""

from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray, Rows
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.data.labels import Label
from lcpi.data.lengths import Unit
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.rules.coverage import group_places, hold_coverage, hold_probability, smooth_coverage
from lcpi.rules.grid import Grid, hold_length_on_grid
from lcpi.rules.length import hold_length
from lcpi.rules.measure import LengthSummary, measure_lengths
from lcpi.rules.pool import Pool
from lcpi.rules.target import RuleColumns, Target
from lcpi.rules.updates import Updates
from lcpi.sets.base import SetFamily

# Where the coverage rule's labeled rows came from; "" under the length rule.
# A frame is "overlapping" if the fit has seen its rows, and "unchecked" if a loaded model cannot tell.
CalibrationKind: TypeAlias = Literal[
    "frame", "share", "overlapping", "unchecked", "cross-fitted", "model", ""
]
KEPT_SCORES = 5_000  # of each group in a partition; a coverage is then held to within 1e-4
NUMBERS = ["fit", "sd", "lower", "upper", "length"]


@record("rule")
class Rule:
    """The threshold λ of each group, with the lengths that it gives on the unlabeled rows.

    Each array has an entry for each group of `by`, or one entry.
    """

    target: Target
    set_family: SetFamily
    groups: tuple[Label, ...]
    log_threshold: FloatArray
    mean_length: FloatArray
    mean_length_se: FloatArray
    empty_share: FloatArray
    unlabeled_rows: IntArray
    unlabeled_dropped: int
    unlabeled_given: bool
    calibration: CalibrationKind
    calibration_rows: int
    calibration_dropped: int
    unlabeled_weight: FloatArray | None = None  # the sum of the sampling weights, if the rows have them
    next_length: FloatArray | None = None  # of `LengthSummary.next_mean`
    updates: Updates | None = (
        None  # if λ has learnt from later rows; the lengths are then those of the latest batch
    )

    @property
    def columns(self) -> RuleColumns:
        return self.target.columns(self.groups, self.set_family.since)

    @property
    def _shares(self) -> FloatArray:
        totals = self.unlabeled_rows if self.unlabeled_weight is None else self.unlabeled_weight
        return totals / totals.sum()

    def _over_groups(self, values: FloatArray) -> float:
        return float(np.nansum(values * self._shares))

    @property
    def overall_length(self) -> float:
        return self._over_groups(self.mean_length)

    @property
    def overall_empty_share(self) -> float:
        return self._over_groups(self.empty_share)

    @property
    def overall_se(self) -> float:
        """A group of one row has no variance of its own, and is given that of the others."""
        counts = self.unlabeled_rows
        known = ~np.isnan(self.mean_length_se) & (self.unlabeled_rows > 1)
        if not known.any():
            return np.nan
        variances = np.nan_to_num(self.mean_length_se) ** 2 * counts
        variances = np.where(known, variances, np.average(variances[known], weights=counts[known] - 1))
        return float(np.sqrt(variances / np.maximum(counts, 1) @ self._shares**2))

    @property
    def chosen_length(self) -> float:
        """The length asked for, or the one that the coverage takes."""
        return self.target.length or self.overall_length

    @property
    def unit(self) -> Unit:
        """The one in which its mean lengths are written."""
        return self.set_family.unit(self.chosen_length)


class Calibration(Protocol):
    """The labeled rows on which a coverage is held."""

    @property
    def rows(self) -> int: ...

    def levels(self, coverage: float, by: str | None) -> FloatArray:
        """Each group's log λ."""

    def held(self, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each group's coverage at that log λ, as a continuous function of it; and its effective rows."""


@dataclass(frozen=True)
class CalibrationScores:
    """Rows whose responses were all seen, so that each has a score."""

    scores: FloatArray  # of `Choices.scores`
    group: IntArray  # each row's place in `groups`
    groups: tuple[Label, ...]
    weights: FloatArray | None
    # Where sets move in steps, cross-fitted scores can all lie just above the final model's for one value, which it
    # would then drop from every set. So λ must also hold on these, the final model's own.
    final: "CalibrationScores | None" = None
    left_out: int = 0  # the rows that `thinned` has merged into others

    @property
    def rows(self) -> int:
        return len(self.scores) + self.left_out

    def thinned(self) -> "CalibrationScores":
        """A group of many rows keeps only the scores at even steps of its weight, each with the weight of a step."""
        weights = np.ones(len(self.scores)) if self.weights is None else self.weights.copy()
        for group in np.flatnonzero(np.bincount(self.group) > KEPT_SCORES):
            rows = np.flatnonzero(self.group == group)
            rows = rows[np.argsort(self.scores[rows])]
            below = np.cumsum(weights[rows])
            places = np.searchsorted(below, (np.arange(KEPT_SCORES) + 0.5) * below[-1] / KEPT_SCORES)
            weights[rows] = np.bincount(places, minlength=len(rows)) * below[-1] / KEPT_SCORES
        kept = weights > 0
        return CalibrationScores(
            self.scores[kept], self.group[kept], self.groups, weights[kept], left_out=int(np.sum(~kept))
        )

    def levels(self, coverage: float, by: str | None) -> FloatArray:
        places = group_places(self.groups, by)
        level = np.empty(len(places))
        for index, place in enumerate(places):
            rows = self.group == index
            weights = None if self.weights is None else self.weights[rows]
            level[index] = hold_coverage(self.scores[rows], coverage, place, weights)
        return level if self.final is None else np.minimum(level, self.final.levels(coverage, by))

    def held(self, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        weights = np.ones(len(self.scores)) if self.weights is None else self.weights
        groups = (self.group == index for index in range(len(level)))
        held = [
            smooth_coverage(self.scores[rows], weights[rows], at)
            for rows, at in zip(groups, level, strict=True)
        ]
        coverage, rows = np.transpose(held)
        return coverage, rows

    @staticmethod
    def join(parts: "list[CalibrationScores]") -> "CalibrationScores":
        weights = [part.weights for part in parts if part.weights is not None]
        return CalibrationScores(
            np.concatenate([part.scores for part in parts]),
            np.concatenate([part.group for part in parts]),
            parts[0].groups,
            np.concatenate(weights) if weights else None,
            left_out=sum(part.left_out for part in parts),
        )


def _rounded_up(value: float) -> float:
    """To five digits, so that the number in a message is enough when it is typed back."""
    step = 10 ** (np.floor(np.log10(value)) - 4)
    return float(np.ceil(value / step) * step)


def _too_short(set_family: SetFamily, lengths: FloatArray, needed: float) -> LcpiError:
    unit = set_family.unit(needed)
    where = " in every group" if len(lengths) > 1 else ""
    least = unit.after(f"{_rounded_up(needed / unit.size):g}")
    needs = (
        f"needs a length of at least {least}{where}, more than {unit.text(lengths.min())}. Give that length"
    )
    if set_family.min_probability:
        return LcpiError(
            f"min_probability={set_family.min_probability:g} {needs}, or a lower min_probability."
        )
    remedy = "a finer step or a shorter width" if set_family.in_steps else "a lower min_length"
    return LcpiError(f"even the shortest set that each row is allowed {needs}, or {remedy}.")


def thresholds_for_length(
    pool: Pool, set_family: SetFamily, grid: Grid | None, length: FloatArray | float
) -> tuple[FloatArray, LengthSummary]:
    """Each group's log λ at a mean length, exactly or on the paper's grid."""
    lengths = np.full(len(pool.counts), length, dtype=float)
    if grid is None:
        level, found = hold_length(pool, set_family, lengths)
        passed = np.isposinf(level) & (found.mean > lengths * (1 + 2e-6))
        if passed.any() and not set_family.suits_the_clock(lengths.min()):
            raise _too_short(set_family, lengths, float(np.nanmax(found.mean)))
        return level, found
    return hold_length_on_grid(pool, set_family, grid, lengths)


def find_thresholds(
    target: Target,
    set_family: SetFamily,
    unlabeled: Pool,
    calibration: Calibration | None,
    first_stage: Pool | None,
) -> tuple[FloatArray, LengthSummary]:
    """Each group's log λ for the target, whose grid is resolved, and the lengths on the unlabeled rows.

    A coverage without `calibration` rows is held under the fitted law. For `two_stage`, that rule's mean length is
    measured on the `first_stage` rows.
    """
    if target.length is not None:
        return thresholds_for_length(unlabeled, set_family, target.grid, target.length)
    assert target.coverage is not None
    if calibration is None:
        level = hold_probability(unlabeled, set_family, target.coverage)
        return level, measure_lengths(unlabeled, set_family, level)
    level = calibration.levels(target.coverage, target.by)
    if first_stage is None:
        return level, measure_lengths(unlabeled, set_family, level)
    length = measure_lengths(first_stage, set_family, level).mean
    return thresholds_for_length(unlabeled, set_family, target.grid, length)


class PredictionTable:
    """The columns of `predict`. Rows that are never filled in stay missing."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self.numbers = np.full((len(NUMBERS), len(index)), np.nan)
        self.pieces = np.full(len(index), -1)
        self.extrapolated = np.zeros(len(index), dtype=bool)

    def fill(self, rows: Rows, density: Density, sets: Sets, extrapolated: BoolArray | bool = False) -> None:
        for target, values in zip(
            self.numbers, (*density.moments(), *sets.shown(density.discrete).hull(), sets.length), strict=True
        ):
            target[rows] = values
        self.pieces[rows], self.extrapolated[rows] = sets.pieces, extrapolated

    def frame(self) -> pd.DataFrame:
        columns = dict(zip(NUMBERS, self.numbers, strict=True))
        pieces = pd.arrays.IntegerArray(self.pieces, self.pieces < 0)
        return pd.DataFrame(
            {**columns, "pieces": pieces, "extrapolated": self.extrapolated}, self.index, copy=False
        )
