"""Each row's set, for a frame in memory."""

from functools import partial

import numpy as np
import pandas as pd

from lcpi._errors import EmptyIntervalWarning, warn
from lcpi.formula.encoder import RowProblems
from lcpi.pipeline.distributed import DaskFrame, lazily, select
from lcpi.pipeline.fitted import FittedModel
from lcpi.rules.prediction_table import PredictionTable
from lcpi.rules.rule import Rule

NO_INTERVAL = "Those rows get no interval"


def warn_of_empty_sets(empty: float, rows: int, which: str = "rows") -> None:
    if empty:
        share = f"{empty / rows:.1%}" if empty >= rows / 1000 else "under 0.1%"
        warn(
            f"{empty:,.0f} of {rows:,} {which} ({share}) get an empty set: their outcomes are so uncertain that the "
            "length covers more elsewhere. To give every row an interval, set min_length.",
            EmptyIntervalWarning,
        )


def predict(fitted: FittedModel, rule: Rule, frame: pd.DataFrame, warn_empty: bool = True) -> pd.DataFrame:
    problems, intervals = RowProblems(), PredictionTable(frame.index)
    for block in fitted.scan_groups(rule, frame, problems, flag=True):
        assert block.extrapolated is not None
        intervals.fill(block.place(), *block.sets(rule), block.extrapolated)
    problems.report("data", fitted.missing, NO_INTERVAL)
    if warn_empty:
        warn_of_empty_sets(
            int(np.count_nonzero(intervals.pieces == 0)), int(np.count_nonzero(intervals.pieces >= 0))
        )
    return intervals.frame()


def predict_sets(
    fitted: FittedModel, rule: Rule, frame: pd.DataFrame, warn_empty: bool = True
) -> pd.DataFrame:
    problems, empty, total = RowProblems(), 0, 0
    parts: list[tuple[np.ndarray, ...]] = [(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))]
    for block in fitted.scan_groups(rule, frame, problems):
        sets = block.sets(rule)[1]
        real = ~np.isnan(sets.lower)
        parts.append((block.rows[np.nonzero(real)[0]], sets.lower[real], sets.upper[real]))
        empty, total = empty + int(np.count_nonzero(sets.pieces == 0)), total + len(block.rows)
    problems.report("data", fitted.missing, NO_INTERVAL)
    if warn_empty:
        warn_of_empty_sets(empty, total)
    rows, lower, upper = (np.concatenate(column) for column in zip(*parts, strict=True))
    return pd.DataFrame({"row": rows, "lower": lower, "upper": upper})


def predict_lazily(fitted: FittedModel, rule: Rule, frame: DaskFrame) -> DaskFrame:
    """`predict` on each partition. The warning of empty sets is for the unlabeled rows, which are known now."""
    needed = select(frame, [*fitted.encoder.needed(), rule.target.by], "data")
    lazy = lazily(needed, partial(predict, fitted, rule, warn_empty=False))
    rows = int(rule.unlabeled_rows.sum())
    warn_of_empty_sets(rule.overall_empty_share * rows, rows, "unlabeled rows")
    return lazy
