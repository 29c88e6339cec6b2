"""Lengths as users give them and read them: numbers, durations and percentages."""

import datetime
import re
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from lcpi._errors import LcpiError
from lcpi.data.times import DURATIONS, duration_in_days

Length: TypeAlias = float | datetime.timedelta | np.timedelta64 | str
Lengths: TypeAlias = Length | Iterable[Length]
PLAIN_DAYS = 'A plain number counts days; for another unit, write a duration such as "30min".'


class Share(float):
    """A length that was given as a percentage of each row's fit."""


class Unit(NamedTuple):
    """The unit in which a person would read some lengths."""

    size: float = 1.0  # in the numbers that lcpi works with, which for durations are days
    name: str = ""

    @staticmethod
    def of(length: float, durations: bool, relative: bool = False) -> "Unit":
        """For lengths about as long as that one."""
        if relative or not durations:
            return PERCENT if relative else Unit()
        for least, unit in ((1.0, DAYS), (2 / 24, HOURS), (2 / 1_440, MINUTES)):
            if not abs(length) < 0.999 * least:
                return unit
        return SECONDS

    def after(self, amount: str) -> str:
        """An amount in this unit, with its name."""
        if self == PERCENT:
            return f"{amount}%"
        return f"{amount} {self.name.removesuffix('s') if amount == '1' else self.name}".rstrip()

    def text(self, length: float, form: str = "g") -> str:
        return self.after(format(length / self.size, form))


PERCENT = Unit(0.01, "percent of the fit")
DAYS, HOURS = Unit(1.0, "days"), Unit(1 / 24, "hours")
MINUTES, SECONDS = Unit(1 / 1_440, "minutes"), Unit(1 / 86_400, "seconds")


def is_duration(value: object) -> bool:
    """Whether a length is given as one; of several, whether any is."""
    if isinstance(value, tuple | list):
        return any(map(is_duration, value))
    return isinstance(value, DURATIONS) or (isinstance(value, str) and duration_in_days(value) is not None)


def length_in_days(value: object, name: str, response_is_duration: bool) -> object:
    """A duration that the user gives for a length or a bound, in days. Anything else is left as it is."""
    if isinstance(value, tuple | list):
        return type(value)(length_in_days(item, name, response_is_duration) for item in value)
    if not is_duration(value):
        return value
    if not response_is_duration:
        raise LcpiError(
            f"{name} is a duration, but the response is a number. Give {name} in the response's units."
        )
    return duration_in_days(value)


def read_length(value: object, name: str, response_is_duration: bool) -> object:
    """The same, for a length that may also be a percentage."""
    if isinstance(value, str) and (found := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", value)):
        return Share(float(found[1]) / 100)
    return length_in_days(value, name, response_is_duration)


def describe_length(length: float, durations: bool) -> str:
    """One that `read_length` gave, for a message."""
    return Unit.of(length, durations, isinstance(length, Share)).text(length)
