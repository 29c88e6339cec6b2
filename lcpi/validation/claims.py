"""Where a printed figure could mislead: absurd sets, and rows to come that differ from those validated."""

import numpy as np

from lcpi._errors import counted, warn
from lcpi.learners.glm.regression import Glm
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.fitted import FittedModel
from lcpi.pipeline.training import TrainingData
from lcpi.rules.length import measure_lengths
from lcpi.rules.pool import LocalPool, Pool, join_batches
from lcpi.rules.probability import hold_probability
from lcpi.rules.rule import Rule

EXAMINED_ROWS = 200
FAR_LONGER = 3.0  # than the fitted law's own sets of that coverage; the noise of few rows seldom gives 2
FAR_WIDER = 2.0  # than the range of the response
OTHER_LENGTH = 0.1  # the relative change in the mean length of later rows that is worth a note
FURTHER = 1.15  # than the horizon; less is the calendar's doing


def _some(pool: Pool) -> LocalPool:
    sample = pool.sample
    batches = [batch.subsample(EXAMINED_ROWS / sample.counts.sum()) for batch in sample.batches]
    return LocalPool([join_batches(batches)], len(pool.counts))


def _mean_length(pool: Pool, rule: Rule, log_threshold: np.ndarray) -> float:
    lengths = measure_lengths(pool, rule.set_family, log_threshold).mean
    return float(np.average(np.nan_to_num(lengths), weights=pool.totals))


def _known_shortfall(fitted: FittedModel) -> float:
    """A GLM's plain law leaves out the error of its coefficients. The summary has its own note on that."""
    glm, rows = fitted.model.candidates[0].regression, fitted.row_counts.used
    if not isinstance(glm, Glm) or glm.predictive:
        return 1.0
    return float(np.sqrt(rows / max(rows - glm.mean.edf.sum(), 1)))


def _likely_cause(data: CalibrationData, rule: Rule) -> str:
    study = data.fitted.encoder.study
    if rule.calibration == "model":
        return "The fitted law is too wide: try fewer terms in variance=, or another family or transform"
    if rule.calibration != "cross-fitted":
        return "The calibration rows are unlike those of the fit, or too few; check their units and outliers"
    if study.time is not None:
        return "Forecasts miss by far more than the fit's residuals: look for a drift or a break, or shorten horizon="
    if study.cluster is not None:
        return f"New clusters are predicted far worse than the fitted ones: try fewer terms, or (1 | {study.cluster})"
    return "Held-out rows are predicted far worse than fitted ones: try fewer terms, or look for outliers"


def absurdity(data: CalibrationData, rule: Rule) -> str:
    """What is wrong, if a coverage takes sets far longer than the law's own, or than the response's range."""
    coverage, fitted, length = rule.target.coverage, data.fitted, rule.overall_length
    if coverage is None:
        return ""
    opening = f"a coverage of {coverage:g} takes sets with a mean length of {length:.3g}"
    if length > FAR_WIDER * (fitted.response_range + fitted.model.discrete):
        found = f"{length / fitted.response_range:.3g} times the whole range of the response"
        return f"{opening}, {found}. {_likely_cause(data, rule)}."
    rows = data.unlabeled or (data.calibration if data.training is None else data.training.default_unlabeled)
    if rule.calibration == "model" or rows is None:
        return ""
    pool = _some(rows.pool(rule.target.by, rule.groups)[0]).tabulate(rule.set_family)
    own = _mean_length(pool, rule, hold_probability(pool, rule.set_family, coverage, strict=False))
    calibrated = _mean_length(pool, rule, rule.log_threshold)
    if not calibrated > FAR_LONGER * _known_shortfall(fitted) * own > 0:
        return ""
    return (
        f"{opening}, {calibrated / own:.3g} times what the fitted law expects. {_likely_cause(data, rule)}."
    )


def warn_if_absurd(data: CalibrationData, rule: Rule) -> None:
    if problem := absurdity(data, rule):
        warn(problem)


def _later_length_note(training: TrainingData, rule: Rule) -> str:
    pool = training.next_rows.pool(rule.target.by, rule.groups)[0]
    if rule.unlabeled_given or not pool.counts.sum():
        return ""
    later = _mean_length(pool, rule, rule.log_threshold)
    if abs(later - rule.overall_length) <= OTHER_LENGTH * rule.overall_length:
        return ""
    verb = "held" if rule.target.coverage is None else "measured"
    return (
        f"The mean length is {verb} on past rows. Later rows will get about {float(f'{later:.3g}'):,.10g}. To have it "
        f"{verb} on those, give them as unlabeled=."
    )


def _lead_note(training: TrainingData) -> str:
    study, lead = training.fitted.encoder.study, max(fold.lead for fold in training.folds)
    if lead <= FURTHER * study.horizon:
        return ""
    return (
        f"Too few rows lie within the horizon of the origins tried, so the figures come from forecasts of up to "
        f"{study.describe(lead)}. If the series drifts, they are cautious."
    )


def _unseen_note(training: TrainingData) -> str:
    lacking = len(training.sample) - training.cross_fitted.total
    if not lacking:
        return ""
    return (
        f"Cross-validation leaves out {counted(lacking)} with a level that no fitted row then has. A new row of an "
        "unseen level gets no interval."
    )


def claim_notes(data: CalibrationData, rule: Rule) -> tuple[str, ...]:
    training, problem = data.need_training("cross-validation"), absurdity(data, rule)
    notes = [problem[:1].upper() + problem[1:]]
    if training.labeled.timeline is None:
        notes.append(_unseen_note(training))
    else:
        notes += [_later_length_note(training, rule), _lead_note(training)]
    return tuple(filter(None, notes))
