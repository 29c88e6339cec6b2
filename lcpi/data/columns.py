"""Reading one column by its values, whatever its dtype."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from lcpi._arrays import BoolArray, FloatArray, Rows
from lcpi._errors import LcpiError
from lcpi._records import UserValue, record
from lcpi.data.labels import Label, Labels
from lcpi.data.text import refuse_disguised

# A column, or what the user's expression makes of columns. Numbers are float64 arrays, and categories are
# `Labels`. Dates and durations stay Series, for their `.dt` and their time zone.
Values: TypeAlias = UserValue

_KINDS = {
    **dict.fromkeys(
        ["floating", "integer", "mixed-integer-float", "decimal", "integer-na", "empty"], "number"
    ),
    **dict.fromkeys(["datetime", "datetime64", "date", "period"], "date"),
    **dict.fromkeys(["timedelta", "timedelta64"], "duration"),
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
DAY = np.timedelta64(86_400, "s")


def kind_of(series: pd.Series) -> str:
    """One of number, boolean, date, duration and label."""
    if isinstance(series.dtype, pd.CategoricalDtype) or "dictionary" in str(series.dtype):
        return "label"
    if series.dtype.kind in _DTYPE_KINDS:
        return _DTYPE_KINDS[series.dtype.kind]
    if isinstance(series.dtype, pd.StringDtype):
        return "label"
    kind = _KINDS.get(pd.api.types.infer_dtype(series.dropna().to_numpy(dtype=object)), "label")
    if kind == "complex":
        raise LcpiError(
            f"column {series.name!r} holds complex numbers. Use their real part or their modulus."
        )
    return kind


def is_time(values: Values) -> bool:
    return isinstance(values, pd.Series) and values.dtype.kind in "Mm"


def days(values: pd.Series) -> FloatArray:
    """Durations in days, or dates in days since 1970."""
    if values.dtype.kind == "m":
        return values.to_numpy() / DAY
    naive = values.dt.tz_convert(None) if values.dt.tz else values
    return (naive.to_numpy() - np.datetime64(0, "s")) / DAY


def take(values: Values, rows: Rows) -> Values:
    return values.iloc[rows].reset_index(drop=True) if isinstance(values, pd.Series) else values[rows]


def read(series: pd.Series, kind: str, zone: str | None = None) -> tuple[Values, BoolArray]:
    """The values of a column as `kind`, and which are missing."""
    name = str(series.name)
    if kind == "label":
        labels = Labels.of(series, name)
        return labels, labels.codes < 0
    found = kind_of(series)
    if found == "label" and kind_of(unwrapped := series.astype(object)) != "label":
        series, found = unwrapped, kind_of(unwrapped)  # a Categorical of numbers or dates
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
        times = _read_times(series, kind, zone)
        return times, times.isna().to_numpy()
    if series.dtype == object:
        series = series.where(series.notna(), np.nan)
    plain = isinstance(series.dtype, np.dtype)
    numbers = series.to_numpy(dtype=float) if plain else series.to_numpy(dtype=float, na_value=np.nan)
    missing = np.isnan(numbers)
    if kind == "number":
        return numbers, missing
    if np.any(other := (numbers != 0) & (numbers != 1) & ~missing):
        raise LcpiError(f"column {name!r} holds {numbers[other][0]:g}, but the model was fitted on booleans.")
    return numbers == 1, missing


def _as_times(series: pd.Series, kind: str) -> pd.Series:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if not isinstance(series.dtype, np.dtype | pd.DatetimeTZDtype):
        series = series.astype(object).where(series.notna(), None)
    try:
        # One resolution, so that no term can depend on how the times were stored.
        times = (
            pd.to_datetime(series).dt.as_unit("us")
            if kind == "date"
            else pd.to_timedelta(series).dt.as_unit("ns")
        )
        return times.reset_index(drop=True)
    except (ValueError, TypeError, OverflowError) as error:
        raise LcpiError(
            f"column {series.name!r} cannot be read as {_WORDS[kind]} ({error}). "
            "Convert it first, for instance with pd.to_datetime(..., utc=True)."
        ) from None


def _read_times(series: pd.Series, kind: str, zone: str | None) -> pd.Series:
    times = _as_times(series, kind)
    if kind == "duration" or times.isna().all():
        return times
    if (times.dt.tz is None) != (zone is None):
        raise LcpiError(
            f"column {series.name!r} has {'no' if zone else 'a'} time zone, unlike at the fit. "
            f"Use .dt.tz_localize({zone!r}) on it first."
        )
    return times.dt.tz_convert(zone) if zone else times


def zone_of(series: pd.Series, kind: str) -> str | None:
    zone = _as_times(series, kind).dt.tz if kind == "date" else None
    return None if zone is None else str(zone)


@record("column")
class Column:
    """A column's kind, range and typical value on the labeled rows. Dates and durations are described in days."""

    name: str
    kind: str
    zone: str | None
    low: float
    high: float
    typical: Label  # the mean, or the commonest level
    levels: tuple[Label, ...]

    @staticmethod
    def describe(name: str, kind: str, zone: str | None, values: Values) -> "Column":
        if kind in ("label", "boolean"):
            labels = values if isinstance(values, Labels) else Labels.of(values, name)
            commonest = labels.levels[int(np.bincount(labels.codes).argmax())]
            return Column(name, kind, zone, -np.inf, np.inf, commonest, labels.used())
        numbers = days(values) if is_time(values) else values
        with np.errstate(all="ignore"):
            return Column(
                name, kind, zone, float(numbers.min()), float(numbers.max()), float(numbers.mean()), ()
            )

    def outside(self, values: Values) -> BoolArray | bool:
        """Which values lie beyond the labeled range."""
        if self.levels:
            return False
        numbers = days(values) if is_time(values) else values
        return (numbers < self.low) | (numbers > self.high)

    def series(self, values: Sequence[Label] | FloatArray) -> pd.Series:
        """The column that has these levels, numbers or days."""
        if self.levels or self.kind == "number":
            return pd.Series(values)
        elapsed = pd.Series(pd.to_timedelta(np.asarray(values), unit="D"))
        if self.kind == "duration":
            return elapsed
        dates = pd.Timestamp(0) + elapsed
        return dates.dt.tz_localize("UTC").dt.tz_convert(self.zone) if self.zone else dates
