"""Reading one column by its values, whatever its dtype."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, Rows
from lcpi._errors import LcpiError
from lcpi._records import UserValue, record
from lcpi.data.labels import BOOLEANS, Label, Labels, refuse_disguised
from lcpi.data.times import Zone, days, frequency_of, from_days, is_time, read_times

# A column, or what the user's expression makes of columns. Numbers are arrays, and categories are
# `Labels`. Dates and durations stay Series, for their `.dt` and their time zone.
Values: TypeAlias = UserValue

_KINDS = {
    **dict.fromkeys(
        ["floating", "integer", "mixed-integer-float", "decimal", "integer-na", "empty"], "number"
    ),
    **dict.fromkeys(["datetime", "datetime64", "date", "period"], "date"),
    **dict.fromkeys(["timedelta", "timedelta64", "time"], "duration"),
    "boolean": "boolean",
    "complex": "complex",
}
_DTYPE_KINDS = {"f": "number", "i": "number", "u": "number", "b": "boolean", "M": "date", "m": "duration"}
_WORDS = {
    "number": "numbers",
    "boolean": "booleans",
    "date": "dates",
    "duration": "durations",
    "label": "text",
}
FEW_VALUES = 5  # a column with no more is typically at one of them, not at its mean


def kind_of(series: pd.Series) -> str:
    """One of number, boolean, date, duration and label."""
    if isinstance(series.dtype, pd.CategoricalDtype) or "dictionary" in str(series.dtype):
        return "label"
    if series.dtype.kind in _DTYPE_KINDS:
        return _DTYPE_KINDS[series.dtype.kind]
    if isinstance(series.dtype, pd.PeriodDtype):
        return "date"
    if isinstance(series.dtype, pd.StringDtype):
        return "label"
    kind = _KINDS.get(pd.api.types.infer_dtype(series.dropna().to_numpy(dtype=object)), "label")
    if kind == "complex":
        raise LcpiError(
            f"column {series.name!r} holds complex numbers. Use their real part or their modulus."
        )
    return kind


def unwrapped(series: pd.Series) -> pd.Series:
    """A category of numbers or times, as those. Any other column is left as it is."""
    if kind_of(series) == "label" and kind_of(values := series.astype(object)) != "label":
        return values.infer_objects()
    return series


def take(values: Values, rows: Rows) -> Values:
    return values.iloc[rows].reset_index(drop=True) if isinstance(values, pd.Series) else values[rows]


def read(series: pd.Series, kind: str, zone: Zone = None) -> tuple[Values, BoolArray]:
    """The values of a column as `kind`, and which are missing."""
    name = str(series.name)
    if kind == "label":
        labels = Labels.of(series, name)
        return labels, labels.codes < 0
    if kind == "passed":  # only the user's own model reads it, so all that matters is where it is missing
        missing = series.isna().to_numpy()
        return Labels(np.where(missing, -1, 0), (name,)), missing
    series = unwrapped(series)
    found = kind_of(series)
    if (
        found == "label"
        and kind == "boolean"
        and set((labels := Labels.of(series, name)).used()) <= set(BOOLEANS)
    ):
        codes = labels.positions((False, True))
        return codes == 1, codes < 0
    if found != kind and {found, kind} != {"number", "boolean"}:
        labels = Labels.of(series, name)
        if labels.used():
            if found == "label":
                refuse_disguised(name, labels, "")
            raise LcpiError(
                f"column {name!r} holds {_WORDS[found]}, such as {labels.used()[0]!r}, but the model was fitted "
                f"on {_WORDS[kind]}. Convert it first."
            )
        series = pd.Series(np.full(len(series), None), name=name)
    if kind in ("date", "duration"):
        times = read_times(series, kind, zone)
        return times, times.isna().to_numpy()
    if series.dtype == object:
        series = series.where(series.notna(), np.nan)
    plain = isinstance(series.dtype, np.dtype)
    numbers = series.to_numpy(dtype=float) if plain else series.to_numpy(dtype=float, na_value=np.nan)
    missing = np.isnan(numbers)
    if kind == "number":
        return _as_stored(series, numbers), missing
    if np.any(other := (numbers != 0) & (numbers != 1) & ~missing):
        raise LcpiError(f"column {name!r} holds {numbers[other][0]:g}, but the model was fitted on booleans.")
    return numbers == 1, missing


def _as_stored(series: pd.Series, numbers: FloatArray) -> np.ndarray:
    """`numbers`, unless pandas would compare the column otherwise: short floats, and integers beyond 2⁵³."""
    dtype: UserValue = series.dtype
    stored = np.dtype(getattr(dtype, "numpy_dtype", dtype))
    if stored.kind == "f" and stored.itemsize < 8:
        return numbers.astype(stored)
    if stored.kind in "iu" and stored.itemsize == 8 and np.any(np.abs(numbers) >= 2**53):
        return series.to_numpy(dtype=stored, na_value=0)
    return numbers


def widened(values: Values) -> Values:
    """Numbers as float64, and anything else as it is."""
    return (
        values.astype(float, copy=False)
        if isinstance(values, np.ndarray) and values.dtype.kind in "fiu"
        else values
    )


@record("column")
class Column:
    """A column's kind, range and typical value on the labeled rows. Dates and durations are described in days."""

    name: str
    kind: str
    zone: Zone
    low: float
    high: float
    typical: Label  # the mean, the nearest to it of a few values, or the commonest level
    levels: tuple[Label, ...]
    whole: bool = (
        False  # it holds trials, or the user's own model had integers, so a plot must not make up fractions
    )

    period: str | None = None  # its frequency, if it held periods

    def check_periods(self, series: pd.Series, argument: str) -> None:
        """A period is read as its first moment, so it must not stand beside dates that are some other moment of it."""
        if self.kind != "date" or kind_of(series := unwrapped(series)) != "date":
            return
        if (frequency := frequency_of(series)) == self.period:
            return
        if frequency is not None:
            fitted = from_days(np.array([self.low, self.high]), "date", None).dt.round("s")
            if self.period is not None or not fitted.equals(
                fitted.dt.to_period(frequency).dt.start_time.astype(fitted.dtype)
            ):
                was = f"periods of frequency {self.period}" if self.period else f"dates such as {fitted[1]}"
                raise LcpiError(
                    f"column {self.name!r} holds periods of frequency {frequency} in {argument}, but the model "
                    f"was fitted on {was}. Store both alike; for the last day of each period, use "
                    '.dt.to_timestamp(how="end").dt.normalize().'
                )
            return
        dates = read_times(series, "date", self.zone).dropna()
        periods = dates.dt.to_period(self.period)
        is_late = (dates >= periods.dt.end_time.dt.normalize()) & (dates > periods.dt.start_time)
        if len(dates) and is_late.all():
            raise LcpiError(
                f"column {self.name!r} holds the last days of periods in {argument}, but the model was fitted on the "
                f'periods themselves, which count from their first. Convert it with .dt.to_period("{self.period}").'
            )

    @staticmethod
    def describe(name: str, kind: str, zone: Zone, values: Values) -> "Column":
        if kind in ("label", "boolean", "passed"):
            labels = values if isinstance(values, Labels) else Labels.of(values, name)
            commonest = labels.levels[int(np.bincount(labels.codes).argmax())]
            return Column(name, kind, zone, -np.inf, np.inf, commonest, labels.used())
        numbers = days(values) if is_time(values) else widened(values)
        with np.errstate(all="ignore"):
            typical = float(numbers.mean())
            if len(np.unique(numbers[:100])) <= FEW_VALUES and len(few := np.unique(numbers)) <= FEW_VALUES:
                typical = float(few[np.argmin(np.abs(few - typical))])
        return Column(name, kind, zone, float(numbers.min()), float(numbers.max()), typical, ())

    def outside(self, values: Values) -> BoolArray | bool:
        """Which values lie beyond the labeled range."""
        if self.levels:
            return False
        numbers = days(values) if is_time(values) else widened(values)
        return (numbers < self.low) | (numbers > self.high)

    def series(self, values: Sequence[Label] | FloatArray) -> pd.Series:
        """The column that has these levels, numbers or days."""
        if self.whole:
            return pd.Series(values).round()
        if self.levels or self.kind == "number":
            return pd.Series(values)
        return from_days(np.asarray(values), self.kind, self.zone)
