"""The errors and warnings that lcpi gives."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


class LcpiError(ValueError):
    """Input that lcpi cannot use. The message gives the cause and what to do."""


class TooFewRowsError(LcpiError):
    """The complete rows cannot support the model. Rows dropped for missing values may be the cause."""


class ColumnError(LcpiError):
    """A column that is absent or cannot be read. The message names it, so a term need not be named too."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


class UnavailableError(LcpiError, AttributeError):
    """An attribute that these results lack; `hasattr` then gives False."""


class LcpiWarning(UserWarning):
    """The base of every warning that lcpi gives."""


class EmptyIntervalWarning(LcpiWarning):
    """Some rows got an empty set, because their length is better spent on other rows."""


class ConvergenceWarning(LcpiWarning):
    """The fit stopped before it converged."""


def warn(message: str, category: type[LcpiWarning] = LcpiWarning) -> None:
    """Give a warning that points at the first line outside lcpi."""
    collected = _collected.get()
    if collected is not None:
        collected.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[Warning]]:
    """Gather lcpi's warnings in a list, without touching the process-wide filters."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def listing(values: Iterable[object], most: int = 5) -> str:
    """Quote the first few values for a message."""
    shown = [repr(value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(count: int, noun: str = "row") -> str:
    """Write '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


for _public in (LcpiError, LcpiWarning, EmptyIntervalWarning, ConvergenceWarning):
    _public.__module__ = "lcpi"  # tracebacks then show the name to catch
