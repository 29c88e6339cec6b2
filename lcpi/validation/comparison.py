"""`lcpi.compare`: several models on the same rows, folds and target, with paired differences."""

from collections.abc import Hashable, Mapping
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lcpi._arrays import IntArray
from lcpi._errors import LcpiError, collecting_warnings, counted, listing, warn
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.calibration import CalibrationData, find_rule
from lcpi.pipeline.fitted import LocalRows
from lcpi.pipeline.training import TrainingData
from lcpi.rules.measure import Sums
from lcpi.rules.rule import Rule
from lcpi.rules.target import Target
from lcpi.validation.coverage import RowOutcomes
from lcpi.validation.cross_validation import add_to_tallies, cross_validate, new_tallies
from lcpi.validation.evaluation import note_left_out, warn_if_dependence_unknown

MEASURES = {"mean_length": "length", "coverage": "covered", "log_score": "log_score"}  # of `RowOutcomes`


class Contender(NamedTuple):
    """A model, with its rows and its own rule."""

    data: CalibrationData
    rule: Rule


def _check_alike(name: Hashable, model: Contender, first: Contender) -> None:
    ours, theirs = model.data.fitted, first.data.fitted
    label, other = ((own.encoder.censoring or own.encoder.response).label for own in (ours, theirs))
    if label != other:
        raise LcpiError(
            f"model {name!r} is for {label!r}, and the first for {other!r}. Models of one response can be compared; "
            "for another scale, give transform=."
        )
    if ours.description.discrete != theirs.description.discrete:
        raise LcpiError(f"only one of {name!r} and the first model is discrete. Give discrete=True to both.")
    if ours.encoder.response.label != theirs.encoder.response.label:
        raise LcpiError(f"model {name!r} has another since= than the first. Fit both with the same one.")
    if model.rule.set_family.side != first.rule.set_family.side:
        raise LcpiError(
            f"model {name!r} has another Window(side=) than the first, so their lengths mean different things. Read "
            "each one's evaluate()."
        )
    for option in ("cluster", "time", "sampling_weights"):
        if getattr(ours.encoder.study, option) != getattr(theirs.encoder.study, option):
            raise LcpiError(
                f"model {name!r} has another {option}= than the first. Fit both with the same one."
            )
    a, b = model.data.training, first.data.training
    if (
        a is not None
        and b is not None
        and ours.encoder.study.horizon != theirs.encoder.study.horizon
        and np.array_equal(a.positions, b.positions)
    ):
        raise LcpiError(f"model {name!r} has another horizon= than the first. Fit both with the same one.")
    if a is None or b is None or a.all_rows or b.all_rows:
        same = (
            ours.row_counts.used == theirs.row_counts.used
            and ours.largest_response == theirs.largest_response
        )
    else:
        same = np.array_equal(a.observed.y, b.observed.y, equal_nan=True)
    if not same and (ours.row_counts.held_out or theirs.row_counts.held_out):
        raise LcpiError(
            f"model {name!r} was fitted to other rows than the first, since a calibration share is kept from the fit. "
            "Give both the same calibration= and rng=."
        )
    if not same:
        raise LcpiError(
            f"model {name!r} was fitted to other rows than the first ({ours.row_counts.used:,} and "
            f"{theirs.row_counts.used:,}). Fit both to one frame; if their predictors are missing in different rows, "
            'drop those rows first, or give missing="keep".'
        )


def _same_target(a: Target, b: Target) -> bool:
    return all(repr(getattr(a, item.name)) == repr(getattr(b, item.name)) for item in fields(Target))


def _at_the_first_target(model: Contender, first: Contender, frame: pd.DataFrame | None) -> Contender:
    """The model in its own form, calibrated as the first one was; without a frame, also on the first one's folds."""
    data, lead, own = model.data, first.data, model.rule.target
    target = replace(first.rule.target, window=own.window, importance=own.importance)
    if own.window or own.importance:
        target = replace(target, grid=None)
    if model.rule.updates is not None and not _same_target(own, target):
        raise LcpiError(
            "a model whose λ was updated cannot be moved to the first model's target. Put it first."
        )
    if (data.training is None or model.rule.updates is not None) and _same_target(own, target):
        return model
    if frame is None:
        ours, theirs = (
            each.need_rows_in_memory("compare without data", "Give it a labeled frame")
            for each in (data, lead)
        )
        if theirs.refits and not (ours.refits and _same_splits(ours, theirs)):
            data = replace(data, training=replace(ours, shared_splits=theirs.splits))
    unlabeled = getattr(lead.unlabeled, "frame", frame if data.training is None else None)
    calibration: object = (
        "model" if lead.calibration_kind == "model" else getattr(lead.calibration, "frame", None)
    )
    if lead.calibration_kind == "share":
        calibration = lead.need_training("a calibration share").share
    data = data.with_unlabeled(unlabeled).with_calibration(calibration)
    return Contender(data, find_rule(data, target))


