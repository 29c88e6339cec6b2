"""Progress bars, shown only for jobs that take more than a few seconds."""

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")
PATIENCE = 2.0  # seconds


class Progress:
    """A job of `total` steps. One that starts inside `working` gets no bar, unless that has only one step."""

    total: int
    show: bool

    def __init__(self, total: int, label: str, show: bool = True) -> None:
        # The bars of several threads, as on Dask, would overwrite each other.
        outer = _current.get()
        alone = (
            outer is None or (outer.total == 1 and outer.show)
        ) and threading.current_thread() is threading.main_thread()
        self.total, self.label, self.show = total, label, show and alone
        self.done, self.pulses, self.start = 0, 0, time.monotonic()
        self.bar: tqdm | None = None

    def advance(self, steps: int = 1) -> None:
        self.done += steps
        if self.bar is not None:
            self.bar.update(steps)
        elif self.show and self.done < self.total and time.monotonic() - self.start > PATIENCE:
            from tqdm import tqdm

            self.bar = tqdm(total=self.total, initial=self.done, desc=self.label, leave=False)

    def pulse(self) -> None:
        """A sign of life within a long step."""
        self.advance(0)
        self.pulses += 1
        if self.bar is not None:
            self.bar.set_postfix(iterations=self.pulses)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


_current: ContextVar[Progress | None] = ContextVar("job", default=None)


@contextmanager
def working(total: int, label: str, show: bool = True) -> Iterator[None]:
    """A job of `total` calls to `advance`. A job inside another gets no bar, and its steps do not count."""
    job = Progress(total, label, show)
    token = _current.set(job)
    try:
        yield
    finally:
        _current.reset(token)
        job.close()


def advance() -> None:
    if (job := _current.get()) is not None:
        job.advance()


def pulse() -> None:
    if (job := _current.get()) is not None:
        job.pulse()


def advancing(steps: Iterable[T]) -> Iterator[T]:
    for step in steps:
        yield step
        advance()
