"""Where a printed figure could mislead: absurd sets, outgrown limits, and rows that validation leaves out."""

from dataclasses import replace

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import counted, warn
from lcpi._records import record
from lcpi.data.lengths import describe_length
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.fitted import FittedModel
from lcpi.pipeline.folds import shares_its_levels, without_unseen_levels
from lcpi.pipeline.training import TrainingData
from lcpi.rules.coverage import hold_probability, mean_probability
from lcpi.rules.measure import measure_lengths
from lcpi.rules.pool import LocalPool, Pool, join_batches
from lcpi.rules.rule import Rule

TRUE_FIGURES = 1.0  # the gain of a remedy without which the printed coverage may be wrong
RIGHT_KIND = 0.5  # of one that changes the kind of model, after which the other notes may no longer apply
SLIGHT = 0.005  # the gain of one that improves the sets by an amount that is not measured
EXAMINED_ROWS = 200
FAR_LONGER = 3.0  # than the fitted law's own sets of that coverage; the noise of few rows seldom gives 2
FAR_WIDER = 3.0  # than the range of the response, which a growing series may itself outrun
NOTABLE = 0.03  # a change in coverage, or in the share of empty sets


@record("note")
class Note:
    """Whole sentences. The summary gives every finding, but only the remedies that would gain most."""

    finding: str
    remedy: str = ""
    gain: float = 0.0  # roughly, in coverage at the same length; 0 if only the tests would change
    doubt: str = ""  # why the printed figures may not hold, as a clause for the summary's opening
    is_cautious: bool = False  # they may be too poor, rather than too good

    @staticmethod
    def doubting(doubt: str, finding: str, remedy: str = "", is_cautious: bool = False) -> "Note":
        return Note(finding, remedy, TRUE_FIGURES, doubt, is_cautious)


def _some(pool: Pool) -> LocalPool:
    sample = pool.sample
    batches = [batch.subsample(EXAMINED_ROWS / sample.counts.sum()) for batch in sample.batches]
    return LocalPool([join_batches(batches)], len(pool.counts))


def _mean_length(pool: Pool, rule: Rule, log_threshold: FloatArray) -> float:
    lengths = measure_lengths(pool, rule.set_family, log_threshold).mean
    return float(np.average(np.nan_to_num(lengths), weights=pool.totals))


def _known_shortfall(fitted: FittedModel) -> float:
    """A GLM's plain law leaves out the error of its coefficients. The summary has its own note on that."""
    rows = fitted.row_counts.used
    used = sum(weight * glm.mean.edf.sum() for weight, glm in fitted.description.plug_ins)
    return float(np.sqrt(rows / max(rows - used, 1)))


def _likely_cause(data: CalibrationData, rule: Rule) -> str:
    if rule.calibration == "model":
        return "The fitted law is too wide: try fewer terms in variance=, or another family or transform"
    if rule.calibration != "cross-fitted":
        return "The calibration rows are unlike those of the fit, or too few; check their units and outliers"
    return data.fitted.encoder.study.scope.why_sets_are_long(bool(data.fitted.encoder.drifts))


def _absurdity(data: CalibrationData, rule: Rule) -> Note | None:
    """What is wrong, if a coverage takes sets far longer than the law's own, or than the response's range."""
    coverage, fitted = rule.target.coverage, data.fitted
    if coverage is None or np.isposinf(rule.log_threshold).all():  # no set could be shorter
        return None
    rows = data.calibration if data.training is None and data.unlabeled is None else data.unlabeled_rows()
    assert rows is not None
    pool = _some(data.next_pool(rule.columns) or rows.pool(rule.columns)[0]).tabulate(rule.set_family)
    length = _mean_length(pool, rule, rule.log_threshold)
    opening = f"a coverage of {coverage:g} takes sets with a mean length of about {rule.set_family.say(length, '.3g')}"
    if length - rule.set_family.shortest > FAR_WIDER * fitted.response_range > 0:
        excess = f"{length / fitted.response_range:.3g} times the whole range of the response"
    else:
        own = _mean_length(pool, rule, hold_probability(pool, rule.set_family, coverage, strict=False))
        if not length > FAR_LONGER * _known_shortfall(fitted) * own > 0:
            return None
        excess = f"{length / own:.3g} times what the fitted law expects"
    return Note.doubting(
        "the model is far from the rows that set λ", f"{opening}, {excess}.", f"{_likely_cause(data, rule)}."
    )


def _cost_of_max_length(pool: Pool, rule: Rule) -> float:
    """The probability that it cuts from the average set, whatever lesser widths are on offer."""
    uncapped = rule.set_family.uncapped()
    limited, free = (
        mean_probability(pool, set_family, rule.log_threshold)
        for set_family in (replace(uncapped, max_length=rule.set_family.max_length), uncapped)
    )
    return float(np.average(free - limited, weights=pool.totals))


def _outgrown_limit(data: CalibrationData, rule: Rule) -> Note | None:
    """A limit is in the response's units, so later rows may meet it where the forecasts tried did not."""
    given = rule.target.as_given("max_length")
    longest = rule.set_family.max_length
    if longest == np.inf or data.training is None or (later := data.next_pool(rule.columns)) is None:
        return None
    past = data.training.out_of_sample.pool(rule.columns)[0]
    lost = _cost_of_max_length(_some(later), rule) - _cost_of_max_length(_some(past), rule)
    if lost < NOTABLE:
        return None
    limit = ("max_length=" if given else "the greatest width, ") + describe_length(
        given or longest, rule.target.durations
    )
    return Note.doubting(
        "later rows will outgrow the longest set allowed",
        f"later rows need longer sets than past ones, and {limit}{'' if given else ','} "
        f"cuts about {100 * lost:.0f} more points from their coverage. They will get less than the coverage shown.",
        "Raise max_length." if given else "Offer a greater width.",
    )


def _problems(data: CalibrationData, rule: Rule) -> list[Note]:
    return [problem for problem in (_absurdity(data, rule), _outgrown_limit(data, rule)) if problem]


def warn_of_misleading_sets(data: CalibrationData, rule: Rule) -> None:
    for problem in _problems(data, rule):
        warn(f"{problem.finding} {problem.remedy}")


def _unseen_note(training: TrainingData) -> Note | None:
    design = training.sample.design
    if training.refits:
        kept = without_unseen_levels(training.splits, design)
        lacking = sum(len(split.test) for split in training.splits) - sum(len(split.test) for split in kept)
    else:
        lacking = int(np.sum(~shares_its_levels(design)))
    if not lacking:
        return None
    return Note(
        f"Cross-validation leaves out {counted(lacking)} with a level that no fitted row then has. A new row of an "
        "unseen level gets no interval."
    )


def claim_notes(data: CalibrationData, rule: Rule) -> tuple[Note, ...]:
    """For the summary."""
    training = data.need_training("cross-validation")
    notes: list[Note | None] = [
        replace(note, finding=note.finding[0].upper() + note.finding[1:]) for note in _problems(data, rule)
    ]
    notes.append(_unseen_note(training))
    return tuple(filter(None, notes))
