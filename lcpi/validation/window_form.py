"""What a window's form comes to: which widths the rows get, and what the paper's free sets would cover instead."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.pipeline.calibration import CalibrationData
from lcpi.rules.length import hold_length
from lcpi.rules.measure import measure_lengths
from lcpi.rules.pool import Batch, Pool
from lcpi.rules.rule import Rule
from lcpi.sets.level_sets import free_sets
from lcpi.validation.cross_validation import Performance, cross_validate

MOST_WIDTHS = 12  # with more, the quartiles of the lengths say enough


@record("window-form")
class WindowForm:
    """For two-sided windows."""

    widths: dict[float, float]  # the share of the unlabeled rows that gets each; empty if there are many
    free_coverage: float  # cross-validated, at the same mean length; NaN if it cannot be


def _weight_by_width(rule: Rule, batch: Batch) -> pd.Series:
    lengths = batch.sets(rule.set_family, rule.log_threshold).length
    return pd.Series(batch.design.weights_or_ones(len(batch))).groupby(lengths).sum().head(MOST_WIDTHS + 1)


def _widths(pool: Pool, rule: Rule) -> dict[float, float]:
    if not rule.set_family.in_steps:
        return {}
    weights = pd.concat(pool.map(partial(_weight_by_width, rule))).groupby(level=0).sum()
    shares = (weights[weights > 0] / weights.sum()).to_dict() if len(weights) <= MOST_WIDTHS else {}
    return {float(width): share for width, share in shares.items()}


def _free_coverage(data: CalibrationData, pool: Pool, rule: Rule) -> float:
    """They have the same bounds, groups and importance, but no limit on a row's length or probability."""
    free = free_sets(rule.set_family)
    length = rule.mean_length
    if (later := data.next_pool(rule.columns)) is not None:  # past forecasts stand for those rows
        pool, length = later, measure_lengths(later, rule.set_family, rule.log_threshold).mean
    try:
        level = hold_length(pool, free, np.nan_to_num(length))[0]
        other = replace(rule, set_family=free, log_threshold=level)
        return Performance.of(
            cross_validate(data.need_training("cross-validation"), other, [level])[0].sums
        ).coverage
    except LcpiError:
        return np.nan


def window_form(data: CalibrationData, pool: Pool, rule: Rule, validated: bool) -> WindowForm | None:
    """`pool` has the unlabeled rows."""
    if rule.target.window is None or rule.set_family.side != "both":
        return None
    return WindowForm(_widths(pool, rule), _free_coverage(data, pool, rule) if validated else np.nan)
