"""A response that is measured from another column: an arrival, from the time of leaving."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import UserValue, record
from lcpi.data import columns as cols
from lcpi.data.frames import get_column
from lcpi.data.labels import Labels, refuse_disguised
from lcpi.data.times import MICROSECONDS, Zone, timezone

EPOCH = np.datetime64(0, "us")
MICROSECOND = np.timedelta64(1, "us")
FURTHEST = (
    8.5e15  # microseconds from 1970, about 270 years; zones are not known beyond, and floats lose digits
)


@record("since")
class Since:
    """The column of `since`. Times are worked with as whole microseconds, which floats hold exactly."""

    name: str
    kind: str  # of that column and of the response: "number", "date" or "duration"
    zone: Zone = None  # of that column
    response_zone: Zone = None
    resolution: str = "us"  # of the times that are returned

    @staticmethod
    def of(
        name: str, responses: list[str], frame: pd.DataFrame, kinds: Mapping[str, tuple[str, Zone]]
    ) -> "Since":
        """`responses` are the columns that are measured from it."""
        for column in (*responses, name):
            if kinds[column][0] not in ("number", "date", "duration"):
                refuse_disguised(column, Labels.of(frame[column], column), "")
                raise LcpiError(
                    f"under since=, column {column!r} must hold times or numbers. Convert it first."
                )
        kind, zone = kinds[name]
        for column in responses:
            if kinds[column][0] != kind:
                remedy = (
                    "A duration needs no since=" if kinds[column][0] == "duration" else "Convert one of them"
                )
                raise LcpiError(
                    f"the response {column!r} holds {kinds[column][0]}s, but since={name!r} holds {kind}s. {remedy}."
                )
            if (kinds[column][1] is None) != (zone is None):
                raise LcpiError(
                    f"only one of {column!r} and since={name!r} has a time zone. Use .dt.tz_localize() on the other."
                )
        in_nanoseconds = "[ns" in str(frame[responses[0]].dtype)
        return Since(name, kind, zone, kinds[responses[0]][1], "ns" if in_nanoseconds else "us")

    @property
    def per_unit(self) -> float:
        """How many of its own numbers make one of the model's, which for times is a day."""
        return 1.0 if self.kind == "number" else MICROSECONDS

    def starts(self, frame: pd.DataFrame, argument: str) -> FloatArray:
        """NaN where one is missing."""
        return self.numbers(get_column(frame, self.name, argument))

    def numbers(self, series: pd.Series) -> FloatArray:
        """Values in the response's own terms, as its numbers: dates count from 1970, in universal time."""
        values = cols.read(series, self.kind, self.zone)[0]
        if self.kind == "number":
            return cols.widened(values)
        if self.kind == "date":
            values = (values.dt.tz_convert(None) if values.dt.tz else values) - EPOCH
        return values.to_numpy() / MICROSECOND

    def restored(self, starts: FloatArray, y: FloatArray) -> UserValue:
        """The model's values, in the response's own type. A time that is infinite, or centuries away, is missing."""
        if self.kind == "number":
            return starts + y
        total = starts + np.round(y * MICROSECONDS)
        elapsed = np.round(np.where(np.abs(total) < FURTHEST, total, np.nan)).astype("timedelta64[us]")
        times = pd.Series(elapsed if self.kind == "duration" else EPOCH + elapsed).dt.as_unit(self.resolution)  # type: ignore[arg-type]
        return (times.dt.tz_localize("UTC").dt.tz_convert(self._clock) if self.response_zone else times).array

    @property
    def _clock(self) -> UserValue:
        return timezone(self.response_zone)

    @cached_property
    def offsets(self) -> FloatArray:
        """Each of the amounts by which the response's clock is ahead of universal time, from 1970 to 2060."""
        return np.unique(self.ahead(np.arange(0, 90 * 365, 20) * MICROSECONDS))

    def ahead(self, instants: FloatArray) -> FloatArray:
        """How far the clock is ahead at each instant."""
        if self.response_zone is None:
            return np.zeros(instants.shape)
        universal = _dates(instants)
        on_the_clock = universal.tz_localize("UTC").tz_convert(self._clock).tz_localize(None)
        return ((on_the_clock - universal).to_numpy() / MICROSECOND).reshape(instants.shape)

    def instants(self, on_the_clock: FloatArray) -> FloatArray:
        """When the clock first shows each time; NaN for one that it skips."""
        shown = _dates(on_the_clock)
        universal = shown.tz_localize(
            self._clock, ambiguous=np.ones(len(shown), dtype=bool), nonexistent="NaT"
        )
        ahead = (shown - universal.tz_convert(None)).to_numpy() / MICROSECOND
        return on_the_clock - ahead.reshape(on_the_clock.shape)


def _dates(numbers: FloatArray) -> pd.DatetimeIndex:
    known = np.clip(np.nan_to_num(numbers.ravel()), -FURTHEST, FURTHEST)
    return pd.DatetimeIndex(EPOCH + known.astype("timedelta64[us]"))
