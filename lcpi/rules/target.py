"""What the user asks of the sets: a mean length or a coverage, any limits, and the columns that those read."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from lcpi._arrays import IntArray
from lcpi._errors import LcpiError, counted
from lcpi._records import record
from lcpi.data.frames import get_column
from lcpi.data.labels import Label, Labels
from lcpi.data.lengths import Share, Unit, describe_length
from lcpi.data.since import Since
from lcpi.data.study import read_weights
from lcpi.formula.reading import RowProblems
from lcpi.rules.grid import Grid
from lcpi.sets.base import RowInputs, SetFamily
from lcpi.sets.level_sets import GridSets, LevelSets
from lcpi.sets.windows.family import Windows
from lcpi.sets.windows.options import Window


@dataclass(frozen=True)
class RuleColumns:
    """The column of `by`, with the groups that have a λ; and those of `RowInputs`."""

    by: str | None = None
    groups: tuple[Label, ...] = ()
    importance: str | None = None
    since: Since | None = None  # the model reads it too, so it is not among `names`

    @property
    def names(self) -> list[str]:
        return [name for name in (self.by, self.importance) if name is not None]

    @property
    def thresholds(self) -> int:
        return max(len(self.groups), 1)

    def group_codes(self, frame: pd.DataFrame, argument: str, problems: RowProblems) -> IntArray | None:
        """Each row's place among `groups`, or -1."""
        if (by := self.by) is None:
            return None
        if by not in frame.columns:
            raise LcpiError(f"{argument} has no column {by!r}, which by= needs to find each row's λ.")
        labels = Labels.of(get_column(frame, by, argument), by)
        codes = labels.positions(self.groups)
        problems.ungrouped = RowProblems()
        problems.ungrouped.note_missing(by, labels.codes < 0)
        problems.ungrouped.note_unseen(by, labels[codes < 0])
        return codes

    def inputs(self, frame: pd.DataFrame, argument: str) -> RowInputs:
        """NaN where one is missing, which is no fault in a row that gets no set anyway."""
        importance = (
            None if self.importance is None else read_weights(frame, self.importance, "importance", argument)
        )
        return RowInputs(importance, None if self.since is None else self.since.starts(frame, argument))

    def refuse_missing(self, inputs: RowInputs, rows: IntArray, index: pd.Index, argument: str) -> None:
        """In those rows of a frame, whose `inputs` these are."""
        if inputs.importance is not None and len(lacking := rows[np.isnan(inputs.importance[rows])]):
            raise LcpiError(
                f"importance={self.importance!r} is missing in {counted(int(np.isnan(inputs.importance).sum()))} of "
                f"{argument}, such as row {index[lacking[0]]}. A row's set depends on it: fill it in, or remove those "
                "rows."
            )


@record("request")
class Target:
    """The options of `fit` that concern only λ. Exactly one of `length` and `coverage` is set."""

    length: float | None
    coverage: float | None
    bounds: tuple[float | None, float | None] | None
    min_length: float
    max_length: float | None
    by: str | None
    two_stage: bool
    grid: Grid | None
    min_probability: float | None = None
    durations: bool = False  # the response is one, so lengths are in days
    relative: tuple[str, ...] = ()  # which of length, min_length and max_length are shares of the fit
    importance: str | None = None
    window: Window | None = None  # in plain numbers

    def columns(self, groups: tuple[Label, ...] = (), since: Since | None = None) -> RuleColumns:
        return RuleColumns(self.by, groups, self.importance, since)

    def as_given(self, name: str) -> float | None:
        """One of those three."""
        return Share(getattr(self, name)) if name in self.relative else getattr(self, name)

    def options(self) -> dict[str, object]:
        """As `fit` would take them."""
        options = {item.name: getattr(self, item.name) for item in fields(self)}
        del options["durations"], options["relative"]
        return options | {name: self.as_given(name) for name in self.relative}

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds, infinite where there is none."""
        low, high = self.bounds or (None, None)
        return -np.inf if low is None else low, np.inf if high is None else high

    @property
    def bounds_text(self) -> str:
        """For a message."""
        ends = ("None" if end is None else describe_length(end, self.durations) for end in self.bounds or ())
        return f"({', '.join(ends)})" if self.durations else str(self.bounds)

    def resolved_grid(self, largest_response: float) -> Grid | None:
        """The grid, with its default bound filled in."""
        if self.grid is None or self.grid.bound is not None:
            return self.grid
        return replace(self.grid, bound=largest_response)

    def _check_whole(self) -> None:
        if self.grid is not None:
            raise LcpiError(
                "grid= is the paper's estimator, which is for a continuous response. Leave it out."
            )
        for name, limit in (("min_length", self.min_length), ("max_length", self.max_length or 0)):
            if (
                limit % 1
                and name not in self.relative
                and (self.window is None or self.window.side == "both")
            ):
                raise LcpiError(
                    f"a discrete set's length is its number of values, so {name} must be whole, not {limit:g}."
                )

    def set_family(
        self, largest_response: float, seed: int, discrete: bool, since: Since | None
    ) -> SetFamily:
        """The sets that this form and these limits allow."""
        low, high = self.limits
        set_family: SetFamily = LevelSets(
            low, high, self.min_length, self.max_length or np.inf, min_probability=self.min_probability or 0.0
        )
        if discrete:
            self._check_whole()
            low = float(np.ceil(low)) - 0.5
            high = float(np.floor(high)) + 0.5
            set_family = replace(set_family, low=low, high=high, discrete=True)
        if grid := self.resolved_grid(largest_response):
            assert grid.bound is not None
            if grid.clip_variance and grid.bound < 1:
                raise LcpiError(
                    f"Grid(clip_variance=True) holds the variance in [1/s, s], which is empty at s = {grid.bound:g}."
                )
            clip = float(grid.bound) if grid.clip_variance else None
            low, high = max(low, -grid.bound), min(high, grid.bound)
            set_family = GridSets(
                low,
                high,
                set_family.min_length,
                set_family.max_length,
                reach=float(grid.bound),
                variance_clip=clip,
                jitter=float(grid.jitter),
                seed=seed,
            )
        set_family = replace(set_family, durations=self.durations, relative=self.relative)
        plain = [getattr(self, name) or 0 for name in ("length", "min_length") if name not in self.relative]
        wanted = max(plain, default=0)
        if not wanted <= high - low or not low < high:
            say = Unit.of(wanted, self.durations).text
            limit = "the grid and the bounds leave" if grid else "the bounds leave"
            raise LcpiError(
                f"{limit} only {say(max(high - low, 0))} for a set, so they cannot hold a length of "
                f"{say(wanted)}. Widen them, or shorten it."
            )
        if self.window is None:
            return set_family
        set_family = replace(set_family, since=since if self.window.step else None)
        windows = Windows(**vars(set_family), window=self.window)
        return windows.checked(None if windows.is_relative else self.length, largest_response)
