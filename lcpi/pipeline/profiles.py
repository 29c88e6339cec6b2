"""Grids of predictor values for plots: one predictor varies, and the others are held at typical values."""

import numpy as np
import pandas as pd

from lcpi.data.columns import Column
from lcpi.pipeline.fitted import FittedModel
from lcpi.rules.rule import Rule

POINTS = 300


def typical_rows(fitted: FittedModel, rule: Rule | None, count: int) -> pd.DataFrame:
    """Each predictor at its mean or its commonest level, in the largest group of `by`."""
    columns = {column.name: column.series([column.typical] * count) for column in fitted.encoder.predictors}
    if rule is not None and rule.target.by is not None:
        columns.setdefault(
            rule.target.by, pd.Series([rule.groups[int(np.argmax(rule.unlabeled_rows))]] * count)
        )
    return pd.DataFrame(columns, index=pd.RangeIndex(count))


def sweep(column: Column) -> pd.Series:
    """Every level, or even steps across the labeled range."""
    return column.series(
        list(column.levels) if column.levels else np.linspace(column.low, column.high, POINTS)
    )
