"""The sets' performance at several thresholds at once: cross-validated, or on a labeled frame."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._progress import pulse
from lcpi.pipeline.distribution import BoundedLaw
from lcpi.pipeline.fitted import Block, LocalRows
from lcpi.pipeline.responses import Responses, outer_ends
from lcpi.pipeline.training import AllRows, TrainingData
from lcpi.rules.length import NEXT_STEP, hold_length
from lcpi.rules.measure import Sums, measure_lengths
from lcpi.rules.pool import Pool
from lcpi.rules.rule import Rule
from lcpi.sets.base import SetFamily
from lcpi.validation.coverage import Coverage, RowOutcomes, Verdicts, constant_width_coverage

WIDEST_STEP = 3.0  # in log λ; a wider one runs to a limit of the sets


class Performance(NamedTuple):
    """Means over the evaluated rows."""

    length: float
    coverage: float
    empty_share: float
    expected: float  # the coverage under the fitted law
    constant: float  # the coverage of each row's best single interval of the mean length
    below: float = np.nan  # the share of responses below their windows

    @property
    def above(self) -> float:
        return max(1 - self.coverage - self.below, 0.0)

    @staticmethod
    def of(tallies: FloatArray) -> "Performance":
        """From a `Tally`'s sums, over all groups."""
        totals = tallies.sum(axis=1)
        length, *shares = (totals[1:] / totals[0]).tolist()
        return Performance(length, *np.clip(shares, 0, 1).tolist())  # under censoring, an estimate may pass 1


@dataclass
class Tally:
    """Weighted sums at one threshold."""

    sums: FloatArray  # 1 and then the fields of `Performance`, × groups
    covered: list[Sums]  # of each block of rows
    filled: FloatArray  # see `Responses.filled`
    known: FloatArray  # the rows that are known to be covered, and to be missed

    @property
    def rows(self) -> int:
        return int(sum(sums.plain[0, 0] for sums in self.covered))

    @property
    def coverage(self) -> Coverage:
        return Coverage.of(Sums.total(self.covered), self.filled)


def new_tallies(thresholds: int, groups: int) -> list[Tally]:
    shape = 1 + len(Performance._fields), max(groups, 1)
    return [Tally(np.zeros(shape), [], np.zeros(2), np.zeros(2)) for _ in range(thresholds)]


def add_to_tallies(
    tallies: Sequence[Tally],
    blocks: Iterable[Block],
    responses: Responses,
    set_family: SetFamily,
    levels: Sequence[FloatArray],
    widths: Sequence[FloatArray],
    outcomes: RowOutcomes | None = None,
) -> None:
    """Add some rows to the tally of each threshold. `widths` are the mean lengths there, for the constant width."""
    bounds, y = (set_family.low, set_family.high), responses.y
    piled = bool(np.sum(y == bounds[0]) > 1), bool(np.sum(y == bounds[1]) > 1)
    for block in blocks:
        pulse()
        batch = block.batch.tabulate(set_family)
        own = responses.take(block.rows)
        choices = batch.choices(set_family)
        law = batch.density
        ones = np.ones(len(batch))
        weights = batch.design.weights_or_ones(len(batch))
        credit = own.judge(batch.density, set_family)
        for tally, level, width in zip(tallies, levels, widths, strict=True):
            sets = batch.sets(set_family, level)
            seen = Verdicts.of(choices, sets, own, credit)
            constant = constant_width_coverage(choices, credit, ones * batch.by_row(width), piled)
            chance = set_family.probability(law, sets)
            columns = ones, np.nan_to_num(seen.length), seen.covered, seen.empty, chance, constant, seen.below
            tally.sums += [batch.by_group(column, len(level)) for column in columns]
            tally.covered.append(Sums.of(seen.covered, batch.design))
            tally.filled += weights @ seen.filled
            tally.known += np.array(own.verdicts(sets, outer_ends(law, set_family))) @ weights
        if outcomes is not None:
            mean, sd = law.moments()
            outcomes.record(block.rows, seen)
            drawn = own.drawn(law, np.random.default_rng([0, *block.rows[:1]]).random(len(law)))
            outcomes.residual[block.rows] = (drawn - mean) / np.maximum(sd, 1e-300)
            outcomes.sd[block.rows], outcomes.probability[block.rows] = sd, chance
            outcomes.log_score[block.rows] = own.log_likelihood(
                law, BoundedLaw.within(law, set_family).logpdf
            )


def _lengths(pool: Pool, set_family: SetFamily, level: FloatArray) -> FloatArray:
    return np.nan_to_num(measure_lengths(pool, set_family, level).mean, nan=set_family.shortest)


