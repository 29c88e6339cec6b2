"""Progress bars, shown only for jobs that take more than a few seconds."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")
PATIENCE = 2.0  # seconds


class _Progress:
    def __init__(self, total: int, label: str, show: bool) -> None:
        self.total, self.label, self.show = total, label, show
        self.done, self.start = 0, time.monotonic()
        self.bar: tqdm | None = None

    def advance(self) -> None:
        self.done += 1
        if self.bar is not None:
            self.bar.update()
        elif self.show and self.done < self.total and time.monotonic() - self.start > PATIENCE:
            from tqdm import tqdm

            self.bar = tqdm(total=self.total, initial=self.done, desc=self.label, leave=False)


_current: ContextVar[_Progress | None] = ContextVar("job", default=None)


@contextmanager
def working(total: int, label: str, show: bool = True) -> Iterator[None]:
    """A job of `total` calls to `advance`. A job inside another gets no bar, and its steps do not count."""
    job = _Progress(total, label, show and _current.get() is None)
    token = _current.set(job)
    try:
        yield
    finally:
        _current.reset(token)
        if job.bar is not None:
            job.bar.close()


def advance() -> None:
    if (job := _current.get()) is not None:
        job.advance()


def advancing(steps: Iterable[T]) -> Iterator[T]:
    for step in steps:
        yield step
        advance()
