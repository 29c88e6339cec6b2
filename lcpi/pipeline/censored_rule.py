"""The coverage rule for censored rows: the λ at which their estimated coverage meets the target.

A censored row has no score to rank, so λ is found as a root instead.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi.data.labels import Label
from lcpi.densities.sets import Sets
from lcpi.pipeline.rows import LocalRows
from lcpi.rules.coverage import group_places, refuse_too_few
from lcpi.rules.pool import KEPT_TABLES, Batch
from lcpi.rules.roots import LOWEST, solve_decreasing
from lcpi.rules.set_family import SetFamily

Carry = Callable[
    [FloatArray], FloatArray
]  # from the final fit's log λ to the one that does the same for some rows
RESOLUTION = 1e-4  # in log λ


@dataclass(frozen=True)
class _Part:
    batch: Batch
    credit: Callable[[Sets], FloatArray]
    carry: Carry


class CensoredCalibration:
    """It stands in for `CalibrationScores`."""

    def __init__(
        self,
        parts: Iterable[tuple[LocalRows, Carry]],
        set_family: SetFamily,
        by: str | None,
        groups: tuple[Label, ...],
    ) -> None:
        self.set_family, self.groups, self.parts, self.rows = set_family, groups, [], 0
        for rows, carry in parts:
            assert rows.responses is not None
            for block in rows.grouped(by, groups):
                self.rows += len(block.rows)
                batch = block.batch.tabulate(set_family) if self.rows <= KEPT_TABLES else block.batch
                self.parts.append(
                    _Part(batch, rows.responses.take(block.rows).judge(batch.density, set_family), carry)
                )

    def _total(self, values: Callable[[_Part], FloatArray]) -> FloatArray:
        count = max(len(self.groups), 1)
        return sum((part.batch.by_group(values(part), count) for part in self.parts), np.zeros(count))

    def levels(self, coverage: float, by: str | None) -> FloatArray:
        """As in split conformal prediction, a new row counts among the misses."""
        places = group_places(self.groups, by)
        weight = self._total(lambda part: np.ones(len(part.batch)))
        squares = self._total(lambda part: part.batch.design.weights_or_ones(len(part.batch)))
        effective = weight**2 / np.maximum(squares, 1e-300)
        for count, place in zip(effective, places, strict=True):
            refuse_too_few(int(count + 1e-6), coverage, place)
        wanted = np.minimum(coverage * (1 + 1 / effective), (1 + coverage) / 2)

        def excess(level: FloatArray) -> FloatArray:
            credit = self._total(
                lambda part: part.credit(part.batch.sets(self.set_family, part.carry(level)))
            )
            return credit / weight - wanted

        widest, narrowest = (excess(np.full(len(weight), end)) for end in (LOWEST, -LOWEST))
        if np.any(widest < 0):
            raise LcpiError(
                f"coverage={coverage:g} cannot be held{places[int(np.argmin(widest))]}: too many calibration responses "
                "lie outside every set that max_length and the bounds allow. Loosen those, or ask for less coverage."
            )
        start = np.full(
            len(weight), np.median(self.parts[0].batch.tabulate(self.set_family).density.log_peak()) - 1
        )
        level = solve_decreasing(
            lambda level: np.where(narrowest >= 0, 0, excess(level)), start, -0.2, 0.0, RESOLUTION
        )
        return np.where(narrowest >= 0, np.inf, level)
