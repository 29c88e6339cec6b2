"""The sentences that open a summary and a report: the answer, in words that a client could read."""

import numpy as np

from lcpi.display.tables import amount, number, percent
from lcpi.pipeline.fitted import FittedModel
from lcpi.random_effects import group_columns, random_effects_table
from lcpi.rules.rule import Rule
from lcpi.validation.notes import TRUE_FIGURES
from lcpi.validation.statistics import SummaryStatistics

SAME_LENGTH = 0.02  # relative
ON_TARGET = 0.01  # in coverage


def has_groups(fitted: FittedModel) -> bool:
    """Of random effects. An effect of each row is only extra noise: every new row is a new level."""
    levels = random_effects_table(fitted)["levels"]
    return bool(group_columns(fitted.encoder)) and not (
        len(levels) and levels.min() == fitted.row_counts.used
    )


def other_length(rule: Rule, statistics: SummaryStatistics) -> str:
    """A forecast's sets, or those of other rows than the unlabeled ones, are not of the rule's own mean length."""
    length = statistics.performance.length
    alike = np.isclose(length, rule.overall_length, rtol=SAME_LENGTH, atol=0)
    return "" if alike else f" at a mean length of {amount(length, rule.unit, 3)}"


def _whose(fitted: FittedModel) -> str:
    study = fitted.encoder.study
    rows = "later rows" if study.time else "rows" if study.cluster else "new rows"
    if study.cluster:
        rows += f" of a new {study.cluster}"
    elif has_groups(fitted):
        rows += " of the groups fitted"
    elif not study.time:
        rows += " from the weighted population" if study.sampling_weights else " like these"
    return rows + (f", up to {study.describe(study.horizon)} ahead" if study.time else "")


def _sets(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> str:
    encoder, length = fitted.encoder, amount(rule.overall_length, rule.unit, 3)
    past = encoder.study.time and not (encoder.drifts or rule.unlabeled_given or rule.updates)
    average = "on average in the past rows" if past else "on average"
    if np.isfinite(statistics.later_length):
        average += f", and about {amount(statistics.later_length, rule.unit, 3)} in later ones"
    if rule.set_family.is_relative:
        return f"The intervals for {encoder.label} are {length} as long as their fit {average}"
    if fitted.description.discrete:
        return f"The sets for {encoder.label} have {number(rule.overall_length, 3)} values {average}"
    return f"The intervals for {encoder.label} are {length} long {average}"


def _rivals(rule: Rule, statistics: SummaryStatistics) -> str:
    kind = "percentage" if rule.set_family.is_relative else "width"
    text = f"At the same length, intervals of one constant {kind} would hold {percent(statistics.performance.constant)}"
    if statistics.fixed_interval is None:
        return f"{text}."
    fixed = percent(statistics.fixed_interval[2])
    return f"{text}, and the best fixed range, which ignores the predictors, {fixed}."


def opening(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> str:
    sets, target, whose = _sets(fitted, rule, statistics), rule.target.coverage, _whose(fitted)
    if rule.updates is not None:
        return f"{sets} in the latest batch. Their threshold follows the batches, as the table shows."
    if statistics.tallies is None:
        return f"{sets}. How often they hold the outcome could not be checked; the notes say why."
    coverage, beside = statistics.performance.coverage, other_length(rule, statistics)
    if target is None:
        beside = f", judging by past forecasts{beside}" if beside and fitted.encoder.study.time else beside
        answer = f"{sets}. For {whose}, they hold the outcome about {percent(coverage)} of the time{beside}."
    else:
        answer = f"{sets}, so as to hold the outcome {100 * target:g}% of the time for {whose}."
        if beside or abs(coverage - target) > ON_TARGET:
            answer += f" In validation they held {percent(coverage)}{beside}."
    doubtful = rule.calibration == "overlapping" or any(
        note.gain >= TRUE_FIGURES for note in statistics.advice
    )
    return f"{answer} {_rivals(rule, statistics)}" + (
        " These figures may be too good: see below." if doubtful else ""
    )
