"""The notes under a summary's tables."""

import numpy as np

from lcpi._errors import counted
from lcpi.display.tables import amount, percent
from lcpi.families.base import LOG
from lcpi.families.likelihood_family import LikelihoodFamily
from lcpi.families.shape_family import ShapeFamily
from lcpi.formula.expressions import Read
from lcpi.pipeline.fitted import FittedModel
from lcpi.pipeline.prediction import why_empty
from lcpi.random_effects import drift_notes, singular_notes
from lcpi.rules.rule import Rule
from lcpi.sets.base import NEGLIGIBLE
from lcpi.sets.roots import LOWEST
from lcpi.validation.claims import TRUE_FIGURES, Note
from lcpi.validation.statistics import LOW_PROBABILITY, SummaryStatistics

MOST_SUGGESTIONS = 3
SURPLUS = 0.03  # of a coverage over its target, that needs a reason
NOTABLE_SHORTFALL = 0.01  # of the whole confidence interval, from a target coverage
WELL_SHORT = 0.98  # of the target length
NOTABLE_WIDENING = 1.1  # in variance; a 90% interval that ignores it loses about two points


def _scale_note(fitted: FittedModel) -> str:
    response = fitted.encoder.response
    if fitted.encoder.since is not None:
        unit = ", in days" if response.is_duration else ""
        return f"The model and its tables are for {response.label}{unit}."
    if response.is_duration:
        return (
            f"{response.label} is a duration. The model's tables, λ and the numbers that the results return are in "
            "days; predict(timedelta=True) gives Timedeltas."
        )
    if response.is_logged:
        return (
            f"Lengths are on the log scale of {response.label}. For lengths in the original units, model the "
            'response itself with transform="log".'
        )
    return "" if isinstance(response.node, Read) else f"Lengths are on the scale of {response.label}."


def _empty_note(rule: Rule, statistics: SummaryStatistics) -> Note | None:
    if not rule.overall_empty_share:
        return None
    empty: float = round(rule.overall_empty_share * rule.unlabeled_rows.sum())
    where = counted(int(empty))
    if rule.unlabeled_weight is not None:
        where = f"{percent(rule.overall_empty_share)} of the population"
        empty = np.inf
    cause, remedy = why_empty(empty, statistics.outside_bounds)
    finding = f"The set is empty in {where}: {cause}"
    if not np.isnan(statistics.improbable_share):
        finding += (
            f" In all, {percent(statistics.improbable_share)} of the sets have a probability under "
            f"{LOW_PROBABILITY:.0%}; predict(probability=True) shows which."
        )
    return Note(finding, remedy, rule.overall_empty_share)


