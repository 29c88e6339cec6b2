"""The sentences that open a summary and a report: the answer, in words that a client could read."""

import numpy as np

from lcpi.display.notes import doubts
from lcpi.display.tables import amount, number, percent
from lcpi.pipeline.fitted import FittedModel
from lcpi.random_effects import group_columns, random_effects_table
from lcpi.rules.rule import Rule
from lcpi.validation.hidden_outcomes import SOME_PRESUMED
from lcpi.validation.statistics import SummaryStatistics

SAME_LENGTH = 0.02  # relative
ON_TARGET = 0.01  # in coverage
WIDE_INTERVAL = 0.25  # of the validated coverage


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


def _sets(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> str:
    encoder = fitted.encoder
    length = amount(rule.overall_length, rule.unit, 3)
    is_like_new_rows = encoder.drifts or rule.unlabeled_given or rule.updates
    average = "on average" + ("" if is_like_new_rows else encoder.study.scope.past_rows)
    if np.isfinite(statistics.later_length):
        average += f", and about {amount(statistics.later_length, rule.unit, 3)} in later ones"
    sets, side = kind_of_sets(rule), rule.set_family.side
    if side != "both":
        where = "above" if side == "upper" else "below"
        return f"The {sets} for {encoder.label} lie {length} {where} the fit {average}"
    if rule.set_family.is_relative:
        return f"The {sets} for {encoder.label} are {length} as long as their fit {average}"
    if fitted.description.discrete:
        sets = sets if rule.target.window else "sets"
        return f"The {sets} for {encoder.label} have {number(rule.overall_length, 3)} values {average}"
    return f"The {sets} for {encoder.label} are {length} long {average}"


def kind_of_sets(rule: Rule) -> str:
    side = rule.set_family.side
    return "intervals" if rule.target.window is None else "windows" if side == "both" else f"{side} bounds"


def title(fitted: FittedModel, rule: Rule) -> str:
    *side, sets = kind_of_sets(rule).split()
    return " ".join([*side, "prediction", sets]).capitalize() + f" for {fitted.encoder.label}"


def sides(fitted: FittedModel) -> tuple[str, str]:
    """How an outcome lies below its window, and above it."""
    return ("early", "late") if fitted.encoder.response.is_duration else ("below", "above")


def _rivals(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> str:
    performance = statistics.performance
    form = statistics.window_form
    two_sided = rule.set_family.side == "both"
    kind = "percentage" if rule.set_family.is_relative else "width" if two_sided else "margin"
    others = "intervals" if two_sided else "bounds"
    rival = f"{others} of one constant {kind} would hold {percent(performance.constant)}"
    if form is not None:
        below, above = sides(fitted)
        free = percent(form.free_coverage)
        free = "" if np.isnan(form.free_coverage) else f", and sets of any form {free}"
        shares = (
            f"{percent(performance.below)} of outcomes are {below}, and {percent(performance.above)} {above}"
        )
        return f"In all, {shares}. At the same length, {rival}{free}."
    if statistics.fixed_interval is None:
        return f"At the same length, {rival}."
    fixed = percent(statistics.fixed_interval[2])
    return f"At the same length, {rival}, and the best fixed range, which ignores the predictors, {fixed}."


def _range(statistics: SummaryStatistics) -> str:
    low, high = statistics.interval()
    if not high - low > WIDE_INTERVAL:
        return ""
    return f" Validation measures the coverage only roughly: its 95% confidence interval is {low:.0%} to {high:.0%}."


def _presumed(statistics: SummaryStatistics) -> str:
    if statistics.filled[0] < SOME_PRESUMED:
        return ""
    points = f"{100 * statistics.filled[0]:.0f} points"
    return f" Censoring hides some outcomes, so {points} of the coverage rest on the fitted law."


def opening(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> str:
    """A line for each paragraph. Any doubt has its own, so that it stands out."""
    scope = fitted.encoder.study.scope
    sets = _sets(fitted, rule, statistics)
    target = rule.target.coverage
    whose = scope.whose(has_groups(fitted))
    if rule.updates is not None:
        return f"{sets} in the latest batch. Their threshold follows the batches, as the table shows."
    if statistics.tallies is None:
        return f"{sets}. How often they hold the outcome could not be checked; the notes say why."
    coverage = statistics.performance.coverage
    is_other = bool(other_length(rule, statistics))
    # A third length is left to the table.
    beside = "" if np.isfinite(statistics.later_length) else other_length(rule, statistics)
    if target is None:
        beside = scope.judged_by + beside if is_other else ""
        answer = f"{sets}. For {whose}, they hold the outcome about {percent(coverage)} of the time{beside}."
    else:
        answer = f"{sets}, so as to hold the outcome {100 * target:g}% of the time for {whose}."
        if is_other or abs(coverage - target) > ON_TARGET:
            shortest = ", since none may be shorter" if np.isposinf(rule.log_threshold).all() else ""
            answer += f" In validation they held {percent(coverage)}{beside}{shortest}."
    answer += _range(statistics)
    if rule.target.importance is not None:
        answer += f" Rows of greater {rule.target.importance} get more of the length, "
        answer += "but every share here counts all rows alike."
    answer += f" {_rivals(fitted, rule, statistics)}{_presumed(statistics)}"
    return f"{answer}\n{doubts(fitted, rule, statistics)}".rstrip()
