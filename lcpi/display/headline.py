"""The first table of a summary: the length, the coverage, who pays, and the rivals."""

import numpy as np

from lcpi._errors import counted
from lcpi.data.lengths import Unit
from lcpi.data.scope import Facts
from lcpi.display.opening import other_length, sides, title
from lcpi.display.tables import SummaryTable, amount, number, percent
from lcpi.display.view import response_unit
from lcpi.pipeline.fitted import FittedModel
from lcpi.rules.rule import Rule
from lcpi.sets.roots import LOWEST
from lcpi.sets.windows.family import Windows
from lcpi.validation.evenness import Evenness
from lcpi.validation.statistics import SummaryStatistics


def threshold_text(level: float) -> str:
    if level <= LOWEST:
        return "0"
    return f"exp({number(level)})" if -np.inf < level < -700 else number(np.exp(level))


def _promise(fitted: FittedModel, rule: Rule) -> str:
    """What can be said of a target coverage."""
    scope = fitted.encoder.study.scope
    if rule.updates is not None:
        return "in the long run, over all the batches"
    if rule.calibration == "model":
        return "under the fitted law: it rests on the model, and is not guaranteed"
    if rule.calibration == "overlapping":
        return f"NOT HELD: the fit has seen the calibration rows{scope.also_seen}"
    if fitted.encoder.censoring is not None:
        return "approximate, since censored rows are weighted"
    if fitted.description.prefit:
        return "only if the fitted learner has not seen these rows"
    if rule.target.two_stage:
        return "approximate (two-stage)"
    if rule.calibration == "cross-fitted":
        return "approximate, since λ is set by cross-validation"
    if scope.not_exchangeable:
        return f"approximate: rows {scope.not_exchangeable} are not exchangeable, as split conformal needs"
    return "guaranteed on average (split conformal), for new rows exchangeable with the calibration rows"


def _target_facts(fitted: FittedModel, rule: Rule) -> Facts:
    target, unit = rule.target, rule.unit
    within = f" in each group of {target.by}" if target.by else ""
    of_fit = " of the fit" if rule.set_family.is_relative else ""
    is_exact = rule.overall_se <= 1e-6 * rule.overall_length  # but for rounding
    error = "" if is_exact else f" (standard error {amount(rule.overall_se, unit, 2)})"
    mean_length = ["Mean length", f"{amount(rule.overall_length, unit)}{error}"]
    if target.coverage is None:
        remark = error if rule.updates is None else " over all the batches"
        facts = [["Target mean length", f"{amount(rule.chosen_length, unit)}{of_fit}{remark}{within}"]]
        facts += (
            [mean_length]
            if target.grid or not np.isclose(rule.overall_length, rule.chosen_length, 1e-5, 0)
            else []
        )
    else:  # the coverage is given, so the length is the finding
        facts = [
            mean_length,
            ["Target coverage", f"{100 * target.coverage:g}%{within}, {_promise(fitted, rule)}"],
        ]
    return facts


def _update_facts(rule: Rule) -> Facts:
    if (updates := rule.updates) is None:
        return []
    batches = f"{updates.batches:,} batch{'' if updates.batches == 1 else 'es'}"
    weight = updates.weight.sum()
    got = f"a mean length of {amount(updates.lengths.sum() / weight, rule.unit)}"
    got += (
        ""
        if rule.target.coverage is None
        else f", and a coverage of {percent(updates.outcomes.sum() / weight)}"
    )
    return [
        ["λ has learnt from", f"{counted(int(updates.rows.sum()))} in {batches}"],
        ["Their sets had", got],
    ]


def _coverage_facts(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics, alpha: float) -> Facts:
    if statistics.tallies is None:
        return [["Cross-validated coverage", "not available; see below"]] if rule.updates is None else []
    performance = statistics.performance
    remark = _confidence(statistics.interval(alpha), alpha)
    if rule.calibration == "cross-fitted":
        remark = "these rows set λ, so it is no check of the model"
    facts = [
        [
            "Cross-validated coverage",
            f"{percent(performance.coverage)}{other_length(rule, statistics)} ({remark})",
        ],
        *_side_facts(fitted, statistics),
        *_evenness_facts(rule, statistics.evenness, alpha),
        *_free_facts(statistics),
        [
            "Constant-width coverage" if rule.set_family.side == "both" else "Constant-margin coverage",
            f"{percent(performance.constant)} at the same length, {amount(performance.length, rule.unit, 3)}",
        ],
    ]
    if statistics.fixed_interval is not None:
        start, end, share = statistics.fixed_interval
        ends = f"{number(start / rule.unit.size)} to {amount(end, rule.unit)}"
        facts.append(
            ["Best fixed interval", f"{percent(share)} of these rows lie from {ends}, with no predictors"]
        )
    return facts


