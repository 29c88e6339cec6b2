"""The labeled rows of a Dask frame, partition by partition; and the passes that sample and count them."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, IntArray, blocks
from lcpi._errors import collecting_warnings
from lcpi.data import columns as cols
from lcpi.data.frames import get_column
from lcpi.data.labels import Labels
from lcpi.densities.intervals import Intervals
from lcpi.densities.transformed import Transform
from lcpi.formula.encoder import Design, Encoder, Part, cell_codes
from lcpi.formula.factors import Categorical
from lcpi.formula.parser import MAX_COLUMNS
from lcpi.formula.reading import RowProblems
from lcpi.large.sums import Rows, Sums, added
from lcpi.pipeline.distributed import DaskFrame, changing_rows, joined, reduce_partitions

KEY = "[key]"  # no term can name this column
SAMPLE_ROWS = 50_000
LEVEL_ROWS = 20  # of each level, so that its coefficient has a fair start
BLOCK_CELLS = 2**18  # of a design matrix, so that it stays in the processor's cache


def first_of_each(codes: IntArray, count: int = LEVEL_ROWS) -> IntArray:
    """The places of the first rows with each code."""
    return np.flatnonzero(pd.Series(codes).groupby(codes).cumcount() < count)


def _telling_rows(series: pd.Series) -> IntArray:
    if (kind := cols.kind_of(series)) in ("label", "boolean"):
        labels = Labels.of(series, str(series.name))
        return first_of_each(labels.codes) if len(labels.used()) <= MAX_COLUMNS else np.zeros(0, dtype=int)
    missing = series.isna().to_numpy()
    known = np.flatnonzero(~missing)
    values = series[~missing].infer_objects() if kind == "number" else series[~missing]
    ends = known[[values.argmin(), values.argmax()]] if len(known) else known
    return np.append(ends, np.flatnonzero(missing)[:LEVEL_ROWS])


@dataclass(frozen=True)
class Sampler:
    """Each row gets a random key. The sample is the rows with the least keys."""

    required: list[str]  # a labeled row has all of these
    either: list[str]  # and one of these, if there are any
    positive: list[str]  # and a weight that is not 0
    seed: int

    def of_partition(self, partition: pd.DataFrame, number: int) -> pd.DataFrame:
        usable = np.ones(len(partition), dtype=bool)
        for name in self.required:
            usable &= get_column(partition, name).notna().to_numpy()
        for name in self.positive:
            usable &= partition[name].ne(0).fillna(False).to_numpy(dtype=bool)
        if self.either:
            usable &= partition[self.either].notna().any(axis=1).to_numpy()
        keys = np.random.default_rng([self.seed, number]).random(len(partition))
        return self.of_samples([partition.assign(**{KEY: keys})[usable]])

    def of_samples(self, samples: list[pd.DataFrame]) -> pd.DataFrame:
        rows = joined(samples).sort_values(KEY)
        telling = [_telling_rows(get_column(rows, name)) for name in rows.columns[:-1]]
        return rows.iloc[np.unique(np.concatenate([np.arange(min(SAMPLE_ROWS, len(rows))), *telling]))]

    def sample(self, frame: DaskFrame) -> pd.DataFrame:
        return reduce_partitions(frame, self.of_partition, self.of_samples, "sampling").drop(columns=KEY)


class Partition(NamedTuple):
    """The labeled, complete rows of one."""

    design: Design
    y: FloatArray
    weights: FloatArray
    intervals: Intervals | None
    places: IntArray
    counts: Counter[str]  # of the rows, by the fields of `RowCounts`
    problems: RowProblems
    refused: BoolArray  # the labeled rows that have no design

    @staticmethod
    def of(encoder: Encoder, frame: pd.DataFrame) -> "Partition":
        with collecting_warnings():  # the sample has given them
            encoded, problems = encoder.encode(frame), RowProblems()
            y, intervals = encoder.observed(frame, "data", problems)
        problems.update(encoded.problems)
        labeled = ~np.isnan(y)
        weights = encoder.study.rows(frame, "data").weights_or_ones(len(frame))
        problems.note_missing(str(encoder.study.sampling_weights), np.isnan(weights) & labeled)
        used = labeled & encoded.usable & (weights > 0)
        design = encoded.design if used.all() else encoded.design.take(used[encoded.usable])
        intervals = None if intervals is None else intervals.take(used)
        counts = Counter(
            rows=len(frame),
            labeled=int(labeled.sum()),
            used=int(used.sum()),
            without_response=int(np.sum(encoded.usable & ~labeled)),
            incomplete=int(np.sum(~encoded.usable)),
            outside_study=int(np.sum(labeled & encoded.usable & ~used)),
            filled=int(np.any(list(design.absent.values()), axis=0).sum()),
            censored=0 if intervals is None else int(intervals.censored.sum()),
        )
        refused = labeled & ~encoded.usable & (weights > 0)
        return Partition(
            design, y[used], weights[used], intervals, np.flatnonzero(used), counts, problems, refused
        )

    def blocks(self) -> Iterator[slice]:
        width = max(len(layout.names) for layout in self.design.encoder.layouts)
        return blocks(len(self.y), max(BLOCK_CELLS // width, 1_024)) if len(self.y) else iter(())


def _triangle(parts: list[FloatArray]) -> FloatArray:
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


@dataclass(frozen=True)
class Inventory:
    """What the second pass finds."""

    counts: Counter[str]
    problems: RowProblems
    totals: FloatArray  # of the weights, their squares and |y|
    absent: Counter[str]  # the filled values of each column
    cells: dict[tuple[str, ...], IntArray]  # as in an `Encoder`
    # For each part, R with R'R = X'X, where X is a column of ones and then the design less the sample's means.
    triangles: dict[Part, FloatArray]
    strangers: pd.DataFrame  # some rows with a level, or a response, beyond those of the sample

    @staticmethod
    def of(
        encoder: Encoder,
        centres: dict[Part, FloatArray],
        limits: tuple[float, float],
        frame: pd.DataFrame,
        number: int,
    ) -> "Inventory":
        rows = Partition.of(encoder, frame)
        triangles: dict[Part, FloatArray] = {}
        for part, centre in centres.items():
            triangles[part] = np.zeros((1, 1 + len(centre)))
            for block in rows.blocks():
                matrix = np.pad(
                    rows.design.take(block).matrix(part) - centre, ((0, 0), (1, 0)), constant_values=1
                )
                triangles[part] = _triangle([triangles[part], matrix])
        ends = [rows.y.argmin(), rows.y.argmax()] if len(rows.y) else []
        beyond = [rows.places[end] for end in ends if not limits[0] <= rows.y[end] <= limits[1]]
        return Inventory(
            rows.counts,
            rows.problems,
            np.array([rows.weights.sum(), rows.weights @ rows.weights, np.abs(rows.y).sum()]),
            Counter({name: int(own.sum()) for name, own in rows.design.absent.items()}),
            {
                labels: np.unique(cell_codes(encoder.factors, rows.design.values, labels))
                for labels in encoder.cells
            },
            triangles,
            frame.iloc[[*beyond, *_of_unseen_levels(encoder, frame, rows)]],
        )

    @staticmethod
    def total(parts: list["Inventory"]) -> "Inventory":
        first, problems = parts[0], RowProblems()
        for part in parts:
            problems.update(part.problems)
        return Inventory(
            sum((part.counts for part in parts), Counter()),
            problems,
            np.sum([part.totals for part in parts], axis=0),
            sum((part.absent for part in parts), Counter()),
            {
                labels: np.unique(np.concatenate([part.cells[labels] for part in parts]))
                for labels in first.cells
            },
            {name: _triangle([part.triangles[name] for part in parts]) for name in first.triangles},
            joined([part.strangers for part in parts]).head(SAMPLE_ROWS),
        )


def _of_unseen_levels(encoder: Encoder, frame: pd.DataFrame, rows: Partition) -> IntArray:
    """The first pass knows only columns, so it can miss a rare level of a term such as C(year) or pd.cut(x, ...)."""
    if not rows.problems.unseen:
        return np.zeros(0, dtype=int)
    places, found = np.flatnonzero(rows.refused), []
    columns, complete = encoder.read_predictors(frame.iloc[places], "data", RowProblems())[:2]
    for factor in encoder.factors.values():
        if isinstance(factor, Categorical) and complete.any():
            labels = factor.evaluate(columns)
            unseen = np.flatnonzero((factor.positions(labels) < 0) & (labels.codes >= 0))
            found += places[complete][unseen[first_of_each(labels.codes[unseen])]].tolist()
    return np.unique(np.array(found, dtype=int))


@dataclass(frozen=True)
class Reader:
    """Turns a partition into the blocks that the fit sums over."""

    encoder: Encoder
    mean_weight: float
    transform: Transform | None = None
    piles: tuple[float, ...] = ()  # the GLM is for the other rows

    def rows(self, partition: Partition, some: slice | IntArray) -> Rows:
        y = partition.y[some]
        intervals = partition.intervals and partition.intervals.take(some)
        if (
            intervals is not None
        ):  # a row that is censored at time 0 has no logarithm, and its own y is never used
            y = np.where((y == 0) & np.isinf(intervals.high), 1.0, y)
        if self.transform is not None:
            y = self.transform.forward(y)
            intervals = intervals and intervals.transformed(self.transform.forward)
        return Rows(partition.design.take(some), y, partition.weights[some] / self.mean_weight, intervals)

    def blocks(self, partition: Partition) -> Iterator[tuple[slice | IntArray, Rows]]:
        for block in partition.blocks():
            some = (
                block.start + np.flatnonzero(~np.isin(partition.y[block], self.piles))
                if self.piles
                else block
            )
            if len(partition.y[some]):
                yield some, self.rows(partition, some)

    def sums(self, function: Callable[[Rows], Sums], frame: pd.DataFrame, number: int) -> Sums:
        partition = Partition.of(self.encoder, frame)
        total: Sums = {}
        for _, rows in self.blocks(partition):
            total = added([total, function(rows)])
        return {"size": np.abs(partition.y).sum()} | total if len(partition.y) else {}


@dataclass(frozen=True)
class Table:
    """The columns of a Dask frame that the model reads."""

    frame: DaskFrame
    inventory: Inventory
    centres: dict[Part, FloatArray]

    @staticmethod
    def of(frame: DaskFrame, design: Design, y: FloatArray) -> "Table":
        """`design` and `y` are the sample's."""
        parts: list[Part] = ["mean"] if design.same("mean", "variance") else ["mean", "variance"]
        centres = {part: design.take(slice(1_000)).matrix(part).mean(axis=0) for part in parts}
        count = partial(Inventory.of, design.encoder, centres, (float(y.min()), float(y.max())))
        return Table(frame, reduce_partitions(frame, count, Inventory.total, "counting"), centres)

    @property
    def rows(self) -> int:
        return self.inventory.counts["used"]

    def sums(self, reader: Reader, function: Callable[[Rows], Sums]) -> Sums:
        sums = reduce_partitions(self.frame, partial(reader.sums, function), added, "fitting")
        if not np.isclose(sums.get("size", 0), self.inventory.totals[2], rtol=1e-9, atol=0):
            raise changing_rows("data")
        return sums

    def with_counts(self, encoder: Encoder) -> Encoder:
        """The sample's encoder, with what it counts taken from all the rows."""
        inventory, study = self.inventory, encoder.study
        if study.sampling_weights is not None:
            study = replace(study, effective_rows=float(inventory.totals[0] ** 2 / inventory.totals[1]))
        fills = {name: replace(fill, rows=inventory.absent[name]) for name, fill in encoder.fills.items()}
        return replace(encoder, study=study, fills=fills, cells=inventory.cells)
