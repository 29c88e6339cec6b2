"""Categories, matched by value however they are stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from lcpi._arrays import IntArray, Rows
from lcpi._errors import LcpiError
from lcpi._records import UserValue

Label: TypeAlias = str | int | float | bool
# A reader that meets a blank may leave a column of booleans as text.
BOOLEANS = {
    spell(value): value == "True" for value in ("True", "False") for spell in (str, str.lower, str.upper)
}


def plain(value: UserValue) -> Label:
    """One spelling for each value: 2, 2.0 and numpy's 2 are the same level."""
    if type(value) in (str, int):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, Number) and not isinstance(value, complex):
        number = float(value)  # type: ignore[arg-type]
        return int(number) if number.is_integer() else number
    if hasattr(value, "year") and hasattr(value, "isoformat"):
        moment = cast(pd.Timestamp, pd.Timestamp(value))
        return str(moment.tz_convert("UTC") if moment.tz else moment).removesuffix(" 00:00:00")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def by_value(label: Label) -> tuple[bool, Label]:
    """A sort key that puts numbers before text."""
    return isinstance(label, str), label


def _as_number(label: Label) -> Label:
    try:
        return plain(int(label) if str(label).strip().isdigit() else float(label))
    except ValueError:
        return label


def spelt_otherwise(labels: Sequence[Label], known: Sequence[Label]) -> list[Label]:
    """The labels that are a known number as text, or known text as a number: 1 for "1" or "001"."""
    theirs = {(_as_number(level), isinstance(level, str)) for level in known}
    return [label for label in labels if (_as_number(label), not isinstance(label, str)) in theirs]


def _as_typed(label: Label) -> Label:
    """A float32 as it prints: 1.1, and not 1.100000023841858."""
    if isinstance(label, float) and abs(label) < 1e38 and float(np.float32(label)) == label:
        return float(str(np.float32(label)))
    return label


@dataclass(frozen=True)
class Labels:
    """A level for each row: `codes` index `levels`, and -1 is missing."""

    codes: IntArray
    levels: tuple[Label, ...]
    declared: bool = False  # a Categorical: the user chose the order, and means them as categories

    @staticmethod
    def of(values: UserValue, name: str) -> "Labels":
        series = values if isinstance(values, pd.Series) else pd.Series(values)
        declared = isinstance(series.dtype, pd.CategoricalDtype) or "dictionary" in str(series.dtype)
        if pd.api.types.is_integer_dtype(series.dtype):  # whole numbers have one spelling already
            ranks, numbers = pd.factorize(series, sort=True)
            return Labels(ranks, tuple(numbers.tolist()))
        if isinstance(series.dtype, pd.ArrowDtype) and getattr(series.dtype.pyarrow_dtype, "ordered", False):
            series = cast(UserValue, series.array).__arrow_array__().to_pandas()
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes, distinct = series.cat.codes.to_numpy(), series.cat.categories
        else:
            try:
                codes, distinct = pd.factorize(series.astype(object) if declared else series)
            except (TypeError, NotImplementedError):
                raise LcpiError(
                    f"{name!r} holds lists or other containers. Give one value in each row."
                ) from None
        found = [plain(value) for value in distinct.tolist()]
        # An empty cell is missing, whether it was read as NaN or as blank text.
        kept = [label for label in dict.fromkeys(found) if label == label and str(label).strip()]
        if not isinstance(series.dtype, pd.CategoricalDtype):
            kept.sort(key=by_value)
        return Labels(Labels(codes, tuple(found)).positions(kept), tuple(kept), declared)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Rows) -> "Labels":
        return Labels(self.codes[rows], self.levels, self.declared)

    @property
    def has_text(self) -> bool:
        return any(isinstance(level, str) for level in self.levels)

    def used(self) -> tuple[Label, ...]:
        """The levels that some row has."""
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]
        return tuple(level for level, count in zip(self.levels, counts, strict=True) if count)

    def positions(self, levels: Sequence[Label]) -> IntArray:
        """Each row's place in another list of levels, or -1."""
        place = dict(zip(levels, range(len(levels)), strict=True))
        # Booleans match their text, but only where the other side has none of the same kind.
        if all(level in BOOLEANS for level in levels) and not self.has_text:
            place |= {BOOLEANS[str(level)]: index for level, index in place.items()}
        elif all(isinstance(level, bool) for level in levels):
            place |= {text: place[value] for text, value in BOOLEANS.items() if value in place}
        places = [place.get(level, -1) for level in self.levels]
        if -1 in places and any(isinstance(level, float) and level not in place for level in self.levels):
            typed = {_as_typed(level): index for level, index in place.items()}
            places = [place.get(level, typed.get(_as_typed(level), -1)) for level in self.levels]
        return np.array([*places, -1], dtype=np.intp)[self.codes]

    def values(self) -> np.ndarray:
        """Each row's level: numbers if all levels are, and objects if not."""
        if (
            any(isinstance(level, int) and 2**53 <= abs(level) < 2**63 for level in self.levels)
            and not self.has_text
        ):
            return np.array([*self.levels, 0])[self.codes]
        return np.array([*self.levels, np.nan], dtype=object if self.has_text else float)[self.codes]
