"""Coverage against mean length, from one fitted model."""

import numpy as np
import pandas as pd

from lcpi._arrays import Numbers
from lcpi._checks import as_list, positive
from lcpi._errors import LcpiError, collecting_warnings
from lcpi.data.frames import FrameLike, as_frame
from lcpi.data.lengths import length_in_days
from lcpi.formula.reading import RowProblems
from lcpi.pipeline.calibration import CalibrationData
from lcpi.pipeline.rows import LocalRows
from lcpi.rules.length import measure_lengths, shortest_lengths
from lcpi.rules.pool import Pool
from lcpi.rules.rule import Rule, thresholds_for_length
from lcpi.validation.coverage import wilson
from lcpi.validation.cross_validation import Performance, add_to_tallies, cross_validate, new_tallies
from lcpi.validation.evaluation import note_left_out, warn_if_dependence_unknown

STEPS = 16


def _default_lengths(pool: Pool, rule: Rule) -> list[float]:
    """Round steps up to where the model expects to cover nearly all, and the chosen length."""
    set_family, chosen = rule.set_family, rule.chosen_length
    density = pool.sample.batches[0].density
    longest = min(
        max(4.5 * float(np.mean(np.exp(-density.log_peak()))) / np.sqrt(2 * np.pi), 1.25 * chosen),
        set_family.longest(density),
    )
    shortest = (
        shortest_lengths(pool, set_family).max() if set_family.min_probability else set_family.min_length
    )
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
    steps = steps[(steps < 0.98 * set_family.longest(density)) & (np.abs(steps - chosen) > step / 100)]
    return sorted([float(f"{length / size:.12g}") * size for length in steps] + [chosen])


def _checked_lengths(lengths: Numbers, rule: Rule, durations: bool) -> list[float]:
    given = [
        positive(length_in_days(length, "lengths", durations), "each of lengths")
        for length in as_list(lengths)
    ]
    if not given:
        raise LcpiError("lengths is empty. Give some, or leave it out.")
    shortest, longest = rule.set_family.min_length, rule.set_family.max_length
    if not shortest <= min(given) <= max(given) <= longest:
        say = rule.set_family.unit(max(given)).text
        raise LcpiError(f"lengths must lie from min_length ({say(shortest)}) to max_length ({say(longest)}).")
    return given


def tradeoff(data: CalibrationData, rule: Rule, lengths: Numbers | None, frame: FrameLike) -> pd.DataFrame:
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
    lengths = (
        _default_lengths(pool, rule)
        if lengths is None
        else _checked_lengths(lengths, rule, fitted.encoder.response.is_duration)
    )
    pool, grid = pool.for_many_passes(rule.set_family), rule.target.resolved_grid(fitted.largest_response)
    with collecting_warnings():
        levels = [thresholds_for_length(pool, rule.set_family, grid, length)[0] for length in lengths]
    if frame is None:
        tallies = cross_validate(training, rule, levels)
    else:
        assert rows.responses is not None
        evaluated, tallies = evaluated.for_many_passes(rule.set_family), new_tallies(len(levels), len(groups))
        widths = [measure_lengths(evaluated, rule.set_family, level).mean for level in levels]
        add_to_tallies(tallies, rows.grouped(rule.columns), rows.responses, rule.set_family, levels, widths)
    _, coverage, empty, expected, constant = np.transpose([Performance.of(tally.sums) for tally in tallies])
    low, high = wilson(coverage, np.array([tally.figures()[1] for tally in tallies]))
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
    )
