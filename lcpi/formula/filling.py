"""`missing="keep"`: a missing number gets a typical value and an indicator, and a missing label a level of its own."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray
from lcpi._errors import LcpiError
from lcpi._records import record
from lcpi.data import columns as cols
from lcpi.data.columns import Values
from lcpi.data.frames import get_column
from lcpi.data.labels import Label, Labels
from lcpi.data.times import Zone, days, from_days, is_time

MISSING_LEVEL = "(missing)"


def indicator_name(column: str) -> str:
    return f"missing({column})"


@record("fill")
class Fill:
    """What stands in for one column's missing values."""

    kind: str
    zone: Zone
    value: Label  # a level, a number, or days
    rows: int  # labeled, in which it was missing

    @staticmethod
    def learn(
        name: str, kind: str, zone: Zone, values: Values, absent: BoolArray, is_grouping: bool
    ) -> "Fill":
        """The value is one that some row has, so that every term can be computed from it."""
        if absent.all():
            raise LcpiError(
                f"column {name!r} is missing in every row that has a response. Leave it out of the formula."
            )
        if isinstance(values, Labels):  # a missing group is a new one, even if no labeled row's was
            commonest = values.levels[int(np.bincount(values.codes[~absent]).argmax())]
            return Fill(
                kind, zone, MISSING_LEVEL if absent.any() or is_grouping else commonest, int(absent.sum())
            )
        known = np.sort((days(values) if is_time(values) else values)[~absent])
        return Fill(kind, zone, known[len(known) // 2].item(), int(absent.sum()))

    @property
    def has_indicator(self) -> bool:
        return self.rows > 0 and self.kind not in ("label", "passed")

    def apply(self, values: Values, absent: BoolArray) -> Values:
        if isinstance(values, Labels):
            levels = tuple(dict.fromkeys([*values.levels, self.value]))
            return Labels(np.where(absent, levels.index(self.value), values.codes), levels, values.declared)
        if isinstance(values, pd.Series):
            return values.fillna(
                from_days(np.array([self.value]), self.kind, self.zone).iloc[0].as_unit(values.dt.unit)
            )
        return np.where(absent, self.value, values).astype(values.dtype)


def read_kept(
    frame: pd.DataFrame, kinds: Mapping[str, tuple[str, Zone]], argument: str
) -> tuple[dict[str, Values], dict[str, BoolArray]]:
    """The columns whose missing values are kept, and where they have those."""
    read = {name: cols.read(get_column(frame, name, argument), *kind) for name, kind in kinds.items()}
    return {name: pair[0] for name, pair in read.items()}, {name: pair[1] for name, pair in read.items()}


def none_absent(absent: Mapping[str, BoolArray], names: Iterable[str], rows: int) -> BoolArray:
    """The rows in which none of those columns was filled in."""
    return ~np.any([np.zeros(rows, dtype=bool), *(absent[name] for name in names if name in absent)], axis=0)


def filled(
    columns: Mapping[str, Values], absent: Mapping[str, BoolArray], fills: Mapping[str, Fill]
) -> dict[str, Values]:
    """The columns with their missing values filled in, and the indicators."""
    found = dict(columns)
    for name, fill in fills.items():
        if absent[name].any():
            found[name] = fill.apply(columns[name], absent[name])
        if fill.has_indicator:
            found[indicator_name(name)] = absent[name].astype(float)
    return found
