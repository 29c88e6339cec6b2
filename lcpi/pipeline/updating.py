"""`Results.update`: what a batch of later rows says of λ. `rules/updates.py` turns that into a new one."""

from dataclasses import replace

import numpy as np

from lcpi._arrays import FloatArray, IntArray
from lcpi._errors import LcpiError, counted, warn
from lcpi.pipeline.fitted import Block, LocalRows
from lcpi.pipeline.responses import warn_if_filled
from lcpi.rules.measure import measure_lengths
from lcpi.rules.pool import Batch, LocalPool, join_batches
from lcpi.rules.rule import Rule
from lcpi.rules.updates import OFFSETS, Updates

CURVE_ROWS = 300  # of each group in a batch, whose lengths are found at every place of the curve
MANY_ROWS = 30  # in a batch; in a smaller one, chance decides how many the law must fill in
LONGEST = 1e3  # times the target; under a transform, the far end of the curve would overflow


def _coverage_curve(scores: FloatArray, weights: FloatArray, levels: FloatArray) -> FloatArray:
    order = np.argsort(-scores)
    covered = np.append(0, np.cumsum(weights[order]))[np.searchsorted(-scores[order], -levels, side="right")]
    return covered / weights.sum()


def _length_curve(rule: Rule, batch: Batch, weights: FloatArray, levels: FloatArray) -> FloatArray:
    """Each row is repeated at every level, as if those were groups."""
    some = np.flatnonzero(weights)
    some = some[batch.take(some).sample_rows(CURVE_ROWS / len(some))]
    ready = batch.take(some).tabulate(rule.set_family)
    sums = np.zeros(len(levels))
    rows, places = np.divmod(np.arange(len(some) * len(levels)), len(levels))
    for start in range(0, len(rows), size := ready.density.block_rows):
        own, place = rows[start : start + size], places[start : start + size]
        with np.errstate(over="ignore", invalid="ignore"):
            lengths = replace(ready.take(own), group=place).lengths(rule.set_family, levels)
        sums += np.bincount(
            place, weights[some][own] * np.fmin(lengths, LONGEST * rule.chosen_length), len(levels)
        )
    return np.maximum.accumulate(sums / weights[some].sum())


def _usable(rule: Rule, rows: LocalRows) -> list[Block]:
    by = rule.target.by
    if rows.responses is not None and np.isnan(rows.responses.y).all():
        raise LcpiError(
            "under a coverage, update needs each row's response, and it is missing in every row of data. Give the "
            "batch once its outcomes are known."
        )
    blocks = list(rows.grouped(rule.columns))
    if left_out := rows.total - sum(len(block.rows) for block in blocks):
        other = f", or a group of {by!r} that has no λ" if by else ""
        warn(f"update leaves out {counted(left_out)} of data, for a missing value or an unseen level{other}.")
    return blocks


def _measured_on(rule: Rule, pool: LocalPool, seen: IntArray) -> Rule:
    """With the lengths that the batch would now get. Groups that it lacks keep their figures."""
    lengths = measure_lengths(pool, rule.set_family, rule.log_threshold)
    return replace(
        rule,
        mean_length=np.where(seen, lengths.mean, rule.mean_length),
        mean_length_se=np.where(seen, lengths.se, rule.mean_length_se),
        empty_share=np.where(seen, lengths.empty_share, rule.empty_share),
        unlabeled_rows=np.where(seen, seen, rule.unlabeled_rows),
        unlabeled_dropped=0,
        unlabeled_weight=None,
        next_length=None,
    )


def updated_rule(rule: Rule, rows: LocalRows) -> Rule | None:
    """None if no row can be used."""
    blocks = _usable(rule, rows)
    target = rule.target
    groups = len(rule.log_threshold)
    pool = LocalPool([block.batch for block in blocks], groups)
    if not pool.totals.any():
        return None
    sums, scores, filled = np.zeros((3, groups)), [], 0.0
    rng = np.random.default_rng(0 if rule.updates is None else rule.updates.batches)  # for censored rows
    for block in blocks:
        batch = block.batch.tabulate(rule.set_family)
        sets = batch.sets(rule.set_family, rule.log_threshold)
        outcomes = lengths = np.nan_to_num(batch.choices(rule.set_family).costs(sets.length))
        if rows.responses is not None:
            responses = rows.responses.take(block.rows)
            outcomes = responses.judge(batch.density, rule.set_family)(sets)
            unknown = responses.filled(batch.density, rule.set_family, sets, outcomes).sum(axis=1)
            filled += batch.by_group(unknown, groups).sum()
            scores.append(
                batch.scores(rule.set_family, responses.drawn(batch.density, rng.random(len(batch))))
            )
        sums += [batch.by_group(values, groups) for values in (np.ones(len(batch)), outcomes, lengths)]
    if pool.counts.sum() >= MANY_ROWS:
        warn_if_filled(filled / pool.totals.sum(), "rows of this batch")
    updates = rule.updates or Updates.start(
        target, rule.log_threshold, float(pool.log_peaks(rule.set_family).mean())
    )

    whole = join_batches(pool.batches)
    seen = np.where(pool.totals > 0, pool.counts, 0)
    weights = np.ones(len(whole)) if whole.design.weights is None else whole.design.weights
    curves = np.zeros((groups, len(OFFSETS)))
    levels = updates.levels
    log_threshold = rule.log_threshold.copy()
    for group in np.flatnonzero(seen):
        own = weights if whole.group is None else weights * (whole.group == group)
        if rows.responses is None:
            curves[group] = _length_curve(rule, whole, own, levels[group])
        else:
            curves[group] = _coverage_curve(np.concatenate(scores), own, levels[group])
    updates = updates.learnt(target, seen, sums, curves)
    for group in np.flatnonzero(seen):
        log_threshold[group] = updates.log_threshold(target, int(group), seen[group])
    if target.coverage is not None and np.any(updates.curve[:, -1] < target.coverage):
        warn(
            f"coverage={target.coverage:g} is out of reach: too many recent responses lie outside every set that "
            "max_length, the bounds and the transform allow. Loosen those, or fit again."
        )
    return _measured_on(replace(rule, log_threshold=log_threshold, updates=updates), pool, seen)