def _side_facts(fitted: FittedModel, statistics: SummaryStatistics) -> Facts:
    if statistics.window_form is None:
        return []
    performance = statistics.performance
    below, above = sides(fitted)
    return [
        ["Outcomes outside", f"{percent(performance.below)} {below}, {percent(performance.above)} {above}"]
    ]


def _free_facts(statistics: SummaryStatistics) -> Facts:
    if statistics.window_form is None or np.isnan(free := statistics.window_form.free_coverage):
        return []
    return [["Free sets' coverage", f"{percent(free)} at the same length, with window=None and no limits"]]


def _form_facts(fitted: FittedModel, rule: Rule) -> Facts:
    if not isinstance(family := rule.set_family, Windows):
        return []
    window = family.window
    below, above = sides(fitted)
    parts = ["the fewest misses" if family.counts_misses else "the least distance outside"]
    if window.miss_costs != (1, 1):
        parts[0] += f", at a cost of {window.miss_costs[0]:g} {below} and {window.miss_costs[1]:g} {above}"
    if window.step:
        parts.append(f"ends on a step of {amount(family.step, Unit.of(family.step, family.durations))}")
    if family.widths:
        unit = response_unit(fitted, rule)
        parts.append(
            f"widths of {unit.after(_some_of([number(width / unit.size) for width in family.widths]))}"
        )
    return [["Form", "; ".join(parts)]]


def _some_of(texts: list[str]) -> str:
    return ", ".join(texts if len(texts) <= 8 else [*texts[:3], "...", texts[-1]])


def _width_facts(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> Facts:
    if statistics.window_form is None or not (widths := statistics.window_form.widths):
        return []
    unit = response_unit(fitted, rule)
    sizes = [number(width / unit.size) for width in widths]
    sizes[0] = unit.after(sizes[0])
    mix = (f"{size} ({percent(share)})" for size, share in zip(sizes, widths.values(), strict=True))
    return [["Mix of widths", ", ".join(mix)]]


def _confidence(ends: tuple[float, float], alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% CI {percent(ends[0])} to {percent(ends[1])}"


def _evenness_facts(rule: Rule, evenness: Evenness | None, alpha: float) -> Facts:
    if evenness is None:
        return []
    facts = [
        [
            f"{name} fifth of rows",
            f"{percent(fifth.share)} covered ({_confidence(fifth.interval(alpha), alpha)})",
        ]
        for name, fifth in zip(("Quietest", "Noisiest"), evenness.fifths, strict=True)
    ]
    if np.isfinite(evenness.length):
        level, change = f"{evenness.level:g}", evenness.length / rule.overall_length - 1
        cost = f"{change:.0%} more" if change >= 0.005 else "no more than now"
        option = "window=lcpi.Window()" if evenness.is_window else f"min_probability={level}"
        facts.append(
            [
                "Even coverage",
                f"a chance of {100 * evenness.level:g}% in every row takes a mean length of about "
                f"{amount(evenness.length, rule.unit, 3)}, which is {cost}: "
                f"calibrate(coverage={level}, {option})",
            ]
        )
    return facts


def threshold_facts(rule: Rule) -> Facts:
    return [] if rule.target.by else [["Threshold λ", threshold_text(rule.log_threshold[0])]]


def headline(
    fitted: FittedModel, rule: Rule, statistics: SummaryStatistics | None, alpha: float
) -> SummaryTable:
    """λ is shown with the model instead."""
    facts = _target_facts(fitted, rule) + _form_facts(fitted, rule) + _update_facts(rule)
    unsaid = {"Threshold λ"}
    if statistics is not None:
        low, first, median, third, high = (number(value, 3) for value in statistics.spread / rule.unit.size)
        facts.append(
            ["Lengths", f"{low} to {rule.unit.after(high)}; median {median}, quartiles {first} and {third}"]
        )
        facts += (widths := _width_facts(fitted, rule, statistics))
        unsaid |= {"Lengths"} if low == high or widths else set()
    facts.append(["Empty intervals", percent(rule.overall_empty_share)])
    unsaid |= set() if rule.overall_empty_share else {"Empty intervals"}
    facts += [] if statistics is None else _coverage_facts(fitted, rule, statistics, alpha)
    if (
        rule.target.window
        and number(rule.overall_length / rule.chosen_length, 3) == "1"
        and rule.target.length
    ):
        unsaid |= {"Mean length"}
    return SummaryTable(title(fitted, rule), None, facts + threshold_facts(rule), unsaid=unsaid)