def _middle_of_step(pool: Pool, set_family: SetFamily, level: FloatArray) -> FloatArray:
    """A discrete λ lies on the edge of a step, where the least change in the laws adds a value to every set."""
    length = _lengths(pool, set_family, level)
    bottom, top = (hold_length(pool, set_family, length * share)[0] for share in (1, 1 - 1e-8))
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(top - bottom) < WIDEST_STEP, (top + bottom) / 2, level)


def _nearest_to(pool: Pool, set_family: SetFamily, length: FloatArray) -> FloatArray:
    """The log λ whose mean length is nearest. Discrete lengths take long steps where many rows share a law."""
    level, lengths = hold_length(pool, set_family, length)
    if lengths.next_mean is None:
        return level
    return np.where(lengths.next_mean - length < length - lengths.mean, level - NEXT_STEP, level)


def tallied(
    rule: Rule,
    levels: Sequence[FloatArray],
    widths: Sequence[FloatArray],
    rows: LocalRows,
    outcomes: RowOutcomes | None = None,
) -> list[Tally]:
    """For rows whose laws are so near the final ones that each λ can be used as it is."""
    assert rows.responses is not None
    tallies = new_tallies(len(levels), len(rule.groups))
    blocks = rows.grouped(rule.columns)
    add_to_tallies(tallies, blocks, rows.responses, rule.set_family, levels, widths, outcomes)
    return tallies


def _on_all_rows(
    training: TrainingData,
    rows: AllRows,
    rule: Rule,
    levels: Sequence[FloatArray],
    outcomes: RowOutcomes | None,
) -> list[Tally]:
    """Each row is left out in turn, by a formula. The `outcomes` are for checks, and are those of the sample."""
    pool = rows.unlabeled.pool(rule.columns)[0]
    own = [level is rule.log_threshold and not rule.unlabeled_given for level in levels]
    widths = [
        np.nan_to_num(rule.mean_length) if known else _lengths(pool, rule.set_family, level)
        for level, known in zip(levels, own, strict=True)
    ]
    if outcomes is not None:
        tallied(rule, levels, widths, training.cross_fitted, outcomes)
    parts = rows.map(partial(tallied, rule, levels, widths), rule.columns.names)
    return [
        Tally(
            np.sum([part.sums for part in each], axis=0),
            [sums for part in each for sums in part.covered],
            np.sum([part.filled for part in each], axis=0),
            np.sum([part.known for part in each], axis=0),
        )
        for each in zip(*parts, strict=True)
    ]


def cross_validate(
    training: TrainingData, rule: Rule, levels: Sequence[FloatArray], outcomes: RowOutcomes | None = None
) -> list[Tally]:
    """The tally of each threshold, with each row's density from a model that did not see it.

    A fold's model cannot reuse λ, since a slightly larger σ̂ could empty all its sets. It holds, on its own
    rows, the mean length that λ gives on the labeled rows. A forecast's rows are unlike those, so its λ comes
    from its `Footing`.
    """
    if training.all_rows is not None:
        return _on_all_rows(training, training.all_rows, rule, levels, outcomes)
    by = rule.target.by
    groups = rule.groups
    set_family = rule.set_family.for_folds()
    labeled = training.like_folds.pool(rule.columns)[0]
    if not labeled.counts.sum():
        raise LcpiError(
            f"cross-validation is not possible, since no labeled row is in a group of {by!r} that has a λ."
        )
    labeled = labeled.for_many_passes(set_family)
    labeled_lengths = [_lengths(labeled, rule.set_family, level) for level in levels]
    if set_family.in_steps and training.folds[0].footings is not None:
        levels = [_middle_of_step(labeled, set_family, level) for level in levels]
    levels = [training.level_for_folds(level, set_family, rule.columns) for level in levels]
    tallies = new_tallies(len(levels), len(groups))
    for fold in training.folds:
        pool = fold.tested.pool(rule.columns)[0]
        if not pool.counts.sum():
            continue
        pool = pool.for_many_passes(set_family)
        if fold.footings is None:
            own = [_nearest_to(pool, set_family, length) for length in labeled_lengths]
            widths = labeled_lengths
        else:
            own = [fold.from_final(level, set_family) for level in levels]
            widths = [_lengths(pool, set_family, level) for level in own]
        add_to_tallies(
            tallies, fold.tested.grouped(rule.columns), training.responses, set_family, own, widths, outcomes
        )
    if not tallies[0].covered:
        raise LcpiError(
            f"cross-validation is not possible, since no row that it predicts is in a group of {by!r}."
        )
    return tallies
