"""Dask frames. Every pass reads the partitions again and sends back only sums, so no worker holds many."""

import uuid
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError
from lcpi._parallel import with_settings
from lcpi._progress import Progress
from lcpi._records import UserValue
from lcpi.data.frames import as_frame, get_column, unknown_column
from lcpi.data.labels import Label, Labels, by_value
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.fitted import LEFT_OUT, FittedModel, grouped
from lcpi.rules.pool import Batch, LocalPool, Pool, join_batches, sample_size
from lcpi.rules.target import RuleColumns

T = TypeVar("T")
DaskFrame: TypeAlias = Any  # the user's own Dask frame or Series; Dask may not be installed
BRANCHES = 4  # of the tree in which the partitions' results are combined


def select(frame: DaskFrame, names: Iterable[str | None], argument: str) -> DaskFrame:
    """Only the columns that are needed, so that Parquet reads no others."""
    spelt = {str(name): name for name in frame.columns}
    wanted = [name for name in dict.fromkeys(names) if name is not None]
    for name in wanted:
        if name not in spelt:
            raise unknown_column(name, spelt, argument)
    # In the frame's own order, since Dask cannot reorder one that has been categorized.
    return frame[[column for name, column in spelt.items() if name in wanted] or list(frame.columns[:1])]


def _call(function: Callable[[pd.DataFrame], T], partition: pd.DataFrame) -> T:
    return function(as_frame(partition))


def _numbered(function: Callable[[pd.DataFrame, int], T], partition: pd.DataFrame, number: int) -> T:
    return function(as_frame(partition), number)


def _unnumbered(function: Callable[[pd.DataFrame], T], partition: pd.DataFrame, number: int) -> list[T]:
    return [function(partition)]


def _chained(lists: list[list[T]]) -> list[T]:
    return [item for own in lists for item in own]


def _nothing(result: object) -> None:
    """A task that marks a partition as done, and holds no memory."""


def reduce_partitions(
    frame: DaskFrame, function: Callable[[pd.DataFrame, int], T], combine: Callable[[list[T]], T], label: str
) -> T:
    """One pass. `function` gets each partition and its number.

    Its results are combined in a fixed tree, so the answer does not depend on which worker ran what, or how often.
    """
    import dask

    # The functions are sent once, not with every task.
    shared, joiner = (
        dask.delayed(with_settings(each), traverse=False, pure=False) for each in (function, combine)
    )
    tasks = [
        dask.delayed(_numbered, pure=False)(shared, part, number)
        for number, part in enumerate(frame.to_delayed())
    ]
    marks = [dask.delayed(_nothing, pure=False)(task) for task in tasks]
    while len(tasks) > 1:
        tasks = [joiner(tasks[start : start + BRANCHES]) for start in range(0, len(tasks), BRANCHES)]
    with closing(Progress(len(marks), label)) as progress:
        return _computed(tasks[0], marks, progress)


def _computed(task: UserValue, marks: list[UserValue], progress: Progress) -> UserValue:
    import dask

    # A running client is the scheduler, unless the user has chosen another.
    client = getattr(dask.base.get_scheduler(collections=[task]), "__self__", None)
    if not hasattr(client, "futures"):
        keys = {mark.key for mark in marks}
        callbacks = [(None, None, None, lambda key, *_: progress.advance(int(key in keys)), None)]
        return dask.compute(task, *marks, callbacks=callbacks, optimize_graph=False)[0]
    from distributed import as_completed

    result, *futures = cast(UserValue, client).compute([task, *marks], optimize_graph=False)
    for future in as_completed(futures):
        if future.status == "error":
            break
        progress.advance()
    return result.result()


def each_partition(frame: DaskFrame, function: Callable[[pd.DataFrame], T]) -> list[T]:
    return reduce_partitions(frame, partial(_unnumbered, function), _chained, "reading")


def joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """As `compute()` joins partitions, with the union of their categories."""
    from dask.dataframe.dispatch import concat

    return concat([frame for frame in frames if len(frame)] or frames[:1], uniform=True)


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


def changing_rows(argument: str) -> LcpiError:
    return LcpiError(
        f"the rows of the Dask frame {argument} change between passes, as they do after unseeded sampling or "
        f"while its files are being written. Fix them first with {argument}.persist(), or write them to Parquet."
    )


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
    columns: RuleColumns
    argument: str

    def map(
        self, function: Callable[[Batch], T], partition: pd.DataFrame, problems: RowProblems | None = None
    ) -> list[T]:
        problems = problems or RowProblems()
        design = self.fitted.encoder.study.rows(partition, self.argument)
        blocks = self.fitted.scan(partition, self.argument, problems)
        blocks = grouped(blocks, partition, self.argument, self.columns, design, problems)
        return [function(block.batch) for block in blocks if len(block.rows)]

    def checked_map(
        self, function: Callable[[Batch], T], partition: pd.DataFrame
    ) -> list[tuple[T, FloatArray]]:
        return self.map(lambda batch: (function(batch), _fingerprint(batch)), partition)

    def survey(self, partitions: int, partition: pd.DataFrame) -> tuple[list[_Look], int, RowProblems]:
        def look(batch: Batch) -> _Look:
            share = min(sample_size(batch) / partitions / len(partition), 0.5)
            groups = self.columns.thresholds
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
        problems, groups = RowProblems(), reader.columns.thresholds
        for survey in surveys:
            problems.update(survey[2])
        problems.report(reader.argument, reader.fitted.missing, LEFT_OUT)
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
            raise changing_rows(self.reader.argument)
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
    argument: str = "unlabeled"
    _pools: dict[object, DaskPool] = field(default_factory=dict)

    def _needed(self, others: list[str]) -> DaskFrame:
        encoder = self.fitted.encoder
        return select(
            self.frame,
            [*encoder.needed(), *encoder.study.optional_columns(self.frame), *others],
            self.argument,
        )

    def levels(self, by: str) -> tuple[Label, ...]:
        by_partition = each_partition(self._needed([by]), partial(_levels, self.fitted, by))
        return tuple(sorted({level for levels in by_partition for level in levels}, key=by_value))

    def pool(self, columns: RuleColumns) -> tuple[Pool, int]:
        if columns not in self._pools:
            reader = _Reader(self.fitted, columns, self.argument)
            self._pools[columns] = DaskPool(self._needed(columns.names), reader)
        return self._pools[columns], self._pools[columns].dropped
