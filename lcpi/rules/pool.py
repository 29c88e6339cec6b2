"""The unlabeled rows as a rule sees them: blocks of densities, in memory or on Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from lcpi._arrays import FloatArray, IntArray, LogDensity, Rows, blocks
from lcpi._progress import advancing, working
from lcpi.data.study import RowDesign
from lcpi.densities.base import Density, join
from lcpi.densities.length_curve import LengthCurve
from lcpi.densities.sets import Sets
from lcpi.rules.roots import LOWEST
from lcpi.rules.set_family import SetFamily

T = TypeVar("T")
SAMPLE_ROWS, SAMPLE_TABLES = 16_384, 1_024  # rows in a pool's sample: with a closed form, and without one
KEPT_TABLES = 12_288  # the most rows whose tables are kept for many passes


class Shortcut(NamedTuple):
    """A batch's lengths for any log λ of each group within a band."""

    lowest: FloatArray
    highest: FloatArray
    curve: LengthCurve


@dataclass(frozen=True)
class Batch:
    """Some rows' densities, with each row's group if there is more than one, and its weight and cluster."""

    density: Density
    group: IntArray | None = None
    design: RowDesign = field(default_factory=RowDesign)
    ceilings: FloatArray | None = None  # of `SetFamily.ceilings`
    is_tabulated: bool = False
    shortcut: Shortcut | None = None

    def __len__(self) -> int:
        return len(self.density)

    def take(self, rows: Rows) -> "Batch":
        return Batch(
            self.density.take(rows), None if self.group is None else self.group[rows], self.design.take(rows)
        )

    def tabulate(self, set_family: SetFamily) -> "Batch":
        """The same rows, ready for that family's sets at any λ."""
        if self.is_tabulated:
            return self
        law = set_family.law(self.density.tabulate())
        ceilings = set_family.ceilings(law) if self.ceilings is None else self.ceilings
        return replace(self, density=law, ceilings=ceilings, is_tabulated=True)

    def for_band(self, set_family: SetFamily, lowest: FloatArray, highest: FloatArray) -> "Batch":
        """The same rows, with little memory, but quick to give their lengths for a log λ in that band."""
        ready = self.tabulate(set_family)
        band = (
            np.broadcast_to(np.clip(ready.levels(end), LOWEST, -LOWEST), len(self))
            for end in (lowest, highest)
        )
        curve = (
            None
            if set_family.jitter
            else ready.density.length_curve(next(band), next(band), set_family.low, set_family.high)
        )
        return replace(
            self,
            ceilings=ready.ceilings,
            shortcut=None if curve is None else Shortcut(lowest, highest, curve),
        )

    def levels(self, log_threshold: FloatArray) -> LogDensity:
        """The level at which each row's density is cut, from each group's log λ."""
        level = self.by_row(log_threshold)
        return level if self.ceilings is None else np.minimum(level, self.ceilings)

    def lengths(self, set_family: SetFamily, log_threshold: FloatArray) -> FloatArray:
        if self.shortcut is not None:
            lowest, highest, curve = self.shortcut
            if np.all((lowest <= log_threshold) & (log_threshold <= highest)):
                return set_family.limited(self.density, curve(self.levels(log_threshold)))
        ready = self.tabulate(set_family)
        return set_family.lengths(ready.density, ready.levels(log_threshold))

    def sets(self, set_family: SetFamily, log_threshold: FloatArray) -> Sets:
        ready = self.tabulate(set_family)
        return set_family.sets(ready.density, ready.levels(log_threshold))

    def scores(self, set_family: SetFamily, y: FloatArray) -> FloatArray:
        """The largest log λ at which each row's set holds its y."""
        ready = self.tabulate(set_family)
        scores = set_family.scores(ready.density, y)
        return scores if ready.ceilings is None else np.where(scores >= ready.ceilings, np.inf, scores)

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
    return Batch(
        join([batch.density for batch in batches]), joined([batch.group for batch in batches]), design
    )


def sample_size(batch: Batch) -> int:
    return SAMPLE_ROWS if batch.density.block_rows >= SAMPLE_ROWS else SAMPLE_TABLES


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
