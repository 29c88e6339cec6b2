"""A fitted model, applied to frames one block at a time; and rows whose densities are kept for another threshold."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, IntArray, Rows, blocks
from lcpi._progress import Progress
from lcpi._records import record
from lcpi.data.frames import get_column
from lcpi.data.labels import Label, Labels
from lcpi.data.study import RowDesign
from lcpi.densities.sets import Sets
from lcpi.formula.encoder import Encoder
from lcpi.formula.reading import Missing, RowProblems
from lcpi.learners.regression import Description, Regression
from lcpi.pipeline.follow_up import CensoringModel
from lcpi.pipeline.responses import Responses, censoring_of, read_responses
from lcpi.rules.pool import Batch, LocalPool, Pool
from lcpi.rules.rule import Rule
from lcpi.rules.target import RuleColumns
from lcpi.sets.base import Choices

BLOCK_CELLS = 2**21  # of a design matrix
LEFT_OUT = "Those rows are left out"


@record("account")
class RowCounts:
    """How many rows of `data` were used, and why the others were not."""

    rows: int
    used: int
    without_response: int
    incomplete: int  # a predictor is missing
    held_out: int
    missing: dict[str, int]  # by column
    outside_study: int = 0  # with no cluster, time or sampling weight
    filled: int = 0  # of those used, with a value filled in
    censored: int = 0  # of those used
    sampled: int = 0  # of those used, that a fit on Dask keeps for plots and residual checks


@dataclass(frozen=True)
class Block:
    """The densities of some usable rows of a frame."""

    rows: IntArray  # their positions
    batch: Batch
    extrapolated: BoolArray | None = None

    def take(self, rows: Rows) -> "Block":
        flags = None if self.extrapolated is None else self.extrapolated[rows]
        return Block(self.rows[rows], self.batch.take(rows), flags)

    def split(self) -> Iterator["Block"]:
        size = self.batch.density.block_rows
        return (
            iter([self])
            if len(self.rows) <= size
            else (self.take(rows) for rows in blocks(len(self.rows), size))
        )

    def place(self) -> Rows:
        """The positions, as a slice if they are one."""
        count = len(self.rows)
        return (
            slice(self.rows[0], self.rows[-1] + 1)
            if count and self.rows[-1] - self.rows[0] == count - 1
            else self.rows
        )

    def sets(self, rule: Rule) -> tuple[Choices, Sets]:
        choices = self.batch.choices(rule.set_family)
        return choices, choices.sets(self.batch.by_row(rule.log_threshold))


def grouped(
    blocks: Iterable[Block],
    frame: pd.DataFrame,
    argument: str,
    columns: RuleColumns,
    design: RowDesign,
    problems: RowProblems,
) -> Iterator[Block]:
    """Blocks of a frame's rows, with each row's group, weight, cluster and inputs.

    Rows in no group, or with a missing weight, are left out.
    """
    codes = columns.group_codes(frame, argument, problems)
    inputs = columns.inputs(frame, argument)

    def completed(block: Block) -> Block:
        rows = block.rows
        group = None if codes is None else codes[block.rows]
        batch = Batch(block.batch.density, group, design.take(rows), inputs.take(rows))
        known = np.ones(len(rows), dtype=bool) if group is None else group >= 0
        known &= True if batch.design.weights is None else ~np.isnan(batch.design.weights)
        block = Block(rows, batch, block.extrapolated)
        block = block if known.all() else block.take(known)
        columns.refuse_missing(inputs, block.rows, frame.index, argument)
        return block

    return map(completed, blocks)


@record("fitted")
class FittedModel:
    """The fitted law of the response given a frame's columns. It does not depend on λ."""

    encoder: Encoder
    model: Regression
    row_counts: RowCounts
    missing: Missing
    seed: int
    largest_response: float  # in absolute value
    response_range: float = np.inf
    seldom_passed: float = np.inf  # a value that only a few fitted rows are known to have passed

    @cached_property
    def description(self) -> Description:
        return self.model.describe()

    @cached_property
    def block_rows(self) -> int:
        width = max(len(layout.without_indexed().names) for layout in self.encoder.layouts)
        return int(np.clip(BLOCK_CELLS // max(width, 1), 1_024, 32_768))

    def needed(self, labeled: bool = False) -> list[str]:
        """The columns that a frame must have."""
        return self.encoder.needed(labeled)

    def responses(
        self, frame: pd.DataFrame, problems: RowProblems, censoring: CensoringModel | None
    ) -> Responses:
        """Those that its sets are judged by."""
        return read_responses(self.encoder, frame, "data", problems, censoring)

    def scan(
        self, frame: pd.DataFrame, argument: str, problems: RowProblems, flag: bool = False
    ) -> Iterator[Block]:
        """The usable rows of a frame, in order. The others are counted in `problems`."""
        with closing(Progress(len(frame), "predicting")) as progress:
            for block in self._scan(frame, argument, problems, flag):
                yield block
                progress.advance(len(block.rows))

    def _scan(self, frame: pd.DataFrame, argument: str, problems: RowProblems, flag: bool) -> Iterator[Block]:
        for rows in blocks(len(frame), self.block_rows):
            encoded = self.encoder.encode(
                frame if len(frame) <= self.block_rows else frame.iloc[rows], argument
            )
            problems.update(encoded.problems)
            if len(encoded.design):
                flags = (
                    encoded.extrapolated() | self.description.inestimable(encoded.design) if flag else None
                )
                density = self.model.predict(encoded.design)
                yield from Block(rows.start + np.flatnonzero(encoded.usable), Batch(density), flags).split()

    def scan_groups(
        self, rule: Rule, frame: pd.DataFrame, problems: RowProblems, flag: bool = False
    ) -> Iterator[Block]:
        """The rows of a frame that have a set."""
        blocks = self.scan(frame, "data", problems, flag)
        for block in grouped(blocks, frame, "data", rule.columns, RowDesign(), problems):
            batch = block.batch.tabulate(rule.set_family)
            problems.not_positive += len(batch.choices(rule.set_family).not_positive)
            yield replace(block, batch=batch)


class Unlabeled(Protocol):
    """Unlabeled rows, in memory or on Dask."""

    def levels(self, by: str) -> tuple[Label, ...]:
        """The groups that have a usable row."""

    def pool(self, columns: RuleColumns) -> tuple[Pool, int]:
        """The usable rows that are in a group, and how many others there are."""


@dataclass
class LocalRows:
    """Rows in memory. `responses` are for the whole frame, if the rows are labeled."""

    frame: pd.DataFrame
    argument: str
    missing: Missing
    blocks: list[Block]
    total: int  # with those that were unusable
    design: RowDesign  # of the whole frame
    responses: Responses | None = None
    _pools: dict[object, tuple[Pool, int]] = field(default_factory=dict)

    @staticmethod
    def of(fitted: FittedModel, frame: pd.DataFrame, argument: str, labeled: bool = False) -> "LocalRows":
        problems = RowProblems()
        responses = None
        if labeled:
            model = censoring_of(fitted.encoder, frame, argument)
            responses = read_responses(fitted.encoder, frame, argument, problems, model)
        blocks = list(fitted.scan(frame, argument, problems))
        problems.report(argument, fitted.missing, LEFT_OUT)
        if responses is not None and np.isnan(responses.y).any():
            blocks = [block.take(~np.isnan(responses.y[block.rows])) for block in blocks]
        return LocalRows(
            frame,
            argument,
            fitted.missing,
            blocks,
            len(frame),
            fitted.encoder.study.rows(frame, argument),
            responses,
        )

    def levels(self, by: str) -> tuple[Label, ...]:
        labels = Labels.of(get_column(self.frame, by, self.argument), by)
        return labels[
            np.concatenate([block.rows for block in self.blocks] or [np.zeros(0, dtype=int)])
        ].used()

    def grouped(self, columns: RuleColumns) -> Iterator[Block]:
        problems = RowProblems()
        blocks = grouped(self.blocks, self.frame, self.argument, columns, self.design, problems)
        if problems.ungrouped and self.missing == "raise":
            RowProblems(missing=problems.ungrouped.missing).report(self.argument, self.missing, LEFT_OUT)
        return (part for block in blocks for part in block.split() if len(part.rows))

    def pool(self, columns: RuleColumns) -> tuple[Pool, int]:
        if columns not in self._pools:
            pool = LocalPool([block.batch for block in self.grouped(columns)], columns.thresholds)
            self._pools = {columns: (pool, self.total - int(pool.counts.sum()))}
        return self._pools[columns]
