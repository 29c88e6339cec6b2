"""Coverage from the outcomes of single rows, with its confidence interval; and that of the simpler rivals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import scipy

from lcpi._arrays import BoolArray, FloatArray, Rows
from lcpi.data.frames import get_column
from lcpi.data.labels import Label, Labels, by_value
from lcpi.data.study import RowDesign
from lcpi.densities.base import Density
from lcpi.densities.sets import Sets
from lcpi.pipeline.responses import Responses, outer_ends
from lcpi.rules.measure import Sums
from lcpi.sets.base import Choices
from lcpi.sets.windows.family import Windows

Share = TypeVar("Share", float, FloatArray)


def wilson(share: Share, n: Share, alpha: float = 0.05) -> tuple[Share, Share]:
    """Wilson's confidence interval for a share of n independent rows, or of that effective number."""
    z = scipy.special.ndtri(1 - alpha / 2)
    centre = n * share + z**2 / 2
    margin = z * np.sqrt(np.maximum(n * share * (1 - share), 0) + z**2 / 4)
    return np.clip((centre - margin) / (n + z**2), 0, share), np.clip(
        (centre + margin) / (n + z**2), share, 1
    )


class Coverage(NamedTuple):
    """An estimate, with what its confidence interval needs."""

    share: float
    effective_rows: float
    filled: tuple[float, float] = (0.0, 0.0)  # see `Responses.filled`

    @staticmethod
    def of(covered: Sums, filled: FloatArray) -> "Coverage":
        """From weighted sums over the rows."""
        weight, total = covered.plain[1:3, 0]
        share, as_covered, as_missed = np.clip(np.append(total, filled) / weight, 0, 1).tolist()
        return Coverage(share, max(float(covered.effective_rows()[0]), 1.0), (as_covered, as_missed))

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """Where only the fitted law speaks for a row, the lower end counts it as missed, and the upper as covered."""
        least, most = np.clip([self.share - self.filled[0], self.share + self.filled[1]], 0, 1)
        return wilson(least, self.effective_rows, alpha)[0], wilson(most, self.effective_rows, alpha)[1]


@dataclass(frozen=True)
class GroupOutcomes:
    """Sums over the evaluated rows of one group. Those of several partitions can be added."""

    covered: Sums
    length: float  # times the weights, like the next
    empty: float
    below: float
    filled: FloatArray  # see `Responses.filled`

    @staticmethod
    def total(parts: Sequence["GroupOutcomes"]) -> "GroupOutcomes":
        length, empty, below = np.sum([(part.length, part.empty, part.below) for part in parts], axis=0)
        filled = np.sum([part.filled for part in parts], axis=0)
        return GroupOutcomes(Sums.total([part.covered for part in parts]), length, empty, below, filled)

    @property
    def coverage(self) -> Coverage:
        return Coverage.of(self.covered, self.filled)

    def figures(self) -> list[float]:
        """The rows, the mean length, the coverage and its two limits, the empty share and the share below."""
        rows, weight = self.covered.plain[:2, 0]
        coverage = self.coverage
        shares = coverage.share, *coverage.interval(), self.empty / weight, self.below / weight
        return [rows, self.length / weight, *shares]


class Verdicts(NamedTuple):
    """What some rows' responses say of their sets. The fields are those of `RowOutcomes`."""

    length: FloatArray
    empty: BoolArray
    covered: FloatArray
    filled: FloatArray
    below: FloatArray

    @staticmethod
    def of(
        choices: Choices, sets: Sets, responses: Responses, credit: Callable[[Sets], FloatArray]
    ) -> "Verdicts":
        """`credit` is that of `Responses.judge`."""
        law, set_family = choices.law, choices.family
        below = np.full(len(law), np.nan)
        if isinstance(set_family, Windows):
            start = sets.lower[:, 0]
            start = np.where(np.isnan(start), choices.fit, start) if np.isnan(start).any() else start
            under = Sets(np.full((len(law), 1), -np.inf), np.nextafter(start, -np.inf)[:, None], sets.length)
            # A window that reaches the end of the law holds all that a censored row could be below it.
            below = np.where(start <= outer_ends(law, set_family)[0], responses.y < start, credit(under))
        covered = credit(sets)
        filled = responses.filled(law, set_family, sets, covered)
        return Verdicts(choices.costs(sets.length), sets.pieces == 0, covered, filled, below)