def _same_splits(a: TrainingData, b: TrainingData) -> bool:
    return len(a.splits) == len(b.splits) and all(
        np.array_equal(ours[1], theirs[1]) for ours, theirs in zip(a.splits, b.splits, strict=True)
    )


def _outcomes(model: Contender, frame: pd.DataFrame | None) -> RowOutcomes:
    data, rule = model
    if frame is None:
        training = data.need_rows_in_memory("compare without data", "Give it a labeled frame")
        outcomes = RowOutcomes.blank(len(training.frame), training.design)
        cross_validate(training, rule, [rule.log_threshold], outcomes)
        return outcomes
    rows = LocalRows.of(data.fitted, frame, "data", labeled=True)
    assert rows.responses is not None
    outcomes = RowOutcomes.blank(len(frame), rows.design)
    blocks = rows.grouped(rule.columns)
    widths = [np.nan_to_num(rule.mean_length)]
    tallies = new_tallies(1, len(rule.groups))
    add_to_tallies(tallies, blocks, rows.responses, rule.set_family, [rule.log_threshold], widths, outcomes)
    return outcomes


def _figures(own: RowOutcomes, first: RowOutcomes, rows: IntArray) -> dict[str, float]:
    design, figures = first.design.take(rows), {}
    pairs = {
        name: (getattr(own, key)[rows] * 1.0, getattr(first, key)[rows] * 1.0)
        for name, key in MEASURES.items()
    }
    with np.errstate(invalid="ignore"):  # a response outside a law's support has a log score of -∞
        for name, (ours, _) in pairs.items():
            figures[name] = float(np.average(ours, weights=design.weights))
        for name, (ours, theirs) in pairs.items():
            differences = np.where(ours == theirs, 0, ours - theirs)
            figures[f"{name}_diff"] = float(np.average(differences, weights=design.weights))
            figures[f"{name}_diff_se"] = float(np.sqrt(Sums.of(differences, design).variance()[0][0]))
    return figures


def compare(models: Mapping[Hashable, Contender], frame: pd.DataFrame | None) -> pd.DataFrame:
    first = next(iter(models.values()))
    for name, model in models.items():
        _check_alike(name, model, first)
        if frame is None and model.rule.updates is not None:
            raise LcpiError(
                f"the λ of model {name!r} was updated, so it cannot be cross-validated. Give a labeled frame."
            )
    trainings = [model.data.training for model in models.values()]
    lead = first.data.training
    some_refit = any(each and each.refits for each in trainings)
    if frame is None and lead and some_refit and not lead.refits:
        # If any model must be refitted, all are, on the same folds.
        data = replace(first.data, training=replace(lead, shared_splits=lead.splits))
        with collecting_warnings():
            first = Contender(data, find_rule(data, first.rule.target))
    with collecting_warnings():  # each fit has given its own
        ready = [first, *(_at_the_first_target(model, first, frame) for model in list(models.values())[1:])]
    outcomes = [_outcomes(model, frame) for model in ready]
    weights = outcomes[0].design.weights
    usable = np.all([~np.isnan(each.length) for each in outcomes], axis=0) & (
        True if weights is None else weights > 0
    )
    if frame is not None:
        note_left_out(int(usable.sum()), len(frame), RowProblems())
        warn_if_dependence_unknown(first.data.fitted, frame)
        if not usable.all():
            warn(f"{counted(int((~usable).sum()))} of data left out, since not every model can score them.")
    table = pd.DataFrame(
        [_figures(each, outcomes[0], np.flatnonzero(usable)) for each in outcomes], list(models)
    )
    bounds = first.rule.target.limits  # every law has a mass on those
    masses = [{*model.data.fitted.description.point_masses, *bounds} for model in models.values()]
    if other := [name for name, own in zip(models, masses, strict=True) if own != masses[0]]:
        table.loc[table.index.isin(other), ["log_score_diff", "log_score_diff_se"]] = np.nan
        warn(
            f"{listing(other)} and the first model have different point masses. A probability cannot be compared "
            "with a density, so log_score_diff is NaN; read coverage_diff."
        )
    return table
