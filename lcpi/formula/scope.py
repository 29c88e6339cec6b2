"""The variables of the caller that a formula may use."""

import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from lcpi._records import UserValue

_carried: ContextVar[Mapping[str, UserValue] | None] = ContextVar("carried", default=None)


def caller_names() -> Mapping[str, UserValue]:
    """The variables where the public function that calls this was itself called."""
    carried, frame = _carried.get(), sys._getframe(2)
    return ChainMap(frame.f_locals, frame.f_globals) if carried is None else carried


@contextmanager
def carrying(names: Mapping[str, UserValue]) -> Iterator[None]:
    """Stand in for a caller who is in another process."""
    token = _carried.set(names)
    try:
        yield
    finally:
        _carried.reset(token)