def _population_note(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> str:
    if statistics.tallies is None:
        return statistics.failure[0].upper() + statistics.failure[1:]
    length = statistics.performance.length
    allowed = max(0.05 * rule.overall_length, 4 * np.nan_to_num(rule.overall_se))
    if fitted.encoder.study.scope.extrapolates:  # new rows always differ, and validation allows for that
        return ""
    if not rule.unlabeled_given or abs(length - rule.overall_length) <= allowed:
        return ""
    return (
        "The labeled rows differ from the unlabeled ones: the same λ gives them a mean length of "
        f"{amount(length, rule.unit, 3)}. The cross-validated coverage is theirs, and may not carry over."
    )


def _step_note(rule: Rule) -> str:
    target = rule.target.length
    if target is None or rule.updates is not None or rule.target.grid is not None:
        return ""
    if not np.any(short := rule.mean_length < WELL_SHORT * target):
        return ""
    group = int(np.argmax(short))
    where = f" in group {rule.groups[group]!r}" if rule.groups else ""
    found = rule.mean_length[group]
    following = 0.0 if rule.next_length is None else rule.next_length[group]
    rounded_up = np.ceil(following / rule.unit.size * 1e4 - 1e-6) / 1e4
    step = (
        f" The next length that can be reached is {rule.unit.after(f'{rounded_up:.10g}')}."
        if following > target
        else ""
    )
    cause = f"Rows with equal laws get equal sets, so the mean length moves in steps, and{where} it"
    if rule.log_threshold[group] <= LOWEST:
        cause = f"Every set is as long as it can be, so{where} the mean length"
    return f"{cause} is only {amount(found, rule.unit)}, which leaves {1 - found / target:.0%} unspent.{step}"


def _target_note(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> Note | None:
    """A coverage is held on average over calibration samples, and a small sample can be far from that average."""
    coverage = rule.target.coverage
    if (
        coverage is None
        or rule.calibration == "cross-fitted"
        or not statistics.interval()[1] < coverage - NOTABLE_SHORTFALL
    ):
        return None
    cause = (
        "The fitted law is too sure of itself"
        if rule.calibration == "model"
        else f"The calibration {fitted.encoder.study.scope.units} may be too few, or unlike the others"
    )
    return Note.doubting(
        "cross-validation finds less than the target",
        f"Cross-validation finds less than the target coverage. {cause}.",
        "Without calibration=, all the rows set λ.",
    )


def _law_notes(fitted: FittedModel, rule: Rule) -> list[str]:
    model = fitted.description
    notes = list(fitted.description.notes)
    irregular = bool(model.trials) or (isinstance(model.family, ShapeFamily) and model.family.is_free)
    are_level_sets = rule.target.window is None
    if are_level_sets and (
        irregular
        or model.transform is not None
        or (isinstance(model.family, LikelihoodFamily) and model.family.link is LOG)
    ):
        pieces = " A set may have several pieces; lower and upper are then its hull." if irregular else ""
        notes.append(
            f"The fit is the mean, but a set surrounds the mode, so it may not hold the fit.{pieces}"
        )
    if model.point_masses and are_level_sets:
        notes.append(
            f"A point mass costs no length, and is in a row's set unless its chance is under {NEGLIGIBLE:.1%}."
        )
    if model.prefit:
        notes.append("The learner was already fitted. Every figure assumes that it has not seen these rows.")
    return notes


def _censoring_note(fitted: FittedModel, statistics: SummaryStatistics) -> str:
    if not fitted.row_counts.censored:
        return ""
    note = "Every figure assumes that, given the predictors, censoring says nothing of a row's true value."
    if fitted.encoder.study.time is None and fitted.encoder.since is None:
        note += " If rows were cut off by the calendar, give the date on which each began as time=."
    if statistics.tallies is None:
        return note
    if statistics.known is not None:
        least, most = percent(statistics.known[0]), percent(1 - statistics.known[1])
        note += f" With no assumption, from {least} to {most} of the validated rows were covered."
    if statistics.filled_share < NOTABLE_SHORTFALL:
        return f"{note} Rows whose outcome is known stand in for the others."
    return (
        f"{note} For about {statistics.filled_share:.0%} of the rows, censoring hides whether the set covers "
        "and no other row can stand in, so the fitted law fills in, counting some as covered and the rest as missed."
    )


def _sample_note(fitted: FittedModel) -> str:
    counts, model = fitted.row_counts, fitted.description
    if not 0 < counts.sampled < counts.used:
        return ""
    parts = ["Plots", "the fifths' coverage", "checks of the residuals"]
    parts += (
        ["the shape of the noise"] if isinstance(model.family, ShapeFamily) and model.family.is_free else []
    )
    parts += ["the chances of the point masses"] if model.piles else []
    return (
        f"{', '.join(parts[:-1])} and {parts[-1]} use a sample of {counted(counts.sampled)}. The coefficients, λ and "
        "the overall coverage use all the rows."
    )


def _leverage_note(fitted: FittedModel) -> Note | None:
    glm, rows = fitted.model.coefficients(), fitted.row_counts.used
    family = fitted.description.family
    if (
        glm is None
        or glm.predictive
        or glm.mean.drifts
        or not isinstance(family, ShapeFamily)
        or family.is_free
    ):
        return None
    spare = rows - (used := glm.mean.edf.sum())
    # The variance of a typical row's predictive t law, over that of the noise.
    if spare > 2 and (1 + used / rows) * spare / (spare - 2) < NOTABLE_WIDENING:
        return None
    return Note(
        f"The mean takes {used:.3g} degrees of freedom of {rows:,} rows, and the fitted law leaves out their error. "
        "So sd and the quantiles are too narrow, though the cross-validated coverage allows for it.",
        "predictive=True adds the uncertainty of the estimates.",
    )


def _surplus_note(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> str:
    """Why the rows that set λ are covered well beyond the target."""
    target = rule.target
    if (
        rule.calibration != "cross-fitted"
        or not statistics.performance.coverage > (target.coverage or 1) + SURPLUS
    ):
        return ""
    if target.min_length or target.min_probability:
        cause = "min_length or min_probability keeps the sets from being shorter"
    elif target.window is not None and rule.set_family.in_steps:
        cause = "a window grows by a whole step or width at a time, so the coverage moves in steps"
    elif fitted.description.discrete or fitted.description.point_masses:
        cause = "a set gains a whole value at a time, so the coverage moves in steps"
    else:
        cause = "the rows that set λ are few, and the sets must leave a margin for a new one"
    return f"The cross-validated coverage is above the target because {cause}."


def _fixed_interval_note(fitted: FittedModel, statistics: SummaryStatistics) -> Note | None:
    if statistics.fixed_interval is None:
        return None
    share, coverage = statistics.fixed_interval[2], statistics.performance.coverage
    if share <= coverage:
        return None
    start = "The best fixed interval holds more of these rows than the sets do."
    if hindsight := fitted.encoder.study.scope.hindsight:
        return Note(f"{start} {hindsight}")
    if share <= statistics.interval()[1]:
        return Note(
            f"{start} It was chosen on these same rows, which flatters it, but the predictors add little."
        )
    return Note(
        f"{start} So the predictors add little, or the law has the wrong shape.",
        'Try other predictors, fewer terms, or family="auto".',
        share - coverage,
    )


def _constant_width_note(statistics: SummaryStatistics) -> Note | None:
    constant, coverage = statistics.performance.constant, statistics.performance.coverage
    if constant > statistics.interval()[1]:
        return Note(
            "A constant width holds clearly more than the sets do, so the fitted spread misleads.",
            'Try variance="~ 1", or another family or transform.',
            constant - coverage,
        )
    if constant > coverage + NOTABLE_SHORTFALL:
        return Note(
            "A constant width holds a little more than the sets do, by no more than chance could explain."
        )
    return None


def _findings(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> list[str]:
    """Those that have no remedy."""
    findings = [
        _scale_note(fitted),
        _sample_note(fitted),
        _censoring_note(fitted, statistics),
        _step_note(rule),
        _surplus_note(fitted, rule, statistics),
        _population_note(fitted, rule, statistics),
        *drift_notes(fitted),
        *_law_notes(fitted, rule),
    ]
    if rule.calibration == "unchecked":
        findings.append(
            "A loaded model cannot check that the fit has not seen the calibration rows; that is assumed."
        )
    if rule.target.coverage is None:
        findings.append("A length guarantees no coverage.")
    return [finding for finding in findings if finding]


def doubts(fitted: FittedModel, rule: Rule, statistics: SummaryStatistics) -> str:
    """Why the figures may not hold, if they may not. A note from a file before version 10 has no clause of its own."""
    notes = [*statistics.advice, _target_note(fitted, rule, statistics)]
    if rule.calibration == "overlapping":
        notes.append(Note.doubting("the fit has seen the calibration rows", ""))
    serious = [note for note in notes if note and note.gain >= TRUE_FIGURES]
    too_good = [note for note in serious if not note.is_cautious]
    reasons = "; and ".join(dict.fromkeys(note.doubt or "a check has failed" for note in too_good or serious))
    return (
        reasons
        and f"These figures may be too {'good' if too_good else 'cautious'}, since {reasons}: see below."
    )


def sorted_notes(
    fitted: FittedModel, rule: Rule, statistics: SummaryStatistics
) -> tuple[list[str], list[str]]:
    """The few notes whose remedies would gain most, each with its remedy; and the findings of all the others."""
    # Other sets than these are not meant to hold the most outcomes.
    counts_misses = rule.target.importance is None and rule.target.window is None
    possible = [
        *statistics.advice,
        _target_note(fitted, rule, statistics),
        _empty_note(rule, statistics),
        *(
            [_fixed_interval_note(fitted, statistics), _constant_width_note(statistics)]
            if counts_misses
            else []
        ),
        _leverage_note(fitted),
        *singular_notes(fitted),
    ]
    notes = sorted((note for note in possible if note), key=lambda note: -note.gain)
    best = [note for note in notes if note.remedy][:MOST_SUGGESTIONS]
    others = [note.finding for note in notes if note not in best]
    return [f"{note.finding} {note.remedy}" for note in best], others + _findings(fitted, rule, statistics)
