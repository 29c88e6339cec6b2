"""The coverage rule for censored rows: the λ at which their estimated coverage meets the target.

A censored row has no score to rank, so λ is found as a root instead.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi.data.labels import Label
from lcpi.densities.sets import Sets
from lcpi.pipeline.fitted import LocalRows
from lcpi.pipeline.responses import Responses, warn_if_filled
from lcpi.rules.coverage import group_places, refuse_too_few
from lcpi.rules.pool import KEPT_TABLES, Batch
from lcpi.rules.target import RuleColumns
from lcpi.sets.base import SetFamily
from lcpi.sets.roots import LOWEST, solve_decreasing

Carry = Callable[
    [FloatArray], FloatArray
]  # from the final fit's log λ to the one that does the same for some rows
RESOLUTION = 1e-4  # in log λ


class _Part(NamedTuple):
    batch: Batch
    responses: Responses
    credit: Callable[[Sets], FloatArray]
    carry: Carry


class CensoredRows:
    """Some labeled rows, ready to be judged at many thresholds."""

    def __init__(
        self,
        parts: Iterable[tuple[LocalRows, Carry]],
        set_family: SetFamily,
        columns: RuleColumns,
    ) -> None:
        self.set_family, self.groups, self.parts, count = set_family, columns.thresholds, [], 0
        for rows, carry in parts:
            assert rows.responses is not None
            for block in rows.grouped(columns):
                count += len(block.rows)
                batch = block.batch.tabulate(set_family) if count <= KEPT_TABLES else block.batch
                own = rows.responses.take(block.rows)
                self.parts.append(_Part(batch, own, own.judge(batch.density, set_family), carry))

    def sums(self, level: FloatArray) -> FloatArray:
        """For each group: its rows; the sums of their weights and squared weights; and of their credit and filling."""
        sums = np.zeros((5, self.groups))
        for batch, responses, credit, carry in self.parts:
            sets = batch.sets(self.set_family, carry(level))
            covered = credit(sets)
            filled = responses.filled(batch.density, self.set_family, sets, covered).sum(axis=1)
            values = np.ones(len(batch)), batch.design.weights_or_ones(len(batch)), covered, filled
            sums += np.array(
                [batch.counts(self.groups), *(batch.by_group(own, self.groups) for own in values)]
            )
        return sums


class CensoredCalibration:
    """It stands in for `CalibrationScores`. `sums` is that of `CensoredRows`, and `start` a first log λ."""

    def __init__(
        self, sums: Callable[[FloatArray], FloatArray], groups: tuple[Label, ...], start: float
    ) -> None:
        self.sums, self.groups, self.start = sums, groups, np.full(max(len(groups), 1), start)
        self.widest = sums(np.full(len(self.start), LOWEST))
        self.rows = int(self.widest[0].sum())

    def held(self, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        _, weight, squares, covered, _ = self.sums(level)
        effective = weight**2 / np.maximum(squares, 1e-300)
        return covered / np.maximum(weight, 1e-300), effective

    def levels(self, coverage: float, by: str | None) -> FloatArray:
        """As in split conformal prediction, a new row counts among the misses."""
        places = group_places(self.groups, by)
        _, weight, squares, most, _ = self.widest
        effective = weight**2 / np.maximum(squares, 1e-300)
        for count, place in zip(effective, places, strict=True):
            refuse_too_few(int(count + 1e-6), coverage, place)
        wanted = np.minimum(coverage * (1 + 1 / effective), (1 + coverage) / 2)
        if np.any(short := most / weight < wanted):
            raise LcpiError(
                f"coverage={coverage:g} cannot be held{places[int(np.argmax(short))]}: too many calibration responses "
                "lie outside every set that max_length and the bounds allow. Loosen those, or ask for less coverage."
            )

        def excess(level: FloatArray) -> FloatArray:
            return self.sums(level)[3] / weight - wanted

        always = excess(np.full(len(weight), -LOWEST)) >= 0
        level = solve_decreasing(
            lambda level: np.where(always, 0, excess(level)), self.start, -0.2, 0.0, RESOLUTION
        )
        level[always] = np.inf
        warn_if_filled(self.sums(level)[4].sum() / weight.sum(), "rows that set λ")
        return level
