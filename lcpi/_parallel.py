"""Running steps side by side, for `n_jobs`."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from lcpi._progress import working

T = TypeVar("T")


def _quietly(step: Callable[[], T]) -> T:
    with working(0, "", show=False):  # a worker shows no bar of its own
        return step()


def each_result(steps: Sequence[Callable[[], T]], n_jobs: int | None) -> Iterator[T]:
    """The steps' results in order: from joblib's workers, unless one job is asked for."""
    if n_jobs in (None, 1) or len(steps) < 2:
        return (step() for step in steps)
    from joblib import Parallel, delayed

    tasks = [delayed(_quietly)(step) for step in steps]
    try:
        runner = Parallel(n_jobs, return_as="generator")
    except ValueError:  # the user's back end can only give all results at once
        runner = Parallel(n_jobs)
    return iter(runner(tasks))


def once(compute: Callable[[], T]) -> Callable[[], T]:
    """Like `functools.cache`, but a worker can send it back."""
    kept: list[T] = []

    def result() -> T:
        if not kept:
            kept.append(compute())
        return kept[0]

    return result
