"""The unlabeled rows as a rule sees them: blocks of densities, in memory or on Dask.

A row's length never grows with λ. So once it has been the same at two thresholds, it is known between them. As the
search narrows, ever fewer rows need their sets found again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from lcpi._arrays import BoolArray, FloatArray, IntArray, LogDensity, Rows, blocks
from lcpi._progress import advancing, working
from lcpi.data.study import RowDesign
from lcpi.densities.base import Density, join
from lcpi.densities.sets import Sets
from lcpi.sets.base import NO_INPUTS, Choices, Curve, RowInputs, SetFamily

T = TypeVar("T")
SAMPLE_ROWS, SAMPLE_TABLES = 16_384, 1_024  # rows in a pool's sample: with a closed form, and without one
KEPT_TABLES = 12_288  # the most rows whose tables are kept for many passes


class Narrowing:
    """A `Curve` that learns. `exact` gives some rows' lengths, from every row's log λ.

    It keeps three points for each row, each a log λ and the length there: the `latest`, one below it, and one above.
    """

    def __init__(self, exact: Callable[[IntArray, LogDensity], FloatArray], points: FloatArray) -> None:
        self.exact = exact
        self.low, self.latest, self.high = points

    def __call__(self, log_threshold: LogDensity) -> FloatArray:
        level = np.broadcast_to(log_threshold, self.low.shape[1])
        for levels, lengths in (self.low, self.latest, self.high):
            if np.array_equal(level, levels):
                return lengths.copy()
        rows = np.flatnonzero(~self._is_known(level, slice(None)))
        is_above = level[rows] >= self.latest[0, rows]
        for end, moved in ((self.low, rows[is_above]), (self.high, rows[~is_above])):
            end[:, moved] = self.latest[:, moved]
        rows = rows[~self._is_known(level, rows)]
        lengths = self.low[1].copy()
        if len(rows):
            lengths[rows] = self.exact(rows, log_threshold)
            self.latest[:, rows] = level[rows], lengths[rows]
        return lengths

    def _is_known(self, level: FloatArray, rows: Rows) -> BoolArray:
        low, long = self.low[:, rows]
        high, short = self.high[:, rows]
        return (long == short) & (low <= level[rows]) & (level[rows] <= high)


class Shortcut(NamedTuple):
    """A batch's lengths for any log λ of each group within a band."""

    lowest: FloatArray
    highest: FloatArray
    curve: Curve
    never_empty: BoolArray


