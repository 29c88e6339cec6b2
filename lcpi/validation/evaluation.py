"""How often the sets hold the response in a labeled frame."""

from functools import partial

import numpy as np
import pandas as pd

from lcpi._errors import LcpiError, counted, warn
from lcpi.data.frames import FrameLike, as_frame, is_dask
from lcpi.data.labels import Label
from lcpi.data.study import RowDesign
from lcpi.formula.reading import RowProblems, most_missing
from lcpi.large.table import Sampler
from lcpi.pipeline.distributed import DaskFrame, each_partition, lazily, select
from lcpi.pipeline.fitted import LEFT_OUT, FittedModel
from lcpi.pipeline.follow_up import CensoringModel
from lcpi.pipeline.responses import censoring_of, outer_ends, warn_if_filled
from lcpi.rules.rule import Rule
from lcpi.validation.coverage import GroupOutcomes, RowOutcomes, Verdicts, table_of_parts


def on_frame(
    fitted: FittedModel,
    rule: Rule,
    frame: pd.DataFrame,
    problems: RowProblems,
    design: RowDesign,
    censoring: CensoringModel | None,
) -> RowOutcomes:
    responses = fitted.responses(frame, problems, censoring)
    outcomes = RowOutcomes.blank(len(frame), design)
    for block in fitted.scan_groups(rule, frame, problems):
        choices, sets = block.sets(rule)
        rows = block.place()
        own = responses.take(rows)
        least, most = block.batch.density.support()
        problems.impossible += int(np.count_nonzero((own.y < least) | (own.y > most)))
        outcomes.record(rows, Verdicts.of(choices, sets, own, own.judge(choices.law, rule.set_family)))
    outcomes.length[np.isnan(responses.y)] = np.nan
    return outcomes


def covers(fitted: FittedModel, rule: Rule, frame: pd.DataFrame) -> pd.Series:
    problems = RowProblems()
    responses = fitted.responses(frame, problems, None)
    covered, missed = np.zeros((2, len(frame)), dtype=bool)
    for block in fitted.scan_groups(rule, frame, problems):
        choices, sets = block.sets(rule)
        rows = block.place()
        covered[rows], missed[rows] = responses.take(rows).verdicts(
            sets, outer_ends(choices.law, rule.set_family)
        )
        missed[block.rows[choices.not_positive]] = False
    problems.report("data", fitted.missing, "Those rows are missing in the result")
    return pd.Series(pd.arrays.BooleanArray(covered, ~covered & ~missed), frame.index, name="covers")


def covers_lazily(fitted: FittedModel, rule: Rule, frame: DaskFrame) -> DaskFrame:
    needed = select(frame, [*fitted.needed(labeled=True), *rule.columns.names], "data")
    return lazily(needed, partial(covers, fitted, rule))


def _by_group(
    fitted: FittedModel, rule: Rule, by: str | None, censoring: CensoringModel | None, frame: pd.DataFrame
) -> tuple[dict[Label | None, GroupOutcomes], int, RowProblems]:
    problems, study = RowProblems(), fitted.encoder.study
    design = study.rows(frame, "data")
    if design.weights is not None:
        problems.note_missing(str(study.sampling_weights), np.isnan(design.weights))
    return (
        on_frame(fitted, rule, frame, problems, design, censoring).by_group(frame, by),
        len(frame),
        problems,
    )


def evaluate(fitted: FittedModel, rule: Rule, frame: FrameLike, by: str | None) -> pd.DataFrame:
    """On a pandas or a Dask frame."""
    encoder = fitted.encoder
    task = partial(_by_group, fitted, rule, by)
    if is_dask(frame):
        names = [*fitted.needed(labeled=True), *encoder.study.optional_columns(frame)]
        censoring = None
        if (
            encoder.censoring is not None
        ):  # a partition may be sorted by its times, so it cannot have its own model
            sample = Sampler([], [], [], fitted.seed).sample(select(frame, names, "data"))
            censoring = censoring_of(encoder, sample, "data")
        parts = each_partition(
            select(frame, [*names, *rule.columns.names, by], "data"), partial(task, censoring)
        )
    else:
        frame = as_frame(frame)
        parts = [task(censoring_of(encoder, frame, "data"), frame)]
    problems = RowProblems()
    groups = [group for part in parts for group in part[0].values()]
    for part in parts:
        problems.update(part[2])
    problems.report("data", fitted.missing, LEFT_OUT)
    note_left_out(
        int(sum(group.covered.plain[0, 0] for group in groups)), sum(part[1] for part in parts), problems
    )
    warn_if_dependence_unknown(fitted, frame)
    whole = GroupOutcomes.total(groups)
    warn_if_filled(sum(whole.coverage.filled), "rows of data")
    return table_of_parts([part[0] for part in parts], by)


def warn_if_dependence_unknown(fitted: FittedModel, frame: FrameLike) -> None:
    study = fitted.encoder.study
    if study.dependence is not None and study.dependence not in study.optional_columns(frame):
        warn(
            f"data has no column {study.dependence!r}, so the confidence interval treats its rows as independent, "
            "and may be far too narrow."
        )


def note_left_out(used: int, rows: int, problems: RowProblems) -> None:
    if problems.ended and not used:
        raise LcpiError(f"no row of data is known to exceed after=, out of {rows:,}. Give a lower one.")
    if not used:
        raise LcpiError(
            f"data has no row to evaluate, out of {rows:,}: "
            "each needs the response, every predictor and, if weighted, a positive weight."
        )
    if problems.missing:
        left_out = rows - used - problems.ended
        warn(
            f"{counted(left_out)} of data left out, and {used:,} evaluated: {most_missing(problems.missing)}."
        )
