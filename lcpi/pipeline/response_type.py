"""From the numbers that a model works with to the type in which the user gets them, and back."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lcpi._arrays import FloatArray, Rows
from lcpi._errors import LcpiError
from lcpi._records import UserValue
from lcpi.data.columns import kind_of
from lcpi.data.since import Since
from lcpi.data.times import days, duration_in_days, from_days, zone_of
from lcpi.formula.encoder import Encoder
from lcpi.rules.rule import Rule
from lcpi.sets.windows.marks import Steps

CLOCK_TIME = re.compile(r"\s*\d\d?(:\d\d){1,2}\s*([ap]m)?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class ResponseType:
    """That of the rows of one frame."""

    durations: bool  # the model's numbers are days
    timedeltas: bool  # and are returned as Timedeltas
    since: Since | None  # if values are returned in the response's own terms
    starts: FloatArray
    step: float  # of the windows, if they have one

    @staticmethod
    def of(encoder: Encoder, rule: Rule, frame: pd.DataFrame, timedelta: bool = False) -> "ResponseType":
        """`timedelta` is that option of `predict`."""
        durations = encoder.response.is_duration
        since = None if timedelta else encoder.since
        if timedelta and not durations:
            raise LcpiError(
                f"timedelta=True is for a response that is a duration, and {encoder.response.label!r} is a number. "
                "Leave it out."
            )
        starts = np.zeros(0) if since is None else since.starts(frame, "data")
        step = rule.set_family.step if rule.set_family.since else 0.0
        return ResponseType(durations, timedelta or (durations and since is not None), since, starts, step)

    def lengths(self, lengths: FloatArray) -> UserValue:
        return from_days(lengths, "duration", None).array if self.timedeltas else lengths

    def values(self, y: FloatArray, rows: Rows = slice(None)) -> UserValue:
        """For those rows. Nothing comes before its start, so a bound from above begins there."""
        if self.since is None:
            return self.lengths(y)
        values = self.since.restored(self.starts[rows], np.where(y == -np.inf, 0, y))
        if self.since.kind != "number" or not self.step:
            return values
        steps = Steps(self.step)  # the sum may be a digit off its mark
        marks = steps.width(steps.nearest(values))
        return np.where(np.isclose(values, marks, rtol=1e-14, atol=1e-9 * self.step), marks, values)

    def table(
        self, table: pd.DataFrame, values: Sequence[UserValue], lengths: Sequence[str] = ()
    ) -> pd.DataFrame:
        """With those columns converted. It has a row for each of the frame's."""
        if self.timedeltas or self.since is not None:
            for names, convert in ((values, self.values), (lengths, self.lengths)):
                for name in names:
                    table[name] = convert(table[name].to_numpy())
        return table

    def per_row(self, values: UserValue, index: pd.Index, name: str) -> FloatArray:
        """The model's numbers, from one value or one for each row of the frame, which has that index."""
        if isinstance(values, pd.Series) and not values.index.equals(index):
            raise LcpiError(
                f"{name} is a Series whose index is not the frame's. Reindex it, or give {name}.to_numpy() to match "
                "by position."
            )
        try:
            given: UserValue = pd.Series([values] if np.ndim(values) == 0 else values)
            usable = np.ndim(values) == 0 or len(given) == len(index)
            if usable and given.isna().all():
                return np.full(len(index), np.nan)
            given = self._numbers(given, name) if usable else given
            usable = usable and given.infer_objects().dtype.kind in "fiu"
        except LcpiError:
            raise
        except (TypeError, ValueError):
            usable = False
        if not usable:
            hint = " A time needs a model with since=." if self.since is None and name == "after" else ""
            raise LcpiError(f"{name} must be one number, or one for each of the {len(index):,} rows.{hint}")
        return np.broadcast_to(given.to_numpy(dtype=float, na_value=np.nan), len(index))

    def _numbers(self, given: pd.Series, name: str) -> pd.Series:
        """The reverse of `values`, for one value or one for each row. Anything that it cannot read is left as it is."""
        since, given = self.since, given.infer_objects()
        if len(given) == 1 and isinstance(text := given.iloc[0], str) and self.durations:
            if since is not None and since.kind == "date" and CLOCK_TIME.fullmatch(text):
                raise LcpiError(
                    f'{name}={text!r} has no date. Give a whole time, or a duration such as "40min".'
                )
            in_days = duration_in_days(text)
            given = (
                pd.to_datetime(given) if in_days is None else from_days(np.array([in_days]), "duration", None)
            )
        if since is not None and kind_of(given) == since.kind:
            if since.kind == "date" and (zone_of(given, "date") is None) != (since.zone is None):
                raise LcpiError(
                    f"only one of {name} and the response has a time zone. Use tz_localize() on the other."
                )
            return pd.Series((since.numbers(given.rename(name)) - self.starts) / since.per_unit)
        if self.durations and given.dtype.kind == "m":
            return pd.Series(days(given))
        if since is not None:
            raise LcpiError(f"under since=, {name} must hold {since.kind}s, as the response does.")
        return given


PLAIN_NUMBERS = ResponseType(False, False, None, np.zeros(0), 0.0)


def with_mean_lengths(
    encoder: Encoder, relative: bool, table: pd.DataFrame, names: Sequence[str]
) -> pd.DataFrame:
    """Under `since`, those columns of mean lengths are Timedeltas, unless they are shares."""
    if encoder.since is None or not encoder.response.is_duration or relative:
        return table
    return table.assign(**{name: from_days(table[name].to_numpy(), "duration", None).array for name in names})