@dataclass(frozen=True)
class Batch:
    """Some rows' densities, with each row's group if there is more than one, and its weight and cluster."""

    density: Density
    group: IntArray | None = None
    design: RowDesign = field(default_factory=RowDesign)
    inputs: RowInputs = NO_INPUTS
    kept: Choices | None = None  # by `tabulate`
    shortcut: Shortcut | None = None

    def __len__(self) -> int:
        return len(self.density)

    def take(self, rows: Rows) -> "Batch":
        group = None if self.group is None else self.group[rows]
        return Batch(self.density.take(rows), group, self.design.take(rows), self.inputs.take(rows))

    def choices(self, set_family: SetFamily) -> Choices:
        if self.kept is not None and self.kept.family is set_family:
            return self.kept
        return set_family.choices(self.density.tabulate(), self.inputs)

    def tabulate(self, set_family: SetFamily) -> "Batch":
        """The same rows, ready for that family's sets at any λ."""
        choices = self.choices(set_family)
        return replace(self, density=choices.law, kept=choices)

    def for_band(self, set_family: SetFamily, lowest: FloatArray, highest: FloatArray) -> "Batch":
        """The same rows, with little memory, but quick to give their lengths for a log λ in that band."""
        if set_family.may_jump and not set_family.in_steps:  # such a window has no curve, and a table is dear
            return replace(self, kept=self.choices(set_family)) if self.has_closed_form else self
        choices = self.choices(set_family)
        curve = choices.length_curve(self.by_row(lowest), self.by_row(highest))
        if curve is not None:
            return replace(self, shortcut=Shortcut(lowest, highest, curve, choices.never_empty))
        if not set_family.in_steps:
            return replace(self, kept=choices) if self.has_closed_form else self
        levels = [self.by_row(level) for level in (lowest, (lowest + highest) / 2, highest)]
        points = np.array([(np.broadcast_to(level, len(self)), choices.lengths(level)) for level in levels])
        curve = Narrowing(partial(self._lengths_of, set_family), points)
        anywhere = np.full(len(lowest), np.inf)
        return replace(self, shortcut=Shortcut(-anywhere, anywhere, curve, choices.never_empty))

    def _lengths_of(self, set_family: SetFamily, rows: IntArray, level: LogDensity) -> FloatArray:
        if self.kept is not None and self.kept.family is set_family:
            return self.kept.lengths(level)[rows]
        return (
            self.take(rows)
            .choices(set_family)
            .lengths(level[rows] if isinstance(level, np.ndarray) else level)
        )

    @property
    def has_closed_form(self) -> bool:
        return self.density.block_rows >= SAMPLE_ROWS

    def measure(self, set_family: SetFamily, log_threshold: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Each row's length, and whether its set is empty, from each group's log λ."""
        short = self.shortcut
        if short is not None and np.all((short.lowest <= log_threshold) & (log_threshold <= short.highest)):
            lengths = short.curve(self.by_row(log_threshold))
            never_empty = short.never_empty
        else:
            choices = self.choices(set_family)
            lengths = choices.lengths(self.by_row(log_threshold))
            never_empty = choices.never_empty
        return lengths, (lengths == 0) & ~never_empty

    def lengths(self, set_family: SetFamily, log_threshold: FloatArray) -> FloatArray:
        return self.measure(set_family, log_threshold)[0]

    def sets(self, set_family: SetFamily, log_threshold: FloatArray) -> Sets:
        return self.choices(set_family).sets(self.by_row(log_threshold))

    def scores(self, set_family: SetFamily, y: FloatArray) -> FloatArray:
        return self.choices(set_family).scores(y)

    def split(self) -> list["Batch"]:
        if len(self) <= self.density.block_rows:
            return [self]
        return [self.take(rows) for rows in blocks(len(self), self.density.block_rows)]

    def sample_rows(self, share: float) -> Rows:
        """About that share of the rows, spread by the golden ratio so that no cycle in them can show."""
        count = int(np.ceil(share * len(self)))
        if count >= len(self):
            return slice(None)
        return np.sort((np.arange(1, count + 1) * 0.6180339887498949 % 1 * len(self)).astype(int))

    def subsample(self, share: float) -> "Batch":
        return self.take(self.sample_rows(share))

    def by_row(self, values: FloatArray) -> LogDensity:
        """Each row's value, from each group's."""
        return float(values[0]) if self.group is None else values[self.group]

    def by_group(self, values: np.ndarray, groups: int) -> FloatArray:
        """Each group's sum of its rows' values times their sampling weights."""
        if self.design.weights is not None:
            values = values * self.design.weights
        if self.group is None:
            return np.array([np.count_nonzero(values) if values.dtype == bool else values.sum()], dtype=float)
        return np.bincount(self.group, values, groups).astype(float)

    def counts(self, groups: int) -> IntArray:
        return np.array([len(self)]) if self.group is None else np.bincount(self.group, minlength=groups)

    def totals(self, groups: int) -> FloatArray:
        return (
            self.counts(groups) * 1.0
            if self.design.weights is None
            else self.by_group(np.ones(len(self)), groups)
        )


def join_batches(batches: Sequence[Batch]) -> Batch:
    def joined(parts: list[np.ndarray | None]) -> np.ndarray | None:
        given = [part for part in parts if part is not None]
        return np.concatenate(given) if given else None

    design = RowDesign(joined([b.design.weights for b in batches]), joined([b.design.units for b in batches]))
    inputs = RowInputs(*(joined(list(parts)) for parts in zip(*(b.inputs for b in batches), strict=True)))
    return Batch(join([b.density for b in batches]), joined([b.group for b in batches]), design, inputs)


def sample_size(batch: Batch) -> int:
    return SAMPLE_ROWS if batch.has_closed_form else SAMPLE_TABLES


class Pool(ABC):
    """Rows that can be counted, sampled, and summed over block by block."""

    counts: IntArray  # of each group's rows
    totals: FloatArray  # of their sampling weights; the counts, if there are none

    @abstractmethod
    def map(self, function: Callable[[Batch], T]) -> list[T]:
        """The function's result on each block, whose density may not be tabulated yet."""

    @property
    @abstractmethod
    def sample(self) -> "LocalPool":
        """A pool of some of the rows; all of them if they are few."""

    def total(self, function: Callable[[Batch], FloatArray | float]) -> FloatArray:
        return np.array(self.map(function)).sum(axis=0)

    def log_peaks(self, set_family: SetFamily) -> FloatArray:
        """Those of `Choices.log_peak` that are finite, in the sample."""
        peaks = np.concatenate(self.sample.map(lambda batch: batch.choices(set_family).log_peak()))
        return peaks[np.isfinite(peaks)] if np.isfinite(peaks).any() else np.zeros(1)

    def for_many_passes(self, set_family: SetFamily) -> "Pool":
        """The same rows, in the form that is quickest for many passes."""
        return self

    def for_band(self, set_family: SetFamily, lowest: FloatArray, highest: FloatArray) -> "Pool":
        """The same rows, in the form that is quickest for their lengths at a log λ in that band."""
        return self


class LocalPool(Pool):
    """Rows in memory."""

    def __init__(self, batches: Sequence[Batch], groups: int = 1) -> None:
        self.batches = [block for batch in batches for block in batch.split() if len(block)]
        self.counts = sum((batch.counts(groups) for batch in self.batches), np.zeros(groups, dtype=int))
        self.totals = sum((batch.totals(groups) for batch in self.batches), np.zeros(groups))

    def map(self, function: Callable[[Batch], T]) -> list[T]:
        with working(len(self.batches), "calibrating"):
            return [function(batch) for batch in advancing(self.batches)]

    @cached_property
    def _subsample(self) -> "LocalPool":
        share = sample_size(self.batches[0]) / self.counts.sum()
        return LocalPool(
            [join_batches([batch.subsample(0.99 * share) for batch in self.batches])], len(self.counts)
        )

    @property
    def sample(self) -> "LocalPool":
        return (
            self._subsample
            if self.batches and self.counts.sum() > max(sample_size(self.batches[0]) * 1.5, 3 * SAMPLE_TABLES)
            else self
        )

    def for_many_passes(self, set_family: SetFamily) -> "LocalPool":
        return self.tabulate(set_family) if self.counts.sum() <= KEPT_TABLES else self

    def for_band(self, set_family: SetFamily, lowest: FloatArray, highest: FloatArray) -> "LocalPool":
        return LocalPool(
            self.map(lambda batch: batch.for_band(set_family, lowest, highest)), len(self.counts)
        )

    def tabulate(self, set_family: SetFamily) -> "LocalPool":
        return LocalPool([batch.tabulate(set_family) for batch in self.batches], len(self.counts))
