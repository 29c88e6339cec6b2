"""`fit` on a Dask frame: a sample fixes the design and gives a start, and sums over all the rows do the rest."""

import ast
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from lcpi._errors import LcpiError, collecting_warnings, listing
from lcpi.data.frames import as_frame, unknown_column
from lcpi.formula.formulas import Formulas
from lcpi.formula.model_frame import ModelFrame, check_losses
from lcpi.formula.parser import MAX_COLUMNS
from lcpi.formula.reading import Missing
from lcpi.large.learner import TableLearner
from lcpi.large.sums import Point
from lcpi.large.table import Partition, Reader, Sampler, Table
from lcpi.learners.glm.learner import GlmLearner
from lcpi.learners.glm.normal import GlmRegression
from lcpi.learners.regression import Laws
from lcpi.models.plan import ModelOptions, Plan
from lcpi.pipeline.distributed import DaskFrame, DaskRows, each_partition, joined, select
from lcpi.pipeline.fitted import Block, FittedModel, LocalRows, RowCounts
from lcpi.pipeline.follow_up import CensoringModel, censoring_terms
from lcpi.pipeline.forecast_training import train
from lcpi.pipeline.responses import unweighted, with_follow_up
from lcpi.pipeline.training import TrainingData, as_sample
from lcpi.rules.pool import Batch

T = TypeVar("T")
MOST_ROUNDS = 6  # of adding rows of unseen levels to the sample


def refuse_what_cannot_be_summed(options: ModelOptions, formulas: Formulas, share: float | None) -> None:
    random = [term.typed for side in formulas.sides.values() for term in side.random]
    if share is not None:
        raise LcpiError(
            "a calibration share cannot be held out of a Dask frame. Leave calibration= out, and all the rows set λ; "
            "or give it a labeled frame in memory."
        )
    for applies, what in (
        (not isinstance(options.learner, str) or options.learner != "glm", 'any learner but "glm"'),
        (bool(random), f"the term {listing(random[:1])}"),
        (options.family == "auto", 'family="auto"'),
        (options.study.cluster is not None, "cluster="),
        (options.study.time is not None, "time="),
    ):
        if applies:
            raise LcpiError(
                f"data is a Dask frame, which is fitted from sums over its partitions, and {what} needs its rows "
                "together in memory. Fit a sample, and hold the length on all the rows: "
                "lcpi.fit(formula, data.sample(frac=0.01).compute(), unlabeled=data, ...)."
            )


@dataclass(frozen=True)
class HeldOutRows:
    """Gives each labeled row of a partition its law without that row, on a worker."""

    fitted: FittedModel
    reader: Reader
    point: Point
    censoring: CensoringModel | None  # the sample's, since a partition may be sorted by its times

    def __call__(self, function: Callable[[LocalRows], T], held_out: bool, frame: pd.DataFrame) -> T:
        fitted = self.fitted
        rows = Partition.of(self.reader.encoder, frame)
        glm = fitted.model.coefficients()
        changes = np.zeros(len(rows.y))
        blocks: list[Block] = []
        assert isinstance(glm, GlmRegression)
        for some, own in self.reader.blocks(rows) if held_out else ():
            changes[some] = self.point.changes_without(own)
        for block in rows.blocks():
            design = rows.design.take(block)
            law = Laws(design, {glm: partial(glm.moved, design, changes[block])}).of(fitted.model)
            blocks += Block(rows.places[block], Batch(law)).split()
        responses = unweighted(rows.y, rows.intervals)
        if held_out and rows.intervals is not None and len(rows.y):
            terms = censoring_terms(rows.design, frame, rows.places)
            responses = with_follow_up(rows.intervals, terms, self.censoring)
        study = fitted.encoder.study.rows(frame, "data")
        placed = responses.placed(rows.places, len(frame))
        with collecting_warnings():
            return function(LocalRows(frame, "data", fitted.missing, blocks, len(rows.y), study, placed))


@dataclass(frozen=True)
class WholeTable:
    """The `AllRows` of a model that was fitted on Dask."""

    frame: DaskFrame
    columns: list[str]  # that the fit has read
    unlabeled: DaskRows
    reader: HeldOutRows

    def map(
        self, function: Callable[[LocalRows], T], by: Sequence[str | None] = (), held_out: bool = True
    ) -> list[T]:
        return each_partition(
            select(self.frame, [*self.columns, *by], "data"), partial(self.reader, function, held_out)
        )


