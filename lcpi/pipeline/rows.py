"""A frame's rows with their densities, kept so that a new threshold needs no new pass over the frame."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from lcpi.data.frames import get_column
from lcpi.data.labels import Label, Labels
from lcpi.data.study import RowDesign
from lcpi.formula.reading import Missing, RowProblems
from lcpi.pipeline.fitted import Block, FittedModel, grouped
from lcpi.pipeline.responses import Responses, censoring_of, read_responses
from lcpi.rules.pool import LocalPool, Pool
from lcpi.rules.target import RuleColumns

LEFT_OUT = "Those rows are left out"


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
