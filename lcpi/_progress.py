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
PATIENCE, FRAME = 2.0, 0.1  # seconds
CLOCK, COUNT = "{desc}: {elapsed}", "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"


class Progress:
    """A job of `total` steps. The outermost job has the one bar, which appears once that has taken `PATIENCE`.

    The bar counts the steps of the outermost job that has several. Those of any other are only signs of life.
    """

    def __init__(self, total: int, label: str, show: bool = True) -> None:
        outer = _current.get()
        self.total, self.label, self.done, self.start = total, label, 0, time.time()
        self.outermost: Progress = self if outer is None else outer.outermost
        self.counted: Progress = self if outer is None or outer.counted.total == 1 else outer.counted
        # The bars of several threads, as on Dask, would overwrite each other.
        is_main = threading.current_thread() is threading.main_thread()
        self.show: bool = show and is_main and (outer is None or outer.show)
        self.bar: tqdm | None = None
        self.drawn = 0.0  # when

    def advance(self, steps: int = 1) -> None:
        self.done += steps
        if self.show:
            self.outermost.draw(self.counted)

    def draw(self, job: "Progress") -> None:
        now = time.time()
        if now - self.start <= PATIENCE or now - self.drawn < FRAME:
            return
        if self.bar is None:
            from tqdm import tqdm

            self.bar = tqdm(desc=self.label, leave=False, bar_format="{desc}")
            self.bar.start_t = self.start
        job = job if now - job.start > PATIENCE / 4 else self  # a brief one would only flicker
        bar, self.drawn = self.bar, now
        bar.total, bar.n = job.total, min(job.done, job.total)
        bar.bar_format = CLOCK if job.total == 1 else COUNT
        bar.set_description_str(job.label)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


_current: ContextVar[Progress | None] = ContextVar("job", default=None)


@contextmanager
def working(total: int, label: str, show: bool = True) -> Iterator[None]:
    """A job of `total` calls to `advance`."""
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
    """A sign of life within a long step."""
    if (job := _current.get()) is not None:
        job.advance(0)


def advancing(steps: Iterable[T]) -> Iterator[T]:
    for step in steps:
        yield step
        advance()
