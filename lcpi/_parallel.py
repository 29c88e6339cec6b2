"""Running steps side by side, for `n_jobs`."""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import ParamSpec, TypeVar

from lcpi._progress import working
from lcpi._records import UserObject, UserValue

T = TypeVar("T")
P = ParamSpec("P")


def _configured(
    config: dict[str, UserValue], function: Callable[..., T], *args: object, **options: object
) -> T:
    with import_module("sklearn").config_context(**config):
        return function(*args, **options)


def with_settings(function: Callable[P, T]) -> Callable[P, T]:
    """For a worker: scikit-learn's configuration belongs to a thread, and can change what the user's model does.

    `sklearn.utils.parallel` does the same, but only for joblib, and would import scikit-learn for every model.
    """
    sklearn = sys.modules.get("sklearn")
    return function if sklearn is None else partial(_configured, sklearn.get_config(), function)


def _quietly(step: Callable[[], T]) -> T:
    with working(0, "", show=False):  # a worker shows no bar of its own
        return step()


def _wrapped(step: UserObject) -> UserObject:
    return UserObject("a step's result", _quietly(step.value))


def each_result(steps: Sequence[Callable[[], T]], n_jobs: int | None) -> Iterator[T]:
    """The steps' results in order: from joblib's workers, unless one job is asked for."""
    if n_jobs in (None, 1) or len(steps) < 2:
        return (step() for step in steps)
    from joblib import Parallel, delayed

    steps = [with_settings(step) for step in steps]
    try:
        runner = Parallel(n_jobs, return_as="generator")
    except ValueError:
        # The multiprocessing back end gives all results at once, and needs help to pickle closures.
        results = Parallel(n_jobs)(delayed(_wrapped)(UserObject("a step", step)) for step in steps)
        return (result.value for result in results)
    return iter(runner(delayed(_quietly)(step) for step in steps))


def once(compute: Callable[[], T]) -> Callable[[], T]:
    """Like `functools.cache`, but a worker can send it back."""
    kept: list[T] = []

    def result() -> T:
        if not kept:
            kept.append(compute())
        return kept[0]

    return result
