"""The variables of the caller that a formula may use."""

import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from lcpi._records import UserValue

_carried: ContextVar[Mapping[str, UserValue] | None] = ContextVar("carried", default=None)


def caller_names() -> Mapping[str, UserValue]:
    """The variables at the line that called lcpi."""
    carried, frame = _carried.get(), sys._getframe(1)
    while frame.f_back is not None and str(frame.f_globals.get("__name__")).startswith("lcpi."):
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals) if carried is None else carried


@contextmanager
def carrying(names: Mapping[str, UserValue]) -> Iterator[None]:
    """Stand in for a caller who is in another process."""
    token = _carried.set(names)
    try:
        yield
    finally:
        _carried.reset(token)