@dataclass(frozen=True)
class RowOutcomes:
    """For each row of a frame: its set's length (NaN if it was not evaluated), and its credit for covering."""

    length: FloatArray
    covered: FloatArray  # see `Responses.judge`
    filled: FloatArray
    empty: BoolArray
    below: FloatArray  # its credit for lying below a window; NaN for other sets
    sd: FloatArray  # of the fitted law; only a `Tally` fills in this and the next three
    residual: FloatArray  # over that
    probability: FloatArray
    log_score: FloatArray
    design: RowDesign

    @staticmethod
    def blank(rows: int, design: RowDesign) -> "RowOutcomes":
        blank = np.full(rows, np.nan)
        return RowOutcomes(
            blank,
            np.zeros(rows),
            np.zeros((rows, 2)),
            np.zeros(rows, dtype=bool),
            blank.copy(),
            blank.copy(),
            blank.copy(),
            blank.copy(),
            blank.copy(),
            design,
        )

    def record(self, rows: Rows, verdicts: "Verdicts") -> None:
        self.length[rows], self.empty[rows] = verdicts.length, verdicts.empty
        self.covered[rows], self.filled[rows], self.below[rows] = (
            verdicts.covered,
            verdicts.filled,
            verdicts.below,
        )

    def by_group(self, frame: pd.DataFrame, by: str | None) -> dict[Label | None, GroupOutcomes]:
        """Rows with no group come under None, as do all rows if there is no `by`."""
        weights = np.ones(len(frame)) if self.design.weights is None else self.design.weights
        known = np.flatnonzero(~np.isnan(self.length) & (weights > 0))
        labels = Labels(np.full(len(frame), -1), ()) if by is None else Labels.of(get_column(frame, by), by)
        codes = np.where(labels.codes < 0, len(labels.levels), labels.codes)[known]
        ordered = known[np.argsort(codes, kind="stable")]
        ends = np.cumsum(np.bincount(codes, minlength=1))
        return {
            level: GroupOutcomes(
                Sums.of(self.covered[rows], self.design.take(rows)),
                float(weights[rows] @ self.length[rows]),
                float(weights[rows] @ self.empty[rows]),
                float(weights[rows] @ self.below[rows]),
                weights[rows] @ self.filled[rows],
            )
            for level, rows in zip([*labels.levels, None], np.split(ordered, ends[:-1]), strict=False)
            if len(rows)
        }


def coverage_table(figures: dict[Label | None, list[float]], by: str | None) -> pd.DataFrame:
    """`Results.evaluate`, from each group's `GroupOutcomes.figures`."""
    n, length, coverage, low, high, empty, below = np.array(list(figures.values())).T
    columns = {"n": np.round(n).astype(int), "mean_length": length, "coverage": coverage}
    columns |= {"coverage_low": low, "coverage_high": high, "error_rate": 1 - coverage, "empty_share": empty}
    if not np.isnan(below).all():
        below = np.clip(below, 0, 1 - coverage)
        columns |= {"below": below, "above": np.round(1 - coverage - below, 12) + 0.0}
    return pd.DataFrame(columns, index=None if by is None else pd.Index(list(figures), name=by))