def _sampled(
    data: DaskFrame, formulas: Formulas, options: ModelOptions, missing: Missing, others: list[str], seed: int
) -> tuple[DaskFrame, pd.DataFrame]:
    """The columns that are needed, and the sample of them."""
    for (
        variable
    ) in formulas.variables:  # the sample will lack the columns that a misspelt name might have meant
        if isinstance(variable.tree, ast.Name) and not variable.columns:
            raise unknown_column(variable.label, map(str, data.columns))
    outcomes, predictors = formulas.column_names()
    kept = formulas.fillable_columns() - set(outcomes) if missing == "keep" else set()
    either = outcomes if formulas.left.censoring == "interval2" else []
    weights = [name for name in [options.study.sampling_weights] if name is not None]
    required = [
        name for name in [*outcomes, *predictors, *weights] if name not in kept and name not in either
    ]
    present = [name for name in [*outcomes, *predictors] if name in map(str, data.columns)]
    frame = select(data, [*present, *weights, *others], "data")
    if not len(sample := Sampler(required, either, weights, seed).sample(frame)):
        raise LcpiError(f"no row of data has a value in each of {listing([*either[:1], *required], 12)}.")
    return frame, sample


def fit_table(
    data: DaskFrame,
    formulas: Formulas,
    read: Callable[[pd.DataFrame], ModelFrame],
    options: ModelOptions,
    plan: Plan,
    missing: Missing,
    others: list[str],
) -> TrainingData:
    """`read` makes the model frame of some rows. `others` are the columns that only the rule reads."""
    frame, sample = _sampled(data, formulas, options, missing, others, plan.seed)
    for _ in range(MOST_ROUNDS):
        with _in_a_sample():
            labeled = read(sample)
        _refuse_wide(labeled)
        recorded = labeled.y if labeled.intervals is None else labeled.intervals.recorded
        table = Table.of(frame, labeled.design, recorded)
        if not len(strangers := table.inventory.strangers):
            break
        sample = joined([sample, strangers])
    else:
        names = dict.fromkeys(name for name, _ in table.inventory.problems.unseen)
        raise LcpiError(
            f"the terms of {listing(names)} have too many rare levels. Merge some, or leave them out."
        )
    replace(table.inventory.problems, unseen=type(table.inventory.problems.unseen)()).report(
        "data", missing, ""
    )
    labeled = replace(
        labeled, design=replace(labeled.design, encoder=table.with_counts(labeled.design.encoder))
    )
    total = table.inventory.counts
    check_losses(
        total["used"], total["labeled"], total["rows"], table.inventory.problems, formulas.left.columns
    )
    assert isinstance(plan.learner, GlmLearner)
    learner = TableLearner(plan.learner, table, plan.with_piles_of(as_sample(labeled)).piles)
    with _in_a_sample():
        training = train(sample, labeled, replace(plan, learner=learner, n_jobs=None), missing, None)
    counts = {
        name: table.inventory.counts[name]
        for name in ("rows", "used", "without_response", "incomplete", "outside_study", "filled", "censored")
    }
    row_counts = RowCounts(
        **counts, held_out=0, missing=dict(table.inventory.problems.missing), sampled=len(labeled.y)
    )
    fitted = replace(training.fitted, row_counts=row_counts)
    reader = HeldOutRows(fitted, learner.reader, learner.point, training.censoring)
    whole = WholeTable(data, list(as_frame(frame._meta).columns), DaskRows(fitted, data, "data"), reader)
    return replace(training, fitted=fitted, all_rows=whole)


@contextmanager
def _in_a_sample() -> Iterator[None]:
    """An error that counts rows has seen only some of them."""
    try:
        yield
    except LcpiError as error:
        if re.search(r"in [\d,]+ rows?\b", str(error)):
            raise LcpiError(
                f"{error} That count is of a sample, or of one partition; there may be more."
            ) from None
        raise


def _refuse_wide(labeled: ModelFrame) -> None:
    if (width := max(len(layout.names) for layout in labeled.design.encoder.layouts)) > MAX_COLUMNS:
        raise LcpiError(
            f"on Dask, a model may have {MAX_COLUMNS:,} coefficients in each part, and this has {width:,}. Merge some "
            "levels, or fit a sample in memory and give unlabeled=data."
        )
