"""Coverage against mean length, from one fitted model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lcpi._checks import as_list, positive
from lcpi._errors import LcpiError, collecting_warnings
from lcpi.data.frames import FrameLike, as_frame
from lcpi.data.lengths import Lengths, Share, read_length
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.checks import refuse_fits_without_percentage, warn_of_units
from lcpi.pipeline.fitted import LocalRows
from lcpi.rules.measure import measure_lengths, shortest_lengths
from lcpi.rules.pool import Pool
from lcpi.rules.rule import Rule, thresholds_for_length
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import LOWEST
from lcpi.validation.cross_validation import Performance, add_to_tallies, cross_validate, new_tallies
from lcpi.validation.evaluation import note_left_out, warn_if_dependence_unknown

STEPS = 16


def _default_lengths(pool: Pool, rule: Rule) -> list[float]:
    """Round steps up to where the model expects to cover nearly all, and the chosen length."""
    set_family, chosen = rule.set_family, rule.chosen_length
    choices = pool.sample.batches[0].choices(set_family)
    most = set_family.longest(pool.sample.batches[0].density)
    shortest = set_family.shortest
    if set_family.min_probability or set_family.limits_vary:
        shortest = shortest_lengths(pool, set_family).max()
    if set_family.limits_vary:
        most = float(
            np.nanmin(measure_lengths(pool.sample, set_family, np.full(len(pool.counts), LOWEST)).mean)
        )
    sd = float(np.mean(choices.costs(np.exp(-choices.law.log_peak())))) / np.sqrt(
        2 * np.pi
    )  # for a normal law
    longest = min(max((4.5 if set_family.side == "both" else 3.0) * sd, 1.25 * chosen), most)
    size = rule.unit.size
    rough = (longest - shortest) / STEPS / size
    if not rough > 0:
        return [chosen]
    step = min(
        m * 10 ** np.floor(np.log10(rough))
        for m in (1, 2, 2.5, 5, 10)
        if m * 10 ** np.floor(np.log10(rough)) >= rough
    )
    step *= size
    steps = step * np.arange(np.floor(shortest / step) + 1, np.ceil(longest / step) + 1)
    steps = steps[(steps < 0.98 * most) & (np.abs(steps - chosen) > step / 100)]
    return sorted([float(f"{length / size:.12g}") * size for length in steps] + [chosen])


def _checked_lengths(lengths: object, rule: Rule) -> tuple[list[float], Rule]:
    """With the rule whose lengths are of their kind: percentages, or not."""
    given = [read_length(length, "lengths", rule.target.durations) for length in as_list(lengths)]
    if not given:
        raise LcpiError("lengths is empty. Give some, or leave it out.")
    if len(kinds := {isinstance(length, Share) for length in given}) > 1:
        raise LcpiError("lengths mixes percentages with other lengths. Give one kind at a time.")
    if kinds == {True} and rule.target.grid:
        raise LcpiError("grid= is the paper's estimator, which has no percentages. Give plain lengths.")
    relative = ("length",) * kinds.pop() + tuple(name for name in rule.target.relative if name != "length")
    set_family = replace(rule.set_family, relative=relative)
    numbers = [positive(x, "each of lengths") for x in given]
    shortest, longest = max([set_family.min_length, *set_family.widths[:1]]), set_family.max_length
    if not relative and not shortest <= min(numbers) <= max(numbers) <= longest:
        say = set_family.unit(max(numbers)).text
        if set_family.widths:
            raise LcpiError(
                f"lengths must lie within Window's widths and any limits, from {say(shortest)} to {say(longest)}."
            )
        raise LcpiError(f"lengths must lie from min_length ({say(shortest)}) to max_length ({say(longest)}).")
    return numbers, rule if relative == rule.set_family.relative else replace(rule, set_family=set_family)


def tradeoff(
    data: CalibrationData, rule: Rule, lengths: Lengths | None, frame: FrameLike
) -> tuple[pd.DataFrame, SetFamily]:
    """The table, and the family whose lengths it has."""
    fitted, by, groups = data.fitted, rule.target.by, rule.groups
    if frame is None:
        training = data.need_training("a cross-validated tradeoff", "Give data= a labeled frame")
    else:
        rows = LocalRows.of(fitted, as_frame(frame), "data", labeled=True)
        evaluated = rows.pool(rule.columns)[0]
        problems = RowProblems()
        if evaluated.counts.sum() < rows.total:
            fitted.encoder.observed(rows.frame, "data", problems)
            problems.update(fitted.encoder.encode(rows.frame).problems)
            if rows.design.weights is not None:
                problems.note_missing(
                    str(fitted.encoder.study.sampling_weights), np.isnan(rows.design.weights)
                )
        note_left_out(int(evaluated.counts.sum()), rows.total, problems)
        warn_if_dependence_unknown(fitted, rows.frame)
    pool = (
        evaluated
        if data.training is None and data.unlabeled is None
        else data.unlabeled_rows().pool(rule.columns)[0]
    )
    if lengths is None:
        lengths = _default_lengths(pool, rule)
    else:
        lengths, rule = _checked_lengths(lengths, rule)
        if not rule.set_family.is_relative:  # the extremes may be meant, but hardly the middle
            warn_of_units(fitted, pool, sorted(lengths)[len(lengths) // 2])
    if rule.set_family.relative:
        refuse_fits_without_percentage(pool, rule.set_family)
    pool = pool.for_many_passes(rule.set_family)
    grid = rule.target.resolved_grid(fitted.largest_response)
    with collecting_warnings():
        levels = [thresholds_for_length(pool, rule.set_family, grid, length)[0] for length in lengths]
    if frame is None:
        tallies = cross_validate(training, rule, levels)
    else:
        assert rows.responses is not None
        evaluated = evaluated.for_many_passes(rule.set_family)
        tallies = new_tallies(len(levels), len(groups))
        widths = [measure_lengths(evaluated, rule.set_family, level).mean for level in levels]
        add_to_tallies(tallies, rows.grouped(rule.columns), rows.responses, rule.set_family, levels, widths)
    _, coverage, empty, expected, constant, _ = np.transpose(
        [Performance.of(tally.sums) for tally in tallies]
    )
    low, high = np.transpose([tally.coverage.interval() for tally in tallies])
    return pd.DataFrame(
        {
            "length": lengths,
            "threshold": [np.nan if by else np.exp(level[0]) for level in levels],
            "coverage": coverage,
            "coverage_low": low,
            "coverage_high": high,
            "model_coverage": expected,
            "constant_width_coverage": constant,
            "empty_share": empty,
        }
    ), rule.set_family
