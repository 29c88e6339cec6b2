"""The columns that a rule reads from a frame, beside those of the model."""

from dataclasses import dataclass

import pandas as pd

from lcpi._arrays import IntArray
from lcpi._errors import LcpiError
from lcpi.data.frames import get_column
from lcpi.data.labels import Label, Labels
from lcpi.formula.reading import RowProblems


@dataclass(frozen=True)
class RuleColumns:
    """The column of `by`, with the groups that have a λ."""

    by: str | None = None
    groups: tuple[Label, ...] = ()

    @property
    def names(self) -> list[str]:
        return [name for name in [self.by] if name is not None]

    @property
    def thresholds(self) -> int:
        return max(len(self.groups), 1)

    def group_codes(self, frame: pd.DataFrame, argument: str, problems: RowProblems) -> IntArray | None:
        """Each row's place among `groups`, or -1."""
        if (by := self.by) is None:
            return None
        if by not in frame.columns:
            raise LcpiError(f"{argument} has no column {by!r}, which by= needs to find each row's λ.")
        labels = Labels.of(get_column(frame, by, argument), by)
        codes = labels.positions(self.groups)
        problems.ungrouped = RowProblems()
        problems.ungrouped.note_missing(by, labels.codes < 0)
        problems.ungrouped.note_unseen(by, labels[codes < 0])
        return codes
