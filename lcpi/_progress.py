"""Progress bars that appear only once a job has proved slow."""

import time
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
PATIENCE = 2.0  # seconds
_busy: ContextVar[bool] = ContextVar("busy", default=False)


def progress(steps: Iterable[T], total: int, label: str, show: bool = True) -> Iterator[T]:
    """Yield the steps. A loop inside another gets no bar of its own."""
    if _busy.get():
        yield from steps
        return
    _busy.set(True)
    start, bar = time.monotonic(), None
    try:
        for done, step in enumerate(steps, 1):
            yield step
            if bar is not None:
                bar.update()
            elif show and done < total and time.monotonic() - start > PATIENCE:
                from tqdm import tqdm

                bar = tqdm(total=total, initial=done, desc=label, leave=False)
    finally:
        _busy.set(False)
        if bar is not None:
            bar.close()