def table_of_parts(parts: Sequence[dict[Label | None, GroupOutcomes]], by: str | None) -> pd.DataFrame:
    """The same, from the groups of each partition."""
    order = list(dict.fromkeys(group for part in parts for group in part))
    if len(parts) > 1:
        order.sort(key=lambda group: (2, 0) if group is None else by_value(group))
    totals = {group: GroupOutcomes.total([part[group] for part in parts if group in part]) for group in order}
    return coverage_table({group: total.figures() for group, total in totals.items()}, by)


def constant_width_coverage(
    choices: Choices,
    credit: Callable[[Sets], FloatArray],
    width: FloatArray,
    piled: tuple[bool, bool],
) -> FloatArray:
    """Each row's `credit` at a constant width, or a constant percentage. That rival gets the point masses free too.

    Under a discrete law it takes a run of the whole number of values below the width or above it, at random.
    """
    law, set_family = choices.law, choices.family
    bounds = set_family.low, set_family.high
    if set_family.is_relative:
        width = width * np.maximum(choices.fit, 0)
    if set_family.side != "both":
        return _constant_margin_coverage(choices, credit, width)
    if not law.discrete:
        return credit(_best_intervals(law, width, bounds, piled).with_points(*set_family.points(law)))
    fewer, more = (
        credit(_best_intervals(law, np.floor(width) + extra, bounds, (False, False))) for extra in (0, 1)
    )
    return (1 - width % 1) * fewer + width % 1 * more


def _constant_margin_coverage(
    choices: Choices, credit: Callable[[Sets], FloatArray], margin: FloatArray
) -> FloatArray:
    """For a bound. A whole number is the one below the fit plus the margin or the one above, at random."""
    upper = choices.family.side == "upper"
    endless = np.full((len(margin), 1), np.inf)
    bound = choices.fit + (margin if upper else -margin)

    def held(bound: FloatArray) -> FloatArray:
        end = bound[:, None]
        return credit(Sets(-endless, end, margin) if upper else Sets(end, endless, margin))

    if not choices.law.discrete:
        return held(bound)
    return (1 - bound % 1) * held(np.floor(bound)) + bound % 1 * held(np.floor(bound) + 1)


def _best_intervals(
    law: Density, width: FloatArray, bounds: tuple[float, float], piled: tuple[bool, bool]
) -> Sets:
    """Each row's most probable single interval of its width, within the bounds.

    Where responses are `piled` on a bound, an interval that touches it gains the law's mass beyond it.
    """
    low, high = bounds
    lower = law.best_interval(width, low, high)
    upper = lower + width
    if any(piled):
        mass = law.cdf(upper) - law.cdf(lower)
        if piled[0]:
            touching = law.cdf(low + width)
            better, mass = touching >= mass, np.maximum(touching, mass)
            lower = np.where(better, low, lower)
            upper = np.where(better, low + width, upper)
        if piled[1]:
            better = 1 - law.cdf(high - width) >= mass
            lower = np.where(better, high - width, lower)
            upper = np.where(better, high, upper)
    return Sets(lower[:, None], upper[:, None], width)


def best_fixed_interval(
    y: FloatArray,
    weights: FloatArray | None,
    width: float,
    bounds: tuple[float, float],
    unrounded: FloatArray | None = None,
) -> tuple[float, float, float]:
    """The one interval of that width, within the bounds, that holds the most responses: its ends and that share.

    If they were rounded, it is chosen on the `unrounded` ones, so that it gains nothing by ending on two values.
    """
    low, high = bounds
    values = y if unrounded is None else unrounded
    order = np.argsort(values)
    ordered = values[order]
    below = np.append(0, np.cumsum(np.ones(len(y)) if weights is None else weights[order]))
    lower = np.clip(ordered, low, max(high - width, low))
    upper = np.where(lower >= high - width, high, lower + width)
    held = below[np.searchsorted(ordered, upper, "right")] - below[np.searchsorted(ordered, lower, "left")]
    start, end = float(lower[np.argmax(held)]), float(upper[np.argmax(held)])
    return start, end, float(np.average((start <= y) & (y <= end), weights=weights))
