"""From the numbers that a model works with to the type in which the user gets them."""

from dataclasses import dataclass

import pandas as pd

from lcpi._arrays import FloatArray
from lcpi._errors import LcpiError
from lcpi._records import UserValue
from lcpi.data.times import from_days
from lcpi.formula.encoder import Encoder


@dataclass(frozen=True)
class ResponseType:
    """That of the rows of one frame."""

    timedeltas: bool = False

    @staticmethod
    def of(encoder: Encoder, timedelta: bool = False) -> "ResponseType":
        """`timedelta` is that option of `predict`."""
        if timedelta and not encoder.response.is_duration:
            raise LcpiError(
                f"timedelta=True is for a response that is a duration, and {encoder.response.label!r} is a number. "
                "Leave it out."
            )
        return ResponseType(timedelta)

    def lengths(self, lengths: FloatArray) -> UserValue:
        return from_days(lengths, "duration", None).array if self.timedeltas else lengths

    def values(self, y: FloatArray) -> UserValue:
        return self.lengths(y)

    def table(self, table: pd.DataFrame, values: list[UserValue], lengths: list[str]) -> pd.DataFrame:
        """With those columns converted. It has a row for each of the frame's."""
        if not self.timedeltas:
            return table
        for names, convert in ((values, self.values), (lengths, self.lengths)):
            for name in names:
                table[name] = convert(table[name].to_numpy())
        return table
