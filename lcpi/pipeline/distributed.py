"""Dask frames. Every pass reads the partitions again and sends back only sums, so no worker holds many."""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError
from lcpi._parallel import with_settings
from lcpi.data.frames import as_frame, get_column, unknown_column
from lcpi.data.labels import Label, Labels, by_value
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.fitted import FittedModel, group_codes
from lcpi.pipeline.rows import LEFT_OUT
from lcpi.rules.pool import Batch, LocalPool, Pool, join_batches, sample_size

T = TypeVar("T")
DaskFrame: TypeAlias = Any  # the user's own Dask frame or Series; Dask may not be installed


def select(frame: DaskFrame, names: Iterable[str | None], argument: str) -> DaskFrame:
    """Only the columns that are needed, so that Parquet reads no others."""
    spelt = {str(name): name for name in frame.columns}
    wanted = [name for name in dict.fromkeys(names) if name is not None]
    for name in wanted:
        if name not in spelt:
            raise unknown_column(name, spelt, argument)
    return frame[[spelt[name] for name in wanted] or list(frame.columns[:1])]


def _call(function: Callable[[pd.DataFrame], T], partition: pd.DataFrame) -> T:
    return function(as_frame(partition))


def each_partition(frame: DaskFrame, function: Callable[[pd.DataFrame], T]) -> list[T]:
    import dask

    # The function is sent once, not with every task.
    shared = dask.delayed(with_settings(function), traverse=False, pure=False)
    return list(dask.compute(*[dask.delayed(_call, pure=False)(shared, part) for part in frame.to_delayed()]))


def lazily(frame: DaskFrame, function: Callable[[pd.DataFrame], object]) -> DaskFrame:
    """A Dask frame or Series of the function's result on each partition."""
    return frame.map_partitions(_Task(with_settings(function)), meta=_call(function, frame._meta))


@dataclass(frozen=True, eq=False)
class _Task:
    """A function that Dask need not hash: a model can be large."""

    function: Callable[[pd.DataFrame], object]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, partition: pd.DataFrame) -> object:
        return _call(self.function, partition)

    def __dask_tokenize__(self) -> str:
        return self.token


def _fingerprint(batch: Batch) -> FloatArray:
    """Sums that change if the rows do, whatever their order."""
    return np.array([len(batch), *(np.abs(values).sum() for values in batch.density.arrays())])


class _Look(NamedTuple):
    """What the first pass keeps of a batch."""

    counts: IntArray
    totals: FloatArray
    sample: Batch
    fingerprint: FloatArray


@dataclass(frozen=True)
class _Reader:
    """Turns a partition into batches, on a worker."""

    fitted: FittedModel
    by: str | None
    groups: tuple[Label, ...]

    def map(
        self, function: Callable[[Batch], T], partition: pd.DataFrame, problems: RowProblems | None = None
    ) -> list[T]:
        problems = problems or RowProblems()
        codes = group_codes(partition, self.by, self.groups, "unlabeled", problems)
        design = self.fitted.encoder.study.rows(partition, "unlabeled")
        batches = (
            block.grouped(codes, design).batch for block in self.fitted.scan(partition, "unlabeled", problems)
        )
        return [function(batch) for batch in batches if len(batch)]

    def checked_map(
        self, function: Callable[[Batch], T], partition: pd.DataFrame
    ) -> list[tuple[T, FloatArray]]:
        return self.map(lambda batch: (function(batch), _fingerprint(batch)), partition)

    def survey(self, partitions: int, partition: pd.DataFrame) -> tuple[list[_Look], int, RowProblems]:
        def look(batch: Batch) -> _Look:
            share = min(sample_size(batch) / partitions / len(partition), 0.5)
            groups = max(len(self.groups), 1)
            return _Look(
                batch.counts(groups), batch.totals(groups), batch.subsample(share), _fingerprint(batch)
            )

        problems = RowProblems()
        return self.map(look, partition, problems), len(partition), problems


class DaskPool(Pool):
    """The rows of a Dask frame."""

    def __init__(self, frame: DaskFrame, reader: _Reader) -> None:
        self.frame, self.reader = frame, reader
        surveys = each_partition(frame, partial(reader.survey, frame.npartitions))
        problems, groups = RowProblems(), max(len(reader.groups), 1)
        for survey in surveys:
            problems.update(survey[2])
        problems.report("unlabeled", reader.fitted.missing, LEFT_OUT)
        looks = [look for survey in surveys for look in survey[0]]
        self.counts = sum((look.counts for look in looks), np.zeros(groups, dtype=int))
        self.totals = sum((look.totals for look in looks), np.zeros(groups))
        self.fingerprint = np.sum([look.fingerprint for look in looks], axis=0)
        self.dropped = sum(survey[1] for survey in surveys) - int(self.counts.sum())
        self._sample = LocalPool([join_batches([look.sample for look in looks])] if looks else [], groups)

    def map(self, function: Callable[[Batch], T]) -> list[T]:
        parts = each_partition(self.frame, partial(self.reader.checked_map, function))
        pairs = [pair for part in parts for pair in part]
        if not np.allclose(np.sum([pair[1] for pair in pairs], axis=0), self.fingerprint, rtol=1e-9, atol=0):
            raise LcpiError(
                "the rows of the Dask frame unlabeled change between passes, as they do after unseeded sampling or "
                "while its files are being written. Fix them first with unlabeled.persist(), or write them to Parquet."
            )
        return [pair[0] for pair in pairs]

    @property
    def sample(self) -> LocalPool:
        return self._sample


def _levels(fitted: FittedModel, by: str, partition: pd.DataFrame) -> tuple[Label, ...]:
    return Labels.of(get_column(partition, by), by)[
        fitted.encoder.encode(partition, "unlabeled").usable
    ].used()


@dataclass
class DaskRows:
    """A Dask frame as `unlabeled`."""

    fitted: FittedModel
    frame: DaskFrame
    _pools: dict[object, DaskPool] = field(default_factory=dict)

    def _needed(self, by: str | None) -> DaskFrame:
        encoder = self.fitted.encoder
        return select(
            self.frame, [*encoder.needed(), *encoder.study.optional_columns(self.frame), by], "unlabeled"
        )

    def levels(self, by: str) -> tuple[Label, ...]:
        by_partition = each_partition(self._needed(by), partial(_levels, self.fitted, by))
        return tuple(sorted({level for levels in by_partition for level in levels}, key=by_value))

    def pool(self, by: str | None, groups: tuple[Label, ...]) -> tuple[Pool, int]:
        if (by, groups) not in self._pools:
            self._pools[by, groups] = DaskPool(self._needed(by), _Reader(self.fitted, by, groups))
        return self._pools[by, groups], self._pools[by, groups].dropped
