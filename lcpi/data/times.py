"""Dates, durations and time zones, however they are stored."""

import datetime
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import ColumnError
from lcpi._records import UserObject

Zone: TypeAlias = str | UserObject | None  # by name; a zone that no name reproduces is kept as it is
DAY = np.timedelta64(86_400, "s")
MICROSECONDS = 86_400e6  # in a day
MOST_DAYS = 1e6  # a longer duration, or an infinite one, is shown as missing
DURATIONS = (datetime.timedelta, np.timedelta64)
# pandas has no duration for these. In days, by the ways in which they are typed.
CALENDAR = {
    "weeks?": 7.0,
    "M[SE]?|months?": 365.25 / 12,
    "Q[SE]?|quarters?": 365.25 / 4,
    "Y[SE]?|years?": 365.25,
}
SCALARS = (*DURATIONS, datetime.date, datetime.time, np.datetime64, pd.Period)


def is_time(values: object) -> bool:
    """Whether these are a column of dates or durations."""
    return isinstance(values, pd.Series) and values.dtype.kind in "Mm"


def is_period(values: object) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.PeriodDtype)


def frequency_of(series: pd.Series) -> str | None:
    """Of a column of periods, however they are stored."""
    first = series.dropna().head(1).tolist() if is_period(series) or series.dtype == object else []
    return first[0].freqstr if first and isinstance(first[0], pd.Period) else None


def days(values: pd.Series) -> FloatArray:
    """Durations in days, or dates in days since 1970."""
    if values.dtype.kind == "m":
        return values.to_numpy() / DAY
    naive = values.dt.tz_convert(None) if values.dt.tz else values
    return (naive.to_numpy() - np.datetime64(0, "s")) / DAY


def from_days(values: FloatArray, kind: str, zone: Zone) -> pd.Series:
    """The inverse of `days`. Microseconds reach any date; nanoseconds only those from 1678 to 2261."""
    values = np.asarray(values, dtype=float)
    elapsed = np.round(np.where(np.abs(values) < MOST_DAYS, values, np.nan) * MICROSECONDS).astype(
        "timedelta64[us]"
    )
    if kind == "duration":
        return pd.Series(elapsed)
    dates = pd.Series(np.datetime64(0, "us") + elapsed)
    return dates.dt.tz_localize("UTC").dt.tz_convert(timezone(zone)) if zone else dates


def since_midnight(time: datetime.time) -> datetime.timedelta:
    return datetime.timedelta(
        hours=time.hour, minutes=time.minute, seconds=time.second, microseconds=time.microsecond
    )


def _as_times(series: pd.Series, kind: str) -> pd.Series:
    if is_period(series):
        series = series.dt.to_timestamp()
    if series.dtype == object or not isinstance(series.dtype, np.dtype | pd.DatetimeTZDtype):
        series = series.astype(object).where(series.notna(), None)
        first = series.dropna().head(1).tolist()
        if first and isinstance(first[0], datetime.time | pd.Period):
            convert = since_midnight if kind == "duration" else pd.Period.to_timestamp
            series = series.map(convert, na_action="ignore")
    try:
        # One resolution, so that no term can depend on how the times were stored.
        if kind == "date":
            return pd.to_datetime(series).dt.as_unit("us").reset_index(drop=True)
        times = pd.to_timedelta(series).reset_index(drop=True)
        return times.dt.as_unit("us" if np.any(np.abs(days(times)) > 100_000) else "ns")
    except (ValueError, TypeError, OverflowError) as error:
        raise ColumnError(
            f"column {series.name!r} cannot be read as {kind}s ({error}). "
            "Convert it first, for instance with pd.to_datetime(..., utc=True).",
            str(series.name),
        ) from None


def read_times(series: pd.Series, kind: str, zone: Zone) -> pd.Series:
    """A column as durations, or as dates in the zone of the fit."""
    times = _as_times(series, kind)
    if kind == "duration" or times.isna().all():
        return times
    if (times.dt.tz is None) != (zone is None):
        raise ColumnError(
            f"column {series.name!r} has {'no' if zone else 'a'} time zone, unlike at the fit. "
            f"Use .dt.tz_localize({timezone(zone)!r}) on it first.",
            str(series.name),
        )
    return times.dt.tz_convert(timezone(zone)) if zone else times


def timezone(zone: Zone) -> str | datetime.tzinfo | None:
    return zone.value if isinstance(zone, UserObject) else zone


def zone_of(series: pd.Series, kind: str) -> Zone:
    """A name that gives the same clock times as the column's zone, or else the zone itself."""
    zone = _as_times(series, kind).dt.tz if kind == "date" else None
    if zone is None:
        return None
    probes = pd.date_range("1905-01-01", "2060-01-01", freq="101h", tz="UTC")
    clock = probes.tz_convert(zone).tz_localize(None)
    file = str(getattr(zone, "_filename", "")).replace("\\", "/").rpartition("zoneinfo/")[2]  # dateutil's
    offset = datetime.timezone((clock[0] - probes[0].tz_localize(None)).to_pytimedelta())
    for name in filter(None, [str(zone), file and f"dateutil/{file}", str(offset)]):
        try:
            if probes.tz_convert(name).tz_localize(None).equals(clock):
                return name
        except Exception:  # each library has its own error for a name that it does not know
            continue
    return UserObject(f"the time zone of {series.name}", zone)


def duration_in_days(value: object) -> float | None:
    """From a duration, a pandas offset, or text such as "30D" and "6 months". None if it is none of those."""
    if isinstance(value, pd.offsets.BaseOffset):
        start = pd.Timestamp("2000-01-01") + value
        return ((start + 12 * value) - start) / pd.Timedelta(days=12)
    if isinstance(value, str):
        # In ISO 8601, an M before any T is a month. pandas takes it for a minute.
        if (iso := re.fullmatch(r"P(?:(\d+)Y)?(?:(\d+)M)?(.*)", value.strip())) and (iso[1] or iso[2]):
            rest = duration_in_days(f"P{iso[3]}") if iso[3] else 0.0
            return None if rest is None else (int(iso[1] or 0) + int(iso[2] or 0) / 12) * 365.25 + rest
        for unit, length in CALENDAR.items():
            if count := re.fullmatch(rf"\s*(\d+\.?\d*)\s*(?:{unit})\s*", value):
                return float(count[1]) * length
        if not re.search("[A-Za-z:]", value):  # pandas would read a bare number as nanoseconds
            return None
    try:
        return pd.Timedelta(value) / pd.Timedelta(days=1) if isinstance(value, (str, *DURATIONS)) else None
    except (ValueError, OverflowError):
        return None
