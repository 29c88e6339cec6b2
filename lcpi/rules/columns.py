"""The columns that a rule reads from a frame, beside those of the model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lcpi._arrays import IntArray
from lcpi._errors import LcpiError, counted
from lcpi.data.frames import get_column
from lcpi.data.labels import Label, Labels
from lcpi.data.since import Since
from lcpi.data.study import read_weights
from lcpi.formula.reading import RowProblems
from lcpi.sets.base import RowInputs


@dataclass(frozen=True)
class RuleColumns:
    """The column of `by`, with the groups that have a λ; and those of `RowInputs`."""

    by: str | None = None
    groups: tuple[Label, ...] = ()
    importance: str | None = None
    since: Since | None = None  # the model reads it too, so it is not among `names`

    @property
    def names(self) -> list[str]:
        return [name for name in (self.by, self.importance) if name is not None]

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

    def inputs(self, frame: pd.DataFrame, argument: str) -> RowInputs:
        """NaN where one is missing, which is no fault in a row that gets no set anyway."""
        importance = (
            None if self.importance is None else read_weights(frame, self.importance, "importance", argument)
        )
        return RowInputs(importance, None if self.since is None else self.since.starts(frame, argument))

    def refuse_missing(self, inputs: RowInputs, rows: IntArray, index: pd.Index, argument: str) -> None:
        """In those rows of a frame, whose `inputs` these are."""
        if inputs.importance is not None and len(lacking := rows[np.isnan(inputs.importance[rows])]):
            raise LcpiError(
                f"importance={self.importance!r} is missing in {counted(int(np.isnan(inputs.importance).sum()))} of "
                f"{argument}, such as row {index[lacking[0]]}. A row's set depends on it: fill it in, or remove those "
                "rows."
            )
